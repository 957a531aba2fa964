"""Coding elements by the cell trellis: choosing its slack code, searching its blocks, and writing them."""

from typing import NamedTuple

import numpy as np

from torch_rcc.coding.arithmetic.kernels import Floats, Integers, ScaleBins
from torch_rcc.coding.arithmetic.randomness import Key
from torch_rcc.coding.arithmetic.threads import run_in_parallel
from torch_rcc.coding.entropy.symbols import SymbolReader, SymbolWriter
from torch_rcc.coding.format.trellis import LEAST_PER_CELL_BLOCK, SLACK_CODE_BITS, STATE_BITS
from torch_rcc.coding.methods.trellis.cells import viterbi
from torch_rcc.coding.methods.trellis.cells.costs import costs_of
from torch_rcc.coding.methods.trellis.cells.geometry import geometry_at
from torch_rcc.coding.methods.trellis.cells.path import block_of, replay
from torch_rcc.coding.methods.trellis.cells.probabilities import read_cells, write_cells
from torch_rcc.coding.methods.trellis.cells.slack import Histogram
from torch_rcc.coding.methods.trellis.cells.tuning import CellTuning, tuning_for
from torch_rcc.coding.methods.trellis.states import STEPS_PER_BLOCK, room_for_decisions


class CellPaths(NamedTuple):
    """The result of a search: the slack code, each block's first state, and each element's cell and sample."""

    slack_code: int
    starts: Integers
    cells: Integers
    z: Floats


def _block_count(elements: int) -> int:
    """Return the number of blocks: even, so that no core of a pair waits, or 1 if the paths would be short."""
    return 1 if elements < STEPS_PER_BLOCK // 2 else 2 * -(-elements // (2 * STEPS_PER_BLOCK))


def find_paths(y: Floats, scale_bins: ScaleBins, key: Key, effort: int, tuning: CellTuning) -> CellPaths:
    """Choose the slack code, and search every block for its cheapest path."""
    half, blocks, histogram = 2 ** (STATE_BITS[effort] - 1), _block_count(len(y)), Histogram(y, scale_bins)
    slack_code = histogram.slack_code_for(
        tuning.wide_slack_nats * histogram.wide_weight + tuning.narrow_slack_nats * histogram.narrow_weight
    )
    geometry = geometry_at(slack_code)
    costs = costs_of(y, scale_bins, geometry, tuning)
    paths = CellPaths(slack_code, np.empty(blocks, np.int64), np.zeros(len(y), np.int64), np.empty(len(y)))

    def work(number: int) -> None:
        block = block_of(key, len(y), number, blocks)
        with room_for_decisions(len(block.order), STATE_BITS[effort]) as decisions:
            paths.starts[number] = viterbi.search(geometry.points, costs, block, half, decisions, paths.cells)
        replay(geometry, block, scale_bins, paths.cells, half, paths.starts[number], paths.z)

    run_in_parallel(work, range(blocks))
    return paths


def encode(writer: SymbolWriter, y: Floats, scale_bins: ScaleBins, key: Key, effort: int) -> Floats:
    paths = find_paths(y, scale_bins, key, effort, tuning_for(effort))
    writer.field(paths.slack_code, SLACK_CODE_BITS)
    writer.number("the count of further blocks", len(paths.starts) - 1)
    writer.raw(paths.starts, np.full(len(paths.starts), STATE_BITS[effort]))
    write_cells(writer, paths.cells, scale_bins, geometry_at(paths.slack_code))
    return paths.z


def decode(reader: SymbolReader, scale_bins: ScaleBins, key: Key, state_bits: int) -> Floats:
    """Read the paths and return the sample. Strings of versions 1 and 2 both hold this coding."""
    count = len(scale_bins)
    geometry = geometry_at(reader.field(SLACK_CODE_BITS))
    blocks = 1 + reader.number("the count of further blocks", count // LEAST_PER_CELL_BLOCK)
    starts = reader.raw(np.full(blocks, state_bits))
    cells, z = read_cells(reader, scale_bins, geometry), np.empty(count)

    def work(number: int) -> None:
        block = block_of(key, count, number, blocks)
        replay(geometry, block, scale_bins, cells, 2 ** (state_bits - 1), starts[number], z)

    run_in_parallel(work, range(blocks))
    return z
