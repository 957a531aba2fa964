"""Shifting each octave of a prior that is far off or all 0. A shift holds for later passes too, until it is changed.

The encoder changes one where that saves bits on the pass at hand, or would have on the passes since its last change.
"""

import math
from typing import NamedTuple

import numpy as np

from torch_rcc.coding.arithmetic.kernels import Floats, Integers, ScaleBins, inline, kernel
from torch_rcc.coding.arithmetic.priors import BIN_COUNT, BIN_SCALES, BINS_PER_OCTAVE
from torch_rcc.coding.entropy.adaptive import code_number, code_signed
from torch_rcc.coding.entropy.packets import PacketReader, PacketWriter
from torch_rcc.coding.entropy.range_coder import Coder
from torch_rcc.coding.format.packets import Model
from torch_rcc.coding.format.trellis import BINS_PER_SHIFT, FAINT_SCALE, LARGEST_SHIFT, OCTAVES
from torch_rcc.coding.methods.trellis.fit import FAR_VARIANCES

_SHIFTED, _SHIFT = int(Model.SHIFTED), int(Model.SHIFT)
_SHIFTS_PER_OCTAVE = BINS_PER_OCTAVE // BINS_PER_SHIFT
_SQUARES = BIN_SCALES**2
_ROUNDS = 24  # each can widen a prior by the root of ``FAR_VARIANCES``
_FAINTEST_POWER = 2.0**-14
# What a change must save: about twice its cost, and a share of the octave's KL.
_CHANGE_NATS, _LEAST_SAVING = 10.0, 0.015
_MOST_SAMPLED = 1 << 15
_NO_CHANGES = np.zeros(OCTAVES, np.int64)
_COUNT, _PRIOR_POWER, _POWER = range(3)  # the sums that are kept for each octave


class Shifted(NamedTuple):
    """A pass's shifted scale bins, about its KL under them, and the part of that in octaves that are too narrow."""

    scale_bins: ScaleBins
    kl_nats: float
    widened_nats: float


