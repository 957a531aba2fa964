"""A picture's kinds of colour, its largest size, and the user's options for reading it."""

from dataclasses import dataclass
from typing import Literal

from torch_rcc.errors import RCCError

Colour = Literal["colour", "grey", "grey as RGB"]
MAX_PIXELS = 500_000_000
MAX_SIDE = 1_000_000


@dataclass(frozen=True)
class Reading:
    """The options for reading pictures: ``--depth``, the bits that deep samples really use, and ``--max-pixels``."""

    depth: int | None = None
    max_pixels: int = MAX_PIXELS


def check_size(width: int, height: int, max_pixels: int = MAX_PIXELS) -> None:
    if width < 1 or height < 1:
        raise RCCError(f"the picture is empty: it is {width} x {height}")
    if width * height > max_pixels or max(width, height) > MAX_SIDE:
        limit = f"{max_pixels:,} pixels" if width * height > max_pixels else f"{MAX_SIDE:,} a side"
        raise RCCError(f"the picture is {width} x {height}, past the limit of {limit}")
