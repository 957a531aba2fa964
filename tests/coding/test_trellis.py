import numpy as np
import pytest
import torch
from scipy import stats

import torch_rcc as rcc
from benchmarks.latents import faithfulness, kl_bits, synthetic_latents
from tests.helpers import looks_normal
from torch_rcc.coding.priors import grades_of
from torch_rcc.coding.trellis import viterbi
from torch_rcc.coding.trellis.calibration import is_faithful, shifted
from torch_rcc.coding.trellis.geometry import LANES, POINT_UNIT, RANKS, describe_cell, geometry_at
from torch_rcc.coding.trellis.menu import menu_of
from torch_rcc.coding.trellis.path import block_of, replay, shifts_of
from torch_rcc.coding.trellis.tuning import SCALE_KNOTS, SIGMA_KNOTS, Tuning

Y, SCALES = synthetic_latents(60_000, seed=99)


def send(y, scales, **settings):
    channel, scales = rcc.GaussianChannel(method="trellis", **settings), torch.from_numpy(scales)[None]
    strings = channel.compress(torch.from_numpy(y)[None], scales)
    return channel.decompress(strings, scales)[0].numpy(), 8 * len(strings[0])


def plain_costs(geometry, grade, y, cell, slots):
    """The ORC score of a cell's points, in floating point."""
    middle, reach, shape = describe_cell(geometry.centres[grade], geometry.width, geometry.variances[grade], cell)
    x = geometry.points[shape, slots % RANKS] / POINT_UNIT
    z = middle + reach * x
    return z, (z - y) ** 2 / 2 + np.polyval(geometry.log_densities[shape][::-1], x) - np.log(reach)


def test_the_kernel_finds_the_path_that_a_plain_viterbi_finds():
    half, geometry, (y, scales) = 64, geometry_at(60), (Y[SCALES > 0.3][:300], SCALES[SCALES > 0.3][:300])
    grades, block = shifted(grades_of(scales), 0), block_of(np.uint64(4), 300, 0, 1)
    neutral = Tuning(0, 0, *np.array([0, 1.0])[:, None, None] * np.ones((len(SCALE_KNOTS), SIGMA_KNOTS)))
    menu, cells, z = menu_of(y, grades, np.ones(300, bool), geometry, neutral), np.zeros(300, np.int64), np.empty(300)
    decisions = np.empty(300 * 2 * half // LANES, np.uint32)
    start = viterbi.search(geometry.points, menu, block, *viterbi.visits_of(block, menu), half, decisions, cells)
    replay(geometry, block, grades, cells, half, start, z)

    best, butterflies, found, (side, position) = np.zeros((2, half)), np.arange(half), 0.0, divmod(start, half)
    for i in block.order:
        turn, offset = shifts_of(block.key, i, half)
        even_odd = np.full((2, half), np.inf)
        for cell in range(cells[i] - 3, cells[i] + 4):
            costs = plain_costs(geometry, grades[i], y[i], cell, butterflies + offset)[1]
            even_odd[cell % 2] = np.minimum(even_odd[cell % 2], costs)
        pairs = np.array([best[0], np.roll(best[1], -turn)])
        pairs = np.minimum(pairs + even_odd[0], pairs[::-1] + even_odd[1])
        best = np.array([pairs[0], np.roll(pairs[1], turn)])

        butterfly = (position - side * turn) % half
        point, cost = plain_costs(geometry, grades[i], y[i], cells[i], butterfly + offset)
        assert z[i] == point
        side ^= cells[i] % 2
        position, found = (butterfly + side * turn) % half, found + cost
    assert found == pytest.approx(best.min(), abs=0.1)  # in nats: 16-bit costs may prefer a near tie
    assert np.median(best) > found + 1


def test_blocks_share_out_every_element_once():
    blocks = [block_of(np.uint64(1), 1003, number, 7).elements for number in range(7)]
    assert sorted(np.concatenate(blocks)) == list(range(1003))
    assert np.ptp([len(block) for block in blocks]) <= 16


def test_more_effort_writes_fewer_bytes_and_every_effort_is_faithful():
    y, scales = synthetic_latents(300_000, seed=98)
    ratios = []
    for effort in range(1, 6):
        z, bits = send(y, scales, effort=effort)
        errors = faithfulness(y, scales, z)
        assert abs(errors.slope_error) < 0.06
        assert abs(errors.variance_error) < 0.08
        ratios.append(bits / kl_bits(y, scales))
    assert ratios[0] > ratios[2] > ratios[4]
    assert ratios[0] < 1.12
    assert ratios[2] < 1.07
    assert ratios[4] < 1.04


RANDOM = np.random.default_rng(5)
EXTREME = 10 ** RANDOM.uniform(-4, 4, len(Y))
HARD_CASES = {
    "scales from 1e-4 to 1e4": (EXTREME * RANDOM.normal(size=len(Y)), EXTREME),
    "prior too narrow": (4 * Y, SCALES),
    "prior too wide": (Y / 4, SCALES),
    "prior wrong both ways": (Y * RANDOM.choice([0.25, 4], len(Y)), SCALES),
    "an outlier in a dead element": (np.where(SCALES.min() == SCALES, 1000, Y), SCALES),
    "constant zero": (0 * Y, 0 * Y + 1),
    "constant three": (0 * Y + 3, 0 * Y + 1),
    "constant under mixed scales": (np.ones(8000), SCALES[:8000]),
}


@pytest.mark.parametrize("name", HARD_CASES)
def test_it_holds_up(name):
    y, scales = HARD_CASES[name]
    z, bits = send(y, scales)
    noise = z - y
    assert abs(noise.var() - 1) < 0.06
    assert abs(np.mean(noise * np.sign(y))) < 0.06
    assert stats.kstest(noise, "norm").statistic < 0.025
    assert abs(noise).max() < 6.5
    assert bits < 1.7 * kl_bits(y, scales)


@pytest.mark.parametrize(("count", "seeds"), [(1, 1500), (10, 300), (1000, 10)])
def test_small_tensors_are_faithful(count, seeds):
    y, scales = (torch.from_numpy(array[SCALES > 0.1][:count]).expand(seeds, -1) for array in (Y, SCALES))
    z, _ = rcc.GaussianChannel(method="trellis").eval()(y, scales)
    assert looks_normal(z - y)


def test_each_element_is_faithful_over_seeds():
    y, scales = (torch.from_numpy(array[SCALES > 0.1][:1500]).expand(1500, -1) for array in (Y, SCALES))
    assert kl_bits(y[0].numpy(), scales[0].numpy()) > 400  # enough for the trellis itself
    noise = (rcc.GaussianChannel(method="trellis").eval()(y, scales)[0] - y).numpy()
    assert abs(noise.mean(0)).max() < 0.2
    assert abs(noise.var(0) - 1).max() < 0.15
    assert abs(np.diag(np.corrcoef(noise.T), 1)).max() < 0.11


def test_the_encoders_own_check_rejects_wrong_noise():
    noise, rest = RANDOM.normal(size=len(Y)), (grades_of(SCALES), np.ones(len(Y), bool))
    assert is_faithful(Y, Y + noise, *rest)
    assert not is_faithful(Y, Y + 1.15 * noise, *rest)
    assert not is_faithful(Y, 0.8 * Y + noise, *rest)
