"""Entropy coding of the cells.

Their probabilities depend on the scale bin and never on the state, so all are decoded before the path is replayed.
Real latents have heavier tails than their Gaussian prior. Each band of scales therefore uses the scale mixture that
has fitted its latest cells best. Both sides can tell which that is, so the choice costs no bits.
"""

import math
from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from torch_rcc.coding.arithmetic import portable
from torch_rcc.coding.arithmetic.kernels import Floats, Integers, ScaleBins, inline, kernel, loop
from torch_rcc.coding.arithmetic.priors import BIN_SCALES, BINS_PER_OCTAVE, cdf, normal_cdf_table
from torch_rcc.coding.entropy.adaptive import code_number
from torch_rcc.coding.entropy.range_coder import Coder, code_bits, code_flag, has_reached, narrow
from torch_rcc.coding.entropy.symbols import TOTAL, frequencies_of
from torch_rcc.coding.format.packets import Model
from torch_rcc.coding.format.trellis import (
    BAND_EDGES,
    CELL_SLACK_NATS,
    CELLS_PER_CHOICE,
    FAR_SYMBOL,
    FIRST_CELL_BIN,
    FIRST_EVEN_BIN,
    FORGETTING_SHIFT,
    LARGEST_DISTANCE,
    LEAST_MIXTURE_TAIL,
    LEAST_SYMBOL_WEIGHT,
    MIXTURE_NODES,
    MIXTURE_WEIGHTS,
    MIXTURES,
    SCORE_UNIT,
    USUAL_MIXTURE,
    USUAL_MIXTURE_LEAD,
)
from torch_rcc.coding.methods.trellis.cells.geometry import geometry_at

_MIXTURES, _FAR_CELL = np.array(MIXTURES), int(Model.FAR_CELL)
_BAND_OF = np.searchsorted(BAND_EDGES, np.arange(len(BIN_SCALES)), "right")
# A string remembers for each band the mixtures' scores, the chosen mixture less the usual one, and a count of cells.
BANDS_SHAPE = (len(BAND_EDGES) + 1, len(MIXTURES) + 2)
_CHOICE, _COUNT = len(MIXTURES), len(MIXTURES) + 1


class Mixtures(NamedTuple):
    """The tables of all mixtures. A *row* is a scale bin, counted from the first strong one.

    Attributes:
        edges: By mixture, row and symbol: where the symbol starts, out of ``TOTAL``.
        scores: By row, symbol and mixture: what the symbol costs.
    """

    edges: NDArray[np.int32]
    scores: NDArray[np.int16]


@kernel
def mixture_weights(normal: Floats, edges: Floats, scale: float, spread: float, stretch: float) -> Floats:
    """Return half of the probability of ``|z|`` up to the first of ``edges``, and from each to the next."""
    weights = np.zeros(len(edges))
    for component, node in enumerate(MIXTURE_NODES):
        factor = portable.exp(stretch + spread * (node - spread))  # unstretched, they keep the variance
        inverse_sigma, tail = 1 / math.sqrt(1 + scale * scale * (factor * factor)), 0.5
        for symbol, edge in enumerate(edges):
            beyond = cdf(normal, 0, -edge * inverse_sigma)
            weights[symbol] += MIXTURE_WEIGHTS[component] * max(tail - beyond, 0.0)
            tail = beyond
            if tail < LEAST_MIXTURE_TAIL:
                break
    return weights


