"""Decoding a pass of version 2's ``trellis``: corrections of the prior, then the weak elements, then the strong."""

from enum import IntEnum

import numpy as np

from torch_rcc.coding.arithmetic.kernels import Floats, ScaleBins
from torch_rcc.coding.arithmetic.priors import BIN_SCALES, BINS_PER_OCTAVE, Prior
from torch_rcc.coding.arithmetic.randomness import Key, subkey
from torch_rcc.coding.entropy.labels import read_labels
from torch_rcc.coding.entropy.symbols import SymbolReader, damaged
from torch_rcc.coding.format.trellis import FALLBACK, MOST_CORRECTIONS, OCTAVES, SIGMAS, STATE_BITS, CorrectionKind
from torch_rcc.coding.methods import dither, hybrid
from torch_rcc.coding.methods.chunked.search import unsearched_normals
from torch_rcc.coding.methods.trellis.correction import Correction
from torch_rcc.coding.methods.trellis.shifts import shifted
from torch_rcc.coding.methods.trellis.weak import weights_by_bin, widened
from torch_rcc.coding.settings import Settings
from torch_rcc.coding.version2 import cells, codebook

_FEWEST_ELEMENTS, _MOST_ATTEMPTS = 64, 8
_FIRST_STRONG_BINS = np.searchsorted(BIN_SCALES, [0.5, 0.75, 1.25, 3.0])
_SHIFT_BITS, _LEAST_SHIFT = 8, -96


class _WeakCoding(IntEnum):
    """The code that says how the weak elements of a pass are sent."""

    TRELLIS = 0
    CHUNKS = 1
    UNSENT = 2
    CHUNKS_FROM_A_BIN = 3  # by chunks from a named scale bin up, and unsent below it


def decode(reader: SymbolReader, prior: Prior, key: Key, settings: Settings) -> Floats:
    if len(prior) < _FEWEST_ELEMENTS:
        return dither.decode(reader, prior, key)
    scale_bins, attempt = _read_corrections(reader, prior.scale_bins), reader.count("the attempt", _MOST_ATTEMPTS - 1)
    if attempt == 0:
        return _decode_parts(reader, scale_bins, subkey(key, 0), settings.effort)
    return (hybrid if attempt == 1 else dither).decode(reader, Prior(scale_bins), subkey(key, attempt), FALLBACK)


def _read_corrections(reader: SymbolReader, scale_bins: ScaleBins) -> ScaleBins:
    for _ in range(MOST_CORRECTIONS + 1):
        code = reader.count("the kind of a correction", 1 + len(CorrectionKind))
        if code == 0:
            return scale_bins
        if code == 1:
            octaves, shifts = np.flatnonzero(np.bincount(scale_bins // BINS_PER_OCTAVE)), np.zeros(OCTAVES, np.int64)
            shifts[octaves] = reader.raw(np.full(len(octaves), _SHIFT_BITS)) + _LEAST_SHIFT
            scale_bins = shifted(scale_bins, shifts)
        else:
            correction = Correction(CorrectionKind(code - 2), *read_labels(reader, len(scale_bins)))
            scale_bins = correction.applied_to(scale_bins)
    raise damaged("it corrects its prior too often")


def _decode_parts(reader: SymbolReader, scale_bins: ScaleBins, key: Key, effort: int) -> Floats:
    first_strong = int(_FIRST_STRONG_BINS[reader.field(2)])
    outliers = reader.positions(len(scale_bins)) if reader.field(1) else np.empty(0, np.int64)
    if (scale_bins[outliers] >= first_strong).any():
        raise damaged("an outlier is not a weak element")
    scale_bins, z = widened(scale_bins, outliers), np.empty(len(scale_bins))
    strong = np.flatnonzero(scale_bins >= first_strong)
    if len(strong) < len(z):
        z = _decode_weak(reader, scale_bins, first_strong, subkey(key, 4), effort)
    if len(strong) and reader.field(1):
        z[strong] = hybrid.decode(reader, Prior(scale_bins[strong]), subkey(key, 5), FALLBACK)
    elif len(strong):
        z[strong] = cells.decode(reader, scale_bins[strong], subkey(key, 5), STATE_BITS[effort])
    return z


def _decode_weak(reader: SymbolReader, scale_bins: ScaleBins, first_strong: int, key: Key, effort: int) -> Floats:
    """Return a value for every element, which means nothing for a strong one."""
    coding = reader.count("the way of the weak elements", max(_WeakCoding))
    if coding == _WeakCoding.TRELLIS:
        weights = weights_by_bin(first_strong)[scale_bins]
        return codebook.decode(reader, False, weights, key, effort) * SIGMAS[scale_bins]
    if coding == _WeakCoding.UNSENT:
        return unsearched_normals(key, len(scale_bins)) * SIGMAS[scale_bins]
    first_sent, z = 0, np.empty(len(scale_bins))
    if coding == _WeakCoding.CHUNKS_FROM_A_BIN:
        first_sent = reader.count("the first scale bin that is sent", first_strong - 1)
        z = unsearched_normals(subkey(key, 3), len(scale_bins)) * SIGMAS[scale_bins]
    sent = np.flatnonzero((scale_bins >= first_sent) & (scale_bins < first_strong))
    z[sent] = hybrid.decode(reader, Prior(scale_bins[sent]), key, FALLBACK)
    return z
