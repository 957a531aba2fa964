"""Photoshop files: the merged picture, with an alpha channel in any colour mode."""

import struct
from typing import Any

import numpy as np
from PIL import Image

from torch_rcc.pictures.formats.packed import rows_in
from torch_rcc.pictures.records import photoshop_info
from torch_rcc.pictures.samples import image_of
from torch_rcc.pictures.source import Source, surplus_bands
from torch_rcc.support.forks import import_late

_HEADER, _MULTICHANNEL, _DUOTONE, _RAW, _PACK_BITS = 26, 7, 8, 0, 1


def amend(image: Any, source: Source) -> Image.Image:
    """Correct Pillow's reading of a Photoshop file: check its channels, and add its metadata and any alpha."""
    count, space = struct.unpack(">H10xH", source.read(12, 14))
    mode = image.mode.removesuffix("A")
    if count > len(mode) + (mode in ("L", "RGB", "CMYK")) or space == _MULTICHANNEL:
        raise surplus_bands([*mode, *["unspecified"] * count][:count])
    if space == _DUOTONE:
        source.note_loss("the inks of the duotone are left out, and it is coded as grey")
    image.info.update(photoshop_info((number, body) for number, _, body in image.resources))
    if count == len(mode):
        return image
    values, is_matted = _merged(source, count, *image.size)
    colours, alpha = values[..., :-1].astype(np.float32), values[..., -1:]
    if is_matted and (colours + alpha >= 254).all():  # Photoshop blends the merged picture with white; not all do
        values[..., :-1] = np.rint(255 * (colours + alpha - 255) / np.maximum(alpha, 1)).clip(0, 255)
    if mode == "CMYK":
        values[..., :-1] ^= 255
    result = image_of(values, f"{mode}A")
    result.info.update(image.info)
    return result


def _merged(source: Source, count: int, width: int, height: int) -> tuple[np.ndarray, bool]:
    """Return the merged picture's channels, and whether the file says that the last is its layers' transparency."""
    place = _HEADER
    for _ in range(3):  # the colour table, the resources and the layers
        layers, size = place, int.from_bytes(source.read(place, 4))
        place += 4 + size
    is_matted = size >= 6 and int.from_bytes(source.read(layers + 8, 2), signed=True) < 0
    compression, data = int.from_bytes(source.read(place, 2)), source.read(place + 2)
    if compression == _PACK_BITS:
        length = int(np.frombuffer(data, ">u2", count * height).sum())
        data = import_late("imagecodecs").packbits_decode(data[2 * count * height :][:length])
    elif compression != _RAW:
        raise NotImplementedError("a merged picture under ZIP")
    return rows_in(data, count * height, width).reshape(count, height, width).transpose(1, 2, 0).copy(), is_matted
