"""Correcting, from the data, a prior that is far off or all 0. The corrections travel in the string.

Each is applied to the result of the one before. One kind shifts the scales of each octave, and one those of each index
of an axis. The third gives parts of the tensor scales of their own, for a signal that lies in some and not in others.
"""

from collections.abc import Iterator
from itertools import islice
from typing import NamedTuple

import numpy as np

from torch_rcc.coding.arithmetic.kernels import Floats, Integers, ScaleBins, kernel
from torch_rcc.coding.arithmetic.portable import LN2
from torch_rcc.coding.arithmetic.priors import BIN_COUNT, BIN_SCALES, BINS_PER_OCTAVE, Prior, scale_bins_of
from torch_rcc.coding.entropy.labels import (
    FIELD_BITS,
    Layout,
    cheapest_labels,
    label_bits,
    layouts_of_axes,
    read_labels,
    write_labels,
)
from torch_rcc.coding.entropy.symbols import SymbolReader, SymbolWriter, damaged
from torch_rcc.coding.format.trellis import (
    BINS_PER_SHIFT,
    LEAST_SHIFT,
    MOST_REPAIRS,
    MOST_SMALL_SHIFTS,
    SHIFT_BITS,
    UNSHIFTED_LABEL,
    CorrectionKind,
)
from torch_rcc.coding.methods.trellis.fit import VARIANCES, Fit, nats_of

