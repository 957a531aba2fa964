"""The length of a block in both trellises, and the memory for a search's decisions."""

from contextlib import AbstractContextManager

import numpy as np
from numpy.typing import NDArray

from torch_rcc.coding.arithmetic.kernels import scratch

STEPS_PER_BLOCK = 1 << 14  # about: it bounds the memory, and each path costs a starting state


def room_for_decisions(steps: int, state_bits: int) -> AbstractContextManager[NDArray[np.uint32]]:
    """Lend memory of one bit for each state at each step."""
    return scratch((steps << state_bits) // 32)
