"""Finding, reading and writing image files. Compression, training and evaluation all come through here."""

import io
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from pathlib import Path

from PIL import Image, PngImagePlugin, UnidentifiedImageError

from torch_rcc.codec.colour import png_colour
from torch_rcc.codec.limits import check_size
from torch_rcc.codec.picture import Picture, check_single_frame
from torch_rcc.errors import RCCError

_SUFFIX_LIST = "apng avif bmp gif heic heif jfif jp2 jpe jpeg jpg mpo pbm pgm png pnm ppm tga tif tiff webp"
IMAGE_SUFFIXES = frozenset(f".{suffix}" for suffix in _SUFFIX_LIST.split())
_OUTPUT_FORMATS = {".png": "PNG", ".tif": "TIFF", ".tiff": "TIFF", ".webp": "WEBP"}


def find_files(folder: Path, suffixes: Collection[str] = IMAGE_SUFFIXES) -> list[Path]:
    """Return the files under ``folder`` that have one of ``suffixes`` and are not hidden."""
    if not folder.is_dir():
        raise RCCError(f"{folder} is not a folder")
    found = [
        path
        for path in sorted(folder.rglob("*"))
        if path.suffix.lower() in suffixes
        and not path.is_dir()
        and not any(part.startswith(".") for part in path.relative_to(folder).parts)
    ]
    if not found:
        raise RCCError(f"{folder} holds no {'images' if len(suffixes) > 1 else min(suffixes) + ' files'}")
    return found


@contextmanager
def _opened(path: Path) -> Iterator[Image.Image]:
    # Pillow's own limit is below what some cameras make; check_size stands in for it.
    limit, Image.MAX_IMAGE_PIXELS = Image.MAX_IMAGE_PIXELS, None
    try:
        with Image.open(path) as image:
            check_size(*image.size)
            check_single_frame(image)
            yield image
    except RCCError:
        raise
    except UnidentifiedImageError:
        raise RCCError("not an image, or of a format that Pillow cannot read") from None
    except (OSError, ValueError, SyntaxError, EOFError, TypeError) as error:
        raise RCCError(getattr(error, "strerror", None) or f"the image is damaged: {error}") from None
    finally:
        Image.MAX_IMAGE_PIXELS = limit


def read_picture(path: Path) -> Picture:
    with _opened(path) as image:
        return Picture.from_image(image)


def output_format(path: Path) -> str:
    if path.suffix.lower() not in _OUTPUT_FORMATS:
        raise RCCError(
            f"cannot write {path.name}: decoded pictures are saved without loss, as {', '.join(_OUTPUT_FORMATS)}"
        )
    return _OUTPUT_FORMATS[path.suffix.lower()]


def image_bytes(image: Image.Image, file_format: str = "PNG") -> bytes:
    """Return ``image`` as a lossless file, with its colour information."""
    chunks, colour = PngImagePlugin.PngInfo(), png_colour(image.info)
    for name, body in ((b"gAMA", colour[:4]), (b"cHRM", colour[4:])):
        if body:
            chunks.add(name, body)
    options = {"PNG": {"pnginfo": chunks, "compress_level": 3}, "WEBP": {"lossless": True, "exact": True}}
    buffer = io.BytesIO()
    try:
        image.save(buffer, file_format, icc_profile=image.info.get("icc_profile"), **options.get(file_format, {}))  # type: ignore[arg-type]
    except (OSError, ValueError) as error:
        raise RCCError(f"cannot save the picture as {file_format}: {error}") from None
    return buffer.getvalue()
