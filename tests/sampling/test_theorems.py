"""The paper's results, one test each."""

import math

import numpy as np
import pytest
import torch
from scipy import stats
from torch.distributions import Categorical, Laplace, Normal, Uniform

from torch_rcc import sampling
from torch_rcc.sampling import bounds

TARGET, PROPOSAL = Normal(1.5, 1.0), Normal(0.0, 2.0)


def codes(target, proposal, method, count=500, first=0, **options):
    return [sampling.encode(target, proposal, method, seed, **options) for seed in range(first, first + count)]


def samples(*arguments, **options):
    return np.array([float(code.sample) for code in codes(*arguments, **options)])


def zipf_bits(indices, kl_bits):
    return -stats.zipf.logpmf(indices, bounds.zipf_exponent(kl_bits)) / math.log(2)


def is_geometric(iterations, chance):
    """Spreading each count evenly over its step of the CDF makes a geometric sample uniform."""
    counts = np.array(iterations)
    levels = stats.geom.cdf(counts - 1, chance) + np.random.default_rng(0).random(len(counts)) * stats.geom.pmf(
        counts, chance
    )
    return stats.kstest(levels, "uniform").pvalue > 1e-3


@pytest.mark.slow
@pytest.mark.parametrize("method", ["rs", "pfr", "orc", "mrc", "hybrid"])
def test_the_sample_follows_the_target(method):
    found = samples(TARGET, PROPOSAL, method)
    assert stats.kstest(found, stats.norm(1.5, 1).cdf).pvalue > 1e-3
    assert stats.kstest(found, stats.norm(1.2, 1).cdf).pvalue < 1e-3


@pytest.mark.slow
@pytest.mark.parametrize("method", ["rs", "greedy", "pfr"])
def test_a_discrete_sample_follows_the_target(method):
    chances = torch.tensor([0.6, 0.0, 0.1, 0.3])
    counts = np.bincount(
        samples(Categorical(chances), Categorical(torch.tensor([0.1, 0.4, 0.3, 0.2])), method).astype(int)
    )
    assert counts[1] == 0
    assert stats.chisquare(counts[[0, 2, 3]], [300, 50, 150]).pvalue > 1e-3


@pytest.mark.slow
def test_greedy_accepts_sooner_than_rejection_sampling():
    pair = Categorical(torch.tensor([0.5, 0.3, 0.15, 0.05] + [0.0] * 4)), Categorical(torch.ones(8))
    first = {method: np.mean([code.index == 1 for code in codes(*pair, method)]) for method in ("greedy", "rs")}
    assert first["greedy"] == pytest.approx(3 / 8 + 0.05, abs=0.07)  # the sum of min(p, q)
    assert first["rs"] == pytest.approx(1 / 4, abs=0.07)  # w_min


@pytest.mark.slow
def test_orc_and_mrc_deliver_the_same_law_even_where_it_is_not_the_target():
    far = Normal(3.0, 1.0)
    ordered = samples(far, PROPOSAL, "orc", 1500, max_candidates=4)
    minimal = samples(far, PROPOSAL, "mrc", 1500, first=1500, max_candidates=4)
    assert stats.ks_2samp(ordered, minimal).pvalue > 1e-3
    assert stats.ks_2samp(ordered, samples(far, PROPOSAL, "mrc", max_candidates=16)).pvalue < 1e-3


@pytest.mark.slow
def test_orcs_index_never_exceeds_pfrs_and_equals_it_for_many_candidates():
    exact = np.array([code.index for code in codes(TARGET, PROPOSAL, "pfr", 200)])
    few, many = (np.array([c.index for c in codes(TARGET, PROPOSAL, "orc", 200, max_candidates=n)]) for n in (6, 10**7))
    assert (few <= exact).all()
    assert (few < exact).any()
    assert (many == exact).all()


@pytest.mark.slow
@pytest.mark.parametrize("method", ["pfr", "orc", "hybrid"])
def test_coding_cost_is_within_its_bound(method):
    sigma, bits, cells = 30.0, [], 0.0
    information = math.log2(sigma**2 + 1) / 2
    for seed, mean in enumerate(np.random.default_rng(0).normal(0, sigma, 300)):
        code = sampling.encode(Normal(mean, 1.0), Normal(0.0, math.hypot(sigma, 1)), method, seed)
        cells = 0.0 if code.cells is None else math.log2(code.cells_per_axis)
        bits.append(cells + zipf_bits(code.index, information - cells))
        assert 8 * len(code.to_bytes(information)) < bits[-1] + 9
    assert information < np.mean(bits) < bounds.coding_cost(information, cells)
    assert (cells > 3) == (method == "hybrid")


