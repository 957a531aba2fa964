"""Minimal random coding, the Poisson functional representation, and ordered random coding.

All three pick the candidate with the least ``time * p / q``, and differ only in the times:

    MRC    S_n                                      independent exponentials
    PFR    S_1 + ... + S_n                          a Poisson process
    ORC    the sum of S_m * N / (N - m + 1)         N sorted exponentials
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from torch_rcc.sampling.distributions import Floats, Indices, exponentials

_FIRST_BATCH, _BATCH_ELEMENTS = 64, 1 << 17


class Selection(NamedTuple):
    """The result of a search: the chosen candidate's index, from 1, and how many candidates were scored."""

    index: int  # type: ignore[assignment]
    iterations: int


@dataclass(frozen=True)
class Search:
    """One search for a candidate.

    Attributes:
        log_ratio: Gives log(p / q) at the candidates of some indices, counted from 1.
        size: The number of elements in a candidate.
        limit: The number of candidates; None is unlimited.
        w_min: A lower bound on p / q, or 0.
    """

    log_ratio: Callable[[Indices], Floats]
    size: int
    seed: int
    limit: int | None
    w_min: float

    @property
    def log_w_min(self) -> float:
        return math.log(self.w_min) if self.w_min else -math.inf

    def batches(self) -> Iterator[Indices]:
        """Yield the indices in growing batches, so that a search that stops early wastes little."""
        first, count = 1, _FIRST_BATCH
        while self.limit is None or first <= self.limit:
            stop = first + count if self.limit is None else min(first + count, self.limit + 1)
            yield np.arange(first, stop)
            first, count = stop, max(1, min(4 * count, _BATCH_ELEMENTS // max(self.size, 1)))


def mrc(search: Search) -> Selection:
    """Select a candidate by minimal random coding, with the Gumbel-max trick. It must score every candidate."""
    best_score, best_index, iterations = math.inf, 1, 0
    for indices in search.batches():
        scores = np.log(exponentials(search.seed, indices)) + search.log_ratio(indices)
        if scores.min() < best_score:
            best_score, best_index = scores.min(), int(indices[scores.argmin()])
        iterations += len(indices)
    return Selection(best_index, iterations)


def pfr(search: Search) -> Selection:
    """Select a candidate by the Poisson functional representation (Algorithm 1)."""
    return _select(search, lambda indices: 1.0)


def orc(search: Search) -> Selection:
    """Select a candidate by ordered random coding, as in the paper's appendix. With no limit it is the PFR."""
    limit = search.limit
    return pfr(search) if limit is None else _select(search, lambda indices: limit / np.maximum(limit - indices + 1, 1))


def _select(search: Search, weights: Callable[[Indices], Floats | float]) -> Selection:
    """Select the candidate with the least ``arrival_time * p / q``. ``weights`` scale the gaps between arrivals.

    The pseudocode stops once ``s* <= T_n * w_min``, and so scores one candidate that cannot win. Testing the next
    arrival time instead picks the same index, and makes the iterations exactly geometric.
    """
    time, best_score, best_index, iterations = 0.0, math.inf, 1, 0
    for indices in search.batches():
        with_next = np.append(indices, indices[-1] + 1)
        arrival_times = time + np.cumsum(weights(with_next) * exponentials(search.seed, with_next))
        scores = np.log(arrival_times[:-1]) + search.log_ratio(indices)
        best_so_far = np.minimum.accumulate(np.minimum(scores, best_score))
        finished = best_so_far <= np.log(arrival_times[1:]) + search.log_w_min
        seen = int(finished.argmax()) + 1 if finished.any() else len(indices)
        if best_so_far[seen - 1] < best_score:
            best_score, best_index = best_so_far[seen - 1], int(indices[scores[:seen].argmin()])
        time, iterations = arrival_times[-2], iterations + seen
        if finished.any():
            break
    return Selection(best_index, iterations)
