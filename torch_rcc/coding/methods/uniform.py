"""Coding of the uniform channel, by dithered quantisation or by ordered random coding in chunks.

Hybrid coding accepts its first candidate on this channel, so it is dithered quantisation.
"""

from functools import cache

import numpy as np

from torch_rcc.coding.arithmetic import portable
from torch_rcc.coding.arithmetic.kernels import Floats, Integers, Singles, kernel
from torch_rcc.coding.arithmetic.priors import BIN_SCALES, Prior, cdf, cdf_knots, order_by_bin
from torch_rcc.coding.arithmetic.randomness import Key, shuffled_cyclic_table, subkey, word
from torch_rcc.coding.entropy.symbols import SymbolReader, SymbolWriter
from torch_rcc.coding.format.chunked import CANDIDATES_PER_WINDOW, PRIOR_QUANTILES, UNIFORM_RATE_TERMS
from torch_rcc.coding.methods import dither
from torch_rcc.coding.methods.chunked.chunks import ChunkPlan, read_plan, write_plan
from torch_rcc.coding.methods.chunked.search import (
    look_up,
    place_of,
    read_indices,
    search_in_parallel,
    uniform_candidates,
)
from torch_rcc.coding.methods.chunked.selection import enter_candidates, new_selection, score_to_beat, winner
from torch_rcc.coding.settings import Settings

_RAREST_DENSITY = 2.0**-9  # where the prior is thinner than this, its quantiles are too far apart
_LEAST_DENSITY = 2.0**-40
_NODES = 12  # of the quadrature for an element's KL


@cache
def _expected_bits() -> Floats:
    """Return about h(Y + U) for each scale bin: the formula is right in both limits of the scale."""
    linear, square = UNIFORM_RATE_TERMS
    return np.array([portable.log(1 + linear * s + square * s * s) / (2 * portable.LN2) for s in BIN_SCALES])


@kernel
def _quantiles(tables: Floats, knots: Floats) -> Floats:
    """Return ``PRIOR_QUANTILES`` equally likely values of each tabulated CDF."""
    points = np.empty((len(tables), PRIOR_QUANTILES))
    for row, table in enumerate(tables):
        knot = 0
        for rank in range(PRIOR_QUANTILES):
            probability = (rank + 0.5) / PRIOR_QUANTILES
            while table[knot + 1] < probability:
                knot += 1
            share = (probability - table[knot]) / (table[knot + 1] - table[knot])
            points[row, rank] = knots[knot] + share * (knots[knot + 1] - knots[knot])
    return points


@kernel
def _density(tables: Floats, row: int, scale: float, z: float) -> float:
    return max(cdf(tables, row, (z + 0.5) / scale) - cdf(tables, row, (z - 0.5) / scale), _LEAST_DENSITY)


@kernel
def _describe_targets(y: Floats, tables: Floats, rows: Integers, scales: Floats) -> tuple[Floats, Floats, Floats]:
    """Return each element's KL in bits, and the prior's mean and least density over its target."""
    kl_bits, mean, least = np.zeros(len(y)), np.zeros(len(y)), np.empty(len(y))
    angles = (np.arange(_NODES) + 0.5) * np.pi / _NODES  # crowded at the edges, where the density falls
    offsets, weights = np.cos(angles) / 2, np.sin(angles) / np.sin(angles).sum()
    for i in range(len(y)):
        least[i] = min(
            _density(tables, rows[i], scales[i], y[i] - 0.5), _density(tables, rows[i], scales[i], y[i] + 0.5)
        )
        for node in range(_NODES):
            density = _density(tables, rows[i], scales[i], y[i] + offsets[node])
            kl_bits[i] -= weights[node] * portable.log(density) / portable.LN2
            mean[i] += weights[node] * density
            least[i] = min(least[i], density)
    return kl_bits, mean, least


