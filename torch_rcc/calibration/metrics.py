"""The distortions that a calibration can hold."""

from typing import Literal

import torch
from pytorch_msssim import ms_ssim
from torch import Tensor

Metric = Literal["mse", "ms-ssim"]
_LEAST_DISTORTION = 1e-7  # keeps the logarithm finite for a photo that comes back exactly


def distortions(x: Tensor, x_hat: Tensor, metric: Metric) -> Tensor:
    """Return one for each batch item: the MSE, or 1 - MS-SSIM."""
    x, x_hat = x.float(), x_hat.float().clamp(0, 1)
    if metric == "mse":
        return (x_hat - x).square().flatten(1).mean(1) + _LEAST_DISTORTION
    return 1 - ms_ssim(x_hat, x, 1, size_average=False) + _LEAST_DISTORTION


def quality_db(x: Tensor, x_hat: Tensor, metric: Metric) -> float:
    """Return the quality of one decoded picture, at 8 bits."""
    return float(-10 * torch.log10(distortions(x, (x_hat.float() * 255).round() / 255, metric)))
