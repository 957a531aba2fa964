"""Entropy coding of symbols to bytes and back, on constriction's ANS coder.

``SymbolWriter`` and ``SymbolReader`` mirror each other call for call. Probabilities reach constriction as whole
numbers that already sum to its precision, so the format does not depend on how it rounds.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

import numpy as np
from constriction import stream
from numpy.typing import NDArray

from torch_rcc.coding.arithmetic.kernels import Flags, Floats, Integers, Singles, kernel
from torch_rcc.errors import RCCError

TOTAL = 1 << 24  # the sum of all frequencies
_RAW_PIECE_BITS = 16
_NUMBER_LENGTHS = 48  # numbers are below 2**47
_MOST_DIGITS_OF_DIGITS = 6
_FIRST_BATCH = 4
_PER_SYMBOL_TABLES = stream.model.Categorical(perfect=False)
_UNIFORM = stream.model.Uniform()


def damaged(reason: str) -> RCCError:
    """Return the error to raise for a string that does not decode."""
    return RCCError(
        f"the channel string does not decode ({reason}): it is damaged, "
        "or the scales or the model differ from the encoder's"
    )


@cache
def _uniform(width: int) -> Any:
    return stream.model.Uniform(1 << width)


@kernel
def _frequencies(weights: Floats) -> Floats:
    """Return whole numbers in proportion to ``weights``, less the 1 that constriction adds to each."""
    running, frequencies, edge = np.empty(len(weights)), np.empty(len(weights)), 0.0
    for i, weight in enumerate(weights):
        running[i] = running[i - 1] + weight if i else weight
    for i in range(len(weights)):
        frequencies[i] = np.floor(running[i] / running[-1] * (TOTAL - len(weights))) - edge
        edge += frequencies[i]
    return frequencies


def _categorical(weights: Floats) -> Any:
    return stream.model.Categorical(_frequencies(np.ascontiguousarray(weights, np.float64)), perfect=False)


@kernel
def _flag_tables(chances: Floats) -> Singles:
    tables = np.empty((len(chances), 2), np.float32)  # exact: every entry is below 2**24
    for i, chance in enumerate(chances):
        tables[i, 1] = np.floor(chance * (TOTAL - 2))
        tables[i, 0] = TOTAL - 2 - np.float64(tables[i, 1])
    return tables


def _raw_pieces(widths: Integers) -> Iterator[tuple[int, Integers, Any]]:
    """Yield the shift, the elements and the alphabet sizes of each piece, low bits first."""
    for shift in range(0, int(widths.max(initial=0)), _RAW_PIECE_BITS):
        elements = np.flatnonzero(widths > shift)
        yield shift, elements, (1 << np.minimum(widths[elements] - shift, _RAW_PIECE_BITS)).astype(np.int32)


def _word_widths(bits: int) -> Integers:
    return np.minimum(bits - np.arange(0, bits, 16), 16)


def bit_lengths(values: Integers) -> Integers:
    """Return the number of binary digits of each value below 2**53."""
    return np.frexp(values.astype(np.float64))[1].astype(np.int64)


class _AdaptiveCounts:
    """Counts the symbols seen under each name, so that a model improves as a string goes on."""

    def __init__(self) -> None:
        self._counts: dict[str, Floats] = {}

    def _batches(self, name: str, size: int, symbols: Integers) -> Iterator[tuple[slice, Floats]]:
        """Yield runs of ``symbols`` and their weights. A run is counted once the caller has it."""
        counts = self._counts.setdefault(name, np.zeros(size))
        start = 0
        while start < len(symbols):
            batch = slice(start, min(start + _FIRST_BATCH + int(counts.sum()) // 2, len(symbols)))
            yield batch, counts + 1 / min(size, 8)
            counts += np.bincount(symbols[batch], minlength=size)
            start = batch.stop


class SymbolWriter(_AdaptiveCounts):
    """Collects symbols in the order in which they will be read."""

    def __init__(self) -> None:
        super().__init__()
        self._pending: list[tuple[Any, ...]] = []

    def symbols(self, symbols: NDArray[np.signedinteger[Any]], weights: Floats) -> None:
        """Write symbols that share one distribution, given as non-negative weights."""
        self._pending.append((symbols.astype(np.int32, copy=False), _categorical(weights)))

    def flags(self, flags: Flags, chances: Floats) -> None:
        """Write flags, each with its own probability of being set."""
        self._pending.append((flags.astype(np.int32), _PER_SYMBOL_TABLES, _flag_tables(chances)))

    def raw(self, values: Integers, widths: Integers) -> None:
        """Write the low ``widths`` bits of each value as they are."""
        for shift, elements, sizes in _raw_pieces(widths):
            self._pending.append(((values[elements] >> shift & sizes - 1).astype(np.int32), _UNIFORM, sizes))

    def field(self, value: int, width: int) -> None:
        """Write the low ``width`` bits of one value as they are."""
        if width <= _RAW_PIECE_BITS:  # the same bits as ``raw`` writes, many times faster
            self._pending += [(value & ((1 << width) - 1), _uniform(width))] if width else []
        else:
            self.raw(np.array([value]), np.array([width]))

    def learned(self, name: str, symbols: Integers, size: int) -> None:
        """Write symbols below ``size``, under the frequencies seen so far for ``name``."""
        for batch, weights in self._batches(name, size, symbols):
            self.symbols(symbols[batch], weights)

    def numbers(self, name: str, values: Integers) -> None:
        """Write non-negative numbers: a learned count of binary digits, then the digits."""
        lengths = bit_lengths(values)
        self.learned(name, lengths, _NUMBER_LENGTHS)
        self.raw(values, lengths - 1)

    def number(self, name: str, value: int) -> None:
        self.numbers(name, np.array([value]))

    def count(self, value: int) -> None:
        """Write one number below 2**47 in raw bits, few if it is small: Elias's delta code."""
        digits = (value + 1).bit_length() - 1
        digits_of_digits = (digits + 1).bit_length() - 1
        for place in range(digits_of_digits + 1):
            self.field(int(place < digits_of_digits), 1)
        self.field(digits + 1, digits_of_digits)
        self.field(value + 1, digits)

    def bits(self, bits: NDArray[np.uint8]) -> None:
        """Write raw bits, 16 to a word and low bits first."""
        words = np.packbits(np.append(bits, np.zeros(-len(bits) % 16, np.uint8)), bitorder="little").view("<u2")
        self.raw(words.astype(np.int64), _word_widths(len(bits)))

    def branch(self) -> "SymbolWriter":
        """Return a writer for a trial that goes on from here. What it writes counts only after ``adopt``."""
        branch = SymbolWriter()
        branch._counts = {name: counts.copy() for name, counts in self._counts.items()}
        return branch

    def adopt(self, branch: "SymbolWriter") -> None:
        self._pending += branch._pending
        self._counts = branch._counts

    @contextmanager
    def gap(self) -> Iterator["SymbolWriter"]:
        """Lend a writer for this place in the string, which another thread fills while this one goes on.

        It must not use the adaptive models: ``learned``, and the methods that call it.
        """
        place, gap = len(self._pending), SymbolWriter()
        yield gap
        assert not gap._counts
        self._pending[place:place] = gap._pending

    def positions(self, positions: Integers) -> None:
        """Write the rising positions of a few outliers."""
        self.number("the outlier count", len(positions))
        self.numbers("gaps", np.diff(positions, prepend=-1) - 1)

    def finish(self) -> bytes:
        coder = stream.stack.AnsCoder()
        for arguments in reversed(self._pending):
            coder.encode_reverse(*arguments)
        return bytes(coder.get_compressed().astype("<u4").tobytes().rstrip(b"\0"))


