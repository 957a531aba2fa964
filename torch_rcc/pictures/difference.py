"""The MSE and PSNR between two 8-bit pictures."""

import math
from typing import NamedTuple

import numpy as np

from torch_rcc.pictures.picture import Pixels

LOSSLESS_DB = 100.0  # stands in for infinity, which JSON cannot hold
_ROWS_AT_ONCE = 256
_BLOCK = 8


class Part(NamedTuple):
    """The middle of a part of a picture, in pixels, and its PSNR."""

    x: int
    y: int
    psnr_db: float


def plane_errors(original: Pixels, decoded: Pixels, hidden: np.ndarray | None = None) -> np.ndarray:
    """Return the MSE of each plane, in squared levels. The colour of ``hidden`` pixels does not count."""
    original, decoded, sums = np.atleast_3d(original), np.atleast_3d(decoded), []
    counts = np.full(original.shape[2], original[..., 0].size)
    for start in range(0, len(original), _ROWS_AT_ONCE):
        rows = slice(start, start + _ROWS_AT_ONCE)
        squares = np.square(original[rows].astype(np.int32) - decoded[rows])
        if hidden is not None:
            squares[hidden[rows], :3] = 0
            counts[:3] -= hidden[rows].sum()
        sums.append(squares.sum(0, np.int64).sum(0))
    return np.sum(sums, axis=0) / counts.clip(1)


def decibels(mse: float) -> float:
    """Return the PSNR for an MSE in squared 8-bit levels, capped at ``LOSSLESS_DB``."""
    return min(LOSSLESS_DB, 10 * math.log10(255**2 / mse)) if mse else LOSSLESS_DB


def psnr_db(original: Pixels, decoded: Pixels, hidden: np.ndarray | None = None) -> float:
    return decibels(float(plane_errors(original, decoded, hidden).mean()))


def worst_part(original: Pixels, decoded: Pixels) -> Part:
    """Return the square of 16 x 16 pixels with the largest MSE, among those that start at a multiple of 8."""
    height, width, planes = original.shape
    tops, lefts = np.arange(0, height, _BLOCK), np.arange(0, width, _BLOCK)
    strips = (original[top : top + _BLOCK].astype(np.int32) - decoded[top : top + _BLOCK] for top in tops)
    sums = np.stack([np.add.reduceat(np.square(strip).sum((0, 2)), lefts) for strip in strips])
    counts = planes * np.outer(np.diff(tops, append=height), np.diff(lefts, append=width))
    window = min(2, len(tops)), min(2, len(lefts))
    sums, counts = (np.lib.stride_tricks.sliding_window_view(each, window).sum((2, 3)) for each in (sums, counts))
    errors = sums / counts
    row, column = np.unravel_index(errors.argmax(), errors.shape)
    x, y = min(_BLOCK * (int(column) + 1), width - 1), min(_BLOCK * (int(row) + 1), height - 1)
    return Part(x, y, decibels(float(errors[row, column])))
