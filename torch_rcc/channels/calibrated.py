"""A Gaussian channel between two fitted maps, for latents that were trained for rounding.

    y - mean ──► x gain ──► + noise ──► x shrink ──► + mean

Plain noise costs bits and adds distortion in every element, the dead ones too. Here the gain closes where the prior is
narrower than the noise (reverse water-filling), and the decoder shrinks each sample towards its mean. Both follow from
the scale, which both sides know. ``torch_rcc.calibrate`` fits them.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor, nn

from torch_rcc.channels.gaussian import GaussianChannel, gaussian_likelihoods
from torch_rcc.channels.tensors import at_least_single
from torch_rcc.channels.uniform import UniformChannel
from torch_rcc.coding.arithmetic.kernels import Floats
from torch_rcc.coding.arithmetic.priors import Prior, grades_of
from torch_rcc.coding.header import ROUNDING_NOISE_SCALE
from torch_rcc.coding.strings import Decoder, Encoder
from torch_rcc.errors import RCCError, check_number

OWN_QUALITY, HIGHEST_QUALITY = 4, 8
_LOG_NOISE_PER_QUALITY = 0.2

# Curves are straight lines between knots: (first knot, spacing). Past the ends they are flat.
_KNOTS = 24
_LOG_SCALE_KNOTS, _STRENGTH_KNOTS = (-4.6, 0.35), (-1.5, 0.2)
_LEAST_SENT_SCALE = 0.125  # in units of the noise; a weaker element is not sent, and decodes to its mean
# An element whose prior is badly wrong would be lost behind its shut gate. It is named in the string and sent whole.
_OUTLIER_SIZE, _OUTLIER_SCALE, _OUTLIER_BITS = 5.0, 8.0, 16.0
_PRIOR_COUNT = 10  # elements' worth of belief that a scale is right as it is
_HYPER_SHARPNESS = 8.0
_EFFORT = 2  # 1% larger than the usual effort, and about as fast as CompressAI's coder
# The rate is charged under heavy tails, as trellis coding does: (weight, factor on the variance).
_MIXTURE = ((0.8, 0.55), (0.19, 2.2), (0.01, 14.0))


class _Maps(NamedTuple):
    """For each element. ``weights`` bring its residual into units of the noise, by how much it matters."""

    weights: Tensor
    spreads: Tensor
    gains: Tensor
    scales: Tensor
    shrinks: Tensor
    dead_zones: tuple[Tensor, Tensor]

    def encode(self, residuals: Tensor) -> tuple[Tensor, Tensor]:
        """Return what is sent, and which elements are outliers."""
        weighted = residuals * self.weights
        is_outlier = weighted.detach().abs() > _OUTLIER_SIZE * (1 + self.scales.detach().square())
        sent = weighted * self.gains * (1 - self.dead_zones[0] / (1 + (weighted / self.spreads).square()))
        return torch.where(is_outlier, weighted, sent), is_outlier

    def decode(self, z: Tensor, is_outlier: Tensor) -> Tensor:
        shrinks = self.shrinks * (1 - self.dead_zones[1] / (1 + z * z / (1 + self.scales.square())))
        estimates = z * torch.where(is_outlier, 1, shrinks) / self.weights
        return estimates - estimates.detach() * self.is_unsent(is_outlier)  # the gradient can still open a gate

    def is_unsent(self, is_outlier: Tensor) -> Tensor:
        return (self.scales < _LEAST_SENT_SCALE) & ~is_outlier


class CalibratedChannel(GaussianChannel):
    """Its ``quality``, from 1 to 8, sets the noise. Strings record that, so a decoder need not be told.

    Args:
        pass_widths: The size of dimension 1 in each pass of a model, whose channels get offsets of their own.
            Passes past the last start again at the first. A width of 1 serves any shape.
    """

    pass_widths: Tensor

    def __init__(self, pass_widths: Sequence[int]) -> None:
        super().__init__(ROUNDING_NOISE_SCALE, "trellis", effort=_EFFORT)
        self._widths = list(pass_widths)
        self.register_buffer("pass_widths", torch.tensor(self._widths))
        self.spread_curve = nn.Parameter(torch.zeros(1, _KNOTS))
        self.strength_curves = nn.Parameter(torch.zeros(5, _KNOTS))
        self.offsets = nn.Parameter(torch.zeros(2, sum(self._widths)))
        self.level = nn.Parameter(torch.zeros(()))
        self.quality = OWN_QUALITY

    def check_quality(self, quality: float) -> None:
        check_number("quality", quality, 1, HIGHEST_QUALITY)

    def add_noise(self, y: Tensor, means: Tensor | None = None) -> Tensor:
        raise RCCError("a calibrated channel needs the scales in order to draw its noise; call the layer itself")

    def draw(self, y: Tensor, scales: Tensor, means: Tensor | None = None, noise: Tensor | None = None) -> Tensor:
        """``noise`` is standard normal, and is drawn here unless given."""
        residuals = at_least_single(y) if means is None else at_least_single(y) - means
        maps = self._maps(at_least_single(scales), self._parameter())
        sent, is_outlier = maps.encode(residuals)
        z = maps.decode(sent + (torch.randn_like(sent) if noise is None else noise), is_outlier)
        return (z if means is None else z + means).to(y.dtype)

    def likelihoods(self, y: Tensor, z: Tensor, scales: Tensor, means: Tensor | None = None) -> Tensor:
        maps = self._maps(at_least_single(scales), self._parameter())
        sent, is_outlier = maps.encode(at_least_single(y) if means is None else at_least_single(y) - means)
        parts = [weight * gaussian_likelihoods(sent, maps.scales * math.sqrt(factor)) for weight, factor in _MIXTURE]
        likelihoods = sum(parts[1:], parts[0])
        likelihoods = likelihoods / torch.where(maps.is_unsent(is_outlier), likelihoods.detach(), 1)
        return torch.where(is_outlier, 2**-_OUTLIER_BITS, likelihoods)

    @torch.no_grad()
    def start_from(self, residuals: Tensor, scales: Tensor) -> None:
        """Set the spread at each scale to that of these elements. Below 0.11, a trained scale says little."""
        first, spacing = _LOG_SCALE_KNOTS
        scales = scales.clamp_min(math.exp(first))
        knots = ((scales.log() - first) / spacing).round().clamp_max(_KNOTS - 1).long()
        counts, ratios = (
            torch.bincount(knots, weights, _KNOTS) + _PRIOR_COUNT for weights in (None, (residuals / scales).square())
        )
        self.spread_curve.copy_((ratios / counts).log()[None] / 2)

    def _parameter(self) -> float:
        assert self.quality is not None
        return super()._parameter() * math.exp(_LOG_NOISE_PER_QUALITY * (OWN_QUALITY - self.quality))

    @torch.no_grad()
    def _send_item(self, encoder: Encoder, residuals: Floats, scales: Floats, cdf_tables: Floats | None) -> Floats:
        strengths, log_weights = self._strengths(torch.from_numpy(scales)[None], encoder.header.parameter)
        is_large = (torch.from_numpy(residuals) * log_weights.exp()).abs() > _OUTLIER_SIZE
        live, maps = self._live_maps(strengths, log_weights, is_large)
        sent, is_outlier = maps.encode(torch.from_numpy(residuals.take(live)))
        encoder.encode_positions(live[is_outlier.numpy()])
        positions, prior = _what_is_sent(maps, is_outlier)
        sample, z = encoder.encode(self._within_reach(sent.numpy().take(positions)), prior), np.zeros(scales.shape)
        z.put(live, _delivered(maps, is_outlier, positions, sample))
        return z

    @torch.no_grad()
    def _receive_item(self, decoder: Decoder, scales: Floats, cdf_tables: Floats | None) -> Floats:
        strengths, log_weights = self._strengths(torch.from_numpy(scales)[None], decoder.header.parameter)
        is_outlier = torch.zeros(strengths.shape, dtype=torch.bool)
        is_outlier.numpy().put(decoder.decode_positions(scales.size), True)
        live, maps = self._live_maps(strengths, log_weights, is_outlier)
        is_outlier, z = torch.from_numpy(is_outlier.numpy().take(live)), np.zeros(scales.shape)
        positions, prior = _what_is_sent(maps, is_outlier)
        z.put(live, _delivered(maps, is_outlier, positions, decoder.decode(prior)))
        return z

    def _live_maps(self, strengths: Tensor, log_weights: Tensor, is_needed: Tensor) -> tuple[np.ndarray, _Maps]:
        """Return the elements that may be sent, and their maps. Most are too weak for that, and take no time."""
        first, spacing = _STRENGTH_KNOTS
        tried = torch.linspace(first - 5, first + _KNOTS * spacing, 1000, dtype=torch.float64)
        is_dead = self._maps_at(tried, torch.zeros_like(tried)).scales < 0.9 * _LEAST_SENT_SCALE
        floor = tried[dead - 1] if (dead := int(is_dead.cumprod(0).sum())) else -math.inf
        live = np.flatnonzero((is_needed | ~(strengths < floor)).numpy())
        channels = live // (strengths.numel() // log_weights.numel())
        parts = strengths.numpy().take(live), log_weights.numpy().take(channels)
        return live, self._maps_at(*map(torch.from_numpy, parts))

    def _maps(self, scales: Tensor, noise_scale: float) -> _Maps:
        return self._maps_at(*self._strengths(scales, noise_scale))

    def _strengths(self, scales: Tensor, noise_scale: float) -> tuple[Tensor, Tensor]:
        """Return the log of each element's spread, weighted and in units of the noise, and of each channel's weight."""
        spread_offsets, log_weights = self._offsets_for(scales)
        log_weights = log_weights + _like(self.level, scales) - math.log(noise_scale)
        log_scales = scales.clamp_min(math.exp(_LOG_SCALE_KNOTS[0])).log()
        (correction,) = _curves_at(self.spread_curve, _LOG_SCALE_KNOTS, log_scales)
        return log_scales + correction + (spread_offsets + log_weights), log_weights

    def _maps_at(self, strengths: Tensor, log_weights: Tensor) -> _Maps:
        log_gains, stretches, log_shrinks, *dead_zones = _curves_at(self.strength_curves, _STRENGTH_KNOTS, strengths)
        gains, spreads = torch.exp(log_gains + 0.5 * F.logsigmoid(6 * strengths - 1.5)), strengths.exp()
        sent_scales = spreads * gains * stretches.exp()
        signal = sent_scales * sent_scales
        shrinks = log_shrinks.exp() * signal / ((1 + signal) * gains)
        return _Maps(log_weights.exp(), spreads, gains, sent_scales, shrinks, (dead_zones[0], dead_zones[1]))

    def _offsets_for(self, scales: Tensor) -> Tensor:
        slot = self.pass_number % len(self._widths)
        first, width = sum(self._widths[:slot]), self._widths[slot]
        if width > 1 and scales.shape[1:2] != (width,):
            raise RCCError(f"this channel was calibrated for {width} latent channels, not for {tuple(scales.shape)}")
        return _like(self.offsets[:, first : first + width], scales).view(2, width, *[1] * (scales.ndim - 2))


class RoundedHyperChannel(UniformChannel):
    """All but rounds a hyper-latent. Calibration picks it for networks that do better so than with uniform noise."""

    def __init__(self) -> None:
        super().__init__("dither", sharpness=_HYPER_SHARPNESS)
        self.fixed_method = True
        self.register_buffer("is_rounded", torch.ones((), dtype=torch.bool))  # so that a state dict tells


def _like(parameter: Tensor, x: Tensor) -> Tensor:
    return parameter.to(x.device).to(x.dtype)


def _curves_at(curves: Tensor, knots: tuple[float, float], x: Tensor) -> list[Tensor]:
    places = ((x - knots[0]) / knots[1]).clamp(0, _KNOTS - 1.001)
    below = places.detach().nan_to_num().long().flatten()
    shares, curves = places - below.view_as(x), _like(curves, x)
    pick = torch.gather if torch.is_grad_enabled() else torch.index_select  # the faster backward, or forward
    return [
        torch.addcmul(pick(curve, 0, below).view_as(x), pick(curve.diff(), 0, below).view_as(x), shares)
        for curve in curves
    ]


def _what_is_sent(maps: _Maps, is_outlier: Tensor) -> tuple[np.ndarray, Prior]:
    scales = maps.scales.masked_fill(is_outlier, _OUTLIER_SCALE).numpy()
    if not np.isfinite(scales).all():
        raise RCCError("the channel's calibration holds NaN or infinity")
    positions = np.flatnonzero(scales >= _LEAST_SENT_SCALE)
    return positions, Prior(grades_of(scales.take(positions)))


def _delivered(maps: _Maps, is_outlier: Tensor, positions: np.ndarray, sample: Floats) -> Floats:
    z = np.zeros(maps.scales.shape)
    z.put(positions, sample)
    return maps.decode(torch.from_numpy(z), is_outlier).numpy()
