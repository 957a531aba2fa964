"""The Gaussian channel."""

import math

import torch
from torch import Tensor

from torch_rcc.channels.channel import Channel
from torch_rcc.channels.tensors import at_least_single
from torch_rcc.coding.arithmetic.kernels import Floats
from torch_rcc.coding.defaults import HYBRID
from torch_rcc.coding.header import Header
from torch_rcc.coding.settings import Method, Settings


def gaussian_likelihoods(residuals: Tensor, scales: Tensor, power: float = 1.0) -> Tensor:
    """Return ``exp(-KL)`` for noise of variance ``power``."""
    # In place where autograd allows it: allocating is most of the cost.
    variances = (scales * scales).add_(power)
    twice_nats = ((residuals * residuals).add_(power) / variances).add_(variances.log()).sub_(1 + math.log(power))
    most = 1250.0 if twice_nats.dtype == torch.float64 else 125.0
    # The value of the capped rate, with the gradient of the whole one.
    whole = twice_nats.detach()
    return (twice_nats - whole).add_(whole.clamp(0, most)).mul_(-0.5).exp_()


class GaussianChannel(Channel):
    """A layer that adds Gaussian noise: ``z = y + noise_scale * N(0, 1)``.

    Its rate is the KL of ``z`` from ``N(means, scales**2 + noise_scale**2)``.

    Args:
        noise_scale: The standard deviation of the noise.
        method: ``"trellis"`` (smallest), ``"dither"`` (exact), or the paper's ``"hybrid"`` and ``"orc"``.
        chunk_bits: ``orc`` and ``hybrid``: the KL that one chunk is expected to hold.
        extra_bits: ``orc`` and ``hybrid``: a chunk searches ``2 ** (KL + extra_bits)`` candidates.
        effort: ``trellis``: 1 is the fastest and 5 writes the fewest bytes.
    """

    kind = "gaussian"

    def __init__(
        self,
        noise_scale: float = 1.0,
        method: Method = HYBRID,
        *,
        chunk_bits: int = Settings.chunk_bits,
        extra_bits: int = Settings.extra_bits,
        effort: int = Settings.effort,
    ) -> None:
        super().__init__(Settings(method, chunk_bits, extra_bits, effort))
        self.noise_scale = self._check_parameter("noise_scale", noise_scale)

    def extra_repr(self) -> str:
        return f"noise_scale={self.noise_scale:.4g}, {super().extra_repr()}"

    def add_noise(self, y: Tensor, means: Tensor | None = None) -> Tensor:
        noise = torch.randn(y.shape, dtype=torch.promote_types(y.dtype, torch.float32), device=y.device)
        return torch.add(y, noise, alpha=self.noise_scale).to(y.dtype)

    def likelihoods(
        self, y: Tensor, z: Tensor, scales: Tensor, means: Tensor | None = None, pass_number: int | None = None
    ) -> Tensor:
        residuals = at_least_single(y) if means is None else at_least_single(y) - means
        return gaussian_likelihoods(residuals, at_least_single(scales), self.noise_scale**2)

    def _parameter(self) -> float:
        return self._check_parameter("noise_scale", self.noise_scale)

    def _unit(self, header: Header) -> float:
        return header.parameter

    def _deliver(self, z: Floats, header: Header) -> Floats:
        return z if header.parameter == 1 else z * header.parameter
