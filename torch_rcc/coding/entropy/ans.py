"""Entropy coding on constriction's ANS coder, as strings of versions 1 and 2 use it.

Probabilities reach constriction as whole numbers that already sum to its precision, so the format does not depend on
how it rounds.
"""

from collections.abc import Iterator
from functools import cache
from typing import Any

import numpy as np
from constriction import stream
from numpy.typing import NDArray

from torch_rcc.coding.arithmetic.kernels import Flags, Floats, Integers, Singles, kernel
from torch_rcc.coding.entropy.symbols import RAW_PIECE_BITS, TOTAL, SymbolReader, SymbolWriter, damaged, frequencies_of

_PER_SYMBOL_TABLES = stream.model.Categorical(perfect=False)
_UNIFORM = stream.model.Uniform()


@cache
def _uniform(width: int) -> Any:
    return stream.model.Uniform(1 << width)


def _categorical(weights: Floats) -> Any:
    return stream.model.Categorical(frequencies_of(weights), perfect=False)


@kernel
def _flag_tables(chances: Floats) -> Singles:
    tables = np.empty((len(chances), 2), np.float32)  # exact: every entry is below 2**24
    for i, chance in enumerate(chances):
        tables[i, 1] = np.floor(chance * (TOTAL - 2))
        tables[i, 0] = TOTAL - 2 - np.float64(tables[i, 1])
    return tables


def _raw_pieces(widths: Integers) -> Iterator[tuple[int, Integers, Any]]:
    """Yield the shift, the elements and the alphabet sizes of each piece, low bits first."""
    for shift in range(0, int(widths.max(initial=0)), RAW_PIECE_BITS):
        elements = np.flatnonzero(widths > shift)
        yield shift, elements, (1 << np.minimum(widths[elements] - shift, RAW_PIECE_BITS)).astype(np.int32)


class AnsWriter(SymbolWriter):
    """Collects symbols in the order in which they will be read, and codes them in reverse at the end."""

    def __init__(self) -> None:
        super().__init__()
        self._pending: list[tuple[Any, ...]] = []

    def symbols(self, symbols: NDArray[np.signedinteger[Any]], weights: Floats) -> None:
        self._pending.append((symbols.astype(np.int32, copy=False), _categorical(weights)))

    def flags(self, flags: Flags, chances: Floats) -> None:
        self._pending.append((flags.astype(np.int32), _PER_SYMBOL_TABLES, _flag_tables(chances)))

    def raw(self, values: Integers, widths: Integers) -> None:
        for shift, elements, sizes in _raw_pieces(widths):
            self._pending.append(((values[elements] >> shift & sizes - 1).astype(np.int32), _UNIFORM, sizes))

    def field(self, value: int, width: int) -> None:
        if width > RAW_PIECE_BITS:
            self.raw(np.array([value]), np.array([width]))
        elif width:  # the same bits as ``raw`` writes, many times faster
            self._pending.append((value & ((1 << width) - 1), _uniform(width)))

    def positions(self, positions: Integers, count: int) -> None:
        self.number("the outlier count", len(positions))
        self.numbers("gaps", np.diff(positions, prepend=-1) - 1)

    def finish(self) -> bytes:
        coder = stream.stack.AnsCoder()
        for arguments in reversed(self._pending):
            coder.encode_reverse(*arguments)
        return bytes(coder.get_compressed().astype("<u4").tobytes().rstrip(b"\0"))


class AnsReader(SymbolReader):
    """Reads what an ``AnsWriter`` wrote. It needs all of the bytes at once."""

    def __init__(self, data: bytes) -> None:
        super().__init__()
        if data.endswith(b"\0"):
            raise damaged("it ends in a zero byte")
        words = np.frombuffer(data + bytes(-len(data) % 4), "<u4").astype(np.uint32)
        self._coder = stream.stack.AnsCoder(words) if data else stream.stack.AnsCoder()

    def symbols(self, count: int, weights: Floats) -> Integers:
        return np.asarray(self._coder.decode(_categorical(weights), count), np.int64)

    def flags(self, chances: Floats) -> Flags:
        return np.asarray(self._coder.decode(_PER_SYMBOL_TABLES, _flag_tables(chances)), np.bool_)

    def raw(self, widths: Integers) -> Integers:
        values = np.zeros(len(widths), np.int64)
        for shift, elements, sizes in _raw_pieces(widths):
            values[elements] |= self._coder.decode(_UNIFORM, sizes).astype(np.int64) << shift
        return values

    def field(self, width: int) -> int:
        if width <= RAW_PIECE_BITS:
            return int(self._coder.decode(_uniform(width))) if width else 0
        return int(self.raw(np.array([width]))[0])

    def positions(self, count: int) -> Integers:
        gaps = self.numbers("gaps", self.number("the outlier count", count))
        positions = np.cumsum(np.minimum(gaps, count) + 1) - 1
        if len(positions) and positions[-1] >= count:
            raise damaged("an outlier lies past the last element")
        return positions

    def finish(self) -> None:
        if not self._coder.is_empty():
            raise damaged("bytes are left over")
