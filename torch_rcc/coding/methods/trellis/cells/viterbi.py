"""The encoder's search for the cheapest path."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from torch_rcc.coding.arithmetic.kernels import Integers, inline, kernel
from torch_rcc.coding.arithmetic.randomness import Key
from torch_rcc.coding.format.trellis import POINT_UNIT, RANKS
from torch_rcc.coding.methods.trellis.cells.butterflies import prefetch, step
from torch_rcc.coding.methods.trellis.cells.costs import LARGEST, CellCosts
from torch_rcc.coding.methods.trellis.cells.path import CellBlock, butterfly_of, position_of, shifts_of
from torch_rcc.coding.methods.trellis.vectors import LANES

_AHEAD = 6  # steps by which memory is fetched early, since a path visits its elements in random order
_WORDS_PER_LINE, _MOST_FETCHED_WORDS = 16, 64


@kernel
def _aligned_costs(size: int) -> NDArray[np.int16]:
    """Return zeros that start on a cache line."""
    spare = np.zeros(size + LANES, np.int16)
    return spare[(-np.int64(spare.ctypes.data) // 2) % LANES :][:size]


@inline
def _branch(branches: NDArray[np.int16], row: int, option: int, least: int) -> tuple[np.int64, ...]:
    """Return a cell's coefficients for ``step``, less the last ``least`` cost so that paths stay within 16 bits."""
    start, constant = (
        np.int64(branches[row, option, 0]) * (RANKS + LANES),
        min(max(branches[row, option, 3] - least, -LARGEST), LARGEST),
    )
    return start, np.int64(branches[row, option, 1]), np.int64(branches[row, option, 2]), np.int64(constant)


@inline
def _runs_of(branches: NDArray[np.int16], row: int, offset: int) -> tuple[np.int64, ...]:
    below, at, above = np.int64(branches[row, 0, 0]), np.int64(branches[row, 1, 0]), np.int64(branches[row, 2, 0])
    return below * (RANKS + LANES) + offset, at * (RANKS + LANES) + offset, above * (RANKS + LANES) + offset


@kernel
def _extend_paths(
    points: NDArray[np.int16],
    table: CellCosts,
    visits: Integers,
    rows: Integers,
    key: Key,
    half: int,
    decisions: NDArray[np.uint32],
) -> int:
    """Run Viterbi from every state at once, and return the state in which the best path ends."""
    nearest, branches = table
    costs, words = _aligned_costs(3 * half + 5 * LANES), 2 * half // LANES
    source, target, last_turn, least = half, 2 * half + LANES, 0, 0
    for i in range(len(visits)):
        row, later = np.uint64(rows[i]), rows[min(i + _AHEAD, len(visits) - 1)]
        prefetch(branches, 12 * later)  # type: ignore[call-arg]
        prefetch(branches, 12 * later + 11)  # type: ignore[call-arg]
        prefetch(nearest, later)  # type: ignore[call-arg]
        options = (_branch(branches, row, 0, least), _branch(branches, row, 1, least), _branch(branches, row, 2, least))
        turn, offset = shifts_of(key, visits[i], half)
        layout = (half, source, target, turn - last_turn, offset, i * words, nearest[row] & 1)
        following = min(i + 1, len(visits) - 1)
        upcoming = _runs_of(branches, np.uint64(rows[following]), shifts_of(key, visits[following], half)[1])
        least = step(costs, points, decisions, layout, options, upcoming)  # type: ignore[call-arg]
        source, target, last_turn = target, source, turn
    return best_state(costs, source, last_turn, half)


@inline
def best_state(costs: NDArray[Any], source: int, turn: int, half: int) -> int:
    """Return the state of least cost. The left states' costs come first, and the right ones' from ``source``."""
    left, right = 0, 0
    for place in range(half):
        left = place if costs[place] < costs[left] else left
        right = place if costs[source + place] < costs[source + right] else right
    return int(half + position_of(1, right, turn, half) if costs[source + right] < costs[left] else left)


@inline
def has_crossed(decisions: NDArray[np.uint32], record: int, butterfly: int, side: int) -> int:
    """Return 1 if the best path into a state crossed at the step whose decisions start at ``record``, or else 0.

    A step has a word of left and a word of right states for each ``LANES`` butterflies.
    """
    word = np.int64(decisions[record + 2 * (butterfly // LANES) + side])
    return int((word >> (butterfly & (LANES - 1))) & 1)


@kernel
def search(
    points: NDArray[np.int16],
    table: CellCosts,
    block: CellBlock,
    half: int,
    decisions: NDArray[np.uint32],
    cells: Integers,
) -> int:
    """Write the best path's non-zero cells into ``cells``, and return its first state."""
    (nearest, branches), (elements, visits, key) = table, block
    rows = np.empty(len(visits), np.int64)
    for i in range(len(visits)):
        rows[i] = elements[visits[i]]
    end = _extend_paths(points.reshape(-1), table, visits, rows, key, half, decisions)
    side, position, words = end // half, end % half, 2 * half // LANES
    for i in range(len(visits) - 1, -1, -1):
        prefetch(nearest, rows[max(i - _AHEAD, 0)])  # type: ignore[call-arg]
        for word in range(0, words if words <= _MOST_FETCHED_WORDS else 0, _WORDS_PER_LINE):
            prefetch(decisions, (i - _AHEAD) * words + word)  # type: ignore[call-arg]
        turn, offset = shifts_of(key, visits[i], half)
        butterfly, row = butterfly_of(side, position, turn, half), np.uint64(rows[i])
        crossed = has_crossed(decisions, i * words, butterfly, side)
        cell = nearest[row]
        if cell | crossed:
            if (cell & 1) != crossed:  # one of the two neighbours, and the cheaper
                advantage = 0.0
                for option in range(0, 3, 2):
                    x = points[branches[row, option, 0], (butterfly + offset) & (RANKS - 1)] / (2 * POINT_UNIT)
                    cost = (branches[row, option, 1] * x + branches[row, option, 2]) * x + branches[row, option, 3]
                    advantage += (1 - option) * cost
                cell += 1 if advantage > 0 else -1
            cells[row] = cell
        side ^= crossed
        position = position_of(side, butterfly, turn, half)
    return int(side * half + position)
