"""The gated channel: Gaussian noise between a gain and a shrinkage that follow each element's scale.

    y - mean ──► x gain ──► + noise ──► x shrink ──► + mean

Plain noise costs bits and adds distortion in every element, the dead ones too. Here the gain closes where the prior is
narrower than the noise (reverse water-filling), and the decoder shrinks each sample towards its mean. Both follow from
the scale, which both sides know. Training or ``torch_rcc.calibrate`` fits them.

Two things keep the gates from shutting for good. A scale behind a shut gate still gets a gradient towards the size of
its latent, and the tiny latents of an untrained model are magnified at its first step.
"""

import math
from collections.abc import Sequence
from statistics import geometric_mean
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torch_rcc.channels.gate import (
    KNOTS,
    LEAST_SENT_SCALE,
    LOG_SCALE_KNOTS,
    OUTLIER_SCALE,
    OUTLIER_SIZE,
    STRENGTH_KNOTS,
    Gate,
    curves_at,
)
from torch_rcc.channels.gaussian import GaussianChannel
from torch_rcc.channels.tensors import at_least_single
from torch_rcc.coding.arithmetic.kernels import Floats
from torch_rcc.coding.arithmetic.priors import Prior, scale_bins_of
from torch_rcc.coding.header import ROUNDING_NOISE_SCALE, shortened
from torch_rcc.coding.settings import Settings
from torch_rcc.coding.strings import StringDecoder, StringEncoder
from torch_rcc.errors import RCCError
from torch_rcc.errors.checks import check_integer, check_number
from torch_rcc.runtime.devices import cast_like

MOST_LAMBDAS = 12  # a file has one byte for its quality, in twentieths
_OWN_QUALITY, _HIGHEST_QUALITY, _LOG_NOISE_PER_QUALITY = 4, 8, 0.2  # of a channel that was fitted to one rate
_LEAST_TRAINED_PEAK, _HIGHEST_FIRST_LEVEL = 2.0, 2.5  # the largest residual of a batch, and the log of a magnification
_WIDEST = 1 << 20


