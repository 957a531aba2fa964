"""Decoding a posterior of version 2's ``trellis``: a path for each class of elements, and chunks for the rest."""

import numpy as np

from torch_rcc.coding.arithmetic.kernels import Floats
from torch_rcc.coding.arithmetic.randomness import Key, subkey
from torch_rcc.coding.entropy.labels import read_labels
from torch_rcc.coding.entropy.symbols import SymbolReader
from torch_rcc.coding.format.trellis import POSTERIOR_CHUNKS
from torch_rcc.coding.methods.chunked import posterior as chunked
from torch_rcc.coding.methods.chunked.search import unsearched_normals
from torch_rcc.coding.methods.trellis.classes import members_of
from torch_rcc.coding.methods.trellis.dithers import grid_of
from torch_rcc.coding.settings import Settings
from torch_rcc.coding.version2 import codebook

_FEWEST_ELEMENTS, _WIDTH_BITS = 48, 9
_NORMALS, _DITHERS, _CHUNKS, _UNSENT = range(4)


def decode(reader: SymbolReader, count: int, key: Key, settings: Settings, bound: float) -> Floats:
    if count < _FEWEST_ELEMENTS or reader.field(1):
        return chunked.decode(reader, count, subkey(key, 0), POSTERIOR_CHUNKS, 0.0)
    z, is_left = np.empty(count), np.zeros(count, bool)
    for number, members in enumerate(members_of(read_labels(reader, count) if reader.field(1) else None, count), 1):
        coding = reader.field(2)
        if coding == _CHUNKS:
            is_left[members] = True
        elif coding == _UNSENT:
            z[members] = unsearched_normals(subkey(key, number), len(members))
        else:
            is_left[members[reader.positions(len(members))]] = True
            members = members[~is_left[members]]
            z[members] = _decode_class(reader, coding, len(members), subkey(key, number), settings.effort)
    if is_left.any():
        z[is_left] = chunked.decode(reader, np.count_nonzero(is_left), subkey(key, 0), POSTERIOR_CHUNKS, 0.0)
    return z


def _decode_class(reader: SymbolReader, coding: int, count: int, key: Key, effort: int) -> Floats:
    if coding == _NORMALS:
        return codebook.decode(reader, False, np.ones(count, np.int32), key, effort)
    width_number = reader.field(_WIDTH_BITS)
    grid, prior = grid_of(codebook.decode(reader, True, np.ones(count, np.int32), key, effort), width_number)
    return grid.decode(reader, prior)
