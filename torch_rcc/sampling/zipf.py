"""Range coding of a few integers under a Zipf law, in the fewest bytes that read back."""

from collections.abc import Callable
from functools import lru_cache
from typing import Any

import numpy as np
from constriction import stream

from torch_rcc.errors import RCCError

LARGEST = 2**62 - 1
# Numbers below 64 are their own symbols. Above, an octave has 32 symbols, each of equally likely numbers.
_FIRST_OF_SYMBOL = np.array(
    [*range(1, 32), *(top << shift for shift in range(57) for top in range(32, 64)), LARGEST + 1]
)
_PIECE = 1 << 16


@lru_cache(16)
def _model(exponent: float) -> Any:
    from scipy.special import zeta  # slow to import, and a codec's commands never need it

    tails = zeta(exponent, _FIRST_OF_SYMBOL.astype(np.float64))
    weights = -np.diff(tails) / (tails[0] - tails[-1])
    return stream.model.Categorical(np.rint(weights * 2**23) + 1, perfect=False)


def _pieces(size: int) -> list[int]:
    """Split a power of two into alphabets that the coder can hold, lowest digits first."""
    return [] if size == 1 else [min(size, _PIECE), *_pieces(max(1, size // _PIECE))]


def _read(data: bytes, exponent: float, count: int, sizes: list[int]) -> tuple[list[int], list[int]]:
    padded = data + b"\x80" + bytes(-(len(data) + 1) % 4)  # the middle of the interval that the bytes name
    decoder = stream.queue.RangeDecoder(np.frombuffer(padded, ">u4").astype(np.uint32))

    def uniform(size: int) -> int:
        return int(decoder.decode(stream.model.Uniform(size))) if size > 1 else 0

    numbers = []
    for _ in range(count):
        symbol = decoder.decode(_model(exponent))
        first, following = _FIRST_OF_SYMBOL[symbol : symbol + 2].tolist()
        numbers.append(
            first + sum(uniform(size) * _PIECE**place for place, size in enumerate(_pieces(following - first)))
        )
    return numbers, [uniform(size) for size in sizes]


def pack(numbers: list[int], exponent: float, cells: list[int], sizes: list[int]) -> bytes:
    """Write ``numbers`` (from 1) under a Zipf law, then each of ``cells`` uniformly below its size."""
    encoder = stream.queue.RangeEncoder()
    for number in numbers:
        if not 1 <= number <= LARGEST:
            raise RCCError(f"{number} is outside the Zipf model, which spans 1 to {LARGEST}")
        symbol = int(np.searchsorted(_FIRST_OF_SYMBOL, number, "right")) - 1
        first, following = _FIRST_OF_SYMBOL[symbol : symbol + 2].tolist()
        encoder.encode(symbol, _model(exponent))
        for place, size in enumerate(_pieces(following - first)):
            encoder.encode((number - first) // _PIECE**place % size, stream.model.Uniform(size))
    for cell, size in zip(cells, sizes, strict=True):
        if size > 1:
            encoder.encode(cell, stream.model.Uniform(size))
    data = encoder.get_compressed().astype(">u4").tobytes() + bytes(4)
    return _shortest(data, lambda trial: _read(trial, exponent, len(numbers), sizes) == (numbers, cells))


def _shortest(data: bytes, reads_back: Callable[[bytes], bool]) -> bytes:
    """Return the shortest prefix of ``data``, or such a prefix plus 1, that reads back.

    The coder writes whole words, and most of the last is not needed.
    """
    for length in range(max(0, len(data) - 16), len(data)):
        value = int.from_bytes(data[:length])
        for trial in (value, value + 1):
            try:
                if reads_back(trial.to_bytes(length)):
                    return trial.to_bytes(length)
            except (OverflowError, AssertionError):
                continue
    return data


def unpack(data: bytes, exponent: float, count: int, sizes: list[int]) -> tuple[list[int], list[int]]:
    """Return the ``count`` numbers and the cells that ``pack`` wrote. Raise on bytes that it would not write."""
    try:
        numbers, cells = _read(bytes(data), exponent, count, sizes)
        if pack(numbers, exponent, cells, sizes) == data:
            return numbers, cells
    except AssertionError:  # how constriction refuses bytes that no encoder writes
        pass
    raise RCCError("these bytes are not a code under this kl_bits and grid")
