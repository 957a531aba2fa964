"""Timing on a machine that is never quite quiet, and where results go."""

import time
from collections.abc import Callable
from pathlib import Path

FIGURES = Path(__file__).parent.parent / "docs" / "figures"


def best_seconds(*calls: Callable[[], object], repeats: int = 5) -> list[float]:
    """Return the least time of each call. They take turns, so that a slow spell hits all alike."""
    best = [float("inf")] * len(calls)
    for _ in range(repeats + 1):  # the first round also compiles and loads
        for number, call in enumerate(calls):
            start = time.perf_counter()
            call()
            best[number] = min(best[number], time.perf_counter() - start)
    return best
