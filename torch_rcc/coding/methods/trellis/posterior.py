"""Coding by the codebook trellis of Gaussians whose means and scales the decoder does not know.

The scales are never sent. Each step offers the same choice, and a narrow element draws on what its wider neighbours
leave, through the trellis's states. A class of wide elements takes its values from the prior. In a class of narrow
ones the trellis picks dithers, and their cells on a grid are entropy-coded: hybrid coding, with paths for candidates.
"""

import zlib
from collections.abc import Iterator

import numpy as np

from torch_rcc.coding.arithmetic.kernels import Floats, Integers
from torch_rcc.coding.arithmetic.portable import LN2
from torch_rcc.coding.arithmetic.priors import BINS_PER_OCTAVE, Prior, scale_bins_of
from torch_rcc.coding.arithmetic.randomness import Key, subkey
from torch_rcc.coding.entropy.labels import Layout, read_labels, write_labels
from torch_rcc.coding.entropy.symbols import SymbolReader, SymbolWriter
from torch_rcc.coding.format.trellis import (
    FEWEST_POSTERIOR_ELEMENTS,
    NARROWING_DIVISOR,
    POSTERIOR_CHUNKS,
    WIDEST_CELL,
    WIDTH_BITS,
    ClassCoding,
)
from torch_rcc.coding.methods.chunked import posterior as chunked
from torch_rcc.coding.methods.chunked.search import NEGLIGIBLE_SHARE, unsearched_normals
from torch_rcc.coding.methods.dither import Grid
from torch_rcc.coding.methods.trellis.check import is_faithful_posterior
from torch_rcc.coding.methods.trellis.classes import MOST_EXCESS_BITS, choose_classes
from torch_rcc.coding.methods.trellis.codebook import coder
from torch_rcc.coding.methods.trellis.codebook.sizing import Targets
from torch_rcc.coding.settings import Settings

_LEAST_BITS = 60  # the least KL of a class that is coded by a path
_LEAST_DITHER_BITS = (1.25, 0.3)  # the narrowness from which a class takes dithers: at first, and if that fails
_PATH_BITS = 2.2  # for each element, of what the path says beside its cell
_SCALES_PER_CELL = 5.9  # an element that is wider has the rest of its noise added by the encoder
_WIDEST, _FURTHEST = 1.2, 3.3  # of a scale and a mean that values from the prior can reach
_NORMAL_ENTROPY_BITS = 2.047


def _cell_width(number: int) -> float:
    """Return the cell width that ``number`` names. Each is about 9% narrower than the last, and exact in binary."""
    octave, place = divmod(number, BINS_PER_OCTAVE)
    return WIDEST_CELL * (1 - place / (2 * BINS_PER_OCTAVE)) / 2**octave


def _grid(dithers: Floats, width: float) -> tuple[Grid, Prior]:
    """Return the grid of these dithers, and the prior under which its cells are coded.

    A point's chance follows the prior at the point, and a narrower prior's mass in its cell comes near that.
    """
    scale = np.sqrt(1 - width * width / NARROWING_DIVISOR)
    return Grid.of(dithers, width), Prior(scale_bins_of(np.full(len(dithers), scale)))


def _kl_bits(means: Floats, scales: Floats) -> Floats:
    return (means**2 + scales**2 - 1) / (2 * LN2) - np.log2(scales)


def _members(labels: np.ndarray) -> Iterator[Integers]:
    return (np.flatnonzero(labels == label) for label in np.flatnonzero(np.bincount(labels)))


def encode(
    writer: SymbolWriter, means: Floats, scales: Floats, key: Key, settings: Settings, shape: tuple[int, ...]
) -> Floats:
    """Return a sample of ``N(means, scales**2)``, under a standard normal prior."""
    scales = chunked.representable(means, scales)
    if len(means) >= FEWEST_POSTERIOR_ELEMENTS:
        classes = choose_classes(-np.log2(scales).clip(max=0), shape)
        for least_dither_bits in _LEAST_DITHER_BITS:
            trial = writer.branch()
            trial.field(0, 1)
            z = _encode_classes(trial, means, scales, classes, least_dither_bits, key, settings.effort)
            if is_faithful_posterior(means, scales, z):
                writer.adopt(trial)
                return z
        writer.field(1, 1)
    return chunked.encode(writer, means, scales, subkey(key, 0), POSTERIOR_CHUNKS, 0.0)


def _encode_classes(
    writer: SymbolWriter,
    means: Floats,
    scales: Floats,
    classes: tuple[Layout, Integers] | None,
    least_dither_bits: float,
    key: Key,
    effort: int,
) -> Floats:
    kl_bits = _kl_bits(means, scales)
    z, is_left = np.empty(len(means)), np.zeros(len(means), bool)
    writer.field(int(classes is not None), 1)
    if classes is not None:
        write_labels(writer, *classes)
    labels = np.zeros(len(z), np.int64) if classes is None else classes[0].spread(classes[1], len(z))
    for number, members in enumerate(_members(labels), 1):
        coding, is_outlier = _plan(means[members], scales[members], kl_bits[members], kl_bits.sum(), least_dither_bits)
        writer.field(coding, 2)
        if coding == ClassCoding.CHUNKS:
            is_left[members] = True
        elif coding == ClassCoding.UNSENT:
            z[members] = unsearched_normals(subkey(key, number), len(members))
        else:
            writer.positions(np.flatnonzero(is_outlier))
            is_left[members[is_outlier]], members = True, members[~is_outlier]
            send = _encode_normals if coding == ClassCoding.NORMALS else _encode_dithers
            z[members] = send(writer, means[members], scales[members], subkey(key, number), effort)
    if is_left.any():
        z[is_left] = chunked.encode(writer, means[is_left], scales[is_left], subkey(key, 0), POSTERIOR_CHUNKS, 0.0)
    return z


