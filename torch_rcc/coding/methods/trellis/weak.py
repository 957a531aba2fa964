"""Sorting the elements of a Gaussian pass into weak ones, which go by the codebook, and strong ones, which go by cells.

A weak element that lies further out than the codebook reaches is an *outlier*. The string names it, and it is strong.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from torch_rcc.coding.arithmetic import portable
from torch_rcc.coding.arithmetic.kernels import Floats, Integers, ScaleBins, kernel
from torch_rcc.coding.arithmetic.priors import BIN_COUNT, BIN_SCALES
from torch_rcc.coding.arithmetic.randomness import Key, derived, permutation
from torch_rcc.coding.format.chunked import OUTLIER_WIDENING_BINS
from torch_rcc.coding.format.trellis import (
    BITS_PER_CELL,
    BITS_PER_NAT,
    END_BITS,
    FAINT_BINS,
    FEWEST_STAGES,
    FIRST_STRONG_BINS,
    OUTLIER_BIN,
    SIGMAS,
    WEIGHT_UNIT,
)
from torch_rcc.coding.methods.trellis.codebook.sizing import Targets
from torch_rcc.coding.methods.trellis.codebook.values import ABSENT, LIGHT, Elements, Weights, places_of
from torch_rcc.coding.methods.trellis.paths.structure import ORDER, PLACES, Plan

_INVERSE_SIGMAS = 1 / SIGMAS
_MEAN_KLS = np.array([int(WEIGHT_UNIT * (portable.log(1 + scale * scale) / 2)) for scale in BIN_SCALES], np.int32)
_NATS_AT_ZERO = np.log(SIGMAS) + (_INVERSE_SIGMAS**2 - 1) / 2
# Where outliers begin. The codebook has few values beyond the first. The others serve a signal that is mostly spikes.
OUTLIER_SIGMAS = (3.3, 2.2, 1.5)
_LEAST_OUTLIER_SIGMAS, _SPIKY_SHARE = OUTLIER_SIGMAS[-1], 1 / 3
_MOST_SAMPLED = 1 << 14
# The share of the KL in elements past two deviations from which tails are heavy; a normal signal of scale 1 has 0.03.
# Cells take three times as long as steps, so a long pass asks for more.
_HEAVY_SHARE, _LONG_HEAVY_SHARE, _LONG_PASS = 0.075, 0.115, 1 << 18


@kernel
def _weak_kls(first_strong: int) -> Weights:
    """Return each scale bin's mean KL in units of a weight, or 0 if it is strong."""
    kls = np.zeros(BIN_COUNT, np.int32)
    for scale_bin in range(first_strong):
        kls[scale_bin] = _MEAN_KLS[scale_bin]
    return kls


@kernel
def weights_by_bin(first_strong: int) -> Weights:
    """Return each scale bin's weight: its mean KL, or ``LIGHT`` if it is faint, or ``ABSENT`` if it is strong."""
    weights = np.full(BIN_COUNT, ABSENT, np.int32)
    for scale_bin in range(first_strong):
        weights[scale_bin] = LIGHT if scale_bin < FAINT_BINS else _MEAN_KLS[scale_bin]
    return weights


