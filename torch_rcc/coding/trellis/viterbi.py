"""The encoder's search: the path whose points are the most likely sample of the target.

A point ``z`` costs ``(z - y)**2 / 2`` plus the log density of points around it. Summed along a path,
that is the score of ordered random coding; the paths are its candidates.
"""

import numpy as np
from numpy.typing import NDArray

from torch_rcc.coding.kernels import Floats, Integers, inline, kernel
from torch_rcc.coding.randomness import Key
from torch_rcc.coding.trellis.butterflies import step
from torch_rcc.coding.trellis.geometry import LANES, POINT_UNIT, RANKS, Geometry, cell_of, describe_cell
from torch_rcc.coding.trellis.path import shifts_of

_COST_UNIT = 256  # per nat; a path may trail the best by 128 nats before its cost saturates
_MOST = 2**15 - 1


@inline
def _short(value: float) -> int:
    return int(min(max(value, -_MOST), _MOST))


@kernel
def parabolas(
    geometry: Geometry, grades: Integers, aims: Floats, stiffnesses: Floats
) -> tuple[Integers, NDArray[np.int16]]:
    """Return the cell nearest to each aim, and the costs in the cells below, at and above it.

    The second result has shape ``(n, 3, 4)``: a shape, then ``a``, ``b`` and ``c`` as ``step`` takes them.
    """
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


@kernel
def _aligned_costs(size: int) -> NDArray[np.int16]:
    """Return zeros that start on a cache line."""
    spare = np.zeros(size + LANES, np.int16)
    return spare[(-np.int64(spare.ctypes.data) // 2) % LANES :][:size]


@inline
def _branch(branches: NDArray[np.int16], i: int, option: int, least: int) -> tuple[np.int64, ...]:
    """Taking off the last step's ``least`` cost keeps the best path near 0, within 16 bits."""
    row, constant = (
        np.int64(branches[i, option, 0]) * (RANKS + LANES),
        min(branches[i, option, 3] - least, _MOST),
    )
    return row, np.int64(branches[i, option, 1]), np.int64(branches[i, option, 2]), np.int64(constant)


@kernel
def _extend_paths(
    points: NDArray[np.int16],
    visits: Integers,
    nearest: Integers,
    branches: NDArray[np.int16],
    key: Key,
    half: int,
    decisions: NDArray[np.uint32],
) -> int:
    """Run Viterbi from every state at once, and return the state in which the best path ends."""
    costs, words = _aligned_costs(3 * half + 5 * LANES), 2 * half // LANES
    source, target, last_turn, least = half, 2 * half + LANES, 0, 0
    for i in range(len(visits)):
        options = (
            _branch(branches, i, 0, least),
            _branch(branches, i, 1, least),
            _branch(branches, i, 2, least),
        )
        turn, offset = shifts_of(key, visits[i], half)
        layout = (half, source, target, turn - last_turn, offset, i * words, nearest[i] & 1)
        least = step(costs, points, decisions, layout, options)  # type: ignore[call-arg]
        source, target, last_turn = target, source, turn
    left, right = np.argmin(costs[:half]), np.argmin(costs[source : source + half])
    return int(half + (right + last_turn & half - 1) if costs[source + right] < costs[left] else left)


@kernel
def search(
    shapes: NDArray[np.int16],
    visits: Integers,
    nearest: Integers,
    branches: NDArray[np.int16],
    key: Key,
    half: int,
    decisions: NDArray[np.uint32],
) -> tuple[int, Integers]:
    """Return the best path's first state, and its cell at each visit.

    ``visits`` are the members that are searched, in order. The others keep cell 0, which leaves every
    state where it is.
    """
    end = _extend_paths(shapes.reshape(-1), visits, nearest, branches, key, half, decisions)
    side, position, words, cells = end // half, end % half, 2 * half // LANES, nearest.copy()
    for i in range(len(visits) - 1, -1, -1):
        turn, offset = shifts_of(key, visits[i], half)
        butterfly = position - side * turn & half - 1
        crossed = np.int64(decisions[i * words + butterfly // LANES * 2 + side]) >> butterfly % LANES & 1
        if cells[i] & 1 != crossed:  # one of the two neighbours, and the cheaper
            advantage = 0.0
            for option in (0, 2):
                x = shapes[branches[i, option, 0], butterfly + offset & RANKS - 1] / (2 * POINT_UNIT)
                advantage += (1 - option) * (
                    (branches[i, option, 1] * x + branches[i, option, 2]) * x + branches[i, option, 3]
                )
            cells[i] += 1 if advantage > 0 else -1
        side ^= crossed
        position = butterfly + side * turn & half - 1
    return int(side * half + position), cells