class GatedChannel(GaussianChannel):
    """A Gaussian channel with a learned gain and shrinkage for each element, which writes the smallest files.

    Call it as ``GaussianChannel`` is called. It codes by ``trellis``.

    It has a few parameters, which learn with the model's, at the same learning rate. Its noise starts with the power
    of rounding's. ``configure(model, quality=...)`` changes that, from 1 to 8, where 4 is the rate that it was trained
    for. Strings record the noise, so a decoder need not be told.

    Args:
        latent_channels: The size of dimension 1, whose every index learns a weight of its own. 1 serves any shape.
        effort: As for ``GaussianChannel``.
    """

    # The parameters are stored divided by this. Adam moves each by about its learning rate a step, and so at 1e-4 they
    # arrive in a few hundred steps. Stored weights depend on it.
    parameter_scale = 30.0
    pass_widths: Tensor
    log_noises: Tensor
    first_level: Tensor
    _log_noises: Sequence[float] = ()

    def __init__(self, latent_channels: int | Sequence[int], *, effort: int = Settings.effort) -> None:
        super().__init__(ROUNDING_NOISE_SCALE, "trellis", effort=effort)
        # A model that sends its latent in slices has a width for each pass. Passes past the last start again.
        widths = latent_channels if isinstance(latent_channels, list | tuple) and latent_channels else [latent_channels]
        self._widths = [check_integer("latent_channels", width, 1, _WIDEST) for width in widths]
        self.register_buffer("pass_widths", torch.tensor(self._widths))
        self.spread_curve = nn.Parameter(torch.zeros(1, KNOTS))
        self.strength_curves = nn.Parameter(torch.zeros(5, KNOTS))
        self.offsets = nn.Parameter(torch.zeros(2, sum(self._widths)))
        self.level = nn.Parameter(torch.zeros(()))
        self.quality = _OWN_QUALITY
        self._add_training_state()

    def _add_training_state(self) -> None:
        self.register_buffer("first_level", torch.tensor(-1.0))  # negative until the first training step
        self.register_buffer("log_noises", torch.zeros(0))
        self.offset_slopes = nn.Parameter(torch.zeros_like(self.offsets))  # per unit of the log of the noise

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
        self.log_noises = self.log_noises.new_tensor(values)
        if len(values) != len(self._log_noises):
            self.quality = (len(values) + 1) // 2 or _OWN_QUALITY
        self._log_noises = self.log_noises.tolist()

    def extra_repr(self) -> str:
        return f"{', '.join(map(str, self._widths))}, method={self.method!r}"

    def add_noise(self, y: Tensor, means: Tensor | None = None) -> Tensor:
        raise RCCError("a gated channel needs the scales in order to draw its noise; call the layer itself")

    def draw(self, y: Tensor, scales: Tensor, means: Tensor | None = None, noise: Tensor | None = None) -> Tensor:
        """Return a differentiable sample. ``noise`` is standard normal, and is drawn here unless given."""
        return self._sample(y, means, noise, *self._through_gate(y, scales, means)[:3])

    def likelihoods(self, y: Tensor, z: Tensor, scales: Tensor, means: Tensor | None = None) -> Tensor:
        return self._score(scales, *self._through_gate(y, scales, means))

    def draw_and_score(
        self, y: Tensor, scales: Tensor, means: Tensor | None = None, noise: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        parts = self._through_gate(y, scales, means)
        return self._sample(y, means, noise, *parts[:3]), self._score(scales, *parts)

    def _through_gate(self, y: Tensor, scales: Tensor, means: Tensor | None) -> tuple[Gate, Tensor, Tensor, Tensor]:
        """Return the gate, what it sends, which elements are outliers, and the residuals."""
        residuals = at_least_single(y) if means is None else at_least_single(y) - means
        if self.training and "first_level" in self._buffers and residuals.numel():
            self._open_for_an_untrained_model(residuals)
        gate = self._gate_at(*self._strengths(at_least_single(scales), self._parameter()))
        return gate, *gate.encode(residuals), residuals

    @torch.no_grad()
    def _open_for_an_untrained_model(self, residuals: Tensor) -> None:
        """At the first training step, magnify latents that are all far below the noise, as an untrained model's are.

        Otherwise every gate would be shut, and the decoder would have nothing to learn from. No value is read back, so
        this neither stalls an accelerator nor breaks a compiled graph.
        """
        wanted = torch.log(_LEAST_TRAINED_PEAK / residuals.abs().amax()).nan_to_num(0).clamp(0, _HIGHEST_FIRST_LEVEL)
        self.first_level.copy_(torch.where(self.first_level < 0, wanted, self.first_level))

    @staticmethod
    def _sample(
        y: Tensor, means: Tensor | None, noise: Tensor | None, gate: Gate, sent: Tensor, is_outlier: Tensor
    ) -> Tensor:
        z = gate.decode(sent + (torch.randn_like(sent) if noise is None else noise), is_outlier)
        return (z if means is None else z + means).to(y.dtype)

    def _score(self, scales: Tensor, gate: Gate, sent: Tensor, is_outlier: Tensor, residuals: Tensor) -> Tensor:
        likelihoods = gate.likelihoods(sent, is_outlier)
        if not (self.training and scales.requires_grad):
            return likelihoods
        with torch.no_grad():
            slopes = gate.pull_on_scales(residuals)
        return likelihoods * (1 - slopes * (scales - scales.detach()))  # the value stays

    def _parameter(self) -> float:
        assert self.quality is not None
        if not self._log_noises:
            return super()._parameter() * math.exp(_LOG_NOISE_PER_QUALITY * (_OWN_QUALITY - self.quality))
        below = min(int(self.quality), len(self._log_noises) - 1)
        lower, upper = self._log_noises[below - 1 : below + 1]
        return super()._parameter() * math.exp(lower + (self.quality - below) * (upper - lower))

    def _encoders(self, count: int, seed: int | None, parameter: float) -> list[StringEncoder]:
        return super()._encoders(count, seed, shortened(parameter) if self.method == "trellis" else parameter)

    @torch.no_grad()
    def _send_item(
        self, encoder: StringEncoder, residuals: Floats, scales: Floats, cdf_tables: Floats | None
    ) -> Floats:
        strengths, log_weights = self._strengths(torch.from_numpy(scales)[None], encoder.header.parameter)
        is_large = (torch.from_numpy(residuals) * log_weights.exp()).abs() > OUTLIER_SIZE
        live, gate = self._live_gate(strengths, log_weights, is_large)
        sent, is_outlier = gate.encode(torch.from_numpy(residuals.take(live)))
        positions, prior = _what_is_sent(gate, is_outlier)
        target = self._within_reach(sent.numpy().take(positions))
        encoder.encode_positions(live[is_outlier.numpy()], scales.size)
        sample, z = encoder.encode(target, prior), np.zeros(scales.shape)
        z.put(live, _delivered(gate, is_outlier, positions, sample))
        return z

    @torch.no_grad()
    def _receive_item(self, decoder: StringDecoder, scales: Floats, cdf_tables: Floats | None) -> Floats:
        strengths, log_weights = self._strengths(torch.from_numpy(scales)[None], decoder.header.parameter)
        is_outlier = torch.zeros(strengths.shape, dtype=torch.bool)
        is_outlier.numpy().put(decoder.decode_positions(scales.size), True)
        live, gate = self._live_gate(strengths, log_weights, is_outlier)
        is_outlier, z = torch.from_numpy(is_outlier.numpy().take(live)), np.zeros(scales.shape)
        positions, prior = _what_is_sent(gate, is_outlier)
        z.put(live, _delivered(gate, is_outlier, positions, decoder.decode(prior)))
        return z

    def _live_gate(self, strengths: Tensor, log_weights: Tensor, is_needed: Tensor) -> tuple[np.ndarray, Gate]:
        """Return the elements that may be sent, and their gate. Most are too weak for that, and are skipped."""
        first, spacing = STRENGTH_KNOTS
        tried = torch.linspace(first - 5, first + KNOTS * spacing, 1000, dtype=torch.float64)
        is_dead = self._gate_at(tried, torch.zeros_like(tried)).scales < 0.9 * LEAST_SENT_SCALE
        floor = tried[dead - 1] if (dead := int(is_dead.cumprod(0).sum())) else -math.inf
        live = np.flatnonzero((is_needed | ~(strengths < floor)).numpy())
        channels = live // max(strengths.numel() // log_weights.numel(), 1)
        parts = strengths.numpy().take(live), log_weights.numpy().take(channels)
        return live, self._gate_at(*map(torch.from_numpy, parts))

    def _gate_at(self, strengths: Tensor, log_weights: Tensor) -> Gate:
        return Gate.at(strengths, log_weights, self._value_of(self.strength_curves, strengths))

    def _strengths(self, scales: Tensor, noise_scale: float) -> tuple[Tensor, Tensor]:
        """Return the log of each element's spread, weighted and in units of the noise, and of each channel's weight."""
        spread_offsets, log_weights = self._offsets_for(scales, noise_scale)
        log_weights = log_weights + self._value_of(self.level, scales) - math.log(noise_scale)
        if "first_level" in self._buffers:
            log_weights = log_weights + cast_like(self.first_level, scales).clamp_min(0)
        log_scales = scales.clamp_min(math.exp(LOG_SCALE_KNOTS[0])).log()
        (correction,) = curves_at(self._value_of(self.spread_curve, scales), LOG_SCALE_KNOTS, log_scales)
        return log_scales + correction + (spread_offsets + log_weights), log_weights

    def _offsets_for(self, scales: Tensor, noise_scale: float) -> Tensor:
        slot = self.pass_number % len(self._widths) if len(self._widths) > 1 else 0
        first, width = sum(self._widths[:slot]), self._widths[slot]
        if width > 1 and scales.shape[1:2] != (width,):
            raise RCCError(f"this channel has {width} latent channels, and is given the shape {tuple(scales.shape)}")
        offsets = self._value_of(self.offsets, scales)
        if (slopes := self._parameters.get("offset_slopes")) is not None:
            offsets = offsets + self._value_of(slopes, scales) * math.log(noise_scale / ROUNDING_NOISE_SCALE)
        return offsets[:, first : first + width].reshape(2, width, *[1] * (scales.ndim - 2))

    def _value_of(self, parameter: Tensor, like: Tensor) -> Tensor:
        return cast_like(parameter, like) * self.parameter_scale

    def _load_from_state_dict(self, state_dict: dict[str, Tensor], prefix: str, *args: Any, **kwargs: Any) -> None:
        """Load weights, even those of a model that has no gate, a calibrated one, or one for other lambdas."""
        own = self.state_dict(prefix=prefix)
        if prefix + "log_noises" in own and prefix + "log_noises" not in state_dict:
            for name, value in self.named_parameters(prefix[:-1]):
                own[name] = state_dict.get(name, torch.zeros_like(value)) / self.parameter_scale
            state_dict.update(own | {prefix + "first_level": torch.tensor(-1.0)})
        elif prefix + "log_noises" in own:
            stored = state_dict[prefix + "log_noises"]
            if stored.ndim != 1 or len(stored) == 1 or len(stored) > MOST_LAMBDAS or not stored.abs().le(20).all():
                raise RCCError("the gate in these weights is damaged: it has no noise level for each quality")
            self._set_log_noises(stored.tolist())
        super()._load_from_state_dict(state_dict, prefix, *args, **kwargs)


def gated_channels(model: nn.Module) -> list[GatedChannel]:
    return [module for module in model.modules() if isinstance(module, GatedChannel)]


def _what_is_sent(gate: Gate, is_outlier: Tensor) -> tuple[np.ndarray, Prior]:
    scales = gate.scales.masked_fill(is_outlier, OUTLIER_SCALE).numpy()
    if not np.isfinite(scales).all():
        raise RCCError("the channel's gate holds NaN or infinity")
    positions = np.flatnonzero(scales >= LEAST_SENT_SCALE)
    return positions, Prior(scale_bins_of(scales.take(positions)))


def _delivered(gate: Gate, is_outlier: Tensor, positions: np.ndarray, sample: Floats) -> Floats:
    z = np.zeros(gate.scales.shape)
    z.put(positions, sample)
    return gate.decode(torch.from_numpy(z), is_outlier).numpy()
