"""The codebook's kernels, and those that choose and name corrections, against plain counterparts."""

import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from torch_rcc.coding.arithmetic.priors import BIN_SCALES, scale_bins_of
from torch_rcc.coding.entropy.ans import AnsReader, AnsWriter
from torch_rcc.coding.entropy.labels import Layout, cheapest_labels, read_labels, write_labels
from torch_rcc.coding.methods.chunked.search import NEGLIGIBLE_SHARE, negligible_size
from torch_rcc.coding.methods.trellis import weak
from torch_rcc.coding.methods.trellis.active import active_in, not_faint
from torch_rcc.coding.methods.trellis.codebook.sizing import CodebookTuning, Targets, costs_of, shortfall
from torch_rcc.coding.methods.trellis.codebook.values import (
    ABSENT,
    LIGHT,
    light_values,
    picked_values,
    places_of,
    table,
)
from torch_rcc.coding.methods.trellis.fit import Fit
from torch_rcc.sampling.generator import words

RANDOM, KEY = np.random.default_rng(0), np.uint64(7)


def high_words(key, counters):
    return (words(int(key), np.asarray(counters)) >> np.uint64(32)).astype(np.int64)


def test_places_balance_the_weighted_elements_and_scatter_the_light_ones():
    weights = RANDOM.choice([ABSENT, LIGHT, 3, 50], 500).astype(np.int32)
    order = list(np.flatnonzero(weights > 0))
    for last, bits in enumerate(high_words(KEY, 2 * np.arange(len(order)) + 1)):
        other = bits * (last + 1) >> 32
        order[last], order[other] = order[other], order[last]
    expected = high_words(KEY, 2 * np.arange(500))
    expected[order] = (np.cumsum(weights[order]) - 0.5) * (2.0**32 / weights[order].sum())
    assert np.array_equal(places_of(KEY, np.arange(500, dtype=np.uint32), weights), expected)


def test_untuned_costs_are_the_log_density_ratio_and_need_the_kl():
    means, deviations, values = RANDOM.normal(size=300), RANDOM.uniform(0.2, 1, 300), RANDOM.normal(size=300)
    targets = Targets.of(means, deviations, False)
    costs, nats, _ = costs_of(targets, CodebookTuning(*[0.0] * 9))
    plain = ((values - means) ** 2 - means**2) / (2 * deviations**2) - values**2 / 2
    np.testing.assert_allclose(costs.curvatures * values**2 - costs.slopes * values, plain, atol=1e-3)
    assert nats == pytest.approx(np.sum((means**2 + deviations**2 - 1) / 2 - np.log(deviations)), rel=1e-5)
    scores = values**2 / 2 - (values - means) ** 2 / (2 * deviations**2) - np.log(deviations)
    assert shortfall(targets, values, np.arange(300, dtype=np.uint32)).nats == pytest.approx(
        nats - scores.sum(), rel=1e-4
    )


def test_the_surveys_of_a_pass_add_up_its_kl():
    scale_bins = scale_bins_of(np.exp(RANDOM.uniform(-2, 3, 4000)))
    variances = 1 + BIN_SCALES[scale_bins] ** 2
    y = RANDOM.uniform(-3, 3, 4000) * np.sqrt(variances)
    nats, fit = (np.log(variances) + (1 + y * y) / variances - 1) / 2, Fit(y, scale_bins, (8, 10, 50))
    assert fit.kl_nats == pytest.approx(nats.sum())
    for layout in (Layout(500, 8), Layout(50, 10), Layout(1, 50), fit.stretches):
        parts = np.arange(4000) // layout.run % layout.parts
        np.testing.assert_allclose(fit.costs(layout), [np.bincount(parts, nats), np.bincount(parts, y * y)], rtol=1e-5)
    targets, searched = weak.targets_of(y, scale_bins, 70)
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
def test_labels_and_counts_read_back(labels, repeats, run, number):
    labels, writer = np.repeat(labels, repeats), AnsWriter()
    layout, count = Layout(run, len(labels)), 2 * run * len(labels) + 1
    write_labels(writer, layout, labels), writer.count(number)
    reader = AnsReader(writer.finish())
    found, found_labels = read_labels(reader, count)
    assert (found, list(found_labels), reader.count("a number", 2**46)) == (layout, list(labels), number)
    parts, values = np.arange(count) // run % len(labels), np.arange(count, dtype=float)
    assert np.array_equal(layout.spread(labels, count), labels[parts])
    assert np.array_equal(layout.sizes(count), np.bincount(parts))
    assert np.array_equal(layout.sums(values), np.bincount(parts, values))


@pytest.mark.parametrize("steps", [1, 300])
def test_the_sweep_over_silent_elements_gives_what_the_codebook_would(steps):
    elements, picks = np.arange(2500, dtype=np.uint32), RANDOM.integers(0, 2048, steps).astype(np.int16)
    places = places_of(KEY, elements, np.full(2500, LIGHT, np.int32))
    step_of = (places.astype(np.int64) * steps >> 32).astype(np.uint32)
    expected = picked_values(table(False), False, np.uint64(9), elements, step_of, picks)
    assert np.array_equal(light_values(table(False), KEY, np.uint64(9), picks, 2500), expected)


def test_the_active_elements_are_those_with_a_prior_or_a_value():
    scales = np.where(RANDOM.random(3000) < 0.1, 2.0, 0.01) * (np.arange(3000) % 1000 < 500)
    y, scale_bins = scales * RANDOM.normal(size=3000), scale_bins_of(scales)
    y[700] = 1
    assert np.array_equal(not_faint(scale_bins)[0], np.flatnonzero(scales == 2))
    active = active_in(y, scale_bins, 200.0)
    assert np.array_equal(active.elements, np.flatnonzero((scales == 2) | (y == 1)))
    assert np.array_equal(active.y, y[active.elements])
