"""What travels without loss beside the pixels: transparency and colour information."""

import zlib

import numpy as np

from torch_rcc.codec.container import Container
from torch_rcc.codec.picture import Picture, Pixels
from torch_rcc.errors import RCCError

_LARGEST_PROFILE = 1 << 24
_PNG_COLOUR_SIZES = (4, 36)


def pack_extras(picture: Picture) -> dict[str, bytes]:
    extras = {}
    if picture.alpha is not None:
        opaque = picture.alpha.min() == 255
        extras["alpha"] = (
            b"" if opaque else zlib.compress(np.diff(picture.alpha, axis=0, prepend=np.uint8(0)).tobytes())
        )
    if len(picture.profile) > _LARGEST_PROFILE:
        raise RCCError(f"the colour profile has {len(picture.profile):,} bytes; the limit is {_LARGEST_PROFILE:,}")
    if picture.profile:
        extras["profile"] = zlib.compress(picture.profile, 9)
    if picture.png_colour:
        extras["png_colour"] = picture.png_colour
    return extras


def with_extras(pixels: Pixels, container: Container) -> Picture:
    extras, alpha = container.extras, None
    if extras.get("alpha"):
        differences = _inflate(extras["alpha"], pixels[..., 0].size, "transparency")
        if len(differences) != pixels[..., 0].size:
            raise RCCError("the file is damaged: its transparency is of another size than its picture")
        alpha = np.frombuffer(differences, np.uint8).reshape(pixels.shape[:2]).cumsum(axis=0, dtype=np.uint8)
    elif "alpha" in extras:
        alpha = np.full(pixels.shape[:2], 255, np.uint8)
    profile = _inflate(extras["profile"], _LARGEST_PROFILE, "colour profile") if "profile" in extras else b""
    if "png_colour" in extras and len(extras["png_colour"]) not in _PNG_COLOUR_SIZES:
        raise RCCError("the file is damaged: its gamma record has the wrong size")
    return Picture(pixels, container.colour, alpha, profile, extras.get("png_colour", b""))


def _inflate(data: bytes, limit: int, name: str) -> bytes:
    inflater = zlib.decompressobj()
    try:
        result = inflater.decompress(data, limit + 1)
    except zlib.error:
        result = b""
    if not inflater.eof or inflater.unused_data or len(result) > limit:
        raise RCCError(f"the file is damaged: its {name} does not decompress")
    return result
