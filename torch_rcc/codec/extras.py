"""What travels without loss in a file: transparency, colour information, and the pixels of some graphics."""

import math
import zlib
from collections.abc import Callable
from statistics import fmean

import numpy as np
from PIL import Image

from torch_rcc.codec.container import Container
from torch_rcc.codec.picture import Picture, Pixels
from torch_rcc.errors import RCCError

_LARGEST_PROFILE = 1 << 24
_PNG_COLOUR_SIZES = (4, 36)
_MOST_GRAPHIC_COLOURS = 256
_ALWAYS_CHEAP_BYTES = 1024
_RUINOUS_MSE = 255**2 / 10**2.7  # a PSNR of 27 dB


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
        alpha = _inflate_array(extras["alpha"], pixels.shape[:2], "transparency").cumsum(axis=0, dtype=np.uint8)
    elif "alpha" in extras:
        alpha = np.full(pixels.shape[:2], 255, np.uint8)
    profile = _inflate(extras["profile"], _LARGEST_PROFILE, "colour profile") if "profile" in extras else b""
    if "png_colour" in extras and len(extras["png_colour"]) not in _PNG_COLOUR_SIZES:
        raise RCCError("the file is damaged: its gamma record has the wrong size")
    return Picture(pixels, container.colour, alpha, profile, extras.get("png_colour", b""))


def lossless_if_better(picture: Picture, coded_bytes: int, decode: Callable[[], Pixels]) -> bytes | None:
    """Return the pixels compressed without loss, for a graphic that the model would ruin and that is cheap to store.

    Models trained on photos have no latents for saturated colour that changes from pixel to pixel.
    """
    if picture.colour != "colour" or Image.fromarray(picture.pixels).getcolors(_MOST_GRAPHIC_COLOURS) is None:
        return None
    stored = zlib.compress(picture.pixels.tobytes())
    if len(stored) > max(2 * coded_bytes, _ALWAYS_CHEAP_BYTES):
        return None
    errors = (
        np.square(row.astype(np.int32) - other).mean() for row, other in zip(picture.pixels, decode(), strict=True)
    )
    return stored if fmean(errors) > _RUINOUS_MSE else None


def stored_pixels(container: Container) -> Pixels:
    return _inflate_array(container.extras["pixels"], (container.height, container.width, 3), "picture")


def _inflate_array(data: bytes, shape: tuple[int, ...], name: str) -> Pixels:
    values = _inflate(data, math.prod(shape), name)
    if len(values) != math.prod(shape):
        raise RCCError(f"the file is damaged: its {name} is of another size than its header says")
    return np.frombuffer(values, np.uint8).reshape(shape)


def _inflate(data: bytes, limit: int, name: str) -> bytes:
    inflater = zlib.decompressobj()
    try:
        result = inflater.decompress(data, limit + 1)
    except zlib.error:
        result = b""
    if not inflater.eof or inflater.unused_data or len(result) > limit:
        raise RCCError(f"the file is damaged: its {name} does not decompress")
    return result
