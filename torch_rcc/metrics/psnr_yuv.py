"""The PSNR of full-range YCbCr 4:4:4, which is not rounded."""

import numpy as np

from torch_rcc.metrics.table import EXACT_DB
from torch_rcc.pictures.difference import LOSSLESS_DB, decibels
from torch_rcc.pictures.picture import Pixels

_LUMA = np.array([0.2126, 0.7152, 0.0722])  # of BT.709, as CompressAI and JPEG AI have it
_RGB_TO_YUV = np.stack([_LUMA, ([0, 0, 1] - _LUMA) / (2 - 2 * _LUMA[2]), ([1, 0, 0] - _LUMA) / (2 - 2 * _LUMA[0])])


def plane_psnrs(original: Pixels, decoded: Pixels) -> list[float]:
    squares = sum(
        np.square((ours.astype(float) - theirs) @ _RGB_TO_YUV.T).sum(0)
        for ours, theirs in zip(original, decoded, strict=True)
    )
    return [decibels(float(mse)) for mse in np.divide(squares, original[..., 0].size)]


def figure(original: Pixels, decoded: Pixels) -> float:
    """Return the 6:1:1 mean of the planes' PSNRs, or Y's alone if the picture is grey or Y is lossless.

    Each chroma PSNR is capped at the larger of ``EXACT_DB`` and Y's, so that exact chroma counts as rounded.
    """
    luma, *chromas = plane_psnrs(original, decoded)
    if luma == LOSSLESS_DB or (original == original[..., :1]).all():
        return luma
    return (6 * luma + sum(min(chroma, max(EXACT_DB, luma)) for chroma in chromas)) / 8
