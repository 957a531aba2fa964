"""The search for a path, and its replay, against a plain Viterbi in floating point."""

import numpy as np
import pytest

from torch_rcc.coding.arithmetic.priors import scale_bins_of
from torch_rcc.coding.arithmetic.randomness import permutation, subkey
from torch_rcc.coding.format.trellis import CELL_SLACK_NATS, CODEBOOK_SIZE, POINT_UNIT, RANKS
from torch_rcc.coding.methods.trellis.cells.geometry import describe_cell, geometry_at, offset_of
from torch_rcc.coding.methods.trellis.cells.tuning import SCALE_KNOTS, SIGMA_KNOTS, CellTuning
from torch_rcc.coding.methods.trellis.codebook.terms import CodebookCosts, sort_by_step
from torch_rcc.coding.methods.trellis.codebook.values import places_of, table
from torch_rcc.coding.methods.trellis.paths.search import Request, fill_path
from torch_rcc.coding.methods.trellis.paths.structure import ENTRIES, OFFSETS, TURNS, Plan, block_of, empty_path, replay
from torch_rcc.sampling.generator import words

KEY, HALF = np.uint64(7), 128
FLAT = np.ones((len(SCALE_KNOTS), SIGMA_KNOTS))


def high_words(label, count):
    return (words(int(subkey(KEY, label)), np.arange(count)) >> np.uint64(32)).astype(np.int64)


def plan_of(weak, scales, is_dither=False):
    """The first ``weak`` elements go by the codebook, and the others by cells."""
    elements, strong = np.arange(weak + len(scales), dtype=np.uint32), weak + np.arange(len(scales))
    places, order = places_of(KEY, elements, np.ones(len(elements), np.int32)), permutation(KEY, len(scales))
    return Plan(elements, places, strong, scale_bins_of(scales), order, 0.0, 8, is_dither, len(elements))


def plain_cell(scale_bin, y, cell, slots):
    """Return a cell's points and their scores."""
    geometry = geometry_at(CELL_SLACK_NATS)
    middle, reach, shape = describe_cell(geometry, scale_bin, cell)
    x = geometry.points[shape, slots % RANKS] / POINT_UNIT
    z = middle + reach * x
    return z, (z - y) ** 2 / 2 + np.polyval(geometry.log_densities[shape][::-1], x) - np.log(reach)


def plain_step(slopes, curvatures, entries, is_dither, crosses):
    """Return the values of a step's elements at every butterfly, and each butterfly's score."""
    values = table(is_dither)[(entries[:, None] >> 1) + np.arange(HALF)].astype(float)
    opposites = values - np.copysign(0.5, values) if is_dither else -values
    values = np.where((entries[:, None] ^ crosses) & 1, opposites, values)
    if is_dither:
        return values, curvatures @ ((values - slopes[:, None] + 0.5) % 1 - 0.5) ** 2
    return values, curvatures @ values**2 - slopes @ values