def _plan(
    means: Floats, scales: Floats, kl_bits: Floats, all_bits: float, least_dither_bits: float
) -> tuple[ClassCoding, np.ndarray]:
    """Return how a class is coded, and which of its members are outliers that cannot be coded so."""
    narrowness = -np.log2(scales).clip(max=0)
    coding = ClassCoding.DITHERS if narrowness.mean() >= least_dither_bits else ClassCoding.NORMALS
    is_outlier = narrowness > narrowness.mean() + MOST_EXCESS_BITS
    if coding == ClassCoding.NORMALS:
        is_outlier |= (scales > _WIDEST) | (np.abs(means) > _FURTHEST)
    if kl_bits.sum() <= NEGLIGIBLE_SHARE * all_bits and kl_bits.max() < 0.05:
        coding = ClassCoding.UNSENT
    elif np.count_nonzero(~is_outlier) < FEWEST_POSTERIOR_ELEMENTS or kl_bits[~is_outlier].sum() < _LEAST_BITS:
        coding = ClassCoding.CHUNKS
    return coding, is_outlier


def dither_targets(means: Floats, scales: Floats, key: Key) -> tuple[Targets, Floats, int]:
    """Return the targets in cells, the means that they aim at, and the number of the cells' width."""
    wanted = 2 ** (np.log2(scales).mean() + _NORMAL_ENTROPY_BITS + _PATH_BITS)
    number = int(np.clip(round(BINS_PER_OCTAVE * np.log2(WIDEST_CELL / wanted)), 0, 2**WIDTH_BITS - 1))
    width = _cell_width(number)
    deviations = np.minimum(scales, width / _SCALES_PER_CELL)
    private = np.random.default_rng([int(key), zlib.crc32(means.tobytes())])  # the decoder needs none of it
    aims = means + np.sqrt(scales**2 - deviations**2) * private.standard_normal(len(means))
    return Targets.of(aims / width - np.rint(aims / width), deviations / width, True), aims, number


def _send(writer: SymbolWriter, targets: Targets, kl_bits: float, key: Key, effort: int) -> Floats:
    count, use = len(targets.means), "dither" if targets.is_dither else "posterior"
    request = coder.CodebookRequest(targets, np.arange(count, dtype=np.uint32), use, kl_bits, False)  # type: ignore[arg-type]
    return coder.encode(writer, request, np.ones(count, np.int32), key, effort)


def _encode_normals(writer: SymbolWriter, means: Floats, scales: Floats, key: Key, effort: int) -> Floats:
    kl_bits = float(_kl_bits(means, scales).sum())
    return _send(writer, Targets.of(means, scales, False), kl_bits, key, effort)


def _encode_dithers(writer: SymbolWriter, means: Floats, scales: Floats, key: Key, effort: int) -> Floats:
    targets, aims, number = dither_targets(means, scales, key)
    writer.field(number, WIDTH_BITS)
    path_bits = float((-np.log2(targets.deviations) - _NORMAL_ENTROPY_BITS).sum())
    dithers = _send(writer, targets, path_bits, key, effort)
    grid, prior = _grid(dithers, _cell_width(number))
    return grid.encode(writer, aims, prior)


def decode(reader: SymbolReader, count: int, key: Key, settings: Settings) -> Floats:
    if count < FEWEST_POSTERIOR_ELEMENTS or reader.field(1):
        return chunked.decode(reader, count, subkey(key, 0), POSTERIOR_CHUNKS, 0.0)
    z, is_left, labels = np.empty(count), np.zeros(count, bool), np.zeros(count, np.int64)
    if reader.field(1):
        layout, part_labels = read_labels(reader, count)
        labels = layout.spread(part_labels, count)
    for number, members in enumerate(_members(labels), 1):
        coding = ClassCoding(reader.field(2))
        if coding == ClassCoding.CHUNKS:
            is_left[members] = True
        elif coding == ClassCoding.UNSENT:
            z[members] = unsearched_normals(subkey(key, number), len(members))
        else:
            is_left[members[reader.positions(len(members))]] = True
            members = members[~is_left[members]]
            z[members] = _decode_class(reader, coding, len(members), subkey(key, number), settings.effort)
    if is_left.any():
        z[is_left] = chunked.decode(reader, np.count_nonzero(is_left), subkey(key, 0), POSTERIOR_CHUNKS, 0.0)
    return z


def _decode_class(reader: SymbolReader, coding: ClassCoding, count: int, key: Key, effort: int) -> Floats:
    if coding == ClassCoding.NORMALS:
        return coder.decode(reader, False, np.ones(count, np.int32), key, effort)
    width = _cell_width(reader.field(WIDTH_BITS))
    grid, prior = _grid(coder.decode(reader, True, np.ones(count, np.int32), key, effort), width)
    return grid.decode(reader, prior)
