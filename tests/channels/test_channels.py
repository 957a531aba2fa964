import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from torch.distributions import Normal, kl_divergence

import torch_rcc as rcc
from benchmarks.latents import faithfulness, kl_bits
from tests.helpers import CHANNELS_AND_METHODS, METHODS, latents, looks_normal, threads, uncorrelated

every_channel = pytest.mark.parametrize(("kind", "method"), CHANNELS_AND_METHODS)
both_kinds = pytest.mark.parametrize("kind", ["gaussian", "uniform"])


def make(kind, method="hybrid"):
    return rcc.GaussianChannel(method=method) if kind == "gaussian" else rcc.UniformChannel(method)


def noise_of(channel, y, scales, seed=0):
    return (channel.decompress(channel.compress(y, scales, seed=seed), scales) - y).double().numpy()


@pytest.mark.slow
@every_channel
def test_the_noise_has_its_law_and_no_correlation(kind, method):
    channel, (y, scales) = make(kind, method), latents(20_000)
    noise = noise_of(channel, y.expand(2, -1), scales.expand(2, -1))
    if kind == "gaussian":
        assert looks_normal(noise[0])
    else:
        assert stats.kstest(noise[0], stats.uniform(-0.5, 1).cdf).pvalue > 1e-4
    assert uncorrelated(noise[0], noise[1])  # batch items
    assert uncorrelated(noise[1], noise_of(channel, y, scales, seed=1))  # seeds
    assert uncorrelated(noise[0], noise_of(channel, y, scales, seed=1))
    for order in (
        np.arange(20_000),
        scales[0].argsort(stable=True).numpy(),
    ):  # neighbours, then within and between chunks
        for lag in (1, 2, 7, 50):
            assert uncorrelated(noise[0][order][lag:], noise[0][order][:-lag])


@pytest.mark.parametrize("method", ["orc", "hybrid"])
@pytest.mark.parametrize("scale", [1.0, 8.0])
def test_identical_chunks_get_unrelated_noise(method, scale):
    noise = noise_of(make("gaussian", method), torch.full((1, 7000), 0.7), torch.full((1, 7000), scale))[0]
    assert looks_normal(noise)
    assert all(uncorrelated(noise[lag:], noise[:-lag]) for lag in range(1, 30))


@pytest.mark.slow
@pytest.mark.parametrize(("method", "limit"), [("dither", 1.95), ("orc", 1.6), ("hybrid", 1.45), ("trellis", 1.07)])
def test_the_rate_is_near_the_kl_and_the_signal_arrives_whole(method, limit):
    channel, (y, scales) = make("gaussian", method), latents(200_000)
    strings = channel.compress(y, scales)
    rows = [tensor[0].double().numpy() for tensor in (y, scales, channel.decompress(strings, scales))]
    assert 1 < 8 * len(strings[0]) / kl_bits(*rows[:2]) < limit
    assert abs(faithfulness(*rows).slope_error) < 0.08


def test_dither_follows_heavy_tails_only_where_there_are_some():
    """Against the same input in strings too short to name a shape, less their headers."""
    channel, scales = make("gaussian", "dither"), torch.full((1, 400_000), 2.0)
    normal = scales * torch.randn_like(scales)
    for y, low, high in (
        (normal, 0.99, 1.005),
        (normal * torch.exp(0.7 * (torch.randn_like(normal) - 0.7)), 0.8, 0.97),
    ):
        short = sum(len(string) - 12 for string in channel.compress(y.view(100, -1), scales.view(100, -1)))
        assert low < len(channel.compress(y, scales)[0]) / short < high


def test_too_few_candidates_show_as_a_weak_signal():
    y, scales = latents(100_000)
    z, _ = rcc.GaussianChannel(method="orc", extra_bits=0).eval()(y, scales)
    assert faithfulness(*(tensor[0].double().numpy() for tensor in (y, scales, z))).slope_error < -0.15


def test_the_uniform_channel_costs_its_likelihoods():
    channel, scales = rcc.UniformChannel().eval(), torch.rand(1, 50_000) * 3 + 0.02
    y = scales * torch.randn_like(scales)
    bits = -channel(y, scales)[1].log2().sum()
    assert 8 * len(channel.compress(y, scales)[0]) == pytest.approx(float(bits), rel=0.005)


@pytest.mark.slow
@every_channel
@given(
    shape=st.lists(st.integers(0, 5), min_size=1, max_size=4),
    dtype=st.sampled_from([torch.float16, torch.bfloat16, torch.float32, torch.float64]),
    seed=st.integers(0, 2**64 - 1),
)
def test_any_tensor_comes_back_as_eval_mode_promised(kind, method, shape, dtype, seed):
    generator = torch.Generator().manual_seed(seed)
    y, means, scales = (
        (3 * torch.randn(3, *shape[::-1], generator=generator)).to(dtype).permute(0, *range(len(shape), 0, -1))
    )
    sender, scales = make(kind, method).eval(), scales.abs()
    sender.seed = seed
    z = make(kind).decompress(sender.compress(y, scales, means, seed), scales, means)
    assert (z.shape, z.dtype) == (y.shape, dtype)
    assert torch.equal(z, sender(y, scales, means)[0])
    assert ((z - y).abs() < (6.5 if kind == "gaussian" else 0.57)).all()