CASES = {  # the weak elements, the largest curvature, the cells, the raw bits, and whether the values are dithers
    "cells": (0, 0, 300, 20, False),
    "cells and no raw bit": (0, 0, 40, 0, False),
    "linear terms": (20_000, 0, 0, 100, False),
    "curved terms": (900, 0.5, 0, 100, False),
    "narrow terms": (60, 40, 0, 150, False),
    "dithers": (40, 300, 0, 100, True),
    "cells between steps": (500, 0.5, 100, 60, False),
    "fewer starts than states": (100, 0.1, 20, 4, False),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_the_kernels_find_the_path_that_a_plain_viterbi_finds(name):
    (weak, curvature, strong, raw_bits, is_dither), random = CASES[name], np.random.default_rng(0)
    curvatures = (curvature * random.random(weak) * (is_dither | (random.random(weak) < 0.7))).astype(np.float32)
    reach = 0.5 if is_dither else (0.5 if curvature else 0.1) * (1 + 2 * curvatures)
    slopes, scales = (reach * random.uniform(-1, 1, weak)).astype(np.float32), np.exp(random.uniform(0, 4, strong))
    y, plan = scales * random.normal(size=strong), plan_of(weak, scales, is_dither)
    request = Request(None, np.arange(weak, dtype=np.uint32), y, None, CellTuning(0, 0, 1, 0 * FLAT, FLAT).tables())
    path, weak_ones = empty_path(plan, raw_bits), (request.searched, plan.elements, plan.places, subkey(KEY, ENTRIES))
    terms = sort_by_step(CodebookCosts(slopes, curvatures), is_dither, *weak_ones, len(path.crossings))
    fill_path(plan, request, terms, path, KEY)
    found = replay(plan, path, geometry_at(CELL_SLACK_NATS), table(is_dither), KEY).values
    is_step = block_of(path, 0).is_step
    assert path.start_bits + len(path.crossings) == raw_bits

    entries = high_words(ENTRIES, weak) % (2 * CODEBOOK_SIZE)
    step_of = plan.places[:weak].astype(np.int64) * len(path.crossings) >> 32
    steps, members = iter(range(len(path.crossings))), iter(plan.order)
    best, total, side, position = np.full((2, HALF), np.inf), 0.0, 0, path.starts[0]
    best[0, : 2**path.start_bits] = 0
    for stage, turn in enumerate(high_words(TURNS, len(is_step)) % HALF):
        butterfly = (position - side * turn) % HALF
        if is_step[stage]:
            own = np.flatnonzero(step_of == (step := next(steps)))
            options = [plain_step(slopes[own], curvatures[own], entries[own], is_dither, each) for each in (0, 1)]
            crosses, stay_and_cross = int(path.crossings[step]), [scores for _, scores in options]
            assert np.array_equal(found[own], options[crosses][0][:, butterfly])
            total += stay_and_cross[crosses][butterfly]
        else:
            taken, stay_and_cross = path.cells[i := next(members)], np.full((2, HALF), np.inf)
            slots, crosses = np.arange(HALF) + offset_of(subkey(KEY, OFFSETS), i), taken % 2
            for cell in range(taken - 3, taken + 4):
                scores = plain_cell(plan.strong_bins[i], y[i], cell, slots)[1]
                stay_and_cross[cell % 2] = np.minimum(stay_and_cross[cell % 2], scores)
            point, score = plain_cell(plan.strong_bins[i], y[i], taken, slots[butterfly])
            assert found[weak + i] == point
            total += score
        pairs = np.array([best[0], np.roll(best[1], -turn)])
        pairs = np.minimum(pairs + stay_and_cross[0], pairs[::-1] + stay_and_cross[1])
        best, side = np.array([pairs[0], np.roll(pairs[1], turn)]), side ^ crosses
        position = (butterfly + side * turn) % HALF
    assert total == pytest.approx(best.min(), abs=0.1)  # in nats: 16-bit costs may prefer a near tie
    assert np.median(best) > total + 1


@pytest.mark.parametrize(("cells", "raw_bits"), [(50_000, 20_001), (9000, 0), (0, 9000), (9000, 3)])
def test_blocks_share_out_every_stage_once_and_evenly(cells, raw_bits):
    path = empty_path(plan_of(0, np.ones(cells)), raw_bits)
    blocks = [block_of(path, number) for number in range(len(path.starts))]
    is_step = np.concatenate([block.is_step for block in blocks])
    assert len(blocks) % 2 == 0
    assert (is_step.sum() + len(blocks) * path.start_bits, np.count_nonzero(~is_step)) == (raw_bits, cells)
    assert abs(np.cumsum(is_step) - is_step.mean() * np.arange(1, len(is_step) + 1)).max() <= 0.51
    assert [block.first_step for block in blocks] == [is_step[: block.first_stage].sum() for block in blocks]