@kernel
def choose_split(y: Floats, scale_bins: ScaleBins, size: int, past: Floats) -> int:
    """Return the index into ``FIRST_STRONG_BINS``, which is 1 if the elements between the two are to go by cells.

    Cells are smaller on heavy tails. They are also more faithful far out, which costs little where most of the KL is
    in cells anyway. ``past`` has the string's KL below, between and above the two, and the far part of that between.
    ``size`` counts the silent elements too.
    """
    high, low = FIRST_STRONG_BINS
    below, between, above, far = past[0], past[1], past[2], past[3]
    for i in range(0, len(y), len(y) // _MOST_SAMPLED | 1):
        scale_bin = np.uint16(scale_bins[i])
        square = min((y[i] * _INVERSE_SIGMAS[scale_bin]) ** 2, 16.0)
        nats = _NATS_AT_ZERO[scale_bin] + square / 2
        if scale_bin < low:
            below += nats
        elif scale_bin < high:
            between, far = between + nats, far + (square > 4) * square / 2
        else:
            above += nats
    past[0], past[1], past[2], past[3] = below, between, above, far
    if size > _LONG_PASS:
        return int(far > _LONG_HEAVY_SHARE * between)
    return int(far > _HEAVY_SHARE * between or above > below + between)


@kernel
def outliers_in(y: Floats, scale_bins: ScaleBins, first_strong: int, kl_nats: float, most_sigmas: float) -> Integers:
    """Return the weak elements past ``most_sigmas``, and any that holds half of a pass's ``kl_nats``."""
    outliers, count = np.empty(len(y), np.int64), 0
    sigmas = min(max(math.sqrt(max(kl_nats, 0.0)), _LEAST_OUTLIER_SIGMAS), most_sigmas)
    for i, scale_bin in enumerate(scale_bins):
        if abs(y[i]) > sigmas * SIGMAS[np.uint16(scale_bin)] and scale_bin < first_strong:
            outliers[count], count = i, count + 1
    return outliers[:count]


def is_spiky(targets: Targets, sigmas: float) -> bool:
    """Tell whether much of the weak elements' signal lies past ``sigmas``.

    A path spends its bits on reaching such spikes, and then has too little noise in the elements between them.
    """
    squares = np.square(targets.means)
    return bool(squares[squares > sigmas**2].sum() > _SPIKY_SHARE * squares.sum())


@kernel
def widened(scale_bins: ScaleBins, outliers: Integers) -> ScaleBins:
    """Return the scale bins with those of ``outliers`` raised, so that they count as strong elements."""
    raised = scale_bins.copy() if len(outliers) else scale_bins
    for i in outliers:
        raised[i] = min(max(scale_bins[i] + OUTLIER_WIDENING_BINS, OUTLIER_BIN), BIN_COUNT - 1)
    return raised


@kernel
def plan_for(
    elements: Elements, scale_bins: ScaleBins, first_strong: int, key: Key, state_bits: int
) -> tuple[Plan, Integers]:
    """Return the plan of a pass's path, and the numbers of the listed ``elements`` that go by dither instead.

    ``scale_bins`` are those of the whole pass.
    """
    by_bin, weak_kls = weights_by_bin(first_strong), _weak_kls(first_strong)
    weights, strong = np.empty(len(elements), np.int32), np.empty(len(elements) + 1, np.int64)
    strong_bins, count, weak_kl = np.empty(len(elements) + 1, np.int16), 0, 0
    for i, element in enumerate(elements):
        strong[np.uint64(count)], strong_bins[np.uint64(count)] = i, scale_bins[element]
        weights[i] = by_bin[np.uint16(scale_bins[element])]
        count += weights[i] == ABSENT
    for i in range(len(scale_bins)):
        weak_kl += weak_kls[np.uint16(scale_bins[i])]
    expected_bits, exact = END_BITS + BITS_PER_NAT * weak_kl / WEIGHT_UNIT, strong[:0]
    if expected_bits + count < FEWEST_STAGES:
        exact, count = strong[:count], 0
    places, order = places_of(derived(key, PLACES), elements, weights), permutation(derived(key, ORDER), count)
    expected_bits += BITS_PER_CELL * count
    cells = strong[:count], strong_bins[:count]
    return Plan(elements, places, *cells, order, expected_bits, state_bits, False, len(scale_bins)), exact


class WeakTargets(NamedTuple):
    """The targets of the weak elements, and their indices."""

    targets: Targets
    searched: NDArray[np.uint32]


@kernel
def targets_of(y: Floats, scale_bins: ScaleBins, first_strong: int) -> WeakTargets:
    searched, count = np.empty(len(y) + 1, np.uint32), 0
    for i, scale_bin in enumerate(scale_bins):
        searched[np.uint64(count)] = i
        count += scale_bin < first_strong
    means, deviations = np.empty(count, np.float32), np.empty(count, np.float32)
    for place, i in enumerate(searched[:count]):
        deviations[place] = inverse = _INVERSE_SIGMAS[np.uint16(scale_bins[i])]
        means[place] = y[i] * inverse
    return WeakTargets(Targets(means, deviations, np.zeros(count, np.float32), False), searched[:count])


@kernel
def sample_of(values: Floats, scale_bins: ScaleBins, first_strong: int) -> Floats:
    """Turn what a path gives into ``z``, in place: the codebook's standard normal values become the prior's."""
    for i in range(len(values)):
        values[i] *= SIGMAS[np.uint16(scale_bins[i] * (scale_bins[i] < first_strong))]  # that of bin 0 is 1
    return values
