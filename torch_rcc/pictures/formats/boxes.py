"""The nested boxes of JPEG 2000, HEIF, AVIF and JPEG XL files."""

import struct
from collections.abc import Iterator


def boxes_in(data: bytes | memoryview) -> Iterator[tuple[bytes, memoryview]]:
    """Yield the name and the body of each box at the top level of ``data``."""
    rest = memoryview(data)
    while len(rest) >= 8:
        (size, name), start = struct.unpack_from(">I4s", rest), 8
        if size == 1:
            (size,), start = struct.unpack_from(">Q", rest, 8), 16
        size = size or len(rest)
        yield name, rest[start:size]
        rest = rest[max(size, start) :]


def first_box(data: bytes | memoryview, *names: bytes) -> memoryview:
    """Follow ``names`` inwards, and return the body; it is empty if there is none."""
    body = memoryview(data)
    for wanted in names:
        body = next((inner for name, inner in boxes_in(body) if name == wanted), memoryview(b""))
    return body
