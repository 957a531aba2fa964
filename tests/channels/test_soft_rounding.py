import pytest
import torch
from scipy import stats

import torch_rcc as rcc
from torch_rcc.channels.uniform import conditional_mean, soft_round


def test_sharpness_leads_from_the_identity_to_rounding():
    y = torch.tensor([-1.3, 0.2, 0.8, 4.0])
    torch.testing.assert_close(soft_round(y, torch.tensor(0.01)), y, atol=1e-4, rtol=0)
    torch.testing.assert_close(soft_round(y, torch.tensor(30.0)), y.round(), atol=1e-4, rtol=0)


def test_the_output_is_the_conditional_mean():
    y, sharpness = torch.rand(400_000, dtype=torch.float64) * 8 - 4, torch.tensor(5.0)
    z = soft_round(y, sharpness) + torch.rand_like(y) - 0.5
    for value in (-0.45, 0.1, 1.48):
        near = (z - value).abs() < 0.02
        assert float(y[near].mean()) == pytest.approx(float(conditional_mean(z[near], sharpness).mean()), abs=0.03)


def test_coding_matches_training_in_law_and_in_rate():
    channel, scales = rcc.UniformChannel(sharpness=6), torch.full((1, 40_000), 0.4)
    means = torch.randn_like(scales)
    y = means + scales * torch.randn_like(scales)
    trained, likelihoods = channel(y, scales, means)
    strings = channel.compress(y, scales, means)
    coded = rcc.UniformChannel().decompress(strings, scales, means)
    assert stats.ks_2samp((trained - means)[0], (coded - means)[0]).pvalue > 1e-3
    assert 8 * len(strings[0]) == pytest.approx(float(-likelihoods.log2().sum()), rel=0.02)


def test_it_beats_universal_quantisation_at_low_rates():
    scales = torch.full((1, 20_000), 0.15)
    y = scales * torch.randn_like(scales)
    plain, soft = (rcc.UniformChannel(sharpness=sharpness).eval() for sharpness in (0, 12))
    assert len(soft.compress(y, scales)[0]) < 0.3 * len(plain.compress(y, scales)[0])
    assert (soft(y, scales)[0] - y).var() < 0.5 * (plain(y, scales)[0] - y).var()


def test_the_rates_gradient_is_that_of_its_expectation():
    channel, scales = rcc.UniformChannel(sharpness=3), torch.full((1, 200_000), 0.7, dtype=torch.float64)

    def mean_nats(y):
        torch.manual_seed(1)
        return -channel(y.expand_as(scales), scales)[1].log().mean()

    y = torch.tensor(0.4, dtype=torch.float64, requires_grad=True)
    mean_nats(y).backward()
    assert float(y.grad) == pytest.approx((mean_nats(y + 0.01) - mean_nats(y - 0.01)).item() / 0.02, rel=0.03)
