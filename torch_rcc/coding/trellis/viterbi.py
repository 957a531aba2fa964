"""The encoder's search: the path whose points are the most likely sample of the target.

A point ``z`` costs ``(z - y)**2 / 2`` plus the log density of points around it. Summed along a path,
that is the score of ordered random coding; the paths are its candidates.
"""

import math

import numpy as np
from numpy.typing import NDArray

from torch_rcc.coding.kernels import Floats, Integers, kernel
from torch_rcc.coding.randomness import Key, word
from torch_rcc.coding.trellis.butterflies import step
from torch_rcc.coding.trellis.geometry import LANES, POINT_UNIT, RANKS, Geometry, cell_of, describe_cell
from torch_rcc.coding.trellis.path import shifts_of

_COST_UNIT = 256  # per nat; a path may trail the best by 128 nats before its cost saturates


@kernel
def _short(value: float) -> int:
    return int(min(max(value, -32767.0), 32767.0))


@kernel
def branch(
    centre: float, width: float, variance: float, log_densities: Floats, cell: int, aim: float, stiffness: float, log_ratio: float
) -> tuple[int, int, int, int]:
    """Return the row of a cell's points, and their cost as a parabola, as ``butterflies.step`` takes them.

    ``log_ratio`` is the log of the centre cell's width over a side cell's.
    """
    middle, reach, shape = describe_cell(centre, width, variance, cell)
    gap = middle - aim
    square = stiffness * reach * reach / 2 + log_densities[shape, 2]
    linear = stiffness * reach * gap + log_densities[shape, 1]
    constant = stiffness * gap * gap / 2 + log_densities[shape, 0] - (log_ratio if cell == 0 else 0.0)
    return shape * (RANKS + LANES), _short(4 * _COST_UNIT * square), _short(2 * _COST_UNIT * linear), _short(_COST_UNIT * constant)


@kernel
def _lowered(parabola: tuple[int, int, int, int], amount: int) -> tuple[int, int, int, int]:
    return parabola[0], parabola[1], parabola[2], _short(parabola[3] - amount)


@kernel
def _cost_at(points: NDArray[np.int16], slot: int, parabola: tuple[int, int, int, int]) -> float:
    row, square, linear, constant = parabola
    x = points[row + slot] / (2 * POINT_UNIT)
    return float((square * x + linear) * x + constant)


@kernel
def _aligned_costs(size: int) -> NDArray[np.int16]:
    """Return zeros that start on a cache line."""
    spare = np.zeros(size + LANES, np.int16)
    return spare[(-np.int64(spare.ctypes.data) // 2) % LANES :][:size]


@kernel
def search(
    geometry: Geometry,
    grades: Integers,
    aims: Floats,
    stiffnesses: Floats,
    searched: Integers,
    key: Key,
    half: int,
    decisions: NDArray[np.uint32],
    cells: Integers,
) -> int:
    """Write the best path's cells into ``cells`` and return its first state.

    ``grades``, ``aims`` and ``stiffnesses`` are given in the order of ``searched``. Elements that are
    not in ``searched`` keep cell 0, which leaves every state where it is.
    """
    centres, width, variances, shapes, log_densities = geometry
    points, log_ratios = shapes.reshape(-1), np.log(2 * centres / width + 1e-300)
    step_key, words = word(key, 1), 2 * half // LANES
    costs = _aligned_costs(3 * half + 5 * LANES)
    source, target, last_turn, least = half, 2 * half + LANES, 0, 0

    for place, i in enumerate(searched):
        grade, aim, stiffness = grades[place], aims[place], stiffnesses[place]
        cell = (centres[grade], width, variances[grade], log_densities)
        nearest = cell_of(centres[grade], width, aim)
        below = _lowered(branch(*cell, nearest - 1, aim, stiffness, log_ratios[grade]), least)
        middle = _lowered(branch(*cell, nearest, aim, stiffness, log_ratios[grade]), least)
        above = _lowered(branch(*cell, nearest + 1, aim, stiffness, log_ratios[grade]), least)
        turn, offset = shifts_of(step_key, i, half)
        layout = (half, source, target, turn - last_turn, offset, place * words, nearest & 1)
        least = step(costs, points, decisions, layout, (below, middle, above))
        source, target, last_turn = target, source, turn

    left, right = np.argmin(costs[:half]), np.argmin(costs[source : source + half])
    side = int(costs[source + right] < costs[left])
    position = right + last_turn & half - 1 if side else left
    for place in range(len(searched) - 1, -1, -1):
        turn, offset = shifts_of(step_key, searched[place], half)
        butterfly = position - side * turn & half - 1
        crossed = np.int64(decisions[place * words + butterfly // LANES * 2 + side]) >> butterfly % LANES & 1
        grade, aim, stiffness = grades[place], aims[place], stiffnesses[place]
        chosen = cell_of(centres[grade], width, aim)
        if chosen & 1 != crossed:
            cell, slot = (centres[grade], width, variances[grade], log_densities), butterfly + offset & RANKS - 1
            cost_below = _cost_at(points, slot, branch(*cell, chosen - 1, aim, stiffness, log_ratios[grade]))
            cost_above = _cost_at(points, slot, branch(*cell, chosen + 1, aim, stiffness, log_ratios[grade]))
            chosen += -1 if cost_below < cost_above else 1
        cells[searched[place]] = chosen
        side ^= crossed
        position = butterfly + side * turn & half - 1
    return int(side * half + position)
