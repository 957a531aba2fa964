"""The Gaussian channel's weak elements, which hold less than a bit each, as targets of the codebook trellis."""

from functools import cache

import numpy as np
from numpy.typing import NDArray

from torch_rcc.coding.arithmetic import portable
from torch_rcc.coding.arithmetic.kernels import Floats, Grades, kernel
from torch_rcc.coding.arithmetic.priors import GRADE_COUNT, GRADE_SCALES
from torch_rcc.coding.arithmetic.randomness import Key
from torch_rcc.coding.entropy.symbols import Reader, Writer
from torch_rcc.coding.methods.chunked.search import negligible_size
from torch_rcc.coding.methods.trellis.codebook import coder
from torch_rcc.coding.methods.trellis.codebook.path import ABSENT, LIGHT, Weights
from torch_rcc.coding.methods.trellis.codebook.sizing import Targets

# Below a scale of 1/8 the prior of z counts as standard normal, which costs under 1% and halves the search's time.
FAINT_SCALE = 1 / 8
FAINT_GRADES = int(np.searchsorted(GRADE_SCALES, FAINT_SCALE))
SIGMAS = np.where(np.arange(len(GRADE_SCALES)) < FAINT_GRADES, 1.0, np.sqrt(1 + GRADE_SCALES * GRADE_SCALES))
_INVERSE_SIGMAS = 1 / SIGMAS
_LARGEST_UNSEARCHED = 0.08  # the noise of an element that is not searched has a mean of -y
_WEIGHT_UNIT = 1 << 16  # per nat


@cache
def _weights_by_grade(first_strong: int) -> Weights:
    """An element weighs its mean KL."""
    nats = [portable.log(1 + scale * scale) / 2 for scale in GRADE_SCALES[FAINT_GRADES:first_strong]]
    heavy = [int(_WEIGHT_UNIT * each) for each in nats]
    return np.array([LIGHT] * FAINT_GRADES + heavy + [ABSENT] * (GRADE_COUNT - first_strong), np.int32)


@kernel
def _looked_up(grades: Grades, by_grade: Weights) -> Weights:
    weights = np.empty(len(grades), np.int32)
    for i in range(len(grades)):
        weights[i] = by_grade[np.uint16(grades[i])]
    return weights


def weights_of(grades: Grades, first_strong: int) -> Weights:
    return _looked_up(grades, _weights_by_grade(first_strong))


@kernel
def targets_of(y: Floats, grades: Grades, first_strong: int, unsearched: float) -> tuple[Targets, NDArray[np.uint32]]:
    """Return those of the elements to search, and their numbers."""
    searched, count = np.empty(len(y) + 1, np.uint32), 0
    for i, grade in enumerate(grades):
        searched[count] = i
        count += (grade < first_strong) & ((grade >= FAINT_GRADES) | (abs(y[i]) >= unsearched))
    means, deviations, inverses = np.empty(count, np.float32), np.empty(count, np.float32), _INVERSE_SIGMAS
    for place, i in enumerate(searched[:count]):
        deviations[place] = inverse = inverses[np.uint16(grades[i])]
        means[place] = y[i] * inverse
    return Targets(means, deviations, np.zeros(count, np.float32), False), searched[:count]


@kernel
def scaled(values: Floats, grades: Grades) -> Floats:
    """Turn standard normal values into the prior's, in place."""
    for i in range(len(values)):
        values[i] *= SIGMAS[np.uint16(grades[i])]
    return values


def encode(
    writer: Writer, y: Floats, grades: Grades, first_strong: int, key: Key, effort: int, kl_nats: tuple[float, float]
) -> Floats:
    """Return a value for every element, which means nothing for a strong one.

    ``kl_nats`` are of the weak elements, and of the whole pass, beside which the very weakest may not matter.
    """
    targets, searched = targets_of(y, grades, first_strong, negligible_size(y, kl_nats[1], _LARGEST_UNSEARCHED))
    bits = kl_nats[0] / portable.LN2
    # Where weak elements hold most of the bits, the time that cells would have taken buys twice the states.
    request = coder.Request(targets, searched, "signal", bits, kl_nats[0] > kl_nats[1] / 2)
    return scaled(coder.encode(writer, request, weights_of(grades, first_strong), key, effort), grades)


def decode(reader: Reader, grades: Grades, first_strong: int, key: Key, effort: int) -> Floats:
    return scaled(coder.decode(reader, False, weights_of(grades, first_strong), key, effort), grades)
