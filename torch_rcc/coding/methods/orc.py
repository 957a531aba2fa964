"""Ordered random coding of the Gaussian channel, in chunks.

The sample tends to the target as the number of candidates grows; it is not exact.
"""

from functools import cache

import numpy as np

from torch_rcc.coding.arithmetic import portable
from torch_rcc.coding.arithmetic.kernels import Floats, Integers
from torch_rcc.coding.arithmetic.priors import GRADE_COUNT, GRADE_SCALES, GRADES_PER_OCTAVE, Prior, order_by_grade
from torch_rcc.coding.arithmetic.randomness import Key, subkey
from torch_rcc.coding.entropy.symbols import Reader, Writer
from torch_rcc.coding.methods import dither
from torch_rcc.coding.methods.chunked.chunks import Plan, read_plan, write_plan
from torch_rcc.coding.methods.chunked.search import (
    look_up,
    negligible_size,
    normal_candidates,
    read_indices,
    search_normal,
)
from torch_rcc.coding.settings import Settings

WIDEST_SCALE = 128.0  # past this an element fills a chunk alone, and float32 scores lose their precision
OUTLIER_SIGMAS = 3.2  # candidates are too sparse further out
_NEGLIGIBLE = 0.04  # a smaller slope or curvature moves the noise's mean by less than this


@cache
def _expected_bits() -> Floats:
    """Return the mean KL of an element of each grade."""
    return np.array([portable.log(1 + scale * scale) / (2 * portable.LN2) for scale in GRADE_SCALES])


def _searched_and_wide(prior: Prior) -> tuple[Integers, Integers]:
    order = order_by_grade(prior.grades)
    count = np.count_nonzero(prior.grades <= np.searchsorted(GRADE_SCALES, WIDEST_SCALE))
    return order[:count], order[count:]


def _dithered(prior: Prior, escaped: Integers, wide: Integers) -> tuple[Integers, Prior]:
    """Return the elements that go by dither. An outlier's prior is four times as wide, and at least 4."""
    unit = np.searchsorted(GRADE_SCALES, 1.0)
    widened = np.maximum(prior.grades[escaped], unit) + 2 * GRADES_PER_OCTAVE
    grades = np.concatenate([widened.clip(max=GRADE_COUNT - 1), prior.grades[wide]])
    return np.concatenate([escaped, wide]), Prior(grades.astype(np.int16))


def _samples(plan: Plan, indices: Integers, scales: Floats, key: Key) -> Floats:
    scales = scales[plan.members]
    return np.sqrt(scales * scales + 1) * look_up(normal_candidates(), key, plan.spread(indices))


def encode(writer: Writer, y: Floats, prior: Prior, key: Key, settings: Settings) -> Floats:
    searched, wide = _searched_and_wide(prior)
    grades, targets = prior.grades[searched], y[searched]
    scales, expected_bits = GRADE_SCALES[grades], _expected_bits()[grades]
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


def decode(reader: Reader, prior: Prior, key: Key, settings: Settings) -> Floats:
    searched, wide = _searched_and_wide(prior)
    grades = prior.grades[searched]
    plan = read_plan(reader, _expected_bits()[grades], settings)
    indices = read_indices(reader, "indices", len(plan.bounds) - 1)

    z = np.empty(len(prior))
    z[searched[plan.members]] = _samples(plan, indices, GRADE_SCALES[grades], key)
    rest, rest_prior = _dithered(prior, searched[plan.escaped], wide)
    z[rest] = dither.decode(reader, rest_prior, subkey(key, 1))
    return z
