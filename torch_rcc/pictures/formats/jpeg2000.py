"""JPEG 2000: depths other than 8 bits, what each band means, and the colour space."""

import struct

import numpy as np
from PIL import Image

from torch_rcc.errors import RCCError
from torch_rcc.pictures.formats.boxes import boxes_in, first_box
from torch_rcc.pictures.samples import eight_bit
from torch_rcc.pictures.source import UNNAMED_BAND_NOTE, Source, several_pictures, surplus_bands
from torch_rcc.support.forks import import_late

_CODESTREAM, _SIGNATURE = b"\xff\x4f\xff\x51", b"\0\0\0\x0cjP  \r\n\x87\n"
_SPACES = {12: "CMYK", 15: "L", 16: "RGB", 17: "L", 18: "RGB"}  # 18 is sYCC, which decoders convert
_OPACITY, _PREMULTIPLIED = 1, 2


def accepts(head: bytes) -> bool:
    return head.startswith((_CODESTREAM, _SIGNATURE))


def read(source: Source) -> Image.Image:
    data = source.read()
    is_bare = data.startswith(_CODESTREAM)
    streams = [memoryview(data)] if is_bare else [body for name, body in boxes_in(data) if name == b"jp2c"]
    if len(streams) > 1:
        raise several_pictures(f"a file of {len(streams)} pictures")
    right, bottom, left, top, count = struct.unpack_from(">4I16xH", streams[0], 8)
    source.check_size(right - left, bottom - top)
    depths = set(streams[0][42 : 42 + 3 * count : 3])  # less 1, with a high bit for signed
    header = first_box(b"" if is_bare else data, b"jp2h")
    space, info = _colour(first_box(header, b"colr"), count)
    if first_box(header, b"pclr"):
        image = source.by_pillow()
        if image.mode[0] != "P":
            raise RCCError("its palette has more than 8 bits, or is grey, and cannot be read")
    else:
        mode = _mode(space, count, first_box(header, b"cdef"), source)
        image = (
            source.by_pillow()
            if depths == {7} and mode[-1] != "a"
            else _by_imagecodecs(streams[0], data, depths, mode, source)
        )
    image.info.update(info)
    return image


def _colour(colr: memoryview, count: int) -> tuple[str, dict[str, bytes]]:
    if not colr:
        return "L" if count < 3 else "RGB", {}
    if colr[0] != 1:
        profile = bytes(colr[3:])
        return {b"GRAY": "L", b"CMYK": "CMYK"}.get(profile[16:20], "RGB"), {"icc_profile": profile}
    if (number := int.from_bytes(colr[3:7])) not in _SPACES:
        raise RCCError(f"its colour space is JPEG 2000's number {number}; convert it to RGB or grey")
    return _SPACES[number], {}


def _mode(space: str, count: int, cdef: memoryview, source: Source) -> str:
    if count == len(space):
        return space
    kinds = [kind for _, kind, _ in struct.iter_unpack(">3H", cdef[2:]) if kind]
    if count != len(space) + 1 or space == "CMYK" or (cdef and kinds not in ([_OPACITY], [_PREMULTIPLIED])):
        raise surplus_bands([*space, *["unspecified"] * count][:count])
    if not cdef:
        source.notes.append(UNNAMED_BAND_NOTE)
    return space + ("a" if kinds == [_PREMULTIPLIED] else "A")


def _by_imagecodecs(stream: memoryview, data: bytes, depths: set[int], mode: str, source: Source) -> Image.Image:
    """Decode samples that are not plain 8-bit ones.

    Pillow shifts where it should scale, and wraps the white of deep colour round to black.
    """
    imagecodecs = import_late("imagecodecs")
    if len(depths) > 1:
        raise RCCError("its bands have different depths, and cannot be read")
    (depth,) = depths
    bits, has_profile = depth % 128 + 1, first_box(data, b"jp2h", b"colr")[:1] not in (b"", b"\1")
    values = np.atleast_3d(imagecodecs.jpeg2k_decode(bytes(stream) if has_profile else data))  # it would apply one
    if depth >= 128:
        values = values.astype(np.int64) + 2 ** (bits - 1)
    return eight_bit(values, 2**bits - 1, mode, source)
