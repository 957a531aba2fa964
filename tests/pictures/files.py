"""Picture files of kinds that Pillow does not write, and the pixels that they hold."""

import io
import struct
import zlib

import numpy as np
from PIL import Image, ImageCms

from tests.helpers import scene
from torch_rcc.pictures.limits import Reading
from torch_rcc.pictures.reading import read_picture

COLOUR = np.array(scene(48, 32))
COLOUR[0, :2] = [[255] * 3, [0] * 3]
GREY = COLOUR[..., 1]
ALPHA = (128 + np.arange(48 * 32).reshape(32, 48) % 128).astype(np.uint8)


def deep(levels, bits):
    return np.rint(levels * ((2**bits - 1) / 255)).astype(
        np.uint8 if bits <= 8 else np.uint16 if bits <= 16 else np.uint32
    )


def read(data, **reading):
    return read_picture(io.BytesIO(data), Reading(**reading))


def error_of(picture, expected):
    """The largest difference, in levels."""
    assert picture.pixels.shape[:2] == expected.shape[:2]
    return np.abs(picture.pixels.astype(int) - np.atleast_3d(expected)).max()


def saved(image, file_format="PNG", **options):
    buffer = io.BytesIO()
    (Image.fromarray(image) if isinstance(image, np.ndarray) else image).save(buffer, file_format, **options)
    return buffer.getvalue()


def png(width, height, depth, colour_type, rows, **chunks):
    parts = {"IHDR": struct.pack(">IIBBBBB", width, height, depth, colour_type, 0, 0, 0), **chunks}
    parts |= {"IDAT": zlib.compress(b"".join(b"\0" + row for row in rows)), "IEND": b""}
    named = [name.encode() + body for name, body in parts.items()]
    return b"\x89PNG\r\n\x1a\n" + b"".join(
        struct.pack(">I", len(c) - 4) + c + struct.pack(">I", zlib.crc32(c)) for c in named
    )


def png_of(values, **chunks):
    values = np.atleast_3d(values)
    rows = [row.astype(f">u{values.itemsize}").tobytes() for row in values]
    return png(
        values.shape[1], len(values), 8 * values.itemsize, {1: 0, 2: 4, 3: 2, 4: 6}[values.shape[2]], rows, **chunks
    )


def exif_with(*entries, order="<"):
    """Each entry is a tag, a type, a count and up to four bytes."""
    body = b"".join(struct.pack(f"{order}HHI4s", *entry) for entry in entries)
    start = {"<": b"II", ">": b"MM"}[order] + struct.pack(f"{order}HIH", 42, 8, len(entries))
    return b"Exif\0\0" + start + body + bytes(4)


def swapped_profile():
    """sRGB with its red and green exchanged: a profile that must be kept."""
    srgb = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()
    return srgb.replace(b"rXYZ", b"....").replace(b"gXYZ", b"rXYZ").replace(b"....", b"gXYZ")
