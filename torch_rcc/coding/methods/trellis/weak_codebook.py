"""Coding by the codebook trellis of the Gaussian channel's weak elements, which hold less than about a bit each."""

from functools import cache

import numpy as np
from numpy.typing import NDArray

from torch_rcc.coding.arithmetic import portable
from torch_rcc.coding.arithmetic.kernels import Floats, ScaleBins, kernel
from torch_rcc.coding.arithmetic.priors import BIN_COUNT, BIN_SCALES
from torch_rcc.coding.arithmetic.randomness import Key
from torch_rcc.coding.entropy.symbols import SymbolReader, SymbolWriter
from torch_rcc.coding.format.trellis import FAINT_BINS, SIGMAS, WEIGHT_UNIT
from torch_rcc.coding.methods.chunked.search import negligible_size
from torch_rcc.coding.methods.trellis.codebook import coder
from torch_rcc.coding.methods.trellis.codebook.path import ABSENT, LIGHT, Weights
from torch_rcc.coding.methods.trellis.codebook.sizing import Targets

_INVERSE_SIGMAS = 1 / SIGMAS
_LARGEST_UNSEARCHED = 0.08  # the noise of an element that is not searched has a mean of -y


@cache
def _weights_by_bin(first_strong: int) -> Weights:
    """Return each scale bin's weight: its mean KL, or ``LIGHT`` if it is faint, or ``ABSENT`` if it is strong."""
    nats = [portable.log(1 + scale * scale) / 2 for scale in BIN_SCALES[FAINT_BINS:first_strong]]
    heavy = [int(WEIGHT_UNIT * each) for each in nats]
    return np.array([LIGHT] * FAINT_BINS + heavy + [ABSENT] * (BIN_COUNT - first_strong), np.int32)


@kernel
def _looked_up(scale_bins: ScaleBins, by_bin: Weights) -> Weights:
    weights = np.empty(len(scale_bins), np.int32)
    for i in range(len(scale_bins)):
        weights[i] = by_bin[np.uint16(scale_bins[i])]
    return weights


def weights_of(scale_bins: ScaleBins, first_strong: int) -> Weights:
    return _looked_up(scale_bins, _weights_by_bin(first_strong))


@kernel
def targets_of(
    y: Floats, scale_bins: ScaleBins, first_strong: int, unsearched: float
) -> tuple[Targets, NDArray[np.uint32]]:
    """Return the targets of the weak elements, and their indices. Faint ones below ``unsearched`` are left out."""
    searched, count = np.empty(len(y) + 1, np.uint32), 0
    for i, scale_bin in enumerate(scale_bins):
        searched[count] = i
        count += (scale_bin < first_strong) & ((scale_bin >= FAINT_BINS) | (abs(y[i]) >= unsearched))
    means, deviations, inverses = np.empty(count, np.float32), np.empty(count, np.float32), _INVERSE_SIGMAS
    for place, i in enumerate(searched[:count]):
        deviations[place] = inverse = inverses[np.uint16(scale_bins[i])]
        means[place] = y[i] * inverse
    return Targets(means, deviations, np.zeros(count, np.float32), False), searched[:count]


@kernel
def scaled(values: Floats, scale_bins: ScaleBins) -> Floats:
    """Turn standard normal values into the prior's, in place."""
    for i in range(len(values)):
        values[i] *= SIGMAS[np.uint16(scale_bins[i])]
    return values


def encode(
    writer: SymbolWriter,
    y: Floats,
    scale_bins: ScaleBins,
    first_strong: int,
    key: Key,
    effort: int,
    kl_nats: tuple[float, float],
) -> Floats:
    """Send the weak elements, and return a value for every element, which means nothing for a strong one.

    ``kl_nats`` are of the weak elements, and of the whole pass, beside which the very weakest may not matter.
    """
    targets, searched = targets_of(y, scale_bins, first_strong, negligible_size(y, kl_nats[1], _LARGEST_UNSEARCHED))
    bits = kl_nats[0] / portable.LN2
    # Where weak elements hold most of the bits, the time that cells would have taken buys twice the states.
    request = coder.CodebookRequest(targets, searched, "signal", bits, kl_nats[0] > kl_nats[1] / 2)
    return scaled(coder.encode(writer, request, weights_of(scale_bins, first_strong), key, effort), scale_bins)


def decode(reader: SymbolReader, scale_bins: ScaleBins, first_strong: int, key: Key, effort: int) -> Floats:
    return scaled(coder.decode(reader, False, weights_of(scale_bins, first_strong), key, effort), scale_bins)
