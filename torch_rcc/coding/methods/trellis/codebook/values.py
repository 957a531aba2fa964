"""The codebook: which elements share a step, and the codeword that a path picks for them.

At each step every butterfly has one random value for each of the step's elements. A path that stays on its side takes
those values, and one that crosses takes their *opposites*: the negatives of normal values, or dithers moved by half a
cell. Each element has a *place* from 0 to 2**32, and the steps share that range equally.
"""

from functools import cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from torch_rcc.coding.arithmetic import portable
from torch_rcc.coding.arithmetic.kernels import Floats, Singles, inline, kernel
from torch_rcc.coding.arithmetic.randomness import Key, below, shuffled_cyclic_table, word
from torch_rcc.coding.format.trellis import CODEBOOK_SIZE

MOST_BUTTERFLIES = 1 << 13  # the table's start is repeated for this many entries, so that reads need not wrap
TABLE_SIZE = CODEBOOK_SIZE + MOST_BUTTERFLIES
ABSENT, LIGHT = -1, 0  # the weights of an element that goes by a cell, and of one that needs no balancing

_RUN = 1024  # elements whose intermediate results stay in the nearest cache

Elements = NDArray[np.uint32]  # indices into a pass, in rising order
Weights = NDArray[np.int32]
Places = NDArray[np.uint32]
Picks = NDArray[np.int16]  # for each step: twice the path's butterfly, plus 1 if it crosses


@cache
def table(is_dither: bool) -> Singles:
    """Return the mid-quantiles of a standard normal, or of ``[-1/2, 1/2]``, as a shuffled cyclic table."""
    dithers = (np.arange(CODEBOOK_SIZE) + 0.5) / CODEBOOK_SIZE - 0.5
    values = dithers if is_dither else portable.normal_quantiles(CODEBOOK_SIZE, 1.0)
    return shuffled_cyclic_table(values, MOST_BUTTERFLIES).astype(np.float32)


@inline
def _random_place(key: Key, element: int) -> np.uint64:
    return word(key, 2 * np.int64(element)) >> np.uint64(32)


@kernel
def places_of(key: Key, elements: Elements, weights: Weights) -> Places:
    """Return the place of each of ``elements``, which must include all that have a weight.

    Weighted elements lie end to end in random order, so that steps hold like weights. Light ones get random places.
    """
    places, order = np.empty(len(weights), np.uint32), np.empty(len(weights) + 1, np.uint32)
    count, total = 0, 0
    for i in range(len(weights)):  # on its own, this loop runs on vectors
        places[i] = _random_place(key, elements[i])
    for i, weight in enumerate(weights):
        order[np.uint64(count)] = i
        count, total = count + (weight > LIGHT), total + max(weight, 0)
    for last in range(count):
        other = np.uint64(below(key, 2 * last + 1, last + 1))
        order[last], order[other] = order[other], order[last]
    running, per_weight = 0, 2.0**32 / max(total, 1)
    for i in order[:count]:
        running += weights[i]
        places[i] = min(int((running - 0.5) * per_weight), 2**32 - 1)
    return places


@inline
def step_at(place: int, steps: int) -> np.uint64:
    return (np.uint64(place) * np.uint64(steps)) >> np.uint64(32)


@inline
def entry_of(key: Key, element: int) -> int:
    """Return twice the index in the table at which an element's values start, plus 1 if it has their opposites."""
    return int(np.int64(word(key, element) >> np.uint64(32)) & (2 * CODEBOOK_SIZE - 1))


@inline
def flipped(value: float, is_dither: bool, flips: int) -> Any:
    """Return the opposite of ``value`` if ``flips`` is odd. A branch on that would be mispredicted half of the time."""
    bit = np.float32(flips & 1)
    return value - np.copysign(bit / np.float32(2), value) if is_dither else value * (np.float32(1) - bit - bit)


@kernel
def picked_values(
    values: Singles, is_dither: bool, key: Key, elements: Elements, steps: Places, picks: Picks
) -> Floats:
    """Return each element's value, given its step and each step's pick. It means nothing for an absent element."""
    picked, entries = np.empty(len(steps)), np.empty(len(steps), np.int16)
    for i in range(len(steps)):  # on its own, this loop runs on vectors
        entries[i] = entry_of(key, elements[i])
    for i, entry in enumerate(entries):
        pick = picks[steps[i]]
        picked[i] = flipped(values[np.uint64((entry >> 1) + (pick >> 1))], is_dither, entry ^ pick)
    return picked


@kernel
def light_values(values: Singles, place_key: Key, entry_key: Key, picks: Picks, count: int) -> Floats:
    """Return the normal values that ``count`` elements would get if all were light.

    This is ``places_of`` and ``picked_values`` in one sweep, for the many elements about which nothing is sent. The
    loops that look up a table are kept apart from those that can run on vectors.
    """
    picked, steps, entries = np.empty(count), np.empty(_RUN, np.uint32), np.empty(_RUN, np.uint16)
    own_picks, found = np.full(_RUN, picks[0], np.uint16), np.empty(_RUN, np.float32)
    for first in range(0, count, _RUN):
        run = picked[first : first + _RUN]
        if len(picks) > 1:
            for i in range(len(run)):
                steps[i] = step_at(_random_place(place_key, first + i), len(picks))
            for i in range(len(run)):
                own_picks[i] = picks[steps[i]]
        for i in range(len(run)):
            entries[i] = entry_of(entry_key, first + i)
            steps[i] = (entries[i] >> 1) + (own_picks[i] >> 1)
        for i in range(len(run)):
            found[i] = values[steps[i]]
        for i in range(len(run)):
            run[i] = -found[i] if (entries[i] ^ own_picks[i]) & 1 else found[i]
    return picked
