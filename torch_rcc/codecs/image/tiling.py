"""Cutting a large picture into overlapping tiles, which bounds the memory. Decoding fades between them."""

from typing import NamedTuple

# These are part of the file format, since a decoder computes the tiles from the picture's width and height.
LARGEST_TILE = 1024
OVERLAP = 16
_ALIGNMENT = 64  # tiles of this multiple need no padding in any supported model


class Tile(NamedTuple):
    """A rectangle of a picture, which can index its array directly."""

    rows: slice
    columns: slice

    @property
    def size(self) -> tuple[int, int]:
        """Its height and its width."""
        return self.rows.stop - self.rows.start, self.columns.stop - self.columns.start


def _spans(length: int) -> list[slice]:
    """Cover ``length`` with as few spans as possible, all but the last of one size."""
    count = max(1, -(-(length - OVERLAP) // (LARGEST_TILE - OVERLAP)))
    size = -(-(length + (count - 1) * OVERLAP) // (count * _ALIGNMENT)) * _ALIGNMENT
    return [slice(start, min(start + size, length)) for start in range(0, max(length - OVERLAP, 1), size - OVERLAP)]


def tiles_of(width: int, height: int) -> list[Tile]:
    """Return the tiles row by row."""
    return [Tile(rows, columns) for rows in _spans(height) for columns in _spans(width)]
