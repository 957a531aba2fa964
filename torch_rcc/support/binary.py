"""Variable-length integers, and a cursor that never reads past the end of its bytes."""

import zlib
from functools import cache
from importlib import import_module
from typing import Any

from torch_rcc.errors import RCCError, Truncated
from torch_rcc.support.forks import importing

_LEAST_FOR_LIBDEFLATE = 1 << 12  # bytes
CHECKSUM_BYTES = 4
_LONGEST_VARINT = 10  # enough for 64 bits


def varint(value: int) -> bytes:
    """Return a non-negative integer as LEB128: seven bits a byte, low bits first."""
    data = bytearray()
    while value >= 0x80:
        data.append(value & 0x7F | 0x80)
        value >>= 7
    return bytes(data) + bytes([value])


class Cursor:
    """Reads fields from the front of ``data``. ``name`` is what errors call it."""

    def __init__(self, data: bytes, name: str) -> None:
        self._data = data
        self._name = name
        self.position = 0

    def take(self, count: int) -> bytes:
        if count > len(self._data) - self.position:
            raise Truncated(f"the {self._name} is truncated: it ends after {len(self._data)} bytes")
        self.position += count
        return self._data[self.position - count : self.position]

    def byte(self) -> int:
        return self.take(1)[0]

    def varint(self) -> int:
        value = 0
        for place in range(_LONGEST_VARINT):
            byte = self.byte()
            value |= (byte & 0x7F) << 7 * place
            if byte < 0x80 and value < 2**64:
                return value
        raise RCCError(f"the {self._name} is damaged: it holds a number of more than 64 bits")

    def rest(self) -> bytes:
        return self.take(len(self._data) - self.position)


def crc32(data: Any, start: int = 0) -> int:
    """Return zlib's CRC-32. For large buffers, libdeflate's is seven times as fast."""
    if (view := memoryview(data)).nbytes < _LEAST_FOR_LIBDEFLATE:
        return zlib.crc32(view, start)
    return int(_libdeflate_crc32()(view.cast("B"), start))


@cache
def _libdeflate_crc32() -> Any:
    with importing():  # it loads each of its libraries on first use
        return import_module("imagecodecs").deflate_crc32


def inflate(data: bytes, limit: int, name: str) -> bytes:
    """Undo zlib, up to ``limit`` bytes. ``name`` says what part of a file ``data`` is."""
    inflater = zlib.decompressobj()
    try:
        result = inflater.decompress(data, limit + 1)
    except zlib.error:
        result = b""
    if not inflater.eof or inflater.unused_data or len(result) > limit:
        raise RCCError(f"the file is damaged: its {name} does not decompress")
    return result


def with_checksum(body: bytes) -> bytes:
    """Return ``body``, and then its CRC-32."""
    return body + zlib.crc32(body).to_bytes(CHECKSUM_BYTES, "little")


def without_checksum(data: bytes, name: str) -> bytes:
    """Undo ``with_checksum``, or raise. ``name`` is what the error calls ``data``."""
    if with_checksum(data[:-CHECKSUM_BYTES]) != data:
        raise RCCError(f"the {name} is damaged or truncated: its checksum fails")
    return data[:-CHECKSUM_BYTES]
