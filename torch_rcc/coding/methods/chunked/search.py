"""Searching chunks whose log density ratio is quadratic in each element's candidate.

An element's candidates come in *windows*: runs of consecutive entries of one shuffled table, each from its own random
offset. Scoring then reads memory in order and vectorises, and the decoder finds any candidate in O(1).
"""

from collections.abc import Callable
from functools import cache

import numpy as np

from torch_rcc.coding.arithmetic import portable
from torch_rcc.coding.arithmetic.kernels import Floats, Integers, Singles, inline, kernel
from torch_rcc.coding.arithmetic.randomness import Key, below, shuffled_cyclic_table, subkey, word
from torch_rcc.coding.arithmetic.threads import run_in_parallel
from torch_rcc.coding.entropy.symbols import SymbolReader, damaged
from torch_rcc.coding.format.chunked import CANDIDATE_TABLE_SIZE, CANDIDATES_PER_WINDOW, INDEX_BITS
from torch_rcc.coding.methods.chunked.selection import enter_candidates, new_selection, score_to_beat, winner

_CHUNKS_PER_TASK = 128
NEGLIGIBLE_SHARE = 0.003  # of the KL of a pass: the weakest elements may lose that much signal, all together
_SIZE_STEPS, _SIZE_SAMPLE = 32, 1 << 16


@cache
def normal_candidates() -> Singles:
    """Return the table of standard normal candidates: shuffled quantiles."""
    return shuffled_cyclic_table(portable.normal_quantiles(CANDIDATE_TABLE_SIZE, 1.0), CANDIDATES_PER_WINDOW).astype(
        np.float32
    )


@cache
def uniform_candidates() -> Singles:
    """Return the table of dithers, between -1/2 and 1/2."""
    return shuffled_cyclic_table(
        (np.arange(CANDIDATE_TABLE_SIZE) + 0.5) / CANDIDATE_TABLE_SIZE - 0.5, CANDIDATES_PER_WINDOW
    ).astype(np.float32)


