"""Distortions other than the plain MSE. Each returns one value for each picture."""

from collections.abc import Callable
from typing import Any

import torch
import torch.nn.functional as F
from pytorch_msssim import ms_ssim
from torch import Tensor, nn

from torch_rcc.errors import RCCError
from torch_rcc.metrics.ssimulacra2 import ssimulacra2_error
from torch_rcc.zoo.named import imported

_BLANK_BLOCK = 8  # a pixel is blank if the 3 x 3 blocks around it are all white, or all black
_BLANK_MARGIN = 3 / 255  # how far past the range blank pixels are aimed, so that clipping removes their noise
_POOR_MS_SSIM, _RESCUE_WEIGHT = 0.5, 4.0
_MSE_SHARE = 0.25  # SSIMULACRA2 all but ignores fine colour detail, and the MSE keeps that faithful
# The weight of SSIMULACRA2's error at a lambda of 0.0033, and its power in lambda. With these, a lambda gives files of
# about the size that it gives for the MSE.
_ERROR_WEIGHT, _ERROR_LAMBDA, _ERROR_POWER = 0.011, 0.0033, 1.158


def ms_ssim_loss(x_hat: Tensor, x: Tensor) -> Tensor:
    """Return 1 - MS-SSIM, plus some of the MSE for a colour whose MS-SSIM is poor.

    One negative scale clips a colour's MS-SSIM to 0 and leaves no gradient, and an untrained decoder often has one.
    """
    similarities = ms_ssim(*(image.flatten(0, 1)[:, None] for image in (x_hat, x)), 1, size_average=False)
    weights = _RESCUE_WEIGHT * (1 - similarities.detach() / _POOR_MS_SSIM).clamp_min(0)
    return (1 - similarities + weights * (x_hat - x).square().mean((2, 3)).flatten()).view(len(x), -1).mean(1)


def perceptual_cost(x_hat: Tensor, x: Tensor, lambdas: Tensor, mse_cost: Tensor) -> Tensor:
    """Return a blend of ``mse_cost``, which is lambda times the MSE, and SSIMULACRA2's error."""
    weights = _ERROR_WEIGHT * (lambdas / _ERROR_LAMBDA) ** _ERROR_POWER
    return _MSE_SHARE * mse_cost + (1 - _MSE_SHARE) * weights * ssimulacra2_error(x_hat[:, :3], x[:, :3])


def clipped_cost(x_hat: Tensor, x: Tensor, lambdas: Tensor, blank_lambda: float) -> Tensor:
    """Return lambda times the MSE, where overshooting white or black is free and blank areas are held to more."""
    block = (_BLANK_BLOCK, _BLANK_BLOCK * x.shape[1])
    x_hat, x = (image.permute(0, 2, 3, 1).flatten(2)[:, None] for image in (x_hat, x))  # rows of pixels are fastest
    outward = x.floor() - (1 - x).floor()  # 1 where white, -1 where black, else 0
    means = F.avg_pool2d(outward, block)
    blank = torch.maximum(*(-F.max_pool2d(sign * means, 3, stride=1, padding=1) for sign in (1, -1))) == 1
    blank = F.interpolate(blank.float(), x.shape[2:])
    errors = x_hat - torch.addcmul(x, outward, blank, value=_BLANK_MARGIN)
    weights = torch.maximum(lambdas.view(-1, 1, 1, 1), blank_lambda * blank) * (errors.detach() * outward <= 0)
    return (errors.square() * weights).mean((1, 2, 3))


class OwnDistortion(nn.Module):
    """The user's function or module of ``(x_hat, x)``, by its import path. A class is built with no arguments."""

    def __init__(self, path: str) -> None:
        super().__init__()
        self._path, found = path, imported(path)
        self.function = self._calling(found) if isinstance(found, type) else found
        self.requires_grad_(False).eval()

    def train(self, mode: bool = True) -> "OwnDistortion":
        return super().train(False)

    def forward(self, x_hat: Tensor, x: Tensor) -> Tensor:
        values = self._calling(self.function, x_hat, x)
        if not isinstance(values, Tensor) or (values.ndim and len(values) != len(x)):
            raise RCCError(f"the distortion {self._path} must return a tensor: one value, or a row for each picture")
        if x_hat.requires_grad and not values.requires_grad:
            raise RCCError(f"the distortion {self._path} has no gradient, so nothing would learn from it")
        return values.reshape(len(x), -1).mean(1) if values.ndim else values.expand(len(x))

    def _calling(self, function: Callable[..., Any], *arguments: Tensor) -> Any:
        try:
            return function(*arguments)
        except Exception as error:  # the user's code can raise anything
            raise RCCError(f"the distortion {self._path} fails: {error!r}") from error
