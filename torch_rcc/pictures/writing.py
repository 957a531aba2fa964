"""Writing a decoded picture in a common format, and saying what that format cannot hold."""

import io
import struct
from collections.abc import Callable
from pathlib import Path
from typing import Any

from PIL import Image

from torch_rcc.errors import RCCError
from torch_rcc.pictures.colour import png_colour, signal_of
from torch_rcc.pictures.embedding import embed, png_chunk
from torch_rcc.pictures.metadata import Metadata

_BY_SUFFIX = {".png": "png", ".tif": "tiff", ".tiff": "tiff", ".webp": "webp", ".jpg": "jpeg", ".jpeg": "jpeg"}
_BY_SUFFIX |= {".ppm": "ppm", ".pgm": "pgm", ".pnm": "pnm"}
_NETPBM = ("ppm", "pgm", "pnm")
_OPTIONS: dict[str, dict[str, Any]] = {
    "png": {"compress_level": 3},
    "webp": {"lossless": True, "exact": True},
    "jpeg": {"quality": 95, "subsampling": 0},
}
_HOLD_A_PROFILE = ("png", "tiff", "jpeg", "webp")
_PNG_HEADER_BYTES = 33


def output_format(path: Path) -> str:
    """Return the format that the suffix of ``path`` names, such as ``"jpeg"`` for ``.jpg``."""
    if path.suffix.lower() not in _BY_SUFFIX:
        raise RCCError(f"cannot write {path.name}: decoded pictures are saved as {', '.join(_BY_SUFFIX)}")
    return _BY_SUFFIX[path.suffix.lower()]


def image_bytes(image: Image.Image, file_format: str = "png", report: Callable[[str], None] | None = None) -> bytes:
    """Return ``image`` as a file, with its colour information and metadata. ``report`` is told what is lost."""
    info, buffer = image.info, io.BytesIO()
    image = _in_a_mode_for(file_format, image)
    options, inserted, lost = embed(Metadata.of_info(info), file_format)
    if "icc_profile" in info and file_format in _HOLD_A_PROFILE:
        options["icc_profile"] = info["icc_profile"]
    elif "icc_profile" in info:
        lost.insert(0, "colour profile")
    if file_format != "png" and (png_colour(info) or signal_of(info)):
        lost.append("colour tags")
    try:
        image.save(buffer, "ppm" if file_format in _NETPBM else file_format, **options, **_OPTIONS.get(file_format, {}))
    except (OSError, ValueError, TypeError, SyntaxError, RuntimeError, struct.error) as error:
        raise RCCError(f"cannot save the picture as {file_format.upper()}: {error}") from None
    if report and lost:
        other = "JPEG" if file_format == "png" else "PNG"
        report(f"{file_format.upper()} cannot hold the picture's {' or '.join(lost)}; {other} can")
    data = buffer.getvalue()
    if file_format == "png":
        return data[:_PNG_HEADER_BYTES] + _colour_chunks(info) + inserted + data[_PNG_HEADER_BYTES:]
    place = _after_jfif_and_exif(data) if file_format == "jpeg" else 0
    return data[:place] + inserted + data[place:]


def _after_jfif_and_exif(jpeg: bytes) -> int:
    place = 2
    while jpeg[place + 1] in (0xE0, 0xE1):
        place += 2 + int.from_bytes(jpeg[place + 2 : place + 4])
    return place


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


def _colour_chunks(info: dict[Any, Any]) -> bytes:
    """Return the PNG colour chunks that Pillow does not write."""
    colour = png_colour(info)
    bodies = {"gAMA": colour[:4] if any(colour[:4]) else b"", "cHRM": colour[4:], **signal_of(info)}
    return b"".join(png_chunk(name, body) for name, body in bodies.items() if body)