@inline
def place_of(table: Singles, key: Key, element: int, index: int) -> int:
    """Return where in ``table`` candidate ``index`` (from 0) of an element is."""
    return int(
        below(key, element << INDEX_BITS | index // CANDIDATES_PER_WINDOW, len(table) - CANDIDATES_PER_WINDOW)
        + index % CANDIDATES_PER_WINDOW
    )


@kernel
def look_up(table: Singles, key: Key, indices: Integers) -> Floats:
    """Return candidate ``indices[i]`` of every element ``i``."""
    values = np.empty(len(indices))
    for element, index in enumerate(indices):
        values[element] = table[place_of(table, key, element, index)]
    return values


@kernel
def _add_parabola(scores: Singles, u: Singles, slope: np.float32, curvature: np.float32) -> None:
    for n in range(len(scores)):
        scores[n] += u[n] * (slope - curvature * u[n])


@kernel
def _add_periodic_parabola(scores: Singles, u: Singles, centre: np.float32, curvature: np.float32) -> None:
    for n in range(len(scores)):
        distance = abs(u[n] - centre)
        distance = min(distance, np.float32(1) - distance)
        scores[n] -= curvature * distance * distance


@kernel
def _search_chunks(
    table: Singles,
    periodic: bool,
    shifts: Singles,
    curvatures: Singles,
    key: Key,
    time_key: Key,
    bounds: Integers,
    counts: Integers,
    ceilings: Floats,
    indices: Integers,
) -> None:
    buffer = np.empty(CANDIDATES_PER_WINDOW, np.float32)
    for chunk, count in enumerate(counts):
        selection = new_selection()
        for first in range(0, count, CANDIDATES_PER_WINDOW):
            scores = buffer[: min(CANDIDATES_PER_WINDOW, count - first)]
            scores[:] = 0
            for i in range(bounds[chunk], bounds[chunk + 1]):
                if periodic:
                    _add_periodic_parabola(scores, table[place_of(table, key, i, first) :], shifts[i], curvatures[i])
                elif shifts[i] != 0 or curvatures[i] != 0:
                    _add_parabola(scores, table[place_of(table, key, i, first) :], shifts[i], curvatures[i])
            enter_candidates(selection, scores, first, count, word(time_key, bounds[chunk]))
            if score_to_beat(selection) >= ceilings[chunk]:
                break
        indices[chunk] = winner(selection)


def search_in_parallel(
    search: Callable[..., None],
    shared: tuple[object, ...],
    bounds: Integers,
    counts: Integers,
    ceilings: Floats,
) -> Integers:
    """Run a search kernel over all chunks, and return the index that each selects.

    ``counts`` are the chunks' numbers of candidates. ``ceilings`` bound their scores, so a search can stop early.
    """
    indices = np.empty(len(counts), np.int64)

    def work(start: int) -> None:
        part = slice(start, start + _CHUNKS_PER_TASK)
        search(*shared, bounds[start:], counts[part], ceilings[part], indices[part])

    run_in_parallel(work, range(0, len(counts), _CHUNKS_PER_TASK))
    return indices


def search_normal(slopes: Floats, curvatures: Floats, bounds: Integers, counts: Integers, key: Key) -> Integers:
    """Return each chunk's winner, when standard normal ``u`` scores ``slope * u - curvature * u**2``."""
    with np.errstate(divide="ignore", invalid="ignore"):
        peaks = np.where(curvatures > 0, slopes**2 / (4 * curvatures), np.inf)
    peaks[(slopes == 0) & (curvatures == 0)] = 0
    ceilings = np.add.reduceat(peaks, bounds[:-1]) if len(counts) else peaks
    coefficients = (slopes.astype(np.float32), curvatures.astype(np.float32))
    shared = (normal_candidates(), False, *coefficients, key, subkey(key, 0))
    return search_in_parallel(_search_chunks, shared, bounds, counts, ceilings)


def search_dithers(centres: Floats, curvatures: Floats, bounds: Integers, counts: Integers, key: Key) -> Integers:
    """Return each chunk's winner, when a dither scores ``-curvature * distance**2`` from ``centre``, modulo 1."""
    coefficients = ((centres - np.rint(centres)).astype(np.float32), curvatures.astype(np.float32))
    shared = (uniform_candidates(), True, *coefficients, key, subkey(key, 0))
    return search_in_parallel(_search_chunks, shared, bounds, counts, np.zeros(len(counts)))


def read_indices(reader: SymbolReader, name: str, count: int) -> Integers:
    indices = reader.numbers(name, count)
    if indices.max(initial=0) >> INDEX_BITS:
        raise damaged("a candidate's index is out of range")
    return indices


@kernel
def negligible_size(y: Floats, kl_nats: float, largest: float) -> float:
    """Return a size, at most ``largest``, under which all of ``y`` together holds a negligible share of ``kl_nats``."""
    per_size, energies, stride = _SIZE_STEPS / largest, np.zeros(_SIZE_STEPS + 1), len(y) // _SIZE_SAMPLE | 1
    for i in range(0, len(y), stride):
        if y[i]:
            energies[np.uint64(min(abs(y[i]) * per_size, _SIZE_STEPS))] += stride * y[i] * y[i] / 2
    steps, total = 0, energies[0]
    while steps < _SIZE_STEPS and total <= NEGLIGIBLE_SHARE * kl_nats:
        steps += 1
        total += energies[steps]
    return steps / per_size


@kernel
def _draws(table: Singles, key: Key, count: int) -> Floats:
    values = np.empty(count)
    for i in range(count):
        values[i] = table[below(key, i, CANDIDATE_TABLE_SIZE)]
    return values


def unsearched_normals(key: Key, count: int) -> Floats:
    """Return standard normal values that depend on ``key`` alone, for elements about which nothing is sent."""
    return _draws(normal_candidates(), key, count)
