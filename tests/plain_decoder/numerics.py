"""The sections "Arithmetic", "Randomness" and "Priors"."""

import math
import struct
from functools import cache

LN2 = 0.6931471805599453
MASK = 2**64 - 1
LAST_BIN = 312


def bits_of(x):
    return struct.unpack("<q", struct.pack("<d", x))[0]


def float_of(bits):
    return struct.unpack("<d", struct.pack("<q", bits))[0]


def float32(x):
    return struct.unpack("<f", struct.pack("<f", x))[0]


def clamp(x, low, high):
    return min(max(x, low), high)


def exp(x):
    if x < -700:
        return 0.0
    k = math.floor(x / LN2 + 0.5)
    r, t = x - k * LN2, 1.0
    for n in range(13, 0, -1):
        t = 1 + t * r * (1 / n)
    return math.ldexp(t, k)


def log(x):
    k = (bits_of(x) - 0x3FE6A09E667F3BCD) >> 52
    m = float_of(bits_of(x) - (k << 52))
    r, t = (m - 1) / (m + 1), 0.0
    for n in range(19, 0, -2):
        t = t * (r * r) + 1 / n
    return k * LN2 + 2 * r * t


def sin(x):
    t = 1.0
    for n in range(18, 0, -2):
        t = 1 - t * (x * x) * (1 / (n * (n + 1)))
    return x * t


def pdf(x):
    return exp(-0.5 * x * x) / 2.5066282746310002


def tail(x):
    a, t = abs(x), 0.0
    if a < 3:
        for n in range(71, 0, -2):
            t = (1 + t * a * a) * (1 / n)
        p = 0.5 - pdf(a) * a * t
    else:
        for n in range(40, 0, -1):
            t = n / (a + t)
        p = pdf(a) / (a + t)
    return p if x >= 0 else 1 - p


def normal_quantiles(n, mass):
    x, upper = 0.0, []
    for r in range(n // 2):
        goal = 0.5 - mass * (r + 0.5) / n
        for _ in range(6):
            step = (tail(x) - goal) / pdf(x)
            x += step
            if abs(step) < 1e-6:
                break
        upper.append(x)
    return [-x for x in reversed(upper)] + upper


def word(key, n):
    w = (key + (n + 1) * 0x9E3779B97F4A7C15) & MASK
    w = ((w ^ (w >> 30)) * 0xBF58476D1CE4E5B9) & MASK
    w = ((w ^ (w >> 27)) * 0x94D049BB133111EB) & MASK
    return w ^ (w >> 31)


def derived(key, *labels):
    for label in labels:
        key = word(word(key, 0), label)
    return key


def uniform(key, n):
    return ((word(key, n) >> 12) + 0.5) * 2.0**-52


def below(key, n, m):
    return ((word(key, n) >> 32) * m) >> 32


@cache
def permutation(key, n):
    p = [0] * n
    for i in range(n):
        j = below(key, i, i + 1)
        p[i] = p[j]
        p[j] = i
    return p


def shuffled(values):
    """Return a function that gives entry ``i``."""
    p = permutation(0, len(values))
    return lambda i: values[p[i % len(values)]]


@cache
def table(is_normal, n):
    values = normal_quantiles(n, 1) if is_normal else [(r + 0.5) / n - 0.5 for r in range(n)]
    return shuffled([float32(value) for value in values])


def bin_of(scale):
    return clamp(((bits_of(scale) + 2**48) >> 49) - 8112, 0, LAST_BIN)


@cache
def scale_of(scale_bin):
    return float_of((scale_bin + 8112) << 49)


@cache
def cdf_table(has_heavy_tails):
    knots = [2 * w / max(1 - abs(w), 2**-12) for w in (j / 512 - 1 for j in range(1025))]
    if has_heavy_tails:
        return [math.fsum(a * tail(-x / b) for a, b in ((0.45, 0.6), (0.47, 1.05), (0.08, 2.1))) for x in knots]
    return [tail(-x) for x in knots]


def cdf(x, has_heavy_tails=False):
    values, p = cdf_table(has_heavy_tails), (x / (2 + abs(x)) + 1) * 512
    j = min(math.floor(p), 1023)
    return values[j] + (p - j) * (values[j + 1] - values[j])
