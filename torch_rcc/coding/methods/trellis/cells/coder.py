"""Coding elements by the cell trellis: choosing its level, searching its blocks, and writing them."""

from typing import NamedTuple

import numpy as np

from torch_rcc.coding.arithmetic.kernels import Floats, Grades, Integers
from torch_rcc.coding.arithmetic.randomness import Key
from torch_rcc.coding.arithmetic.threads import run_in_parallel
from torch_rcc.coding.entropy.symbols import Reader, Writer
from torch_rcc.coding.methods.trellis.cells import viterbi
from torch_rcc.coding.methods.trellis.cells.costs import costs_of
from torch_rcc.coding.methods.trellis.cells.geometry import LEVEL_BITS, geometry_at
from torch_rcc.coding.methods.trellis.cells.level import Histogram
from torch_rcc.coding.methods.trellis.cells.path import block_of, replay
from torch_rcc.coding.methods.trellis.cells.probabilities import read_cells, write_cells
from torch_rcc.coding.methods.trellis.cells.tuning import Tuning, tuning_for
from torch_rcc.coding.methods.trellis.states import STATE_BITS, STEPS_PER_BLOCK, room_for_decisions

_ELEMENTS_PER_BLOCK = 1024  # at the least, in a valid string


class Paths(NamedTuple):
    level: int
    starts: Integers
    cells: Integers
    z: Floats


def _block_count(elements: int) -> int:
    """It is even, so that no core of a pair waits, unless the paths would be short."""
    return 1 if elements < STEPS_PER_BLOCK // 2 else 2 * -(-elements // (2 * STEPS_PER_BLOCK))


def find_paths(y: Floats, grades: Grades, key: Key, effort: int, tuning: Tuning) -> Paths:
    half, blocks, histogram = 2 ** (STATE_BITS[effort] - 1), _block_count(len(y)), Histogram(y, grades)
    level = histogram.level_for(
        tuning.wide_slack_nats * histogram.wide_weight + tuning.narrow_slack_nats * histogram.narrow_weight
    )
    geometry = geometry_at(level)
    costs = costs_of(y, grades, geometry, tuning)
    paths = Paths(level, np.empty(blocks, np.int64), np.zeros(len(y), np.int64), np.empty(len(y)))

    def work(number: int) -> None:
        block = block_of(key, len(y), number, blocks)
        with room_for_decisions(len(block.order), STATE_BITS[effort]) as decisions:
            paths.starts[number] = viterbi.search(geometry.points, costs, block, half, decisions, paths.cells)
        replay(geometry, block, grades, paths.cells, half, paths.starts[number], paths.z)

    run_in_parallel(work, range(blocks))
    return paths


def encode(writer: Writer, y: Floats, grades: Grades, key: Key, effort: int) -> Floats:
    paths = find_paths(y, grades, key, effort, tuning_for(effort))
    writer.field(paths.level, LEVEL_BITS)
    writer.number("the count of further blocks", len(paths.starts) - 1)
    writer.raw(paths.starts, np.full(len(paths.starts), STATE_BITS[effort]))
    write_cells(writer, paths.cells, grades, geometry_at(paths.level))
    return paths.z


def decode(reader: Reader, grades: Grades, key: Key, state_bits: int) -> Floats:
    """Strings of versions 1 and 2 both hold this."""
    count = len(grades)
    geometry = geometry_at(reader.field(LEVEL_BITS))
    blocks = 1 + reader.number("the count of further blocks", count // _ELEMENTS_PER_BLOCK)
    starts = reader.raw(np.full(blocks, state_bits))
    cells, z = read_cells(reader, grades, geometry), np.empty(count)

    def work(number: int) -> None:
        block = block_of(key, count, number, blocks)
        replay(geometry, block, grades, cells, 2 ** (state_bits - 1), starts[number], z)

    run_in_parallel(work, range(blocks))
    return z
