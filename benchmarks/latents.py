"""Latents, real and synthetic, and the statistics of a channel's noise. The benchmarks and the tests share them."""

from itertools import pairwise
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

import numpy as np
import torch
from scipy import stats

import torch_rcc as rcc
from torch_rcc.coding.arithmetic.kernels import Floats
from torch_rcc.pictures.finding import find_files
from torch_rcc.pictures.reading import read_picture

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


def latents_of(photo: Path, model: Any) -> tuple[Floats, Floats]:
    """Return what the compact model sends for ``photo`` at its default quality, all passes end to end."""
    passes, likelihoods = [], model.channel.likelihoods
    with mock.patch.object(model.channel, "likelihoods", lambda *sent: passes.append(sent) or likelihoods(*sent)):
        rcc.ImageCodec(model).estimate(read_picture(photo))
    y, _, scales = (
        torch.cat([part.flatten() for part in column]).double().numpy() for column in zip(*passes, strict=True)
    )
    return y, scales


def load_latents(paths: list[str]) -> list[tuple[Floats, Floats]]:
    """Return ``y`` and scales, in units of the noise, or one synthetic Kodak image's if there are no paths.

    A folder gives ``compact-v1``'s latents of four of its photos, evenly spaced. A file holds ``y`` and ``scales``.
    """
    found = []
    for path in map(Path, paths):
        if path.is_dir():
            photos = find_files(path)
            found += [latents_of(photo, rcc.load_model("compact-v1")) for photo in photos[:: -(-len(photos) // 4)]]
        else:
            found.append((np.load(path)["y"].astype(np.float64), np.load(path)["scales"].astype(np.float64)))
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
