"""The states, the codebook and the cells, which all versions share."""

import math
from functools import cache

from .numerics import (
    below,
    cdf,
    exp,
    log,
    normal_quantiles,
    shuffled,
    table,
    tail,
    word,
)

MIXTURE = ((-2, 0.054), (-1, 0.243), (0, 0.4), (1, 0.243), (2, 0.054), (3, 0.006))


def pairs_along(state, half, steps):
    """Yield the pair of each step, which is a turn and a bit."""
    side, position = divmod(state, half)
    for turn, cross in steps:
        pair = (position - side * turn) % half
        side ^= cross
        position = (pair + side * turn) % half
        yield pair


def places_of(weights, key):
    places = [word(key, 2 * i) >> 32 for i in range(len(weights))]
    weighted, running, total = [i for i, weight in enumerate(weights) if weight], 0, sum(weights)
    for j in range(len(weighted)):
        other = below(key, 2 * j + 1, j + 1)
        weighted[j], weighted[other] = weighted[other], weighted[j]
    for i in weighted:
        running += weights[i]
        places[i] = min(math.floor((running - 0.5) * (2**32 / total)), 2**32 - 1)
    return places


def codebook_value(key, i, pair, cross, of_dithers):
    e = (word(key, i) >> 32) % 8192
    value = table(not of_dithers, 4096)((e >> 1) + pair)
    opposite = value - math.copysign(0.5, value) if of_dithers else -value
    return opposite if (e + cross) % 2 else value


@cache
def centre_of(s, c, d):
    """Return ``t``."""
    v, t = 1 + s * s, d / 2

    def entropy(edge):
        p = tail(edge / math.sqrt(v))
        h = -(1 - 2 * p) * log(1 - 2 * p)
        while p > 1e-12:
            edge += d
            q = tail(edge / math.sqrt(v))
            h, p = h - 2 * (p - q) * log(p - q), q
        return h

    for step in [2 / 2**n for n in range(12)] if 1 / 32 <= s < 32 else ():
        if entropy(t + step) > log(v) / 2 + c * (1 - 1 / v):
            t += step
    return t


def weights_of(s, edges, spread, stretch):
    weights = [0.0] * len(edges)
    for j, share in MIXTURE:
        f = exp(stretch + spread * (j - spread))
        g, p = 1 / math.sqrt(1 + s * s * (f * f)), 0.5
        for n, edge in enumerate(edges):
            q = cdf(-edge * g)
            weights[n] += share * max(p - q, 0)
            if (p := q) < 1e-9:
                break
    return weights


@cache
def points_of(is_centre, a):
    if is_centre:
        points = [x / a for x in normal_quantiles(8192, 1 - 2 * tail(a))]
    else:
        low, high, shares = exp(-a), exp(a), [(r + 0.5) / 8192 for r in range(8192)]
        points = [log(low + p * (high - low)) / a if a else 2 * p - 1 for p in shares]
    return shuffled([round(point * 2**15) for point in points])


def cell_of(k, s, t, d):
    """Return the middle, the half width and the points."""
    v = 1 + s * s
    if k == 0:
        return 0.0, t, points_of(True, (min(math.floor(t / math.sqrt(v) * 8), 47) + 0.5) / 8)
    h = d / 2
    x = t + (2 * abs(k) - 1) * h
    n = min(math.floor(h * x * 9 / (8 * v + x * x) * 8 + 0.5), 16)
    return (x, h, points_of(False, -n / 8)) if k > 0 else (-x, h, points_of(False, n / 8))
