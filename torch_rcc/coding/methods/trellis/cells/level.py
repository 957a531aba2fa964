"""The encoder's choices that keep the noise faithful. None of them is part of the format.

The best path is a sample of the target only if the cells offer just enough choice: too little and the
noise is too large, too much and it is too small. The *slack* (the cells' entropy less the KL) measures
that choice, and the encoder picks the level whose slack, for this very ``y``, is what its states need.
"""

import math

import numpy as np

from torch_rcc.coding.arithmetic.kernels import Floats, Grades, kernel
from torch_rcc.coding.arithmetic.priors import GRADE_COUNT, GRADE_SCALES
from torch_rcc.coding.methods.trellis.cells.geometry import (
    LEVEL_BITS,
    LEVELS_PER_NAT,
    NOISE_ENTROPY_NATS,
    Geometry,
    describe_cell,
    geometry_at,
)

_USUAL_LEVEL = 56
_BINS_PER_UNIT, _Y_BINS, _NOISE_BINS = 8, 160, 36


@kernel
def _count(y: Floats, grades: Grades) -> tuple[Floats, float, float, float]:
    counts, precisions = np.zeros((GRADE_COUNT, _Y_BINS + 1)), 1 / (1 + GRADE_SCALES**2)
    wide = narrow = beyond = 0.0
    for i, grade in enumerate(grades):
        size, precision = abs(y[i]), precisions[grade]
        wide += (1 - precision) ** 2
        narrow += min(precision, 2 * (size * precision) ** 2)
        place = size * _BINS_PER_UNIT
        if place < _Y_BINS:
            counts[grade, int(place)] += 1 - (place - int(place))
            counts[grade, int(place) + 1] += place - int(place)
        else:
            beyond += 1
    return counts, beyond, wide, narrow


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


class Histogram:
    """What the encoder needs to know of its input.

    Attributes:
        wide_weight: The part of the paths' variance in cost that comes from wide priors, in elements.
        narrow_weight: The part that comes from ``y`` under narrow priors.
    """

    def __init__(self, y: Floats, grades: Grades) -> None:
        counts, self._beyond, self.wide_weight, self.narrow_weight = _count(y, grades)
        self._size, self._counts = len(y), _add_noise(counts)

    def slack_nats(self, level: int) -> float:
        geometry = geometry_at(level)
        log_density = _log_density_sum(geometry, self._counts) - self._beyond * math.log(geometry.width)
        return float(log_density + self._size * NOISE_ENTROPY_NATS)

    def level_for(self, slack_nats: float) -> int:
        """Return the level whose slack is nearest to ``slack_nats``."""
        level, gaps = _USUAL_LEVEL, dict[int, float]()
        while level not in gaps:  # a level adds about the same slack to every element
            gaps[level] = slack_nats - self.slack_nats(level)
            level = min(max(level + round(gaps[level] * LEVELS_PER_NAT / self._size), 0), 2**LEVEL_BITS - 1)
        return min(gaps, key=lambda tried: abs(gaps[tried]))
