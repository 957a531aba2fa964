"""Sun raster files. Pillow misplaces the bands of 32-bit ones, and the padding of run-length coded rows."""

import re
import struct

import numpy as np
from PIL import Image

from torch_rcc.pictures.formats.packed import rows_in
from torch_rcc.pictures.samples import image_of
from torch_rcc.pictures.source import UNNAMED_BAND_NOTE, Source

_HEADER, _RUN_LENGTH_CODED, _RED_FIRST, _LAST_KIND, _RGB_MAP = 32, 2, 3, 5, 1
_RUN = re.compile(rb"\x80(?:\0|(.)(.))", re.DOTALL)


def accepts(head: bytes) -> bool:
    return head.startswith(b"\x59\xa6\x6a\x95")


def read(source: Source) -> Image.Image:
    width, height, bits, _, kind, map_kind, map_bytes = struct.unpack(">7I", source.read(4, _HEADER - 4))
    source.check_size(width, height)
    if bits not in (1, 4, 8, 24, 32) or kind > _LAST_KIND or (map_bytes and map_kind != _RGB_MAP):
        raise NotImplementedError(f"a Sun raster of {bits} bits, type {kind} and map type {map_kind}")
    data, row_bytes = source.read(_HEADER + map_bytes), -(-width * bits // 16) * 2
    if kind == _RUN_LENGTH_CODED:
        data = _RUN.sub(lambda run: run[2] * (run[1][0] + 1) if run[1] else b"\x80", data)
    if len(data) == height * (unpadded := -(-width * bits // 8)):  # as some writers leave them
        row_bytes = unpadded
    rows, colours = rows_in(data, height, row_bytes), source.read(_HEADER, map_bytes)
    if bits <= 8:
        mode, layouts = ("P", {1: "P;1", 4: "P;4"}) if colours else ("1" if bits == 1 else "L", {1: "1;I", 4: "L;4"})
        image = Image.frombytes(mode, (width, height), rows.tobytes(), "raw", layouts.get(bits, mode), row_bytes)
        if colours:
            image.putpalette(colours, "RGB;L")
        return image
    values = rows[:, : width * bits // 8].reshape(height, width, -1)
    pixels, spare = values[..., -3:][..., :: 1 if kind == _RED_FIRST else -1], values[..., :-3]
    if colours:
        pixels = np.frombuffer(colours, np.uint8).reshape(3, -1)[range(3), pixels]
    if not spare.any() or spare.min() == 255:
        return image_of(pixels, "RGB")
    source.notes.append(UNNAMED_BAND_NOTE.replace("last", "first"))
    return image_of(np.dstack([pixels, spare]), "RGBA")
