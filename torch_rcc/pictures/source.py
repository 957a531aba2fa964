"""A picture file that is being read, and the checks and errors that the readers of all formats share."""

import struct
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import BinaryIO

from PIL import Image, UnidentifiedImageError

from torch_rcc.errors import RCCError
from torch_rcc.pictures.limits import Reading, check_size
from torch_rcc.support.forks import importing

DEPTH_NOTE = "the depth is reduced to 8 bits per channel"
UNNAMED_BAND_NOTE = "the file does not say what its last band is; it is kept as alpha"


@dataclass(frozen=True)
class Source:
    """An open picture file, the options for reading it, and the notes for the user that reading collects.

    ``file`` can seek, and the picture starts at its first byte. ``losses`` tell of samples that are changed or dropped.
    """

    file: BinaryIO
    reading: Reading = field(default_factory=Reading)
    notes: list[str] = field(default_factory=list)
    losses: list[str] = field(default_factory=list)

    def note_loss(self, text: str) -> None:
        self.notes.append(text)
        self.losses.append(text)

    def read(self, start: int = 0, count: int = -1) -> bytes:
        self.file.seek(start)
        return self.file.read(count)

    def check_size(self, width: int, height: int) -> None:
        check_size(width, height, self.reading.max_pixels)

    def by_pillow(self) -> Image.Image:
        """Open the file with Pillow and check its size. The pixels are not yet loaded."""
        image = opened_by_pillow(self.file)
        self.check_size(*image.size)
        return image


def opened_by_pillow(file: BinaryIO, formats: Sequence[str] | None = None) -> Image.Image:
    """Open ``file`` as ``Image.open`` does, but without its limit on pixels, which some cameras exceed.

    That limit is a setting of the whole process, so it is not ours to change.
    """
    for load_plugins in (Image.preinit, Image.init):  # the common formats first, since all take long to import
        with importing():
            load_plugins()
        for name in [name for name in Image.ID if formats is None or name in formats]:
            factory, accepts = Image.OPEN[name]
            file.seek(0)
            with suppress(SyntaxError, IndexError, TypeError, struct.error):  # each says "not of my format"
                if accepts is None or ((verdict := accepts(file.read(16))) and not isinstance(verdict, str)):
                    file.seek(0)
                    return factory(file, "")
    raise UnidentifiedImageError


def check_single_frame(image: Image.Image) -> None:
    # The further frames of an MPO are previews or depth maps, and those of a PSD are its layers.
    frames = 1 if image.format in ("MPO", "PSD") else getattr(image, "n_frames", 1)
    if frames > 1:
        is_paged = image.format in ("TIFF", "DCX")
        raise several_pictures(
            f"a multi-page file of {frames} pages" if is_paged else f"an animation of {frames} frames"
        )


def several_pictures(what: str) -> RCCError:
    return RCCError(f"this is {what}, and only single pictures can be coded; save one of them on its own")


def surplus_bands(names: list[str]) -> RCCError:
    return RCCError(
        f"it has {len(names)} bands ({', '.join(names)}), and only grey, RGB or CMYK, with an alpha band or none, "
        "can be coded; save the bands that you want on their own"
    )


def missing_extra(format_name: str) -> RCCError:
    return RCCError(f"{format_name} needs an optional extra; install it with: pip install 'torch-rcc[formats]'")
