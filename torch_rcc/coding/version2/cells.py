"""Decoding the paths of cells of versions 1 and 2. A pass names its geometry, and a mixture for each band of scales."""

from itertools import pairwise

import numpy as np

from torch_rcc.coding.arithmetic.kernels import Floats, Integers, ScaleBins, kernel
from torch_rcc.coding.arithmetic.priors import BIN_COUNT, BIN_SCALES, bin_bounds, normal_cdf_table, order_by_bin
from torch_rcc.coding.arithmetic.randomness import Key, below, permutation, subkey, word
from torch_rcc.coding.entropy.symbols import SymbolReader
from torch_rcc.coding.format.trellis import RANKS
from torch_rcc.coding.methods.trellis.cells.geometry import Geometry, geometry_at, point_of
from torch_rcc.coding.methods.trellis.cells.probabilities import mixture_weights
from torch_rcc.coding.methods.trellis.states import butterfly_of, position_of

_SLACK_CODE_BITS, _CODE_OF_NO_SLACK, _SLACK_CODES_PER_NAT = 7, 48, 256
_ELEMENTS_PER_RUN = 16  # consecutive elements that go to one block
_LEAST_PER_BLOCK = 1024  # the fewest elements for each block after the first, in a valid string
_BAND_EDGES = np.concatenate([[0], np.searchsorted(BIN_SCALES, [0.25, 0.75, 2.5]), [BIN_COUNT]])
_MIXTURE_BITS, _STRETCHES, _UNSTRETCHED, _SPREAD_STEP, _STRETCH_STEP = 7, 16, 9, 0.12, 0.06
_LEAST_SYMBOL_WEIGHT = 2.0**-40
_LARGEST_SYMBOL = 8 * 34  # which covers cells up to 2**36


def _first_distance(symbol: int) -> int:
    """Return the least distance from cell 0 that a symbol stands for. From 16 on, an octave has eight symbols."""
    return symbol if symbol < 16 else (8 + symbol % 8) << symbol // 8 - 1


def _read_cells(reader: SymbolReader, scale_bins: ScaleBins, geometry: Geometry) -> Integers:
    bounds, order, cells = bin_bounds(scale_bins), order_by_bin(scale_bins), np.empty(len(scale_bins), np.int64)
    alphabet = 2 + reader.number("the alphabet", _LARGEST_SYMBOL)
    distances = np.array([_first_distance(symbol) for symbol in range(alphabet + 1)])
    for low, high in pairwise(_BAND_EDGES):
        if bounds[low] == bounds[high]:
            continue
        spread, stretch = divmod(reader.field(_MIXTURE_BITS), _STRETCHES)
        mixture = spread * _SPREAD_STEP, (stretch - _UNSTRETCHED) * _STRETCH_STEP
        for scale_bin in low + np.flatnonzero(np.diff(bounds[low : high + 1])):
            edges = geometry.centres[scale_bin] + (distances[1:] - 1) * geometry.width
            weights = mixture_weights(normal_cdf_table(), edges, BIN_SCALES[scale_bin], *mixture)
            members = order[bounds[scale_bin] : bounds[scale_bin + 1]]
            cells[members] = reader.symbols(len(members), weights + _LEAST_SYMBOL_WEIGHT)
    away = np.flatnonzero(cells)
    raw = reader.raw(np.maximum(cells[away] // 8, 1))  # a sign, and the distance's low bits
    cells[away] = np.where(raw & 1, -1, 1) * (distances[cells[away]] + (raw >> 1))
    return cells


@kernel
def _elements_of_block(key: Key, count: int, block: int, blocks: int) -> Integers:
    rows = (count + blocks * _ELEMENTS_PER_RUN - 1) // (blocks * _ELEMENTS_PER_RUN)
    elements, size = np.empty(rows * _ELEMENTS_PER_RUN, np.int64), 0
    for row in range(rows):
        first = (row * blocks + (block + below(key, row, blocks)) % blocks) * _ELEMENTS_PER_RUN
        for element in range(first, min(first + _ELEMENTS_PER_RUN, count)):
            elements[size] = element
            size += 1
    return elements[:size]


@kernel
def _replay(
    geometry: Geometry, scale_bins: ScaleBins, cells: Integers, order: Integers, key: Key, half: int, start: int
) -> Floats:
    """Follow one block's ``cells`` in ``order`` from state ``start``, and return the points passed."""
    side, position, z = start // half, start % half, np.empty(len(cells))
    for member in order:
        bits = np.int64(word(key, member) >> np.uint64(1))
        turn = bits & (half - 1)
        butterfly = butterfly_of(side, position, turn, half)
        z[member] = point_of(geometry, scale_bins[member], cells[member], (butterfly + (bits >> 32)) & (RANKS - 1))
        side ^= cells[member] & 1
        position = position_of(side, butterfly, turn, half)
    return z


def decode(reader: SymbolReader, scale_bins: ScaleBins, key: Key, state_bits: int) -> Floats:
    count = len(scale_bins)
    geometry = geometry_at((reader.field(_SLACK_CODE_BITS) - _CODE_OF_NO_SLACK) / _SLACK_CODES_PER_NAT)
    blocks = 1 + reader.number("the count of further blocks", count // _LEAST_PER_BLOCK)
    starts = reader.raw(np.full(blocks, state_bits))
    cells, z = _read_cells(reader, scale_bins, geometry), np.empty(count)
    for block, start in enumerate(starts):
        elements = _elements_of_block(subkey(key, 0), count, block, blocks)
        order, turns = permutation(subkey(key, 1, block), len(elements)), subkey(key, 2, block)
        z[elements] = _replay(geometry, scale_bins[elements], cells[elements], order, turns, 1 << state_bits - 1, start)
    return z
