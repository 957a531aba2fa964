import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import distributions as td

from torch_rcc import RCCError, sampling
from torch_rcc.sampling.distributions import candidates, log_density

ZEROS, SHIFT = torch.zeros(2), torch.tensor([0.5, -0.3])
COVARIANCE = torch.tensor([[0.5, 0.2], [0.2, 0.3]])
PAIRS = {
    "normal": (td.Normal(SHIFT, 0.5), td.Normal(ZEROS, 1.0)),
    "uniform": (td.Uniform(SHIFT, SHIFT + 0.5), td.Uniform(ZEROS - 1, 1.0)),
    "uniform under normal": (td.Uniform(SHIFT, SHIFT + 0.5), td.Normal(ZEROS, 1.0)),
    "laplace": (td.Laplace(SHIFT, 0.5), td.Laplace(ZEROS, 1.0)),
    "normal under laplace": (td.Normal(SHIFT, 0.5), td.Laplace(ZEROS, 1.0)),
    "categorical": (td.Categorical(torch.tensor([[0.7, 0.3, 0], [0.1, 0.1, 0.8]])), td.Categorical(torch.ones(2, 3))),
    "bernoulli": (td.Bernoulli(torch.tensor([0.9, 0.2])), td.Bernoulli(ZEROS + 0.4)),
    "multivariate": (td.MultivariateNormal(SHIFT, COVARIANCE), td.MultivariateNormal(ZEROS, 3 * COVARIANCE.flip(0, 1))),
    "multivariate under normal": (td.MultivariateNormal(SHIFT, COVARIANCE), td.Independent(td.Normal(ZEROS, 1.2), 1)),
    "independent": (td.Independent(td.Normal(SHIFT, 0.5), 1), td.Independent(td.Normal(ZEROS, 1.0), 1)),
}


@pytest.mark.parametrize("method", ["rs", "mrc", "pfr", "orc"])
@pytest.mark.parametrize("name", PAIRS)
def test_the_decoder_gets_the_encoders_sample(name, method):
    target, proposal = PAIRS[name]
    state = torch.get_rng_state()
    code = sampling.encode(target, proposal, method, seed=3)
    assert torch.equal(torch.get_rng_state(), state)
    assert 1 <= code.index <= code.iterations
    assert (code.sample.shape, code.sample.dtype) == (proposal.sample().shape, proposal.sample().dtype)
    received = sampling.Code.from_bytes(code.to_bytes(2.0), 2.0)
    assert torch.equal(sampling.decode(received.index, proposal, seed=3), code.sample)


@pytest.mark.parametrize("name", PAIRS)
def test_w_min_is_the_least_ratio_and_candidates_follow_the_proposal(name):
    target, proposal = PAIRS[name]
    values = candidates(proposal, 0, np.arange(1, 50_001))
    ratios = np.exp(log_density(target, values) - log_density(proposal, values))
    assert 0.9 < ratios.max() * sampling.derive_w_min(target, proposal) < 1 + 1e-5
    assert ratios.mean() == pytest.approx(1, abs=0.08)


def test_greedy_takes_joint_distributions():
    target, proposal = PAIRS["categorical"]
    found = torch.stack([sampling.encode(target, proposal, "greedy", seed).sample for seed in range(300)])
    assert (found == torch.tensor([0, 2])).all(1).float().mean() == pytest.approx(0.56, abs=0.1)


def test_a_target_needs_only_log_prob():
    class Ring:
        def log_prob(self, z):
            return -50 * (z.norm(dim=-1) - 1) ** 2

    radii = [sampling.encode(Ring(), td.Normal(ZEROS, 1.0), seed=seed).sample.norm() for seed in range(50)]
    assert np.mean(radii) == pytest.approx(1, abs=0.06)
    assert np.std(radii) < 0.15


def test_candidates_are_pinned_and_a_far_one_comes_at_once():
    uniform = td.Uniform(torch.zeros((), dtype=torch.float64), 1.0)
    assert [float(sampling.decode(index, uniform, seed=1)) for index in (1, 10**15)] == [
        0.9717668398552314,
        0.32272630050930007,
    ]


@pytest.mark.parametrize(("method", "known"), [("hybrid", "cells_per_axis"), ("dither", "step")])
def test_cells_survive_bytes(method, known):
    centres = torch.tensor([-31.0, 4.0, 17.0])
    target = td.Normal(centres, 1.0) if method == "hybrid" else td.Uniform(centres - 1, centres + 1)
    proposal = td.Normal(torch.zeros(3), 20.0)
    code = sampling.encode(target, proposal, method, seed=2)
    received = sampling.Code.from_bytes(code.to_bytes(13.0), 13.0, **{known: getattr(code, known)})
    assert torch.equal(sampling.decode(received, proposal, seed=2), code.sample)
    assert (code.sample - centres).abs().max() < 4.2


@given(st.integers(1, 2**62 - 1), st.floats(0, 40))
def test_any_index_survives_bytes(index, kl_bits):
    assert sampling.Code.from_bytes(sampling.Code(index).to_bytes(kl_bits), kl_bits).index == index


@given(st.binary(max_size=12))
def test_other_bytes_are_a_code_or_an_error(data):
    try:
        code = sampling.Code.from_bytes(data, 5.0)
    except RCCError as error:
        assert "not a code" in str(error)
    else:
        assert code.to_bytes(5.0) == data


STANDARD = td.Normal(0.0, 1.0)


@pytest.mark.parametrize(
    ("target", "options", "message"),
    [
        (td.Normal(1.0, 1.0), {"method": "pfr"}, "needs a bound.*orc.*2\\^9"),
        (td.Normal(0.0, 2.0), {"method": "rs", "max_candidates": 10}, "needs a bound"),
        (td.Normal(math.sqrt(120 * math.log(2)), 1.0), {"max_candidates": 1024}, "60.0 bits.*2\\^60.*hybrid"),
        (td.Normal(1.0, 0.99), {"method": "pfr"}, "about 2\\^36 candidates"),
        (td.Normal(ZEROS, 1.0), {}, "shape"),
        (td.Normal(0.0, 0.5), {"method": "greedy"}, "Categorical or Bernoulli"),
        (td.Normal(0.0, 0.5), {"method": "dither"}, "Uniform target"),
        (td.Normal(0.0, 0.5), {"method": "hybrid", "cells_per_axis": 9}, "lower cells_per_axis"),
        (STANDARD, {"method": "best"}, "unknown method"),
        (STANDARD, {"max_candidates": 0}, "max_candidates"),
        (STANDARD, {"w_min": 2.0}, "w_min"),
        (STANDARD, {"seed": -1}, "seed"),
        (object(), {}, "log_prob"),
    ],
)
def test_what_cannot_work_is_refused(target, options, message):
    with pytest.raises(RCCError, match=message):
        sampling.encode(target, STANDARD, **options)


def test_a_target_outside_the_proposal_is_refused():
    with pytest.raises(RCCError, match="KL is infinite"):
        sampling.encode(td.Uniform(0.0, 2.0), td.Uniform(0.0, 1.0))


def test_hybrid_sends_sixty_bits():
    target = td.Normal(torch.tensor([0.3, -1.0, 0.5], dtype=torch.float64), 1e-6)
    code = sampling.encode(target, td.Normal(torch.zeros(3, dtype=torch.float64), 1.0), "hybrid")
    assert (code.sample - target.loc).abs().max() < 5e-6
