"""PNG: the low bytes of 16-bit colour, colour keys at their own depth, and the chunks of HDR."""

import struct

import numpy as np
from PIL import Image

from torch_rcc.pictures.colour import SIGNAL_CHUNKS
from torch_rcc.pictures.samples import eight_bit, with_colour_key
from torch_rcc.pictures.source import Source

_MODES = {0: "L", 2: "RGB", 4: "LA", 6: "RGBA"}  # by colour type
_SIGNATURE_BYTES = 8


def amend(image: Image.Image, source: Source) -> Image.Image:
    chunks = _chunks_before_the_pixels(source)
    depth, mode = chunks["IHDR"][8], _MODES.get(chunks["IHDR"][9], "P")
    image.info.update({name: chunks[name] for name in SIGNAL_CHUNKS if name in chunks})
    if mode == "L" and depth in (2, 4) and "tRNS" in chunks:
        image.info["transparency"] = (chunks["tRNS"][1] % 2**depth) * (255 // (2**depth - 1))
    if depth < 16:
        return image
    values = _deep_samples(image, mode, source)
    info = dict(image.info)  # now that it is loaded, with the chunks after the pixels
    if (key := info.pop("transparency", None)) is not None:
        values, mode = with_colour_key(values, key, 65535), f"{mode}A"
    result = eight_bit(values, 65535, mode, source)
    result.info = info
    return result


def _chunks_before_the_pixels(source: Source) -> dict[str, bytes]:
    chunks: dict[str, bytes] = {}
    place = _SIGNATURE_BYTES
    while True:
        size, name = struct.unpack(">I4s", source.read(place, 8))
        if name == b"IDAT":
            return chunks
        chunks[name.decode("latin-1")], place = source.read(place + 8, min(size, 64)), place + 12 + size


def _deep_samples(image: Image.Image, mode: str, source: Source) -> np.ndarray:
    """Pillow keeps the high byte of colour. Told that the bytes lie otherwise, it keeps the low one."""
    high = np.atleast_3d(np.asarray(image))
    if mode == "L":
        return high
    other = source.by_pillow()
    other.tile = [tile._replace(args="RGBA" if mode == "LA" else f"{mode};16L") for tile in other.tile]  # type: ignore[attr-defined]
    if mode == "LA":
        return np.asarray(other).view(">u2")
    return (high.astype(np.uint16) << 8) | np.asarray(other)
