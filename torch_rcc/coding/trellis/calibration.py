"""The encoder's choices that keep the noise faithful. None of them is part of the format.

The best path is a sample of the target only if the cells offer just enough choice: too little and the
noise is too large, too much and it is too small. The *slack* (the cells' entropy less the KL) measures
that choice, and the encoder picks the level whose slack, for this very ``y``, is what its states need.
"""

import math

import numpy as np

from torch_rcc.coding.kernels import Flags, Floats, Grades, kernel
from torch_rcc.coding.priors import GRADE_COUNT, GRADE_SCALES, GRADES_PER_OCTAVE
from torch_rcc.coding.trellis.geometry import (
    DEADEST_GRADE,
    LEVEL_BITS,
    NOISE_ENTROPY_NATS,
    Geometry,
    describe_cell,
    geometry_at,
)
from torch_rcc.coding.trellis.tuning import Effort

SHIFT_BITS, SHIFT_STEP, LEAST_SHIFT = 5, GRADES_PER_OCTAVE // 2, -12  # corrections to a prior that is far off
_SHIFT_SAMPLE = 8191
_WORTH_A_SHIFT = 0.08  # the share of the KL that it must save; entropy coding absorbs smaller errors

_BINS_PER_UNIT, _Y_BINS, _NOISE_BINS = 8, 160, 36


def shifted(grades: Grades, shift: int) -> Grades:
    return np.clip(grades + np.int16(shift * SHIFT_STEP), DEADEST_GRADE, GRADE_COUNT - 1)


def best_shift(y: Floats, grades: Grades) -> int:
    """Return how many steps to move every scale, if the prior is much too wide or too narrow."""
    sample = np.arange(min(len(y), _SHIFT_SAMPLE)) * 2654435761 % len(y) if len(y) > _SHIFT_SAMPLE else slice(None)
    powers, grades = 1 + y[sample] ** 2, grades[sample]

    def nats(shift: int) -> float:
        variances = 1 + GRADE_SCALES**2
        moved = shifted(grades, shift)
        ratios = powers / variances[moved]
        far = ratios > 16
        ratios[far] = 16 * (1 + np.log(ratios[far] / 16))  # a few outliers must not decide
        return float(np.sum(np.log(variances)[moved] + ratios - 1))

    best, unshifted = 0, nats(0)
    least = unshifted
    for direction in (1, -1):
        while 0 <= best + direction - LEAST_SHIFT < 2**SHIFT_BITS and (cost := nats(best + direction)) < least:
            best, least = best + direction, cost
    return best if least < (1 - _WORTH_A_SHIFT) * unshifted else 0


@kernel
def _count(
    y: Floats, grades: Grades, idle_y: float, idle_scale: float
) -> tuple[Flags, Floats, float, float, float, float]:
    is_searched, counts = np.empty(len(y), np.bool_), np.zeros((GRADE_COUNT, _Y_BINS + 1))
    precisions = 1 / (1 + GRADE_SCALES**2)
    logs = -np.log(precisions)
    kl_nats = wide = narrow = beyond = 0.0
    for i, grade in enumerate(grades):
        size, precision = abs(y[i]), precisions[grade]
        is_searched[i] = (size > idle_y) | (GRADE_SCALES[grade] > idle_scale)
        if is_searched[i]:
            kl_nats += (logs[grade] + min((1 + size * size) * precision, 16.0) - 1) / 2
            wide += (1 - precision) ** 2
            narrow += min(precision, 2 * (size * precision) ** 2)
            place = size * _BINS_PER_UNIT
            if place < _Y_BINS:
                counts[grade, int(place)] += 1 - (place - int(place))
                counts[grade, int(place) + 1] += place - int(place)
            else:
                beyond += 1
    return is_searched, counts, beyond, kl_nats, wide, narrow


