"""The gated channel: Gaussian noise between a gain and a shrinkage that follow each element's scale.

    y - mean ──► x gain ──► + noise ──► x shrink ──► + mean

Plain noise costs bits and adds distortion in every element, the dead ones too. Here the gain closes where the prior is
narrower than the noise (reverse water-filling), and the decoder shrinks each sample towards its mean. Both follow from
the scale, which both sides know. Training or ``torch_rcc.calibrate`` fits them.

Two surrogate gradients keep the gates from shutting for good. A scale behind a shut gate is drawn towards the size of
its latent. And while every gate of a pass is shut, as in an untrained model, its latents learn straight through.
"""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from statistics import geometric_mean
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torch_rcc.channels.gate import (
    KNOTS,
    LOG_SCALE_KNOTS,
    Gate,
    curves_at,
)
from torch_rcc.channels.gate_coding import GatedItemCoder
from torch_rcc.channels.gate_weights import LAYOUT_KEY, GateLayout, checked_log_noises, entries_under, in_layout
from torch_rcc.channels.gaussian import GaussianChannel
from torch_rcc.channels.item_coding import ItemCoder
from torch_rcc.channels.tensors import at_least_single
from torch_rcc.coding.header import ROUNDING_NOISE_SCALE, shortened
from torch_rcc.coding.settings import Settings
from torch_rcc.coding.strings import StringEncoder
from torch_rcc.errors import RCCError, ShapeMismatch, check_integer, check_number
from torch_rcc.support.devices import cast_like, constant
from torch_rcc.support.torch_internals import buffer_table, parameter_table

_OWN_QUALITY, _HIGHEST_QUALITY, _LOG_NOISE_PER_QUALITY = 4, 8, 0.2  # of a channel that was fitted to one rate
_LOG_ROUNDING_NOISE = math.log(ROUNDING_NOISE_SCALE)
_WIDEST = 1 << 20


