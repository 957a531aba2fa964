"""The structure of the cell trellis: the order of the elements, the states, and replaying one path through them.

A state is a side (left or right) and a position. At each element shared randomness pairs every left
state with a right one. The pair, a *butterfly*, has one point in each cell; an odd cell moves the path
to the other state of its butterfly, and an even cell leaves it where it is.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from torch_rcc.coding.arithmetic.kernels import Floats, Integers, ScaleBins, inline, kernel
from torch_rcc.coding.arithmetic.randomness import Key, below, permutation, subkey, word
from torch_rcc.coding.format.trellis import ELEMENTS_PER_RUN, POINT_UNIT, RANKS
from torch_rcc.coding.methods.trellis.cells.geometry import Geometry, describe_cell


class CellBlock(NamedTuple):
    """The elements that one path covers. It visits ``elements[order]``, and ``key`` gives the shifts of each visit."""

    elements: Integers
    order: Integers
    key: Key


@kernel
def _elements_of_block(key: Key, count: int, block: int, blocks: int) -> Integers:
    rows = (count + blocks * ELEMENTS_PER_RUN - 1) // (blocks * ELEMENTS_PER_RUN)
    elements, size = np.empty(rows * ELEMENTS_PER_RUN, np.int64), 0
    for row in range(rows):
        first = (row * blocks + (block + below(key, row, blocks)) % blocks) * ELEMENTS_PER_RUN
        for element in range(first, min(first + ELEMENTS_PER_RUN, count)):
            elements[size] = element
            size += 1
    return elements[:size]


def block_of(key: Key, count: int, block: int, blocks: int) -> CellBlock:
    """Return one of ``blocks`` blocks. Runs of elements are assigned at random, to even out the work and the slack."""
    elements = _elements_of_block(subkey(key, 0), count, block, blocks)
    return CellBlock(elements, permutation(subkey(key, 1, block), len(elements)), subkey(key, 2, block))


@inline
def shifts_of(key: Key, member: int, half: int) -> tuple[int, int]:
    """Return the *turn*, by which the right states are rotated against the left, and the offset into the shapes."""
    bits = np.int64(word(key, member) >> np.uint64(1))
    return int(bits & (half - 1)), int((bits >> 32) & (RANKS - 1))


@inline
def butterfly_of(side: int, position: int, turn: int, half: int) -> int:
    """Return a state's butterfly. Left states (side 0) keep their place, and right ones are rotated by ``turn``.

    ``half`` is the number of states on a side, and a power of two.
    """
    return (position - (-side & turn)) & (half - 1)


@inline
def position_of(side: int, butterfly: int, turn: int, half: int) -> int:
    """Return the position of a butterfly's state on ``side``: the inverse of ``butterfly_of``."""
    return (butterfly + (-side & turn)) & (half - 1)


@kernel
def _slots(order: Integers, key: Key, crossings: NDArray[np.uint8], half: int, start: int) -> NDArray[np.int16]:
    """Walk the path, and return where in its shape each member's point is."""
    side, position, slots = start // half, start % half, np.empty(len(order), np.int16)
    for place in range(len(order)):
        member = np.uint32(order[place])  # unsigned, so that Numba does not test for a negative index
        turn, offset = shifts_of(key, member, half)
        butterfly = butterfly_of(side, position, turn, half)
        slots[member] = (butterfly + offset) & (RANKS - 1)
        side ^= crossings[member]
        position = position_of(side, butterfly, turn, half)
    return slots


@kernel
def replay(
    geometry: Geometry, block: CellBlock, scale_bins: ScaleBins, cells: Integers, half: int, start: int, z: Floats
) -> None:
    """Follow ``cells`` from state ``start``, and write the points passed into ``z``."""
    centres, width, variances, points, _ = geometry
    elements, centre_shapes = block.elements, np.empty(len(centres), np.int64)
    for each, centre in enumerate(centres):
        centre_shapes[each] = describe_cell(centre, width, variances[each], 0)[2]
    crossings = np.empty(len(elements), np.uint8)
    for member in range(len(elements)):
        crossings[member] = cells[elements[member]] & 1
    slots = _slots(block.order, block.key, crossings, half, start)
    for member in range(len(elements)):
        i = np.uint64(elements[member])
        scale_bin = np.uint16(scale_bins[i])
        middle, reach, shape = 0.0, centres[scale_bin], centre_shapes[scale_bin]
        if cells[i]:
            middle, reach, shape = describe_cell(reach, width, variances[scale_bin], cells[i])
        z[i] = middle + reach * (points[np.uint64(shape), np.uint16(slots[member])] / POINT_UNIT)
