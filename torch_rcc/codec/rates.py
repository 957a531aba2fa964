"""What a quality means to a model: an argument of its methods, the noise of its gated channels, or nothing."""

from typing import NamedTuple

from torch import nn

from torch_rcc.calling.protocol import as_codec_model
from torch_rcc.channels.gated import gated_channels
from torch_rcc.codec.container import STEPS_PER_QUALITY
from torch_rcc.errors import RCCError
from torch_rcc.errors.checks import check_integer, check_number
from torch_rcc.zoo.compact.transforms import QUALITIES
from torch_rcc.zoo.shared.conventions import DEFAULT_QUALITY


class Rate(NamedTuple):
    """One rate of a model, as a file records it and as its channels take it.

    ``quality`` goes in the file, and is 0 for a model with one rate. ``channel_quality`` is what ``configure``
    gives to gated channels, if there are any.
    """

    quality: float
    channel_quality: float | None = None


def _own_quality(model: nn.Module) -> float | None:
    return next((channel.quality for channel in gated_channels(model)), None)


def highest_quality(model: nn.Module) -> int:
    """Return the model's highest quality, or 0 if it has one rate."""
    return as_codec_model(model).qualities or next((each.highest_quality for each in gated_channels(model)), 0)


def is_continuous(model: nn.Module) -> bool:
    return as_codec_model(model).continuous_quality or _own_quality(model) is not None


def all_rates(model: nn.Module) -> list[Rate]:
    """Return every rate that a file can record, lowest first."""
    steps, highest = STEPS_PER_QUALITY if is_continuous(model) else 1, max(highest_quality(model), 1)
    return [choose_rate(model, step / steps if steps > 1 else step) for step in range(steps, highest * steps + 1)]


def choose_rate(model: nn.Module, quality: float | None) -> Rate:
    """Check ``quality`` and return the nearest rate that a file can record. None gives the model's default."""
    own, highest = _own_quality(model), highest_quality(model)
    quality = (own or DEFAULT_QUALITY) if quality is None else quality
    if not is_continuous(model):
        return Rate(bool(highest) * check_integer("quality", quality, 1, highest or QUALITIES))
    quality = round(check_number("quality", quality, 1, highest) * STEPS_PER_QUALITY) / STEPS_PER_QUALITY
    return Rate(quality, None if own is None else quality)


def has_quality(model: nn.Module, quality: float) -> bool:
    try:
        return choose_rate(model, quality or None).quality == quality
    except RCCError:
        return False