@kernel
def _add_noise(counts: Floats) -> Floats:
    """Turn a histogram of ``|y|`` at bin edges into one of ``|z|`` over bins."""
    offsets = (np.arange(2 * _NOISE_BINS) - _NOISE_BINS + 0.5) / _BINS_PER_UNIT
    # Sharing each element between two edges already added this variance.
    noise = np.exp(-0.5 * offsets**2 / (1 - 1 / (6 * _BINS_PER_UNIT**2)))
    noise /= noise.sum()
    blurred = np.zeros((GRADE_COUNT, _Y_BINS + _NOISE_BINS))
    for grade, row in enumerate(counts):
        for edge in np.flatnonzero(row):
            for offset, share in enumerate(noise):
                place = edge + offset - _NOISE_BINS
                blurred[grade, place if place >= 0 else -1 - place] += row[edge] * share
    return blurred


@kernel
def _log_density_sum(geometry: Geometry, counts: Floats) -> float:
    """Return the total log density of the points, over a histogram of ``|z|``."""
    centres, width, variances, _, log_densities = geometry
    total = 0.0
    for grade in np.flatnonzero(counts.sum(axis=1)):
        cell, low = 0, 0.0
        while low * _BINS_PER_UNIT < counts.shape[1]:
            middle, reach, shape = describe_cell(centres[grade], width, variances[grade], cell)
            constant, linear, square = log_densities[shape]
            constant -= math.log(reach)
            first, last = low * _BINS_PER_UNIT, (middle + reach) * _BINS_PER_UNIT
            for place in range(int(first), min(int(last) + 1, counts.shape[1])):
                start, stop = max(place, first), min(place + 1, last)
                x = ((start + stop) / (2 * _BINS_PER_UNIT) - middle) / reach
                total += counts[grade, place] * (stop - start) * (constant + (linear + square * x) * x)
            cell, low = cell + 1, middle + reach
    return total


class Census:
    """What the encoder needs to know of its input.

    Attributes:
        is_searched: False for elements so dead that any point of the centre cell will do.
        kl_bits: Of the searched elements, counting an outlier as a few bits.
        wide_weight: The part of the paths' variance in cost that comes from wide priors, in elements.
        narrow_weight: The part that comes from ``y`` under narrow priors.
    """

    def __init__(self, y: Floats, grades: Grades, effort: Effort) -> None:
        self.is_searched, counts, self._beyond, kl_nats, self.wide_weight, self.narrow_weight = _count(
            y, grades, effort.idle_y, effort.idle_scale
        )
        self.searched = int(np.count_nonzero(self.is_searched))
        self.kl_bits = kl_nats / math.log(2)
        self._counts = _add_noise(counts)

    def slack_nats(self, level: int) -> float:
        geometry = geometry_at(level)
        log_density = _log_density_sum(geometry, self._counts) - self._beyond * math.log(geometry.width)
        return float(log_density + self.searched * NOISE_ENTROPY_NATS)

    def level_for(self, slack_nats: float) -> int:
        """Return the level whose slack is nearest to ``slack_nats``."""
        level = 0
        for bit in reversed(range(LEVEL_BITS)):
            level += (self.slack_nats(level + (1 << bit)) <= slack_nats) << bit
        return min(
            {level, min(level + 1, 2**LEVEL_BITS - 1)},
            key=lambda near: abs(self.slack_nats(near) - slack_nats),
        )


@kernel
def is_faithful(y: Floats, z: Floats, grades: Grades, is_searched: Flags) -> bool:
    """Tell whether, in every two octaves of scale, the noise's power and its pull towards 0 are plausible.

    The limits are five standard errors beyond a tenth, so chance alone almost never trips them.
    """
    sums = np.zeros((GRADE_COUNT // (2 * GRADES_PER_OCTAVE) + 1, 3))
    for i, grade in enumerate(grades):
        if is_searched[i]:
            band, noise = grade // (2 * GRADES_PER_OCTAVE), z[i] - y[i]
            sums[band, 0] += 1
            sums[band, 1] += noise * noise - 1
            sums[band, 2] += noise if y[i] > 0 else -noise
    errors = 0.1 * sums[:, 0] + 5 * np.sqrt(sums[:, 0])
    return bool(np.all(np.abs(sums[:, 1]) <= errors + 3 * np.sqrt(sums[:, 0])) and np.all(np.abs(sums[:, 2]) <= errors))
