"""The encoder's search of one block for its cheapest path."""

import numpy as np
from numpy.typing import NDArray

from torch_rcc.coding.arithmetic.kernels import Floats, Integers, inline, kernel, loop
from torch_rcc.coding.arithmetic.randomness import Key, derived
from torch_rcc.coding.format.trellis import POINT_UNIT, RANKS
from torch_rcc.coding.methods.trellis.cells.costs import LARGEST, CellCosts, cell_costs
from torch_rcc.coding.methods.trellis.cells.geometry import Geometry
from torch_rcc.coding.methods.trellis.cells.step import cell_step
from torch_rcc.coding.methods.trellis.cells.tuning import CellTables
from torch_rcc.coding.methods.trellis.codebook.step import codebook_step
from torch_rcc.coding.methods.trellis.codebook.terms import KINDS, Steps, starting_sums
from torch_rcc.coding.methods.trellis.paths.structure import (
    OFFSETS,
    TURNS,
    Block,
    Plan,
    TrellisPath,
    block_of,
)
from torch_rcc.coding.methods.trellis.states import butterfly_of, position_of, turn_of
from torch_rcc.coding.methods.trellis.vectors import LANES, prefetch

Shorts = NDArray[np.int16]
Decisions = NDArray[np.uint32]

_AHEAD = 6  # stages by which decisions are fetched early, on the way back
_WORDS_PER_LINE, _MOST_FETCHED_WORDS = 16, 64
_FETCHED_LINES = 3
_UNREACHED = 2**15 - 1