@kernel
def _search_chunks(
    y: Floats,
    tables: Floats,
    rows: Integers,
    scales: Floats,
    points: Singles,
    dithers: Singles,
    keys: tuple[Key, Key, Key],
    bounds: Integers,
    counts: Integers,
    ceilings: Floats,
    indices: Integers,
) -> None:
    """Write the index that each chunk selects into ``indices``, or -1 if no candidate scores.

    A candidate is a draw of the prior plus a dither. It scores only if it is within 1/2 of ``y``.
    """
    point_key, dither_key, time_key = keys
    buffer, furthest = np.empty(CANDIDATES_PER_WINDOW, np.float32), np.empty(CANDIDATES_PER_WINDOW, np.float32)
    for chunk, count in enumerate(counts):
        selection = new_selection()
        for first in range(0, count, CANDIDATES_PER_WINDOW):
            scores = buffer[: min(CANDIDATES_PER_WINDOW, count - first)]
            furthest[:] = 0
            for i in range(bounds[chunk], bounds[chunk + 1]):
                x = points[rows[i]][place_of(points[0], point_key, i, first) :]
                u = dithers[place_of(dithers, dither_key, i, first) :]
                scale, target = np.float32(scales[i]), np.float32(y[i])
                for n in range(len(scores)):
                    furthest[n] = max(furthest[n], abs(scale * x[n] + u[n] - target))
            scores[:] = -np.inf
            for n in np.flatnonzero(furthest[: len(scores)] < 0.5):
                scores[n] = 0
                for i in range(bounds[chunk], bounds[chunk + 1]):
                    z = scales[i] * points[rows[i], place_of(points[0], point_key, i, first + n)]
                    z += dithers[place_of(dithers, dither_key, i, first + n)]
                    scores[n] -= portable.log(_density(tables, rows[i], scales[i], z))
            enter_candidates(selection, scores, first, count, word(time_key, bounds[chunk]))
            if score_to_beat(selection) >= ceilings[chunk]:
                break
        indices[chunk] = winner(selection)


@kernel
def _look_up_rows(points: Singles, rows: Integers, key: Key, indices: Integers) -> Floats:
    values = np.empty(len(indices))
    for i, index in enumerate(indices):
        values[i] = points[rows[i], place_of(points[0], key, i, index)]
    return values


def _candidate_points(prior: Prior) -> Singles:
    return shuffled_cyclic_table(_quantiles(prior.tables, cdf_knots()), CANDIDATES_PER_WINDOW).astype(np.float32)


def _place_winners(
    plan: ChunkPlan, indices: Integers, order: Integers, prior: Prior, points: Singles, key: Key
) -> tuple[Floats, Integers]:
    """Return ``z`` with the winners filled in, and the elements left for dither: those of index -1 too."""
    members, each = order[plan.members], plan.spread(indices)
    found = each.clip(0)
    z = np.empty(len(prior))
    z[members] = prior.scales[members] * _look_up_rows(points, prior.row_of_each()[members], key, found)
    z[members] += look_up(uniform_candidates(), subkey(key, 0), found)
    return z, np.concatenate([order[plan.escaped], members[each < 0]])


def _encode_by_orc(writer: SymbolWriter, y: Floats, prior: Prior, key: Key, settings: Settings) -> Floats:
    order, points = order_by_bin(prior.scale_bins), _candidate_points(prior)
    ordered = prior[order]
    kl_bits, mean, least = _describe_targets(y[order], prior.tables, ordered.row_of_each(), ordered.scales)
    plan = write_plan(writer, kl_bits, mean < _RAREST_DENSITY, _expected_bits()[ordered.scale_bins], settings)
    searched = ordered[plan.members]
    shared = (y[order[plan.members]], prior.tables, searched.row_of_each(), searched.scales, points)
    indices = search_in_parallel(
        _search_chunks,
        (*shared, uniform_candidates(), (key, subkey(key, 0), subkey(key, 2))),
        plan.bounds,
        plan.candidate_counts(kl_bits, settings),
        plan.sums(-np.log(least)),
    )
    writer.numbers("indices", indices + 1)
    z, rest = _place_winners(plan, indices, order, prior, points, key)
    z[rest] = dither.encode(writer, y[rest], prior[rest], subkey(key, 1), sharpness=0.0)
    return z


def _decode_by_orc(reader: SymbolReader, prior: Prior, key: Key, settings: Settings) -> Floats:
    order = order_by_bin(prior.scale_bins)
    plan = read_plan(reader, _expected_bits()[prior.scale_bins[order]], settings)
    indices = read_indices(reader, "indices", len(plan.bounds) - 1) - 1
    z, rest = _place_winners(plan, indices, order, prior, _candidate_points(prior), key)
    z[rest] = dither.decode(reader, prior[rest], subkey(key, 1), sharpness=0.0)
    return z


def encode(writer: SymbolWriter, y: Floats, prior: Prior, key: Key, settings: Settings, sharpness: float) -> Floats:
    """Send ``y``, softly rounded if ``sharpness`` is not 0, and return it with its noise."""
    if settings.method == "orc":
        return _encode_by_orc(writer, y, prior, key, settings)
    return dither.encode(writer, y, prior, key, sharpness=sharpness)


def decode(reader: SymbolReader, prior: Prior, key: Key, settings: Settings, sharpness: float) -> Floats:
    if settings.method == "orc":
        return _decode_by_orc(reader, prior, key, settings)
    return dither.decode(reader, prior, key, sharpness=sharpness)
