"""Multi-scale structural similarity (Wang, Simoncelli & Bovik 2003)."""

from functools import partial

import pytorch_msssim
from torch import Tensor

from torch_rcc.metrics.distortions import as_batch
from torch_rcc.pictures.picture import Pixels
from torch_rcc.support.precision import in_full_precision

_POOR_SIMILARITY, _MSE_WEIGHT = 0.5, 4.0


def _similarities(x_hat: Tensor, x: Tensor) -> Tensor:
    return in_full_precision(partial(pytorch_msssim.ms_ssim, data_range=1, size_average=False), x_hat, x)


def figure(original: Pixels, decoded: Pixels) -> float:
    return float(_similarities(as_batch(original), as_batch(decoded)))


def distortion(x_hat: Tensor, x: Tensor) -> Tensor:
    return 1 - _similarities(x_hat, x)


def cost(x_hat: Tensor, x: Tensor, lambdas: Tensor, mse_cost: Tensor) -> Tensor:
    """Return lambda times 1 - MS-SSIM, with some of the MSE added for a colour whose MS-SSIM is poor.

    One negative scale clips a colour's MS-SSIM to 0 and leaves no gradient, and an untrained decoder often has one.
    """
    similarities = _similarities(*(image.flatten(0, 1)[:, None] for image in (x_hat, x)))
    weights = _MSE_WEIGHT * (1 - similarities.detach() / _POOR_SIMILARITY).clamp_min(0)
    errors = 1 - similarities + weights * (x_hat - x).square().mean((2, 3)).flatten()
    return lambdas * errors.view(len(x), -1).mean(1)
