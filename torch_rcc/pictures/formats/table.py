"""Choosing the reader for a file by its first bytes.

Each reader has ``accepts``, which tests those bytes, and ``read``, which returns a PIL image with complete ``info``.
The image's ``format`` is None unless the pixels are Pillow's own.
"""

from pathlib import Path

from PIL import Image

from torch_rcc.pictures.formats import bmp, dds, heif, jpeg, jpeg2000, jpegxl, legacy, png, sun, tiff, xpm
from torch_rcc.pictures.source import Source, check_single_frame, opened_by_pillow

_HEAD_BYTES = 64
_OWN_READERS = (png, tiff, jpeg, jpeg2000, heif, jpegxl, bmp, dds, sun, xpm)
# Pillow's formats whose signatures are sure enough to find a picture that has another extension, or none.
_RECOGNISED = ("WEBP", "GIF", "PPM", "QOI", "PSD", "SGI", "PCX", "ICO")


def open_image(source: Source) -> Image.Image:
    head = source.read(0, _HEAD_BYTES)
    for reader in _OWN_READERS:
        if reader.accepts(head):
            return reader.read(source)
    legacy.check_signature(head)
    image = source.by_pillow()
    check_single_frame(image)
    return legacy.AMENDMENTS[image.format](image, source) if image.format in legacy.AMENDMENTS else image


def is_picture(path: Path) -> bool:
    with path.open("rb") as file:
        head = file.read(_HEAD_BYTES)
        if any(reader.accepts(head) for reader in _OWN_READERS):
            return True
        try:
            opened_by_pillow(file, _RECOGNISED)
        except Image.DecompressionBombError:
            return True
        except Exception:  # Pillow may raise anything on a file that only starts like a picture
            return False
        return True
