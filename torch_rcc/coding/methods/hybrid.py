"""Hybrid coding of the Gaussian channel, in chunks (Theis & Yosri 2022, Algorithm 2).

Candidates are dithered quantisations of ``y``, so all of them land near it. The encoder sends the
winner's index N* and its cells K*. The paper lays its grid on the prior's CDF and sends K* at a
fixed rate. Here the grid lies on ``z`` itself and K* is entropy-coded given the winning dither. A
chunk's cost to search then does not depend on ``y``, and outliers need no escape.

Where the prior is hardly wider than a cell there is nothing to gain (the paper's M = 1), and
elements go by ordered random coding.
"""

import numpy as np

from torch_rcc.coding.arithmetic.kernels import Floats, Integers
from torch_rcc.coding.arithmetic.priors import Prior
from torch_rcc.coding.arithmetic.randomness import Key, subkey
from torch_rcc.coding.entropy.symbols import SymbolReader, SymbolWriter
from torch_rcc.coding.format.chunked import CELL_KL_BITS, CELL_WIDTH, NARROWEST_GRID_SCALE
from torch_rcc.coding.methods import orc
from torch_rcc.coding.methods.chunked.search import look_up, read_indices, search_dithers, uniform_candidates
from torch_rcc.coding.methods.dither import Grid
from torch_rcc.coding.settings import Settings


def _chunk_bounds(count: int, bits_each: float, settings: Settings) -> Integers:
    return np.append(np.arange(0, count, max(1, int(settings.chunk_bits / bits_each))), count)


def _winning_dithers(indices: Integers, bounds: Integers, key: Key) -> Floats:
    return look_up(uniform_candidates(), key, np.repeat(indices, np.diff(bounds)))


def encode_on_grid(
    writer: SymbolWriter,
    y: Floats,
    noise_scales: Floats | float,
    steps: Floats | float,
    prior: Prior,
    key: Key,
    settings: Settings,
    bits_each: float = CELL_KL_BITS,
) -> Floats:
    """Send Gaussians that each fit within one step, and return the sample.

    The KL of each from a uniform cell must be at most ``bits_each``.
    """
    bounds, centres = _chunk_bounds(len(y), bits_each, settings), y / steps
    counts = 1 << np.ceil(np.diff(bounds) * bits_each).astype(np.int64) + settings.extra_bits
    curvatures = np.broadcast_to((steps / noise_scales) ** 2 / 2, y.shape)
    indices = search_dithers(centres, curvatures, bounds, counts, key)
    writer.numbers("grid indices", indices)
    return Grid.of(_winning_dithers(indices, bounds, key), steps).encode(writer, y, prior)


def decode_on_grid(
    reader: SymbolReader,
    steps: Floats | float,
    prior: Prior,
    key: Key,
    settings: Settings,
    bits_each: float = CELL_KL_BITS,
) -> Floats:
    bounds = _chunk_bounds(len(prior), bits_each, settings)
    indices = read_indices(reader, "grid indices", len(bounds) - 1)
    return Grid.of(_winning_dithers(indices, bounds, key), steps).decode(reader, prior)


def _narrow_and_wide(prior: Prior) -> tuple[Integers, Integers]:
    is_wide = prior.scales >= NARROWEST_GRID_SCALE
    return np.flatnonzero(~is_wide), np.flatnonzero(is_wide)


def encode(writer: SymbolWriter, y: Floats, prior: Prior, key: Key, settings: Settings) -> Floats:
    narrow, wide = _narrow_and_wide(prior)
    z = np.empty(len(y))
    z[narrow] = orc.encode(writer, y[narrow], prior[narrow], key, settings)
    z[wide] = encode_on_grid(writer, y[wide], 1.0, CELL_WIDTH, prior[wide], subkey(key, 2), settings)
    return z


def decode(reader: SymbolReader, prior: Prior, key: Key, settings: Settings) -> Floats:
    narrow, wide = _narrow_and_wide(prior)
    z = np.empty(len(prior))
    z[narrow] = orc.decode(reader, prior[narrow], key, settings)
    z[wide] = decode_on_grid(reader, CELL_WIDTH, prior[wide], subkey(key, 2), settings)
    return z
