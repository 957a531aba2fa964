import numpy as np
import pytest
import torch
from scipy import stats

import torch_rcc as rcc
from benchmarks.latents import faithfulness, kl_bits, synthetic_latents
from tests.helpers import looks_normal, uncorrelated
from torch_rcc.coding.arithmetic.priors import scale_bins_of
from torch_rcc.coding.methods.trellis import gaussian
from torch_rcc.coding.methods.trellis.check import are_plausible, sums_of

Y, SCALES = synthetic_latents(60_000, seed=99)


def is_faithful(y, z, scale_bins):
    return are_plausible(sums_of(y, z, scale_bins))


def send(y, scales, method="trellis", seed=0, **settings):
    channel, scales = rcc.GaussianChannel(method=method, **settings), torch.from_numpy(scales)[None]
    strings = channel.compress(torch.from_numpy(y)[None], scales, seed=seed)
    return channel.decompress(strings, scales)[0].numpy(), 8 * len(strings[0])


@pytest.mark.slow
def test_more_effort_writes_fewer_bytes_and_every_effort_is_faithful():
    y, scales = synthetic_latents(300_000, seed=98)
    ratios = []
    for effort in range(1, 6):
        z, bits = send(y, scales, effort=effort)
        errors = faithfulness(y, scales, z)
        assert abs(errors.slope_error) < 0.06
        assert abs(errors.variance_error) < 0.08
        ratios.append(bits / kl_bits(y, scales))
    assert ratios[0] > ratios[2] > ratios[4]
    assert ratios[0] < 1.1
    assert ratios[2] < 1.05
    assert ratios[4] < 1.04


RANDOM = np.random.default_rng(5)
EXTREME = 10 ** RANDOM.uniform(-4, 4, len(Y))
HARD_CASES = {
    "scales from 1e-4 to 1e4": (EXTREME * RANDOM.normal(size=len(Y)), EXTREME),
    "prior too narrow": (4 * Y, SCALES),
    "prior too wide": (Y / 4, SCALES),
    "prior wrong both ways": (Y * RANDOM.choice([0.25, 4], len(Y)), SCALES),
    "an outlier in a dead element": (np.where(SCALES.min() == SCALES, 1000, Y), SCALES),
    "constant zero": (0 * Y, 0 * Y + 1),
    "constant three": (0 * Y + 3, 0 * Y + 1),
    "constant under mixed scales": (np.ones(8000), SCALES[:8000]),
}


@pytest.mark.parametrize("name", HARD_CASES)
def test_it_holds_up(name):
    y, scales = HARD_CASES[name]
    z, bits = send(y, scales)
    noise = z - y
    assert abs(noise.var() - 1) < 0.06
    assert abs(np.mean(noise * np.sign(y))) < 0.06
    assert stats.kstest(noise, "norm").statistic < 0.025
    assert abs(noise).max() < 6.5
    assert bits < 1.7 * kl_bits(y, scales)


@pytest.mark.parametrize(("count", "seeds"), [(1, 1500), (10, 300), (40, 100), (1000, 10)])
def test_small_tensors_are_faithful(count, seeds):
    y, scales = (torch.from_numpy(array[SCALES > 0.1][:count]).expand(seeds, -1) for array in (Y, SCALES))
    z, _ = rcc.GaussianChannel(method="trellis").eval()(y, scales)
    assert looks_normal(z - y)


@pytest.mark.slow
def test_each_element_is_faithful_over_seeds():
    y, scales = (torch.from_numpy(array[SCALES > 0.1][:1500]).expand(1500, -1) for array in (Y, SCALES))
    assert kl_bits(y[0].numpy(), scales[0].numpy()) > 400  # enough for the trellis itself
    noise = (rcc.GaussianChannel(method="trellis").eval()(y, scales)[0] - y).numpy()
    assert abs(noise.mean(0)).max() < 0.2
    assert abs(noise.var(0) - 1).max() < 0.15
    assert abs(np.diag(np.corrcoef(noise.T), 1)).max() < 0.11


def test_the_encoders_own_check_rejects_wrong_noise():
    noise, rest = RANDOM.normal(size=len(Y)), (scale_bins_of(SCALES),)
    assert is_faithful(Y, Y + noise, *rest)
    assert not is_faithful(Y, Y + 1.15 * noise, *rest)
    assert not is_faithful(Y, 0.8 * Y + noise, *rest)


@pytest.mark.parametrize(("scale", "slope"), [(0.05, 0.38), (0.1, 0.78), (0.3, 0.63)])
@pytest.mark.parametrize("told", [1, 0])
def test_the_check_sees_a_weak_signal_fade(scale, slope, told):
    y, noise = RANDOM.normal(size=(2, round(3000 / scale**2))) * [[scale], [1]]
    scale_bins = scale_bins_of(np.full(len(y), scale * told))
    assert is_faithful(y, y + noise, scale_bins)
    assert not is_faithful(y, slope * y + noise, scale_bins)


@pytest.mark.parametrize("is_hybrid_broken", [False, True])
def test_a_sample_that_fails_the_check_is_never_returned(is_hybrid_broken, monkeypatch):
    find_path = gaussian.find_path
    y = 0.3 * RANDOM.normal(size=20_000)
    monkeypatch.setattr(
        gaussian, "find_path", lambda *given: find_path(*given)._replace(values=RANDOM.normal(size=len(y)))
    )
    if is_hybrid_broken:
        monkeypatch.setattr(gaussian.hybrid, "encode", lambda *_: RANDOM.normal(size=len(y)))
    z, bits = send(y, 0 * y + 0.3)
    assert_faithful(y, z, 0.04)
    assert (bits > 2 * kl_bits(y, 0 * y + 0.3)) == is_hybrid_broken  # dither is far larger


