"""The rate-distortion loss, as one module around the model."""

from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torch_rcc.adapter import ModelAdapter
from torch_rcc.channels.gated import gated_channels
from torch_rcc.checkpoints.import_paths import is_import_path
from torch_rcc.errors import RCCError
from torch_rcc.metrics.table import METRIC_OF_LOSS
from torch_rcc.training.blank_areas import clipped_cost
from torch_rcc.training.recipe import Recipe

# Rate grows as about this power of lambda. Dividing by it makes a 1% gain count alike at every quality.
_RATE_EXPONENT = 0.45
_QUALITY_POWER = 1.2  # draws continuous qualities a little more often at the low end, where most files are written
_GOLDEN_RATIO = 0.6180339887  # its multiples, modulo 1, cover the range evenly in any few steps
_QUALITY_OVERHANG = 0.3  # in qualities; it gives each end of the range draws of its own


class Losses(NamedTuple):
    """The loss, rate and PSNR, as batch means. ``auxiliary`` trains the quantiles of CompressAI's bottlenecks."""

    loss: Tensor
    rate_bpp: Tensor
    psnr_db: Tensor
    auxiliary: Tensor

    def is_model_finite(self) -> bool:
        """Tell whether the model's picture and rate are finite, whatever the distortion makes of them."""
        return bool((self.rate_bpp + self.psnr_db).isfinite())


class Objective(nn.Module):
    """Computes ``bpp + lambda * distortion``, with lambda on CompressAI's scale, and one lambda per quality."""

    lambdas: Tensor

    def __init__(
        self,
        model: nn.Module,
        recipe: Recipe,
        precision: torch.dtype = torch.float32,
        distortion: nn.Module | None = None,
    ) -> None:
        super().__init__()
        self.model, self.precision, self._cost = model, precision, METRIC_OF_LOSS[recipe.metric].module.cost
        self.distortion, self._layout = distortion, _layout_for(model, recipe)
        self._adapter = adapter = ModelAdapter(model)
        self._straight_through = recipe.straight_through
        self._gates = gated_channels(model)
        self._has_variable_gates = any(gate.is_variable_rate for gate in self._gates)
        self.qualities = adapter.rates.highest if adapter.takes_quality or self._has_variable_gates else 1
        if len(recipe.lambdas) != self.qualities:
            advice = '. With channel = "gated", it takes several' if self.qualities == 1 else ""
            raise RCCError(
                f"{recipe.architecture} needs {self.qualities} lambdas, one per quality, not {len(recipe.lambdas)}"
                + advice
            )
        lambdas = torch.tensor(recipe.lambdas, dtype=torch.float32)
        self.register_buffer("lambdas", lambdas)
        self.blank_lambda, self.continuous = recipe.blank_lambda, adapter.takes_quality and adapter.rates.is_continuous

    def quality_indexes_at(self, count: int, turn: int) -> Tensor:
        """Return a batch's quality indexes (qualities less 1), which cover the range evenly as ``turn`` counts up."""
        device = self.lambdas.device
        items = torch.arange(count, device=device)
        if self._has_variable_gates:  # a gated channel has one quality at a time, so all items of a batch share it
            shares = torch.full((count,), turn * _GOLDEN_RATIO % 1, device=device)
        elif self.continuous:
            shares = (items + torch.rand(count, device=device)) / count
        else:
            return (items + count * turn) % self.qualities
        highest = self.qualities - 1
        return (shares**_QUALITY_POWER * (highest + 2 * _QUALITY_OVERHANG) - _QUALITY_OVERHANG).clamp(0, highest)

    @contextmanager
    def at(self, quality_indexes: Tensor) -> Iterator[None]:
        """Set a variable-rate model's gated channels to a batch's quality, for its forward and backward pass."""
        with ExitStack() as settings:
            for gate in self._gates:
                settings.enter_context(gate.training_at(quality_indexes[0] + 1))
            yield

    def _lambdas_at(self, quality_indexes: Tensor) -> Tensor:
        below = quality_indexes.long()
        above = (below + 1).clamp_max(self.qualities - 1)
        return self.lambdas[below] * (self.lambdas[above] / self.lambdas[below]) ** (quality_indexes - below)

    def run(self, crops: Tensor, quality_indexes: Tensor) -> tuple[Tensor, Mapping[str, Any]]:
        """Run the model on uint8 ``crops``, and return its input, in [0, 1], and its output."""
        x = crops.contiguous(memory_format=self._layout) / 255
        with torch.autocast(x.device.type, self.precision, enabled=self.precision != torch.float32):
            if self._straight_through:
                from torch_rcc.training.straight_through import forward_straight_through  # CompressAI is slow to import

                return x, forward_straight_through(self.model, x)
            return x, self._adapter.scored(x, quality_indexes + 1)

    def forward(self, crops: Tensor, quality_indexes: Tensor) -> Losses:
        """Return the losses of uint8 ``crops``, of shape ``(batch, planes, H, W)``, each at its quality index."""
        x, output = self.run(crops, quality_indexes)
        bits = torch.stack([-part.float().log2().flatten(1).sum(1) for part in output["likelihoods"].values()])
        rate_bpp, x_hat = bits.sum(0) / x[0, 0].numel(), output["x_hat"].float()
        mse = (x_hat - x).square().mean((1, 2, 3))
        lambdas = self._lambdas_at(quality_indexes)
        if self.distortion is not None:
            cost = lambdas * self.distortion(x_hat, x)
        elif self.blank_lambda:
            cost = self._cost(x_hat, x, lambdas, 255**2 * clipped_cost(x_hat, x, lambdas, self.blank_lambda))
        else:
            cost = self._cost(x_hat, x, lambdas, lambdas * 255**2 * mse)
        loss = (lambdas / self.lambdas.log().mean().exp()) ** -_RATE_EXPONENT * (rate_bpp + cost)
        auxiliary = x.new_zeros(()) + self._adapter.aux_loss()
        psnr_db = -10 * mse.detach().clamp_min(1e-10).log10()  # a flat crop may come back exactly
        return Losses(loss.mean(), rate_bpp.detach().mean(), psnr_db.mean(), auxiliary)


def _layout_for(model: nn.Module, recipe: Recipe) -> torch.memory_format:
    """Return the memory format to train in: channels last, which is faster, wherever it is safe.

    In that format, oneDNN's backward pass of a strided 1x1 convolution can crash or be wrong.
    A user's own model gets the layout that it was written for.
    """
    convolutions = (layer for layer in model.modules() if isinstance(layer, nn.Conv2d))
    is_risky = any(max(layer.kernel_size) == 1 < max(layer.stride) for layer in convolutions)
    return torch.contiguous_format if is_risky or is_import_path(recipe.architecture) else torch.channels_last
