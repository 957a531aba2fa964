"""Checking tensors, and moving them to and from the coders' flat float64 arrays."""

import math
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import torch
from torch import Tensor

from torch_rcc.coding.arithmetic.kernels import Floats
from torch_rcc.coding.arithmetic.portable import largest_size
from torch_rcc.errors import RCCError, ShapeMismatch
from torch_rcc.support.devices import cast_like, portable
from torch_rcc.support.torch_internals import is_making_graph

_FURTHEST = 2.0**32  # in units of the noise; keeps every cell index within 64 bits


def check_shapes(**tensors: Tensor | None) -> None:
    """Require floating-point tensors, all of one shape."""
    given = [(name, tensor) for name, tensor in tensors.items() if tensor is not None]
    for name, tensor in given:
        if not isinstance(tensor, Tensor) or not tensor.is_floating_point():
            found = tensor.dtype if isinstance(tensor, Tensor) else type(tensor).__name__
            raise RCCError(f"{name} must be a floating-point tensor, not {found}")
        if tensor.shape != given[0][1].shape:
            raise ShapeMismatch(
                f"{name} has shape {tuple(tensor.shape)} but {given[0][0]} has shape "
                f"{tuple(given[0][1].shape)}; they must match (try expand_as)"
            )


def check_values(**tensors: Tensor | None) -> None:
    """Require finite values, and no negative one in a tensor whose name ends in ``scales``."""
    for name, tensor in tensors.items():
        if tensor is None or tensor.numel() == 0:
            continue
        least, most = map(float, tensor.detach().aminmax())
        if not (math.isfinite(least) and math.isfinite(most)):
            raise RCCError(f"{name} holds {'NaN' if math.isnan(least) else 'infinity'}; it must be finite")
        if name.endswith("scales") and least < 0:
            raise RCCError(f"{name} holds the negative value {least:.6g}; a scale must be 0 or more")


def check_batch(strings: int | None, tensor: Tensor) -> None:
    """Require a batch axis, with one item for each of the ``strings`` if there are any yet."""
    if tensor.ndim == 0:
        raise RCCError("a tensor to code needs a batch dimension; add one with tensor[None]")
    if strings not in (None, len(tensor)):
        raise RCCError(f"there are {strings} strings for a batch of {len(tensor)}; each item has one")


def can_check_cheaply(tensor: Tensor) -> bool:
    """Tell whether values can be read at no cost: reading stalls an accelerator and breaks a compiled graph."""
    return tensor.device.type == "cpu" and not torch.compiler.is_compiling()


def refuse_tracing() -> None:
    """Raise if torch is tracing or exporting.

    The coders run outside torch, so a graph would hold their answer for the example as a constant.
    """
    if torch.compiler.is_dynamo_compiling() and not _is_exporting():
        return
    if torch.jit.is_tracing() or _is_exporting() or is_making_graph():
        raise RCCError(
            "a channel's coder cannot be traced or exported: the graph would return the example's sample for every "
            "input. Export the networks on their own, such as model.g_a and model.g_s"
        )


def _is_exporting() -> bool:
    return hasattr(torch.compiler, "is_exporting") and torch.compiler.is_exporting()


def at_least_single(tensor: Tensor) -> Tensor:
    """Return ``tensor`` in float32, unless it is in float64. Rates are never computed in half precision."""
    return tensor if tensor.dtype == torch.float64 else tensor.float()


def beside(likelihoods: Tensor, x: Tensor) -> Tensor:
    """Move likelihoods to the device of ``x``, which may have no float64."""
    if likelihoods.device == x.device or x.dtype == torch.float64:
        return likelihoods.to(x.device)
    return likelihoods.float().clamp_min(torch.finfo(torch.float32).tiny).to(x.device)


def to_rows(tensor: Tensor) -> np.ndarray:
    """Return a tensor on the CPU as an array of shape ``(batch, elements)``. It may share the tensor's memory."""
    rows = (tensor.double() if tensor.is_floating_point() else tensor).detach().contiguous().numpy()
    return rows.reshape(len(rows), math.prod(rows.shape[1:]))


def from_rows(rows: Floats, like: Tensor, means: Tensor | None = None) -> Tensor:
    """Return ``rows`` plus any ``means``, added in float64, with the shape, dtype and device of ``like``."""
    z = torch.from_numpy(rows.reshape(like.shape))
    if means is not None:
        means = portable(means.detach())
        z = z.to(means.device) + means
    return cast_like(z, like)


def check_reach(name: str, values: Floats, unit: str) -> None:
    """Require values that are small enough to code. ``name`` and ``unit`` are for the error message."""
    furthest = largest_size(values.ravel())
    if not furthest <= _FURTHEST:
        raise RCCError(f"{name} reaches {furthest:.3g} {unit}; at most {_FURTHEST:.3g} can be coded")


@contextmanager
def blaming_values(**tensors: Tensor | None) -> Iterator[None]:
    """Return a context in which a failure is put down to one of ``tensors``, if that fails ``check_values``.

    The coders notice a bad value as they go. Looking for one in advance would cost a wait for the device.
    """
    try:
        yield
    except RCCError:
        check_values(**tensors)
        raise
