"""The shared randomness: a counter-based generator, so that draw ``n`` costs O(1).

Word ``n`` of a key is output ``n + 1`` of SplitMix64 (Steele, Lea & Flood 2014) started at that key.
Stored codes depend on these numbers, and tests pin them.
"""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

INCREMENT = 0x9E3779B97F4A7C15
FIRST_MULTIPLIER = 0xBF58476D1CE4E5B9
SECOND_MULTIPLIER = 0x94D049BB133111EB
LARGEST_SEED = 2**64 - 1


def _scramble(word: Any) -> Any:
    """Apply SplitMix64's output function to a Python integer or an array of ``uint64``."""
    word = (word ^ word >> 30) * FIRST_MULTIPLIER & LARGEST_SEED
    word = (word ^ word >> 27) * SECOND_MULTIPLIER & LARGEST_SEED
    return word ^ word >> 31


def words(key: int, counters: ArrayLike) -> NDArray[np.uint64]:
    """Return 64 random bits for each counter, in at least one dimension."""
    steps = np.atleast_1d(np.asarray(counters, np.uint64)) + np.uint64(1)
    return np.asarray(_scramble(np.uint64(key) + steps * np.uint64(INCREMENT)))


def derive(key: int, *labels: int) -> int:
    """Return an independent key, named by a path of labels under ``key``."""
    for label in labels:
        for counter in (0, label):
            key = _scramble(key + (counter + 1) * INCREMENT & LARGEST_SEED)
    return key


def uniforms(key: int, counters: ArrayLike) -> NDArray[np.float64]:
    """Return a uniform number strictly between 0 and 1 for each counter."""
    return ((words(key, counters) >> np.uint64(12)).astype(np.float64) + 0.5) * 2.0**-52
