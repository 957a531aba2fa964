"""The cell trellis's kernels against plain counterparts."""

import numpy as np
import pytest

from benchmarks.latents import synthetic_latents
from torch_rcc.coding.arithmetic.priors import scale_bins_of
from torch_rcc.coding.format.trellis import POINT_UNIT, RANKS
from torch_rcc.coding.methods.trellis.cells import viterbi
from torch_rcc.coding.methods.trellis.cells.costs import costs_of
from torch_rcc.coding.methods.trellis.cells.geometry import describe_cell, geometry_at
from torch_rcc.coding.methods.trellis.cells.path import block_of, replay, shifts_of
from torch_rcc.coding.methods.trellis.cells.tuning import SCALE_KNOTS, SIGMA_KNOTS, CellTuning
from torch_rcc.coding.methods.trellis.vectors import LANES

Y, SCALES = synthetic_latents(60_000, seed=99)


def plain_costs(geometry, scale_bin, y, cell, slots):
    """The ORC score of a cell's points, in floating point."""
    middle, reach, shape = describe_cell(
        geometry.centres[scale_bin], geometry.width, geometry.variances[scale_bin], cell
    )
    x = geometry.points[shape, slots % RANKS] / POINT_UNIT
    z = middle + reach * x
    return z, (z - y) ** 2 / 2 + np.polyval(geometry.log_densities[shape][::-1], x) - np.log(reach)


def test_the_kernel_finds_the_path_that_a_plain_viterbi_finds():
    half, geometry, (y, scales) = 64, geometry_at(60), (Y[SCALES > 0.3][:300], SCALES[SCALES > 0.3][:300])
    scale_bins, block = scale_bins_of(scales), block_of(np.uint64(4), 300, 0, 1)
    neutral = CellTuning(0, 0, *np.array([0, 1.0])[:, None, None] * np.ones((len(SCALE_KNOTS), SIGMA_KNOTS)))
    table, cells, z = costs_of(y, scale_bins, geometry, neutral), np.zeros(300, np.int64), np.empty(300)
    decisions = np.empty(300 * 2 * half // LANES, np.uint32)
    start = viterbi.search(geometry.points, table, block, half, decisions, cells)
    replay(geometry, block, scale_bins, cells, half, start, z)

    best, butterflies, found, (side, position) = np.zeros((2, half)), np.arange(half), 0.0, divmod(start, half)
    for i in block.order:
        turn, offset = shifts_of(block.key, i, half)
        even_odd = np.full((2, half), np.inf)
        for cell in range(cells[i] - 3, cells[i] + 4):
            costs = plain_costs(geometry, scale_bins[i], y[i], cell, butterflies + offset)[1]
            even_odd[cell % 2] = np.minimum(even_odd[cell % 2], costs)
        pairs = np.array([best[0], np.roll(best[1], -turn)])
        pairs = np.minimum(pairs + even_odd[0], pairs[::-1] + even_odd[1])
        best = np.array([pairs[0], np.roll(pairs[1], turn)])

        butterfly = (position - side * turn) % half
        point, cost = plain_costs(geometry, scale_bins[i], y[i], cells[i], butterfly + offset)
        assert z[i] == point
        side ^= cells[i] % 2
        position, found = (butterfly + side * turn) % half, found + cost
    assert found == pytest.approx(best.min(), abs=0.1)  # in nats: 16-bit costs may prefer a near tie
    assert np.median(best) > found + 1


def test_blocks_share_out_every_element_once():
    blocks = [block_of(np.uint64(1), 1003, number, 7).elements for number in range(7)]
    assert sorted(np.concatenate(blocks)) == list(range(1003))
    assert np.ptp([len(block) for block in blocks]) <= 16
