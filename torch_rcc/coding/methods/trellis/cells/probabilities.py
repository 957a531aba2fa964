"""Entropy coding of the cells.

Their probabilities depend on the scale bin and never on the state, so all are decoded before the path is
replayed. Real latents have heavier tails than their Gaussian prior. For each band of scales the encoder
therefore names the scale mixture that fits its cells best, which can cost less than the KL itself.
"""

import math
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from torch_rcc.coding.arithmetic import portable
from torch_rcc.coding.arithmetic.kernels import Floats, Integers, ScaleBins, kernel
from torch_rcc.coding.arithmetic.priors import BIN_COUNT, BIN_SCALES, bin_bounds, cdf, normal_cdf_table
from torch_rcc.coding.entropy.symbols import SymbolReader, SymbolWriter
from torch_rcc.coding.format.trellis import (
    BAND_EDGES,
    LARGEST_SYMBOL,
    LEAST_MIXTURE_TAIL,
    LEAST_SYMBOL_WEIGHT,
    MIXTURE_NODES,
    MIXTURE_WEIGHTS,
    SPREAD_BITS,
    SPREAD_STEP,
    STRETCH_BITS,
    STRETCH_STEP,
    UNSTRETCHED,
)
from torch_rcc.coding.methods.trellis.cells.geometry import Geometry


@kernel
def _symbol_of(distance: int) -> int:
    """Return the symbol of a distance from cell 0. Below 16 it is the distance; above, an octave has eight symbols.

    The low bits that a symbol leaves open are written raw.
    """
    shift = 0
    while distance >> shift >= 16:
        shift += 1
    return 8 * shift + (distance >> shift)


@kernel
def _first_distance(symbol: int) -> int:
    return symbol if symbol < 16 else (8 + symbol % 8) << symbol // 8 - 1


@kernel
def _sort_symbols(cells: Integers, scale_bins: ScaleBins, bounds: Integers) -> tuple[NDArray[np.int32], Integers]:
    """Return the symbols sorted by scale bin, then those of the non-zero cells in their own order."""
    ordered, places = np.zeros(len(cells), np.int32), bounds.copy()
    symbols, count = np.empty(len(cells), np.int64), 0
    for i in range(len(cells)):
        if cells[i]:
            ordered[places[scale_bins[i]]] = symbols[count] = _symbol_of(abs(cells[i]))
            count += 1
        places[scale_bins[i]] += 1
    return ordered, symbols[:count]


@kernel
def _unsort_symbols(ordered: NDArray[np.int32], scale_bins: ScaleBins, bounds: Integers) -> Integers:
    symbols, places = np.empty(len(scale_bins), np.int64), bounds.copy()
    for i in range(len(scale_bins)):
        symbols[i] = ordered[places[scale_bins[i]]]
        places[scale_bins[i]] += 1
    return symbols


@kernel
def _histograms(ordered: NDArray[np.int32], bounds: Integers, alphabet: int) -> Integers:
    counts = np.zeros((BIN_COUNT, alphabet), np.int64)
    for scale_bin in range(BIN_COUNT):
        zeros = 0
        for symbol in ordered[bounds[scale_bin] : bounds[scale_bin + 1]]:
            if symbol:
                counts[scale_bin, symbol] += 1
            else:
                zeros += 1
        counts[scale_bin, 0] = zeros
    return counts


