"""The order of a path's stages, and replaying a path to its sample.

A path has a number of *raw bits*, which the encoder sets. The first of them name each block's starting state, and each
of the others is one step of the codebook. Steps and cells are spread evenly among each other, so both draw on the same
choice, and a pass pays only once for the ends of its path.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from torch_rcc.coding.arithmetic.kernels import Flags, Floats, Integers, ScaleBins, Singles, kernel, loop
from torch_rcc.coding.arithmetic.randomness import Key, derived
from torch_rcc.coding.format.trellis import RANKS, STAGES_PER_BLOCK
from torch_rcc.coding.methods.trellis.cells.geometry import Geometry, offset_of, point_of
from torch_rcc.coding.methods.trellis.codebook.values import Elements, Picks, Places, picked_values, step_at
from torch_rcc.coding.methods.trellis.states import butterfly_of, position_of, turn_of

PLACES, ENTRIES, TURNS, ORDER, OFFSETS = range(5)  # the labels of the keys under a path's own


class Plan(NamedTuple):
    """What both sides know of a path before it is sent.

    Attributes:
        elements: The indices in the pass of the elements that the plan lists. Any others are light.
        places: Of each listed element, in the codebook. A strong element's means nothing.
        strong: The numbers in that list of the elements that go by cells, and ``strong_bins`` their scale bins.
        order: In which the path visits them.
        expected_bits: The raw bits that a path of these elements usually has.
        is_dither: Whether the codebook holds dithers, and not normal values.
        size: The number of elements in the pass, listed or not.
    """

    elements: Elements
    places: Places
    strong: Integers
    strong_bins: ScaleBins
    order: Integers
    expected_bits: float
    state_bits: int
    is_dither: bool
    size: int


class TrellisPath(NamedTuple):
    """A path: each block's first state, whether each step crosses, and each strong element's cell."""

    start_bits: int
    starts: Integers
    crossings: NDArray[np.uint8]
    cells: Integers


class Replayed(NamedTuple):
    """What a path gives each listed element, and the picks of its steps, from which the others' values follow."""

    values: Floats
    picks: Picks


class Block(NamedTuple):
    """The stages that one search covers, and the numbers of its first stage, step and cell in the whole path."""

    is_step: Flags
    first_stage: int
    first_step: int
    first_cell: int
    cell_count: int


@kernel
def empty_path(plan: Plan, raw_bits: int) -> TrellisPath:
    """Return a path of zeros that has ``raw_bits``. It has one block, or an even number for two cores to share."""
    size = raw_bits + len(plan.strong)
    blocks = 1 if size < STAGES_PER_BLOCK // 2 else 2 * -(-size // (2 * STAGES_PER_BLOCK))
    start_bits = min(plan.state_bits - 1, max(raw_bits - 1, 0) // blocks)
    crossings = np.zeros(raw_bits - blocks * start_bits, np.uint8)
    return TrellisPath(start_bits, np.zeros(blocks, np.int64), crossings, np.zeros(len(plan.strong), np.int64))


@kernel
def block_of(path: TrellisPath, number: int) -> Block:
    steps, stages = len(path.crossings), len(path.crossings) + len(path.cells)
    first, last = stages * number // len(path.starts), stages * (number + 1) // len(path.starts)
    first_step, rest = divmod(first * steps + stages // 2, max(stages, 1))
    is_step, cell_count = np.empty(last - first, np.bool_), last - first
    for i in range(len(is_step)):
        is_step[i] = rest + steps >= stages
        rest += steps - stages * is_step[i]
        cell_count -= is_step[i]
    return Block(is_step, first, first_step, first - first_step, cell_count)


@loop
def _walk(plan: Plan, path: TrellisPath, block: Block, start: int, key: Key, picks: Picks, butterflies: Picks) -> None:
    """Follow one block, and note each step's pick and each cell's butterfly, where the cell's parity was."""
    half, side, position = 1 << plan.state_bits - 1, 0, start
    step, visit = np.uint64(block.first_step), np.uint64(block.first_cell)
    for i, is_step in enumerate(block.is_step):
        turn = turn_of(key, block.first_stage + i, half)
        butterfly = butterfly_of(side, position, turn, half)
        if is_step:
            picks[step], side = 2 * butterfly + path.crossings[step], side ^ path.crossings[step]
            step += np.uint64(1)
        else:
            member = np.uint64(plan.order[visit])
            butterflies[member], side = butterfly, side ^ butterflies[member]
            visit += np.uint64(1)
        position = position_of(side, butterfly, turn, half)


@loop
def _place_points(plan: Plan, cells: Integers, butterflies: Picks, geometry: Geometry, key: Key, z: Floats) -> None:
    for member, element in enumerate(plan.strong):
        slot = (butterflies[member] + offset_of(key, member)) & (RANKS - 1)
        z[np.uint64(element)] = point_of(geometry, plan.strong_bins[member], cells[member], slot)


@kernel
def replay(plan: Plan, path: TrellisPath, geometry: Geometry, values: Singles, key: Key) -> Replayed:
    """Follow a path. It gives a point to a strong element, and to any other a value of the codebook."""
    count, steps = len(path.crossings), np.empty(len(plan.places), np.uint32)
    picks, butterflies = np.zeros(max(count, 1), np.int16), np.empty(len(path.cells), np.int16)
    for member, cell in enumerate(path.cells):
        butterflies[member] = cell & 1
    for number, start in enumerate(path.starts):
        _walk(plan, path, block_of(path, number), start, derived(key, TURNS), picks, butterflies)
    for element, place in enumerate(plan.places):
        steps[element] = step_at(place, count)
    result = picked_values(values, plan.is_dither, derived(key, ENTRIES), plan.elements, steps, picks)
    _place_points(plan, path.cells, butterflies, geometry, derived(key, OFFSETS), result)
    return Replayed(result, picks)
