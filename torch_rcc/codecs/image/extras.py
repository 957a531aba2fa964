"""What travels without loss in a file: transparency, colour information, metadata, and the pixels of lossless files."""

import math
import struct
import zlib

import numpy as np
from PIL import Image

from torch_rcc.codecs.image import lossless
from torch_rcc.codecs.image.container import Container
from torch_rcc.errors import RCCError
from torch_rcc.pictures.colour import SIGNAL_CHUNKS
from torch_rcc.pictures.metadata import Metadata
from torch_rcc.pictures.picture import Picture, Pixels
from torch_rcc.pictures.records import TITLES, Record
from torch_rcc.support.binary import Cursor, inflate, varint

_LARGEST_RECORD = 1 << 24
_DEFLATED = {"profile": "colour profile", "exif": "EXIF data", "xmp": "XMP data", "records": "further metadata"}
_RESOLUTION = struct.Struct("<dd")
_PNG_COLOUR_SIZES = (4, 36)


def pack_alpha(picture: Picture) -> dict[str, bytes]:
    """Return the section that holds the alpha without loss. It is empty if opaque, and absent if there is no alpha."""
    if picture.alpha is None:
        return {}
    return {"alpha": b"" if picture.alpha.min() == 255 else lossless.packed_plane(picture.alpha)}


def pack_extras(picture: Picture) -> dict[str, bytes]:
    """Return the sections that hold the picture's colour information and metadata."""
    extras, metadata = {}, picture.metadata
    further = b"".join(name.encode() + varint(len(body)) + body for name, body in metadata.records)
    bodies = picture.profile, metadata.exif, metadata.xmp, further
    for (name, title), record in zip(_DEFLATED.items(), bodies, strict=True):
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
    """Return a picture of ``pixels`` with the file's lossless alpha, colour information and metadata."""
    extras, alpha = container.extras, None
    if extras.get("alpha") and container.has_webp:
        alpha = lossless.unpacked(extras["alpha"], container.height, container.width, "transparency")[..., 1]
    elif extras.get("alpha"):
        alpha = _inflate_array(extras["alpha"], pixels.shape[:2], "transparency").cumsum(axis=0, dtype=np.uint8)
    elif "alpha" in extras:
        alpha = np.full(pixels.shape[:2], 255, np.uint8)
    profile, exif, xmp, further = (
        inflate(extras[name], _LARGEST_RECORD, title) if name in extras else b"" for name, title in _DEFLATED.items()
    )
    if "png_colour" in extras and len(extras["png_colour"]) not in _PNG_COLOUR_SIZES:
        raise RCCError("the file is damaged: its gamma record has the wrong size")
    signal = _signal_in(extras.get("signal", b""))
    metadata = Metadata(exif, xmp, _resolution_in(extras), _records_in(further))
    return Picture(pixels, container.colour, alpha, profile, extras.get("png_colour", b""), signal, metadata)


def _records_in(data: bytes) -> tuple[Record, ...]:
    cursor, records = Cursor(data, "file's further metadata"), []
    while cursor.position < len(data):
        if (name := cursor.take(4).decode("latin-1")) not in TITLES:
            raise RCCError("the file is damaged: its further metadata cannot be read")
        records.append((name, cursor.take(cursor.varint())))
    return tuple(records)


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
    data = extras["resolution"]
    across, down = _RESOLUTION.unpack(data) if len(data) == _RESOLUTION.size else (0, 0)
    if not (0 < across < math.inf and 0 < down < math.inf):
        raise RCCError("the file is damaged: its resolution is not two positive numbers")
    return across, down


def decoded_image(pixels: Pixels, container: Container) -> Image.Image:
    """Return a file's image, given its ``pixels``: RGB, or RGBA if the alpha was coded with them."""
    return with_extras(pixels, container).with_planes(pixels).to_image()


def lossless_image(container: Container) -> Image.Image:
    """Decode a lossless file, which takes no model."""
    return decoded_image(_stored_pixels(container), container)


def _stored_pixels(container: Container) -> Pixels:
    data, size = container.extras["pixels"], (container.height, container.width)
    if container.has_webp:
        return lossless.unpacked(data, *size, "picture")[..., : 3 + container.has_coded_alpha]
    return _inflate_array(data, (*size, 3), "picture")


def _inflate_array(data: bytes, shape: tuple[int, ...], name: str) -> Pixels:
    values = inflate(data, math.prod(shape), name)
    if len(values) != math.prod(shape):
        raise RCCError(f"the file is damaged: its {name} is of another size than its header says")
    return np.frombuffer(values, np.uint8).reshape(shape)
