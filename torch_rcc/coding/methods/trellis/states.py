"""The states of the trellis.

A state is a side (left or right) and a position. At each stage shared randomness pairs every left state with a right
one. The pair is a *butterfly*, and a path either stays on its side or *crosses* to the other state of its butterfly.
"""

import numpy as np

from torch_rcc.coding.arithmetic.kernels import inline
from torch_rcc.coding.arithmetic.randomness import Key, word


@inline
def turn_of(key: Key, stage: int, half: int) -> int:
    """Return how far the right states are rotated against the left. ``half`` is the number of states on a side."""
    return int(np.int64(word(key, stage) >> np.uint64(32)) & (half - 1))


@inline
def butterfly_of(side: int, position: int, turn: int, half: int) -> int:
    """Return a state's butterfly. Left states (side 0) keep their place, and right ones are rotated by ``turn``."""
    return (position - (-side & turn)) & (half - 1)


@inline
def position_of(side: int, butterfly: int, turn: int, half: int) -> int:
    """Return the position of a butterfly's state on ``side``: the inverse of ``butterfly_of``."""
    return (butterfly + (-side & turn)) & (half - 1)
