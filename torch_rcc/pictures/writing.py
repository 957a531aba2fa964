"""Writing a decoded picture in a common format, and saying what that format cannot hold."""

import io
import struct
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

from PIL import Image

from torch_rcc.errors import RCCError
from torch_rcc.pictures.colour import png_colour, signal_of

_BY_SUFFIX = {".png": "png", ".tif": "tiff", ".tiff": "tiff", ".webp": "webp", ".jpg": "jpeg", ".jpeg": "jpeg"}
_BY_SUFFIX |= {".ppm": "ppm", ".pgm": "pgm", ".pnm": "pnm"}
_NETPBM = ("ppm", "pgm", "pnm")
_OPTIONS: dict[str, dict[str, Any]] = {
    "png": {"compress_level": 3},
    "webp": {"lossless": True, "exact": True},
    "jpeg": {"quality": 95, "subsampling": 0},
}
_TITLES = {"icc_profile": "colour profile", "exif": "EXIF", "xmp": "XMP", "dpi": "resolution"}
_HELD = {"png": _TITLES, "tiff": _TITLES, "jpeg": _TITLES, "webp": ("icc_profile", "exif", "xmp")}
_TIFF_XMP_TAG = 700
_PNG_HEADER_BYTES = 33


def output_format(path: Path) -> str:
    if path.suffix.lower() not in _BY_SUFFIX:
        raise RCCError(f"cannot write {path.name}: decoded pictures are saved as {', '.join(_BY_SUFFIX)}")
    return _BY_SUFFIX[path.suffix.lower()]


def image_bytes(image: Image.Image, file_format: str = "png", report: Callable[[str], None] | None = None) -> bytes:
    """Return ``image`` as a file, with its colour information and metadata. ``report`` is told what is lost."""
    info, buffer = image.info, io.BytesIO()
    image = _in_a_mode_for(file_format, image)
    options = {name: info[name] for name in _HELD.get(file_format, ()) if name in info}
    lost = [title for name, title in _TITLES.items() if name in info and name not in options]
    lost += ["colour tags"] * (file_format != "png" and bool(png_colour(info) or signal_of(info)))
    try:
        if file_format == "tiff":
            options["exif"] = _tiff_tags(options)
        image.save(buffer, "ppm" if file_format in _NETPBM else file_format, **options, **_OPTIONS.get(file_format, {}))
    except (OSError, ValueError, TypeError, SyntaxError, RuntimeError, struct.error) as error:
        raise RCCError(f"cannot save the picture as {file_format.upper()}: {error}") from None
    if report and lost:
        report(f"{file_format.upper()} cannot hold the picture's {' or '.join(lost)}; PNG can")
    data = buffer.getvalue()
    return data[:_PNG_HEADER_BYTES] + _png_chunks(info) + data[_PNG_HEADER_BYTES:] if file_format == "png" else data


def _in_a_mode_for(file_format: str, image: Image.Image) -> Image.Image:
    if file_format in ("jpeg", *_NETPBM) and image.mode.endswith("A"):
        if image.getchannel("A").getextrema() != (255, 255):
            raise RCCError(f"{file_format.upper()} cannot hold the picture's transparency; write PNG, TIFF or WebP")
        image = image.convert(image.mode[:-1])
    if file_format == "pgm" and image.mode != "L":
        if image.convert("L").convert("RGB").tobytes() != image.tobytes():
            raise RCCError("PGM cannot hold the picture's colour; write PPM")
        return image.convert("L")
    return image.convert("RGB") if file_format == "ppm" else image


def _tiff_tags(options: dict[str, Any]) -> Image.Exif:
    tags = Image.Exif()
    tags.load(options.get("exif", b""))
    if "xmp" in options:
        tags[_TIFF_XMP_TAG] = options.pop("xmp")
    return tags


def _png_chunks(info: dict[Any, Any]) -> bytes:
    """Return those that Pillow does not write."""
    colour = png_colour(info)
    bodies = {"gAMA": colour[:4] if any(colour[:4]) else b"", "cHRM": colour[4:], **signal_of(info)}
    if "xmp" in info:
        bodies["iTXt"] = b"XML:com.adobe.xmp" + bytes(5) + info["xmp"]
    named = [name.encode() + body for name, body in bodies.items() if body]
    return b"".join(struct.pack(">I", len(each) - 4) + each + struct.pack(">I", zlib.crc32(each)) for each in named)
