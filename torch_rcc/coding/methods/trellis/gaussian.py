"""Coding one pass of the Gaussian channel: correct the prior, split weak elements from strong, code each, and check.

                           ┌─ weak ───► codebook trellis ─┐
y, prior ──► correction ───┤                              ├──► check ──► z
                           └─ strong ─► cell trellis ─────┘      └─► if it fails: hybrid, then dither
"""

import numpy as np

from torch_rcc.coding.arithmetic.kernels import Floats, Integers, ScaleBins, kernel
from torch_rcc.coding.arithmetic.portable import LN2
from torch_rcc.coding.arithmetic.priors import BIN_COUNT, Prior
from torch_rcc.coding.arithmetic.randomness import Key, subkey
from torch_rcc.coding.arithmetic.threads import run_in_parallel
from torch_rcc.coding.entropy.symbols import SymbolReader, SymbolWriter, damaged
from torch_rcc.coding.format.orc import OUTLIER_WIDENING_BINS
from torch_rcc.coding.format.trellis import (
    FALLBACK,
    FEWEST_ELEMENTS,
    FIRST_STRONG_BINS,
    MOST_ATTEMPTS,
    OUTLIER_BIN,
    SHORT_PART,
    STATE_BITS,
)
from torch_rcc.coding.methods import dither, hybrid
from torch_rcc.coding.methods.trellis import weak_codebook, weak_coding
from torch_rcc.coding.methods.trellis.cells import coder as cells
from torch_rcc.coding.methods.trellis.check import is_faithful
from torch_rcc.coding.methods.trellis.correction import read_corrections, write_corrections
from torch_rcc.coding.settings import Settings
from torch_rcc.errors import RCCError

_OUTLIER_SIGMAS = 3.3  # the codebook has few values further out

_LEAST_CELL_NATS = 300 * LN2  # a shorter path is mostly start and end
_HEAVY_SHARE = 0.2  # of the KL, in elements past two deviations; a normal signal of scale 1 has 0.03
_PRECISIONS = 1 / weak_codebook.SIGMAS**2
_NATS_AT_ZERO = np.log(weak_codebook.SIGMAS) + (_PRECISIONS - 1) / 2


@kernel
def _sum_by_bin(y: Floats, scale_bins: ScaleBins) -> tuple[Floats, Floats, Integers]:
    nats, far, outliers = np.zeros((BIN_COUNT, 2)), np.zeros(BIN_COUNT), np.empty(len(y), np.int64)
    count = 0
    for i in range(len(y)):
        scale_bin = np.uint16(scale_bins[i])
        square = min(y[i] * y[i] * _PRECISIONS[scale_bin], 16.0)
        nats[scale_bin, i & 1] += _NATS_AT_ZERO[scale_bin] + square / 2  # two sums, so that neighbours need not wait
        if square > 4:
            far[scale_bin] += square / 2
            if square > _OUTLIER_SIGMAS**2:
                outliers[count], count = i, count + 1
    return nats, far, outliers[:count]


def _survey(y: Floats, scale_bins: ScaleBins) -> tuple[Floats, Floats, Integers]:
    """Return each scale bin's KL, with an outlier as a few bits; the part of it that is far out; and the outliers."""
    nats, far, outliers = _sum_by_bin(y, scale_bins)
    return nats.sum(axis=1), far, outliers


def _choose_split(nats: Floats, far: Floats) -> int:
    """Return the index into ``FIRST_STRONG_BINS`` at which weak elements end and strong ones start.

    The threshold is a scale of 1.25. It is 0.75 if the elements between have heavy tails, or if most of the KL lies
    above 1.25, since cells then do better. It rises, up to 3, while the strong elements hold too few bits for a path.
    """
    middle = slice(FIRST_STRONG_BINS[1], FIRST_STRONG_BINS[2])
    split = (
        1
        if far[middle].sum() > _HEAVY_SHARE * nats[middle].sum()
        or nats[FIRST_STRONG_BINS[2] :].sum() > nats[: FIRST_STRONG_BINS[2]].sum()
        else 2
    )
    while split < len(FIRST_STRONG_BINS) - 1 and 0 < nats[FIRST_STRONG_BINS[split] :].sum() < _LEAST_CELL_NATS:
        split += 1
    return split


def _widened(scale_bins: ScaleBins, outliers: Integers) -> ScaleBins:
    """Return the scale bins with those of ``outliers`` raised, so that they count as strong elements."""
    if len(outliers):
        scale_bins = scale_bins.copy()
        scale_bins[outliers] = np.maximum(scale_bins[outliers] + OUTLIER_WIDENING_BINS, OUTLIER_BIN)
    return scale_bins


