"""Pixels whose bands are fields of bits in one word, as BMP and DDS files hold them."""

from collections.abc import Sequence

import numpy as np
from PIL import Image

from torch_rcc.pictures.samples import image_of
from torch_rcc.pictures.source import DEPTH_NOTE, Source


def rows_in(data: bytes, height: int, row_bytes: int) -> np.ndarray:
    """Return ``data`` as an array of shape ``(height, row_bytes)``, or raise ``EOFError`` if it is too short."""
    if len(data) < height * row_bytes:
        raise EOFError("the file is truncated")
    return np.frombuffer(data, np.uint8, height * row_bytes).reshape(height, row_bytes)


def from_masks(rows: np.ndarray, width: int, bits: int, masks: Sequence[int], mode: str, source: Source) -> Image.Image:
    """Unpack ``rows`` of little-endian words of ``bits`` bits into an image of ``mode``, with one mask per band."""
    if bits not in (8, 16, 24, 32):
        raise NotImplementedError(f"pixels of {bits} bits")
    words = np.zeros((len(rows), width, 4), np.uint8)
    words[..., : bits // 8] = rows[:, : width * bits // 8].reshape(len(rows), width, -1)
    bands = []
    for mask in masks[: len(mode)]:
        lowest_bit = mask & -mask or 1
        if (white := mask // lowest_bit) > 255:
            source.note_loss(DEPTH_NOTE)
        field = (words.view("<u4")[..., 0] & mask).astype(np.uint64) // lowest_bit
        half = white // 2 if white > 255 else 0
        bands.append(((field * 255 + half) // max(white, 1)).astype(np.uint8))
    return image_of(np.dstack(bands), mode)
