"""The measures of quality that an evaluation can report. Each compares two 8-bit RGB pictures."""

import math
import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial

import numpy as np
import torch
from pytorch_msssim import ms_ssim as _ms_ssim

from torch_rcc.checkpoints.import_paths import imported, is_import_path
from torch_rcc.errors import RCCError
from torch_rcc.metrics.distortions import SMALLEST_SIDES, OwnDistortion, as_batch
from torch_rcc.metrics.ssimulacra2 import ssimulacra2_score
from torch_rcc.pictures.difference import LOSSLESS_DB, decibels, psnr_db
from torch_rcc.pictures.picture import Pixels

PSNR, MS_SSIM = "psnr-rgb", "ms-ssim-rgb"
EXACT_DB = decibels(1 / 12)  # the error of rounding to 8 bits; a picture with less counts as exact
_LUMA = np.array([0.2126, 0.7152, 0.0722])  # of BT.709, as CompressAI and JPEG AI have it
_RGB_TO_YUV = np.stack([_LUMA, ([0, 0, 1] - _LUMA) / (2 - 2 * _LUMA[2]), ([1, 0, 0] - _LUMA) / (2 - 2 * _LUMA[0])])
_TRIAL_SIDE, _TRIAL_NOISES = 256, (2, 40)


@dataclass(frozen=True)
class Metric:
    """One measure of quality.

    Attributes:
        measure: Takes the original and the decoded picture. It returns None for a picture that has no such figure.
        plot_name: The name of its plot's file.
        style: The format of its column.
        is_psnr: It grows without bound as a picture becomes exact.
    """

    title: str
    measure: Callable[[Pixels, Pixels], float | None]
    plot_name: str
    axis_title: str
    style: str = ".2f"
    is_psnr: bool = False
    lower_is_better: bool = False


def ms_ssim(original: Pixels, decoded: Pixels) -> float | None:
    if min(original.shape[:2]) < SMALLEST_SIDES["ms-ssim"]:
        return None
    return float(_ms_ssim(as_batch(original), as_batch(decoded), 1))


def ssimulacra2(original: Pixels, decoded: Pixels) -> float | None:
    if min(original.shape[:2]) < SMALLEST_SIDES["ssimulacra2"]:
        return None
    return float(ssimulacra2_score(as_batch(decoded), as_batch(original)))


def _yuv_psnrs(original: Pixels, decoded: Pixels) -> list[float]:
    """Return the PSNR of each plane of full-range YCbCr 4:4:4, which is not rounded."""
    squares = sum(
        np.square((ours.astype(float) - theirs) @ _RGB_TO_YUV.T).sum(0)
        for ours, theirs in zip(original, decoded, strict=True)
    )
    return [decibels(float(mse)) for mse in np.divide(squares, original[..., 0].size)]


def psnr_y(original: Pixels, decoded: Pixels) -> float:
    return _yuv_psnrs(original, decoded)[0]


def psnr_yuv(original: Pixels, decoded: Pixels) -> float:
    """Return the 6:1:1 mean of the planes' PSNRs, or Y's alone if the picture is grey or Y is lossless.

    Each chroma PSNR is capped at the larger of ``EXACT_DB`` and Y's, so that exact chroma counts as rounded.
    """
    luma, *chromas = _yuv_psnrs(original, decoded)
    if luma == LOSSLESS_DB or (original == original[..., :1]).all():
        return luma
    return (6 * luma + sum(min(chroma, max(EXACT_DB, luma)) for chroma in chromas)) / 8


BUILT_IN = {
    PSNR: Metric("PSNR", psnr_db, "rate-distortion.png", "RGB PSNR (dB)", is_psnr=True),
    MS_SSIM: Metric("MS-SSIM", ms_ssim, "rate-ms-ssim.png", "RGB MS-SSIM (dB)", ".4f"),
    "ssimulacra2": Metric("SSIMULACRA2", ssimulacra2, "rate-ssimulacra2.png", "SSIMULACRA2"),
    "psnr-y": Metric("PSNR-Y", psnr_y, "rate-psnr-y.png", "Y PSNR (dB)", is_psnr=True),
    "psnr-yuv": Metric("PSNR-YUV", psnr_yuv, "rate-psnr-yuv.png", "YUV PSNR, 6:1:1 (dB)", is_psnr=True),
}


def metric_keys(asked: list[str]) -> list[str]:
    """Return the keys of an evaluation's metrics: PSNR, MS-SSIM and those that were asked for."""
    usual = {"psnr": PSNR, "ms-ssim": MS_SSIM}
    return list(dict.fromkeys([*usual.values(), *(usual.get(key, key) for key in asked)]))


@cache
def metric_named(key: str) -> Metric:
    """Return a built-in metric, or the user's ``module:function``. A trial on noise shows which way that improves."""
    if key in BUILT_IN:
        return BUILT_IN[key]
    if not is_import_path(key):
        raise RCCError(f"unknown metric {key!r}; choose from {', '.join(BUILT_IN)}, or name a MODULE:FUNCTION")
    measure = partial(_own_figure, OwnDistortion(imported(key), key, "metric"))
    ramp = np.indices((_TRIAL_SIDE, _TRIAL_SIDE, 3)).sum(0) / 4 + 64
    noise = np.random.default_rng(0).normal(size=ramp.shape)
    original, *noisy = ((ramp + size * noise).clip(0, 255).astype(np.uint8) for size in (0, *_TRIAL_NOISES))
    good, bad = (measure(original, each) for each in noisy)
    if good is None or bad is None:
        raise RCCError(f"the metric {key} gives NaN or infinity for a picture with noise added")
    return Metric(
        key, measure, f"rate-{re.sub(r'[^A-Za-z0-9_.]', '-', key)}.png", key, ".5g", lower_is_better=good < bad
    )


@torch.no_grad()
def _own_figure(function: OwnDistortion, original: Pixels, decoded: Pixels) -> float | None:
    value = float(function(as_batch(decoded), as_batch(original)))
    return value if math.isfinite(value) else None
