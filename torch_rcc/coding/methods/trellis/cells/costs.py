"""The costs of each element's three nearest cells, in the 16-bit form that the search takes.

A point ``z`` costs ``(z - y)**2 / 2`` plus the log density of points around it. Summed along a path, that
is the score of ordered random coding; the paths are its candidates.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from torch_rcc.coding.arithmetic.kernels import Floats, Integers, ScaleBins, inline, kernel
from torch_rcc.coding.methods.trellis.cells.geometry import Geometry, cell_of, describe_cell
from torch_rcc.coding.methods.trellis.cells.tuning import CellTuning, aim

LARGEST = 18_000  # of a coefficient; a point's cost then fits 16 bits
_NEAR = 8  # cells on each side that are described once for each scale bin
_COST_UNIT = 256  # per nat; a path may trail the best by about 120 nats before its cost saturates


class CellCosts(NamedTuple):
    """The costs of every element.

    Attributes:
        nearest: For each element, the cell nearest to its aim.
        branches: Shape ``(elements, 3, 4)``: for the cells below, at and above that one, a shape and then the
            ``a``, ``b`` and ``c`` of ``butterflies.step``.
    """

    nearest: Integers
    branches: NDArray[np.int16]


@inline
def _clipped(value: float) -> int:
    return int(min(max(value, -LARGEST), LARGEST))


@kernel
def _parabolas(
    geometry: Geometry,
    centre_logs: Floats,
    scale_bins: ScaleBins,
    span: tuple[int, int],
    aims: Floats,
    stiffnesses: Floats,
) -> tuple[Integers, NDArray[np.int16]]:
    centres, width, variances, _, log_densities = geometry
    nearest, costs = np.empty(len(aims), np.int64), np.empty((len(aims), 3, 4), np.int16)
    size = span[1], 2 * _NEAR + 1
    middles, reaches, shapes = np.empty(size), np.empty(size), np.empty(size, np.int64)
    for scale_bin in range(span[0], span[1]):
        for place in range(2 * _NEAR + 1):
            described = describe_cell(centres[scale_bin], width, variances[scale_bin], place - _NEAR)
            middles[scale_bin, place], reaches[scale_bin, place], shapes[scale_bin, place] = described
    for i in range(len(aims)):
        scale_bin, stiffness = scale_bins[i], stiffnesses[i]
        nearest[i] = cell_of(centres[scale_bin], width, aims[i])
        for option in range(3):
            cell = nearest[i] + option - 1
            if abs(cell) <= _NEAR:
                middle, reach, shape = (
                    middles[scale_bin, _NEAR + cell],
                    reaches[scale_bin, _NEAR + cell],
                    shapes[scale_bin, _NEAR + cell],
                )
            else:
                middle, reach, shape = describe_cell(centres[scale_bin], width, variances[scale_bin], cell)
            gap = middle - aims[i]
            constant = stiffness * gap * gap / 2 + log_densities[shape, 0] - centre_logs[scale_bin] * (cell == 0)
            costs[i, option, 0] = shape
            costs[i, option, 1] = _clipped(4 * _COST_UNIT * (stiffness * reach * reach / 2 + log_densities[shape, 2]))
            costs[i, option, 2] = _clipped(2 * _COST_UNIT * (stiffness * reach * gap + log_densities[shape, 1]))
            costs[i, option, 3] = _clipped(_COST_UNIT * constant)
    return nearest, costs


def costs_of(y: Floats, scale_bins: ScaleBins, geometry: Geometry, tuning: CellTuning) -> CellCosts:
    centre_logs = np.log(2 * geometry.centres / geometry.width)  # a wider cell has sparser points
    span = int(scale_bins.min()), int(scale_bins.max()) + 1
    return CellCosts(*_parabolas(geometry, centre_logs, scale_bins, span, *aim(y, scale_bins, *tuning.by_bin)))
