"""The sections "Grids", "dither" and "orc and hybrid"."""

import math
from itertools import accumulate, pairwise

from .numerics import LAST_BIN, LN2, below, bin_of, cdf, clamp, derived, exp, log, scale_of, sin, table, uniform

STEP = 7.78125


def share(a, b):
    return 0.5 if b <= 2**-40 else clamp(a / b, 2**-8, 1 - 2**-8)


def grid(symbols, dithers, steps, bins, edges=None, has_heavy_tails=False):
    edges = edges or [u - 0.5 for u in dithers]

    def mass(i, is_negative, d):
        if d == math.inf:
            return 0.0
        width = steps[i] / scale_of(bins[i])
        if is_negative:
            return cdf(edges[i] * width + (1 - d) * width, has_heavy_tails)
        return 1 - cdf(edges[i] * width + d * width, has_heavy_tails)

    sides = [(mass(i, True, 1), mass(i, False, 1)) for i in range(len(bins))]
    away = [i for i, (left, right) in enumerate(sides) if symbols.flag(clamp(left + right, 2**-18, 1 - 2**-8))]
    negative = {i: symbols.flag(share(sides[i][0], sides[i][0] + sides[i][1])) for i in away}
    ranges = dict.fromkeys(away, (1, math.inf))
    while unsettled := [i for i, (low, high) in ranges.items() if high != low + 1]:
        for i in unsettled:
            low, high = ranges[i]
            cut = 2 * low if high == math.inf else (low + high) // 2
            at_low, at_cut, at_high = (mass(i, negative[i], d) for d in (low, cut, high))
            ranges[i] = (cut, high) if symbols.flag(share(at_cut - at_high, at_low - at_high)) else (low, cut)
    cells = {i: -low if negative[i] else low for i, (low, _) in ranges.items()}
    return [(cells.get(i, 0) + u) * steps[i] for i, u in enumerate(dithers)]


def gaussian_step(key, i):
    v1, v2, v3 = (uniform(key, 4 * i + j) for j in (1, 2, 3))
    t = sin(math.pi / 2 * v1)
    return 2 * math.sqrt(-2 * (log(v2) + log(v3) * t * t))


def soft_edge(u, sharpness):
    d = exp(-sharpness)
    t = 2 * u * (1 - d) / (1 + d)
    return log((1 + t) / (1 - t)) / (2 * sharpness) - 0.5


def dither(symbols, bins, key, sharpness=None):
    """A sharpness, even 0, selects the uniform channel."""
    z, has_heavy_tails = [], sharpness is None and len(bins) >= 4096 and bool(symbols.raw(1))
    for first in range(0, len(bins), 65536):
        run = range(first, min(first + 65536, len(bins)))
        dithers = [uniform(key, 4 * i) - 0.5 for i in run]
        steps = [gaussian_step(key, i) if sharpness is None else 1.0 for i in run]
        edges = [soft_edge(u, sharpness) for u in dithers] if sharpness else None
        z += grid(symbols, dithers, steps, bins[first : run.stop], edges, has_heavy_tails)
    return z


def candidates(is_normal, key, indices):
    entry = table(is_normal, 65536)
    return [entry(below(key, (i << 24) | (n >> 10), 65536) + n % 1024) for i, n in enumerate(indices)]


def chunks(symbols, bits, chunk_bits):
    """Return the elements that are in chunks, the index of each, and the escaped elements."""
    escaped = symbols.positions(len(bits))
    others = sorted(set(range(len(bits))) - set(escaped))
    numbers = [math.floor(total / chunk_bits) for total in accumulate(max(bits[i], 2**-9) for i in others)]
    starts = [place for place, number in enumerate(numbers) if not place or number != numbers[place - 1]]
    waiting, final, alone = list(pairwise([*starts, len(others)])), [], []
    while waiting:
        split = []
        for (start, stop), is_halved in zip(waiting, symbols.learned("halved", len(waiting), 2), strict=True):
            (final if not is_halved else alone if stop - start == 1 else split).append((start, stop))
        waiting = [(a, (a + b) // 2) for a, b in split] + [((a + b) // 2, b) for a, b in split]
    indexed = zip(sorted(final), symbols.numbers("indices", len(final)), strict=True)
    members = {others[place]: index for chunk, index in indexed for place in range(*chunk)}
    return list(members), list(members.values()), escaped + [others[start] for start, _ in sorted(alone)]


def fill(z, elements, values):
    for element, value in zip(elements, values, strict=True):
        z[element] = value


def orc(symbols, bins, key, chunk_bits):
    order, z = sorted(range(len(bins)), key=bins.__getitem__), [None] * len(bins)
    narrow = [i for i in order if scale_of(bins[i]) <= 128]
    scales, wide = [scale_of(bins[i]) for i in narrow], order[len(narrow) :]
    bits = {s: log(1 + s * s) / (2 * LN2) for s in set(scales)}
    members, indices, escaped = chunks(symbols, [bits[s] for s in scales], chunk_bits)
    for member, value in zip(members, candidates(True, key, indices), strict=True):
        z[narrow[member]] = math.sqrt(scales[member] * scales[member] + 1) * value
    rest = [min(bin_of(4 * max(scales[i], 1)), LAST_BIN) for i in escaped] + [bins[i] for i in wide]
    fill(z, [narrow[i] for i in escaped] + wide, dither(symbols, rest, derived(key, 1)))
    return z


def searched_grid(symbols, steps, bins, key, chunk_bits, bits):
    size = max(1, math.floor(chunk_bits / bits))
    indices = symbols.numbers("grid indices", -(-len(bins) // size))
    return grid(symbols, candidates(False, key, [indices[i // size] for i in range(len(bins))]), steps, bins)


def hybrid(symbols, bins, key, chunk_bits=6):
    narrow, wide = ([i for i, each in enumerate(bins) if (scale_of(each) >= 2) == side] for side in (False, True))
    z = [None] * len(bins)
    fill(z, narrow, orc(symbols, [bins[i] for i in narrow], key, chunk_bits))
    wide_bins = [bins[i] for i in wide]
    fill(z, wide, searched_grid(symbols, [STEP] * len(wide), wide_bins, derived(key, 2), chunk_bits, 0.913))
    return z


def chunked_posterior(symbols, count, key, chunk_bits, bound):
    members, indices, escaped = chunks(symbols, [symbols.number("mean") / 64] * count, chunk_bits)
    values, z, one = candidates(not bound, key, indices), [None] * count, [bin_of(1.0)]
    fill(z, members, grid(symbols, values, [STEP * bound] * len(members), one * len(members)) if bound else values)
    steps = [STEP * 2.0 ** (x - 50) for x in symbols.learned("exponents", len(escaped), 96)]
    fill(z, escaped, searched_grid(symbols, steps, one * len(escaped), derived(key, 1), chunk_bits, 1.913))
    return z
