"""Ordered random coding's selection of the candidate with the best score less its log arrival time.

Arrival times only grow, so a candidate can win only if it would win at the time of the one before.
Few would, and times are drawn for those alone, by jumping ahead in the sorted exponentials.
"""

import numpy as np

from torch_rcc.coding.arithmetic import portable
from torch_rcc.coding.arithmetic.kernels import Floats, Singles, kernel
from torch_rcc.coding.arithmetic.randomness import Key, gamma, word

_BEST, _WINNER, _TIME, _ARRIVED = range(4)


@kernel
def new_selection() -> Floats:
    """Return the state of a new selection: the best result, its candidate, the time, and the arrivals so far."""
    return np.array([-np.inf, -1.0, 1e-300, 0.0])


@kernel
def winner(selection: Floats) -> int:
    """Return the best candidate so far, counting from 0; -1 if every score was minus infinity."""
    return int(selection[_WINNER])


@kernel
def score_to_beat(selection: Floats) -> float:
    """Return the least score with which a later candidate could still win."""
    return float(selection[_BEST] + portable.log(selection[_TIME]))


@kernel
def _advance(selection: Floats, arrived: int, count: int, key: Key) -> None:
    """Advance the time to arrival number ``arrived`` of ``count``: an order statistic, so a Beta draw."""
    passed = arrived - selection[_ARRIVED]
    if passed > 0:
        odds = gamma(word(key, 2 * arrived), passed) / gamma(word(key, 2 * arrived + 1), count - arrived + 1.0)
        selection[_TIME] += portable.log(1 + odds)
        selection[_ARRIVED] = arrived


@kernel
def enter_candidates(selection: Floats, scores: Singles, first: int, count: int, key: Key) -> None:
    """Update ``selection`` with the log density ratios of candidates ``first``, ``first + 1``, ... of ``count``."""
    threshold = np.float32(score_to_beat(selection))
    contenders = np.int32(0)
    for n in range(len(scores)):
        contenders |= np.int32(scores[n] > threshold)
    if contenders:
        for n in range(len(scores)):
            if scores[n] > threshold:
                _advance(selection, first + n + 1, count, key)
                result = scores[n] - portable.log(selection[_TIME])
                if result > selection[_BEST]:
                    selection[_BEST], selection[_WINNER] = result, first + n
                threshold = np.float32(score_to_beat(selection))
    _advance(selection, first + len(scores), count, key)