@kernel
def _tabulate(normal: Floats, centres: Floats, width: float) -> Mixtures:
    rows, symbols = FIRST_EVEN_BIN - FIRST_CELL_BIN, FAR_SYMBOL + 1
    edges, scores = (
        np.zeros((len(_MIXTURES), rows, symbols + 1), np.int32),
        np.empty((rows, symbols, _CHOICE), np.int16),
    )
    cell_edges = np.empty(symbols)
    for row in range(rows):
        for symbol in range(symbols):
            cell_edges[symbol] = centres[FIRST_CELL_BIN + row] + (symbol if symbol < FAR_SYMBOL else 2**20) * width
        for mixture in range(len(_MIXTURES)):
            scale = BIN_SCALES[FIRST_CELL_BIN + row]
            weights = mixture_weights(normal, cell_edges, scale, _MIXTURES[mixture, 0], _MIXTURES[mixture, 1])
            for symbol in range(symbols):
                weights[symbol] += LEAST_SYMBOL_WEIGHT
            for symbol, frequency in enumerate(frequencies_of(weights)):
                edges[mixture, row, symbol + 1] = edges[mixture, row, symbol] + int(frequency) + 1
                scores[row, symbol, mixture] = int(-SCORE_UNIT * portable.log((frequency + 1) / TOTAL))
    return Mixtures(edges, scores)


@cache
def mixtures() -> Mixtures:
    geometry = geometry_at(CELL_SLACK_NATS)
    return _tabulate(normal_cdf_table(), geometry.centres, geometry.width)


@inline
def _choose_mixture(bands: NDArray[np.int32], band: int) -> None:
    """Choose a band's mixture of least score, and let the scores fade."""
    least = np.int64(bands[band, 0]) * _CHOICE
    for mixture in range(_CHOICE):  # the mixture in the low bits, so that this is a plain minimum
        least = min(least, np.int64(bands[band, mixture]) * _CHOICE + mixture)
    best = least % _CHOICE if least // _CHOICE < bands[band, USUAL_MIXTURE] - USUAL_MIXTURE_LEAD else USUAL_MIXTURE
    for mixture in range(_CHOICE):
        bands[band, mixture] -= bands[band, mixture] >> FORGETTING_SHIFT
    bands[band, _CHOICE], bands[band, _COUNT] = best - USUAL_MIXTURE, 0


@loop
def code_cells(
    coder: Coder, tables: Mixtures, bands: NDArray[np.int32], scale_bins: ScaleBins, cells: Integers
) -> None:
    """Code cells in place. Under a wide prior, a symbol stands for a group of cells, and raw bits pick one."""
    edges, scores = tables
    for i, scale_bin in enumerate(scale_bins):
        low_bits = max(scale_bin - FIRST_EVEN_BIN + BINS_PER_OCTAVE, 0) // BINS_PER_OCTAVE
        row, band = np.uint64(scale_bin - BINS_PER_OCTAVE * low_bits - FIRST_CELL_BIN), np.uint64(_BAND_OF[scale_bin])
        mixture, centred = np.uint64(bands[band, _CHOICE] + USUAL_MIXTURE), cells[i] + (1 << low_bits >> 1)
        group = centred >> low_bits
        symbol = min(abs(group), FAR_SYMBOL)
        if coder.state.is_reading:
            symbol = 0
            while symbol < FAR_SYMBOL and has_reached(coder, edges[mixture, row, np.uint64(symbol + 1)]):
                symbol += 1
        narrow(coder, edges[mixture, row, np.uint64(symbol)], edges[mixture, row, np.uint64(symbol + 1)])
        distance = symbol
        if symbol == FAR_SYMBOL:
            distance += code_number(coder, np.int64(_FAR_CELL), abs(group) - FAR_SYMBOL, LARGEST_DISTANCE >> low_bits)
        distance *= 1 - 2 * code_flag(coder, group < 0, TOTAL // 2 * (distance > 0))  # 0 has no sign
        cells[i] = distance
        if low_bits:
            cells[i] = (distance << low_bits) + code_bits(coder, centred, low_bits) - (1 << low_bits >> 1)
        for each in range(_CHOICE):
            bands[band, each] += scores[row, np.uint64(symbol), each]
        bands[band, _COUNT] += 1
        if bands[band, _COUNT] == CELLS_PER_CHOICE:
            _choose_mixture(bands, band)