@pytest.mark.parametrize("method", METHODS)
def test_outliers_arrive_as_faithfully_as_the_rest(method):
    y, scales = (tensor.double() for tensor in latents(30_000))
    y[0, ::10] = torch.logspace(0.8, 6, 3000) * torch.tensor([1, -1]).repeat(1500)
    assert looks_normal((noise_of(make("gaussian", method), y, scales) * y.sign().numpy())[0, ::10])


@pytest.mark.slow
@every_channel
def test_the_bytes_do_not_depend_on_the_thread_count(kind, method):
    channel, (y, scales), found = make(kind, method), latents(50_000), []
    for count in (1, 3):
        with threads(count):
            found.append(channel.compress(y, scales))
    assert found[0] == found[1]


def test_the_bytes_carry_the_noise_scale_and_the_settings():
    y, scales = latents(5000)
    strings = rcc.GaussianChannel(0.3, "orc", chunk_bits=4).compress(y, scales, seed=77)
    assert looks_normal((rcc.GaussianChannel().decompress(strings, scales) - y) / 0.3)


def test_training_adds_noise_and_charges_the_kl():
    y, scales = latents(20_000)
    means = torch.randn_like(y)
    z, likelihoods = rcc.GaussianChannel(0.5)(y.requires_grad_() + means, scales, means)
    assert looks_normal((z - y - means).detach() / 0.5)
    expected = kl_divergence(Normal(y, 0.5), Normal(0.0, (scales**2 + 0.25).sqrt()))
    torch.testing.assert_close(-likelihoods.log(), expected.clamp_max(62.5), atol=1e-4, rtol=1e-4)
    assert torch.equal(torch.autograd.grad(z.sum(), y)[0], torch.ones_like(y))


@both_kinds
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16, torch.float16])
def test_far_elements_keep_their_rate_and_their_gradient(kind, dtype):
    y = torch.tensor([[8.0, 300.0]], dtype=dtype, requires_grad=True)
    scales = torch.full_like(y, 1.0 if kind == "uniform" else 0.1, requires_grad=True)
    with torch.autocast("cpu", torch.bfloat16):
        likelihoods = make(kind)(y, scales)[1]
    bits = -likelihoods.log2()
    assert likelihoods.dtype == torch.float32
    assert 35 < bits[0, 0] < 55 < 85 < bits[0, 1] < math.inf
    bits.sum().backward()
    assert (y.grad > 0).all()
    assert (scales.grad < 0).all()
    assert y.grad.isfinite().all()


@both_kinds
def test_simulate_keeps_the_cheap_noise_in_eval_mode(kind):
    channel, (y, scales) = make(kind).eval(), latents(100)
    assert torch.equal(channel(y, scales)[0], channel(y, scales)[0])
    rcc.configure(channel, simulate=True)
    assert not torch.equal(channel(y, scales)[0], channel(y, scales)[0])


ONES = torch.ones(2, 3)


@both_kinds
@pytest.mark.parametrize("call", ["forward", "compress"])
@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((ONES * math.nan, ONES), "y holds NaN"),
        ((ONES, ONES * math.inf), "scales holds infinity"),
        ((ONES, ONES, -ONES * math.inf), "means holds infinity"),
        ((ONES, -ONES), "negative value -1"),
        ((ONES, ONES.T), "shape \\(3, 2\\)"),
        ((ONES.long(), ONES), "floating-point"),
    ],
)
def test_bad_tensors_are_named(kind, call, arguments, message):
    with pytest.raises(rcc.RCCError, match=message):
        getattr(make(kind), call)(*arguments)


@pytest.mark.parametrize(
    ("action", "message"),
    [
        (lambda: rcc.GaussianChannel(0), "noise_scale"),
        (lambda: rcc.GaussianChannel(method="round"), "unknown method"),
        (lambda: rcc.GaussianChannel(chunk_bits=14, extra_bits=12), "extra_bits"),
        (lambda: rcc.GaussianChannel(effort=6), "effort"),
        (lambda: rcc.UniformChannel("trellis"), "cannot code the uniform channel; choose from dither"),
        (lambda: rcc.UniformChannel("orc", sharpness=2), "use dither"),
        (lambda: rcc.configure(rcc.GaussianChannel(), efort=2), "unknown setting"),
        (lambda: rcc.GaussianChannel().compress(ONES, ONES, seed=-1), "seed"),
        (lambda: rcc.GaussianChannel().compress(ONES * 1e20, ONES), "at most"),
        (lambda: rcc.GaussianChannel().compress(ONES[0, 0], ONES[0, 0]), "batch dimension"),
        (lambda: rcc.GaussianChannel().decompress([], ONES), "0 strings for a batch of 2"),
        (lambda: rcc.GaussianChannel().decompress(b"ab", ONES), "pass a list"),
    ],
)
def test_bad_settings_are_named(action, message):
    with pytest.raises(rcc.RCCError, match=message):
        action()
