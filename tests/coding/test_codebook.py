"""The codebook trellis's kernels, and those that choose and name corrections, against plain counterparts."""

import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from torch_rcc.coding.arithmetic.priors import BIN_SCALES, scale_bins_of
from torch_rcc.coding.entropy.labels import Layout, cheapest_labels, read_labels, write_labels
from torch_rcc.coding.entropy.symbols import SymbolReader, SymbolWriter
from torch_rcc.coding.methods.chunked.search import NEGLIGIBLE_SHARE, negligible_size
from torch_rcc.coding.methods.trellis import gaussian, weak_codebook
from torch_rcc.coding.methods.trellis.codebook import path, viterbi
from torch_rcc.coding.methods.trellis.codebook.sizing import CodebookTuning, Targets, costs_of, shortfall
from torch_rcc.coding.methods.trellis.fit import Fit
from torch_rcc.sampling.generator import words

RANDOM, KEY, BLOCK_KEY = np.random.default_rng(0), np.uint64(7), np.uint64(8)


def high_words(key, counters):
    return (words(int(key), np.asarray(counters)) >> np.uint64(32)).astype(np.int64)


def test_places_balance_the_weighted_elements_and_scatter_the_light_ones():
    weights = RANDOM.choice([path.ABSENT, path.LIGHT, 3, 50], 500).astype(np.int32)
    order = list(np.flatnonzero(weights > 0))
    for last, bits in enumerate(high_words(KEY, 2 * np.arange(len(order)) + 1)):
        other = bits * (last + 1) >> 32
        order[last], order[other] = order[other], order[last]
    expected = high_words(KEY, 2 * np.arange(500))
    expected[order] = (np.cumsum(weights[order]) - 0.5) * (2.0**32 / weights[order].sum())
    assert np.array_equal(path.places_of(KEY, weights), expected)


