"""The uniform channel, with the soft rounding of Agustsson & Theis (2020)."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torch_rcc.channels.channel import Channel
from torch_rcc.channels.tensors import at_least_single
from torch_rcc.coding.arithmetic.kernels import Floats
from torch_rcc.coding.arithmetic.priors import BIN_SCALES
from torch_rcc.coding.header import Header
from torch_rcc.coding.settings import Method, Settings
from torch_rcc.errors import RCCError

_SMALLEST_SCALE = float(BIN_SCALES[0])


def soft_round(y: Tensor, sharpness: Tensor) -> Tensor:
    """Round ``y`` differentiably: the identity as ``sharpness`` tends to 0, and true rounding as it grows."""
    middle = torch.floor(y) + 0.5
    return middle + torch.tanh(sharpness * (y - middle)) / (2 * torch.tanh(sharpness / 2))


def conditional_mean(z: Tensor, sharpness: Tensor) -> Tensor:
    """Return the middle of the values of ``y`` that could give ``z = soft_round(y) + noise``."""
    nearest = torch.floor(z + 0.5)
    offset = torch.atanh(2 * (z - nearest) * torch.tanh(sharpness / 2)) / sharpness
    return nearest + offset.clamp(-0.5, 0.5)


def gaussian_mass(residuals: Tensor, scales: Tensor) -> Tensor:
    """Return the mass of ``N(0, scales**2)`` within 1/2 of ``residuals``."""
    width = scales.clamp_min(_SMALLEST_SCALE).mul_(math.sqrt(2)).reciprocal_()
    near = residuals.abs().sub_(0.5) * width
    # Far out in the tail, the value is clamped but keeps its gradient.
    whole = near.detach()
    near = (near - whole).add_(whole.clamp_max(25.0 if near.dtype == torch.float64 else 7.75))
    return torch.erfc(near).sub_(torch.erfc(near + width)).mul_(0.5).add_(torch.finfo(near.dtype).tiny)


class UniformChannel(Channel):
    """A layer that adds uniform noise: ``z = y + U(-1/2, 1/2)``, at a rate of ``-log2 p(z)``.

    Args:
        method: ``"hybrid"`` and ``"dither"`` are both exact universal quantisation; ``"orc"`` searches.
        sharpness: If not 0, ``y - means`` is softly rounded before the noise, and ``z`` is the conditional
            mean of ``y``. Raise the attribute during training, from about 1 to 8 or more.
        chunk_bits: As for ``GaussianChannel``.
        extra_bits: As for ``GaussianChannel``.
    """

    kind = "uniform"
    _sharpness_tensor: Tensor

    def __init__(
        self,
        method: Method = "hybrid",
        *,
        sharpness: float = 0.0,
        chunk_bits: int = Settings.chunk_bits,
        extra_bits: int = Settings.extra_bits,
    ) -> None:
        self._sharpness, self.rounds_softly = 0.0, False
        super().__init__(Settings(method, chunk_bits, extra_bits))
        # A tensor, so that annealing does not recompile the graph.
        self.register_buffer("_sharpness_tensor", torch.zeros(()), persistent=False)
        self.sharpness = sharpness

    @property
    def sharpness(self) -> float:
        return self._sharpness

    @sharpness.setter
    def sharpness(self, value: float) -> None:
        value = 0.0 if value == 0 else self._check_parameter("sharpness", value)
        self._check_method(self.method, bool(value))
        self._sharpness, self.rounds_softly = value, bool(value)
        self._sharpness_tensor.fill_(value)

    def check_settings(self, settings: Settings) -> None:
        super().check_settings(settings)
        self._check_method(settings.method, self.rounds_softly)

    @staticmethod
    def _check_method(method: Method, rounds_softly: bool) -> None:
        if method == "orc" and rounds_softly:
            raise RCCError("orc cannot code soft rounding; use dither, which is exact")

    def add_noise(self, y: Tensor, means: Tensor | None = None) -> Tensor:
        single = at_least_single(y)
        noise = torch.empty_like(single).uniform_(-0.5, 0.5)
        if not self.rounds_softly:
            return (single + noise).to(y.dtype)
        sharpness = self._sharpness_tensor.float()
        rounded = soft_round(single if means is None else single - means, sharpness)
        # Averaged over the noise, the conditional mean has slope 1: use that, not one noisy draw of it.
        z = conditional_mean(rounded.detach() + noise, sharpness) + (rounded - rounded.detach())
        return (z if means is None else z + means).to(y.dtype)

    def likelihoods(
        self, y: Tensor, z: Tensor, scales: Tensor, means: Tensor | None = None, pass_number: int | None = None
    ) -> Tensor:
        scales = at_least_single(scales)
        return self.likelihoods_under(lambda residuals: gaussian_mass(residuals, scales), y, z, means)

    def likelihoods_under(self, mass: Callable[[Tensor], Tensor], y: Tensor, z: Tensor, means: Tensor | None) -> Tensor:
        """Return ``likelihoods`` under any prior, given its ``mass`` within 1/2 of a distance from ``means``."""
        received = at_least_single(z) if means is None else at_least_single(z) - means
        if not self.rounds_softly:
            return mass(received)
        residuals = at_least_single(y) if means is None else at_least_single(y) - means
        rounded = soft_round(residuals, self._sharpness_tensor.float().to(y.device))
        with torch.no_grad():  # the slope of the log likelihood, averaged over the noise
            slope = torch.log(mass(residuals + 0.5)) - torch.log(mass(residuals - 0.5))
        return mass(received.detach()) * torch.exp(slope * (rounded - rounded.detach()))

    def _parameter(self) -> float:
        return self._sharpness

    def _deliver(self, z: Floats, header: Header) -> Floats:
        if not header.parameter:
            return z
        return conditional_mean(torch.from_numpy(z), torch.tensor(header.parameter, dtype=torch.float64)).numpy()
