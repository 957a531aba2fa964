"""What travels without loss in a file: transparency, colour information, metadata, and the pixels of some graphics."""

import math
import struct
import zlib
from collections.abc import Callable

import numpy as np
from PIL import Image

from torch_rcc.binary import inflate
from torch_rcc.codec.container import Container
from torch_rcc.errors import RCCError
from torch_rcc.pictures.colour import SIGNAL_CHUNKS
from torch_rcc.pictures.difference import psnr_db
from torch_rcc.pictures.metadata import Metadata
from torch_rcc.pictures.picture import Picture, Pixels

_LARGEST_RECORD = 1 << 24
_DEFLATED = {"profile": "colour profile", "exif": "EXIF data", "xmp": "XMP data"}
_RESOLUTION = struct.Struct("<dd")
_PNG_COLOUR_SIZES = (4, 36)
_MOST_GRAPHIC_COLOURS = 256
_PIXELS_PER_COLOUR = 4  # at the least, in a graphic; any tiny photo has few colours
_ALWAYS_CHEAP_BYTES = 1024
_RUINOUS_DB = 27


def pack_extras(picture: Picture) -> dict[str, bytes]:
    extras = {}
    if picture.alpha is not None:
        opaque = picture.alpha.min() == 255
        extras["alpha"] = (
            b"" if opaque else zlib.compress(np.diff(picture.alpha, axis=0, prepend=np.uint8(0)).tobytes())
        )
    for (name, title), record in zip(_DEFLATED.items(), (picture.profile, *picture.metadata[:2]), strict=True):
        if len(record) > _LARGEST_RECORD:
            raise RCCError(f"the {title} has {len(record):,} bytes; the limit is {_LARGEST_RECORD:,}")
        if record:
            extras[name] = zlib.compress(record, 9)
    if picture.signal:
        extras["signal"] = b"".join(name.encode() + body for name, body in picture.signal.items())
    if picture.metadata.dpi:
        extras["resolution"] = _RESOLUTION.pack(*picture.metadata.dpi)
    if picture.png_colour:
        extras["png_colour"] = picture.png_colour
    return extras


def with_extras(pixels: Pixels, container: Container) -> Picture:
    extras, alpha = container.extras, None
    if extras.get("alpha"):
        alpha = _inflate_array(extras["alpha"], pixels.shape[:2], "transparency").cumsum(axis=0, dtype=np.uint8)
    elif "alpha" in extras:
        alpha = np.full(pixels.shape[:2], 255, np.uint8)
    profile, exif, xmp = (
        inflate(extras[name], _LARGEST_RECORD, title) if name in extras else b"" for name, title in _DEFLATED.items()
    )
    if "png_colour" in extras and len(extras["png_colour"]) not in _PNG_COLOUR_SIZES:
        raise RCCError("the file is damaged: its gamma record has the wrong size")
    signal, metadata = _signal_in(extras.get("signal", b"")), Metadata(exif, xmp, _resolution_in(extras))
    return Picture(pixels, container.colour, alpha, profile, extras.get("png_colour", b""), signal, metadata)


def _signal_in(data: bytes) -> dict[str, bytes]:
    signal = {}
    for name, size in SIGNAL_CHUNKS.items():
        if data.startswith(name.encode()) and len(data) >= len(name) + size:
            signal[name], data = data[len(name) :][:size], data[len(name) + size :]
    if data:
        raise RCCError("the file is damaged: its colour tags cannot be read")
    return signal


def _resolution_in(extras: dict[str, bytes]) -> tuple[float, float] | None:
    if "resolution" not in extras:
        return None
    across, down = _RESOLUTION.unpack(data) if len(data := extras["resolution"]) == _RESOLUTION.size else (0, 0)
    if not (0 < across < math.inf and 0 < down < math.inf):
        raise RCCError("the file is damaged: its resolution is not two positive numbers")
    return across, down


def lossless_if_better(picture: Picture, coded_bytes: int, decode: Callable[[], Pixels]) -> bytes | None:
    """Return a graphic's pixels compressed without loss, if that is smaller, or is cheap and the model would ruin them.

    Saturated colour that changes from pixel to pixel is the dearest thing that a model of photos can send.
    """
    colours = Image.fromarray(picture.pixels).getcolors(_MOST_GRAPHIC_COLOURS) if picture.colour == "colour" else None
    if colours is None:
        return None
    stored = zlib.compress(picture.pixels.tobytes())
    if len(stored) < coded_bytes and 1 < len(colours) <= picture.pixels[..., 0].size // _PIXELS_PER_COLOUR:
        return stored
    if len(stored) > max(2 * coded_bytes, _ALWAYS_CHEAP_BYTES):
        return None
    return stored if psnr_db(picture.pixels, decode()) < _RUINOUS_DB else None


def stored_pixels(container: Container) -> Pixels:
    return _inflate_array(container.extras["pixels"], (container.height, container.width, 3), "picture")


def _inflate_array(data: bytes, shape: tuple[int, ...], name: str) -> Pixels:
    values = inflate(data, math.prod(shape), name)
    if len(values) != math.prod(shape):
        raise RCCError(f"the file is damaged: its {name} is of another size than its header says")
    return np.frombuffer(values, np.uint8).reshape(shape)