def _encode_parts(writer: SymbolWriter, y: Floats, scale_bins: ScaleBins, key: Key, effort: int) -> Floats:
    nats, far, outliers = _survey(y, scale_bins)
    split = _choose_split(nats, far)
    first_strong, outliers = int(FIRST_STRONG_BINS[split]), outliers[scale_bins[outliers] < FIRST_STRONG_BINS[split]]
    writer.field(split, 2)
    writer.field(int(len(outliers) > 0), 1)
    if len(outliers):
        writer.positions(outliers)
        nats -= _survey(y[outliers], scale_bins[outliers])[0]
        scale_bins = _widened(scale_bins, outliers)
        nats += _survey(y[outliers], scale_bins[outliers])[0]
    strong = np.flatnonzero(scale_bins >= first_strong)

    def send_strong() -> Floats:
        return _encode_strong(writer, y[strong], scale_bins[strong], nats[first_strong:].sum(), subkey(key, 5), effort)

    def send_weak(place: SymbolWriter) -> Floats:
        return weak_coding.encode(place, y, scale_bins, first_strong, nats, subkey(key, 4), effort)

    if len(strong) in (0, len(y)):
        return send_strong() if len(strong) else send_weak(writer)
    if weak_coding.takes_a_path(nats, first_strong):
        with writer.gap() as gap:
            strong_z, z = run_in_parallel(lambda send: send(), [send_strong, lambda: send_weak(gap)])
    else:
        z, strong_z = send_weak(writer), send_strong()
    z[strong] = strong_z
    return z


def _encode_strong(
    writer: SymbolWriter, y: Floats, scale_bins: ScaleBins, nats: float, key: Key, effort: int
) -> Floats:
    is_short = nats < _LEAST_CELL_NATS or len(y) < FEWEST_ELEMENTS
    writer.field(int(is_short), 1)
    if is_short:
        return hybrid.encode(writer, y, Prior(scale_bins), key, SHORT_PART)
    return cells.encode(writer, y, scale_bins, key, effort)


def _decode_parts(reader: SymbolReader, scale_bins: ScaleBins, key: Key, effort: int) -> Floats:
    first_strong = int(FIRST_STRONG_BINS[reader.field(2)])
    outliers = reader.positions(len(scale_bins)) if reader.field(1) else np.empty(0, np.int64)
    if (scale_bins[outliers] >= first_strong).any():
        raise damaged("an outlier is not a weak element")
    scale_bins, z = _widened(scale_bins, outliers), np.empty(len(scale_bins))
    strong = np.flatnonzero(scale_bins >= first_strong)
    if len(strong) < len(z):
        z = weak_coding.decode(reader, scale_bins, first_strong, subkey(key, 4), effort)
    if len(strong) and reader.field(1):
        z[strong] = hybrid.decode(reader, Prior(scale_bins[strong]), subkey(key, 5), SHORT_PART)
    elif len(strong):
        z[strong] = cells.decode(reader, scale_bins[strong], subkey(key, 5), STATE_BITS[effort])
    return z


def encode(writer: SymbolWriter, y: Floats, prior: Prior, key: Key, settings: Settings) -> Floats:
    """Send ``y`` and return the sample. One that fails the check is coded again, by hybrid and then by dither."""
    if len(y) < FEWEST_ELEMENTS:
        return dither.encode(writer, y, prior, key)
    scale_bins = write_corrections(writer, y, prior)
    for attempt in range(MOST_ATTEMPTS):
        trial, trial_key = writer.branch(), subkey(key, attempt)
        trial.count(attempt)
        if attempt == 0:
            z = _encode_parts(trial, y, scale_bins, trial_key, settings.effort)
        else:
            z = (hybrid if attempt == 1 else dither).encode(trial, y, Prior(scale_bins), trial_key, FALLBACK)
        if is_faithful(y, z, scale_bins):
            writer.adopt(trial)
            return z
    raise RCCError("even exact coding gives a sample that fails the encoder's check; y is too large for its noise")


def decode(reader: SymbolReader, prior: Prior, key: Key, settings: Settings) -> Floats:
    if len(prior) < FEWEST_ELEMENTS:
        return dither.decode(reader, prior, key)
    scale_bins, attempt = read_corrections(reader, prior.scale_bins), reader.count("the attempt", MOST_ATTEMPTS - 1)
    if attempt == 0:
        return _decode_parts(reader, scale_bins, subkey(key, 0), settings.effort)
    return (hybrid if attempt == 1 else dither).decode(reader, Prior(scale_bins), subkey(key, attempt), FALLBACK)
