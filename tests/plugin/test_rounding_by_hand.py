"""The explicit slice codec, and the drop-in layers in a model that rounds by itself."""

import re
import warnings

import pytest
import torch
from compressai import latent_codecs
from torch import nn

import torch_rcc as rcc
from examples import slices
from tests import habits, idioms
from tests.helpers import factorized_in, looks_normal, scene, scene_tensor, small_model
from torch_rcc import plugin

pytestmark = pytest.mark.usefixtures("model_must_run")


@pytest.mark.slow
def test_the_slice_example_writes_what_training_promises(tmp_path, capsys):
    scene(256, 256).save(tmp_path / "a.png")
    slices.main(tmp_path / "a.png", 60)
    size, psnr, promised = map(float, re.findall(r"\d[\d.]*", capsys.readouterr().out))
    assert size == pytest.approx(promised, rel=0.1)  # the trellis corrects the priors of so short a run
    assert psnr > 18


@torch.no_grad()
def test_one_walk_serves_training_encoding_and_decoding():
    codec, y, side = slices.ChannelSlices(), torch.randn(2, 32, 8, 8), torch.randn(2, 32, 8, 8)
    for parameter in codec.correct.parameters():
        parameter.zero_()
    codec.gaussian_conditional = plugin.RCCGaussianConditional(channel=rcc.GaussianChannel(12**-0.5, "dither"))
    seen = []
    codec.predict[3].register_forward_hook(lambda _, inputs, output: seen.append(output.dtype))
    trained, coded = codec(y, side), codec.eval().compress(y, side)
    assert all(looks_normal((output["y_hat"] - y) * 12**0.5) for output in (trained, coded))
    assert torch.equal(codec.decompress(coded["strings"], coded["shape"], side)["y_hat"], coded["y_hat"])
    assert torch.equal(codec(y, side)["y_hat"], coded["y_hat"])
    assert seen == [torch.float32, *[torch.float64] * 3]


@pytest.mark.parametrize("kind", [idioms.Slices, idioms.RoundsFirst, idioms.Checkerboard, idioms.Floors])
@pytest.mark.parametrize("layer", ["entropy_bottleneck", "gaussian_conditional"])
def test_a_drop_in_layer_warns_when_the_model_rounds_around_it(kind, layer):
    model = kind()
    setattr(model, layer, plugin.RCCEntropyBottleneck(3) if "bottle" in layer else plugin.RCCGaussianConditional())
    with pytest.warns(UserWarning, match="would train on rounding.*torch_rcc.convert"):
        model(scene_tensor())


def test_a_drop_in_layer_warns_when_its_sample_is_rounded():
    with pytest.warns(UserWarning, match="drops or rounds the sample"):
        plugin.RCCGaussianConditional()(torch.randn(1, 4), torch.ones(1, 4))[0].round()


@pytest.mark.parametrize("architecture", ["bmshj2018-factorized", "mbt2018-mean", "elic2022-official"])
def test_a_model_that_uses_its_samples_gets_no_warning(architecture):
    model = rcc.convert(small_model(architecture))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        assert type(model(scene_tensor())["x_hat"]) is torch.Tensor
    assert caught == []


@pytest.mark.parametrize("dimensions", [1, 3])
@pytest.mark.parametrize("channel", ["gaussian", "uniform"])
@torch.no_grad()
def test_factorized_models_of_other_dimensions_round_trip(dimensions, channel):
    model, x = rcc.convert(factorized_in(dimensions), channel).eval(), torch.rand(2, 1, *(32, 16, 48)[:dimensions])
    assert torch.equal(model.decompress(**model.compress(x))["x_hat"], model(x)["x_hat"].clamp(0, 1))
    codec, y = rcc.convert(latent_codecs.EntropyBottleneckLatentCodec(channels=4), channel).eval(), model.g_a(x)
    coded = codec.compress(y)
    assert torch.equal(codec.decompress(coded["strings"], coded["shape"])["y_hat"], coded["y_hat"])


