"""Entropy coding of the cells.

Their probabilities depend on the grade and never on the state, so all are decoded before the path is
replayed. Real latents have heavier tails than their Gaussian prior. For each band of scales the encoder
therefore names the scale mixture that fits its cells best, which can cost less than the KL itself.
"""

import math
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from torch_rcc.coding.arithmetic import portable
from torch_rcc.coding.arithmetic.kernels import Floats, Grades, Integers, kernel
from torch_rcc.coding.arithmetic.priors import GRADE_COUNT, GRADE_SCALES, cdf, grade_bounds, normal_cdf_table
from torch_rcc.coding.entropy.symbols import Reader, Writer
from torch_rcc.coding.methods.trellis.cells.geometry import Geometry

BAND_EDGES = np.concatenate([[0], np.searchsorted(GRADE_SCALES, [0.25, 0.75, 2.5]), [GRADE_COUNT]])
_SPREAD_BITS, _STRETCH_BITS = 3, 4
_SPREAD_STEP, _STRETCH_STEP = 0.12, 0.06  # in the log of the scale
_UNSTRETCHED = 9
_NODES = np.arange(-2.0, 4.0)  # the mixture's log scales, in spreads
_NODE_WEIGHTS = np.array([0.054, 0.243, 0.4, 0.243, 0.054, 0.006])  # about normal
_LARGEST_SYMBOL = 8 * 34  # cells up to 2**36


@kernel
def _symbol_of(distance: int) -> int:
    """Distances below 16 are their own symbols. Above, an octave has eight, and low bits go raw."""
    shift = 0
    while distance >> shift >= 16:
        shift += 1
    return 8 * shift + (distance >> shift)


@kernel
def _first_distance(symbol: int) -> int:
    return symbol if symbol < 16 else (8 + symbol % 8) << symbol // 8 - 1


@kernel
def _sort_symbols(cells: Integers, grades: Grades, bounds: Integers) -> tuple[NDArray[np.int32], Integers]:
    """Return the symbols sorted by grade, then those of the non-zero cells in their own order."""
    ordered, places = np.zeros(len(cells), np.int32), bounds.copy()
    symbols, count = np.empty(len(cells), np.int64), 0
    for i in range(len(cells)):
        if cells[i]:
            ordered[places[grades[i]]] = symbols[count] = _symbol_of(abs(cells[i]))
            count += 1
        places[grades[i]] += 1
    return ordered, symbols[:count]


@kernel
def _unsort_symbols(ordered: NDArray[np.int32], grades: Grades, bounds: Integers) -> Integers:
    symbols, places = np.empty(len(grades), np.int64), bounds.copy()
    for i in range(len(grades)):
        symbols[i] = ordered[places[grades[i]]]
        places[grades[i]] += 1
    return symbols


@kernel
def _histograms(ordered: NDArray[np.int32], bounds: Integers, alphabet: int) -> Integers:
    counts = np.zeros((GRADE_COUNT, alphabet), np.int64)
    for grade in range(GRADE_COUNT):
        zeros = 0
        for symbol in ordered[bounds[grade] : bounds[grade + 1]]:
            if symbol:
                counts[grade, symbol] += 1
            else:
                zeros += 1
        counts[grade, 0] = zeros
    return counts


@kernel
def _multipliers(mixture: int) -> Floats:
    """Return the factors on the scale of each component. Unstretched, they keep its variance."""
    spread, stretch = (
        (mixture >> _STRETCH_BITS) * _SPREAD_STEP,
        (mixture % 2**_STRETCH_BITS - _UNSTRETCHED) * _STRETCH_STEP,
    )
    factors = np.empty(len(_NODES))
    for component, node in enumerate(_NODES):
        factors[component] = portable.exp(stretch + spread * (node - spread))
    return factors


@kernel
def _weights(normal: Floats, centre: float, width: float, scale: float, factors: Floats, weights: Floats) -> None:
    """Fill in the probability of each symbol."""
    weights[:] = 0
    for component, factor in enumerate(factors):
        inverse_sigma, tail = 1 / math.sqrt(1 + scale * scale * (factor * factor)), 0.5
        for symbol in range(len(weights)):
            edge = centre + (_first_distance(symbol + 1) - 1) * width
            beyond = cdf(normal, 0, -edge * inverse_sigma)
            weights[symbol] += _NODE_WEIGHTS[component] * max(tail - beyond, 0.0)
            tail = beyond
            if tail < 1e-9:
                break


