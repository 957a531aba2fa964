"""A sender and its receiver always have the same samples, whatever the precisions, and whatever was refused."""

import warnings
from itertools import permutations

import pytest
import torch

import torch_rcc as rcc
from tests import habits, signals
from tests.helpers import scene_tensor, uncorrelated

CHANNELS = {
    "trellis": lambda: rcc.GaussianChannel(method="trellis"),
    "dither": lambda: rcc.GaussianChannel(method="dither"),
    "gated": lambda: rcc.GatedChannel(1),
    "uniform": lambda: rcc.UniformChannel(),
}


@pytest.mark.parametrize("name", CHANNELS)
@pytest.mark.parametrize("dtypes", permutations([torch.bfloat16, torch.float32, torch.float64], 2), ids=str)
def test_both_sides_get_one_sample_in_any_mix_of_precisions(name, dtypes):
    channel, y, scales = CHANNELS[name]().eval(), (5 * torch.randn(2, 99)).to(dtypes[0]), torch.full((2, 99), 5.0)
    sender = channel.sender()
    first = sender.send(y, scales.to(dtypes[1]))
    second = sender.send(y, 1 + first.abs(), first)
    receiver = channel.receiver(sender.finish())
    assert torch.equal(receiver.receive(scales.to(dtypes[1])), first)
    assert torch.equal(receiver.receive(1 + first.abs(), first), second)
    receiver.finish()
    assert channel(y, scales.to(dtypes[1]))[0].dtype == y.dtype


@pytest.mark.parametrize("name", CHANNELS)
@pytest.mark.parametrize("flushes", [False, True])
def test_a_refused_pass_leaves_no_trace(name, flushes):
    channel, y, scales = CHANNELS[name](), 3 * torch.randn(2, 99), torch.full((2, 99), 3.0)

    def packets(is_refused):
        sender, found = channel.sender(), []
        for _ in range(3):
            if is_refused:
                with pytest.raises(rcc.RCCError, match="can be coded"):
                    sender.send(y * torch.tensor([[1.0], [1e13]]), scales)
            sender.send(y, scales)
            found += sender.flush() if flushes else []
        return found + sender.finish()

    assert packets(is_refused=True) == packets(is_refused=False)


def test_a_refused_first_pass_does_not_fix_the_size_of_the_batch():
    sender = rcc.GaussianChannel(method="trellis").sender()
    with pytest.raises(rcc.RCCError):
        sender.send(torch.full((2, 9), 1e13), torch.ones(2, 9))
    sender.send(torch.ones(3, 9), torch.ones(3, 9))
    assert len(sender.finish()) == 3


def test_a_vector_without_a_batch_axis_gets_one_warning():
    y = torch.randn(50)
    for layer in (rcc.GaussianChannel(method="trellis"), rcc.PosteriorChannel("trellis")):
        with pytest.warns(UserWarning, match=r"50 strings of one value.*tensor\[None\]") as caught:
            layer.compress(y, torch.ones(50))
        assert [each.filename for each in caught] == [__file__]
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        rcc.GaussianChannel(method="trellis").compress(y[None], torch.ones(1, 50))
        rcc.TensorCodec(signals.Direct()).encode(y)


@pytest.mark.slow
@pytest.mark.parametrize("is_converted", [False, True])
def test_no_item_of_one_seed_has_the_noise_of_an_item_of_another(is_converted):
    model, x = signals.OwnMethods(), torch.randn(1, 1, 2048).expand(3, -1, -1)
    if is_converted:
        model, x = rcc.convert(habits.Coding(), "gaussian", "dither"), scene_tensor(32, 32).expand(3, -1, -1, -1)
    rcc.configure(model, method="dither")
    codec = rcc.TensorCodec(model)
    noises = torch.cat([codec.decode(codec.encode(x, seed=seed))["x_hat"] - x for seed in (0, 1)])
    assert all(uncorrelated(first, second) for first, second in permutations(noises, 2))


def test_no_layer_of_one_seed_has_the_noise_of_a_layer_of_another():
    class Twice(signals.Direct):
        def __init__(self):
            super().__init__()
            self.channel, self.other = (rcc.GaussianChannel(method="dither") for _ in range(2))

        def forward(self, x):
            return torch.cat([layer(x, torch.ones_like(x))[0] for layer in (self.channel, self.other)])

    codec, x = rcc.TensorCodec(Twice()), torch.zeros(1, 2000)
    noises = torch.cat([codec.decode(codec.encode(x, seed=seed)) for seed in (0, 1)])
    assert all(uncorrelated(first, second) for first, second in permutations(noises, 2))
