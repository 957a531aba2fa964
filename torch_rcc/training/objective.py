"""The rate-distortion loss, as one module around the model."""

from typing import NamedTuple

import torch
from pytorch_msssim import ms_ssim
from torch import Tensor, nn

from torch_rcc.errors import RCCError
from torch_rcc.training.recipe import Recipe

# Rate grows as about this power of lambda. Dividing by it makes a 1% gain count alike at every quality.
_RATE_EXPONENT = 0.45


class Losses(NamedTuple):
    """Means over the batch. ``auxiliary`` trains the quantiles of CompressAI's bottlenecks."""

    loss: Tensor
    rate_bpp: Tensor
    psnr_db: Tensor
    auxiliary: Tensor


class Objective(nn.Module):
    """``bpp + lambda * distortion``, with lambda on CompressAI's scale, and one lambda per quality."""

    lambdas: Tensor
    weights: Tensor

    def __init__(self, model: nn.Module, recipe: Recipe) -> None:
        super().__init__()
        self.model, self.metric, self.precision = model, recipe.metric, getattr(torch, recipe.precision)
        self.qualities = getattr(model, "qualities", 1)
        if len(recipe.lambdas) != self.qualities:
            raise RCCError(
                f"{recipe.architecture} needs {self.qualities} lambdas, one per quality, not {len(recipe.lambdas)}"
            )
        lambdas = torch.tensor(recipe.lambdas, dtype=torch.float32)
        self.register_buffer("lambdas", lambdas)
        self.register_buffer("weights", (lambdas / lambdas.log().mean().exp()) ** -_RATE_EXPONENT)

    def forward(self, crops: Tensor, levels: Tensor) -> Losses:
        """``crops`` is uint8 of shape ``(batch, 3, H, W)``; ``levels`` are qualities counted from 0."""
        x = crops.contiguous(memory_format=torch.channels_last) / 255
        with torch.autocast(x.device.type, self.precision, enabled=self.precision != torch.float32):
            output = self.model(x, levels + 1) if self.qualities > 1 else self.model(x)
        bits = torch.stack([-part.float().log2().flatten(1).sum(1) for part in output["likelihoods"].values()])
        rate_bpp, x_hat = bits.sum(0) / x[0, 0].numel(), output["x_hat"].float()
        mse = (x_hat - x).square().mean((1, 2, 3))
        distortion = 255**2 * mse if self.metric == "mse" else 1 - ms_ssim(x_hat, x, 1, size_average=False)
        loss = self.weights[levels] * (rate_bpp + self.lambdas[levels] * distortion)
        auxiliary = self.model.aux_loss() if hasattr(self.model, "aux_loss") else x.new_zeros(())  # type: ignore[operator]
        return Losses(loss.mean(), rate_bpp.detach().mean(), -10 * mse.detach().log10().mean(), auxiliary)
