"""The cells of the trellis code, and the points inside them.

The line is split into a centre cell ``[-t, t]`` and cells of width ``d`` on either side. Every state
has one point in every cell, at the same quantile of each cell's *shape*: a density that follows the
prior inside the cell. The *slack* sets ``t`` and ``d``: it is what the cells spend beyond the KL.
"""

import math
from functools import cache, lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from torch_rcc.coding.arithmetic import portable
from torch_rcc.coding.arithmetic.kernels import Floats, inline, kernel
from torch_rcc.coding.arithmetic.priors import BIN_SCALES
from torch_rcc.coding.arithmetic.randomness import Key, shuffled_cyclic_table, word
from torch_rcc.coding.format.trellis import (
    BISECTIONS,
    CENTRE_SHAPES,
    CENTRE_STEP,
    EVEN_SCALE,
    FIRST_BISECTION_STEP,
    LEAST_ENTROPY_TAIL,
    NARROWEST_CELL_BIN,
    NOISE_ENTROPY_NATS,
    POINT_UNIT,
    RANKS,
    SLOPE_STEP,
    STEEPEST,
    TAIL_DEGREES,
)
from torch_rcc.coding.methods.trellis.vectors import LANES

_FLAT_SHAPE = CENTRE_SHAPES + STEEPEST
_NEAR = 8  # cells on each side that are described once for each scale bin


class Geometry(NamedTuple):
    """The cells and points at one slack.

    Attributes:
        centres: ``t`` for each scale bin.
        width: ``d``.
        variances: Of the prior of ``z``, for each scale bin.
        points: For each shape, its quantiles in shuffled order.
        log_densities: For each shape, the coefficients of 1, ``x`` and ``x**2`` in its log density.
        near: For each scale bin, what ``describe_cell`` returns for the cells around 0.
    """

    centres: Floats
    width: float
    variances: Floats
    points: NDArray[np.int16]
    log_densities: Floats
    near: Floats


@kernel
def _slope_quantiles(slope: float) -> Floats:
    low, high = portable.exp(-slope), portable.exp(slope)
    points = np.empty(RANKS)
    for rank in range(RANKS):
        share = (rank + 0.5) / RANKS
        points[rank] = portable.log(low + share * (high - low)) / slope if slope else 2 * share - 1
    return points


@cache
def _shapes() -> tuple[NDArray[np.int16], Floats]:
    points, log_densities = [], []
    for reach in (np.arange(CENTRE_SHAPES) + 0.5) * CENTRE_STEP:
        mass = 1 - 2 * portable.normal_tail(reach)
        points.append(portable.normal_quantiles(RANKS, mass) / reach)
        log_densities.append((math.log(reach / (mass * math.sqrt(2 * math.pi))), 0, -(reach**2) / 2))
    for slope in np.arange(-STEEPEST, STEEPEST + 1) * SLOPE_STEP:
        points.append(_slope_quantiles(slope))
        log_densities.append((math.log(slope / (2 * math.sinh(slope)) if slope else 0.5), slope, 0))
    return np.rint(shuffled_cyclic_table(np.array(points), LANES) * POINT_UNIT).astype(np.int16), np.array(
        log_densities
    )


@kernel
def _cell_entropy(centre: float, width: float, sigma: float) -> float:
    tail = portable.normal_tail(centre / sigma)
    entropy = -(1 - 2 * tail) * portable.log(1 - 2 * tail)
    edge = centre
    while tail > LEAST_ENTROPY_TAIL:
        edge += width
        beyond = portable.normal_tail(edge / sigma)
        entropy -= 2 * (tail - beyond) * portable.log(tail - beyond)
        tail = beyond
    return float(entropy)


@kernel
def _centres(scales: Floats, width: float, slack: float) -> Floats:
    """Return each ``t`` at which the cell's entropy exceeds the mean KL by ``slack`` times the signal's share."""
    centres = np.empty(len(scales))
    for scale_bin, scale in enumerate(scales):
        centres[scale_bin] = width / 2
        if scale_bin >= NARROWEST_CELL_BIN and scale < EVEN_SCALE:
            variance = 1 + scale * scale
            goal = portable.log(variance) / 2 + slack * (1 - 1 / variance)
            step = FIRST_BISECTION_STEP
            for _ in range(BISECTIONS):
                if _cell_entropy(centres[scale_bin] + step, width, math.sqrt(variance)) > goal:
                    centres[scale_bin] += step
                step /= 2
    return centres


@kernel
def _near_cells(centres: Floats, width: float, variances: Floats) -> Floats:
    near = np.empty((len(centres), 2 * _NEAR + 1, 3))
    for scale_bin, centre in enumerate(centres):
        for place in range(2 * _NEAR + 1):
            middle, reach, shape = _work_out_cell(centre, width, variances[scale_bin], place - _NEAR)
            near[scale_bin, place, 0], near[scale_bin, place, 1], near[scale_bin, place, 2] = middle, reach, shape
    return near


@lru_cache(128)  # as many as earlier versions can name
def geometry_at(slack_nats: float) -> Geometry:
    """Return the cells and points that spend so much, for each element of a wide prior."""
    width, variances = portable.exp(NOISE_ENTROPY_NATS - slack_nats), 1 + BIN_SCALES * BIN_SCALES
    centres = _centres(BIN_SCALES, width, slack_nats)
    return Geometry(centres, width, variances, *_shapes(), _near_cells(centres, width, variances))


@inline
def cell_of(centre: float, width: float, z: float) -> int:
    return int(math.copysign(max(abs(z) - centre + width, 0.0) / width, z))


@inline
def _work_out_cell(centre: float, width: float, variance: float, cell: int) -> tuple[float, float, int]:
    if cell == 0:
        return 0.0, centre, min(int(centre / math.sqrt(variance) / CENTRE_STEP), CENTRE_SHAPES - 1)
    half = width / 2
    middle = centre + (2 * abs(cell) - 1) * half
    slope = half * middle * (TAIL_DEGREES + 1) / (TAIL_DEGREES * variance + middle * middle)
    steps = min(int(slope / SLOPE_STEP + 0.5), STEEPEST)
    return (middle, half, _FLAT_SHAPE - steps) if cell > 0 else (-middle, half, _FLAT_SHAPE + steps)


@inline
def describe_cell(geometry: Geometry, scale_bin: int, cell: int) -> tuple[float, float, int]:
    """Return a cell's middle, half of its width, and its shape."""
    row, place, near = np.uint64(scale_bin), np.uint64(cell + _NEAR), geometry.near
    if place <= 2 * _NEAR:
        return near[row, place, 0], near[row, place, 1], int(near[row, place, 2])
    return _work_out_cell(geometry.centres[row], geometry.width, geometry.variances[row], cell)


@inline
def point_of(geometry: Geometry, scale_bin: int, cell: int, slot: int) -> float:
    """Return one of a cell's ``RANKS`` points."""
    middle, reach, shape = describe_cell(geometry, scale_bin, cell)
    return float(middle + reach * (geometry.points[np.uint64(shape), np.uint64(slot)] / POINT_UNIT))


@inline
def offset_of(key: Key, member: int) -> int:
    """Return the slot of butterfly 0, for the strong element of this number. The other butterflies' follow it."""
    return int(np.int64(word(key, member) >> np.uint64(32)) & (RANKS - 1))
