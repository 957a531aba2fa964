"""A range coder as kernels, of which each one both writes and reads.

Every ``code_`` function takes the value to write, which it ignores when reading, and returns the value. So one
function defines each part of the format, and the two sides cannot disagree. Unlike ANS, a range coder reads in the
order in which it wrote, so a string can be sent in packets.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from torch_rcc.coding.arithmetic.kernels import Flags, Floats, Integers, inline, loop
from torch_rcc.coding.entropy.symbols import RAW_PIECE_BITS, TOTAL, TOTAL_BITS
from torch_rcc.coding.format.packets import FLAGS_PER_MODEL, WINDOW_BYTES, Model

_LEAST_WIDTH_BITS = 8 * (WINDOW_BYTES - 1)
_LEAST_WIDTH, _WHOLE = 1 << _LEAST_WIDTH_BITS, 1 << 8 * WINDOW_BYTES
_STATE = np.dtype(
    [
        ("low", np.int64),  # writing: the start of the interval; reading: how far into it the string's bytes lie
        ("width", np.int64),  # of the interval
        ("position", np.int64),  # of the next byte to write or to read
        ("size", np.int64),  # reading: the bytes that have arrived. Later ones count as 0
        ("is_reading", np.bool_),
        ("is_damaged", np.bool_),  # reading: a number was out of range
    ],
    align=True,
)


class Coder(NamedTuple):
    """A range coder, its bytes, and the counts of its adaptive models."""

    state: Any
    data: NDArray[np.uint8]
    counts: NDArray[np.int16]

    @classmethod
    def new(cls, is_reading: bool) -> "Coder":
        state = np.zeros(1, _STATE)[0]
        state["is_reading"] = is_reading
        return cls(state, np.empty(0, np.uint8), np.zeros((len(Model), FLAGS_PER_MODEL, 2), np.int16))


@inline
def _move_on(coder: Coder) -> None:
    """Move the window on by one byte."""
    state = coder.state
    if state.is_reading:
        state.low = state.low << 8 | (coder.data[state.position] if state.position < state.size else 0)
    else:
        coder.data[state.position] = state.low >> _LEAST_WIDTH_BITS
        state.low = (state.low & (_LEAST_WIDTH - 1)) << 8
    state.position += 1


@inline
def _advance(coder: Coder, amount: int) -> None:
    """Move the start of the interval up. A writer may have to carry into the bytes that it has written."""
    state = coder.state
    state.low += -amount if state.is_reading else amount
    if state.low >= _WHOLE:
        state.low -= _WHOLE
        place = state.position - 1
        while coder.data[place] == 255:
            coder.data[place] = 0
            place -= 1
        coder.data[place] += 1


@inline
def narrow(coder: Coder, start: int, stop: int) -> None:
    """Keep the part of the interval from ``start`` to ``stop``, out of ``TOTAL``. The last part takes the remainder."""
    state = coder.state
    unit = state.width >> TOTAL_BITS
    _advance(coder, unit * start)
    state.width = state.width - unit * start if stop == TOTAL else unit * (stop - start)
    while state.width <= _LEAST_WIDTH:
        _move_on(coder)
        state.width <<= 8


@inline
def has_reached(coder: Coder, edge: int) -> bool:
    """Tell whether a reader's next symbol lies at or above ``edge``, out of ``TOTAL``."""
    return bool(coder.state.low >= (coder.state.width >> TOTAL_BITS) * edge)


@loop
def start_packet(coder: Coder) -> None:
    coder.state.low, coder.state.width = 0, _WHOLE
    if coder.state.is_reading:
        for _ in range(WINDOW_BYTES):
            _move_on(coder)


@loop
def end_packet(coder: Coder) -> None:
    """End with the one or two bytes after which any others lie in the interval. A reader requires just those bytes."""
    state = coder.state
    count = 1 if state.width >= 2 * _LEAST_WIDTH else 2
    unit = _WHOLE >> 8 * count
    if state.is_reading:
        state.position -= WINDOW_BYTES - count
        following = 0
        for place in range(state.position, state.position + WINDOW_BYTES - count):
            following = following << 8 | (coder.data[place] if place < state.size else 0)
        if not 0 <= state.low - following < unit:
            state.is_damaged = True
    else:
        _advance(coder, -state.low & (unit - 1))
        for _ in range(count):
            _move_on(coder)


@loop
def take_in(coder: Coder, size: int) -> None:
    """Tell a reader that ``size`` bytes have now arrived. Those in its window have so far counted as 0."""
    state = coder.state
    for place in range(state.size, min(size, state.position)):
        state.low += np.int64(coder.data[place]) << 8 * (state.position - 1 - place)
    state.size = size


@loop
def is_certain(coder: Coder) -> bool:
    """Tell whether a reader would have read the same, whatever the bytes that have not arrived."""
    missing = max(coder.state.position - coder.state.size, 0)
    return bool(missing <= WINDOW_BYTES and coder.state.low + (1 << 8 * missing) <= coder.state.width)


@inline
def code_flag(coder: Coder, flag: bool, frequency: int) -> bool:
    """Code a flag that is set ``frequency`` times in ``TOTAL``. One that is never set takes no room."""
    edge = TOTAL - frequency
    if coder.state.is_reading:
        flag = has_reached(coder, edge) & (frequency > 0)
    narrow(coder, edge if flag else 0, TOTAL if flag else edge)
    return flag


@loop
def code_bits(coder: Coder, value: int, width: int) -> int:
    """Code the low ``width`` bits of ``value`` as they are, in pieces from the low end."""
    result = 0
    for shift in range(0, width, RAW_PIECE_BITS):
        bits = min(width - shift, RAW_PIECE_BITS)
        piece, size = value >> shift & (1 << bits) - 1, TOTAL >> bits
        if coder.state.is_reading:
            piece = min(coder.state.low // ((coder.state.width >> TOTAL_BITS) * size), (1 << bits) - 1)
        narrow(coder, piece * size, (piece + 1) * size)
        result |= piece << shift
    return result


@loop
def code_symbols(coder: Coder, symbols: Integers, edges: Integers) -> None:
    """Code symbols in place. Symbol ``n`` lies between ``edges[n]`` and ``edges[n + 1]``."""
    for i in range(len(symbols)):
        if coder.state.is_reading:
            symbols[i] = 0
            while symbols[i] < len(edges) - 2 and has_reached(coder, edges[symbols[i] + 1]):
                symbols[i] += 1
        narrow(coder, edges[symbols[i]], edges[symbols[i] + 1])


@loop
def code_flags(coder: Coder, flags: Flags, chances: Floats) -> None:
    """Code flags in place, each with its own probability of being set."""
    for i in range(len(flags)):
        flags[i] = code_flag(coder, flags[i], int(chances[i] * (TOTAL - 2)) + 1)


@loop
def code_raw(coder: Coder, values: Integers, widths: Integers) -> None:
    """Code the low ``widths`` bits of each value in place."""
    for i in range(len(values)):
        values[i] = code_bits(coder, values[i], widths[i])
