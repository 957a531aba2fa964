"""An evaluation's measures of quality: those of ``metrics/table.py``, and any function of the user's."""

import math
import re
from functools import cache

import numpy as np
import torch

from torch_rcc.checkpoints.import_paths import imported, is_import_path
from torch_rcc.errors import RCCError
from torch_rcc.metrics.distortions import OwnDistortion, as_batch
from torch_rcc.metrics.table import METRICS, MS_SSIM, PSNR, Metric
from torch_rcc.pictures.picture import Pixels

_TRIAL_SIDE, _TRIAL_NOISES = 256, (2, 40)


def metric_key(name: str) -> str:
    """Return a metric's key in an evaluation's results, given that or a short form such as ``psnr``."""
    return next((key for key, metric in METRICS.items() if metric.short_key == name), name)


def metric_keys(asked: list[str]) -> list[str]:
    """Return the keys of an evaluation's metrics: PSNR, MS-SSIM and those that were asked for."""
    return list(dict.fromkeys([PSNR, MS_SSIM, *map(metric_key, asked)]))


@torch.no_grad()
def figure_of(key: str, original: Pixels, decoded: Pixels) -> float | None:
    """Return a metric of two 8-bit RGB pictures, or None if they have no such figure."""
    if key in METRICS:
        metric = METRICS[key]
        return metric.module.figure(original, decoded) if min(original.shape[:2]) >= metric.smallest_side else None
    value = float(_own_function(key)(as_batch(decoded), as_batch(original)))
    return value if math.isfinite(value) else None


@cache
def metric_named(key: str) -> Metric:
    """Return a built-in metric, or the user's ``module:function``. A trial on noise shows which way that improves."""
    if key in METRICS:
        return METRICS[key]
    ramp = np.indices((_TRIAL_SIDE, _TRIAL_SIDE, 3)).sum(0) / 4 + 64
    noise = np.random.default_rng(0).normal(size=ramp.shape)
    original, *noisy = ((ramp + size * noise).clip(0, 255).astype(np.uint8) for size in (0, *_TRIAL_NOISES))
    good, bad = (figure_of(key, original, each) for each in noisy)
    if good is None or bad is None:
        raise RCCError(f"the metric {key} gives NaN or infinity for a picture with noise added")
    plot_name = f"rate-{re.sub(r'[^A-Za-z0-9_.]', '-', key)}.png"
    return Metric(key, key, plot_name, module_name=None, style=".5g", lower_is_better=good < bad)


@cache
def _own_function(key: str) -> OwnDistortion:
    if not is_import_path(key):
        raise RCCError(f"unknown metric {key!r}; choose from {', '.join(METRICS)}, or name a MODULE:FUNCTION")
    return OwnDistortion(imported(key), key, "metric")
