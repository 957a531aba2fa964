"""Reading a picture from a file or a PIL image. Compression, training and evaluation all come through here."""

import io
import logging
import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any, BinaryIO

from PIL import Image, UnidentifiedImageError

from torch_rcc.errors import RCCError, callers_level, is_out_of_memory
from torch_rcc.pictures.conversion import to_picture
from torch_rcc.pictures.formats import table
from torch_rcc.pictures.limits import Reading
from torch_rcc.pictures.metadata import ORIENTATION, PILLOWS_NAMES
from torch_rcc.pictures.picture import Picture
from torch_rcc.pictures.samples import ALPHA_BAND, COLLAPSE_NOTE
from torch_rcc.pictures.source import Source, check_single_frame, opened_by_pillow
from torch_rcc.support.terminal import note

_KEYS_TIED_TO_PIXELS = ("exif", "xmp", "transparency", ALPHA_BAND)

for _library in ("tifffile", "imagecodecs", "PIL"):  # our own error reports a damaged file
    logging.getLogger(_library).addHandler(logging.NullHandler())


def read_picture(file: Path | BinaryIO, reading: Reading | None = None) -> Picture:
    """Read a picture from a path or an open file, which is then closed. A bad file raises ``RCCError``."""
    with _as_rcc_errors(), file.open("rb") if isinstance(file, Path) else file as opened:
        source = Source(opened if opened.seekable() else io.BytesIO(opened.read()), reading or Reading())
        source_bytes = source.file.seek(0, os.SEEK_END)
        image = table.open_image(source)
        image.load()
        return replace(to_picture(image, image.info, source), source_bytes=source_bytes)


def print_notes(name: object, picture: Picture) -> None:
    for text in picture.notes:
        note(f"{name}: {text}")


def picture_of(image: Image.Image | Picture, ignores_orientation: bool = False) -> Picture:
    """Read a PIL image. One that came from a file is corrected by what that file declares.

    With ``ignores_orientation``, the pixels stay as Pillow has them, whatever the metadata says.
    """
    if isinstance(image, Picture):
        return image
    if not isinstance(image, Image.Image):
        raise RCCError(f"expected a PIL image, not {type(image).__name__}; open a file with PIL.Image.open")
    with _as_rcc_errors(), _file_behind(image) as file:
        source = Source(file or io.BytesIO())
        source.check_size(*image.size)
        if file is None:
            check_single_frame(image)
            image.load()
        pixels, info = _corrected(image, source) if file else (image, image.info)
        # Pillow turns a TIFF as it loads it. Where our own reader has decoded the file, that is still to be done.
        if ignores_orientation and (image.format != "TIFF" or pixels is image):
            info = info | {ORIENTATION: 1}
        picture = to_picture(pixels, info, source)
    for text in picture.notes:
        if COLLAPSE_NOTE in text:
            warnings.warn(
                f"{text.removeprefix('warning: ').partition(';')[0]}; scale them first", stacklevel=callers_level()
            )
    return picture


def _corrected(image: Image.Image, source: Source) -> tuple[Image.Image, dict[Any, Any]]:
    """Apply to ``image`` how our reading of its file differs from Pillow's. The caller's own edits stay."""
    ours, plain = table.open_image(source), source.by_pillow()
    changes = {name: value for name, value in ours.info.items() if plain.info.get(name) != value}
    if ours.format is None and _is_unedited(image, plain):  # our reader decodes the pixels itself
        return ours, ours.info
    image.load()
    if ours.format is None:  # the rest describes pixels that are not used
        changes = {name: value for name, value in changes.items() if name not in _KEYS_TIED_TO_PIXELS}
    texts = {name for name, value in image.info.items() if name in PILLOWS_NAMES - {"xmp"} and isinstance(value, str)}
    if texts:  # a PNG's text, which Pillow would take for what its keyword says
        image = image.copy()
        image.info = {name: value for name, value in image.info.items() if name not in texts}
        changes |= {name: ours.info[name] for name in texts & ours.info.keys()}
    return image, image.info | changes


def _is_unedited(image: Any, plain: Image.Image) -> bool:
    if image.tile:  # not loaded yet
        return (image.size, image.mode) == (plain.size, plain.mode)
    if image.filename and Path(os.fsdecode(image.filename)).is_file():
        with Image.open(image.filename) as by_name:  # Pillow maps such a file, and may read it otherwise than a stream
            return (by_name.tobytes(), by_name.size) == (image.tobytes(), image.size)
    return (plain.tobytes(), plain.size) == (image.tobytes(), image.size)


@contextmanager
def _file_behind(image: Any) -> Iterator[BinaryIO | None]:
    """Yield the file that ``image`` was opened from, or None.

    Pillow lets go of a file once it is loaded; it keeps the name, and for some formats a second handle.
    """
    handles = [vars(image).get(name) for name in ("fp", "_fp")] if image.format else []
    for handle in handles:
        if isinstance(handle, io.IOBase) and not handle.closed:
            place = handle.tell()
            handle.seek(0)
            data = handle.read()
            handle.seek(place)
            yield _if_same_format(image, io.BytesIO(data))
            return
    name = vars(image).get("filename") if image.format else None
    if name and os.access(name, os.R_OK) and Path(os.fsdecode(name)).is_file():
        with Path(os.fsdecode(name)).open("rb") as file:
            yield _if_same_format(image, file)
    else:
        yield None


def _if_same_format(image: Image.Image, file: BinaryIO) -> BinaryIO | None:
    """Return ``file`` if it has the format of ``image``, or else None. Its path may hold another file by now."""
    try:
        return file if opened_by_pillow(file).format == image.format else None
    except OSError:
        return None


@contextmanager
def _as_rcc_errors() -> Iterator[None]:
    """Turn any error of a decoder into an ``RCCError``, except for a lack of memory."""
    try:
        yield
    except RCCError:
        raise
    except UnidentifiedImageError:
        raise RCCError("not an image, or of a format that cannot be read") from None
    except Exception as error:  # a decoder may raise anything on a damaged file
        if is_out_of_memory(error):
            raise
        if isinstance(error, NotImplementedError) or str(error).startswith(("Unsupported", "Unimplemented")):
            raise RCCError(f"this variant of its format cannot be read ({error}); save it as PNG or TIFF") from None
        if isinstance(error, Image.DecompressionBombError):
            raise RCCError("a picture of this format and size is past Pillow's Image.MAX_IMAGE_PIXELS") from None
        cause = getattr(error, "strerror", None) or f"the image is damaged or cannot be converted: {error}"
        raise RCCError(cause) from None