@kernel
def _first_costs(half: int, start_bits: int) -> Shorts:
    """Return the costs before the first stage, on a cache line. A path may start in the first few left states."""
    spare = np.full(3 * half + 6 * LANES, _UNREACHED, np.int16)
    costs = spare[(-np.int64(spare.ctypes.data) // 2) % LANES :]
    for state in range(1 << start_bits):
        costs[state] = 0
    return costs


@inline
def _branch(branches: Shorts, visit: int, option: int, least: int) -> tuple[np.int64, ...]:
    """Return a cell's coefficients for its step, less the last ``least`` cost so that paths stay within 16 bits."""
    start = np.int64(branches[visit, option, 0]) * (RANKS + LANES)
    constant = min(max(branches[visit, option, 3] - least, -LARGEST), LARGEST)
    return start, np.int64(branches[visit, option, 1]), np.int64(branches[visit, option, 2]), np.int64(constant)


@inline
def _fetch_points(points: Shorts, cells: CellCosts, visit: int) -> None:
    """Start to load a cell's three runs of points, whose table outgrows the nearest cache. The CPU fetches the rest."""
    for option in range(3):
        start = np.int64(cells.branches[visit, option, 0]) * (RANKS + LANES) + cells.offsets[visit]
        for line in range(_FETCHED_LINES):
            prefetch(points, start + line * LANES)  # type: ignore[call-arg]


@inline
def _best_state(costs: Shorts, source: int, turn: int, half: int) -> int:
    """Return the state of least cost. The left states' costs come first, and the right ones' from ``source``."""
    best, rights = np.int64(_UNREACHED) << 16, costs[source:]
    for place in range(half):  # the place in the low bits, so that this is a plain minimum
        best = min(best, np.int64(costs[place]) << 16 | place, np.int64(rights[place]) << 16 | half + place)
    side, butterfly = divmod(best & 0xFFFF, half)
    return int(side * half + position_of(side, butterfly, turn, half))


@loop
def _extend_paths(
    block: Block,
    cells: CellCosts,
    points: Shorts,
    steps: Steps,
    table: Shorts,
    costs: Shorts,
    key: Key,
    half: int,
    decisions: Decisions,
) -> int:
    """Run Viterbi from every starting state at once, and return the state in which the best path ends."""
    (nearest, offsets, branches), (bounds, _, terms) = cells, steps
    words = 2 * half // LANES
    source, target, last_turn, least, visit, step = half, 2 * half + LANES, 0, 0, 0, block.first_step
    for i, is_step in enumerate(block.is_step):
        turn = turn_of(key, block.first_stage + i, half)
        layout = (half, source, target, turn - last_turn, i * words)
        if is_step:
            group, starts = KINDS * step, starting_sums(steps, step)
            spans = (bounds[group], bounds[group + 1], bounds[group + 2], bounds[group + 3])
            least = codebook_step(costs, decisions, table, terms, layout, spans, starts, least)  # type: ignore[call-arg]
            step += 1
        else:
            now = np.uint64(visit)
            _fetch_points(points, cells, np.uint64(min(visit + 1, len(nearest) - 1)))
            options = (
                _branch(branches, now, 0, least),
                _branch(branches, now, 1, least),
                _branch(branches, now, 2, least),
            )
            cell = offsets[now], nearest[now] & 1
            least = cell_step(costs, decisions, points, layout, cell, options)  # type: ignore[call-arg]
            visit += 1
        source, target, last_turn = target, source, turn
    return _best_state(costs, source, last_turn, half)


@inline
def _cell_taken(cells: CellCosts, points: Shorts, visit: int, butterfly: int, crossed: int) -> int:
    """Return the nearest cell if its parity fits ``crossed``, and else the cheaper of its neighbours."""
    nearest, offsets, branches = cells
    if (nearest[visit] & 1) == crossed:
        return int(nearest[visit])
    advantage, slot = 0.0, (butterfly + offsets[visit]) & (RANKS - 1)
    for option in range(0, 3, 2):
        x = points[branches[visit, option, 0], slot] / (2 * POINT_UNIT)
        cost = (branches[visit, option, 1] * x + branches[visit, option, 2]) * x + branches[visit, option, 3]
        advantage += (1 - option) * cost
    return int(nearest[visit]) + (1 if advantage > 0 else -1)


@loop
def _trace_back(
    block: Block,
    cells: CellCosts,
    points: Shorts,
    members: Integers,
    end: int,
    key: Key,
    half: int,
    decisions: Decisions,
    path: TrellisPath,
) -> int:
    """Write the crossings and cells of the path that ends in state ``end``, and return its first position."""
    side, position, words = end // half, end % half, 2 * half // LANES
    step, visit = block.first_step + len(block.is_step) - len(members), len(members)
    for i in range(len(block.is_step) - 1, -1, -1):
        for word in range(0, words if words <= _MOST_FETCHED_WORDS else 0, _WORDS_PER_LINE):
            prefetch(decisions, (i - _AHEAD) * words + word)  # type: ignore[call-arg]
        turn = turn_of(key, block.first_stage + i, half)
        butterfly = butterfly_of(side, position, turn, half)
        crossed = np.int64(decisions[np.uint64(i * words + 2 * (butterfly // LANES) + side)]) >> butterfly % LANES & 1
        if block.is_step[i]:
            step -= 1
            path.crossings[step] = crossed
        else:
            visit -= 1
            path.cells[members[visit]] = _cell_taken(cells, points, np.uint64(visit), butterfly, crossed)
        side ^= crossed
        position = position_of(side, butterfly, turn, half)
    return position


@kernel
def search_block(
    plan: Plan,
    geometry: Geometry,
    tables: CellTables,
    strong_y: Floats,
    steps: Steps,
    table: Shorts,
    key: Key,
    number: int,
    decisions: Decisions,
    path: TrellisPath,
) -> None:
    """Fill in block ``number`` of ``path``. ``decisions`` is scratch, with a bit for each state at each stage."""
    block, half, turns = block_of(path, number), 1 << plan.state_bits - 1, derived(key, TURNS)
    members = plan.order[block.first_cell : block.first_cell + block.cell_count]
    cells = cell_costs(geometry, tables, strong_y, plan.strong_bins, members, derived(key, OFFSETS))
    end = _extend_paths(
        block, cells, geometry.points, steps, table, _first_costs(half, path.start_bits), turns, half, decisions
    )
    start = _trace_back(block, cells, geometry.points, members, end, turns, half, decisions, path)
    path.starts[number] = start & (1 << path.start_bits) - 1  # it can be another only if all costs saturated