@kernel
def _multipliers(mixture: int) -> Floats:
    """Return the factors on the scale of each component. Unstretched, they keep its variance."""
    spread, stretch = (
        (mixture >> STRETCH_BITS) * SPREAD_STEP,
        (mixture % 2**STRETCH_BITS - UNSTRETCHED) * STRETCH_STEP,
    )
    factors = np.empty(len(MIXTURE_NODES))
    for component, node in enumerate(MIXTURE_NODES):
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
            weights[symbol] += MIXTURE_WEIGHTS[component] * max(tail - beyond, 0.0)
            tail = beyond
            if tail < LEAST_MIXTURE_TAIL:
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
    """Return the code of a mixture that fits ``counts``, by greedy descent in stretch and spread."""
    band = normal_cdf_table(), geometry.centres[present], geometry.width, BIN_SCALES[present], counts[present]
    best, best_nats, tried, row = -1, np.inf, set(), 1 << STRETCH_BITS
    queue = [UNSTRETCHED + 2 * row]
    while queue:
        mixture = queue.pop()
        if 0 <= mixture < 2 ** (SPREAD_BITS + STRETCH_BITS) and mixture not in tried:
            tried.add(mixture)
            if (nats := _nats_under(mixture, *band)) < best_nats:
                best, best_nats = mixture, nats
                queue += [mixture + step for step in (row + 1, -row - 1, -1, 1, -row, row)]
    return best


def _runs(bounds: Integers, low: int, high: int) -> list[tuple[int, slice]]:
    """Return each scale bin of a band that has elements, and where they lie once sorted by scale bin."""
    present = low + np.flatnonzero(np.diff(bounds[low : high + 1]))
    return [(scale_bin, slice(bounds[scale_bin], bounds[scale_bin + 1])) for scale_bin in present]


def _model(geometry: Geometry, scale_bin: int, factors: Floats, alphabet: int) -> Floats:
    weights = np.empty(alphabet)
    _weights(normal_cdf_table(), geometry.centres[scale_bin], geometry.width, BIN_SCALES[scale_bin], factors, weights)
    return weights + LEAST_SYMBOL_WEIGHT


def _raw_widths(symbols: Integers) -> Integers:
    """Return the number of raw bits of each non-zero cell: a sign, and the distance's low bits."""
    return np.maximum(symbols // 8, 1)


def write_cells(writer: SymbolWriter, cells: Integers, scale_bins: ScaleBins, geometry: Geometry) -> None:
    """Write each band's mixture and its cells' symbols, and then the signs and low bits."""
    bounds = bin_bounds(scale_bins)
    (ordered, symbols), away = _sort_symbols(cells, scale_bins, bounds), np.flatnonzero(cells != 0)
    alphabet = int(symbols.max(initial=1)) + 1
    writer.number("the alphabet", alphabet - 2)
    counts = _histograms(ordered, bounds, alphabet)
    for low, high in pairwise(BAND_EDGES):
        if runs := _runs(bounds, low, high):
            mixture = _best_mixture(geometry, [scale_bin for scale_bin, _ in runs], counts)
            writer.field(mixture, SPREAD_BITS + STRETCH_BITS)
            factors = _multipliers(mixture)
            for scale_bin, run in runs:
                writer.symbols(ordered[run], _model(geometry, scale_bin, factors, alphabet))
    writer.raw(2 * np.abs(cells[away]) + (cells[away] < 0), _raw_widths(symbols))


def read_cells(reader: SymbolReader, scale_bins: ScaleBins, geometry: Geometry) -> Integers:
    bounds, ordered = bin_bounds(scale_bins), np.empty(len(scale_bins), np.int32)
    alphabet = 2 + reader.number("the alphabet", LARGEST_SYMBOL)
    for low, high in pairwise(BAND_EDGES):
        if runs := _runs(bounds, low, high):
            factors = _multipliers(reader.field(SPREAD_BITS + STRETCH_BITS))
            for scale_bin, run in runs:
                ordered[run] = reader.symbols(run.stop - run.start, _model(geometry, scale_bin, factors, alphabet))
    cells = _unsort_symbols(ordered, scale_bins, bounds)
    away = np.flatnonzero(cells != 0)
    raw = reader.raw(_raw_widths(cells[away]))
    distances = np.array([_first_distance(symbol) for symbol in range(alphabet)])[cells[away]] + (raw >> 1)
    cells[away] = np.where(raw & 1, -distances, distances)
    return cells