@pytest.mark.parametrize("is_dither", [False, True])
@pytest.mark.parametrize("count", [40, 900])
def test_the_kernel_finds_the_path_that_a_plain_viterbi_finds(is_dither, count):
    half, length, table = 64, 100, path.table(is_dither)
    slopes = RANDOM.uniform(-0.5, 0.5, count).astype(np.float32)
    curvatures = (RANDOM.uniform(0.1, 9, count) * (is_dither | (RANDOM.random(count) < 0.5))).astype(np.float32)
    places, entries = (
        path.places_of(KEY, np.ones(count, np.int32)),
        high_words(KEY, range(count)) % (2 * path.CODEBOOK_SIZE),
    )
    steps_of = (places.astype(np.int64) * length >> 32).astype(np.uint32)

    def plain(members, butterflies, crosses):
        values = table[(entries[members, None] >> 1) + butterflies].astype(float)
        opposites = values - np.copysign(0.5, values) if is_dither else -values
        values = np.where((entries[members, None] ^ crosses) & 1, opposites, values)
        if is_dither:
            return values, curvatures[members] @ ((values - slopes[members, None] + 0.5) % 1 - 0.5) ** 2
        return values, curvatures[members] @ values**2 - slopes[members] @ values

    steps = viterbi.sort_by_step(
        viterbi.CodebookCosts(slopes, curvatures), is_dither, entries.astype(np.int16), steps_of, length
    )
    found = viterbi.search(table, is_dither, steps, BLOCK_KEY, half, np.empty(length * half // 16, np.uint32))
    picked = path.replay(table, is_dither, KEY, places, path.picks_of(found, BLOCK_KEY, half), np.array([0, length]))

    best, total, (side, position) = np.zeros((2, half)), 0.0, divmod(found.start, half)
    for step, turn in enumerate(high_words(BLOCK_KEY, range(length)) % half):
        members = np.flatnonzero(steps_of == step)
        stay, cross = (plain(members, np.arange(half), crosses)[1] for crosses in (0, 1))
        pairs = np.array([best[0], np.roll(best[1], -turn)])
        pairs = np.minimum(pairs + stay, pairs[::-1] + cross)
        best = np.array([pairs[0], np.roll(pairs[1], turn)])

        butterfly, crosses = (position - side * turn) % half, int(found.crossings[step])
        values, cost = plain(members, np.array([butterfly]), crosses)
        assert np.array_equal(picked[members], values[:, 0])
        side ^= crosses
        position, total = (butterfly + side * turn) % half, total + cost[0]
    assert total == pytest.approx(best.min(), abs=0.01)
    assert np.median(best) > total + 0.1


def test_untuned_costs_are_the_log_density_ratio_and_need_the_kl():
    means, deviations, values = RANDOM.normal(size=300), RANDOM.uniform(0.2, 1, 300), RANDOM.normal(size=300)
    targets = Targets.of(means, deviations, False)
    costs, nats = costs_of(targets, CodebookTuning(*[0.0] * 8))
    plain = ((values - means) ** 2 - means**2) / (2 * deviations**2) - values**2 / 2
    np.testing.assert_allclose(costs.curvatures * values**2 - costs.slopes * values, plain, atol=1e-3)
    assert nats == pytest.approx(np.sum((means**2 + deviations**2 - 1) / 2 - np.log(deviations)), rel=1e-5)
    scores = values**2 / 2 - (values - means) ** 2 / (2 * deviations**2) - np.log(deviations)
    assert shortfall(targets, values.astype(np.float32)).nats == pytest.approx(nats - scores.sum(), rel=1e-4)


def test_the_surveys_of_a_pass_add_up_its_kl():
    scale_bins = scale_bins_of(np.exp(RANDOM.uniform(-2, 3, 4000)))
    variances = 1 + BIN_SCALES[scale_bins] ** 2
    y = RANDOM.uniform(-3, 3, 4000) * np.sqrt(variances)
    nats, fit = (np.log(variances) + (1 + y * y) / variances - 1) / 2, Fit(y, scale_bins, (8, 10, 50))
    assert fit.kl_nats == pytest.approx(nats.sum())
    for layout in (Layout(500, 8), Layout(50, 10), Layout(1, 50), fit.stretches):
        parts = np.arange(4000) // layout.run % layout.parts
        np.testing.assert_allclose(fit.costs(layout), [np.bincount(parts, nats), np.bincount(parts, y * y)], rtol=1e-5)
    np.testing.assert_allclose(
        gaussian._survey(y, scale_bins)[0][scale_bins], np.bincount(scale_bins, nats)[scale_bins]
    )
    targets, searched = weak_codebook.targets_of(y, scale_bins, 70, 0.0)
    assert np.array_equal(searched, np.flatnonzero(scale_bins < 70))
    np.testing.assert_allclose(targets.means, (y / np.sqrt(variances))[searched], rtol=1e-6)


def test_what_is_left_unsearched_holds_a_negligible_share():
    y = 0.05 * RANDOM.normal(size=50_000)
    size = negligible_size(y, y @ y / 2, 0.08)
    lost, more = (np.square(y[abs(y) < limit]).sum() / (y @ y) for limit in (size, size + 0.08 / 32))
    assert lost <= NEGLIGIBLE_SHARE < more


def test_the_cheapest_labels_are_those_of_a_full_search():
    costs = RANDOM.uniform(0, 3, (7, 3))

    def total(labels):
        return costs[range(7), labels].sum() + 0.8 * np.count_nonzero(np.diff(labels))

    assert tuple(cheapest_labels(costs, 0.8)) == min(itertools.product(range(3), repeat=7), key=total)


@given(
    st.lists(st.integers(0, 159), min_size=1, max_size=9), st.integers(1, 30), st.integers(1, 5), st.integers(0, 2**46)
)
def test_labels_counts_and_bits_read_back(labels, repeats, run, number):
    labels, writer, bits = (
        np.repeat(labels, repeats),
        SymbolWriter(),
        (np.arange(repeats * run) % 3 == 0).astype(np.uint8),
    )
    layout, count = Layout(run, len(labels)), 2 * run * len(labels) + 1
    write_labels(writer, layout, labels), writer.count(number), writer.bits(bits)
    reader = SymbolReader(writer.finish())
    found, found_labels = read_labels(reader, count)
    assert (found, list(found_labels), reader.count("a number", 2**46)) == (layout, list(labels), number)
    assert np.array_equal(reader.bits(len(bits)), bits)
    parts, values = np.arange(count) // run % len(labels), np.arange(count, dtype=float)
    assert np.array_equal(layout.spread(labels, count), labels[parts])
    assert np.array_equal(layout.sizes(count), np.bincount(parts))
    assert np.array_equal(layout.sums(values), np.bincount(parts, values))
