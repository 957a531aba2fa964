"""Finding the main tensor in what a model returns. In this package it is the *picture*, whatever it holds."""

from typing import Any

from torch import Tensor

from torch_rcc.calling.records import fields_of, walk
from torch_rcc.errors import ModelRefused

_PICTURE_NAMES = ("x_hat", "image", "reconstruction")


def named_picture(output: Any) -> Any:
    """Return the part of ``output`` that has one of the usual names of a reconstruction, or None."""
    fields = fields_of(output) or {}
    return next((fields[name] for name in _PICTURE_NAMES if name in fields), None)


def picture_in(output: Any, axes: int | None = None) -> Tensor:
    """Return the main tensor in a result of ``forward`` or ``decompress``.

    That is the named picture, or else the first tensor that is no likelihood and no scalar. One with so many ``axes``
    is preferred.
    """
    if isinstance(picture := named_picture(output), Tensor):
        return picture
    tensors = [item for path, item in walk(output) if isinstance(item, Tensor) and "likelihoods" not in path]
    if not tensors:
        raise ModelRefused(
            f'it returns a {type(output).__name__} with no picture; return a tensor, or one under "x_hat"'
        )
    return min(tensors, key=lambda tensor: (tensor.ndim != axes, tensor.ndim == 0))
