"""Choosing where tensors live."""

from collections.abc import Hashable
from contextlib import AbstractContextManager, nullcontext
from functools import cache
from itertools import chain
from typing import Any

import torch
from torch import Tensor, nn

from torch_rcc.errors import RCCError
from torch_rcc.support.kept import kept_double
from torch_rcc.support.torch_internals import is_making_graph, parameter_table, without_function_modes

DOUBLES = (torch.float64, torch.complex128)


def usable_device(name: str | torch.device) -> torch.device:
    """Return the named device, after checking that a tensor can be made on it and copied back."""
    try:
        probe = torch.zeros(1, device=name)
        probe.cpu()
    except (RuntimeError, AssertionError, ImportError, TypeError) as error:
        raise RCCError(f"cannot use the device {str(name)!r}: {str(error).splitlines()[0][:200]}") from None
    return probe.device


def missing_operation(device: torch.device) -> str | None:
    """Return an operation that training may need and ``device`` lacks, as Apple's may; or None."""
    x, first = torch.ones(2, device=device, requires_grad=True), torch.zeros(1, dtype=torch.int64, device=device)
    for name, operation in {"erfc": x.erfc, "index_copy": lambda: x.index_copy(0, first, x[:1])}.items():
        try:
            torch.autograd.grad(operation().sum(), x)
        except RuntimeError:  # as NotImplementedError is
            return name
    return None


@cache
def prior_device(device: torch.device) -> torch.device:
    """Return where a model on ``device`` predicts its priors while it codes: there if it has float64, else the CPU."""
    try:
        return (
            device if torch.ones(1, dtype=torch.float64, device=device).add(2**-40).item() > 1 else torch.device("cpu")
        )
    except (RuntimeError, TypeError):
        return torch.device("cpu")


def portable(x: Tensor) -> Tensor:
    """Return ``x`` in float64, in which every machine predicts the same priors."""
    return x if x.dtype == torch.float64 else x.to(prior_device(x.device)).double()


def in_double(x: Tensor) -> Tensor:
    """Return ``x`` in float64, or in complex128 if it is complex."""
    return x.to(torch.promote_types(x.dtype, torch.float64))


def has_fractions(x: Tensor) -> bool:
    """Tell whether ``x`` holds floats, real or complex."""
    return x.is_floating_point() or x.is_complex()


def cast_like(x: Tensor, other: Tensor) -> Tensor:
    """Return ``x`` on the device of ``other``, and in its precision if both have one. A device may lack float64."""
    dtype = x.dtype
    if has_fractions(x) and has_fractions(other):
        dtype = other.dtype.to_real() if other.is_complex() else other.dtype
        if x.is_complex():
            dtype = torch.complex128 if dtype == torch.float64 else torch.complex64
    if dtype == x.dtype:
        return x.to(other.device)
    if dtype not in DOUBLES:
        return x.to(dtype).to(other.device)
    kept = kept_double(x, other.device)
    return x.to(other.device).to(dtype) if kept is None else kept


def on_the_cpu_by_default() -> AbstractContextManager[Any]:
    """Return a context for code that makes tensors for NumPy, whatever ``torch.set_default_device`` says."""
    return nullcontext() if torch.empty(0).is_cpu else torch.device("cpu")


def a_weight_of(model: nn.Module) -> Tensor:
    """Return a tensor with the dtype and the device of ``model``."""
    # Some models override parameters(), and a replica of DataParallel has none.
    tables = map(parameter_table, model.modules())
    weights = chain((weight for table in tables for weight in table.values() if weight is not None), model.buffers())
    return next((weight for weight in weights if weight.is_floating_point()), torch.empty(0, dtype=torch.float32))


def to_host(*tensors: Tensor) -> list[Tensor]:
    """Return the tensors on the CPU, without gradients. All that are on one device cross in one transfer.

    Each transfer waits until the device has done all that it was given, so their number matters more than their size.
    """
    found = [tensor.detach() for tensor in tensors]
    for device in {tensor.device for tensor in tensors if not tensor.is_cpu}:
        numbers = [number for number, tensor in enumerate(found) if tensor.device == device]
        numbers.sort(key=lambda number: -found[number].element_size())  # so that each starts at a multiple of its size
        parts = [bytes_of(found[number]) for number in numbers]
        joined = (torch.cat(parts) if len(parts) > 1 else parts[0]).cpu()
        for number, part in zip(numbers, joined.split([len(part) for part in parts]), strict=True):
            found[number] = part.view(found[number].dtype).view(found[number].shape)
    return found


def bytes_of(tensor: Tensor) -> Tensor:
    """Return the bytes of a tensor's values, as a flat tensor of uint8 on the same device."""
    flat = tensor.detach().resolve_conj().resolve_neg().reshape(-1)
    return (flat if flat.stride() == (1,) else flat.clone(memory_format=torch.contiguous_format)).view(torch.uint8)


def constant(values: Hashable, like: Tensor, dtype: torch.dtype | None = None) -> Tensor:
    """Return a tuple of numbers, or of such tuples, as a tensor on the device of ``like``. Do not write to it.

    It is sent to an accelerator only once, since a CUDA graph cannot hold a transfer. Its dtype is that of ``like``,
    unless one is given.
    """
    if torch.compiler.is_compiling() or like.is_cpu or like.is_meta or hasattr(like, "fake_mode") or is_making_graph():
        return like.new_tensor(values, dtype=dtype)
    return _kept_constant(values, dtype or like.dtype, like.device)


@cache
def _kept_constant(values: Hashable, dtype: torch.dtype, device: torch.device) -> Tensor:
    with torch.inference_mode(False), without_function_modes():
        return torch.tensor(values, dtype=dtype, device="cpu").to(device)
