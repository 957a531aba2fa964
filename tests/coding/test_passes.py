"""A message that comes in many short passes, or as many small items, stays near its KL and stays faithful."""

import numpy as np
import pytest
import torch

import torch_rcc as rcc
from benchmarks.latents import faithfulness, kl_bits, synthetic_latents
from tests.coding.test_trellis import assert_faithful
from tests.helpers import looks_normal
from torch_rcc.coding.methods.trellis import gaussian


def send(ys, scales, channel=None):
    """Return the samples of all passes end to end, and the string's bits."""
    channel = channel or rcc.GaussianChannel(method="trellis")
    sender, scales = channel.sender(seed=1), [torch.tensor(each)[None] for each in scales]
    sent = [sender.send(torch.tensor(y)[None], prior) for y, prior in zip(ys, scales, strict=True)]
    receiver = channel.receiver(strings := sender.finish())
    assert all(torch.equal(receiver.receive(prior), z) for prior, z in zip(scales, sent, strict=True))
    receiver.finish()
    return torch.cat(sent, 1)[0].numpy(), 8 * len(strings[0])


@pytest.mark.slow
@pytest.mark.parametrize(("bits", "most"), [(1000, 1.055), (300, 1.08), (100, 1.12)])
def test_a_latent_in_short_passes(bits, most):
    y, scales = synthetic_latents(300_000, seed=3, tails=0.7)
    passes = round(kl_bits(y, scales) / bits)
    z, size = send(np.array_split(y, passes), np.array_split(scales, passes))
    errors = faithfulness(y, scales, z)
    assert 1 < size / kl_bits(y, scales) < most
    assert abs(errors.slope_error) < 0.05
    assert abs(errors.variance_error) < 0.05


