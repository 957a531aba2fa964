"""Ordered random coding of the Gaussian channel, in chunks.

The sample tends to the target as the number of candidates grows; it is not exact.
"""

from functools import cache

import numpy as np

from torch_rcc.coding.arithmetic import portable
from torch_rcc.coding.arithmetic.kernels import Floats, Integers
from torch_rcc.coding.arithmetic.priors import BIN_COUNT, BIN_SCALES, Prior, order_by_bin
from torch_rcc.coding.arithmetic.randomness import Key, subkey
from torch_rcc.coding.entropy.symbols import SymbolReader, SymbolWriter
from torch_rcc.coding.format.chunked import OUTLIER_WIDENING_BINS, WIDEST_SCALE
from torch_rcc.coding.methods import dither
from torch_rcc.coding.methods.chunked.chunks import ChunkPlan, read_plan, write_plan
from torch_rcc.coding.methods.chunked.search import (
    look_up,
    negligible_size,
    normal_candidates,
    read_indices,
    search_normal,
)
from torch_rcc.coding.settings import Settings

OUTLIER_SIGMAS = 3.2  # candidates are too sparse further out
_NEGLIGIBLE = 0.04  # a smaller slope or curvature moves the noise's mean by less than this


@cache
def _expected_bits() -> Floats:
    """Return the mean KL of an element of each scale bin."""
    return np.array([portable.log(1 + scale * scale) / (2 * portable.LN2) for scale in BIN_SCALES])


def _searched_and_wide(prior: Prior) -> tuple[Integers, Integers]:
    order = order_by_bin(prior.scale_bins)
    count = np.count_nonzero(prior.scale_bins <= np.searchsorted(BIN_SCALES, WIDEST_SCALE))
    return order[:count], order[count:]


def _dithered(prior: Prior, escaped: Integers, wide: Integers) -> tuple[Integers, Prior]:
    """Return the elements that go by dither, and their prior. An outlier's is four times as wide, and at least 4."""
    unit = np.searchsorted(BIN_SCALES, 1.0)
    widened = np.maximum(prior.scale_bins[escaped], unit) + OUTLIER_WIDENING_BINS
    scale_bins = np.concatenate([widened.clip(max=BIN_COUNT - 1), prior.scale_bins[wide]])
    return np.concatenate([escaped, wide]), Prior(scale_bins.astype(np.int16))


def _samples(plan: ChunkPlan, indices: Integers, scales: Floats, key: Key) -> Floats:
    scales = scales[plan.members]
    return np.sqrt(scales * scales + 1) * look_up(normal_candidates(), key, plan.spread(indices))


def encode(writer: SymbolWriter, y: Floats, prior: Prior, key: Key, settings: Settings) -> Floats:
    searched, wide = _searched_and_wide(prior)
    scale_bins, targets = prior.scale_bins[searched], y[searched]
    scales, expected_bits = BIN_SCALES[scale_bins], _expected_bits()[scale_bins]
    variances = scales * scales + 1
    kl_bits = expected_bits + ((1 + targets * targets) / variances - 1) / (2 * portable.LN2)
    is_outlier = targets * targets > OUTLIER_SIGMAS**2 * variances
    plan = write_plan(writer, kl_bits, is_outlier, expected_bits, settings)

    slopes, curvatures = (np.sqrt(variances) * targets)[plan.members], (variances[plan.members] - 1) / 2
    negligible = negligible_size(slopes, portable.LN2 * kl_bits.sum(), _NEGLIGIBLE)
    dead = (np.abs(slopes) < negligible) & (curvatures < _NEGLIGIBLE / 4)
    slopes[dead] = curvatures[dead] = 0
    indices = search_normal(slopes, curvatures, plan.bounds, plan.candidate_counts(kl_bits, settings), key)
    writer.numbers("indices", indices)

    z = np.empty(len(y))
    z[searched[plan.members]] = _samples(plan, indices, scales, key)
    rest, rest_prior = _dithered(prior, searched[plan.escaped], wide)
    z[rest] = dither.encode(writer, y[rest], rest_prior, subkey(key, 1))
    return z


def decode(reader: SymbolReader, prior: Prior, key: Key, settings: Settings) -> Floats:
    searched, wide = _searched_and_wide(prior)
    scale_bins = prior.scale_bins[searched]
    plan = read_plan(reader, _expected_bits()[scale_bins], settings)
    indices = read_indices(reader, "indices", len(plan.bounds) - 1)

    z = np.empty(len(prior))
    z[searched[plan.members]] = _samples(plan, indices, BIN_SCALES[scale_bins], key)
    rest, rest_prior = _dithered(prior, searched[plan.escaped], wide)
    z[rest] = dither.decode(reader, rest_prior, subkey(key, 1))
    return z
