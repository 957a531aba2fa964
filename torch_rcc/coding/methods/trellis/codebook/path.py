"""The structure of the codebook trellis: which elements share a step, and the codeword that a path picks for them.

States and butterflies are those of ``cells/path.py``. At each step every butterfly has one random value for each of
the step's elements. A path that stays on its side takes those values, and one that crosses takes their *opposites*:
the negatives of normal values, or dithers moved by half a cell.

Each element has a *place* from 0 to 2**32. The blocks share that range equally, and so do the steps of a block.
"""

from functools import cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from torch_rcc.coding.arithmetic import portable
from torch_rcc.coding.arithmetic.kernels import Floats, Integers, Singles, inline, kernel
from torch_rcc.coding.arithmetic.randomness import Key, below, shuffled_cyclic_table, word
from torch_rcc.coding.format.trellis import CODEBOOK_SIZE
from torch_rcc.coding.methods.trellis.cells.path import butterfly_of, position_of

MOST_BUTTERFLIES = 1 << 13  # the table's start is repeated for this many entries, so that reads need not wrap
ABSENT, LIGHT = -1, 0  # the weights of an element that another coder sends, and of one that needs no balancing

Weights = NDArray[np.int32]
Places = NDArray[np.uint32]
Picks = NDArray[np.int16]  # for each step: twice the path's butterfly, plus 1 if it crosses


class CodebookPath(NamedTuple):
    """A path through the trellis: its first state, and for each step a bit that says whether it crosses."""

    start: int
    crossings: NDArray[np.uint8]


@cache
def table(is_dither: bool) -> Singles:
    """Return the mid-quantiles of a standard normal, or of ``[-1/2, 1/2]``, as a shuffled cyclic table."""
    dithers = (np.arange(CODEBOOK_SIZE) + 0.5) / CODEBOOK_SIZE - 0.5
    values = dithers if is_dither else portable.normal_quantiles(CODEBOOK_SIZE, 1.0)
    return shuffled_cyclic_table(values, MOST_BUTTERFLIES).astype(np.float32)


@kernel
def places_of(key: Key, weights: Weights) -> Places:
    """Return each element's place.

    Weighted elements lie end to end in random order, so that steps hold like weights. Light ones get random places.
    """
    places, order = np.empty(len(weights), np.uint32), np.empty(len(weights) + 1, np.uint32)
    count, total = 0, 0
    for element in range(len(weights)):  # on its own, this loop runs on vectors
        places[element] = word(key, 2 * element) >> np.uint64(32)
    for element, weight in enumerate(weights):
        order[np.uint64(count)] = element
        count, total = count + (weight > LIGHT), total + max(weight, 0)
    for last in range(count):
        other = np.uint64(below(key, 2 * last + 1, last + 1))
        order[last], order[other] = order[other], order[last]
    running, per_weight = 0, 2.0**32 / max(total, 1)
    for element in order[:count]:
        running += weights[element]
        places[element] = min(int((running - 0.5) * per_weight), 2**32 - 1)
    return places


@inline
def block_at(place: int, blocks: int) -> np.uint64:
    return (np.uint64(place) * np.uint64(blocks)) >> np.uint64(32)


@inline
def step_at(place: int, blocks: int, steps: int) -> np.uint64:
    """Return the step at ``place`` within its block, which has ``steps`` steps."""
    return block_at(np.uint32(np.uint64(place) * np.uint64(blocks)), steps)


@inline
def turn_of(key: Key, step: int, half: int) -> int:
    """Return how far the right states are rotated against the left. ``key`` is the block's."""
    return int(np.int64(word(key, step) >> np.uint64(32)) & (half - 1))


@inline
def entry_of(key: Key, element: int) -> int:
    """Return twice the index in the table at which an element's values start, plus 1 if it has their opposites."""
    return int(np.int64(word(key, element) >> np.uint64(32)) & (2 * CODEBOOK_SIZE - 1))


@inline
def flipped(value: float, is_dither: bool, flips: int) -> Any:
    """Return the opposite of ``value`` if ``flips`` is odd. A branch on that would be mispredicted half of the time."""
    bit = np.float32(flips & 1)
    return value - np.copysign(bit / np.float32(2), value) if is_dither else value * (np.float32(1) - bit - bit)


@inline
def value_at(values: Singles, is_dither: bool, entry: int, pick: int) -> float:
    """Return the value of the element with this ``entry``, at a step with this ``pick``."""
    return flipped(values[np.uint64((entry >> 1) + (pick >> 1))], is_dither, entry ^ pick)


@kernel
def picks_of(path: CodebookPath, key: Key, half: int) -> Picks:
    picks, side, position = np.empty(len(path.crossings), np.int16), path.start // half, path.start % half
    for step, crosses in enumerate(path.crossings):
        turn = turn_of(key, step, half)
        butterfly = butterfly_of(side, position, turn, half)
        picks[step], side = 2 * butterfly + crosses, side ^ crosses
        position = position_of(side, butterfly, turn, half)
    return picks


@kernel
def replay(values: Singles, is_dither: bool, key: Key, places: Places, picks: Picks, firsts: Integers) -> Floats:
    """Return each element's value, which means nothing for an absent one. ``firsts`` bound the blocks' ``picks``."""
    picked, blocks = np.empty(len(places)), len(firsts) - 1
    entries, steps = np.empty(len(places), np.int16), np.empty(len(places), np.uint32)
    for element in range(len(places)):  # separate loops, so that the simple ones run on vectors
        entries[element] = entry_of(key, element)
    for element in range(len(places) if blocks == 1 else 0):
        steps[element] = block_at(places[element], len(picks))
    for element in range(len(places) if blocks > 1 else 0):
        block = block_at(places[element], blocks)
        steps[element] = firsts[block] + np.int64(
            step_at(places[element], blocks, firsts[block + np.uint64(1)] - firsts[block])
        )
    for element in range(len(places)):
        picked[element] = value_at(values, is_dither, entries[element], picks[steps[element]])
    return picked