@inline
def _moved(scale_bin: int, shifts: Integers) -> int:
    return min(max(scale_bin + BINS_PER_SHIFT * shifts[scale_bin // BINS_PER_OCTAVE], 0), BIN_COUNT - 1)


@kernel
def shifted(scale_bins: ScaleBins, shifts: Integers) -> ScaleBins:
    """Return the scale bins, each moved by its octave's shift."""
    is_shifted = False
    for shift in shifts:
        is_shifted |= shift != 0
    if not is_shifted:
        return scale_bins
    moved, result = np.empty(BIN_COUNT, np.int16), np.empty(len(scale_bins), np.int16)
    for scale_bin in range(BIN_COUNT):
        moved[scale_bin] = _moved(scale_bin, shifts)
    for i, scale_bin in enumerate(scale_bins):
        result[i] = moved[np.uint16(scale_bin)]
    return result


@kernel
def _code_shifts(
    coder: Coder, scale_bins: ScaleBins, shifts: Integers, changes: Integers, lengths: Floats
) -> ScaleBins:
    """Code the changes of the octaves that the pass has, add them to ``shifts``, and return the shifted scale bins.

    A change clears ``lengths``, the memory of how long earlier paths were, since those had another prior.
    """
    is_changed = 0
    for change in changes:
        is_changed |= change != 0
    if code_number(coder, np.int64(_SHIFTED), is_changed, np.int64(1)):
        lengths[0] = lengths[1] = 0
        is_present = np.zeros(OCTAVES, np.bool_)
        for scale_bin in scale_bins:
            is_present[scale_bin // BINS_PER_OCTAVE] = True
        for octave in range(OCTAVES):
            if is_present[octave]:
                shifts[octave] += code_signed(coder, np.int64(_SHIFT), changes[octave], np.int64(LARGEST_SHIFT))
    return shifted(scale_bins, shifts)


@kernel
def _sums_by_octave(y: Floats, scale_bins: ScaleBins, shifts: Integers) -> Floats:
    """Return each octave's count, the power of its shifted prior, and the power of ``y``. A long pass is sampled."""
    powers, counts, energies = np.empty(BIN_COUNT), np.zeros(BIN_COUNT, np.int64), np.zeros(BIN_COUNT)
    for each in range(BIN_COUNT):
        powers[each] = _SQUARES[np.uint64(_moved(each, shifts))]
    sums, stride = np.zeros((OCTAVES, 3)), len(y) // _MOST_SAMPLED + 1
    for first in range(0, len(y), stride):
        i = np.uint64(min(first + ((first * 2654435761 >> 16 & 0xFFFF) * stride >> 16), len(y) - 1))
        scale_bin = np.uint16(scale_bins[i])
        counts[scale_bin] += 1
        if y[i]:
            energies[scale_bin] += min(y[i] * y[i], FAR_VARIANCES * (1 + powers[scale_bin]))
    for each in range(BIN_COUNT):
        if counts[each]:
            sums[each // BINS_PER_OCTAVE, _COUNT] += stride * counts[each]
            sums[each // BINS_PER_OCTAVE, _PRIOR_POWER] += stride * counts[each] * powers[each]
            sums[each // BINS_PER_OCTAVE, _POWER] += stride * energies[each]
    return sums


@inline
def _kl_nats(count: float, prior_power: float, power: float) -> float:
    variance = 1 + prior_power / count if prior_power >= count * FAINT_SCALE**2 else 1.0
    return (count * (math.log(variance) - 1) + (count + power) / variance) / 2


@inline
def _change_for(sums: Floats, least_nats: float) -> int:
    """Return the change that makes one octave's prior as strong as its ``y``, or 0 if that saves too little."""
    count, prior_power, power = sums[_COUNT], sums[_PRIOR_POWER], sums[_POWER]
    change = round(_SHIFTS_PER_OCTAVE / 2 * math.log2(max(power, count * _FAINTEST_POWER) / prior_power))
    before = _kl_nats(count, prior_power, power)
    saved = before - _kl_nats(count, prior_power * 2 ** (2 * change / _SHIFTS_PER_OCTAVE), power)
    return change if saved > least_nats + _LEAST_SAVING * before else 0


@kernel
def _choose_changes(y: Floats, scale_bins: ScaleBins, shifts: Integers, past: Floats) -> tuple[Integers, float, float]:
    """Return the changes, and the two KLs of ``Shifted``. ``past`` has each octave's sums since its last change."""
    changes, moved = np.zeros(OCTAVES, np.int64), shifts.copy()
    least_nats = _CHANGE_NATS * (len(y) // _MOST_SAMPLED + 1)  # on a sample, chance alone gains more
    for _ in range(_ROUNDS):
        sums, is_settled = _sums_by_octave(y, scale_bins, moved), True
        for octave in range(OCTAVES):
            change = _change_for(sums[octave], least_nats) if sums[octave, _COUNT] else 0
            change = min(max(changes[octave] + change, -LARGEST_SHIFT), LARGEST_SHIFT) - changes[octave]
            changes[octave], moved[octave] = changes[octave] + change, moved[octave] + change
            is_settled = is_settled and not change
        if is_settled:
            break
    kl_nats = widened_nats = 0.0
    for octave in range(OCTAVES):
        if sums[octave, _COUNT]:
            nats = _kl_nats(sums[octave, _COUNT], sums[octave, _PRIOR_POWER], sums[octave, _POWER])
            is_widened = sums[octave, _POWER] > 4 * sums[octave, _PRIOR_POWER] or moved[octave] >= _SHIFTS_PER_OCTAVE
            kl_nats, widened_nats = kl_nats + nats, widened_nats + nats * is_widened
            for figure in range(3):
                past[octave, figure] += sums[octave, figure]
            changes[octave] = changes[octave] or _change_for(past[octave], least_nats)
            if changes[octave]:
                past[octave] = 0
    return changes, kl_nats, widened_nats


def write_shifts(writer: PacketWriter, y: Floats, scale_bins: ScaleBins, lengths: Floats) -> Shifted:
    """Choose and write the changes that make the prior fit ``y``."""
    shifts, past = writer.remembered("shifts", OCTAVES, np.int64), writer.remembered("octave sums", (OCTAVES, 3))
    changes, kl_nats, widened_nats = _choose_changes(y, scale_bins, shifts, past)
    return Shifted(_code_shifts(writer.coder(OCTAVES), scale_bins, shifts, changes, lengths), kl_nats, widened_nats)


def read_shifts(reader: PacketReader, scale_bins: ScaleBins, lengths: Floats) -> ScaleBins:
    shifts = reader.remembered("shifts", OCTAVES, np.int64)
    return _code_shifts(reader.coder(), scale_bins, shifts, _NO_CHANGES, lengths)
