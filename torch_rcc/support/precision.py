"""Computing floats in full precision while coding.

By default cuDNN rounds the operands of a convolution to TF32, which has ten bits of mantissa, and may choose kernels
whose results differ from run to run. ``full_precision`` switches both off, so that two runs of a model can be compared.
"""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from threading import Lock
from typing import Any

import torch
from torch import Tensor

from torch_rcc.support.forks import hold_while_forking

# The flags belong to the whole process, so the first thread in sets them and the last one out restores them.
_lock, _users = Lock(), 0
_restore = ExitStack()
hold_while_forking(_lock)


def _set(owner: Any, name: str, value: Any) -> None:
    """Set a flag until ``_restore`` is closed."""
    _restore.callback(setattr, owner, name, getattr(owner, name))
    setattr(owner, name, value)


def _make_flags_strict() -> None:
    """Switch off TF32, bfloat16 products and kernels that vary, under both of torch's APIs.

    In the newer API, each operation has an ``fp32_precision``, or follows that of its backend. Setting a flag of the
    older API overwrites those, and reading one raises if they disagree with it. So both are set, and both restored.
    """
    cudnn: Any = torch.backends.cudnn  # torch does not annotate the operations of these two
    onednn: Any = torch.backends.mkldnn
    backends: list[Any] = [torch.backends, cudnn]
    operations: list[Any] = [torch.backends.cuda.matmul, cudnn.conv, cudnn.rnn, onednn.matmul, onednn.conv, onednn.rnn]
    in_force = [operation.fp32_precision for operation in operations]
    for backend in backends:  # which shows what each operation has of its own
        _set(backend, "fp32_precision", "none")
    for operation, value in zip(operations, in_force, strict=True):
        own = value if operation.fp32_precision == value else "none"
        _restore.callback(setattr, operation, "fp32_precision", own)
    with suppress(RuntimeError):  # the user has mixed the two APIs, so the older flag is of no use to anyone
        _set(cudnn, "allow_tf32", False)
    with suppress(RuntimeError):
        _restore.callback(torch.set_float32_matmul_precision, torch.get_float32_matmul_precision())
        torch.set_float32_matmul_precision("highest")
    for operation in operations:
        operation.fp32_precision = "ieee"
    _set(cudnn, "deterministic", True)
    _set(cudnn, "benchmark", False)


@contextmanager
def full_precision() -> Iterator[None]:
    """Compute float32 in full and repeatably for a ``with`` block, and then restore the user's flags."""
    global _users
    with _lock:
        if not _users:
            _make_flags_strict()
        _users += 1
    try:
        yield
    finally:
        with _lock:
            _users -= 1
            if not _users:
                _restore.close()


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