_OCTAVES = -(-BIN_COUNT // BINS_PER_OCTAVE)

_SAMPLE = 8191  # elements on which shifts are chosen
_LEAST_SAVING = 0.02  # the share of the KL that a correction must save; the coders absorb smaller errors
_LEAST_LATER_SAVING = 0.005  # the same, once a signal is known to lie in parts
_LEAST_SMALL_SAVING = 0.001  # the share of the KL that a small shift along an axis must save
_LARGEST_SMALL_SHIFT = 6  # in scale bins
_DAMPING = 20.0  # curvature that is added in favour of no shift
_CHANGE_NATS = 9.0  # about what a run of labels takes to write
_FAINTEST_LABEL = 1 + int(np.searchsorted(BIN_SCALES, 1 / 32)) // BINS_PER_SHIFT


class _Correction(NamedTuple):
    """One correction of the scale bins, with a value for each octave or part, and the nats that it saves."""

    kind: CorrectionKind
    values: Integers
    layout: Layout = Layout(1, 1)
    saved_nats: float = 0.0

    def applied_to(self, scale_bins: ScaleBins) -> ScaleBins:
        if self.kind == CorrectionKind.OCTAVES:
            moved = np.arange(BIN_COUNT) + BINS_PER_SHIFT * np.repeat(self.values, BINS_PER_OCTAVE)[:BIN_COUNT]
            return moved.clip(0, BIN_COUNT - 1).astype(np.int16)[scale_bins]
        if self.kind == CorrectionKind.SHIFTS:
            shifts = self.layout.spread((self.values - UNSHIFTED_LABEL).astype(np.int16), len(scale_bins))
            return (scale_bins + shifts).clip(0, BIN_COUNT - 1)
        named = self.layout.spread(_bins_named(self.values), len(scale_bins))
        return np.where(named < 0, scale_bins, named)


def _bins_named(labels: Integers) -> ScaleBins:
    return np.minimum(BINS_PER_SHIFT * (labels - 1), BIN_COUNT - 1).astype(np.int16)


def _octaves_in(scale_bins: ScaleBins) -> Integers:
    return np.flatnonzero(np.bincount(scale_bins // BINS_PER_OCTAVE))


def write_corrections(writer: SymbolWriter, y: Floats, prior: Prior) -> ScaleBins:
    """Choose and write the corrections that make ``prior`` fit ``y``, and return the corrected scale bins."""
    scale_bins, share = prior.scale_bins, _LEAST_SAVING
    for _ in range(MOST_REPAIRS):
        kl_nats = (fit := Fit(y, scale_bins, prior.shape)).kl_nats
        best = max(
            [_octave_shifts(y, scale_bins), *_part_scales(fit, prior.shape, share)],
            key=lambda option: option.saved_nats,
        )
        if best.saved_nats > share * kl_nats:
            scale_bins, share = (
                _write(writer, best, scale_bins),
                _LEAST_LATER_SAVING if best.kind == CorrectionKind.SCALES else share,
            )
            continue
        # The prior is about right, and a step of Newton's method along each axis can refine it.
        for correction in islice(_axis_shifts(fit, prior.shape, _LEAST_SMALL_SAVING * kl_nats), MOST_SMALL_SHIFTS):
            scale_bins = _write(writer, correction, scale_bins)
        break
    writer.count(0)
    return scale_bins


def _write(writer: SymbolWriter, correction: _Correction, scale_bins: ScaleBins) -> ScaleBins:
    writer.count(1 + correction.kind)
    if correction.kind == CorrectionKind.OCTAVES:
        shifts = correction.values[_octaves_in(scale_bins)]
        writer.raw(shifts - LEAST_SHIFT, np.full(len(shifts), SHIFT_BITS))
    else:
        write_labels(writer, correction.layout, correction.values)
    return correction.applied_to(scale_bins)


def read_corrections(reader: SymbolReader, scale_bins: ScaleBins) -> ScaleBins:
    for _ in range(MOST_REPAIRS + MOST_SMALL_SHIFTS + 1):
        if not (code := reader.count("the kind of a correction", len(CorrectionKind))):
            return scale_bins
        if (kind := CorrectionKind(code - 1)) == CorrectionKind.OCTAVES:
            octaves, shifts = _octaves_in(scale_bins), np.zeros(_OCTAVES, np.int64)
            shifts[octaves] = reader.raw(np.full(len(octaves), SHIFT_BITS)) + LEAST_SHIFT
            scale_bins = _Correction(kind, shifts).applied_to(scale_bins)
        else:
            layout, labels = read_labels(reader, len(scale_bins))
            scale_bins = _Correction(kind, labels, layout).applied_to(scale_bins)
    raise damaged("it corrects its prior too often")


@kernel
def _shifted_nats(y: Floats, scale_bins: ScaleBins, shifts: Integers) -> Floats:
    """Return the KL of each octave."""
    nats = np.zeros(_OCTAVES)
    for i, scale_bin in enumerate(scale_bins):
        octave = scale_bin // BINS_PER_OCTAVE
        nats[octave] += nats_of(y[i], min(max(scale_bin + BINS_PER_SHIFT * shifts[octave], 0), BIN_COUNT - 1))
    return nats


def _octave_shifts(y: Floats, scale_bins: ScaleBins) -> _Correction:
    """Return the best shift of each octave: none, or one that matches its power or its typical element's."""
    sample = np.arange(_SAMPLE) * 2654435761 % len(y) if len(y) > _SAMPLE else slice(None)
    weight, y, scale_bins = max(1, len(y) / _SAMPLE), y[sample], scale_bins[sample]
    octaves, ratios = scale_bins // BINS_PER_OCTAVE, np.square(y / BIN_SCALES[scale_bins]) + 1e-12
    counts = np.bincount(octaves, minlength=_OCTAVES)
    by_power = np.log2(np.bincount(octaves, ratios, _OCTAVES) / counts.clip(1) + 1e-12)
    by_logs = np.bincount(octaves, np.log2(ratios), _OCTAVES) / counts.clip(1) + 1.83  # less E log2 of a chi-square
    steps = np.rint(np.array([0 * by_power, by_power, by_logs]) * (BINS_PER_OCTAVE / BINS_PER_SHIFT / 2) * (counts > 0))
    options = steps.clip(LEAST_SHIFT, LEAST_SHIFT + 2**SHIFT_BITS - 1).astype(np.int64)
    nats = np.array([_shifted_nats(y, scale_bins, option) for option in options])
    nats[1:] += 2 * (weight > 1)  # on a sample, chance alone gains about half a nat
    saved = weight * (nats[0] - nats.min(axis=0)).sum() - SHIFT_BITS * LN2 * np.count_nonzero(counts)
    return _Correction(CorrectionKind.OCTAVES, options[nats.argmin(axis=0), np.arange(_OCTAVES)], saved_nats=saved)


def _axis_shifts(fit: Fit, shape: tuple[int, ...], least_nats: float) -> Iterator[_Correction]:
    """Yield small shifts along each axis, where they save more than ``least_nats``.

    Each axis is given what those before it have left of the common error.
    """
    common = 0.0
    for layout in layouts_of_axes(shape, in_pairs=False):
        slopes, curvatures = fit.derivatives(layout)
        slopes = slopes + common * curvatures
        shifts = np.rint(
            (-slopes / (curvatures + _DAMPING) * BINS_PER_OCTAVE / LN2).clip(
                -_LARGEST_SMALL_SHIFT, _LARGEST_SMALL_SHIFT
            )
        )
        logs, labels = shifts * LN2 / BINS_PER_OCTAVE, UNSHIFTED_LABEL + shifts.astype(np.int64)
        gained = -(slopes + curvatures * logs / 2) @ logs
        if gained > least_nats + LN2 * FIELD_BITS and (saved := gained - LN2 * label_bits(labels)) > least_nats:
            common += curvatures @ logs / curvatures.sum()
            yield _Correction(CorrectionKind.SHIFTS, labels, layout, saved)


def _most_saved_nats(kept: Floats, energies: Floats, sizes: Integers) -> float:
    """Return about the most that scales of their own could save the parts, alone or joined with their neighbours."""
    most, sums = 0.0, np.array([kept, energies, sizes])
    while True:
        most = max(most, (sums[0] - sums[2] * np.log1p(sums[1] / sums[2]) / 2 - _CHANGE_NATS / 2).clip(0).sum())
        if sums.shape[1] == 1:
            return float(most)
        sums = np.add.reduceat(sums, np.arange(0, sums.shape[1], 4), axis=1)


def _part_scales(fit: Fit, shape: tuple[int, ...], share: float) -> Iterator[_Correction]:
    """Yield a correction that gives parts their own scales, for each layout in which that might save enough."""
    for layout in (fit.stretches, *layouts_of_axes(shape)):
        (kept, energies), sizes = fit.costs(layout), layout.sizes(fit.count)
        if _most_saved_nats(kept, energies, sizes) <= share * kept.sum() / 2:  # as for any prior that fits
            continue
        highest = min(
            2 + int(scale_bins_of(np.sqrt(energies / sizes)).max()) // BINS_PER_SHIFT, 1 + BIN_COUNT // BINS_PER_SHIFT
        )
        choices = np.append(0, np.arange(_FAINTEST_LABEL, max(highest, _FAINTEST_LABEL) + 1))
        variances = VARIANCES[_bins_named(choices)]
        costs = (np.outer(sizes, np.log(variances) + 1 / variances - 1) + np.outer(energies, 1 / variances)) / 2
        costs[:, 0] = kept
        picks = cheapest_labels(costs, _CHANGE_NATS)
        saved = kept.sum() - costs[np.arange(len(picks)), picks].sum() - LN2 * label_bits(choices[picks])
        yield _Correction(CorrectionKind.SCALES, choices[picks], layout, saved)
