"""Applying the distortion that a model is made for: one of the table's, or a function of the user's."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from torch_rcc.errors import RCCError
from torch_rcc.metrics.table import METRIC_OF_LOSS, MSE
from torch_rcc.pictures.picture import Pixels

Distortion = str | Callable[[Tensor, Tensor], Tensor]  # a name, or a function of (x_hat, x)
_LEAST_DISTORTION = 1e-7  # keeps the logarithm finite for a photo that comes back exactly


def as_batch(pixels: Pixels, device: torch.device | str = "cpu") -> Tensor:
    """Return 8-bit pixels as a batch of one, in float32 from 0 to 1."""
    return torch.tensor(pixels, device="cpu").to(device).permute(2, 0, 1)[None].float() / 255


def distortions(x: Tensor, x_hat: Tensor, metric: Distortion) -> Tensor:
    """Return a positive number for each batch item. A picture that is too small for ``metric`` gets the MSE."""
    x, x_hat = x.float(), x_hat.float().clamp(0, 1)
    if not isinstance(metric, str):
        own = metric if isinstance(metric, OwnDistortion) else OwnDistortion(metric)
        if not (values := own.to(x.device)(x_hat, x)).ge(0).all():
            raise RCCError(f"the distortion {own.name} is negative or NaN; refining needs one that falls towards 0")
        return values + _LEAST_DISTORTION
    name = metric if min(x.shape[2:]) >= METRIC_OF_LOSS[metric].smallest_side else MSE
    return METRIC_OF_LOSS[name].module.distortion(x_hat, x) + _LEAST_DISTORTION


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
