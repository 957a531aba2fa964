"""One pass of trellis coding: choosing its parameters, searching its blocks, and writing them."""

from dataclasses import replace
from queue import Empty, SimpleQueue
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from torch_rcc.coding import dither, hybrid
from torch_rcc.coding.entropy import Reader, Writer
from torch_rcc.coding.kernels import Floats, Grades, Integers, run_in_parallel
from torch_rcc.coding.priors import Prior
from torch_rcc.coding.randomness import Key, subkey
from torch_rcc.coding.settings import Settings
from torch_rcc.coding.trellis import viterbi
from torch_rcc.coding.trellis.calibration import (
    LEAST_SHIFT,
    SHIFT_BITS,
    Census,
    best_shift,
    is_faithful,
    shifted,
)
from torch_rcc.coding.trellis.geometry import LANES, LEVEL_BITS, geometry_at
from torch_rcc.coding.trellis.menu import menu_of
from torch_rcc.coding.trellis.path import block_of, replay
from torch_rcc.coding.trellis.probabilities import read_cells, write_cells
from torch_rcc.coding.trellis.tuning import EFFORTS, Tuning, tuning_for

_FEWEST_ELEMENTS = 64  # below this a pass goes by dither
_LEAST_KL_BITS = 300  # a shorter path is mostly start and end
# Where the trellis cannot be faithful, hybrid coding stands in. With little to send it can afford to be thorough.
_STAND_IN = Settings("hybrid", chunk_bits=6, extra_bits=7)
_THOROUGH = replace(_STAND_IN, extra_bits=9)
_BLOCK = 1 << 14  # searched elements per path: it bounds the memory, and costs one starting state
_ELEMENTS_PER_BLOCK = 1024  # at the least, in a valid string

_spare_buffers: SimpleQueue[NDArray[np.uint32]] = SimpleQueue()  # fresh pages cost as much as the search


class Paths(NamedTuple):
    level: int
    starts: Integers
    cells: Integers
    z: Floats


def _borrow_buffer(words: int) -> NDArray[np.uint32]:
    try:
        buffer = _spare_buffers.get_nowait()
    except Empty:
        return np.empty(words, np.uint32)
    return buffer if len(buffer) >= words else np.empty(words + words // 4, np.uint32)


def find_paths(y: Floats, grades: Grades, census: Census, key: Key, effort: int, tuning: Tuning) -> Paths:
    half, blocks = 2 ** (EFFORTS[effort].state_bits - 1), -(-census.searched // _BLOCK)
    level = census.level_for(
        tuning.wide_slack_nats * census.wide_weight + tuning.narrow_slack_nats * census.narrow_weight
    )
    geometry = geometry_at(level)
    menu = menu_of(y, grades, census.is_searched, geometry, tuning)
    paths = Paths(level, np.empty(blocks, np.int64), np.zeros(len(y), np.int64), np.empty(len(y)))

    def work(number: int) -> None:
        block = block_of(key, len(y), number, blocks)
        visits, rows = viterbi.visits_of(block, menu)
        decisions = _borrow_buffer(len(visits) * 2 * half // LANES)
        start = viterbi.search(geometry.points, menu, block, visits, rows, half, decisions, paths.cells)
        _spare_buffers.put(decisions)
        replay(geometry, block, grades, paths.cells, half, start, paths.z)
        paths.starts[number] = start

    run_in_parallel(work, range(blocks))
    return paths


def encode(writer: Writer, y: Floats, prior: Prior, key: Key, settings: Settings) -> Floats:
    if len(y) < _FEWEST_ELEMENTS:
        return dither.encode(writer, y, prior, key)
    shift = best_shift(y, prior.grades)
    writer.field(shift - LEAST_SHIFT, SHIFT_BITS)
    grades = shifted(prior.grades, shift)
    census = Census(y, grades, EFFORTS[settings.effort])
    is_short = census.kl_bits < _LEAST_KL_BITS
    paths = None if is_short else find_paths(y, grades, census, key, settings.effort, tuning_for(settings.effort))
    if paths is None or not is_faithful(y, paths.z, grades, census.is_searched):
        writer.learned("stands in", np.array([1]), 2)
        return hybrid.encode(writer, y, Prior(grades), subkey(key, 3), _THOROUGH if is_short else _STAND_IN)
    writer.learned("stands in", np.array([0]), 2)
    writer.field(paths.level, LEVEL_BITS)
    writer.number("the count of further blocks", len(paths.starts) - 1)
    writer.raw(paths.starts, np.full(len(paths.starts), EFFORTS[settings.effort].state_bits))
    write_cells(writer, paths.cells, grades, geometry_at(paths.level))
    return paths.z


def decode(reader: Reader, prior: Prior, key: Key, settings: Settings) -> Floats:
    count, state_bits = len(prior), EFFORTS[settings.effort].state_bits
    if count < _FEWEST_ELEMENTS:
        return dither.decode(reader, prior, key)
    grades = shifted(prior.grades, reader.field(SHIFT_BITS) + LEAST_SHIFT)
    if reader.learned("stands in", 1, 2)[0]:
        return hybrid.decode(reader, Prior(grades), subkey(key, 3), _STAND_IN)
    geometry = geometry_at(reader.field(LEVEL_BITS))
    blocks = 1 + reader.number("the count of further blocks", count // _ELEMENTS_PER_BLOCK)
    starts = reader.raw(np.full(blocks, state_bits))
    cells, z = read_cells(reader, grades, geometry), np.empty(count)

    def work(number: int) -> None:
        block = block_of(key, count, number, blocks)
        replay(geometry, block, grades, cells, 2 ** (state_bits - 1), starts[number], z)

    run_in_parallel(work, range(blocks))
    return z
