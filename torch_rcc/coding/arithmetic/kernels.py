"""The decorators that compile kernels, their array types, and reusable scratch memory."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from queue import Empty, SimpleQueue
from typing import Any

import numba
import numpy as np
from numba.core.compiler_lock import global_compiler_lock
from numpy.typing import NDArray

from torch_rcc.coding.arithmetic.kernel_cache import KernelCache, tell
from torch_rcc.support.forks import hold_while_forking

Floats = NDArray[np.float64]
Singles = NDArray[np.float32]
Integers = NDArray[np.int64]
ScaleBins = NDArray[np.int16]
Flags = NDArray[np.bool_]

_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
_LOOP_OPTIONS: dict[str, Any] = _OPTIONS | {"_nrt": False}
_MOST_KEPT_WORDS = 1 << 24
_spare_buffers: SimpleQueue[NDArray[np.uint32]] = SimpleQueue()
hold_while_forking(global_compiler_lock)  # a kernel is compiled or loaded on first use, which may be in any thread


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile ``function`` for this CPU on first use.

    There is no ``fastmath``: every result must be the same, bit for bit, on every machine. NumPy's
    reductions take longer to compile than a whole kernel, so leave them to its caller or write the loop.
    """
    return _cached(numba.njit(function, **_OPTIONS), function)


def loop(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a ``kernel`` that neither makes nor returns an array, and so need not count references to them.

    Counting takes two atomic operations for each array that a call or a tuple hands on, which can be most of a loop.
    """
    return _cached(numba.njit(function, **_LOOP_OPTIONS), function)


def inline(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a ``loop`` that LLVM inlines into its callers. Numba's own inlining is slow to compile."""
    return numba.njit(function, forceinline=True, **_LOOP_OPTIONS)


def _cached(compiled: Any, function: Callable[..., Any]) -> Callable[..., Any]:
    try:
        compiled._cache = KernelCache(function)
    except RuntimeError:
        tell("there is no folder in which compiled kernels can be cached, so each run compiles them again")
    return compiled


@contextmanager
def scratch(words: int) -> Iterator[NDArray[np.uint32]]:
    """Lend ``words`` of uninitialised memory, reused if possible: fresh pages cost as much as a pass over them."""
    try:
        buffer = _spare_buffers.get_nowait()
    except Empty:
        buffer = np.empty(0, np.uint32)
    buffer = buffer if len(buffer) >= words else np.empty(words + words // 4, np.uint32)
    yield buffer[:words]
    if len(buffer) <= _MOST_KEPT_WORDS:
        _spare_buffers.put(buffer)
