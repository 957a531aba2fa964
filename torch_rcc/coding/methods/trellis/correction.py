"""Correcting, from the data, a prior that is wrong in parts of a tensor. The corrections hold for one pass.

Each is applied to the result of the one before. One kind shifts the scales of each index of an axis. The other gives
parts of the tensor scales of their own, for a signal that lies in some and not in others.
"""

import math
from collections.abc import Iterator
from itertools import islice
from typing import NamedTuple

import numpy as np

from torch_rcc.coding.arithmetic.kernels import Floats, Integers, ScaleBins, kernel
from torch_rcc.coding.arithmetic.portable import LN2
from torch_rcc.coding.arithmetic.priors import BIN_COUNT, BIN_SCALES, BINS_PER_OCTAVE, scale_bins_of
from torch_rcc.coding.entropy.labels import (
    FIELD_BITS,
    Layout,
    cheapest_labels,
    label_bits,
    layouts_of_axes,
    read_labels,
    write_labels,
)
from torch_rcc.coding.entropy.packets import PacketReader, PacketWriter
from torch_rcc.coding.format.packets import Model
from torch_rcc.coding.format.trellis import BINS_PER_SHIFT, MOST_CORRECTIONS, UNSHIFTED_LABEL, CorrectionKind
from torch_rcc.coding.methods.trellis.fit import VARIANCES, Fit

_MOST_SMALL_SHIFTS = 3
_LEAST_SAVING = 0.02  # the share of the KL that a correction must save; the coders absorb smaller errors
_LEAST_LATER_SAVING = 0.005  # the same, once a signal is known to lie in parts
_LEAST_SMALL_SAVING = 0.001  # the share of the KL that a small shift along an axis must save
_LARGEST_SMALL_SHIFT = 6  # in scale bins
_DAMPING = 20.0  # curvature that is added in favour of no shift
_CHANGE_NATS = 9.0  # about what a run of labels takes to write
_FAINTEST_LABEL = 1 + int(np.searchsorted(BIN_SCALES, 1 / 32)) // BINS_PER_SHIFT


class Correction(NamedTuple):
    """One correction of the scale bins, with a label for each part, and the nats that it saves."""

    kind: CorrectionKind
    layout: Layout
    labels: Integers
    saved_nats: float = 0.0

    def applied_to(self, scale_bins: ScaleBins) -> ScaleBins:
        if self.kind == CorrectionKind.SHIFTS:
            shifts = self.layout.spread((self.labels - UNSHIFTED_LABEL).astype(np.int16), len(scale_bins))
            return (scale_bins + shifts).clip(0, BIN_COUNT - 1)
        named = self.layout.spread(_bins_named(self.labels), len(scale_bins))
        return np.where(named < 0, scale_bins, named)


def _bins_named(labels: Integers) -> ScaleBins:
    return np.minimum(BINS_PER_SHIFT * (labels - 1), BIN_COUNT - 1).astype(np.int16)


def choose_corrections(y: Floats, scale_bins: ScaleBins, shape: tuple[int, ...]) -> list[Correction]:
    """Return the corrections that make the scale bins fit ``y``, where that saves bits."""
    chosen: list[Correction] = []
    while len(chosen) < MOST_CORRECTIONS - _MOST_SMALL_SHIFTS:
        fit, share = Fit(y, scale_bins, shape), _LEAST_LATER_SAVING if chosen else _LEAST_SAVING
        best = max(_part_scales(fit, shape, share), key=lambda option: option.saved_nats, default=None)
        if best is None or best.saved_nats <= share * fit.kl_nats:
            # The prior is about right, and a step of Newton's method along each axis can refine it.
            return [*chosen, *islice(_axis_shifts(fit, shape, _LEAST_SMALL_SAVING * fit.kl_nats), _MOST_SMALL_SHIFTS)]
        chosen.append(best)
        scale_bins = best.applied_to(scale_bins)
    return chosen


def write_corrections(writer: PacketWriter, corrections: list[Correction], scale_bins: ScaleBins) -> ScaleBins:
    """Write the corrections, and return the corrected scale bins."""
    writer.adaptive(Model.CORRECTIONS, len(corrections))
    for correction in corrections:
        writer.field(correction.kind, 1)
        write_labels(writer, correction.layout, correction.labels)
        scale_bins = correction.applied_to(scale_bins)
    return scale_bins


def read_corrections(reader: PacketReader, scale_bins: ScaleBins) -> ScaleBins:
    for _ in range(reader.adaptive(Model.CORRECTIONS, MOST_CORRECTIONS)):
        correction = Correction(CorrectionKind(reader.field(1)), *read_labels(reader, len(scale_bins)))
        scale_bins = correction.applied_to(scale_bins)
    return scale_bins


def _axis_shifts(fit: Fit, shape: tuple[int, ...], least_nats: float) -> Iterator[Correction]:
    """Yield small shifts along each axis, where they save more than ``least_nats``.

    Each axis is given what those before it have left of the common error.
    """
    common = 0.0
    for layout in layouts_of_axes(shape, in_pairs=False):
        labels, gained, mean_log = _newton_step(*fit.derivatives(layout), common)
        if gained > least_nats + LN2 * FIELD_BITS and (saved := gained - LN2 * label_bits(labels)) > least_nats:
            common += mean_log
            yield Correction(CorrectionKind.SHIFTS, layout, labels, saved)


@kernel
def _newton_step(slopes: Floats, curvatures: Floats, common: float) -> tuple[Integers, float, float]:
    """Return the label of each part's best shift, the nats that they gain, and their mean in the log of the scale."""
    labels, gained, moved, weight = np.empty(len(slopes), np.int64), 0.0, 0.0, 1e-300
    for part, curvature in enumerate(curvatures):
        slope = slopes[part] + common * curvature
        shift = -slope / (curvature + _DAMPING) * BINS_PER_OCTAVE / LN2
        shift = np.rint(min(max(shift, -_LARGEST_SMALL_SHIFT), _LARGEST_SMALL_SHIFT))
        labels[part], log = UNSHIFTED_LABEL + int(shift), shift * LN2 / BINS_PER_OCTAVE
        gained, moved, weight = (
            gained - (slope + curvature * log / 2) * log,
            moved + curvature * log,
            weight + curvature,
        )
    return labels, gained, moved / weight


@kernel
def _most_saved_nats(kept: Floats, energies: Floats, sizes: Integers) -> float:
    """Return about the most that scales of their own could save the parts, alone or joined with their neighbours."""
    most, joined = 0.0, 1
    while joined < 4 * len(kept):
        saved = 0.0
        for first in range(0, len(kept), joined):
            nats = energy = size = 0.0
            for part in range(first, min(first + joined, len(kept))):
                nats, energy, size = nats + kept[part], energy + energies[part], size + sizes[part]
            if nats > _CHANGE_NATS / 2:
                saved += max(nats - size * math.log1p(energy / size) / 2 - _CHANGE_NATS / 2, 0.0)
        most, joined = max(most, saved), 4 * joined
    return most


def _part_scales(fit: Fit, shape: tuple[int, ...], share: float) -> Iterator[Correction]:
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
        yield Correction(CorrectionKind.SCALES, layout, choices[picks], saved)
