"""The rate-distortion loss, as one module around the model."""

from typing import NamedTuple

import torch
import torch.nn.functional as F
from pytorch_msssim import ms_ssim
from torch import Tensor, nn

from torch_rcc.errors import RCCError
from torch_rcc.training.recipe import Recipe

# Rate grows as about this power of lambda. Dividing by it makes a 1% gain count alike at every quality.
_RATE_EXPONENT = 0.45
_LEVEL_POWER = 1.2  # draws continuous qualities a little more often at the low end, where most files are written
_LEVEL_OVERHANG = 0.3  # in qualities; it gives each end of the range draws of its own
_BLANK_BLOCK = 8  # a pixel is blank if the 3 x 3 blocks around it are all white, or all black
_BLANK_MARGIN = 3 / 255  # how far past the range blank pixels are aimed, so that clipping removes their noise


class Losses(NamedTuple):
    """Means over the batch. ``auxiliary`` trains the quantiles of CompressAI's bottlenecks."""

    loss: Tensor
    rate_bpp: Tensor
    psnr_db: Tensor
    auxiliary: Tensor


class Objective(nn.Module):
    """``bpp + lambda * distortion``, with lambda on CompressAI's scale, and one lambda per quality."""

    lambdas: Tensor

    def __init__(self, model: nn.Module, recipe: Recipe, precision: torch.dtype = torch.float32) -> None:
        super().__init__()
        self.model, self.metric, self.precision = model, recipe.metric, precision
        self.qualities = getattr(model, "qualities", 1)
        if len(recipe.lambdas) != self.qualities:
            raise RCCError(
                f"{recipe.architecture} needs {self.qualities} lambdas, one per quality, not {len(recipe.lambdas)}"
            )
        lambdas = torch.tensor(recipe.lambdas, dtype=torch.float32)
        self.register_buffer("lambdas", lambdas)
        self.blank_lambda, self.continuous = recipe.blank_lambda, getattr(model, "continuous_quality", False)

    def levels_at(self, count: int, turn: int) -> Tensor:
        """Return the qualities of a batch, counted from 0 and spread evenly over the model's range."""
        if not self.continuous:
            return (torch.arange(count) + count * turn) % self.qualities
        shares, highest = (torch.arange(count) + torch.rand(count)) / count, self.qualities - 1
        return (shares**_LEVEL_POWER * (highest + 2 * _LEVEL_OVERHANG) - _LEVEL_OVERHANG).clamp(0, highest)

    def _lambdas_at(self, levels: Tensor) -> Tensor:
        below = levels.long()
        above = (below + 1).clamp_max(self.qualities - 1)
        return self.lambdas[below] * (self.lambdas[above] / self.lambdas[below]) ** (levels - below)

    def forward(self, crops: Tensor, levels: Tensor) -> Losses:
        """``crops`` is uint8 of shape ``(batch, 3, H, W)``; ``levels`` are qualities counted from 0."""
        x = crops.contiguous(memory_format=torch.channels_last) / 255
        with torch.autocast(x.device.type, self.precision, enabled=self.precision != torch.float32):
            output = self.model(x, levels + 1) if self.qualities > 1 else self.model(x)
        bits = torch.stack([-part.float().log2().flatten(1).sum(1) for part in output["likelihoods"].values()])
        rate_bpp, x_hat = bits.sum(0) / x[0, 0].numel(), output["x_hat"].float()
        mse = (x_hat - x).square().mean((1, 2, 3))
        lambdas = self._lambdas_at(levels)
        if self.metric == "ms-ssim":
            cost = lambdas * (1 - ms_ssim(x_hat, x, 1, size_average=False))
        elif self.blank_lambda:
            cost = 255**2 * _clipped_cost(x_hat, x, lambdas, self.blank_lambda)
        else:
            cost = lambdas * 255**2 * mse
        loss = (lambdas / self.lambdas.log().mean().exp()) ** -_RATE_EXPONENT * (rate_bpp + cost)
        auxiliary = self.model.aux_loss() if hasattr(self.model, "aux_loss") else x.new_zeros(())  # type: ignore[operator]
        return Losses(loss.mean(), rate_bpp.detach().mean(), -10 * mse.detach().log10().mean(), auxiliary)


def _clipped_cost(x_hat: Tensor, x: Tensor, lambdas: Tensor, blank_lambda: float) -> Tensor:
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
