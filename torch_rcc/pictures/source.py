"""A file that is being read, with what the user says of it and what there is to say back."""

from dataclasses import dataclass, field
from typing import BinaryIO

from PIL import Image

from torch_rcc.errors import RCCError
from torch_rcc.pictures.limits import Reading, check_size

DEPTH_NOTE = "the depth is reduced to 8 bits per channel"
UNNAMED_BAND_NOTE = "the file does not say what its last band is; it is kept as alpha"


@dataclass(frozen=True)
class Source:
    """``file`` can seek, and the picture starts at its first byte."""

    file: BinaryIO
    reading: Reading = field(default_factory=Reading)
    notes: list[str] = field(default_factory=list)

    def read(self, start: int = 0, count: int = -1) -> bytes:
        self.file.seek(start)
        return self.file.read(count)

    def check_size(self, width: int, height: int) -> None:
        check_size(width, height, self.reading.max_pixels)

    def by_pillow(self) -> Image.Image:
        """Return Pillow's reading, not yet loaded."""
        self.file.seek(0)
        image = Image.open(self.file)
        self.check_size(*image.size)
        return image


def several_pictures(what: str) -> RCCError:
    return RCCError(f"this is {what}, and only single pictures can be coded; save one of them on its own")


def surplus_bands(names: list[str]) -> RCCError:
    return RCCError(
        f"it has {len(names)} bands ({', '.join(names)}), and only grey, RGB or CMYK, with an alpha band or none, "
        "can be coded; save the bands that you want on their own"
    )


def missing_extra(format_name: str) -> RCCError:
    return RCCError(f"{format_name} needs an optional extra; install it with: pip install 'torch-rcc[formats]'")
