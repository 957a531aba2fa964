"""The MSE and PSNR between two 8-bit pictures."""

import math

import numpy as np

from torch_rcc.pictures.picture import Pixels

LOSSLESS_DB = 100.0  # stands in for infinity, which JSON cannot hold
_ROWS_AT_ONCE = 256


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