class SymbolReader(_AdaptiveCounts):
    """Reads back what a ``SymbolWriter`` was given. Any bytes decode to something, so callers check ranges."""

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
        if width <= _RAW_PIECE_BITS:
            return int(self._coder.decode(_uniform(width))) if width else 0
        return int(self.raw(np.array([width]))[0])

    def learned(self, name: str, count: int, size: int) -> Integers:
        symbols = np.empty(count, np.int64)
        for batch, weights in self._batches(name, size, symbols):
            symbols[batch] = self.symbols(batch.stop - batch.start, weights)
        return symbols

    def numbers(self, name: str, count: int) -> Integers:
        lengths = self.learned(name, count, _NUMBER_LENGTHS)
        return (1 << lengths >> 1) + self.raw(lengths - 1)

    def number(self, name: str, largest: int) -> int:
        value = int(self.numbers(name, 1)[0])
        if value > largest:
            raise damaged(f"{name} is {value}, and cannot exceed {largest}")
        return value

    def count(self, name: str, largest: int) -> int:
        digits_of_digits = 0
        while digits_of_digits < _MOST_DIGITS_OF_DIGITS and self.field(1):
            digits_of_digits += 1
        digits = (1 << digits_of_digits) - 1 + self.field(digits_of_digits)
        if digits >= _NUMBER_LENGTHS or (value := (1 << digits) - 1 + self.field(digits)) > largest:
            raise damaged(f"{name} is out of range")
        return value

    def bits(self, count: int) -> NDArray[np.uint8]:
        return np.unpackbits(self.raw(_word_widths(count)).astype("<u2").view(np.uint8), count=count, bitorder="little")

    def positions(self, count: int) -> Integers:
        gaps = self.numbers("gaps", self.number("the outlier count", count))
        positions = np.cumsum(np.minimum(gaps, count) + 1) - 1
        if len(positions) and positions[-1] >= count:
            raise damaged("an outlier lies past the last element")
        return positions

    def finish(self) -> None:
        if not self._coder.is_empty():
            raise damaged("bytes are left over")
