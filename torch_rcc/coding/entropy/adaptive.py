"""Range coding of small numbers under adaptive models, so that one which rarely changes costs next to nothing."""

import numpy as np

from torch_rcc.coding.arithmetic.kernels import Integers, inline, kernel, loop
from torch_rcc.coding.entropy.range_coder import Coder, code_bits, code_flag
from torch_rcc.coding.entropy.symbols import TOTAL
from torch_rcc.coding.format.packets import (
    FIRST_SIXTEENTHS,
    FLAGS_PER_MODEL,
    LONGEST_NUMBER_BITS,
    MOST_COUNTED,
    Model,
)

_SIGN = FLAGS_PER_MODEL - 1
_GAP = int(Model.GAP)


@inline
def digits_of(value: int) -> int:
    """Return the number of binary digits of a number, or 0 if it is negative."""
    digits = 0
    while value >> digits > 0:
        digits += 1
    return digits


@loop
def _code_counted_flag(coder: Coder, model: int, place: int, flag: bool) -> bool:
    counts = coder.counts
    clear, set_ = np.int64(counts[model, place, 0]), np.int64(counts[model, place, 1])
    sixteenths = 16 * set_ + (FIRST_SIXTEENTHS[model] if place == 0 else 8)
    flag = code_flag(coder, flag, TOTAL * sixteenths // (16 * (clear + set_ + 1)))
    halving = np.int64(clear + set_ + 1 == MOST_COUNTED)
    counts[model, place, 0], counts[model, place, 1] = (clear + 1 - flag) >> halving, (set_ + flag) >> halving
    return flag


@loop
def code_number(coder: Coder, model: int, value: int, largest: int) -> int:
    """Code a number from 0 to ``largest``: a flag for each of its binary digits, and then those after the first."""
    wanted, digits = digits_of(value), np.int64(0)
    while digits < LONGEST_NUMBER_BITS and _code_counted_flag(coder, model, min(digits, _SIGN - 1), digits < wanted):
        digits += 1
    value = (1 << digits >> 1) + code_bits(coder, value, digits - 1)
    if value > largest:
        coder.state.is_damaged = True
        return 0
    return value


@loop
def code_signed(coder: Coder, model: int, value: int, largest: int) -> int:
    """Code a number from ``-largest`` to ``largest``."""
    size = code_number(coder, model, abs(value), largest)
    if size and _code_counted_flag(coder, model, np.int64(_SIGN), value < 0):
        return -size
    return size


@kernel
def code_positions(coder: Coder, model: int, positions: Integers, count: int) -> Integers:
    """Code the rising positions of a few of ``count`` elements. ``model`` is that of their number.

    Each is given by its distance from the last, whose digits are counted from those of the mean distance.
    """
    found, last = np.empty(code_number(coder, model, len(positions), count), np.int64), -1
    for i in range(len(found)):
        usual = digits_of((count - last) // (len(found) - i + 1))
        distance = 1 if coder.state.is_reading else positions[i] - last
        digits = usual + code_signed(coder, np.int64(_GAP), digits_of(distance) - usual, np.int64(LONGEST_NUMBER_BITS))
        if not 0 < digits <= LONGEST_NUMBER_BITS:
            coder.state.is_damaged = True
            return found[:i]
        last += (1 << digits - 1) + code_bits(coder, distance, digits - 1)
        if last >= count:
            coder.state.is_damaged = True
            return found[:i]
        found[i] = last
    return found
