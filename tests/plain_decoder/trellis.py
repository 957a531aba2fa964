"""The section "trellis"."""

import math
from bisect import bisect_right
from functools import cache

from .grids import chunked_posterior, dither, fill, grid, hybrid
from .numerics import LAST_BIN, bin_of, clamp, derived, exp, log, permutation, scale_of, word
from .paths import cell_of, centre_of, codebook_value, pairs_along, places_of, weights_of
from .symbols import TOTAL, frequencies_of

SLACK = -1 / 64
WIDTH = exp(1.4189385332046727 - SLACK)


@cache
def frequencies(row_bin, m):
    s = scale_of(row_bin)
    edges = [centre_of(s, SLACK, WIDTH) + (n if n < 47 else 2**20) * WIDTH for n in range(48)]
    return frequencies_of([weight + 2**-19 for weight in weights_of(s, edges, 0.15 * (m // 13), 0.08 * (m % 13 - 7))])


@cache
def scores(row_bin, symbol):
    return [math.floor(-1024 * log(frequencies(row_bin, m)[symbol] / TOTAL)) for m in range(64)]


def read_cell(symbols, scale_bin):
    band_number = bisect_right((1.5, 4, 12), scale_of(scale_bin))
    band = symbols.kept.setdefault(("band", band_number), {"scores": [0] * 64, "mixture": 20, "cells": 0})
    low_bits = max(scale_bin - 104, 0) // 8
    group = symbol = symbols.under(frequencies(scale_bin - 8 * low_bits, band["mixture"]))
    if symbol == 47:
        group += symbols.adaptive("far")
    if group and symbols.raw(1):
        group = -group
    cell = group * 2**low_bits + symbols.raw(low_bits) - 2**low_bits // 2
    band["scores"] = [sum(pair) for pair in zip(band["scores"], scores(scale_bin - 8 * low_bits, symbol), strict=True)]
    band["cells"] += 1
    if band["cells"] % 16 == 0:
        best = min(range(64), key=band["scores"].__getitem__)
        band["mixture"] = best if band["scores"][best] < band["scores"][20] - 2048 else 20
        band["scores"] = [score - (score >> 6) for score in band["scores"]]
    return cell


def read_raw_bits(symbols, role, expected, elements, cells):
    sent, expected_before = symbols.kept.get(("lengths", role), (0, 0))
    predicted, most = expected * sent / expected_before if expected_before else expected, 16 * elements + 64
    base = 1 + cells / 2
    root = math.sqrt(min(predicted, most) + base)
    x = max(root + symbols.signed("notch") * (1 / (2 + root / 16)), 0)
    raw_bits = math.floor(clamp(x * x - base + 0.5, 0, most))
    symbols.kept["lengths", role] = 0.75 * sent + raw_bits, 0.75 * expected_before + expected
    return raw_bits


def path(symbols, role, expected, weights, strong_bins, key, effort, of_dithers=False):
    """Return the codebook's value for each element, and each strong element's point."""
    half, count = 2 ** ((8, 9, 11, 12, 14)[effort - 1] - 1), len(strong_bins)
    raw_bits = read_raw_bits(symbols, role, expected, len(weights), count)
    blocks = 1 if raw_bits + count < 8192 else 2 * math.ceil((raw_bits + count) / 32768)
    start_bits = min(half.bit_length() - 1, max(raw_bits - 1, 0) // blocks)
    starts, steps = symbols.raw_list([start_bits] * blocks), raw_bits - blocks * start_bits
    bits, total = symbols.raw(steps), steps + count
    cells, order = [read_cell(symbols, each) for each in strong_bins], permutation(derived(key, 3), count)

    before = [(n * steps + total // 2) // max(total, 1) for n in range(total + 1)]
    members = [None if before[n + 1] > before[n] else order[n - before[n]] for n in range(total)]
    crosses = [bits >> before[n] & 1 if i is None else cells[i] % 2 for n, i in enumerate(members)]
    turn_key, offset_key, entry_key = derived(key, 2), derived(key, 4), derived(key, 1)
    picks, points = [], [None] * count
    for b, start in enumerate(starts):
        stages = range(total * b // blocks, total * (b + 1) // blocks)
        moves = (((word(turn_key, n) >> 32) % half, crosses[n]) for n in stages)
        for n, pair in zip(stages, pairs_along(start, half, moves), strict=True):
            if (i := members[n]) is None:
                picks.append((pair, crosses[n]))
            else:
                s = scale_of(strong_bins[i])
                middle, half_width, point = cell_of(cells[i], s, centre_of(s, SLACK, WIDTH), WIDTH)
                points[i] = middle + half_width * (point(pair + (word(offset_key, i) >> 32)) / 2**15)
    places, picks = places_of(weights, derived(key, 0)), picks or [(0, 0)]
    values = [codebook_value(entry_key, i, *picks[place * steps >> 32], of_dithers) for i, place in enumerate(places)]
    return values, points


def shifted(symbols, bins):
    shifts = symbols.kept.setdefault("shifts", [0] * 40)
    if symbols.adaptive("shifted"):
        symbols.kept["lengths", 0] = 0, 0
        for octave in sorted({each // 8 for each in bins}):
            shifts[octave] += symbols.signed("shift")
    return [clamp(each + 2 * shifts[each // 8], 0, LAST_BIN) for each in bins]


def labelled(symbols, bins, names_scales):
    pairs = zip(bins, symbols.labels(len(bins)), strict=True)
    if names_scales:
        return [min(2 * (label - 1), LAST_BIN) if label else each for each, label in pairs]
    return [clamp(each + label - 128, 0, LAST_BIN) for each, label in pairs]


@cache
def mean_kl(s):
    return math.floor(2**16 * (log(1 + s * s) / 2))


def gaussian(symbols, bins, key, effort):
    bins = shifted(symbols, bins)
    if len(bins) < 16:
        return dither(symbols, bins, key)
    for _ in range(symbols.adaptive("corrections")):
        bins = labelled(symbols, bins, symbols.raw(1))
    if attempt := symbols.adaptive("attempt"):
        return (hybrid if attempt == 1 else dither)(symbols, bins, derived(key, 4 + attempt))
    least_strong = (1.25, 0.75)[symbols.adaptive("split")]
    for i in symbols.positions(len(bins), "outliers"):
        bins[i] = bin_of(max(4 * scale_of(bins[i]), 4))
    scales = [scale_of(each) for each in bins]
    strong = [i for i, s in enumerate(scales) if s >= least_strong]
    expected = 3 + 1.5 * sum(mean_kl(s) for s in scales if s < least_strong) / 2**16
    in_path = strong if expected + len(strong) >= 16 else []
    weights = [mean_kl(s) if 1 / 8 <= s < least_strong else 0 for s in scales]
    values, points = path(symbols, 0, expected + len(in_path) / 8, weights, [bins[i] for i in in_path], key, effort)
    z = [value if s < 1 / 8 else value * math.sqrt(1 + s * s) for value, s in zip(values, scales, strict=True)]
    fill(z, strong, points if in_path else dither(symbols, [bins[i] for i in strong], derived(key, 6)))
    return z


def on_a_grid(symbols, dithers, number):
    w = 3 * (1 - number % 8 / 16) / 2 ** (number // 8)
    return grid(symbols, dithers, [w] * len(dithers), [bin_of(math.sqrt(1 - w * w / 14))] * len(dithers))


def posterior(symbols, count, key, effort):
    z, labels = [None] * count, symbols.labels(count) if symbols.adaptive("classes") else [0] * count
    for c, label in enumerate(sorted(set(labels)) or [0], 1):
        members, coding = [i for i in range(count) if labels[i] == label], symbols.adaptive("coding")
        if coding == 2:
            continue
        left, role = set(symbols.positions(len(members), "outliers")), (min(c, 4), coding)
        members = [member for place, member in enumerate(members) if place not in left]
        expected = 3 + len(members) * (2.375 if coding else 1)
        values, _ = path(symbols, role, expected, [1] * len(members), [], derived(key, c), effort, coding == 1)
        if coding:
            symbols.kept["width", role] = symbols.kept.get(("width", role), 4) + symbols.signed("width")
            values = on_a_grid(symbols, values, symbols.kept["width", role] % 512)
        fill(z, members, values)
    if leftovers := [i for i, value in enumerate(z) if value is None]:
        fill(z, leftovers, chunked_posterior(symbols, len(leftovers), derived(key, 0), 7, 0))
    return z
