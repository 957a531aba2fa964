"""The portable functions and compiled draws, against SciPy and the plain generator."""

import zlib

import numpy as np
import pytest
from scipy import stats

from torch_rcc.coding.arithmetic import portable, randomness
from torch_rcc.coding.arithmetic.priors import BIN_SCALES, cdf, normal_cdf_table, order_by_bin, scale_bins_of
from torch_rcc.coding.methods.chunked.search import normal_candidates
from torch_rcc.coding.methods.trellis.cells import geometry
from torch_rcc.coding.methods.trellis.codebook.values import table
from torch_rcc.sampling import generator

KEY = np.uint64(2**63 + 5)


@pytest.mark.parametrize(
    ("ours", "reference", "points"),
    [
        (portable.exp, np.exp, np.linspace(-300, 300, 301)),
        (portable.log, np.log, np.geomspace(1e-300, 1e300, 300)),
        (portable.sin, np.sin, np.linspace(0, np.pi / 2, 50)),
        (portable.normal_tail, stats.norm.sf, np.linspace(-8, 20, 281)),
    ],
)
def test_functions_are_accurate(ours, reference, points):
    np.testing.assert_allclose([ours(x) for x in points], reference(points), rtol=1e-10)


def test_quantiles_and_the_tabulated_cdf_are_normal():
    np.testing.assert_allclose(
        portable.normal_quantiles(4096, 1.0), stats.norm.ppf((np.arange(4096) + 0.5) / 4096), atol=1e-9
    )
    points = np.linspace(-5, 5, 777)
    np.testing.assert_allclose([cdf(normal_cdf_table(), 0, x) for x in points], stats.norm.cdf(points), rtol=0.01)


def test_the_compiled_generator_is_the_plain_one():
    counters = [0, 1, 2**40]
    assert [randomness.word(KEY, n) for n in counters] == generator.words(int(KEY), counters).tolist()
    assert [randomness.uniform(KEY, n) for n in counters] == generator.uniforms(int(KEY), counters).tolist()
    assert sorted(randomness.permutation(KEY, 100)) == list(range(100)) != randomness.permutation(KEY, 100).tolist()


@pytest.mark.parametrize("shape", [1.0, 7.0, 1e5])
def test_gamma_draws_have_their_law(shape):
    draws = [randomness.gamma(key, shape) for key in generator.words(0, np.arange(5000))]
    assert stats.kstest(draws, stats.gamma(shape).cdf).pvalue > 1e-3


def test_a_scale_gets_the_nearest_grade():
    scales = np.concatenate([[0.0, 1e300], np.exp(np.random.default_rng(0).uniform(-8, 22, 500))])
    scale_bins = scale_bins_of(scales)
    assert scale_bins[1] == len(BIN_SCALES) - 1
    assert (scale_bins == np.abs(scales.clip(max=2.0**31)[:, None] - BIN_SCALES).argmin(1)).all()
    assert (order_by_bin(scale_bins) == np.argsort(scale_bins, kind="stable")).all()


def test_the_tables_of_quantiles_are_those_of_the_format():
    tables = geometry.geometry_at(0).points, table(False), normal_candidates()
    assert [zlib.crc32(each.tobytes()) for each in tables] == [3320060393, 2091859231, 3590878970]