@pytest.mark.slow
@pytest.mark.parametrize(("bits", "most"), [(16, 1.27), (100, 1.17)])
@pytest.mark.parametrize("told", [1, 0], ids=["known", "scales of 0"])
def test_weak_steps_whose_power_drifts(bits, most, told):
    powers = 2 ** (2 * bits * 2 ** np.linspace(-1, 1, 6000 // bits) / 3072) - 1
    scales = np.sqrt(powers)[:, None].repeat(3072, 1)
    y = scales * np.random.default_rng(0).normal(size=scales.shape)
    z, size = send(y, told * scales)
    assert_faithful(y.ravel(), z)
    assert 1 < size / kl_bits(y, scales) < most


@pytest.mark.slow
@pytest.mark.parametrize(("elements", "most"), [(5, 1.4), (20, 1.16), (32, 1.12), (128, 1.06)])
def test_short_frames_of_strong_elements(elements, most):
    scales = np.tile(np.linspace(1, 5, elements), (8000 // elements, 1))
    y = scales * np.random.default_rng(1).normal(size=scales.shape)
    z, size = send(y, scales)
    assert_faithful(y.ravel(), z)
    assert 1 < size / kl_bits(y, scales) < most


def test_short_passes_whose_signal_fills_a_part_of_their_prior_are_corrected():
    true = np.tile(np.where(np.arange(1024) < 256, 4.0, 0), (10, 1))
    y = true * np.random.default_rng(5).normal(size=true.shape)
    z, size = send(y, 0 * true + 2)
    assert_faithful(y.ravel(), z)
    assert size < 1.25 * kl_bits(y, true) < 0.6 * kl_bits(y, 0 * true + 2)


def test_sudden_changes_between_passes_are_coded_right():
    """Each row is the true scale and the prior's, for five passes. A spike follows each stretch of silence."""
    changes = [(0, 0), (3, 0.01), (0, 0), (0.2, 500), (1e6, 0.2), (1, 1), (0, 40), (40, 0), (0.1, 0)] * 2
    true, scales = np.repeat(changes, 5, axis=0).T[:, :, None].repeat(400, 2)
    y = true * np.random.default_rng(2).normal(size=true.shape)
    spikes = np.flatnonzero(true[:, 0] == 0)[4::5]
    y[spikes, 7] = true[spikes, 7] = np.geomspace(3, 1e8, len(spikes))
    z, size = send(y, scales)
    noise = z.reshape(y.shape) - y
    assert abs(noise).max() < 5
    assert abs(noise.var(axis=1) - 1).max() < 0.3
    assert looks_normal(noise)
    assert size < 1.1 * kl_bits(y, true)


@pytest.mark.slow
@pytest.mark.parametrize("spike", [2.5, 30.0])
def test_a_lone_spike_in_silence_has_normal_noise(spike):
    y = torch.zeros(1000, 100, dtype=torch.float64).index_fill(1, torch.tensor([3]), spike)
    assert looks_normal(rcc.GaussianChannel(method="trellis").sender().send(y, 0 * y)[:, 3] - spike)


@pytest.mark.slow
def test_the_check_adds_up_passes_that_are_each_too_short_to_fail(monkeypatch):
    find_path, random = gaussian.find_path, np.random.default_rng(3)

    def deaf(*given):
        return find_path(*given)._replace(values=random.normal(size=100))

    monkeypatch.setattr(gaussian, "find_path", deaf)
    y, sender = torch.tensor(0.25 * random.normal(size=(600, 1, 100))), rcc.GaussianChannel(method="trellis").sender()
    z = torch.stack([sender.send(each, 0 * each + 0.25) for each in y])
    assert abs((z[:3] * y[:3]).sum() / (y[:3] ** 2).sum()) < 0.5  # the first passes got through without their signal
    assert (z * y).sum() / (y * y).sum() > 0.85


def test_a_small_item_of_a_batch_pays_few_bytes_and_is_right_on_average():
    scales = torch.full((400, 600), 0.2, dtype=torch.float64)
    y, channel = scales * torch.randn_like(scales), rcc.GaussianChannel(method="trellis")
    strings = channel.compress(y, scales)
    assert_faithful(y.numpy().ravel(), channel.decompress(strings, scales).numpy().ravel())
    assert 8 * sum(map(len, strings)) < 1.1 * kl_bits(y.numpy(), scales.numpy()) + 64 * len(y)


@pytest.mark.parametrize(("elements", "log_scale"), [(16, -0.7), (32, -3.0), (64, -1.5)])
def test_small_posteriors_in_passes(elements, log_scale):
    scales = (log_scale + 0.3 * torch.randn(4000 // elements, 1, elements, dtype=torch.float64)).exp().clamp_max(1)
    means, layer = (1 - scales**2).sqrt() * torch.randn_like(scales), rcc.PosteriorChannel("trellis")
    sender, prior = layer.sender(), (0 * means[0], 0 * means[0] + 1)
    z = torch.stack([sender.send(*pair, *prior) for pair in zip(means, scales, strict=True)])
    assert looks_normal((z - means) / scales)
    assert 8 * len(sender.finish()[0]) < 1.08 * layer.train()(means, scales)[1].sum() + 8 * len(z)


def test_a_gated_latent_in_141_passes_is_hardly_larger_than_in_one():
    y, scales = (each * 12**-0.5 for each in synthetic_latents(141 * 500, seed=4))
    y[:: len(y) // 20] = 9  # outliers
    whole, in_passes = (send(*(np.split(each, n) for each in (y, scales)), rcc.GatedChannel(1))[1] for n in (1, 141))
    assert whole < in_passes < whole + 141 * 8


@pytest.mark.parametrize("method", ["trellis", "dither"])
def test_a_long_stream_keeps_few_bytes_at_either_end(method):
    channel, scales, total = rcc.GaussianChannel(method=method), torch.full((1, 500), 50.0), 0
    sender, receiver = channel.sender(), channel.receiver([b""])
    for number in range(150):
        z = sender.send(50 * torch.randn(1, 500), scales)
        packet = sender.flush()[0]
        total += len(packet)
        for piece in (packet[: number % 7], packet[number % 7 :]):
            receiver.feed([piece])
        assert torch.equal(receiver.receive(scales), z)
    assert len(receiver._streams[0]._reader._coder.data) < 3000 < total / 15
    assert sender._encoders[0]._packets._coder.state["position"] < 1000
    assert len(getattr(sender._encoders[0]._writer, "_calls", ())) == 0
    receiver.feed(sender.finish())
    receiver.finish()
