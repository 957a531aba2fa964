"""Entropy coding by the range coder, into packets that each decode when they arrive. Strings of version 3 use it.

A flag after each pass says whether a packet ends there. The checksum comes last.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from torch_rcc.coding.arithmetic.kernels import Flags, Floats, Integers
from torch_rcc.coding.entropy import adaptive, range_coder
from torch_rcc.coding.entropy.range_coder import Coder
from torch_rcc.coding.entropy.symbols import SymbolReader, SymbolWriter, damaged, frequencies_of
from torch_rcc.coding.format.packets import CHECKSUM_BITS, WINDOW_BYTES, Model
from torch_rcc.errors import IncompleteStringError

_BYTES_PER_ITEM, _SPARE_BYTES = 32, 256  # more than any number, cell or position takes, and than a pass's settings
_SPARE_ROOM = 16 * _SPARE_BYTES
_NO_POSITIONS = np.zeros(0, np.int64)


def _edges(weights: Floats) -> Integers:
    return np.append(0, np.cumsum(frequencies_of(weights) + 1)).astype(np.int64)


def _with_room(coder: Coder, used: int, more: int) -> Coder:
    if used + more <= len(coder.data):
        return coder
    data = np.empty(2 * used + more, np.uint8)
    data[:used] = coder.data[:used]
    return coder._replace(data=data)


class PacketWriter(SymbolWriter):
    """Writes symbols by the range coder."""

    def __init__(self) -> None:
        super().__init__()
        self._coder = Coder.new(is_reading=False)
        self._sent, self._most_used, self._is_after_pass = 0, 0, False
        range_coder.start_packet(self._coder)

    def coder(self, items: int = 0) -> Coder:
        """Return the coder for a kernel, with room for so many numbers, cells or positions."""
        room = _BYTES_PER_ITEM * items + _SPARE_BYTES
        self._most_used += room  # asking the coder takes longer than writing a number
        if self._most_used > len(self._coder.data):
            used = int(self._coder.state["position"])
            self._coder, self._most_used = _with_room(self._coder, used, room + _SPARE_ROOM), used + room
        return self._coder

    def fork(self) -> "PacketWriter":
        """Return a copy with its own bytes of the open packet, since a carry may change those. It keeps no others."""
        forked, (state, data, counts) = super().fork(), self._coder
        used = int(state["position"]) - self._sent
        forked._coder = Coder(state.copy(), np.empty(used + _SPARE_ROOM, np.uint8), counts.copy())
        forked._coder.data[:used] = data[self._sent : self._sent + used]
        forked._coder.state["position"] = forked._most_used = used
        forked._sent = 0
        return forked

    def symbols(self, symbols: NDArray[np.signedinteger[Any]], weights: Floats) -> None:
        range_coder.code_symbols(self.coder(len(symbols)), symbols.astype(np.int64), _edges(weights))

    def flags(self, flags: Flags, chances: Floats) -> None:
        range_coder.code_flags(self.coder(len(flags)), flags, chances)

    def raw(self, values: Integers, widths: Integers) -> None:
        range_coder.code_raw(self.coder(len(values)), values.astype(np.int64), widths)

    def field(self, value: int, width: int) -> None:
        range_coder.code_bits(self.coder(), int(value), width)

    def adaptive(self, model: Model, value: int) -> None:
        """Write a non-negative number under an adaptive model."""
        adaptive.code_number(self.coder(), int(model), int(value), int(value))

    def positions(self, positions: Integers, count: int, model: Model = Model.POSITIONS) -> None:
        adaptive.code_positions(self.coder(len(positions)), int(model), positions, count)

    def start_pass(self) -> None:
        if self._is_after_pass:
            self.adaptive(Model.PACKET_END, 0)
        self._is_after_pass = True

    def flush(self) -> bytes:
        """End the packet, and return the bytes since the last one."""
        if not self._is_after_pass:
            return b""
        self.adaptive(Model.PACKET_END, 1)
        self._is_after_pass = False
        return self._end_packet()

    def finish(self, checksum: int) -> bytes:
        """Return the last packet. The writer is left as it was, so that more passes may follow instead."""
        ending = self.fork()
        ending.start_pass()
        ending.field(checksum, CHECKSUM_BITS)
        return ending._end_packet()

    def _end_packet(self) -> bytes:
        coder = self.coder()
        range_coder.end_packet(coder)
        range_coder.start_packet(coder)
        first, self._sent = self._sent, int(coder.state["position"])
        return coder.data[first : self._sent].tobytes()


class PacketReader(SymbolReader):
    """Reads what a ``PacketWriter`` wrote. Bytes that have not arrived count as 0; ``check`` tells if that mattered."""

    def __init__(self, data: bytes) -> None:
        super().__init__()
        self._coder, self._is_after_pass = Coder.new(is_reading=True), False
        range_coder.start_packet(self._coder)
        self.feed(data)

    def coder(self) -> Coder:
        return self._coder

    def feed(self, data: bytes) -> None:
        state, old = self._coder.state, self._coder.data
        size = int(state["size"])
        if size + len(data) > len(old):  # the bytes that were read stay behind, but for the coder's window
            first = max(min(int(state["position"]), size) - WINDOW_BYTES, 0)
            state["position"] -= first
            state["size"] = size = size - first
            self._coder = _with_room(self._coder._replace(data=old[first:]), size, len(data))
        self._coder.data[size : size + len(data)] = np.frombuffer(data, np.uint8)
        range_coder.take_in(self._coder, size + len(data))

    def fork(self) -> "PacketReader":
        forked, (state, data, counts) = super().fork(), self._coder
        forked._coder = Coder(state.copy(), data, counts.copy())
        return forked

    def symbols(self, count: int, weights: Floats) -> Integers:
        symbols = np.zeros(count, np.int64)
        range_coder.code_symbols(self._coder, symbols, _edges(weights))
        return symbols

    def flags(self, chances: Floats) -> Flags:
        flags = np.zeros(len(chances), np.bool_)
        range_coder.code_flags(self._coder, flags, chances)
        return flags

    def raw(self, widths: Integers) -> Integers:
        values = np.zeros(len(widths), np.int64)
        range_coder.code_raw(self._coder, values, widths)
        return values

    def field(self, width: int) -> int:
        return int(range_coder.code_bits(self._coder, 0, width))

    def adaptive(self, model: Model, largest: int) -> int:
        """Read a number under an adaptive model. One above ``largest`` counts as 0, and fails the next ``check``."""
        return int(adaptive.code_number(self._coder, int(model), 0, int(largest)))

    def positions(self, count: int, model: Model = Model.POSITIONS) -> Integers:
        return adaptive.code_positions(self._coder, int(model), _NO_POSITIONS, count)

    def start_pass(self) -> None:
        if self._is_after_pass and self.adaptive(Model.PACKET_END, 1):
            self.check()
            range_coder.end_packet(self._coder)
            range_coder.start_packet(self._coder)
        self._is_after_pass = True

    def check(self) -> None:
        """Raise if what was read so far depends on bytes that have not arrived, or cannot have been written."""
        if not range_coder.is_certain(self._coder):
            raise incomplete()
        if self._coder.state["is_damaged"]:
            raise damaged("a number is out of range")

    def finish(self, checksum: int) -> None:
        self.start_pass()
        stored = self.field(CHECKSUM_BITS)
        self.check()
        if stored != checksum % 2**CHECKSUM_BITS:
            raise damaged("the sample fails its checksum")
        range_coder.end_packet(self._coder)
        state = self._coder.state
        if state["position"] > state["size"]:
            raise incomplete()
        if state["is_damaged"] or state["position"] < state["size"]:
            raise damaged("bytes are left over")


def incomplete() -> IncompleteStringError:
    """Return the error to raise when a string's bytes run out."""
    return IncompleteStringError(
        "the channel string does not decode (it is truncated): feed the receiver its next packet. If the string is "
        "whole, it is damaged, or the scales or the model differ from the encoder's"
    )
