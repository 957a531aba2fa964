"""The shared randomness: a counter-based generator, so that draw ``n`` costs O(1).

Word ``n`` of a key is output ``n + 1`` of SplitMix64 (Steele, Lea & Flood 2014) started at that key.
Stored codes depend on these numbers, and tests pin them.
"""

import numpy as np
from numpy.typing import ArrayLike, NDArray

INCREMENT = 0x9E3779B97F4A7C15
FIRST_MULTIPLIER = 0xBF58476D1CE4E5B9
SECOND_MULTIPLIER = 0x94D049BB133111EB
LARGEST_SEED = 2**64 - 1


def words(key: int, counters: ArrayLike) -> NDArray[np.uint64]:
    """Return 64 random bits for each counter."""
    with np.errstate(over="ignore"):
        word = np.uint64(key) + (np.asarray(counters, np.uint64) + np.uint64(1)) * np.uint64(INCREMENT)
        word = (word ^ word >> np.uint64(30)) * np.uint64(FIRST_MULTIPLIER)
        word = (word ^ word >> np.uint64(27)) * np.uint64(SECOND_MULTIPLIER)
        return word ^ word >> np.uint64(31)


def derive(key: int, *labels: int) -> int:
    """Return the key of an independent stream, named by a path of labels under ``key``."""
    for label in labels:
        key = int(words(int(words(key, 0)), label))
    return key


def uniforms(key: int, counters: ArrayLike) -> NDArray[np.float64]:
    """Return a uniform number strictly between 0 and 1 for each counter."""
    return ((words(key, counters) >> np.uint64(12)).astype(np.float64) + 0.5) * 2.0**-52
