"""Coding elements by the codebook trellis. What is sent is a standard normal value, or a dither, for each."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from torch_rcc.coding.arithmetic.kernels import Floats, Singles, kernel
from torch_rcc.coding.arithmetic.portable import LN2
from torch_rcc.coding.arithmetic.randomness import Key, subkey
from torch_rcc.coding.arithmetic.threads import run_in_parallel
from torch_rcc.coding.entropy.symbols import SymbolReader, SymbolWriter
from torch_rcc.coding.format.trellis import CODEBOOK_STATE_BITS, LEAST_PER_CODEBOOK_BLOCK, MOST_STEPS_PER_ELEMENT
from torch_rcc.coding.methods.trellis.codebook import viterbi
from torch_rcc.coding.methods.trellis.codebook.path import (
    CodebookPath,
    Picks,
    Places,
    Weights,
    block_at,
    entry_of,
    picks_of,
    places_of,
    replay,
    step_at,
    table,
    value_at,
)
from torch_rcc.coding.methods.trellis.codebook.sizing import (
    CodebookTuning,
    Targets,
    Use,
    costs_of,
    shortfall,
    tuning_for,
)
from torch_rcc.coding.methods.trellis.states import STEPS_PER_BLOCK, room_for_decisions

_FREE_START_SHARE = 0.55  # of the starting state's bits, which serve as choice just as a step's bit does
_SEARCHES = 5
# Each tolerance is a share, plus a number of standard errors.
_TOLERATED_SCORE, _TOLERATED_POWER, _TOLERATED_TILT = (0.006, 0.6), (0.01, 2.0), (0.03, 2.0)


class CodebookRequest(NamedTuple):
    """What the encoder is to send.

    Attributes:
        targets: The laws of the elements that are searched. The others get values that ignore their targets.
        searched: The indices of those elements.
        kl_bits: About how many steps they need.
        more_states: Whether to take twice the effort's states.
    """

    targets: Targets
    searched: NDArray[np.uint32]
    use: Use
    kl_bits: float
    more_states: bool


class CodebookBlock(NamedTuple):
    """The searched elements of one path."""

    targets: Targets
    places: Places
    entries: Picks
    blocks: int
    key: Key


class SearchResult(NamedTuple):
    """The path that a search found, and the value that it gives each searched element."""

    path: CodebookPath
    values: Singles


@kernel
def _describe(searched: NDArray[np.uint32], places: Places, key: Key, blocks: int) -> tuple[Places, Picks, Places]:
    """Return the place, the table entry and the block of each searched element."""
    own, entries = np.empty(len(searched), np.uint32), np.empty(len(searched), np.int16)
    numbers = np.empty(len(searched), np.uint32)
    for i, element in enumerate(searched):
        own[i], entries[i], numbers[i] = places[element], entry_of(key, element), block_at(places[element], blocks)
    return own, entries, numbers


@kernel
def _steps_of(places: Places, blocks: int, steps: int) -> Places:
    numbers = np.empty(len(places), np.uint32)
    for i, place in enumerate(places):
        numbers[i] = step_at(place, blocks, steps)
    return numbers


@kernel
def _values_of(values: Singles, is_dither: bool, entries: Picks, steps_of: Places, picks: Picks) -> Singles:
    picked = np.empty(len(entries), np.float32)
    for i, entry in enumerate(entries):
        picked[i] = value_at(values, is_dither, entry, picks[steps_of[i]])
    return picked


def blocks_of(request: CodebookRequest, places: Places, key: Key, count: int) -> list[CodebookBlock]:
    """Split the searched elements into ``count`` blocks, by their places."""
    own, entries, numbers = _describe(request.searched, places, subkey(key, 1), count)
    parts: list = [slice(None)]
    if count > 1:
        order = np.argsort(numbers.astype(np.min_scalar_type(count)), kind="stable")
        parts = np.split(order, np.cumsum(np.bincount(numbers, minlength=count))[:-1])
    return [
        CodebookBlock(request.targets.part(part), own[part], entries[part], count, subkey(key, 2, number))
        for number, part in enumerate(parts)
    ]


def search_block(
    block: CodebookBlock, state_bits: int, tuning: CodebookTuning, searches: int = _SEARCHES
) -> SearchResult:
    """Search one block, and search again with corrected steps and tuning while its noise is measurably off."""
    targets, is_dither = block.targets, block.targets.is_dither
    values, half, more_nats = table(is_dither), 1 << (state_bits - 1), 0.0
    for _ in range(searches):
        costs, nats = costs_of(targets, tuning)
        bits = (nats + more_nats) / LN2 - _FREE_START_SHARE * state_bits
        count = max(min(round(bits), MOST_STEPS_PER_ELEMENT * len(block.places)), 1)
        steps_of = _steps_of(block.places, block.blocks, count)
        steps = viterbi.sort_by_step(costs, is_dither, block.entries, steps_of, count)
        with room_for_decisions(count, state_bits) as decisions:
            path = viterbi.search(values, is_dither, steps, block.key, half, decisions)
        picked = _values_of(values, is_dither, block.entries, steps_of, picks_of(path, block.key, half))
        missing = shortfall(targets, picked)
        is_power_right = _is_tolerable(missing.extra_power, missing.power_variance, _TOLERATED_POWER)
        tilt, tilt_variance = missing.tilt
        is_tilt_right = _is_tolerable(tilt, tilt_variance, _TOLERATED_TILT)
        if (
            is_power_right
            and is_tilt_right
            and _is_tolerable(missing.nats / missing.variance, missing.variance, _TOLERATED_SCORE)
        ):
            break
        # Where the noise is much too strong, the bits that it lacks grow only as the log of its power.
        more_nats += missing.variance * np.log1p(missing.nats / missing.variance) if missing.nats > 0 else missing.nats
        if not is_power_right:
            change = np.clip(missing.extra_power / max(missing.mean_variance / missing.variance, 0.5), -0.3, 0.3)
            tuning = tuning._replace(stiffness=max(tuning.stiffness + change, -0.5))
        if not is_tilt_right:
            tuning = tuning._replace(excess_stiffness=tuning.excess_stiffness + np.clip(tilt, -0.3, 0.3))
    return SearchResult(path, picked)


def _is_tolerable(error: float, variance: float, tolerance: tuple[float, float]) -> bool:
    return abs(error) <= tolerance[0] + tolerance[1] / (variance + 1e-9) ** 0.5


def _state_bits(effort: int, more_states: bool, is_dither: bool) -> int:
    """Return log2 of the number of states. Dithers take two steps or more each, and come near their KL with fewer."""
    return CODEBOOK_STATE_BITS[effort] + more_states - is_dither


def _replay(paths: list[CodebookPath], is_dither: bool, places: Places, key: Key, state_bits: int) -> Floats:
    picks = [picks_of(path, subkey(key, 2, number), 1 << (state_bits - 1)) for number, path in enumerate(paths)]
    firsts = np.cumsum([0, *map(len, picks)])
    return replay(table(is_dither), is_dither, subkey(key, 1), places, np.concatenate(picks), firsts)


def encode(writer: SymbolWriter, request: CodebookRequest, weights: Weights, key: Key, effort: int) -> Floats:
    """Send ``request`` and return each element's value. The decoder knows ``weights``, which roughly follow the KLs."""
    count = 1 + min(int(request.kl_bits) // STEPS_PER_BLOCK, len(request.searched) // LEAST_PER_CODEBOOK_BLOCK)
    state_bits, places = (
        _state_bits(effort, request.more_states, request.targets.is_dither),
        places_of(subkey(key, 0), weights),
    )
    blocks, tuning = blocks_of(request, places, key, count), tuning_for(state_bits, request.use)
    paths = run_in_parallel(lambda block: search_block(block, state_bits, tuning).path, blocks)
    writer.count(count - 1)
    writer.field(int(request.more_states), 1)
    for path in paths:
        writer.count(len(path.crossings) - 1)
        writer.field(path.start, state_bits)
        writer.bits(path.crossings)
    return _replay(paths, request.targets.is_dither, places, key, state_bits)


def decode(reader: SymbolReader, is_dither: bool, weights: Weights, key: Key, effort: int) -> Floats:
    count, paths = 1 + reader.count("the count of further blocks", len(weights) // LEAST_PER_CODEBOOK_BLOCK), []
    state_bits, room = (
        _state_bits(effort, bool(reader.field(1)), is_dither),
        MOST_STEPS_PER_ELEMENT * len(weights) + count,
    )
    for _ in range(count):
        steps = 1 + reader.count("the number of steps", room - 1)
        paths.append(CodebookPath(reader.field(state_bits), reader.bits(steps)))
        room -= steps
    return _replay(paths, is_dither, places_of(subkey(key, 0), weights), key, state_bits)
