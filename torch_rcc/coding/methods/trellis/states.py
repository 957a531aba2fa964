"""How many states each effort has, and the memory for a search's decisions."""

from contextlib import AbstractContextManager

import numpy as np
from numpy.typing import NDArray

from torch_rcc.coding.arithmetic.kernels import scratch

STATE_BITS = {1: 8, 2: 9, 3: 11, 4: 12, 5: 14}  # of the cell trellis, by effort; part of the format
CODEBOOK_STATE_BITS = {1: 8, 2: 9, 3: 10, 4: 11, 5: 13}  # its floats take longer; a string may ask for one more
STEPS_PER_BLOCK = 1 << 14  # about: it bounds the memory, and each path costs a starting state


def room_for_decisions(steps: int, state_bits: int) -> AbstractContextManager[NDArray[np.uint32]]:
    """Lend one bit for each state at each step."""
    return scratch((steps << state_bits) // 32)
