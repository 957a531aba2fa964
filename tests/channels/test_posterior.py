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


ONES = torch.ones(1, 4)


@pytest.mark.parametrize(
    ("action", "message"),
    [
        (lambda: rcc.PosteriorChannel("hybrid"), "needs max_scale"),
        (lambda: rcc.PosteriorChannel("trellis"), "use orc or hybrid"),
        (lambda: rcc.PosteriorChannel("hybrid", max_scale=0.5).compress(ONES, ONES), "over max_scale"),
        (lambda: rcc.PosteriorChannel().compress(ONES, 0 * ONES), "must be positive"),
        (lambda: rcc.PosteriorChannel()(ONES * math.nan, ONES), "NaN"),
        (lambda: rcc.PosteriorChannel()(ONES, ONES, torch.ones(3)), "does not broadcast"),
    ],
)
def test_bad_input_is_named(action, message):
    with pytest.raises(rcc.RCCError, match=message):
        action()
