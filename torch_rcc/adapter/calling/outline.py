"""Serialising any result of ``compress``: first an *outline* of its nesting and its numbers, then its byte strings.

Each value of the outline starts with a varint, ``8 * number + tag``. ``docs/format.md`` lists the tags. Nothing that
an outline names is imported: a record takes its class from an *example*, a result of the reader's own model.
"""

import math
import struct
import zlib
from collections.abc import Iterator, Mapping
from numbers import Integral, Real
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_rcc.errors import RCCError, Unstorable
from torch_rcc.support.binary import Cursor, inflate, varint
from torch_rcc.support.nested import fields_of, walk, with_fields

_CONSTANT, _NON_NEGATIVE, _NEGATIVE, _LIST, _TUPLE, _SIZE, _DICT, _TEXT = range(8)
_STREAM, _FLOAT, _RECORD, _TENSOR, _ARRAY = (object() for _ in range(5))
_CONSTANTS = (_STREAM, _FLOAT, None, False, True, "strings", "shape", "y", "z", "hyper", _RECORD, _TENSOR, _ARRAY)
DTYPES = ("float32", "float64", "float16", "bfloat16", "int64", "int32", "int16", "int8", "uint8", "bool")
_MAX_DEPTH = 16
_MOST_VALUES_PER_POSITION, _MOST_OTHER_VALUES = 16, 1 << 20


def most_values(positions: int) -> int:
    """Return how many values the tensors in a file of so many pixels may hold, which bounds the decoder's memory."""
    return _MOST_VALUES_PER_POSITION * positions + _MOST_OTHER_VALUES


def to_streams(coded: Any, example: Any = None) -> list[bytes]:
    """Return the outline of ``coded``, and then its byte strings. ``example`` supplies the classes of its records."""
    streams: list[bytes] = []
    kinds = [type(record) for record in _records_in(example)]

    def head(tag: int, number: int) -> bytes:
        return varint(8 * number + tag)

    def constant(value: Any) -> bytes:
        return head(_CONSTANT, _CONSTANTS.index(value))

    def pack(value: Any) -> bytes:
        if isinstance(value, bytes | bytearray):
            streams.append(bytes(value))
            return constant(_STREAM)
        if value is None or isinstance(value, bool | np.bool_) or (isinstance(value, str) and value in _CONSTANTS):
            return constant(value)
        if isinstance(value, str):
            return head(_TEXT, len(value.encode())) + value.encode()
        if isinstance(value, Integral):
            return head(_NON_NEGATIVE if int(value) >= 0 else _NEGATIVE, abs(int(value)))
        if isinstance(value, Real):
            return constant(_FLOAT) + struct.pack("<d", value)
        if isinstance(value, Tensor | np.ndarray) and str(value.dtype).removeprefix("torch.") in DTYPES:
            return constant(_TENSOR if isinstance(value, Tensor) else _ARRAY) + _pack_tensor(value)
        if isinstance(value, Mapping):
            return head(_DICT, len(value)) + b"".join(pack(key) + pack(item) for key, item in value.items())
        if type(value) in kinds:
            return constant(_RECORD) + varint(kinds.index(type(value))) + pack([*(fields_of(value) or {}).values()])
        if isinstance(value, list | tuple):
            tag = _SIZE if isinstance(value, torch.Size) else _TUPLE if isinstance(value, tuple) else _LIST
            return head(tag, len(value)) + b"".join(map(pack, value))
        raise Unstorable(
            f"the model's decompress needs a {type(value).__name__} from its compress, which no file holds; return "
            "bytes, numbers, text or tensors, in lists, dicts, named tuples or dataclasses"
        )

    outline = pack(coded)
    return [outline, *streams]


def from_streams(streams: list[bytes], most_values: int, example: Any = None, device: Any = "cpu") -> Any:
    """Undo ``to_streams``. Its tensors may hold ``most_values`` in all, and are put on ``device``."""
    reader = _OutlineReader(streams, most_values, _records_in(example), device)
    try:
        coded = reader.value(0)
    except (IndexError, StopIteration, TypeError, RuntimeError, ValueError) as error:
        raise error if isinstance(error, RCCError) else damaged() from None
    if reader.cursor.rest() or any(reader.streams):
        raise damaged()
    return coded


def _records_in(example: Any) -> list[Any]:
    found = (value for _, value in walk(example) if not isinstance(value, Mapping) and fields_of(value) is not None)
    return list({type(record): record for record in found}.values())


def _pack_tensor(value: Tensor | np.ndarray) -> bytes:
    tensor = value.detach().cpu() if isinstance(value, Tensor) else torch.from_numpy(value.copy())
    raw = torch.empty(tensor.numel(), dtype=tensor.dtype).copy_(tensor.flatten()).view(torch.uint8).numpy().tobytes()
    body = min(raw, zlib.compress(raw), key=len)
    numbers = DTYPES.index(str(tensor.dtype).removeprefix("torch.")), tensor.ndim, *tensor.shape, len(body)
    return b"".join(map(varint, numbers)) + body


class _OutlineReader:
    """Parses an outline, and puts each of the byte strings that follow it back in its place."""

    def __init__(self, streams: list[bytes], most_values: int, records: list[Any], device: Any) -> None:
        self.cursor = Cursor(streams[0], "file's outline")
        self.streams: Iterator[bytes] = iter(streams[1:])
        self._room, self._records, self._device = most_values, records, device

    def value(self, depth: int) -> Any:
        number, tag = divmod(self.cursor.varint(), 8)
        if depth > _MAX_DEPTH:
            raise damaged()
        if tag == _CONSTANT:
            return self._constant(_CONSTANTS[number], depth)
        if tag in (_NON_NEGATIVE, _NEGATIVE):
            return number if tag == _NON_NEGATIVE else -number
        if tag == _TEXT:
            return self.cursor.take(number).decode()
        items = [self.value(depth + 1) for _ in range(2 * number if tag == _DICT else number)]
        if tag == _DICT:
            return dict(zip(items[::2], items[1::2], strict=True))
        return {_LIST: list, _TUPLE: tuple, _SIZE: torch.Size}[tag](items)

    def _constant(self, constant: Any, depth: int) -> Any:
        if constant is _STREAM:
            return next(self.streams)
        if constant is _FLOAT:
            return struct.unpack("<d", self.cursor.take(8))[0]
        if constant is _RECORD:
            example = self._records[self.cursor.varint()]
            return with_fields(example, dict(zip(fields_of(example) or (), self.value(depth + 1), strict=True)))
        if constant is _TENSOR:
            return self._tensor().to(self._device)
        return self._tensor().numpy() if constant is _ARRAY else constant

    def _tensor(self) -> Tensor:
        dtype = getattr(torch, DTYPES[self.cursor.varint()])
        shape = [self.cursor.varint() for _ in range(self.cursor.varint())]
        body, size = self.cursor.take(self.cursor.varint()), math.prod(shape) * dtype.itemsize
        self._room -= math.prod(shape)
        if self._room < 0:
            raise damaged()
        raw = body if len(body) == size else inflate(body, size, "side information")
        return (
            torch.tensor(np.frombuffer(raw, np.uint8)).view(dtype).view(shape)
            if raw
            else torch.empty(0, dtype=dtype).view(shape)
        )


def damaged() -> RCCError:
    """Return the error for an outline that cannot be parsed."""
    return RCCError("the file is damaged: the outline of its streams makes no sense")
