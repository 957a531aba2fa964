"""The bytes of ``TensorCodec``: fields and streams to bytes and back. ``docs/format.md`` is their specification."""

import math
from dataclasses import dataclass

from torch_rcc.codecs.image.container import FINGERPRINT_BYTES, MAGIC, TENSOR_MAGIC, as_bytes
from torch_rcc.errors import RCCError
from torch_rcc.support.binary import Cursor, varint, with_checksum, without_checksum
from torch_rcc.support.qualities import STEPS_PER_QUALITY

VERSION = 1
MOST_VALUES, MOST_AXES = 1 << 28, 15
DTYPES = (None, "int64", "int32", "int16", "int8", "uint8", "bool", "complex64")  # None is the model's own float
# The optional fields, in the order of their flag bits, with the size of each that has a fixed one.
_FIELDS = {"quality": 1, "check": 4, "shared": 4, "arguments": None, "tensors": None}
_OUTLINED_FLAG, _SPLIT_FLAG = 1 << 5, 1 << 6


@dataclass(frozen=True)
class Message:
    """The fields of one encoded tensor.

    Attributes:
        shape: The input's.
        padded_shape: That in which the model was given it.
        quality: Of a model whose methods take one, and otherwise 0.
        items: The streams of the whole batch, or of each of its items.
        sections: Those of ``check``, ``shared``, ``arguments`` and ``tensors`` that it has.
    """

    fingerprint: bytes
    shape: tuple[int, ...]
    padded_shape: tuple[int, ...]
    dtype: str | None
    quality: float
    items: list[list[bytes]]
    is_outlined: bool
    sections: dict[str, bytes]

    def pack(self) -> bytes:
        fields = dict(self.sections)
        if self.quality:
            fields["quality"] = bytes([round(self.quality * STEPS_PER_QUALITY)])
        flags = sum(1 << bit for bit, name in enumerate(_FIELDS) if name in fields)
        flags |= _OUTLINED_FLAG * self.is_outlined | _SPLIT_FLAG * (len(self.items) > 1)
        parts = [TENSOR_MAGIC, bytes([VERSION]), self.fingerprint]
        parts.append(bytes([flags, len(self.shape) + 16 * DTYPES.index(self.dtype)]))
        for length, padded in zip(self.shape, self.padded_shape, strict=True):
            parts.append(varint(2 * length) if padded == length else varint(2 * length + 1) + varint(padded - length))
        for name, size in _FIELDS.items():
            if name in fields:
                parts.append(fields[name] if size else varint(len(fields[name])) + fields[name])
        *streams, last = (stream for item in self.items for stream in item)
        parts += [varint(len(self.items[0])), *(varint(len(stream)) + stream for stream in streams), last]
        return with_checksum(b"".join(parts))

    @classmethod
    def unpack(cls, data: bytes) -> "Message":
        """Parse the bytes. Raise ``RCCError`` if they are damaged, or are of another kind or a later version."""
        data = as_bytes(data, "the bytes from TensorCodec.encode")
        if data.startswith(MAGIC):
            raise RCCError("these bytes hold a picture; decode them with ImageCodec")
        if not data.startswith(TENSOR_MAGIC):
            raise RCCError("these bytes do not come from TensorCodec: they do not start with its signature")
        cursor = Cursor(without_checksum(data, "message")[len(TENSOR_MAGIC) :], "message")
        if (version := cursor.byte()) != VERSION:
            raise RCCError(f"the message has version {version}, and this release reads {VERSION}; upgrade torch_rcc")
        fingerprint, flags = cursor.take(FINGERPRINT_BYTES), cursor.byte()
        dtype, axes = divmod(cursor.byte(), 16)
        if flags >> 7 or dtype >= len(DTYPES):
            raise RCCError("the message is damaged: its header holds an impossible value")
        shape, padded_shape = [], []
        for _ in range(axes):
            length, is_padded = divmod(cursor.varint(), 2)
            shape.append(length)
            padded_shape.append(length + cursor.varint() if is_padded else length)
        check_shape(tuple(shape))
        check_shape(tuple(padded_shape))
        fields = {
            name: cursor.take(size or cursor.varint())
            for bit, (name, size) in enumerate(_FIELDS.items())
            if flags >> bit & 1
        }
        count, batch = cursor.varint(), shape[0] if flags & _SPLIT_FLAG else 1
        if count == 0:
            raise RCCError("the message is damaged: it has no streams")
        streams = [*(cursor.take(cursor.varint()) for _ in range(count * batch - 1)), cursor.rest()]
        return cls(
            fingerprint=fingerprint,
            shape=tuple(shape),
            padded_shape=tuple(padded_shape),
            dtype=DTYPES[dtype],
            quality=_quality_in(fields.pop("quality", b"\0")),
            items=[streams[start : start + count] for start in range(0, len(streams), count)],
            is_outlined=bool(flags & _OUTLINED_FLAG),
            sections=fields,
        )


def _quality_in(field: bytes) -> float:
    whole, steps = divmod(field[0], STEPS_PER_QUALITY)
    return field[0] / STEPS_PER_QUALITY if steps else whole


def check_shape(shape: tuple[int, ...]) -> None:
    """Raise unless a message can hold a tensor of this shape."""
    if not 1 <= len(shape) <= MOST_AXES or not 1 <= math.prod(shape) <= MOST_VALUES:
        raise RCCError(
            f"a tensor of shape {shape} cannot be coded: it must have 1 to {MOST_AXES} axes, with the batch first, and "
            f"1 to {MOST_VALUES:,} values"
        )
