"""What a quality means to a model: an argument of its methods, the noise of its gated channels, or nothing."""

from typing import NamedTuple

from torch import nn

from torch_rcc.channels.gated import gated_channels
from torch_rcc.errors import RCCError, check_integer, check_number
from torch_rcc.support.forks import CachedProperty
from torch_rcc.support.qualities import DEFAULT_QUALITY, STEPS_PER_QUALITY

_HIGHEST_IGNORED_QUALITY = 8  # a model with one rate accepts the whole qualities up to this, and ignores them


class Rate(NamedTuple):
    """One rate of a model, as a file records it and as its channels take it.

    ``quality`` goes in the file, and is 0 for a model with one rate. ``channel_quality`` is what ``configure``
    gives to gated channels, if there are any.
    """

    quality: float
    channel_quality: float | None = None


class Rates:
    """The rates of a model. A model whose methods take a quality states ``qualities`` and ``continuous_quality``.

    Attributes:
        highest: Its highest quality, or 0 if it has one rate.
        is_continuous: Whether it takes fractions of a quality.
    """

    def __init__(self, model: nn.Module) -> None:
        gates = gated_channels(model)
        self._gate_quality = gates[0].quality if gates else None
        self.highest: int = getattr(model, "qualities", 0) or (gates[0].highest_quality if gates else 0)
        self.is_continuous = bool(getattr(model, "continuous_quality", False) or gates)

    def all(self) -> list[Rate]:
        """Return every rate that a file can record, lowest first."""
        return self._all

    @CachedProperty
    def _all(self) -> list[Rate]:
        if not self.is_continuous:
            return [self.choose(quality) for quality in range(1, max(self.highest, 1) + 1)]
        steps = range(STEPS_PER_QUALITY, self.highest * STEPS_PER_QUALITY + 1)
        return [self.choose(step / STEPS_PER_QUALITY) for step in steps]

    def choose(self, quality: float | None = None) -> Rate:
        """Check ``quality`` and return the nearest rate that a file can record. None gives the model's default."""
        if quality is None:
            quality = self._gate_quality or DEFAULT_QUALITY
        if not self.is_continuous:
            quality = check_integer("quality", quality, 1, self.highest or _HIGHEST_IGNORED_QUALITY)
            return Rate(quality if self.highest else 0)
        quality = round(check_number("quality", quality, 1, self.highest) * STEPS_PER_QUALITY) / STEPS_PER_QUALITY
        return Rate(quality, None if self._gate_quality is None else quality)

    def has(self, quality: float) -> bool:
        try:
            return self.choose(quality or None).quality == quality
        except RCCError:
            return False
