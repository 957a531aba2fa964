"""What each element's three nearest cells cost, in the 16-bit form that the search takes.

A point ``z`` costs ``(z - y)**2 / 2`` plus the log density of points around it. Summed along a path, that
is the score of ordered random coding; the paths are its candidates. Most elements have a narrow prior and
a small ``y``. They share the rows of a table, on a grid of ``y`` too fine to show in the noise.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from torch_rcc.coding.kernels import Flags, Floats, Grades, Integers, inline, kernel
from torch_rcc.coding.trellis.geometry import DEADEST_GRADE, Geometry, cell_of, describe_cell
from torch_rcc.coding.trellis.tuning import Tuning, aim

MOST = 2**15 - 1
_COST_UNIT = 256  # per nat; a path may trail the best by 128 nats before its cost saturates
_SHARED_GRADES, _SHARED_STEPS, _STEPS_PER_UNIT = 48, 256, 32  # scales below 2, and y within 4
_FEWEST_TO_SHARE = 2 * _SHARED_GRADES * _SHARED_STEPS


class Menu(NamedTuple):
    """The costs of every element.

    Attributes:
        rows: The row of each element, or -1 if it is not searched.
        nearest: For each row, the cell nearest to its aim.
        branches: Shape ``(rows, 3, 4)``: for the cells below, at and above that one, a shape and then the
            ``a``, ``b`` and ``c`` of ``butterflies.step``.
    """

    rows: NDArray[np.int32]
    nearest: Integers
    branches: NDArray[np.int16]


@kernel
def _assign_rows(
    y: Floats, grades: Grades, is_searched: Flags, shared_grades: int
) -> tuple[NDArray[np.int32], Grades, Floats]:
    """Return each element's row, and each row's grade and ``y``."""
    rows, count = np.empty(len(y), np.int32), shared_grades * _SHARED_STEPS
    row_grades, row_y = np.empty(count + len(y), np.int16), np.empty(count + len(y))
    for row in range(count):
        row_grades[row] = DEADEST_GRADE + row // _SHARED_STEPS
        row_y[row] = (row % _SHARED_STEPS - _SHARED_STEPS // 2 + 0.5) / _STEPS_PER_UNIT
    for i in range(len(y)):
        place, band = y[i] * _STEPS_PER_UNIT + _SHARED_STEPS // 2, grades[i] - DEADEST_GRADE
        if (band < shared_grades) & (place >= 0) & (place < _SHARED_STEPS):
            row = band * _SHARED_STEPS + int(place)
        else:
            row, row_grades[count], row_y[count] = count, grades[i], y[i]
            count += 1
        rows[i] = row | np.int64(is_searched[i]) - 1
    return rows, row_grades[:count], row_y[:count]


@inline
def _short(value: float) -> int:
    return int(min(max(value, -MOST), MOST))


@kernel
def _parabolas(
    geometry: Geometry, grades: Grades, aims: Floats, stiffnesses: Floats
) -> tuple[Integers, NDArray[np.int16]]:
    centres, width, variances, _, log_densities = geometry
    centre_logs = np.log(2 * centres / width)  # a wider cell has sparser points
    nearest, costs = np.empty(len(aims), np.int64), np.empty((len(aims), 3, 4), np.int16)
    for i in range(len(aims)):
        grade, stiffness = grades[i], stiffnesses[i]
        nearest[i] = cell_of(centres[grade], width, aims[i])
        for option in range(3):
            cell = nearest[i] + option - 1
            middle, reach, shape = describe_cell(centres[grade], width, variances[grade], cell)
            gap = middle - aims[i]
            constant = stiffness * gap * gap / 2 + log_densities[shape, 0] - centre_logs[grade] * (cell == 0)
            costs[i, option, 0] = shape
            costs[i, option, 1] = _short(4 * _COST_UNIT * (stiffness * reach * reach / 2 + log_densities[shape, 2]))
            costs[i, option, 2] = _short(2 * _COST_UNIT * (stiffness * reach * gap + log_densities[shape, 1]))
            costs[i, option, 3] = _short(_COST_UNIT * constant)
    return nearest, costs


def menu_of(y: Floats, grades: Grades, is_searched: Flags, geometry: Geometry, tuning: Tuning) -> Menu:
    shared_grades = _SHARED_GRADES if len(y) >= _FEWEST_TO_SHARE else 0
    rows, row_grades, row_y = _assign_rows(y, grades, is_searched, shared_grades)
    return Menu(rows, *_parabolas(geometry, row_grades, *aim(row_y, row_grades, *tuning.by_grade)))
