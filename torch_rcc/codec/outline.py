"""Any result of ``compress`` as streams: first an *outline* of its nesting and its numbers, then its byte strings.

Each value of the outline starts with a varint, ``8 * number + tag``. ``docs/format.md`` lists the tags.
"""

import math
import struct
from collections.abc import Iterator, Mapping
from numbers import Integral, Real
from typing import Any

import torch

from torch_rcc.binary import Cursor, varint
from torch_rcc.errors import RCCError

_CONSTANT, _WHOLE, _NEGATIVE, _LIST, _TUPLE, _SIZE, _DICT, _TEXT = range(8)
_STREAM, _FLOAT = object(), object()
_CONSTANTS = (_STREAM, _FLOAT, None, False, True, "strings", "shape", "y", "z", "hyper")
_DEEPEST = 16


def to_streams(coded: Any) -> list[bytes]:
    streams: list[bytes] = []

    def head(tag: int, number: int) -> bytes:
        return varint(8 * number + tag)

    def pack(value: Any) -> bytes:
        if isinstance(value, bytes | bytearray):
            streams.append(bytes(value))
            return head(_CONSTANT, _CONSTANTS.index(_STREAM))
        if value is None or isinstance(value, bool) or (isinstance(value, str) and value in _CONSTANTS):
            return head(_CONSTANT, _CONSTANTS.index(value))
        if isinstance(value, str):
            return head(_TEXT, len(value.encode())) + value.encode()
        if isinstance(value, Integral):
            return head(_WHOLE if int(value) >= 0 else _NEGATIVE, abs(int(value)))
        if isinstance(value, Real):
            return head(_CONSTANT, _CONSTANTS.index(_FLOAT)) + struct.pack("<d", value)
        if isinstance(value, Mapping):
            return head(_DICT, len(value)) + b"".join(pack(key) + pack(item) for key, item in value.items())
        if isinstance(value, list | tuple):
            tag = _SIZE if isinstance(value, torch.Size) else _TUPLE if isinstance(value, tuple) else _LIST
            return head(tag, len(value)) + b"".join(map(pack, value))
        raise RCCError(f"the model's decompress needs a {type(value).__name__} from its compress, which no file holds")

    outline = pack(coded)
    return [outline, *streams]


def from_streams(streams: list[bytes], pixels: int) -> Any:
    """``pixels`` bounds the shapes, since the model allocates what they say."""
    cursor, rest = Cursor(streams[0], "file's outline"), iter(streams[1:])
    try:
        coded = _unpack(cursor, rest, pixels, 0)
    except (IndexError, StopIteration, TypeError, UnicodeDecodeError, RuntimeError):
        raise _damaged() from None
    if cursor.rest() or any(rest):
        raise _damaged()
    return coded


def _unpack(cursor: Cursor, streams: Iterator[bytes], pixels: int, depth: int) -> Any:
    number, tag = divmod(cursor.varint(), 8)
    if tag == _CONSTANT:
        value = _CONSTANTS[number]
        return (
            next(streams) if value is _STREAM else struct.unpack("<d", cursor.take(8))[0] if value is _FLOAT else value
        )
    if tag in (_WHOLE, _NEGATIVE):
        return number if tag == _WHOLE else -number
    if tag == _TEXT:
        return cursor.take(number).decode()
    if depth == _DEEPEST:
        raise _damaged()
    items = [_unpack(cursor, streams, pixels, depth + 1) for _ in range(2 * number if tag == _DICT else number)]
    if tag == _DICT:
        return dict(zip(items[::2], items[1::2], strict=True))
    if 1 < len(items) < 5 and all(type(item) is int for item in items) and math.prod(items[-2:]) > pixels:
        raise _damaged()
    return {_LIST: list, _TUPLE: tuple, _SIZE: torch.Size}[tag](items)


def _damaged() -> RCCError:
    return RCCError("the file is damaged: the outline of its streams makes no sense")
