"""The choice that strong elements need beyond what their cells offer. The encoder supplies it as raw bits.

The best path is a sample of the target only if there is just enough choice: too little and the noise is too large,
too much and it is too small. A cell offers more of it where its points are dense around ``y``.
"""

import math

import numpy as np

from torch_rcc.coding.arithmetic.kernels import Floats, Integers, ScaleBins, inline, kernel
from torch_rcc.coding.arithmetic.priors import BIN_COUNT, BIN_SCALES
from torch_rcc.coding.format.trellis import FIRST_CELL_BIN, NOISE_ENTROPY_NATS, TAIL_DEGREES
from torch_rcc.coding.methods.trellis.cells.geometry import Geometry, cell_of, describe_cell

_PRECISIONS = 1 / (1 + BIN_SCALES**2)
_SIZES_PER_UNIT, _SIZES = 8, 160  # the table of |y|; further out the cells count as flat
_POINTS_PER_SIZE, _NOISE_REACH = 4, 4.5  # for the integral over the noise


@kernel
def _log_densities(geometry: Geometry, z: Floats) -> Floats:
    """Return the log density of the points at each ``z``, for each strong scale bin."""
    logs = np.zeros((BIN_COUNT, len(z)))
    for scale_bin in range(FIRST_CELL_BIN, BIN_COUNT):
        for i in range(len(z)):
            cell = cell_of(geometry.centres[scale_bin], geometry.width, z[i])
            middle, reach, shape = describe_cell(geometry, scale_bin, cell)
            x, coefficients = (z[i] - middle) / reach, geometry.log_densities[shape]
            logs[scale_bin, i] = coefficients[0] + (coefficients[1] + coefficients[2] * x) * x - math.log(reach)
    return logs


def needs_of(geometry: Geometry, wide_slack_nats: float, narrow_slack_nats: float) -> Floats:
    """Return the nats of choice that an element lacks, by its scale bin and the size of its ``y``."""
    sizes, spacing = np.arange(_SIZES + 1) / _SIZES_PER_UNIT, 1 / (_SIZES_PER_UNIT * _POINTS_PER_SIZE)
    z = np.arange(-_NOISE_REACH, sizes[-1] + _NOISE_REACH, spacing)
    noise = np.exp(-((z[:, None] - sizes) ** 2) / 2)
    mean_logs = _log_densities(geometry, z) @ (noise / noise.sum(axis=0))
    mean_logs[:, -1] = -math.log(geometry.width)
    precisions = _PRECISIONS[:, None]
    wide, narrow = (1 - precisions) ** 2, np.minimum(precisions, 2 * (sizes * precisions) ** 2)
    return wide_slack_nats * wide + narrow_slack_nats * narrow - mean_logs - NOISE_ENTROPY_NATS


@kernel
def needed_nats(needs: Floats, y: Floats, scale_bins: ScaleBins) -> tuple[float, float]:
    """Return the choice that these elements lack, and the variance of a true sample's score."""
    nats = variance = 0.0
    for i, scale_bin in enumerate(scale_bins):
        nats += needs[np.uint16(scale_bin), np.uint64(min(abs(y[i]) * _SIZES_PER_UNIT + 0.5, _SIZES))]
        share, pull = _weights(y[i], scale_bin)
        variance += share * share / 2 + pull * pull
    return nats, variance


@inline
def _weights(y: float, scale_bin: int) -> tuple[float, float]:
    """Return how much the noise's power and its mean count in the score."""
    precision = _PRECISIONS[np.uint16(scale_bin)]
    return 1 - precision, (TAIL_DEGREES + 1) * y * precision / (TAIL_DEGREES + y * y * precision)


@kernel
def missing_nats(y: Floats, scale_bins: ScaleBins, z: Floats, elements: Integers) -> float:
    """Return about how far the score of ``z[elements]`` is below the mean of a true sample's."""
    nats = 0.0
    for i, scale_bin in enumerate(scale_bins):
        (share, pull), noise = _weights(y[i], scale_bin), z[np.uint64(elements[i])] - y[i]
        nats += share * (noise * noise - 1) / 2 - pull * noise
    return nats
