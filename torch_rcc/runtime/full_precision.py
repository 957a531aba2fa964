"""Switching off the shortcuts of NVIDIA's GPUs for a while.

By default cuDNN rounds the operands of a convolution to TF32, which has ten bits of mantissa, and may choose kernels
whose results differ from run to run. Comparing two runs of a model needs neither, and so does a variance that is
computed as a difference of squares.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from threading import Lock
from typing import Any

import torch
from torch import Tensor

from torch_rcc.runtime.forks import hold_while_forking

# The flags belong to the whole process, so the first thread in sets them and the last one out restores them.
_lock, _users = Lock(), 0
_saved: list[tuple[Any, str, Any]] = []
hold_while_forking(_lock)


def _strict_flags() -> list[tuple[Any, str, Any]]:
    """Return each flag's owner, name and strict value. Torch refuses to mix its older and newer flags for TF32."""
    cudnn, matmul = torch.backends.cudnn, torch.backends.cuda.matmul
    flags: list[tuple[Any, str, Any]] = [(cudnn, "deterministic", True)]
    for older, newer in ((cudnn, getattr(cudnn, "conv", None)), (matmul, matmul)):
        try:
            flags += [(older, "allow_tf32", False)] if older.allow_tf32 else []
        except RuntimeError:
            flags.append((newer, "fp32_precision", "ieee"))
    return flags


@contextmanager
def full_precision() -> Iterator[None]:
    """Compute float32 in full and repeatably for a ``with`` block, and then restore the user's flags."""
    global _users
    with _lock:
        if not _users:
            for owner, name, value in _strict_flags():
                _saved.append((owner, name, getattr(owner, name)))
                setattr(owner, name, value)
        _users += 1
    try:
        yield
    finally:
        with _lock:
            _users -= 1
            while _saved and not _users:
                setattr(*_saved.pop())


@torch.compiler.disable
def in_full_precision(function: Callable[..., Tensor], *inputs: Tensor) -> Tensor:
    """Return ``function(*inputs)``, whose value and gradient are both computed under ``full_precision``."""
    if torch.is_grad_enabled() and any(each.requires_grad for each in inputs):
        return _FullPrecision.apply(function, *inputs)
    with full_precision():
        return function(*inputs)


class _FullPrecision(torch.autograd.Function):
    """Keeps a function's graph apart from the rest, in order to run its backward pass under ``full_precision``."""

    @staticmethod
    def forward(context: Any, function: Callable[..., Tensor], *inputs: Tensor) -> Tensor:
        leaves = [each.detach().requires_grad_(each.requires_grad) for each in inputs]
        with torch.enable_grad(), full_precision():
            result = function(*leaves)
        context.save_for_backward(result, *leaves)
        return result.detach()

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:  # type: ignore[override]
        result, *leaves = context.saved_tensors
        with full_precision():
            wanted = [leaf for leaf in leaves if leaf.requires_grad]
            found = iter(torch.autograd.grad(result, wanted, gradient, retain_graph=True))
        return None, *(next(found) if leaf.requires_grad else None for leaf in leaves)
