"""Models whose priors cannot be computed in float64."""

import pytest
import torch
from torch import nn

import torch_rcc as rcc
from tests import habits
from tests.adapter.test_forward_codec import OurLayers
from tests.helpers import scene, scene_tensor, small_model

pytestmark = pytest.mark.usefixtures("model_must_run")


class Scan(nn.Module):
    """Stands for a kernel that has no float64."""

    def forward(self, x):
        assert x.float().dtype == torch.float32, "no such kernel"
        return x


def with_scan(model):
    owner = model.latent_codec.hyper if hasattr(model, "latent_codec") else model
    owner.h_s = nn.Sequential(owner.h_s, Scan())
    return model


def with_strict_scan(model):
    def check(layer, inputs):
        assert inputs[0].dtype == torch.float32, "no such kernel"

    for name, layer in model.named_modules():
        if isinstance(layer, nn.Conv2d | nn.ConvTranspose2d) and not name.startswith("g_"):
            layer.register_forward_pre_hook(check)
    return model


@pytest.mark.slow
@pytest.mark.parametrize("kind", [habits.Coding, habits.OnlyForward], ids=lambda kind: kind.__name__)
def test_the_refusal_names_the_option_which_is_saved_and_kept(kind, tmp_path):
    with pytest.raises(rcc.RCCError, match=r"float64.*no such kernel.*portable=False"):
        rcc.convert(with_scan(kind()), "gated")
    model = rcc.convert(with_scan(kind()), "gated", portable=False)
    rcc.save_model(model, tmp_path / "model")
    loaded = rcc.load_model(tmp_path / "model", architecture=lambda: with_scan(kind()))
    assert habits.received_db(model, receiver=loaded) > habits.RIGHT_DB
    assert habits.received_db(rcc.convert(loaded, "uniform")) > habits.RIGHT_DB


@pytest.mark.slow
@pytest.mark.parametrize("architecture", ["mbt2018-mean", "mbt2018", "elic2022-official"])
def test_a_stock_model_keeps_its_precision(architecture):
    x = scene_tensor()
    with pytest.raises(rcc.RCCError, match="portable=False"):
        rcc.convert(with_strict_scan(small_model(architecture)), "gated").eval().compress(x)
    model = rcc.convert(with_strict_scan(small_model(architecture)), "gated", portable=False).eval()
    coded = model.compress(x)
    x_hat = model.decompress(coded["strings"], coded["shape"])["x_hat"]
    assert torch.allclose(x_hat, model(x)["x_hat"].clamp(0, 1), atol=1e-5)


@pytest.mark.slow
def test_a_class_may_say_so_itself():
    model = with_scan(OurLayers())
    with pytest.raises(rcc.RCCError, match="rcc_portable = False"):
        rcc.ImageCodec(model).encode(scene())
    model.rcc_portable = False
    assert habits.received_db(model) > habits.RIGHT_DB


@pytest.mark.slow
def test_priors_that_differ_in_their_last_digits_decode_right_or_are_refused():
    class Jitter(nn.Module):
        size = 0.0

        def forward(self, x):
            return x * (1 + Jitter.size)

    model = habits.Coding()
    model.h_s = nn.Sequential(model.h_s, Jitter())
    codec = rcc.TensorCodec(rcc.convert(model, "gated", portable=False))
    data = codec.encode(scene_tensor(128, 128))
    wanted = codec.decode(data)["x_hat"]
    Jitter.size = 1e-7
    assert torch.allclose(codec.decode(data)["x_hat"], wanted, atol=1e-4)
    Jitter.size = 0.5
    with pytest.raises(rcc.RCCError, match="portable"):
        codec.decode(data)
