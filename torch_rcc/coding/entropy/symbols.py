"""What the coding methods write and read: symbols, flags, raw bits and numbers.

``SymbolWriter`` and ``SymbolReader`` mirror each other call for call. Their subclasses in ``ans.py`` and
``packets.py`` turn the calls into bytes.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import Any, Self, TypeVar

import numpy as np
from numpy.typing import DTypeLike, NDArray

from torch_rcc.coding.arithmetic.kernels import Flags, Floats, Integers, kernel
from torch_rcc.errors import RCCError

Value = TypeVar("Value")

TOTAL_BITS = 24
TOTAL = 1 << TOTAL_BITS  # the sum of all frequencies
RAW_PIECE_BITS = 16
_NUMBER_LENGTHS = 48  # numbers are below 2**47
_MOST_DIGITS_OF_DIGITS = 6
_FIRST_BATCH = 4


def damaged(reason: str) -> RCCError:
    """Return the error to raise for a string that does not decode."""
    return RCCError(
        f"the channel string does not decode ({reason}): it is damaged, "
        "or the scales or the model differ from the encoder's"
    )


@kernel
def frequencies_of(weights: Floats) -> Floats:
    """Return whole numbers in proportion to ``weights``. With 1 added to each, they sum to ``TOTAL``."""
    running, frequencies, edge = np.empty(len(weights)), np.empty(len(weights)), 0.0
    for i, weight in enumerate(weights):
        running[i] = running[i - 1] + weight if i else weight
    for i in range(len(weights)):
        frequencies[i] = np.floor(running[i] / running[-1] * (TOTAL - len(weights))) - edge
        edge += frequencies[i]
    return frequencies


def bit_lengths(values: Integers) -> Integers:
    """Return the number of binary digits of each value below 2**53."""
    return np.frexp(values.astype(np.float64))[1].astype(np.int64)


def shallow_copy(value: Value) -> Value:
    """Return what ``copy.copy`` would for a plain object, in a tenth of its time. Every pass makes two copies."""
    other = object.__new__(type(value))
    vars(other).update(vars(value))
    return other


class _Memory:
    """Keeps what the passes of one string learn, so that later ones cost less."""

    def __init__(self) -> None:
        self._memory: dict[str, NDArray[Any]] = {}

    def remembered(self, name: str, size: int | tuple[int, ...], dtype: DTypeLike = np.float64) -> NDArray[Any]:
        """Return the array that is kept under ``name`` for the whole string. It starts as zeros."""
        if name not in self._memory:
            self._memory[name] = np.zeros(size, dtype)
        return self._memory[name]

    def fork(self) -> Self:
        """Return a copy that can take the next pass, and be dropped if that fails, while this one stays as it is."""
        forked = shallow_copy(self)
        forked._memory = {name: values.copy() for name, values in self._memory.items()}
        return forked

    def start_pass(self) -> None:
        """Mark the start of a pass, before which a packet may have ended."""

    def _batches(self, name: str, size: int, symbols: Integers) -> Iterator[tuple[slice, Floats]]:
        """Yield runs of ``symbols`` and their weights. A run is counted once the caller has it."""
        counts = self.remembered(name, size)
        start = 0
        while start < len(symbols):
            batch = slice(start, min(start + _FIRST_BATCH + int(counts.sum()) // 2, len(symbols)))
            yield batch, counts + 1 / min(size, 8)
            counts += np.bincount(symbols[batch], minlength=size)
            start = batch.stop


class SymbolWriter(_Memory, ABC):
    """Takes symbols in the order in which they will be read."""

    @abstractmethod
    def symbols(self, symbols: NDArray[np.signedinteger[Any]], weights: Floats) -> None:
        """Write symbols that share one distribution, given as non-negative weights."""

    @abstractmethod
    def flags(self, flags: Flags, chances: Floats) -> None:
        """Write flags, each with its own probability of being set."""

    @abstractmethod
    def raw(self, values: Integers, widths: Integers) -> None:
        """Write the low ``widths`` bits of each value as they are."""

    @abstractmethod
    def field(self, value: int, width: int) -> None:
        """Write the low ``width`` bits of one value as they are."""

    @abstractmethod
    def positions(self, positions: Integers, count: int) -> None:
        """Write the rising positions of a few outliers among ``count`` elements."""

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


class SymbolReader(_Memory, ABC):
    """Reads back what a ``SymbolWriter`` was given. Any bytes decode to something, so callers check ranges."""

    @abstractmethod
    def symbols(self, count: int, weights: Floats) -> Integers: ...

    @abstractmethod
    def flags(self, chances: Floats) -> Flags: ...

    @abstractmethod
    def raw(self, widths: Integers) -> Integers: ...

    @abstractmethod
    def field(self, width: int) -> int: ...

    @abstractmethod
    def positions(self, count: int) -> Integers: ...

    def check(self) -> None:
        """Raise if this reader can already tell that what it has read is wrong."""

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
