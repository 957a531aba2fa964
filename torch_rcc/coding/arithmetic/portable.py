"""Elementary functions that give the same bits on every machine.

A system's ``exp`` and ``log`` may differ in the last bit, and one such bit derails an entropy
decoder. These use only addition, multiplication and division, which IEEE 754 fixes exactly.
"""

import math

import numpy as np

from torch_rcc.coding.arithmetic.kernels import Floats, kernel

LN2 = 0.6931471805599453
_ROOT_TWO_PI = 2.5066282746310002
_SERIES_LIMIT = 3.0  # past this the normal tail is summed as a continued fraction
_SETTLED = 1e-6  # a step of Newton's method after which the error is far below the rounding of any table


@kernel
def exp(x: float) -> float:
    """Return ``e ** x``; 0 below -700."""
    if x < -700:
        return 0.0
    twos = math.floor(x / LN2 + 0.5)
    rest = x - twos * LN2
    total = 1.0
    for order in range(13, 0, -1):
        total = 1 + total * rest * (1 / order)
    return math.ldexp(total, int(twos))


@kernel
def log(x: float) -> float:
    """Return the natural logarithm of a positive normal number."""
    bits = np.float64(x).view(np.int64)
    twos = (bits - 0x3FE6A09E667F3BCD) >> 52  # leaves a factor between sqrt(1/2) and sqrt(2)
    rest = float(np.int64(bits - (twos << 52)).view(np.float64))
    ratio = (rest - 1) / (rest + 1)
    square = ratio * ratio
    total = 0.0
    for odd in range(19, 0, -2):
        total = total * square + 1 / odd
    return float(twos * LN2 + 2 * ratio * total)


@kernel
def sin(x: float) -> float:
    """Return the sine of ``x`` between 0 and pi / 2."""
    square = x * x
    total = 1.0
    for even in range(18, 0, -2):
        total = 1 - total * square * (1 / (even * (even + 1)))
    return x * total


@kernel
def normal_density(x: float) -> float:
    return exp(-0.5 * x * x) / _ROOT_TWO_PI


@kernel
def normal_tail(x: float) -> float:
    """Return the probability that a standard normal exceeds ``x``."""
    size = abs(x)
    total = 0.0
    if size < _SERIES_LIMIT:
        for odd in range(71, 0, -2):
            total = (1 + total * size * size) * (1 / odd)
        tail = 0.5 - normal_density(size) * size * total
    else:
        for depth in range(40, 0, -1):
            total = depth / (size + total)
        tail = normal_density(size) / (size + total)
    return tail if x >= 0 else 1 - tail


@kernel
def normal_quantiles(count: int, mass: float) -> Floats:
    """Return the medians of ``count`` (even) equal slices of a standard normal's central ``mass``."""
    points = np.empty(count)
    x = 0.0
    for rank in range(count // 2):
        tail = 0.5 - mass * (rank + 0.5) / count
        for _ in range(6):  # Newton's method, from the slice before
            step = (normal_tail(x) - tail) / normal_density(x)
            x += step
            if abs(step) < _SETTLED:
                break
        points[count // 2 + rank] = x
        points[count // 2 - 1 - rank] = -x
    return points


@kernel
def largest_size(values: Floats) -> float:
    """Return the largest absolute value, or NaN if there is one. It compares their bits, which runs on vectors."""
    bits, largest = values.view(np.int64), np.int64(0)
    for i in range(len(bits)):
        largest = max(largest, bits[i] & 0x7FFFFFFFFFFFFFFF)
    return float(np.int64(largest).view(np.float64))
