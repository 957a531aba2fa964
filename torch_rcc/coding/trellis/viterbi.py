"""The encoder's search for the cheapest path."""

import numpy as np
from numpy.typing import NDArray

from torch_rcc.coding.kernels import Integers, inline, kernel
from torch_rcc.coding.randomness import Key
from torch_rcc.coding.trellis.butterflies import step
from torch_rcc.coding.trellis.geometry import LANES, POINT_UNIT, RANKS
from torch_rcc.coding.trellis.menu import MOST, Menu
from torch_rcc.coding.trellis.path import Block, shifts_of


@kernel
def visits_of(block: Block, menu: Menu) -> tuple[Integers, NDArray[np.int32]]:
    """Return the members that are searched, in the path's order, and their rows of the menu.

    The others keep cell 0, which leaves every state where it is.
    """
    own_rows, order = menu.rows[block.elements], block.order
    visits, rows, count = np.empty(len(order), np.int64), np.empty(len(order), np.int32), 0
    for place in range(len(order)):
        visits[count], rows[count] = order[place], own_rows[order[place]]
        count += rows[count] >= 0
    return visits[:count], rows[:count]


@kernel
def _aligned_costs(size: int) -> NDArray[np.int16]:
    """Return zeros that start on a cache line."""
    spare = np.zeros(size + LANES, np.int16)
    return spare[(-np.int64(spare.ctypes.data) // 2) % LANES :][:size]


@inline
def _branch(branches: NDArray[np.int16], row: int, option: int, least: int) -> tuple[np.int64, ...]:
    """Taking off the last step's ``least`` cost keeps the best path near 0, within 16 bits."""
    start, constant = np.int64(branches[row, option, 0]) * (RANKS + LANES), min(branches[row, option, 3] - least, MOST)
    return start, np.int64(branches[row, option, 1]), np.int64(branches[row, option, 2]), np.int64(constant)


@kernel
def _extend_paths(
    points: NDArray[np.int16],
    menu: Menu,
    visits: Integers,
    rows: NDArray[np.int32],
    key: Key,
    half: int,
    decisions: NDArray[np.uint32],
) -> int:
    """Run Viterbi from every state at once, and return the state in which the best path ends."""
    _, nearest, branches = menu
    costs, words = _aligned_costs(3 * half + 5 * LANES), 2 * half // LANES
    source, target, last_turn, least = half, 2 * half + LANES, 0, 0
    for i in range(len(visits)):
        row = np.uint32(rows[i])
        options = (_branch(branches, row, 0, least), _branch(branches, row, 1, least), _branch(branches, row, 2, least))
        turn, offset = shifts_of(key, visits[i], half)
        layout = (half, source, target, turn - last_turn, offset, i * words, nearest[row] & 1)
        least = step(costs, points, decisions, layout, options)  # type: ignore[call-arg]
        source, target, last_turn = target, source, turn
    left, right = np.argmin(costs[:half]), np.argmin(costs[source : source + half])
    return int(half + (right + last_turn & half - 1) if costs[source + right] < costs[left] else left)


@kernel
def search(
    points: NDArray[np.int16],
    menu: Menu,
    block: Block,
    visits: Integers,
    rows: NDArray[np.int32],
    half: int,
    decisions: NDArray[np.uint32],
    cells: Integers,
) -> int:
    """Write the best path's non-zero cells into ``cells``, and return its first state."""
    (_, nearest, branches), (elements, _, key) = menu, block
    end = _extend_paths(points.reshape(-1), menu, visits, rows, key, half, decisions)
    side, position, words = end // half, end % half, 2 * half // LANES
    for i in range(len(visits) - 1, -1, -1):
        turn, offset = shifts_of(key, visits[i], half)
        butterfly, row = position - (-side & turn) & half - 1, np.uint32(rows[i])
        crossed = np.int64(decisions[i * words + butterfly // LANES * 2 + side]) >> (butterfly & LANES - 1) & 1
        cell = nearest[row]
        if cell | crossed:
            if cell & 1 != crossed:  # one of the two neighbours, and the cheaper
                advantage = 0.0
                for option in range(0, 3, 2):
                    x = points[branches[row, option, 0], butterfly + offset & RANKS - 1] / (2 * POINT_UNIT)
                    cost = (branches[row, option, 1] * x + branches[row, option, 2]) * x + branches[row, option, 3]
                    advantage += (1 - option) * cost
                cell += 1 if advantage > 0 else -1
            cells[elements[visits[i]]] = cell
        side ^= crossed
        position = butterfly + (-side & turn) & half - 1
    return int(side * half + position)
