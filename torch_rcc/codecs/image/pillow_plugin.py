"""Making Pillow open and save ``.rcc`` files. Torch is not imported until a picture needs a model."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import IO, Any

import numpy as np
from PIL import Image, ImageFile

from torch_rcc.checkpoints.flags import ModelFlags
from torch_rcc.codecs.image.container import MAGIC, Container
from torch_rcc.codecs.image.extras import lossless_image, with_extras
from torch_rcc.codecs.loading import codec_for
from torch_rcc.errors import RCCError
from torch_rcc.pictures.metadata import Metadata
from torch_rcc.pictures.reading import picture_of
from torch_rcc.zoo.shipped import DEFAULT_MODEL, FINGERPRINTS

_FORMAT = "RCC"
_ENCODER_OPTIONS = ("quality", "max_bytes", "psnr", "lossless", "method", "effort", "seed", "refine", "keep_hidden")
_METADATA_OPTIONS = ("exif", "xmp", "dpi")


def register_pillow() -> None:
    """Make ``Image.open`` and ``Image.save`` take ``.rcc`` files: those of the shipped models, and lossless ones.

    ``save`` takes ``model``, which names a shipped one, and the options of ``ImageCodec.encode`` for pictures, such as
    ``quality`` from 1 to 12. It also takes Pillow's usual ``exif``, ``xmp``, ``dpi`` and ``icc_profile``.
    """
    Image.register_open(_FORMAT, RccImageFile, lambda start: start.startswith(MAGIC))
    Image.register_decoder(_FORMAT, _PixelDecoder)
    Image.register_save(_FORMAT, _save)
    Image.register_extension(_FORMAT, ".rcc")
    Image.register_mime(_FORMAT, "image/x-rcc")


class PillowError(RCCError, OSError):
    """A file cannot be read or written. Pillow's callers expect an ``OSError`` for that."""


@contextmanager
def _as_os_errors() -> Iterator[None]:
    try:
        yield
    except RCCError as error:
        raise PillowError(str(error)) from None


class RccImageFile(ImageFile.ImageFile):
    """An open ``.rcc`` file. It has its size, mode and ``info`` at once, and its pixels when they are first used."""

    format, format_description = _FORMAT, "Reverse channel coding"

    @_as_os_errors()
    def _open(self) -> None:
        assert self.fp is not None
        container = Container.unpack(self.fp.read())
        # A stand-in of one opaque pixel gives the mode and the info, and costs no decoding.
        opaque = {"alpha": b""} if container.has_coded_alpha or "alpha" in container.extras else {}
        pixel = with_extras(np.zeros((1, 1, 3), np.uint8), replace(container, extras=container.extras | opaque))
        stand_in = pixel.to_image()
        self._size, self._mode, self.info = (container.width, container.height), stand_in.mode, stand_in.info
        self.tile = [ImageFile._Tile(_FORMAT, (0, 0, *self.size), 0, (container,))]  # as Pillow's manual has it


class _PixelDecoder(ImageFile.PyDecoder):
    """Decodes the container that an ``RccImageFile`` has read."""

    _pulls_fd = True

    @_as_os_errors()
    def decode(self, buffer: Any) -> tuple[int, int]:
        (container,) = self.args
        if container.is_lossless:
            image = lossless_image(container)
        elif model := FINGERPRINTS.get(container.fingerprint.hex()):
            image = codec_for(model, ModelFlags()).decode(container)
        else:
            raise RCCError("no shipped model wrote this file; decode it with ImageCodec, and the model that did")
        self.set_as_raw(image.tobytes())
        return -1, 0  # finished, with no error


@_as_os_errors()
def _save(image: Image.Image, file: IO[bytes], filename: str | bytes) -> None:
    options = image.encoderinfo
    if (model := options.get("model", DEFAULT_MODEL)) not in FINGERPRINTS.values():
        raise RCCError(f"model must be one of {', '.join(FINGERPRINTS.values())}; for {model!r}, use ImageCodec")
    given = {name: options[name] for name in (*_METADATA_OPTIONS, "icc_profile") if name in options}
    keeps_all = bool(options.get("metadata"))
    frame = _with_info(image, given) if given or getattr(image, "n_frames", 1) > 1 else image
    # Pillow saves pixels as they are, and an orientation counts only in metadata that is saved with them.
    picture = picture_of(frame, ignores_orientation=not keeps_all and not given.keys() & {"exif", "xmp"})
    if not keeps_all:
        asked = {name: getattr(picture.metadata, name) for name in _METADATA_OPTIONS if name in given}
        picture = replace(picture, metadata=Metadata(**asked))
    choices = {name: options[name] for name in _ENCODER_OPTIONS if name in options}
    file.write(codec_for(model, ModelFlags()).encode(picture, metadata=True, **choices))


def _with_info(image: Image.Image, info: dict[str, Any]) -> Image.Image:
    """Return a copy of the image's present frame, with Pillow's options for saving in its ``info``."""
    frame = image.copy()
    frame.info |= {name: value.tobytes() if isinstance(value, Image.Exif) else value for name, value in info.items()}
    return frame