@kernel
def _nats_under(mixture: int, normal: Floats, centres: Floats, width: float, scales: Floats, counts: Integers) -> float:
    weights, factors, nats = np.empty(counts.shape[1]), _multipliers(mixture), 0.0
    for row in range(len(counts)):
        _weights(normal, centres[row], width, scales[row], factors, weights)
        for symbol in range(len(weights)):
            if counts[row, symbol]:
                nats -= counts[row, symbol] * portable.log(weights[symbol] + 2.0**-25)
    return nats


def _best_mixture(geometry: Geometry, present: list[int], counts: Integers) -> int:
    """Descend from the Gaussian, one step of stretch or spread at a time."""
    band = normal_cdf_table(), geometry.centres[present], geometry.width, GRADE_SCALES[present], counts[present]
    best, best_nats, tried, row = -1, np.inf, set(), 1 << _STRETCH_BITS
    queue = [_UNSTRETCHED + 2 * row]
    while queue:
        mixture = queue.pop()
        if 0 <= mixture < 2 ** (_SPREAD_BITS + _STRETCH_BITS) and mixture not in tried:
            tried.add(mixture)
            if (nats := _nats_under(mixture, *band)) < best_nats:
                best, best_nats = mixture, nats
                queue += [mixture + step for step in (row + 1, -row - 1, -1, 1, -row, row)]
    return best


def _runs(bounds: Integers, low: int, high: int) -> list[tuple[int, slice]]:
    """Return each grade of a band that has elements, and where they lie once sorted by grade."""
    present = low + np.flatnonzero(np.diff(bounds[low : high + 1]))
    return [(grade, slice(bounds[grade], bounds[grade + 1])) for grade in present]


def _model(geometry: Geometry, grade: int, factors: Floats, alphabet: int) -> Floats:
    weights = np.empty(alphabet)
    _weights(normal_cdf_table(), geometry.centres[grade], geometry.width, GRADE_SCALES[grade], factors, weights)
    return weights + 2.0**-40


def _raw_widths(symbols: Integers) -> Integers:
    """Return the raw bits of non-zero cells: a sign, and the distance's low bits."""
    return np.maximum(symbols // 8, 1)


def write_cells(writer: Writer, cells: Integers, grades: Grades, geometry: Geometry) -> None:
    bounds = grade_bounds(grades)
    (ordered, symbols), away = _sort_symbols(cells, grades, bounds), np.flatnonzero(cells != 0)
    alphabet = int(symbols.max(initial=1)) + 1
    writer.number("the alphabet", alphabet - 2)
    counts = _histograms(ordered, bounds, alphabet)
    for low, high in pairwise(BAND_EDGES):
        if runs := _runs(bounds, low, high):
            mixture = _best_mixture(geometry, [grade for grade, _ in runs], counts)
            writer.field(mixture, _SPREAD_BITS + _STRETCH_BITS)
            factors = _multipliers(mixture)
            for grade, run in runs:
                writer.symbols(ordered[run], _model(geometry, grade, factors, alphabet))
    writer.raw(2 * np.abs(cells[away]) + (cells[away] < 0), _raw_widths(symbols))


def read_cells(reader: Reader, grades: Grades, geometry: Geometry) -> Integers:
    bounds, ordered = grade_bounds(grades), np.empty(len(grades), np.int32)
    alphabet = 2 + reader.number("the alphabet", _LARGEST_SYMBOL)
    for low, high in pairwise(BAND_EDGES):
        if runs := _runs(bounds, low, high):
            factors = _multipliers(reader.field(_SPREAD_BITS + _STRETCH_BITS))
            for grade, run in runs:
                ordered[run] = reader.symbols(run.stop - run.start, _model(geometry, grade, factors, alphabet))
    cells = _unsort_symbols(ordered, grades, bounds)
    away = np.flatnonzero(cells != 0)
    raw = reader.raw(_raw_widths(cells[away]))
    distances = np.array([_first_distance(symbol) for symbol in range(alphabet)])[cells[away]] + (raw >> 1)
    cells[away] = np.where(raw & 1, -distances, distances)
    return cells
