"""Entropy coding of the cells.

Their probabilities depend on the grade and never on the state, so all are decoded before the path is
replayed. Real latents have heavier tails than their Gaussian prior. For each band of scales the encoder
therefore names the scale mixture that fits its cells best, which can cost less than the KL itself.
"""

import math
from itertools import pairwise

import numpy as np

from torch_rcc.coding import portable
from torch_rcc.coding.entropy import Reader, Writer
from torch_rcc.coding.kernels import Floats, Integers, kernel
from torch_rcc.coding.priors import GRADE_COUNT, GRADE_SCALES, cdf, normal_cdf_table, order_by_grade
from torch_rcc.coding.trellis.geometry import Geometry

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
def _symbols_of(cells: Integers, order: Integers) -> Integers:
    symbols = np.empty(len(order), np.int64)
    for place, i in enumerate(order):
        symbols[place] = _symbol_of(abs(cells[i]))
    return symbols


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
def _best_mixture(normal: Floats, centres: Floats, width: float, scales: Floats, counts: Integers) -> int:
    """Descend from the Gaussian, one step of stretch or spread at a time."""
    weights = np.empty(counts.shape[1])
    present = np.flatnonzero(counts.sum(axis=1))
    best, best_nats, tried = -1, np.inf, np.zeros(2 ** (_SPREAD_BITS + _STRETCH_BITS), np.bool_)
    queue = [_UNSTRETCHED + (2 << _STRETCH_BITS)]
    while queue:
        mixture = queue.pop()
        if 0 <= mixture < len(tried) and not tried[mixture]:
            tried[mixture], factors, nats = True, _multipliers(mixture), 0.0
            for grade in present:
                _weights(normal, centres[grade], width, scales[grade], factors, weights)
                for symbol, count in enumerate(counts[grade]):
                    if count:
                        nats -= count * portable.log(weights[symbol] + 2.0**-25)
            if nats < best_nats:
                best, best_nats, row = mixture, nats, 1 << _STRETCH_BITS
                queue += [
                    mixture + row + 1,
                    mixture - row - 1,
                    mixture - 1,
                    mixture + 1,
                    mixture - row,
                    mixture + row,
                ]
    return best


def _runs(sizes: Integers, low: int, high: int) -> list[tuple[int, slice]]:
    """Return each grade of a band that has elements, and where they lie once sorted by grade."""
    stops = np.cumsum(sizes)
    return [
        (grade, slice(stops[grade] - sizes[grade], stops[grade])) for grade in low + np.flatnonzero(sizes[low:high])
    ]


def _model(geometry: Geometry, grade: int, factors: Floats, alphabet: int) -> Floats:
    weights = np.empty(alphabet)
    _weights(normal_cdf_table(), geometry.centres[grade], geometry.width, GRADE_SCALES[grade], factors, weights)
    return weights + 2.0**-40


def _raw_widths(symbols: Integers) -> Integers:
    """Return the raw bits of non-zero cells: a sign, and the distance's low bits."""
    return np.maximum(symbols // 8, 1)


def write_cells(writer: Writer, cells: Integers, grades: Integers, geometry: Geometry) -> None:
    order, sizes = order_by_grade(grades), np.bincount(grades, minlength=GRADE_COUNT)
    symbols = _symbols_of(cells, order)
    alphabet = max(2, int(symbols.max()) + 1)
    writer.number("the alphabet", alphabet - 2)
    for low, high in pairwise(BAND_EDGES):
        if runs := _runs(sizes, low, high):
            counts = np.zeros((GRADE_COUNT, alphabet), np.int64)
            for grade, run in runs:
                counts[grade] = np.bincount(symbols[run], minlength=alphabet)
            mixture = _best_mixture(normal_cdf_table(), geometry.centres, geometry.width, GRADE_SCALES, counts)
            writer.field(mixture, _SPREAD_BITS + _STRETCH_BITS)
            factors = _multipliers(mixture)
            for grade, run in runs:
                writer.symbols(symbols[run], _model(geometry, grade, factors, alphabet))
    away = np.flatnonzero(symbols)
    far = cells[order[away]]
    writer.raw(2 * np.abs(far) + (far < 0), _raw_widths(symbols[away]))


def read_cells(reader: Reader, grades: Integers, geometry: Geometry) -> Integers:
    order, sizes = order_by_grade(grades), np.bincount(grades, minlength=GRADE_COUNT)
    symbols, alphabet = np.empty(len(grades), np.int64), 2 + reader.number("the alphabet", _LARGEST_SYMBOL)
    for low, high in pairwise(BAND_EDGES):
        if runs := _runs(sizes, low, high):
            factors = _multipliers(reader.field(_SPREAD_BITS + _STRETCH_BITS))
            for grade, run in runs:
                symbols[run] = reader.symbols(sizes[grade], _model(geometry, grade, factors, alphabet))
    away = np.flatnonzero(symbols)
    raw = reader.raw(_raw_widths(symbols[away]))
    distances = np.array([_first_distance(symbol) for symbol in range(alphabet)])[symbols[away]] + (raw >> 1)
    cells = np.zeros(len(grades), np.int64)
    cells[order[away]] = np.where(raw & 1, -distances, distances)
    return cells
