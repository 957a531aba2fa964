"""The generator of ``sampling.generator``, compiled, and the draws that kernels make from it."""

import math

import numpy as np

from torch_rcc.coding.arithmetic import portable
from torch_rcc.coding.arithmetic.kernels import Floats, Integers, inline, kernel
from torch_rcc.sampling.generator import FIRST_MULTIPLIER, INCREMENT, SECOND_MULTIPLIER, derive

Key = np.uint64


def subkey(key: Key, *labels: int) -> Key:
    """Return an independent key, named by ``labels`` under ``key``."""
    return np.uint64(derive(int(key), *labels))


@inline
def word(key: Key, counter: int) -> np.uint64:
    """Return the 64 random bits at position ``counter`` of ``key``."""
    bits = key + (np.uint64(counter) + np.uint64(1)) * np.uint64(INCREMENT)
    bits = (bits ^ bits >> np.uint64(30)) * np.uint64(FIRST_MULTIPLIER)
    bits = (bits ^ bits >> np.uint64(27)) * np.uint64(SECOND_MULTIPLIER)
    return bits ^ bits >> np.uint64(31)


@inline
def derived(key: Key, label: int) -> Key:
    """Return ``subkey(key, label)``, inside a kernel."""
    return word(word(key, 0), label)


@kernel
def uniform(key: Key, counter: int) -> float:
    return float((np.int64(word(key, counter) >> np.uint64(12)) + 0.5) * 2.0**-52)


@inline
def below(key: Key, counter: int, limit: int) -> np.int64:
    """Return a whole number from 0 to ``limit - 1``, for a limit under 2**32."""
    return np.int64((word(key, counter) >> np.uint64(32)) * np.uint64(limit) >> np.uint64(32))


@kernel
def permutation(key: Key, count: int) -> Integers:
    """Return 0 to ``count - 1`` in random order (Fisher-Yates, inside out)."""
    order = np.zeros(count, np.int64)
    for last in range(count):
        other = below(key, last, last + 1)
        order[last] = order[other]
        order[other] = last
    return order


def shuffled_cyclic_table(values: Floats, window: int) -> Floats:
    """Shuffle the last axis in one fixed order, and repeat its start so that no window wraps."""
    order = permutation(np.uint64(0), values.shape[-1])
    return np.ascontiguousarray(values[..., np.resize(order, len(order) + window)])


@kernel
def gamma(key: Key, shape: float) -> float:
    """Return a Gamma(shape >= 1, 1) draw that uses up ``key`` (Marsaglia & Tsang 2000)."""
    centre = shape - 1 / 3
    counter = 0
    while True:
        radius = math.sqrt(-2 * portable.log(uniform(key, counter)))
        angle = math.pi * (uniform(key, counter + 1) - 0.5)
        normal = radius * math.copysign(portable.sin(abs(angle)), angle)
        cube = (1 + normal / math.sqrt(9 * centre)) ** 3
        if cube > 0:
            log_acceptance = 0.5 * normal * normal + centre * (1 - cube + portable.log(cube))
            if portable.log(uniform(key, counter + 2)) < log_acceptance:
                return float(centre * cube)
        counter += 3