MODELS = {
    "factorized": lambda: rcc.convert(small_model("bmshj2018-factorized")),
    "hyperprior": lambda: rcc.convert(small_model("mbt2018-mean")),
    "autoregressive": lambda: rcc.convert(small_model("mbt2018")),
    "latent codecs": lambda: rcc.convert(small_model("elic2022-official")),
    "own methods": lambda: rcc.convert(idioms.Slices()),
    "compact": rcc.load_model,
}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", MODELS)
def test_tracing_or_exporting_a_coder_is_refused(name):
    model, x = MODELS[name]().eval(), scene_tensor()
    for record in (lambda: torch.jit.trace(model, x, strict=False), lambda: torch.export.export(model, (x,))):
        with pytest.raises(rcc.RCCError, match=r"cannot be traced or exported.*model\.g_a"):
            record()
    if name != "compact":
        assert torch.allclose(torch.jit.trace(model.g_a, x)(x.flip(3)), model.g_a(x.flip(3)))


@pytest.mark.slow
@pytest.mark.parametrize("name", list(MODELS)[1:])
@pytest.mark.parametrize("training", [True, False])
def test_an_unpadded_size_gets_advice(name, training):
    model = MODELS[name]().train(training)
    for method in (model, model.compress):
        with pytest.raises(rcc.RCCError, match=r"multiples of.*ImageCodec"):
            method(scene_tensor(100, 80))


def next_hyperprior(codec, y=None, strings=None, shape=None):
    """Does the work of the hyperprior codec in CompressAI's next layout, which holds h_a, h_s and z itself."""
    if strings is not None:
        side = codec.h_s(codec.z.decompress(strings[-1:], shape["z"])["y_hat"])
        return codec.y.decompress(strings[:-1], shape["y"], side)
    hyper = codec.z.compress(codec.h_a(y))
    main = codec.y.compress(y, codec.h_s(hyper["y_hat"]))
    return {"strings": main["strings"] + hyper["strings"], "shape": {"y": main["shape"], "z": hyper["shape"]}}


def next_forward(codec, y):
    hyper = codec.z(codec.h_a(y))
    main = codec.y(y, codec.h_s(hyper["y_hat"]))
    return {"y_hat": main["y_hat"], "likelihoods": {"y": main["likelihoods"]["y"], "z": hyper["likelihoods"]["y"]}}


@pytest.mark.slow
@pytest.mark.usefixtures("model_must_run")
def test_a_latent_codec_in_the_next_compressais_layout_takes_the_general_route(monkeypatch):
    kind, model = latent_codecs.HyperpriorLatentCodec, small_model("elic2022-official")
    monkeypatch.setattr(kind, "forward", next_forward)
    monkeypatch.setattr(kind, "compress", next_hyperprior)
    monkeypatch.setattr(kind, "decompress", lambda codec, strings, shape: next_hyperprior(codec, None, strings, shape))
    codec = model.latent_codec
    codec.h_a, codec.h_s = codec.hyper.h_a, codec.hyper.h_s
    codec.z = latent_codecs.EntropyBottleneckLatentCodec(codec.hyper.entropy_bottleneck)
    del codec.hyper, codec.latent_codec
    converted, x = rcc.convert(model, "gated"), scene_tensor()
    converted(x)["x_hat"].sum().backward()
    assert converted.latent_codec.h_s[0].weight.grad.any()
    tensors = rcc.TensorCodec(converted)
    assert torch.allclose(
        tensors.decode(tensors.encode(x))["x_hat"].clamp(0, 1), converted.eval()(x)["x_hat"], atol=1e-5
    )


def test_a_function_that_closes_over_a_weight_follows_the_converted_copy():
    model = habits.Coding()
    model.shift = nn.Parameter(torch.zeros(()))
    model.offset = lambda x: model.shift
    converted = rcc.convert(model, "uniform")
    assert converted.offset(None) is converted.shift is not model.shift
