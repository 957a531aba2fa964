"""The trellis itself: the order of the elements, the states, and replaying one path through them.

A state is a side (left or right) and a position. At each element shared randomness pairs every left
state with a right one. The pair, a *butterfly*, has one point in each cell; an odd cell moves the path
to the other state of its butterfly, and an even cell leaves it where it is.
"""

import numpy as np

from torch_rcc.coding.kernels import Floats, Integers, kernel
from torch_rcc.coding.randomness import Key, below, permutation, word
from torch_rcc.coding.trellis.geometry import POINT_UNIT, RANKS, Geometry, describe_cell


@kernel
def block_elements(key: Key, count: int, block: int, blocks: int) -> Integers:
    """Return the elements of one block, in the order of its path.

    Each run of ``blocks`` consecutive elements is dealt out from a random start, so that every block
    gets a like share of the work and of the slack.
    """
    deal_key, rows = word(key, 0), (count + blocks - 1) // blocks
    elements, size = np.empty(rows, np.int64), 0
    for row in range(rows):
        place = block + below(deal_key, row, blocks)
        elements[size] = row * blocks + (place - blocks if place >= blocks else place)
        size += elements[size] < count
    return elements[permutation(word(key, 2 + block), size)]


@kernel
def shifts_of(step_key: Key, element: int, half: int) -> tuple[int, int]:
    """Return how far the right states are turned against the left, and the offset into the shapes."""
    bits = np.int64(word(step_key, element) >> np.uint64(1))
    return int(bits & half - 1), int(bits >> 32 & RANKS - 1)


@kernel
def replay(
    geometry: Geometry, grades: Integers, cells: Integers, elements: Integers, key: Key, half: int, start: int, z: Floats
) -> None:
    """Follow ``cells`` from state ``start``, and write the points passed into ``z``."""
    centres, width, variances, points, _ = geometry
    step_key, side, position = word(key, 1), start // half, start % half
    for i in elements:
        turn, offset = shifts_of(step_key, i, half)
        butterfly = position - side * turn & half - 1
        middle, reach, shape = describe_cell(centres[grades[i]], width, variances[grades[i]], cells[i])
        z[i] = middle + reach * (points[shape, butterfly + offset & RANKS - 1] / POINT_UNIT)
        side ^= cells[i] & 1
        position = butterfly + side * turn & half - 1
