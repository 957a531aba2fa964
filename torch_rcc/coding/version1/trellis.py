"""Decoding a pass of version 1's ``trellis``: one shift of the prior, then the cell trellis over every element."""

import numpy as np

from torch_rcc.coding.arithmetic.kernels import Floats
from torch_rcc.coding.arithmetic.priors import BIN_COUNT, BINS_PER_OCTAVE, Prior
from torch_rcc.coding.arithmetic.randomness import Key, subkey
from torch_rcc.coding.entropy.symbols import SymbolReader
from torch_rcc.coding.format.trellis import NARROWEST_CELL_BIN
from torch_rcc.coding.methods import dither, hybrid
from torch_rcc.coding.settings import Settings
from torch_rcc.coding.version2 import cells

_STATE_BITS = {1: 8, 2: 9, 3: 10, 4: 12, 5: 14}
_FEWEST_ELEMENTS = 64
_SHIFT_BITS, _SHIFT_STEP, _LEAST_SHIFT = 5, BINS_PER_OCTAVE // 2, -12
_FALLBACK = Settings("hybrid", chunk_bits=6, extra_bits=7)


def decode(reader: SymbolReader, prior: Prior, key: Key, settings: Settings) -> Floats:
    if len(prior) < _FEWEST_ELEMENTS:
        return dither.decode(reader, prior, key)
    shift = np.int16((reader.field(_SHIFT_BITS) + _LEAST_SHIFT) * _SHIFT_STEP)
    scale_bins = np.clip(prior.scale_bins + shift, NARROWEST_CELL_BIN, BIN_COUNT - 1)
    if reader.learned("stands in", 1, 2)[0]:
        return hybrid.decode(reader, Prior(scale_bins), subkey(key, 3), _FALLBACK)
    return cells.decode(reader, scale_bins, key, _STATE_BITS[settings.effort])
