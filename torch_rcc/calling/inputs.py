"""The inputs that a model takes, and examples of them."""

from dataclasses import dataclass
from itertools import chain

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from torch_rcc.runtime.torch_internals import parameter_table

CONVOLUTIONS = (nn.Conv1d, nn.Conv2d, nn.Conv3d, nn.ConvTranspose1d, nn.ConvTranspose2d, nn.ConvTranspose3d)


@dataclass(frozen=True)
class Inputs:
    """The input shapes that a model takes: ``(batch, planes, *sides)``.

    There are ``dimensions`` sides, each ``least`` plus any multiple of ``step``.
    """

    planes: int
    dimensions: int
    least: int
    step: int

    def side_for(self, length: int) -> int:
        """Return the shortest side that the model takes and that is at least ``length``."""
        return self.least + max(0, -(-(length - self.least) // self.step)) * self.step

    def pad(self, x: Tensor) -> Tensor:
        """Pad ``x`` to sides that the model takes, by repeating its edge: that costs far fewer bits than black."""
        margins = [size for side in reversed(x.shape[2:]) for size in (0, self.side_for(side) - side)]
        return F.pad(x, margins, "replicate")

    def example(self, model: nn.Module, side: int | None = None) -> Tensor:
        """Return an input with detail at every scale, which is the same every time."""
        shape = (1, self.planes, *[side or self.least] * self.dimensions)
        noise = torch.rand(shape, generator=torch.Generator().manual_seed(0), dtype=torch.float32, device="cpu")
        waves = torch.sin((noise - 0.5).cumsum(-1).cumsum(2) / 8)
        return (0.4 + 0.35 * waves + 0.2 * noise).to(a_weight_of(model))

    def unlike_examples(self, model: nn.Module) -> list[Tensor]:
        """Return two inputs that share no statistic: a dark and flat one, and a bright one that is white in places."""
        x = self.example(model)
        tints = torch.linspace(0.5, 1, self.planes).view(-1, *[1] * self.dimensions).to(x)
        return [0.15 * tints * x, (0.3 + 1.2 * tints.flip(0) * x.flip(-1)).clamp_max(1)]


def a_weight_of(model: nn.Module) -> Tensor:
    """Return a tensor with the dtype and the device of ``model``."""
    # Some models override parameters(), and a replica of DataParallel has none.
    tables = map(parameter_table, model.modules())
    weights = chain((weight for table in tables for weight in table.values() if weight is not None), model.buffers())
    return next((weight for weight in weights if weight.is_floating_point()), torch.empty(0, dtype=torch.float32))