class GatedChannel(GaussianChannel):
    """A Gaussian channel with a learned gain and shrinkage for each element, which writes the smallest files.

    Call it as ``GaussianChannel`` is called. It codes by ``trellis``.

    It has a few parameters, which learn with the model's, at the same learning rate. Its noise starts with the power
    of rounding's. ``configure(model, quality=...)`` changes that, from 1 to 8, where 4 is the rate that it was trained
    for. Strings record the noise, so a decoder need not be told.

    Args:
        latent_channels: The size of dimension 1, whose every index learns a weight of its own. 1 serves any shape. A
            list gives the sizes of several passes. A pass takes the weights of its ``pass_number``, or without one,
            the first that have its size.
        effort: As for ``GaussianChannel``.
    """

    layout = GateLayout.CURRENT
    pass_number: int | None = None  # serves calls that give none

    def __init__(self, latent_channels: int | Sequence[int], *, effort: int = Settings.effort) -> None:
        super().__init__(ROUNDING_NOISE_SCALE, "trellis", effort=effort)
        widths = latent_channels if isinstance(latent_channels, list | tuple) and latent_channels else [latent_channels]
        self.pass_widths = [check_integer("latent_channels", width, 1, _WIDEST) for width in widths]
        self.spread_curve = nn.Parameter(torch.zeros(1, KNOTS))
        self.strength_curves = nn.Parameter(torch.zeros(5, KNOTS))
        self.offsets = nn.Parameter(torch.zeros(2, sum(self.pass_widths)))
        self.level = nn.Parameter(torch.zeros(()))
        self.offset_slopes: Tensor | None = nn.Parameter(torch.zeros_like(self.offsets))  # per unit of log noise
        self._first_level = -1.0  # weights of version 3 may add this to the level; a negative one adds nothing
        self._log_noises: list[float] = []  # of each whole quality, if it was trained for several
        self.quality = _OWN_QUALITY

    @property  # type: ignore[override]
    def quality(self) -> float:
        return self._quality

    @quality.setter
    def quality(self, quality: float) -> None:
        self._quality = quality
        # Training reads a tensor, since torch.compile would compile again for each new Python number.
        self._log_noise_factor = torch.tensor(self._log_noise_at(quality), dtype=torch.float32, device="cpu")

    def _log_noise_at(self, quality: float) -> float:
        if not self._log_noises:
            return _LOG_NOISE_PER_QUALITY * (_OWN_QUALITY - quality)
        below = min(max(int(quality), 1), len(self._log_noises) - 1)
        lower, upper = self._log_noises[below - 1 : below + 1]
        return lower + (quality - below) * (upper - lower)

    @contextmanager
    def training_at(self, quality: Tensor) -> Iterator[None]:
        """Compute the noise on the device of ``quality`` for a ``with`` block, so that a CUDA graph can follow it.

        A channel that is trained for one rate keeps its own quality.
        """
        before = self._log_noise_factor
        if self._log_noises:
            distances = (quality - torch.arange(1, len(self._log_noises) + 1, device=quality.device)).abs()
            log_noises = constant(tuple(self._log_noises), quality, torch.float32)
            self._log_noise_factor = ((1 - distances).clamp_min(0) * log_noises).sum()
        else:
            self._log_noise_factor = quality.new_full((), self._log_noise_at(self.quality), dtype=torch.float32)
        try:
            yield
        finally:
            self._log_noise_factor = before

    @property
    def is_variable_rate(self) -> bool:
        """Whether it was trained for all of its qualities, and not for one."""
        return bool(self._log_noises)

    @property
    def highest_quality(self) -> int:
        return len(self._log_noises) or _HIGHEST_QUALITY

    def check_quality(self, quality: float) -> None:
        check_number("quality", quality, 1, self.highest_quality)

    def set_lambdas(self, lambdas: Sequence[float]) -> None:
        """Give each of several ``lambdas`` a quality, counted from 1. The best noise power is about 1 / lambda."""
        middle = geometric_mean(lambdas)
        self._set_log_noises([math.log(middle / each) / 2 for each in lambdas] if len(lambdas) > 1 else [])

    def _set_log_noises(self, values: list[float]) -> None:
        quality = self.quality
        if len(values) != len(self._log_noises):
            quality = (len(values) + 1) // 2 or _OWN_QUALITY
        self._log_noises = np.array(values, np.float32).tolist()  # as they are stored
        self.quality = quality

    def extra_repr(self) -> str:
        return f"{', '.join(map(str, self.pass_widths))}, method={self.method!r}"

    def add_noise(self, y: Tensor, means: Tensor | None = None) -> Tensor:
        raise RCCError("a gated channel needs the scales in order to draw its noise; call the layer itself")

    def draw(
        self, y: Tensor, scales: Tensor, means: Tensor | None = None, pass_number: int | None = None, noise: Any = None
    ) -> Tensor:
        """Return a differentiable sample. ``noise`` is standard normal, and is drawn here unless given."""
        return self._sample(y, means, noise, *self._through_gate(y, scales, means, pass_number))

    def likelihoods(
        self, y: Tensor, z: Tensor, scales: Tensor, means: Tensor | None = None, pass_number: int | None = None
    ) -> Tensor:
        return self._score(scales, *self._through_gate(y, scales, means, pass_number))

    def draw_and_score(
        self, y: Tensor, scales: Tensor, means: Tensor | None = None, pass_number: int | None = None, noise: Any = None
    ) -> tuple[Tensor, Tensor]:
        parts = self._through_gate(y, scales, means, pass_number)
        return self._sample(y, means, noise, *parts), self._score(scales, *parts)

    def _through_gate(
        self, y: Tensor, scales: Tensor, means: Tensor | None, pass_number: int | None
    ) -> tuple[Gate, Tensor, Tensor, Tensor]:
        """Return the gate, what it sends, which elements are outliers, and the residuals."""
        residuals = at_least_single(y) if means is None else at_least_single(y) - means
        log_noise = math.log(self.noise_scale) + self._log_noise_factor
        gate = self._gate_at(*self._strengths(at_least_single(scales), log_noise, pass_number))
        return gate, *gate.encode(residuals), residuals

    def _sample(
        self, y: Tensor, means: Any, noise: Any, gate: Gate, sent: Tensor, is_outlier: Tensor, residuals: Tensor
    ) -> Tensor:
        z = gate.decode(sent + (torch.randn_like(sent) if noise is None else noise), is_outlier)
        if self.training and residuals.requires_grad and residuals.numel():
            z = torch.addcmul(z, gate.shutness(), residuals - residuals.detach())  # the value stays
        return (z if means is None else z + means).to(y.dtype)

    def _score(self, scales: Tensor, gate: Gate, sent: Tensor, is_outlier: Tensor, residuals: Tensor) -> Tensor:
        likelihoods = gate.likelihoods(sent, is_outlier)
        if not (self.training and scales.requires_grad):
            return likelihoods
        with torch.no_grad():
            slopes = gate.pull_on_scales(residuals)
        return likelihoods * (1 - slopes * (scales - scales.detach()))  # the value stays

    def _parameter(self) -> float:
        return super()._parameter() * math.exp(self._log_noise_at(self.quality))

    def _encoders(self, count: int, seed: int | None, parameter: float, sender_part: int | None) -> list[StringEncoder]:
        parameter = shortened(parameter) if self.method == "trellis" else parameter
        return super()._encoders(count, seed, parameter, sender_part)

    def _item_coder(self) -> ItemCoder:
        return GatedItemCoder(self)

    def _gate_at(self, strengths: Tensor, log_weights: Tensor) -> Gate:
        return Gate.at(strengths, log_weights, self._value_of("strength_curves", strengths))

    def _strengths(self, scales: Tensor, log_noise: Tensor | float, pass_number: int | None) -> tuple[Tensor, Tensor]:
        """Return the log of each element's spread, weighted and in units of the noise, and of each channel's weight."""
        offsets = self._value_of("offsets", scales)
        if self.offset_slopes is not None:
            offsets = offsets + self._value_of("offset_slopes", scales) * (log_noise - _LOG_ROUNDING_NOISE)
        spread_offsets, log_weights = offsets[:, self._columns_for(scales, pass_number), *[None] * (scales.ndim - 2)]
        log_weights = log_weights + self._value_of("level", scales) - log_noise + max(self._first_level, 0)
        log_scales = scales.clamp_min(math.exp(LOG_SCALE_KNOTS[0])).log()
        (correction,) = curves_at(self._value_of("spread_curve", scales), LOG_SCALE_KNOTS, log_scales)
        return log_scales + correction + (spread_offsets + log_weights), log_weights

    def _columns_for(self, scales: Tensor, pass_number: int | None) -> slice:
        """Return where the offsets of a pass lie. Numbers past the last pass start again."""
        widths, number = self.pass_widths, self.pass_number if pass_number is None else pass_number
        numbered = (number or 0) % len(widths)
        for slot in (numbered, *range(len(widths))):
            if scales.shape[1:2] == (widths[slot],) or (slot == numbered and widths[slot] == 1):
                return slice(sum(widths[:slot]), sum(widths[: slot + 1]))
        sizes = " or ".join(map(str, dict.fromkeys(widths)))
        raise ShapeMismatch(f"this channel has {sizes} latent channels, and is given the shape {tuple(scales.shape)}")

    def _value_of(self, name: str, like: Tensor) -> Tensor:
        return cast_like(getattr(self, name), like) * self.layout.factor_on(name)

    def _constants(self) -> dict[str, Tensor]:
        """Return what the ``state_dict`` holds beside the parameters. As buffers, an average would blur them."""
        constants = {"pass_widths": torch.tensor(self.pass_widths)}
        if self.layout is GateLayout.CURRENT:
            floats = {"first_level": self._first_level, "log_noises": self._log_noises, LAYOUT_KEY: []}
            constants |= {name: torch.tensor(value, dtype=torch.float32) for name, value in floats.items()}
        return {name: value.to(self.level.device) for name, value in constants.items()}

    def _save_to_state_dict(self, destination: dict[str, Tensor], prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        destination.update({prefix + name: value for name, value in self._constants().items()})

    def _load_from_state_dict(self, state_dict: dict[str, Tensor], prefix: str, *args: Any, **kwargs: Any) -> None:
        """Load weights of any layout. An untrained gate needs none, so that the original model's weights load."""
        stored = entries_under(state_dict, prefix)
        if not stored and not any(parameter.any() for parameter in self.parameters()):
            return
        if self.layout is GateLayout.CURRENT:
            stored = in_layout(stored, GateLayout.CURRENT)
            self._set_log_noises(checked_log_noises(stored.get("log_noises", torch.tensor(self._log_noises))))
            self._first_level = float(stored.get("first_level", self._first_level))
        parameters = {prefix + name: value for name, value in stored.items() if name not in self._constants()}
        super()._load_from_state_dict(parameters, prefix, *args, **kwargs)

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Restore a pickled gate, even one that kept its constants in buffers."""
        super().__setstate__(state)
        if "_widths" in state:
            stored = {name: value.detach() for name, value in (parameter_table(self) | buffer_table(self)).items()}
            buffer_table(self).clear()
            parameter_table(self).setdefault("offset_slopes", None)
            self.pass_widths, self._first_level = vars(self).pop("_widths"), float(stored.get("first_level", -1))
            self._log_noises = list(state.get("_log_noises", ()))
            self.quality = vars(self).pop("quality")
            self.load_state_dict(stored)


def gated_channels(model: nn.Module) -> list[GatedChannel]:
    return [module for module in model.modules() if isinstance(module, GatedChannel)]
