"""The sections "The codebook" and "Cells"."""

import math
from bisect import bisect_right
from functools import cache
from itertools import groupby

from .numerics import (
    below,
    cdf,
    derived,
    exp,
    log,
    normal_quantiles,
    permutation,
    scale_of,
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


def codebook(symbols, weights, key, effort, of_dithers=False):
    count = symbols.count() + 1
    state_bits = (8, 9, 10, 11, 13)[effort - 1] + symbols.raw(1) - of_dithers
    half, blocks = 2 ** (state_bits - 1), []
    for b in range(count):
        steps, state = symbols.count() + 1, symbols.raw(state_bits)
        words = symbols.raw_list([min(16, steps - first) for first in range(0, steps, 16)])
        crosses, block_key = [words[n // 16] >> n % 16 & 1 for n in range(steps)], derived(key, 2, b)
        turns = [(word(block_key, n) >> 32) % half for n in range(steps)]
        blocks.append(list(zip(pairs_along(state, half, zip(turns, crosses, strict=True)), crosses, strict=True)))
    values, entry, entry_key = [], table(not of_dithers, 4096), derived(key, 1)
    for i, place in enumerate(places_of(weights, derived(key, 0))):
        block = blocks[(place * count) >> 32]
        pair, cross = block[((place * count) % 2**32 * len(block)) >> 32]
        e = (word(entry_key, i) >> 32) % 8192
        value = entry((e >> 1) + pair)
        opposite = value - math.copysign(0.5, value) if of_dithers else -value
        values.append(opposite if (e + cross) % 2 else value)
    return values


def first(n):
    return n if n < 16 else (8 + n % 8) << (n // 8 - 1)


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


def weights_of(s, t, d, m, size):
    spread, stretch, weights = (m >> 4) * 0.12, (m % 16 - 9) * 0.06, [0.0] * size
    for j, share in MIXTURE:
        f = exp(stretch + spread * (j - spread))
        g, p = 1 / math.sqrt(1 + s * s * (f * f)), 0.5
        for n in range(size):
            q = cdf(-(t + (first(n + 1) - 1) * d) * g)
            weights[n] += share * max(p - q, 0)
            if (p := q) < 1e-9:
                break
    return [weight + 2**-40 for weight in weights]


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


def read_cell_numbers(symbols, scales, c, d):
    size, found = symbols.number("alphabet") + 2, [0] * len(scales)
    order = sorted(range(len(scales)), key=scales.__getitem__)
    for _, band in groupby(order, lambda i: bisect_right((0.25, 0.75, 2.5), scales[i])):
        m = symbols.raw(7)
        for s, group in groupby(band, scales.__getitem__):
            elements, weights = list(group), weights_of(s, centre_of(s, c, d), d, m, size)
            for i, symbol in zip(elements, symbols.weighted(weights, len(elements)), strict=True):
                found[i] = symbol
    away = [i for i, symbol in enumerate(found) if symbol]
    for i, r in zip(away, symbols.raw_list([max(1, found[i] // 8) for i in away]), strict=True):
        found[i] = (first(found[i]) + (r >> 1)) * (-1 if r % 2 else 1)
    return found


def cells(symbols, bins, key, state_bits):
    c, scales = (symbols.raw(7) - 48) / 256, [scale_of(each) for each in bins]
    d, half, z = exp(1.4189385332046727 - c), 2 ** (state_bits - 1), [None] * len(bins)
    states = symbols.raw_list([state_bits] * (symbols.number("blocks") + 1))
    numbers, count = read_cell_numbers(symbols, scales, c, d), len(states)
    for b, state in enumerate(states):
        rows = range(-(-len(bins) // (16 * count)))
        runs = [r * count + (b + below(derived(key, 0), r, count)) % count for r in rows]
        elements = [i for run in runs for i in range(16 * run, min(16 * run + 16, len(bins)))]
        block_key, order = derived(key, 2, b), permutation(derived(key, 1, b), len(elements))
        visits = [(elements[i], word(block_key, i) >> 1) for i in order]
        steps = ((bits % half, numbers[i] % 2) for i, bits in visits)
        for (i, bits), pair in zip(visits, pairs_along(state, half, steps), strict=True):
            middle, half_width, point = cell_of(numbers[i], scales[i], centre_of(scales[i], c, d), d)
            z[i] = middle + half_width * (point(pair + (bits >> 32)) / 2**15)
    return z
