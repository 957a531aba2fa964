"""Synthetic latents, and the statistics of a channel's noise. The benchmarks and the tests share them."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import stats

from torch_rcc.coding.kernels import Floats

KODAK_ELEMENTS = 590_000
BAND_EDGES = (0.0, 0.2, 0.4, 0.8, 1.6, 3.2, 6.4, np.inf)


def synthetic_latents(count: int, seed: int = 0, tails: float = 1.0) -> tuple[Floats, Floats]:
    """Return ``y`` and its scales, like an image codec's: most are dead, and narrow ones have heavy tails.

    ``tails=0`` makes them Gaussian.
    """
    random = np.random.default_rng(seed)
    shares, knots = [0, 0.63, 0.75, 0.85, 0.92, 0.965, 0.99, 1], [0.03, 0.2, 0.4, 0.8, 1.6, 3.2, 6.4, 30]
    log_scales = np.interp(random.random(count), shares, np.log(knots))
    spreads = tails * np.interp(log_scales, np.log([0.1, 1.6, 6]), [0.65, 0.35, 0.15])
    y = np.exp(log_scales + spreads * (random.normal(size=count) - spreads)) * random.normal(size=count)
    return y, np.exp(log_scales)


def load_latents(paths: list[str]) -> list[tuple[Floats, Floats]]:
    """Return flat ``y`` and scales from each file, or one synthetic Kodak image's if there are no files."""
    found = [tuple(np.load(path)[key].astype(np.float64).ravel() for key in ("y", "scales")) for path in paths]
    return found or [synthetic_latents(KODAK_ELEMENTS)]


def kl_bits(y: Floats, scales: Floats) -> float:
    variances = 1 + scales**2
    return float(np.sum(np.log(variances) + (1 + y**2) / variances - 1) / (2 * np.log(2)))


class Faithfulness(NamedTuple):
    """The worst over bands of scale; each is 0 for an exact channel and infinitely many elements."""

    slope_error: float
    variance_error: float
    ks_distance: float
    excess_kurtosis: float


def faithfulness(y: Floats, scales: Floats, z: Floats) -> Faithfulness:
    rows = []
    for low, high in pairwise(BAND_EDGES):
        inside = (scales >= low) & (scales < high)
        signal, noise = y[inside], (z - y)[inside]
        if len(signal) > 1000:
            # In the lowest band y is so small that its slope cannot be measured.
            slope = noise @ signal / (signal @ signal) if low and signal.any() else 0.0
            rows.append((slope, noise.var() - 1, stats.kstest(noise, "norm").statistic, stats.kurtosis(noise)))
    return Faithfulness(*(float(max(column, key=abs)) for column in zip(*rows, strict=True)))
