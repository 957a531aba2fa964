"""The section "trellis"."""

import math

from .grids import chunked_posterior, dither, fill, grid, hybrid
from .numerics import LAST_BIN, below, bin_of, clamp, derived, log, scale_of, table
from .paths import cells, codebook


def unsent(key, i):
    return table(True, 65536)(below(key, i, 65536))


def corrected(symbols, bins):
    while kind := symbols.count():
        if kind == 1:
            shifts = {octave: 2 * (symbols.raw(8) - 96) for octave in sorted({each // 8 for each in bins})}
            bins = [each + shifts[each // 8] for each in bins]
        else:
            pairs = zip(bins, symbols.labels(len(bins)), strict=True)
            bins = [each + label - 128 if kind == 2 else 2 * (label - 1) if label else each for each, label in pairs]
        bins = [clamp(each, 0, LAST_BIN) for each in bins]
    return bins


def weak_elements(symbols, bins, weak, key, effort):
    """Return a value for each element of the pass."""
    scales, coding = [scale_of(each) for each in bins], symbols.count()
    sigmas = [1 if s < 1 / 8 else math.sqrt(1 + s * s) for s in scales]
    if coding == 0:
        weights, by_scale = [0] * len(bins), {s: math.floor(2**16 * (log(1 + s * s) / 2)) for s in set(scales)}
        fill(weights, weak, [by_scale[scales[i]] * (scales[i] >= 1 / 8) for i in weak])
        return [value * sigma for value, sigma in zip(codebook(symbols, weights, key, effort), sigmas, strict=True)]
    first_sent, unsent_key = (symbols.count(), derived(key, 3)) if coding == 3 else (0, key)
    z = [unsent(unsent_key, i) * sigma for i, sigma in enumerate(sigmas)]
    if coding != 2:
        sent = [i for i in weak if bins[i] >= first_sent]
        fill(z, sent, hybrid(symbols, [bins[i] for i in sent], key))
    return z


def second_version(symbols, bins, key, effort):
    bins, a = corrected(symbols, bins), symbols.count()
    key = derived(key, a)
    if a:
        return (hybrid if a == 1 else dither)(symbols, bins, key)
    bins, least_strong = list(bins), (0.5, 0.75, 1.25, 3)[symbols.raw(2)]
    for i in symbols.positions() if symbols.raw(1) else ():
        bins[i] = bin_of(max(4 * scale_of(bins[i]), 4))
    weak, strong = ([i for i, each in enumerate(bins) if (scale_of(each) >= least_strong) == side] for side in (0, 1))
    z = weak_elements(symbols, bins, weak, derived(key, 4), effort) if weak else [None] * len(bins)
    if strong:
        arguments, state_bits = (symbols, [bins[i] for i in strong], derived(key, 5)), (8, 9, 11, 12, 14)[effort - 1]
        fill(z, strong, hybrid(*arguments) if symbols.raw(1) else cells(*arguments, state_bits))
    return z


def first_version(symbols, bins, key, effort):
    shift = 4 * (symbols.raw(5) - 12)
    bins = [clamp(each + shift, 32, LAST_BIN) for each in bins]
    if symbols.learned("fallback", 1, 2)[0]:
        return hybrid(symbols, bins, derived(key, 3))
    return cells(symbols, bins, key, (8, 9, 10, 12, 14)[effort - 1])


def gaussian(symbols, bins, key, effort, version):
    if len(bins) < 64:
        return dither(symbols, bins, key)
    return (first_version if version == 1 else second_version)(symbols, bins, key, effort)


def one_class(symbols, members, key, effort, z):
    """Fill in ``z``, but for the leftovers."""
    coding = symbols.raw(2)
    if coding == 3:
        fill(z, members, [unsent(key, i) for i in range(len(members))])
    elif coding < 2:
        left = set(symbols.positions())
        members = [member for place, member in enumerate(members) if place not in left]
        o, p = divmod(symbols.raw(9), 8) if coding else (0, 0)
        values, w = codebook(symbols, [1] * len(members), key, effort, coding == 1), 3 * (1 - p / 16) / 2**o
        if coding:
            values = grid(symbols, values, [w] * len(members), [bin_of(math.sqrt(1 - w * w / 14))] * len(members))
        fill(z, members, values)


def posterior(symbols, count, key, effort):
    z = [None] * count
    if count >= 48 and not symbols.raw(1):
        labels = symbols.labels(count) if symbols.raw(1) else [0] * count
        for c, label in enumerate(sorted(set(labels)), 1):
            one_class(symbols, [i for i in range(count) if labels[i] == label], derived(key, c), effort, z)
    if leftovers := [i for i, value in enumerate(z) if value is None]:
        fill(z, leftovers, chunked_posterior(symbols, len(leftovers), derived(key, 0), 7, 0))
    return z
