"""Fitting a model's stored arguments to an input of another size, as trials and default arguments need.

A tensor with as many axes as the input, and with sides, is a *map*, and is scaled to the input's size. A model may
also keep the shape of the *example* input for which its arguments were given. Each tensor then keeps its proportions.
"""

import math
from collections.abc import Collection, Mapping, Sequence
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from torch_rcc.adapter.calling.protocol import arguments_of
from torch_rcc.support.copies import Model, isolated_copy
from torch_rcc.support.nested import mapped, tensors_in


class Example(NamedTuple):
    """The shape of an input, and its dtype if that is not a float's."""

    shape: tuple[int, ...]
    dtype: torch.dtype | None = None

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @classmethod
    def like(cls, x: Tensor) -> "Example":
        return cls(tuple(x.shape), None if x.is_floating_point() else x.dtype)


def example_of(model: nn.Module) -> Example | None:
    if (stored := getattr(model, "rcc_example", None)) is None:
        return None
    shape, dtype = stored
    return Example(tuple(shape), getattr(torch, dtype) if dtype else None)


def set_arguments(model: nn.Module, arguments: Mapping[str, Any], example: Example | None) -> None:
    """Store a model's arguments, and the example that they go with, in plain values that a checkpoint can hold."""
    vars(model)["rcc_arguments"] = dict(arguments)
    vars(model).pop("rcc_example", None)
    if example:
        vars(model)["rcc_example"] = example.shape, str(example.dtype or "").removeprefix("torch.")


def fitted_arguments(model: nn.Module, shape: Sequence[int], device: torch.device | None = None) -> dict[str, Any]:
    """Return the model's arguments for an input of this ``shape``."""
    example = example_of(model)

    def fitted(value: Tensor) -> Tensor:
        value = _in_proportion(value, example.shape, shape) if example else _as_map(value, shape)
        return value.to(device or value.device)

    return {name: mapped(fitted, value) if has_tensors(value) else value for name, value in arguments_of(model).items()}


def fitted_to(model: Model, x: Tensor) -> Model:
    """Return an isolated copy whose arguments suit ``x``, which its ``decompress`` could not work out."""
    return with_arguments_for(isolated_copy(model), x)


def with_arguments_for(copy: Model, x: Tensor) -> Model:
    """Fit the arguments of a model's copy to ``x``, and return that copy."""
    set_arguments(copy, fitted_arguments(copy, x.shape, x.device), example_of(copy) and Example.like(x))
    return copy


def item_of(arguments: Mapping[str, Any], items: slice, batch: int) -> dict[str, Any]:
    """Return the arguments for some ``items`` of a batch. A tensor as long as the batch has a part for each."""
    return mapped(lambda value: value[items] if value.shape[:1] == (batch,) else value, dict(arguments))


def has_tensors(value: Any) -> bool:
    return any(True for _ in tensors_in(value))


def is_map(value: Any, dimensions: int = 4) -> bool:
    """Tell whether ``value`` is a map: a tensor with ``dimensions`` axes and more than one spatial position."""
    return isinstance(value, Tensor) and value.ndim == dimensions and value.shape[2:].numel() > 1


def _as_map(value: Tensor, shape: Sequence[int]) -> Tensor:
    if not is_map(value, len(shape)):
        return value
    if value.shape[2:] != tuple(shape[2:]):
        value = F.interpolate(value.float(), tuple(shape[2:])).to(value.dtype)
    return value if len(value) == shape[0] else value[:1].expand(shape[0], *value.shape[1:])


def paired_axes(value: Tensor, shape: Collection[int]) -> dict[int, int]:
    """Return the input's axis for each axis of ``value``. The batch comes first, and the others pair from the end."""
    later = {axis: axis - value.ndim + len(shape) for axis in range(1, value.ndim)}
    return ({0: 0} if value.ndim > 1 or value.ndim == len(shape) else {}) | {
        axis: other for axis, other in later.items() if other > 0
    }


def _in_proportion(value: Tensor, old_shape: Sequence[int], new_shape: Sequence[int]) -> Tensor:
    """Resample each axis that was as long as the input's, or a whole number of times shorter, as a latent's is."""
    if len(old_shape) != len(new_shape):
        return value
    for axis, other in paired_axes(value, old_shape).items():
        own, old, new = value.shape[axis], old_shape[other], new_shape[other]
        ratios = [each for each in (2, 4, 8, 16, 32, 64) if own > 1 and -(-old // each) == own]  # the input is padded
        ratios += [old // own] if own and old % own == 0 else []
        is_fraction = axis > 0 and value.ndim == len(old_shape) and own > 1 and bool(ratios)
        if old != new and (own == old or is_fraction):
            length = max(1, new // ratios[-1])
            value = value.index_select(axis, torch.arange(length, device=value.device) * own // length)
    return value
