"""What the benchmarks share: fair timing, where figures go, and how to play another machine."""

import time
from collections.abc import Callable
from pathlib import Path

from torch_rcc.cli import main as command_line

FIGURES = Path(__file__).parent.parent / "docs" / "figures"
# An environment in which this machine computes as an old one would: no wide vectors, no FMA, another BLAS, one thread.
OTHER_MACHINE = {
    "ATEN_CPU_CAPABILITY": "default",
    "ONEDNN_MAX_CPU_ISA": "SSE41",
    "MKL_CBWR": "COMPATIBLE",
    "NUMBA_CPU_NAME": "generic",
    "OMP_NUM_THREADS": "1",
}


def run(*arguments: object) -> None:
    """Run a ``torch-rcc`` command in this process, and exit if it fails."""
    if command_line([str(argument) for argument in arguments]):
        raise SystemExit(1)


def best_seconds(*calls: Callable[[], object], repeats: int = 5) -> list[float]:
    """Return the least time of each call. They take turns, so that a slow spell hits all alike."""
    best = [float("inf")] * len(calls)
    for _ in range(repeats + 1):  # the first round also compiles and loads
        for number, call in enumerate(calls):
            start = time.perf_counter()
            call()
            best[number] = min(best[number], time.perf_counter() - start)
    return best
