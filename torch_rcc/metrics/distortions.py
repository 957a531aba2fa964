"""The distortions that a model can be trained, calibrated and refined for."""

from collections.abc import Callable
from functools import partial
from typing import Any

import pytorch_msssim
import torch
from torch import Tensor, nn

from torch_rcc.errors import RCCError
from torch_rcc.metrics import ssimulacra2
from torch_rcc.pictures.picture import Pixels
from torch_rcc.runtime.full_precision import in_full_precision

Distortion = str | Callable[[Tensor, Tensor], Tensor]  # a name, or a function of (x_hat, x)
SMALLEST_SIDES = {"mse": 1, "ms-ssim": 161, "ssimulacra2": ssimulacra2.SMALLEST_SIDE}  # 161: five scales of 11 pixels
_LEAST_DISTORTION = 1e-7  # keeps the logarithm finite for a photo that comes back exactly
_MSE_SHARE = 0.42  # SSIMULACRA2 all but ignores fine colour detail, and the MSE keeps that faithful
# The weight of SSIMULACRA2's error at a lambda of 0.0033, and its power in lambda. With these, a lambda gives files of
# about the size that it gives for the MSE.
_ERROR_WEIGHT, _ERROR_LAMBDA, _ERROR_POWER = 0.011, 0.0033, 1.158
_USUAL_LAMBDA = 0.015  # the blend changes little with lambda, so this serves where none is known


def as_batch(pixels: Pixels) -> Tensor:
    """Return 8-bit pixels as a batch of one, in float32 from 0 to 1."""
    return torch.tensor(pixels, device="cpu").permute(2, 0, 1)[None].float() / 255


def ms_ssim(x_hat: Tensor, x: Tensor) -> Tensor:
    """Return the MS-SSIM of each picture, whose values are from 0 to 1."""
    return in_full_precision(partial(pytorch_msssim.ms_ssim, data_range=1, size_average=False), x_hat, x)


def perceptual_cost(x_hat: Tensor, x: Tensor, lambdas: Tensor | float, mse_cost: Tensor) -> Tensor:
    """Return a blend of ``mse_cost``, which is lambda times the MSE, and SSIMULACRA2's error."""
    weights = _ERROR_WEIGHT * (lambdas / _ERROR_LAMBDA) ** _ERROR_POWER
    errors = in_full_precision(ssimulacra2.ssimulacra2_error, x_hat[:, :3], x[:, :3])
    return _MSE_SHARE * mse_cost + (1 - _MSE_SHARE) * weights * errors


def distortions(x: Tensor, x_hat: Tensor, metric: Distortion) -> Tensor:
    """Return a positive number for each batch item. A picture that is too small for ``metric`` gets the MSE."""
    x, x_hat = x.float(), x_hat.float().clamp(0, 1)
    if not isinstance(metric, str):
        own = metric if isinstance(metric, OwnDistortion) else OwnDistortion(metric)
        if not (values := own.to(x.device)(x_hat, x)).ge(0).all():
            raise RCCError(f"the distortion {own.name} is negative or NaN; refining needs one that falls towards 0")
        return values + _LEAST_DISTORTION
    mse = (x_hat - x).square().flatten(1).mean(1)
    if metric == "mse" or min(x.shape[2:]) < SMALLEST_SIDES[metric]:
        return mse + _LEAST_DISTORTION
    if metric == "ms-ssim":
        return 1 - ms_ssim(x_hat, x) + _LEAST_DISTORTION
    return perceptual_cost(x_hat, x, _USUAL_LAMBDA, _USUAL_LAMBDA * 255**2 * mse) + _LEAST_DISTORTION


def quality_db(x: Tensor, x_hat: Tensor, metric: str) -> float:
    """Return the quality of one decoded picture, at 8 bits."""
    return float(-10 * torch.log10(distortions(x, (x_hat.float() * 255).round() / 255, metric)))


class OwnDistortion(nn.Module):
    """The user's function or module of ``(x_hat, x)``, with its results checked. A class is built with no arguments."""

    def __init__(self, function: Any, name: str | None = None, kind: str = "distortion") -> None:
        super().__init__()
        self.name, self._kind = name or getattr(function, "__name__", type(function).__name__), kind
        self.function = self._calling(function) if isinstance(function, type) else function
        self.requires_grad_(False).eval()

    def train(self, mode: bool = True) -> "OwnDistortion":
        return super().train(False)

    def forward(self, x_hat: Tensor, x: Tensor) -> Tensor:
        values = self._calling(self.function, x_hat, x)
        if self._kind == "metric":  # which needs no gradient, and so may be a plain number
            values = self._calling(torch.as_tensor, values).double()
        if not isinstance(values, Tensor) or (values.ndim and len(values) != len(x)):
            raise RCCError(f"the {self._kind} {self.name} must return a tensor: one value, or a row for each picture")
        if x_hat.requires_grad and not values.requires_grad:
            raise RCCError(f"the {self._kind} {self.name} has no gradient, so nothing would learn from it")
        return values.reshape(len(x), -1).mean(1) if values.ndim else values.expand(len(x))

    def _calling(self, function: Callable[..., Any], *arguments: Any) -> Any:
        try:
            return function(*arguments)
        except Exception as error:  # the user's code can raise anything
            raise RCCError(f"the {self._kind} {self.name} fails: {error!r}") from error
