"""One pass of trellis coding: choosing its parameters, searching its blocks, and writing them."""

from dataclasses import replace
from queue import Empty, SimpleQueue
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from torch_rcc.coding import dither, hybrid
from torch_rcc.coding.entropy import Reader, Writer
from torch_rcc.coding.kernels import Floats, Integers, run_in_parallel
from torch_rcc.coding.priors import Prior
from torch_rcc.coding.randomness import Key, subkey
from torch_rcc.coding.settings import Settings
from torch_rcc.coding.trellis import viterbi
from torch_rcc.coding.trellis.calibration import (
    LEAST_SHIFT,
    SHIFT_BITS,
    Census,
    Tuning,
    aim,
    best_shift,
    is_faithful,
    shifted,
    tuning_for,
)
from torch_rcc.coding.trellis.geometry import LANES, LEVEL_BITS, geometry_at
from torch_rcc.coding.trellis.path import block_of, replay
from torch_rcc.coding.trellis.probabilities import read_cells, write_cells

STATE_BITS = {1: 8, 2: 9, 3: 10, 4: 12, 5: 14}  # by effort

_TRELLIS, _HYBRID, _DITHER = range(3)
_FEWEST_ELEMENTS = 64  # below this a pass goes by dither
_LEAST_KL_BITS = 300  # a shorter path is mostly start and end, and goes by a thorough hybrid search
_THOROUGH = {"chunk_bits": 6, "extra_bits": 9}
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


def find_paths(y: Floats, grades: Integers, census: Census, key: Key, effort: int, tuning: Tuning) -> Paths:
    half, blocks = 2 ** (STATE_BITS[effort] - 1), -(-census.searched // _BLOCK)
    level = census.level_for(tuning.slack_nats * census.weight)
    geometry, tables = geometry_at(level), tuning.by_grade()
    paths = Paths(level, np.empty(blocks, np.int64), np.zeros(len(y), np.int64), np.empty(len(y)))

    def work(number: int) -> None:
        block = block_of(key, len(y), number, blocks)
        visits = block.order[census.is_searched[block.elements][block.order]]
        searched = block.elements[visits]
        costs = viterbi.parabolas(geometry, *aim(y, grades, searched, *tables))
        decisions = _borrow_buffer(len(visits) * 2 * half // LANES)
        start, paths.cells[searched] = viterbi.search(geometry.points, visits, *costs, block.key, half, decisions)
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
    census = Census(y, grades)
    if census.kl_bits < _LEAST_KL_BITS:
        writer.learned("ways", np.array([_HYBRID]), 3)
        return hybrid.encode(writer, y, Prior(grades), key, replace(settings, **_THOROUGH))  # type: ignore[arg-type]
    paths = find_paths(y, grades, census, key, settings.effort, tuning_for(settings.effort))
    if not is_faithful(y, paths.z, grades, census.is_searched):
        writer.learned("ways", np.array([_DITHER]), 3)
        return dither.encode(writer, y, Prior(grades), subkey(key, 3))
    writer.learned("ways", np.array([_TRELLIS]), 3)
    writer.field(paths.level, LEVEL_BITS)
    writer.number("the count of further blocks", len(paths.starts) - 1)
    writer.raw(paths.starts, np.full(len(paths.starts), STATE_BITS[settings.effort]))
    write_cells(writer, paths.cells, grades, geometry_at(paths.level))
    return paths.z


def decode(reader: Reader, prior: Prior, key: Key, settings: Settings) -> Floats:
    count, state_bits = len(prior), STATE_BITS[settings.effort]
    if count < _FEWEST_ELEMENTS:
        return dither.decode(reader, prior, key)
    grades = shifted(prior.grades, reader.field(SHIFT_BITS) + LEAST_SHIFT)
    way = reader.learned("ways", 1, 3)[0]
    if way == _HYBRID:
        return hybrid.decode(reader, Prior(grades), key, replace(settings, **_THOROUGH))  # type: ignore[arg-type]
    if way == _DITHER:
        return dither.decode(reader, Prior(grades), subkey(key, 3))
    geometry = geometry_at(reader.field(LEVEL_BITS))
    blocks = 1 + reader.number("the count of further blocks", count // _ELEMENTS_PER_BLOCK)
    starts = reader.raw(np.full(blocks, state_bits))
    cells, z = read_cells(reader, grades, geometry), np.empty(count)

    def work(number: int) -> None:
        replay(
            geometry,
            block_of(key, count, number, blocks),
            grades,
            cells,
            2 ** (state_bits - 1),
            starts[number],
            z,
        )

    run_in_parallel(work, range(blocks))
    return z
