"""The encoder's choice of slack code, which keeps the noise faithful. How it chooses is not part of the format.

The best path is a sample of the target only if the cells offer just enough choice: too little and the
noise is too large, too much and it is too small. The *slack* (the cells' entropy less the KL) measures
that choice, and the encoder picks the slack code whose slack, for this very ``y``, is what its states need.
"""

import math

import numpy as np

from torch_rcc.coding.arithmetic.kernels import Floats, Integers, ScaleBins, kernel
from torch_rcc.coding.arithmetic.priors import BIN_COUNT, BIN_SCALES
from torch_rcc.coding.format.trellis import NOISE_ENTROPY_NATS, SLACK_CODE_BITS, SLACK_CODES_PER_NAT
from torch_rcc.coding.methods.trellis.cells.geometry import Geometry, describe_cell, geometry_at

_USUAL_SLACK_CODE = 56
_PRECISIONS = 1 / (1 + BIN_SCALES**2)
_STEPS_PER_UNIT, _Y_STEPS, _NOISE_STEPS = 8, 160, 36
_OFFSETS = (np.arange(2 * _NOISE_STEPS) - _NOISE_STEPS + 0.5) / _STEPS_PER_UNIT
# Sharing each element between two edges has already added some variance.
_NOISE = np.exp(-0.5 * _OFFSETS**2 / (1 - 1 / (6 * _STEPS_PER_UNIT**2)))
_NOISE /= _NOISE.sum()


@kernel
def _count(y: Floats, scale_bins: ScaleBins) -> tuple[Floats, float, float, float]:
    counts, precisions = np.zeros((BIN_COUNT, _Y_STEPS + 1)), _PRECISIONS
    wide = narrow = beyond = 0.0
    for i, scale_bin in enumerate(scale_bins):
        size, precision = abs(y[i]), precisions[scale_bin]
        wide += (1 - precision) ** 2
        narrow += min(precision, 2 * (size * precision) ** 2)
        place = size * _STEPS_PER_UNIT
        if place < _Y_STEPS:
            counts[scale_bin, int(place)] += 1 - (place - int(place))
            counts[scale_bin, int(place) + 1] += place - int(place)
        else:
            beyond += 1
    return counts, beyond, wide, narrow


@kernel
def _add_noise(counts: Floats) -> Floats:
    """Turn histograms of ``|y|`` at the edges of intervals into those of ``|z|`` over the intervals."""
    blurred = np.zeros((len(counts), _Y_STEPS + _NOISE_STEPS))
    for row in range(len(counts)):
        for edge in range(_Y_STEPS + 1):
            for offset in range(len(_NOISE) if counts[row, edge] else 0):
                place = edge + offset - _NOISE_STEPS
                blurred[row, place if place >= 0 else -1 - place] += counts[row, edge] * _NOISE[offset]
    return blurred


@kernel
def _log_density_sum(geometry: Geometry, present: Integers, counts: Floats) -> float:
    """Return the total log density of the points, over a histogram of ``|z|`` for each scale bin ``present``."""
    centres, width, variances, _, log_densities = geometry
    total = 0.0
    for row, scale_bin in enumerate(present):
        cell, low = 0, 0.0
        while low * _STEPS_PER_UNIT < counts.shape[1]:
            middle, reach, shape = describe_cell(centres[scale_bin], width, variances[scale_bin], cell)
            constant = log_densities[shape, 0] - math.log(reach)
            linear, square = log_densities[shape, 1], log_densities[shape, 2]
            first, last = low * _STEPS_PER_UNIT, (middle + reach) * _STEPS_PER_UNIT
            for place in range(int(first), min(int(last) + 1, counts.shape[1])):
                start, stop = max(place, first), min(place + 1, last)
                x = ((start + stop) / (2 * _STEPS_PER_UNIT) - middle) / reach
                total += counts[row, place] * (stop - start) * (constant + (linear + square * x) * x)
            cell, low = cell + 1, middle + reach
    return total


class Histogram:
    """A histogram of ``|z|`` in each scale bin, predicted from ``y``, which gives the slack at any slack code.

    Attributes:
        wide_weight: The part of the paths' variance in cost that comes from wide priors, in elements.
        narrow_weight: The part that comes from ``y`` under narrow priors.
    """

    def __init__(self, y: Floats, scale_bins: ScaleBins) -> None:
        counts, self._beyond, self.wide_weight, self.narrow_weight = _count(y, scale_bins)
        self._size, self._present = len(y), np.flatnonzero(counts.any(axis=1))
        self._counts = _add_noise(counts[self._present])

    def slack_nats(self, slack_code: int) -> float:
        geometry = geometry_at(slack_code)
        log_density = _log_density_sum(geometry, self._present, self._counts) - self._beyond * math.log(geometry.width)
        return float(log_density + self._size * NOISE_ENTROPY_NATS)

    def slack_code_for(self, slack_nats: float) -> int:
        """Return the slack code whose slack is nearest to ``slack_nats``."""
        slack_code, gaps = _USUAL_SLACK_CODE, dict[int, float]()
        while slack_code not in gaps:  # one step of the code adds about the same slack to every element
            gaps[slack_code] = slack_nats - self.slack_nats(slack_code)
            slack_code = min(
                max(slack_code + round(gaps[slack_code] * SLACK_CODES_PER_NAT / self._size), 0), 2**SLACK_CODE_BITS - 1
            )
        return min(gaps, key=lambda tried: abs(gaps[tried]))
