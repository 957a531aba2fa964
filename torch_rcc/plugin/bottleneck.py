"""CompressAI's ``EntropyBottleneck``, through a channel."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from compressai.entropy_models import EntropyBottleneck
from torch import Tensor, nn

from torch_rcc.channels import Channel, GatedChannel, UniformChannel
from torch_rcc.channels.tensors import at_least_single
from torch_rcc.coding.arithmetic.kernels import Floats
from torch_rcc.coding.arithmetic.priors import BIN_SCALES, cdf_knots, scale_bins_of
from torch_rcc.errors import RCCError, ShapeMismatch
from torch_rcc.plugin.advice import warn_of_rounding, watched
from torch_rcc.plugin.base import SMALLEST_SCALE, ChannelOwner
from torch_rcc.support.devices import cast_like, constant, on_the_cpu_by_default

_MOMENT_EDGES = tuple((0.25 * np.sinh(np.linspace(-9, 9, 257))).tolist())  # 0.02 apart near 0, and out to 1,000
_LEAST_LOGIT = -60.0  # about 90 bits
_MEAN_GRID, _CDF_GRID = 2**8, 2**20  # rounding to these hides the last bits, in which machines differ

# Recent coding priors, by the kind of channel and the weights that gave them, so that a layer's copies find them too.
_cached_priors: dict[tuple[Any, ...], tuple[Floats, Floats, Floats | None]] = {}
_MOST_CACHED_PRIORS = 16


class RCCEntropyBottleneck(ChannelOwner, EntropyBottleneck):
    """An ``EntropyBottleneck`` that codes through its further argument ``channel``. It needs no ``update()``.

    The uniform channel codes under each latent channel's learned density. The Gaussian channel (the default)
    trains and codes under the Gaussian with that density's mean and variance.
    """

    channels: int
    filters: tuple[int, ...]
    quantiles: Tensor
    matrices: nn.ParameterList
    biases: nn.ParameterList
    factors: nn.ParameterList

    def __init__(self, channels: int, *args: Any, channel: Channel | None = None, **kwargs: Any) -> None:
        super().__init__(channels, *args, **kwargs)
        self.set_channel(channel)

    def forward(self, x: Tensor, training: bool | None = None) -> tuple[Tensor, Tensor]:
        z, likelihoods = self.sample(x, training)
        return watched(self, z), likelihoods

    def sample(self, x: Tensor, training: bool | None = None) -> tuple[Tensor, Tensor]:
        """Return the sample and its likelihoods, as ``forward`` does."""
        self._check_shape(x)
        prior = self._training_prior(x) if self._adds_noise(training) else None
        if prior and isinstance(self.channel, GatedChannel):
            return self.channel.draw_and_score(x, *prior)
        if prior:
            z = self.channel.draw(x, *prior)
        else:
            z = cast_like(self.channel.sender().send(x, *self._coding_prior(x.shape)), x)
        return z, self.likelihoods(x, z, prior)

    def likelihoods(self, x: Tensor, z: Tensor, prior: tuple[Tensor, Tensor | None] | None = None) -> Tensor:
        """Return the likelihoods of the sample ``z`` of ``x``. ``prior`` saves computing ``_training_prior`` again."""
        scales, means = prior or self._training_prior(x)
        with torch.autocast(x.device.type, enabled=False):
            if not isinstance(self.channel, UniformChannel):
                return self.channel.likelihoods(x, z, scales, means)
            return self.channel.likelihoods_under(lambda v: self._mass(v if means is None else v + means), x, z, means)

    def compress(self, x: Tensor) -> list[bytes]:
        return self.strings_and_sample(x)[0]

    def strings_and_sample(self, x: Tensor) -> tuple[list[bytes], Tensor]:
        """Return the result of ``compress``, and the sample that ``decompress`` would make of it."""
        self._check_shape(x)
        sender = self.channel.sender()
        z = sender.send(x.detach(), *self._coding_prior(x.shape))
        return sender.finish(), cast_like(z, self.quantiles)

    def decompress(self, strings: Sequence[bytes], size: Sequence[int]) -> Tensor:
        receiver = self.channel.receiver(strings)
        z = receiver.receive(*self._coding_prior((len(strings), self.channels, *size)))
        receiver.finish()
        return cast_like(z, self.quantiles)

    def _get_medians(self) -> Tensor:
        if self.training:
            warn_of_rounding(self, "the model rounds about the medians of its")
        return super()._get_medians()

    def _training_prior(self, x: Tensor) -> tuple[Tensor, Tensor | None]:
        """Return scales and means. The uniform channel needs no scales, and means only to round softly about."""
        is_uniform = isinstance(self.channel, UniformChannel)
        if is_uniform and not self.channel.rounds_softly:
            return x.new_ones(()).expand_as(x), None
        with torch.autocast(x.device.type, enabled=False):
            means, scales = (_broadcast(value, x.shape) for value in self._moments(at_least_single(x)))
        return scales, means.detach() if is_uniform else means

    def _check_shape(self, x: Tensor) -> None:
        if x.ndim < 2 or x.shape[1] != self.channels:
            raise ShapeMismatch(f"x has shape {tuple(x.shape)}; it must be (batch, {self.channels}, ...)")

    def _logits(self, values: Tensor) -> Tensor:
        """Return the logit of each latent channel's CDF at ``values``, of shape ``(channels, n)``, in their dtype."""
        logits = values[:, None]
        for layer, (matrix, bias) in enumerate(zip(self.matrices, self.biases, strict=True)):
            logits = torch.baddbmm(cast_like(bias, logits), F.softplus(cast_like(matrix, logits)), logits)
            if layer < len(self.factors):
                logits = torch.addcmul(logits, torch.tanh(cast_like(self.factors[layer], logits)), torch.tanh(logits))
        return logits[:, 0]

    def _mass(self, values: Tensor) -> Tensor:
        """Return the learned mass within 1/2 of ``values``, of shape ``(batch, channels, ...)``."""
        by_channel = values.transpose(0, 1)
        rows = by_channel.reshape(self.channels, -1)
        return _mass_between(self._logits(rows - 0.5), self._logits(rows + 0.5)).view(by_channel.shape).transpose(0, 1)

    def _moments(self, like: Tensor) -> tuple[Tensor, Tensor]:
        """Return the mean and the standard deviation of each latent channel's density."""
        edges = constant(_MOMENT_EDGES, like)
        logits = self._logits(edges.expand(self.channels, -1))
        masses, middles = _mass_between(logits[:, :-1], logits[:, 1:]), (edges[:-1] + edges[1:]) / 2
        means = (masses * middles).sum(1)
        return means, torch.sqrt((masses * (middles - means[:, None]) ** 2).sum(1) + SMALLEST_SCALE**2)

    @torch.no_grad()
    def _coding_prior(self, shape: Sequence[int]) -> tuple[Tensor, Tensor, Floats | None]:
        """Return scales, means and CDF tables that are the same on every machine."""
        weights = torch.cat([part.flatten() for part in (*self.matrices, *self.biases, *self.factors)]).cpu().double()
        key = type(self.channel), self.channels, tuple(self.filters), weights.numpy().tobytes()
        if (prior := _cached_priors.get(key)) is None:
            if len(_cached_priors) >= _MOST_CACHED_PRIORS:
                _cached_priors.clear()
            with on_the_cpu_by_default():
                _cached_priors[key] = prior = self._prior_by_channel()
        scales, means = (_broadcast(torch.from_numpy(each.copy()), shape) for each in prior[:2])
        return scales, means, prior[2]

    def _prior_by_channel(self) -> tuple[Floats, Floats, Floats | None]:
        means, scales = self._moments(torch.empty(0, dtype=torch.float64))
        means, tables = torch.round(means * _MEAN_GRID) / _MEAN_GRID, None
        if isinstance(self.channel, UniformChannel):
            scales = torch.from_numpy(BIN_SCALES[scale_bins_of(scales.numpy())])
            cdfs = self._logits(means[:, None] + scales[:, None] * torch.from_numpy(cdf_knots())).sigmoid()
            if not cdfs.isfinite().all():
                raise RCCError("the entropy bottleneck's weights hold NaN or infinity")
            tables = np.maximum.accumulate(np.rint(cdfs.numpy() * _CDF_GRID) / _CDF_GRID, axis=1)
            tables[:, 0], tables[:, -1] = 0, 1
        return scales.numpy(), means.numpy(), tables


def _mass_between(lower: Tensor, upper: Tensor) -> Tensor:
    """Return the probability between two logits of a CDF.

    It subtracts in the tail where both values are small. Far out the result stops falling, but keeps a gradient.
    """
    sign = torch.where(lower + upper > 0, -1.0, 1.0)
    lower, upper = sign * lower, sign * upper
    lift = (_LEAST_LOGIT - torch.maximum(lower, upper).detach()).clamp_min(0)
    return (torch.sigmoid(upper + lift) - torch.sigmoid(lower + lift)).abs() + 1e-36


def _broadcast(per_channel: Tensor, shape: Sequence[int]) -> Tensor:
    return per_channel.view(-1, *[1] * (len(shape) - 2)).expand(*shape)
