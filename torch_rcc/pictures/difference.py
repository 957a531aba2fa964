"""How far one 8-bit picture is from another."""

import math

import numpy as np

from torch_rcc.pictures.picture import Pixels

LOSSLESS_DB = 100.0  # stands in for infinity, which JSON cannot hold
_ROWS_AT_ONCE = 256


def plane_errors(original: Pixels, decoded: Pixels) -> np.ndarray:
    """Return the MSE of each plane, in squared levels."""
    original, decoded, sums = np.atleast_3d(original), np.atleast_3d(decoded), []
    for start in range(0, len(original), _ROWS_AT_ONCE):
        rows = slice(start, start + _ROWS_AT_ONCE)
        sums.append(np.square(original[rows].astype(np.int32) - decoded[rows]).sum(0, np.int64).sum(0))
    return np.sum(sums, axis=0) / (original.shape[0] * original.shape[1])


def decibels(mse: float) -> float:
    return min(LOSSLESS_DB, 10 * math.log10(255**2 / mse)) if mse else LOSSLESS_DB


def psnr_db(original: Pixels, decoded: Pixels) -> float:
    return decibels(float(plane_errors(original, decoded).mean()))
