"""The largest picture that is read or decoded."""

from torch_rcc.errors import RCCError

MAX_PIXELS = 500_000_000
MAX_SIDE = 1_000_000


def check_size(width: int, height: int) -> None:
    if width < 1 or height < 1:
        raise RCCError(f"the picture is empty: it is {width} x {height}")
    if width * height > MAX_PIXELS or max(width, height) > MAX_SIDE:
        raise RCCError(
            f"the picture is {width} x {height}, past the limit of {MAX_PIXELS:,} pixels and {MAX_SIDE:,} a side"
        )
