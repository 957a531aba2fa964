import math

import pytest
import torch
from torch.distributions import Normal, kl_divergence

import torch_rcc as rcc
from tests.helpers import looks_normal, uncorrelated

COUNT = 6000


def posterior(low, high):
    scales = torch.logspace(math.log10(low), math.log10(high), COUNT, dtype=torch.float64)[torch.randperm(COUNT)][None]
    return torch.randn_like(scales) * (1 - scales**2).clamp_min(0.01).sqrt(), scales


@pytest.mark.parametrize(
    ("options", "low", "high", "limit"),
    [
        ({}, 0.2, 1.0, 1.6),
        ({}, 1e-9, 1e-3, 1.3),  # naming one of 20 octaves adds 4.3 bits to 20
        ({}, 1e-3, 5.0, 2.0),
        ({"method": "trellis"}, 0.4, 1.0, 1.2),
        ({"method": "trellis"}, 0.03, 0.1, 1.06),
        ({"method": "trellis"}, 1e-9, 1e-3, 1.2),
        ({"method": "trellis"}, 1e-3, 5.0, 1.8),
        ({"method": "hybrid", "max_scale": 0.1}, 0.03, 0.1, 1.25),
        ({"method": "hybrid", "max_scale": 0.1}, 1e-7, 0.1, 1.5),
    ],
)
def test_the_sample_is_faithful_and_near_its_kl(options, low, high, limit):
    channel, (means, scales) = rcc.PosteriorChannel(**options).eval(), posterior(low, high)
    z, kl_bits = channel(means, scales)
    strings = channel.compress(means, scales)
    assert torch.equal(rcc.PosteriorChannel().decompress(strings, [COUNT], dtype=torch.float64), z)
    noise = (z - means) / scales
    assert looks_normal(noise)
    assert uncorrelated(noise[0, 1:], noise[0, :-1])
    assert 1 < 8 * len(strings[0]) / kl_bits.sum() < limit


def test_training_returns_the_sample_and_the_kl_under_any_gaussian_prior():
    means, scales = (tensor.view(2, -1, 3).requires_grad_() for tensor in posterior(0.1, 2))
    prior = torch.tensor([1.0, 0.0, -2.0]), torch.tensor([0.5, 1.0, 3.0])
    channel = rcc.PosteriorChannel()
    z, kl_bits = channel(means, scales, *prior)
    torch.testing.assert_close(kl_bits * math.log(2), kl_divergence(Normal(means, scales), Normal(*prior)))
    assert looks_normal(torch.autograd.grad(z.sum(), scales)[0])
    coded = channel.decompress(channel.compress(means, scales, *prior), means.shape[1:], *prior)
    assert looks_normal(((coded - means) / scales).detach())


def assert_trellis_sends(scales, limit, tolerance=0.07):
    means, channel = (1 - scales**2).sqrt() * torch.randn_like(scales), rcc.PosteriorChannel("trellis")
    strings, kl_bits = channel.compress(means, scales), channel(means, scales)[1].sum()
    noise = ((channel.decompress(strings, scales.shape[1:]) - means) / scales).flatten()
    for fifth in noise[scales.flatten().argsort()].chunk(5):
        assert float(fifth.square().mean()) == pytest.approx(1, abs=tolerance)
    assert float((noise * means.flatten().sign()).mean()) == pytest.approx(0, abs=0.03)
    assert 8 * sum(map(len, strings)) < limit * kl_bits


@pytest.mark.parametrize(("middle", "spread"), [(-0.4, 0.2), (-0.7, 0.3), (-1, 0.5), (-1.5, 0.5), (-3, 0.8), (-8, 0.3)])
def test_trellis_gives_narrow_and_wide_elements_their_own_noise(middle, spread):
    assert_trellis_sends((middle + spread * torch.randn(1, 40_000)).exp().clamp_max(1), 1.15)


@pytest.mark.parametrize("middle", [-0.7, -3])
@pytest.mark.parametrize("layout", ["last axis", "first axis", "flattened", "one half"])
def test_collapsed_dimensions_cost_nearly_nothing(middle, layout):
    scales = (middle + 0.3 * torch.randn(1, 1500, 32)).exp().clamp_max(1)
    scales[..., torch.randperm(32)[:16]] = 1
    sorted_by_half = scales.flatten(1)[:, (scales.flatten() == 1).argsort(stable=True)]
    options = {"last axis": scales, "first axis": scales.mT, "flattened": scales.flatten(1), "one half": sorted_by_half}
    assert_trellis_sends(options[layout], 1.15)


@pytest.mark.slow
@pytest.mark.parametrize("count", [1, 8, 60, 300])
def test_small_latents_are_faithful_and_no_larger_than_by_orc(count):
    scales = (-1.5 + 0.3 * torch.randn(min(1000, 6000 // count), count)).exp()
    means = torch.randn_like(scales)
    orc_bits = 8 * sum(map(len, rcc.PosteriorChannel().compress(means, scales)))
    channel = rcc.PosteriorChannel("trellis").eval()
    assert 8 * sum(map(len, channel.compress(means, scales))) < 1.005 * orc_bits
    assert looks_normal((channel(means, scales)[0] - means) / scales)


ONES = torch.ones(1, 4)


@pytest.mark.parametrize(
    ("action", "message"),
    [
        (lambda: rcc.PosteriorChannel("hybrid"), "needs max_scale"),
        (lambda: rcc.PosteriorChannel("dither"), "choose from orc, hybrid, trellis"),
        (lambda: rcc.PosteriorChannel("hybrid", max_scale=0.5).compress(ONES, ONES), "over max_scale"),
        (lambda: rcc.PosteriorChannel().compress(ONES, 0 * ONES), "must be positive"),
        (lambda: rcc.PosteriorChannel()(ONES * math.nan, ONES), "NaN"),
        (lambda: rcc.PosteriorChannel()(ONES, ONES, torch.ones(3)), "does not broadcast"),
    ],
)
def test_bad_input_is_named(action, message):
    with pytest.raises(rcc.RCCError, match=message):
        action()
