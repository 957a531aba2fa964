"""The inputs that a model takes, and examples of them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from torch_rcc.support.devices import a_weight_of

CONVOLUTIONS = (nn.Conv1d, nn.Conv2d, nn.Conv3d, nn.ConvTranspose1d, nn.ConvTranspose2d, nn.ConvTranspose3d)
_MOST_SIDES, _MOST_RECORDED_VALUES = 8, 1 << 26


@dataclass(frozen=True)
class Inputs:
    """The input shapes that a model takes, which are usually ``(batch, planes, *sides)``.

    There are ``dimensions`` sides, each ``least`` plus any multiple of ``step``.

    Attributes:
        template: The shape of an input that has another layout, with None for each side.
        dtype: That of an input that is not of floats.
    """

    planes: int
    dimensions: int
    least: int
    step: int
    template: tuple[int | None, ...] | None = None
    dtype: torch.dtype | None = None

    def as_record(self) -> tuple[Any, ...]:
        """Return the smallest input in plain values, which a checkpoint can hold."""
        return self.planes, self.dimensions, self.least, self.template, str(self.dtype or "").removeprefix("torch.")

    @classmethod
    def from_record(cls, record: Any) -> "Inputs | None":
        """Undo ``as_record``. Return None if there is no record, or one that names no small input."""
        try:
            planes, dimensions, least, template, name = record
            dtype = getattr(torch, name) if name else None
            if dimensions > _MOST_SIDES or not isinstance(dtype, torch.dtype | None):
                return None
            inputs = cls(planes, dimensions, least, least, template, dtype)
            is_small = min(inputs.shape()) > 0 and torch.Size(inputs.shape()).numel() <= _MOST_RECORDED_VALUES
        except (TypeError, ValueError, AttributeError, RuntimeError):
            return None
        return inputs if is_small else None

    @property
    def layout(self) -> tuple[int | None, ...]:
        """The shape of one input, with None for each side."""
        return self.template or (1, self.planes, *[None] * self.dimensions)

    @property
    def are_pictures(self) -> bool:
        return self.template is None and self.dtype is None and self.dimensions == 2

    def shape(self, side: int | None = None) -> tuple[int, ...]:
        """Return the shape of the smallest input, or of one with this ``side``."""
        return tuple(length or side or self.least for length in self.layout)

    def side_for(self, length: int) -> int:
        """Return the shortest side that the model takes and that is at least ``length``."""
        return self.least + max(0, -(-(length - self.least) // self.step)) * self.step

    def pad(self, x: Tensor) -> Tensor:
        """Pad the last axes of ``x`` to sides that the model takes."""
        first = x.ndim - self.dimensions
        return padded_to(x, (*x.shape[:first], *map(self.side_for, x.shape[first:])))

    def example(self, model: nn.Module, side: int | None = None) -> Tensor:
        """Return the smallest input, or one with this ``side``."""
        return self.example_of(model, self.shape(side))

    def example_of(self, model: nn.Module, shape: Sequence[int]) -> Tensor:
        """Return an input of this shape with detail at every scale, which is the same every time."""
        noise = torch.rand(tuple(shape), generator=torch.Generator().manual_seed(0), dtype=torch.float32, device="cpu")
        waves = torch.sin((noise - 0.5).cumsum(-1).cumsum(min(2, len(shape) - 1)) / 8)
        return self._for_model(0.4 + 0.35 * waves + 0.2 * noise, model)

    def unlike_examples(self, model: nn.Module) -> list[Tensor]:
        """Return two inputs that share no statistic: a dark and flat one, and a bright one that is white in places."""
        x = replace(self, dtype=None).example(model)
        tints = x.new_ones(1)
        if self.template is None:
            tints = torch.linspace(0.5, 1, self.planes).view(-1, *[1] * self.dimensions).to(x)
        examples = 0.15 * tints * x, (0.3 + 1.2 * tints.flip(0) * x.flip(-1)).clamp_max(1)
        return [self._for_model(each, model) for each in examples]

    def _for_model(self, x: Tensor, model: nn.Module) -> Tensor:
        like = a_weight_of(model)
        return x.to(like) if self.dtype is None else (1.5 * x).to(self.dtype).to(like.device)


def padded_to(x: Tensor, shape: Sequence[int]) -> Tensor:
    """Lengthen ``x`` to ``shape`` by repeating its last values, which costs far fewer bits than zeros."""
    if x.ndim == 4 and x.is_floating_point() and x.shape[:2] == tuple(shape[:2]):  # this way is faster
        return F.pad(x, (0, shape[3] - x.shape[3], 0, shape[2] - x.shape[2]), "replicate")
    for axis, length in enumerate(shape):
        if length != x.shape[axis]:
            x = x.index_select(axis, torch.arange(length, device=x.device).clamp_max(x.shape[axis] - 1))
    return x
