"""Which reader takes which file.

A reader returns a PIL image with complete ``info``. Its ``format`` is None unless the pixels are Pillow's own.
"""

from collections.abc import Callable
from pathlib import Path

from PIL import Image

from torch_rcc.pictures.formats import heif, jpeg, jpeg2000, jpegxl, legacy, png, tiff
from torch_rcc.pictures.source import Source, several_pictures

_HEAD_BYTES = 64
_OWN_READERS = (tiff, jpeg, jpeg2000, heif, jpegxl)  # each has ``accepts(head)`` and ``read(source)``
_AMENDMENTS: dict[str | None, Callable[[Image.Image, Source], Image.Image]] = {"PNG": png.amend, **legacy.AMENDMENTS}
# Those whose signatures are sure enough to find a picture that has another extension, or none.
_RECOGNISED = ("PNG", "WEBP", "GIF", "BMP", "PPM", "QOI", "PSD", "SGI", "SUN", "PCX", "DDS", "ICO")


def open_image(source: Source) -> Image.Image:
    head = source.read(0, _HEAD_BYTES)
    for reader in _OWN_READERS:
        if reader.accepts(head):
            return reader.read(source)
    legacy.check_signature(head)
    image = source.by_pillow()
    check_single_frame(image)
    return _AMENDMENTS[image.format](image, source) if image.format in _AMENDMENTS else image


def check_single_frame(image: Image.Image) -> None:
    # The further frames of an MPO are previews or depth maps, and those of a PSD are its layers.
    frames = 1 if image.format in ("MPO", "PSD") else getattr(image, "n_frames", 1)
    if frames > 1:
        is_paged = image.format in ("TIFF", "DCX")
        raise several_pictures(
            f"a multi-page file of {frames} pages" if is_paged else f"an animation of {frames} frames"
        )


def is_picture(path: Path) -> bool:
    with path.open("rb") as file:
        head = file.read(_HEAD_BYTES)
        if any(reader.accepts(head) for reader in _OWN_READERS):
            return True
        try:
            Image.open(file, formats=_RECOGNISED)
        except Image.DecompressionBombError:
            return True
        except Exception:  # Pillow meets a file that only starts like a picture in every way
            return False
        return True