def assert_faithful(y, z, tolerance=0.01):
    assert (z - y) @ y / (y @ y) == pytest.approx(0, abs=tolerance + 3.5 / (y @ y) ** 0.5)
    assert (z - y).var() == pytest.approx(1, abs=0.02 + 4 / len(y) ** 0.5)
    assert stats.kstest(z - y, "norm").statistic < 0.008 + 2 / len(y) ** 0.5


@pytest.mark.slow
@pytest.mark.parametrize("scale", [0.05, 0.1, 0.15, 0.3, 0.6, 1.0])
@pytest.mark.parametrize("told", [1, 0], ids=["known", "scales of 0"])
def test_a_weak_signal_arrives_whole_near_its_kl(scale, told):
    scales = np.full(round(8000 / scale**2), scale)
    y = scales * np.random.default_rng(1).normal(size=len(scales))
    z, bits = send(y, scales * told)
    assert_faithful(y, z)
    assert uncorrelated((z - y)[1:], (z - y)[:-1])
    assert 1 < bits / kl_bits(y, scales) < 1.11


@pytest.mark.slow
@pytest.mark.parametrize("method", ["orc", "hybrid"])
def test_the_chunked_methods_do_not_drop_a_weak_signal_either(method):
    y = 0.04 * np.random.default_rng(2).normal(size=1_500_000)
    assert_faithful(y, send(y, 0 * y + 0.04, method, extra_bits=4, chunk_bits=4)[0], 0.06)


def test_weak_elements_beside_strong_ones_are_coded_if_they_matter():
    scales = np.where(np.arange(1_000_000) % 500, 0.05, 20)
    y = scales * np.random.default_rng(3).normal(size=len(scales))
    z, bits = send(y, scales)
    assert_faithful(y[scales < 1], z[scales < 1], 0.03)
    assert bits < 1.07 * kl_bits(y, scales)


ROWS, COLUMNS = np.mgrid[:128, :256]
PARTS = {
    "a flat sky": ROWS >= 64,
    "a stripe": COLUMNS >= 180,
    "a disc": np.hypot(ROWS - 60, COLUMNS - 100) < 55,
    "every fourth column": COLUMNS % 4 == 0,
    "a spectrum under a sky": (ROWS >= 50) * 8 / (8 + COLUMNS),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", PARTS)
@pytest.mark.parametrize("scale", [1, 5])
def test_a_signal_in_part_of_the_tensor_needs_no_prior(name, scale):
    scales = scale * np.stack([PARTS[name]] * 6).astype(float)
    y = scales * np.random.default_rng(4).normal(size=scales.shape)
    z, bits = send(y, 0 * scales)
    assert_faithful(y.ravel(), z.ravel(), 0.02)
    assert bits < 1.22 * kl_bits(y, scales)


@pytest.mark.parametrize("error", [1 / 300, 1 / 4, 4, 300])
def test_a_prior_that_is_far_off_costs_little(error):
    y, scales = synthetic_latents(60_000, seed=5, tails=0)
    z, bits = send(y, scales * error)
    assert_faithful(y, z)
    assert bits < 1.12 * kl_bits(y, scales)


def test_channels_whose_scales_are_a_little_off_are_corrected():
    scales = np.full((32, 2048), 3.0)
    true = scales * np.exp(np.random.default_rng(6).uniform(-0.22, 0.22, (32, 1)))
    y = true * np.random.default_rng(7).normal(size=true.shape)
    assert send(y, scales)[1] < send(y.ravel(), scales.ravel())[1] - 300


def test_no_signal_costs_a_header():
    z, bits = send(np.zeros(50_000), np.zeros(50_000))
    assert bits <= 8 * 6
    assert looks_normal(z)


def test_a_few_bits_among_many_silent_elements_arrive():
    scales = np.where(np.arange(40_000) % 1000, 0, 0.75)
    ys = scales * np.random.default_rng(8).normal(size=(100, len(scales)))
    zs, is_live = np.array([send(y, scales, seed=seed)[0] for seed, y in enumerate(ys)]), scales > 0
    assert_faithful(ys[:, is_live].ravel(), zs[:, is_live].ravel(), 0.06)
    assert looks_normal(zs[0, ~is_live])


@pytest.mark.slow
def test_each_weak_element_is_faithful_over_seeds():
    y = torch.from_numpy(0.4 * np.random.default_rng(8).normal(size=700)).expand(2000, -1)  # a path of about 75 steps
    noise = (rcc.GaussianChannel(method="trellis").eval()(y, 0 * y + 0.4)[0] - y).numpy()
    assert abs(noise.mean(0)).max() < 0.15
    assert abs(noise.var(0) - 1).max() < 0.15
    assert noise.mean(0) @ y[0].numpy() / float(y[0] @ y[0]) == pytest.approx(0, abs=0.02)


@pytest.mark.parametrize(("share", "size", "scale"), [(0.01, 3, 0.3), (0.003, 3, 0.3), (0.03, -3, 0.3), (0.02, 3, 1.0)])
def test_spikes_do_not_take_the_noise_from_the_zeros_between_them(share, size, scale):
    is_spike = torch.rand(1, 40_000) < share
    y, channel = size * is_spike.float(), rcc.GaussianChannel(method="trellis").eval()
    noise = channel(y, torch.full_like(y, scale))[0] - y
    assert noise[~is_spike].var() == pytest.approx(1, abs=0.04)
    assert abs(noise[is_spike].mean()) < 3.5 / is_spike.sum() ** 0.5
