"""The costs of each element's three nearest cells, in the 16-bit form that the search takes.

A point ``z`` costs ``(z - y)**2 / 2`` plus the log density of points around it. Summed along a path, that
is the score of ordered random coding; the paths are its candidates.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from torch_rcc.coding.arithmetic.kernels import Floats, Integers, ScaleBins, Singles, kernel, loop
from torch_rcc.coding.arithmetic.randomness import Key
from torch_rcc.coding.methods.trellis.cells.geometry import Geometry, cell_of, describe_cell, offset_of
from torch_rcc.coding.methods.trellis.cells.tuning import CellTables, aim_at

LARGEST = 18_000  # of a coefficient; a point's cost then fits 16 bits
_RUN = 256  # elements whose coefficients are rounded together, and stay in the nearest cache


class CellCosts(NamedTuple):
    """The costs of a block's strong elements, in the order of its stages.

    Attributes:
        nearest: For each element, the cell nearest to its aim.
        offsets: For each element, the slot of butterfly 0.
        branches: Shape ``(elements, 3, 4)``: for the cells below, at and above the nearest, a shape and then the
            ``a``, ``b`` and ``c`` of ``cell_step``.
    """

    nearest: Integers
    offsets: Integers
    branches: NDArray[np.int16]


@loop
def _parabolas(
    geometry: Geometry, tables: CellTables, y: Floats, scale_bins: ScaleBins, nearest: Integers, branches: Singles
) -> None:
    """Fill in ``nearest`` and ``branches`` as ``CellCosts`` has them, but not yet rounded."""
    log_densities, unit = geometry.log_densities, tables.cost_unit
    for i in range(len(y)):
        scale_bin = np.uint16(scale_bins[i])
        aim, stiffness = aim_at(tables, y[i], scale_bin)
        nearest[i] = cell_of(geometry.centres[scale_bin], geometry.width, aim)
        for option in range(3):
            cell = nearest[i] + option - 1
            middle, reach, shape = describe_cell(geometry, scale_bin, cell)
            gap, row = middle - aim, np.uint64(shape)
            constant = stiffness * gap * gap / 2 + log_densities[row, 0] - tables.centre_logs[scale_bin] * (cell == 0)
            branches[i, option, 0] = shape
            branches[i, option, 1] = 4 * unit * (stiffness * reach * reach / 2 + log_densities[row, 2])
            branches[i, option, 2] = 2 * unit * (stiffness * reach * gap + log_densities[row, 1])
            branches[i, option, 3] = unit * constant


@kernel
def cell_costs(
    geometry: Geometry, tables: CellTables, y: Floats, scale_bins: ScaleBins, members: Integers, key: Key
) -> CellCosts:
    """Return the costs of the strong elements ``members``. ``key`` gives their offsets."""
    count = len(members)
    nearest, offsets, branches = np.empty(count, np.int64), np.empty(count, np.int64), np.empty(12 * count, np.int16)
    own_y, own_bins, exact = np.empty(count), np.empty(count, np.int16), np.empty((_RUN, 3, 4), np.float32)
    for i, member in enumerate(members):  # on its own, this loop can wait for many loads at once
        own_y[i], own_bins[i], offsets[i] = y[np.uint64(member)], scale_bins[np.uint64(member)], offset_of(key, member)
    for first in range(0, count, _RUN):
        _parabolas(geometry, tables, own_y[first : first + _RUN], own_bins[first:], nearest[first:], exact)
        source, target = exact.reshape(-1), branches[12 * first : 12 * (first + _RUN)]
        for i in range(len(target)):  # and this one runs on vectors
            target[i] = np.int32(min(max(source[i], np.float32(-LARGEST)), np.float32(LARGEST)))
    return CellCosts(nearest, offsets, branches.reshape(count, 3, 4))