@pytest.mark.slow
@pytest.mark.parametrize("method", ["rs", "pfr"])
def test_iterations_are_geometric_in_w_min(method):
    w_min = 0.5 * math.exp(-(1.5**2) / 6)
    iterations = [code.iterations for code in codes(TARGET, PROPOSAL, method)]
    assert is_geometric(iterations, w_min)
    assert not is_geometric(iterations, 1.5 * w_min)


@pytest.mark.slow
def test_hybrid_iterations_are_geometric_in_w_min_times_the_cells():
    target, proposal = Normal(torch.tensor([10.0, -4.0]), 1.0), Normal(torch.zeros(2), 25.0)
    found = codes(target, proposal, "hybrid")
    half_width = stats.norm.isf((1 - (1 - 1e-4) ** 0.5) / 2)
    cells = math.floor(1 / (2 * stats.norm.cdf(half_width / 25) - 1))  # the appendix's M
    assert found[0].cells_per_axis.tolist() == [cells, cells]
    w_min, iterations = sampling.derive_w_min(target, proposal), [code.iterations for code in found]
    assert is_geometric(iterations, w_min * cells**2)
    assert not is_geometric(iterations, w_min * cells)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("target", "proposal", "law"),
    [
        (Normal(-55.0, 1.0), Normal(0.0, 20.0), stats.norm(-55, 1)),  # so far out that the centre is clipped
        (Normal(3.0, 0.5), Laplace(0.0, 10.0), stats.norm(3, 0.5)),
        (Laplace(2.0, 0.1), Laplace(0.0, 5.0), stats.laplace(2, 0.1)),
        (Uniform(6.5, 7.5), Uniform(0.0, 8.0), stats.uniform(6.5, 1)),
    ],
)
def test_hybrid_takes_any_proposal_with_a_cdf(target, proposal, law):
    found = codes(target, proposal, "hybrid", 200)
    assert found[0].cells_per_axis > 1
    assert all(0 <= code.cells < code.cells_per_axis for code in found)
    assert stats.kstest([float(code.sample) for code in found], law.cdf).pvalue > 1e-3


def test_dithered_quantisation_is_exact_and_costs_the_mutual_information():
    """For Y uniform on [0, 4], I[Y; Z] = h(Z) is 2 + 1 / (8 ln 2) bits. H[K | U] is estimated in bins of U."""
    y = 4 * torch.rand(200_000, dtype=torch.float64)
    code = sampling.encode(Uniform(y - 0.5, y + 0.5), Uniform(torch.full_like(y, -0.5), 4.5), "dither")
    assert stats.kstest(code.sample - y, stats.uniform(-0.5, 1).cdf).pvalue > 1e-3
    joint = np.histogram2d(code.cells, code.sample - code.cells, [np.arange(-1.5, 5), 32])[0]
    cost = stats.entropy(joint.ravel(), base=2) - stats.entropy(joint.sum(0), base=2)
    assert cost == pytest.approx(2 + 1 / (8 * math.log(2)), abs=0.01)
    assert stats.entropy(joint.sum(1), base=2) > cost + 0.05  # ignoring the dither costs more


def test_limited_rejection_sampling_mixes_in_the_proposal():
    found = samples(Categorical(torch.tensor([1.0, 0, 0, 0])), Categorical(torch.ones(4)), "rs", max_candidates=3)
    assert (found != 0).mean() == pytest.approx(0.75 * bounds.rejection_total_variation(3, 0.25), abs=0.07)


def test_bounds_have_the_papers_values():
    assert bounds.coding_cost(7) == 14
    assert bounds.coding_cost(7, log2_cells=4) == 13
    assert bounds.candidates_needed(6, 4) == 1024
    assert bounds.rejection_cost(0.25) == pytest.approx(3.4427, abs=1e-4)
    assert bounds.total_variation(4, 0.25) == 1
    assert bounds.total_variation(40, 0.25) == pytest.approx(4 / 32, abs=1e-6)
