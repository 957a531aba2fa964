"""The search kernels against the plain algorithms of ``sampling``."""

import numpy as np
import pytest
import torch
from scipy import stats
from torch.distributions import Normal, Uniform

from torch_rcc import sampling
from torch_rcc.coding.arithmetic.priors import Prior, scale_bins_of
from torch_rcc.coding.entropy.ans import AnsReader, AnsWriter
from torch_rcc.coding.format.chunked import CELL_WIDTH
from torch_rcc.coding.methods import uniform
from torch_rcc.coding.methods.chunked.chunks import MARGIN_BITS, read_plan, write_plan
from torch_rcc.coding.methods.chunked.search import (
    look_up,
    normal_candidates,
    search_dithers,
    search_normal,
    uniform_candidates,
)
from torch_rcc.coding.settings import Settings

KEY, CHUNKS, PLAIN_RUNS = np.uint64(9), 4000, 600
BOUNDS = 2 * np.arange(CHUNKS + 1)


def same_law(first, second):
    return stats.ks_2samp(first, second).pvalue > 1e-3


def plain(target, proposal, method, count, **options):
    codes = [sampling.encode(target, proposal, method, seed, count, **options) for seed in range(PLAIN_RUNS)]
    return np.array([code.index for code in codes]), np.array([float(code.sample.flatten()[0]) for code in codes])


@pytest.mark.slow
@pytest.mark.parametrize("count", [8, 4096])
def test_the_orc_kernel_has_the_plain_laws_of_index_and_sample(count):
    y, sigmas = np.array([2.5, -1.0]), np.array([1.5, 4.0])
    coefficients = np.tile(sigmas * y, CHUNKS), np.tile((sigmas**2 - 1) / 2, CHUNKS)
    indices = search_normal(*coefficients, BOUNDS, np.full(CHUNKS, count), KEY)
    samples = 1.5 * look_up(normal_candidates(), KEY, np.repeat(indices, 2))[::2]
    plain_indices, plain_samples = plain(Normal(torch.tensor(y), 1.0), Normal(0.0, torch.tensor(sigmas)), "orc", count)
    assert same_law(indices + 1, plain_indices)
    assert same_law(samples, plain_samples)
    assert same_law(samples, np.random.default_rng(0).normal(2.5, 1, CHUNKS)) == (count > 8)


@pytest.mark.slow
def test_the_hybrid_kernel_has_the_plain_laws_of_index_and_sample():
    y = np.array([20.0, 45.0])
    centres = np.tile(y / CELL_WIDTH, CHUNKS)
    indices = search_dithers(centres, np.full(2 * CHUNKS, CELL_WIDTH**2 / 2), BOUNDS, np.full(CHUNKS, 64), KEY)
    dithers = look_up(uniform_candidates(), KEY, np.repeat(indices, 2))
    samples = (CELL_WIDTH * (np.rint(centres - dithers) + dithers))[::2]
    box = Uniform(torch.zeros(2, dtype=torch.float64), 8 * CELL_WIDTH)  # whose CDF puts the grid on z itself
    plain_indices, plain_samples = plain(
        Normal(torch.tensor(y), 1.0), box, "hybrid", 64, cells_per_axis=8, truncation=3e-4
    )
    assert same_law(indices + 1, plain_indices)
    assert same_law(samples, plain_samples)
    assert not same_law(2 * indices + 1, plain_indices)


def test_the_uniform_orc_kernel_has_the_plain_law():
    """Under a narrow prior, candidates are uneven across the target, and only the right scores even them out."""
    prior = Prior(scale_bins_of(np.full(CHUNKS, 0.25)))
    samples = uniform.encode(AnsWriter(), np.full(CHUNKS, 0.25), prior, KEY, Settings("orc"), 0.0)
    _, plain_samples = plain(Uniform(-0.25, 0.75), Normal(0.0, 0.4), "orc", 1024)
    assert same_law(samples, plain_samples)
    candidates = np.random.default_rng(0).normal(0, 0.38, CHUNKS)
    assert not same_law(samples, candidates[abs(candidates - 0.25) < 0.5])


def test_both_sides_cut_the_same_chunks_and_none_is_too_full():
    random, settings, writer = np.random.default_rng(0), Settings(), AnsWriter()
    expected = np.sort(random.random(3000) ** 4)
    kl_bits = expected * random.pareto(1.2, 3000)
    plan = write_plan(writer, kl_bits, random.random(3000) < 0.01, expected, settings)
    received = read_plan(AnsReader(writer.finish()), expected, settings)
    assert all((getattr(plan, name) == getattr(received, name)).all() for name in ("members", "bounds", "escaped"))
    assert sorted([*plan.members, *plan.escaped]) == list(range(3000))
    assert plan.sums(kl_bits).max() <= settings.chunk_bits + MARGIN_BITS
