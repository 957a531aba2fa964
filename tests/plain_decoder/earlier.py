"""The page "Earlier trellis strings"."""

import math
from bisect import bisect_right
from itertools import groupby

from .grids import chunked_posterior, dither, fill, hybrid
from .numerics import LAST_BIN, below, bin_of, clamp, derived, exp, permutation, scale_of, table, word
from .paths import cell_of, centre_of, codebook_value, pairs_along, places_of, weights_of
from .trellis import labelled, mean_kl, on_a_grid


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
    values, entry_key = [], derived(key, 1)
    for i, place in enumerate(places_of(weights, derived(key, 0))):
        block = blocks[(place * count) >> 32]
        pair, cross = block[((place * count) % 2**32 * len(block)) >> 32]
        values.append(codebook_value(entry_key, i, pair, cross, of_dithers))
    return values


def first(n):
    return n if n < 16 else (8 + n % 8) << (n // 8 - 1)


def read_cell_numbers(symbols, scales, c, d):
    size, found = symbols.number("alphabet") + 2, [0] * len(scales)
    order = sorted(range(len(scales)), key=scales.__getitem__)
    for _, band in groupby(order, lambda i: bisect_right((0.25, 0.75, 2.5), scales[i])):
        m = symbols.raw(7)
        for s, group in groupby(band, scales.__getitem__):
            elements, edges = list(group), [centre_of(s, c, d) + (first(n + 1) - 1) * d for n in range(size)]
            weights = [weight + 2**-40 for weight in weights_of(s, edges, (m >> 4) * 0.12, (m % 16 - 9) * 0.06)]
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


def unsent(key, i):
    return table(True, 65536)(below(key, i, 65536))


def corrected(symbols, bins):
    while kind := symbols.count():
        if kind == 1:
            shifts = {octave: 2 * (symbols.raw(8) - 96) for octave in sorted({each // 8 for each in bins})}
            bins = [clamp(each + shifts[each // 8], 0, LAST_BIN) for each in bins]
        else:
            bins = labelled(symbols, bins, kind == 3)
    return bins


def weak_elements(symbols, bins, weak, key, effort):
    """Return a value for each element of the pass."""
    scales, coding = [scale_of(each) for each in bins], symbols.count()
    sigmas = [1 if s < 1 / 8 else math.sqrt(1 + s * s) for s in scales]
    if coding == 0:
        weights = [0] * len(bins)
        fill(weights, weak, [mean_kl(scales[i]) * (scales[i] >= 1 / 8) for i in weak])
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
        number = symbols.raw(9) if coding else 0
        values = codebook(symbols, [1] * len(members), key, effort, coding == 1)
        fill(z, members, on_a_grid(symbols, values, number) if coding else values)


def posterior(symbols, count, key, effort):
    z = [None] * count
    if count >= 48 and not symbols.raw(1):
        labels = symbols.labels(count) if symbols.raw(1) else [0] * count
        for c, label in enumerate(sorted(set(labels)), 1):
            one_class(symbols, [i for i in range(count) if labels[i] == label], derived(key, c), effort, z)
    if leftovers := [i for i, value in enumerate(z) if value is None]:
        fill(z, leftovers, chunked_posterior(symbols, len(leftovers), derived(key, 0), 7, 0))
    return z
