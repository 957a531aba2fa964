"""Decoding version 2's paths of codebook steps. Each block has a number of steps of its own."""

import numpy as np
from numpy.typing import NDArray

from torch_rcc.coding.arithmetic.kernels import Floats, kernel
from torch_rcc.coding.arithmetic.randomness import Key, subkey
from torch_rcc.coding.entropy.symbols import SymbolReader
from torch_rcc.coding.format.trellis import MOST_STEPS_PER_ELEMENT
from torch_rcc.coding.methods.trellis.codebook.values import Picks, Weights, picked_values, places_of, table
from torch_rcc.coding.methods.trellis.states import butterfly_of, position_of, turn_of

_STATE_BITS = {1: 8, 2: 9, 3: 10, 4: 11, 5: 13}
_LEAST_PER_BLOCK = 256  # the fewest elements for each block after the first, in a valid string


@kernel
def _picks_of(start: int, crossings: NDArray[np.uint8], key: Key, half: int) -> Picks:
    picks, side, position = np.empty(len(crossings), np.int16), start // half, start % half
    for step, crosses in enumerate(crossings):
        turn = turn_of(key, step, half)
        butterfly = butterfly_of(side, position, turn, half)
        picks[step], side = 2 * butterfly + crosses, side ^ crosses
        position = position_of(side, butterfly, turn, half)
    return picks


def _read_bits(reader: SymbolReader, count: int) -> NDArray[np.uint8]:
    words = reader.raw(np.minimum(count - np.arange(0, count, 16), 16))
    return np.unpackbits(words.astype("<u2").view(np.uint8), count=count, bitorder="little")


def decode(reader: SymbolReader, is_dither: bool, weights: Weights, key: Key, effort: int) -> Floats:
    blocks = 1 + reader.count("the count of further blocks", len(weights) // _LEAST_PER_BLOCK)
    state_bits = _STATE_BITS[effort] + reader.field(1) - is_dither
    picks, room = [], MOST_STEPS_PER_ELEMENT * len(weights) + blocks
    for block in range(blocks):
        steps = 1 + reader.count("the number of steps", room - 1)
        start, room = reader.field(state_bits), room - steps
        picks.append(_picks_of(start, _read_bits(reader, steps), subkey(key, 2, block), 1 << (state_bits - 1)))
    sizes, elements = np.array([len(each) for each in picks]), np.arange(len(weights), dtype=np.uint32)
    block_of, rest = np.divmod(places_of(subkey(key, 0), elements, weights).astype(np.int64) * blocks, 2**32)
    step_of = ((np.cumsum(sizes) - sizes)[block_of] + (rest * sizes[block_of] >> 32)).astype(np.uint32)
    return picked_values(table(is_dither), is_dither, subkey(key, 1), elements, step_of, np.concatenate(picks))
