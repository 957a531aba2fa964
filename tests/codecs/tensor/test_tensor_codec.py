"""TensorCodec, around models of any route, layout and output."""

import copy
import pickle
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from torch import nn

import torch_rcc as rcc
from tests import habits, signals
from tests.helpers import factorized_in, scene, scene_tensor, small_model
from tests.signals import GAIN, Direct, Framed, Predicted, RawSound, Rows
from torch_rcc.adapter import model as adapter
from torch_rcc.codecs.tensor.message import Message


def received(model, x, shared=None, **options):
    receiver = rcc.TensorCodec(copy.deepcopy(model))
    return receiver.decode(rcc.TensorCodec(model).encode(x, shared=shared, **options), shared=shared)


def assert_right(x_hat, x):
    assert x_hat.shape == x.shape
    assert float((x_hat - x).square().mean().sqrt()) == pytest.approx(0.05, rel=0.15)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "shape", "padded"),
    [
        (Framed(), (2, 1, 1001), (2, 1, 1008)),
        (Framed(10), (1, 1, 995), (1, 1, 1000)),
        (Framed(600), (1, 1, 599), (1, 1, 600)),
        (Framed(4, 2), (3, 1, 13, 8), (3, 1, 16, 8)),
        (Framed(2, 3), (1, 1, 3, 14, 15), (1, 1, 4, 14, 16)),
        (Rows(), (50, 12), (50, 12)),
        (Rows(), (2, 33, 12), (2, 33, 12)),
        (RawSound(), (2, 345), (2, 400)),
        (Direct(), (700,), (700,)),
        (Direct(), (2, 3, 2, 3, 4, 5), (2, 3, 2, 3, 4, 5)),
    ],
    ids=lambda each: type(each).__name__ if isinstance(each, nn.Module) else "x".join(map(str, each)),
)
def test_any_layout_and_length_comes_back_with_the_least_padding(model, shape, padded):
    x = torch.randn(shape)
    data = rcc.TensorCodec(model).encode(x)
    output = rcc.TensorCodec(copy.deepcopy(model)).decode(data)
    assert_right(output["x_hat"] if isinstance(output, dict) else output[0] if isinstance(output, tuple) else output, x)
    assert Message.unpack(data).padded_shape == padded


def test_a_batch_is_one_string_with_about_20_bytes_around_it():
    data = rcc.TensorCodec(Rows()).encode(torch.randn(50, 12))
    ((string,),) = Message.unpack(data).items
    assert len(data) - len(string) <= 20
    assert 8 * len(string) < 1.1 * 600 * np.log2(signals.GAIN)


class Result(NamedTuple):
    bits: torch.Tensor
    logits: torch.Tensor
    latent: torch.Tensor


def test_the_output_keeps_its_structure_without_what_a_decoder_cannot_know():
    class Classifier(Framed):
        def forward(self, x):
            z, likelihoods = self.send(y := self.analysis(x))
            return {"result": Result(-likelihoods.log2().sum(), z.mean(2), z), "y": y, "peak": x.max().item()}

    x = torch.randn(2, 1, 1001)
    output = received(model := Classifier(), x)
    assert (output.keys(), type(output["result"]), output["result"].bits) == ({"result"}, Result, None)
    assert_right(output["result"].latent, model.analysis(x).detach())
    assert torch.allclose(output["result"].logits, output["result"].latent.mean(2), atol=1e-6)


def test_an_output_that_depends_on_the_input_is_refused():
    class Peeks(Framed):
        def forward(self, x):
            return {"logits": self.send(self.analysis(x))[0].mean(2) + x.mean()}

    with pytest.raises(rcc.RCCError, match="Peeks cannot code tensors: all of its output depends"):
        rcc.TensorCodec(Peeks()).encode(torch.randn(1, 1, 64))


def test_whole_numbers_reach_the_model_as_they_are():
    class Tokens(Direct):
        def __init__(self):
            super().__init__()
            self.embedding = nn.Embedding.from_pretrained(torch.eye(9))

        def forward(self, tokens):
            return self.send(self.embedding(tokens))[0].argmax(-1)

    tokens = torch.randint(9, (3, 17))
    assert torch.equal(received(Tokens(), tokens.numpy()), tokens)


def unconverted():
    (model := small_model("mbt2018-mean")).update()
    return model.eval()


@pytest.mark.slow
@pytest.mark.parametrize(
    "build",
    [
        lambda: rcc.load_model("compact-v2"),
        lambda: rcc.convert(small_model("mbt2018-mean"), "gated"),
        lambda: rcc.convert(small_model("elic2022-official"), "gated"),
        lambda: rcc.convert(habits.Coding(), "gated"),
        lambda: rcc.convert(habits.OnlyForward(), "gated"),
        unconverted,
    ],
    ids=["ours", "stock", "latent codecs", "intercepted", "converted forward", "rounding"],
)
def test_every_route_gives_what_forward_gives_and_does_not_clamp(build):
    model, x = build().eval(), 3 * scene_tensor(batch=2) - 1
    with torch.no_grad():
        wanted = model(x[:1])["x_hat"]
    output = received(model, x)
    assert output.keys() == {"x_hat"}
    assert wanted.min() < 0 and output["x_hat"].min() < 0
    assert (output["x_hat"][:1] - wanted).abs().mean() < 0.03
    assert received(model, x[..., :50, :7])["x_hat"].shape == (2, 3, 50, 7)


def test_a_converted_model_of_sound_and_a_quality():
    codec, x = rcc.TensorCodec(rcc.convert(factorized_in(1), "gated")), 100 * torch.randn(2, 1, 2001)
    low, high = (codec.encode(x, quality=quality) for quality in (1, 8))
    assert len(low) < 0.9 * len(high)
    assert codec.decode(low)["x_hat"].shape == x.shape


@pytest.mark.slow
def test_own_methods_may_return_features():
    class Features(habits.Coding):
        def forward(self, x):
            y_hat, likelihoods = self.quantised(self.g_a(x))
            return {"features": y_hat, "likelihoods": likelihoods}

        def decompress(self, strings, shape):
            scales, means = self.prior(self.bottleneck.decompress(strings[1], shape))
            return self.conditional.decompress(strings[0], self.conditional.build_indexes(scales), means=means)

    model, x = rcc.convert(Features(), "gated"), scene_tensor(96, 48)
    assert (received(model, x)["features"] - model.g_a(x)).std() < 0.4
    assert model.train()(x)["features"].requires_grad
    with pytest.raises(rcc.RCCError, match=r"fails on the shape \(1, 3, 40, 96\).*axis 2 may be 16, 32, 48 and so on"):
        rcc.TensorCodec(model).encode(x[:, :, :40])
    with pytest.raises(rcc.RCCError, match=r"no picture comes back from it.*TensorCodec"):
        rcc.ImageCodec(model).encode(scene())


@pytest.mark.slow
def test_a_model_that_fails_in_the_probe_is_told_to_give_an_example(tmp_path):
    class Clips(habits.OnlyForward):
        def forward(self, x):
            batch, frames, planes, height, width = x.shape
            output = super().forward(x.reshape(batch * frames, planes, height, width))
            return output | {"x_hat": output["x_hat"].unflatten(0, (batch, frames))}

    with pytest.raises(rcc.RCCError, match=r"cannot convert Clips: .* example="):
        rcc.convert(Clips(), "gated")
    x = scene_tensor(40, 20, batch=3)[None]
    rcc.save_model(rcc.convert(Clips(), "gated", example=x), tmp_path / "model")
    assert 0.005 < (received(rcc.load_model(tmp_path / "model", architecture=Clips), x)["x_hat"] - x).std() < 0.03


@pytest.mark.parametrize(
    ("x", "cause"),
    [
        ([1.0], "must be a tensor or an array, not list"),
        (torch.zeros(()), "1 to 15 axes"),
        (torch.zeros(1, 1, 0), "cannot be coded"),
        (torch.zeros(1).expand(1, 1, 2**40), "268,435,456 values"),
        (torch.full((1, 1, 16), torch.nan), "NaN"),
        (torch.zeros(1, 2, 16), r"takes the shape \(1, 1, 64\); axis 2 may be 16, 32, 48"),
        (torch.zeros(1, 1, 16).to_sparse(), "dense"),
        (np.array([[["a"]]]), "dtype"),
    ],
    ids=lambda each: each if isinstance(each, str) else "",
)
def test_a_bad_input_is_named(x, cause):
    with pytest.raises(rcc.RCCError, match=cause):
        rcc.TensorCodec(Framed()).encode(x)


def test_damage_other_models_and_absurd_sizes_are_refused(codec):
    tensors, x = rcc.TensorCodec(model := Framed()), torch.randn(1, 1, 160)
    data = tensors.encode(x)
    for at in range(len(data)):
        for damaged in (data[:at], data[:at] + bytes([data[at] ^ 16]) + data[at + 1 :]):
            with pytest.raises(rcc.RCCError, match=r"damaged|truncated|empty|not .* TensorCodec|version"):
                tensors.decode(damaged)
    with pytest.raises(rcc.RCCError, match="cannot be coded"):
        tensors.decode(replace(Message.unpack(data), padded_shape=(1, 1, 2**40)).pack())
    with pytest.raises(rcc.RCCError, match="ImageCodec"):
        tensors.decode(codec.encode(scene()))
    with pytest.raises(rcc.RCCError, match="TensorCodec"):
        codec.decode(data)
    model.synthesis.weight.data *= 2
    with pytest.raises(rcc.RCCError, match="wrong model"):
        tensors.decode(data)


def test_a_decoder_whose_code_differs_is_refused():
    class Louder(Framed):
        gain = 1.0

        def forward(self, x):
            return self.gain * super().forward(x)["x_hat"]

    data = rcc.TensorCodec(model := Louder()).encode(torch.randn(1, 1, 160) / 1000)
    model.gain = 1.05
    with pytest.raises(rcc.RCCError, match="wrong output"):
        rcc.TensorCodec(model).decode(data)


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float64], ids=str)
def test_the_output_has_the_models_dtype_and_a_codec_pickles(dtype):
    codec, x = rcc.TensorCodec(Framed().to(dtype)), torch.randn(1, 1, 800)
    x_hat = pickle.loads(pickle.dumps(codec)).decode(codec.encode(x, seed=3))["x_hat"]
    assert x_hat.dtype == dtype
    assert_right(x_hat, x)
    assert codec.encode(x, seed=3) != codec.encode(x)


def test_shared_tensors_are_padded_with_the_input_and_never_stored():
    codec, x = rcc.TensorCodec(Predicted()), torch.randn(2, 1, 30, 41)
    shared = {"references": [x + 0.05 * torch.randn_like(x) for _ in range(2)]}
    data = codec.encode(x, shared=shared)
    assert len(data) < x.numel() / 8
    assert_right(rcc.TensorCodec(Predicted()).decode(data, shared=shared)["x_hat"], x)
    first, second = shared["references"]
    nudged = first.clone()
    nudged[0, 0, 0, 0] = nudged[0, 0, 0, 0].nextafter(torch.tensor(9.0))
    for other in ([nudged, second], [second, first], [first]):
        with pytest.raises(rcc.RCCError, match="wrong shared tensors"):
            codec.decode(data, shared={"references": other})
    with pytest.raises(rcc.RCCError, match="encoded with shared tensors"):
        codec.decode(data)
    with pytest.raises(rcc.RCCError, match="in both arguments and shared"):
        codec.encode(x, arguments=shared, shared=shared)
    with pytest.raises(rcc.RCCError, match=r"needs the argument references; .* shared="):
        codec.encode(x)


@pytest.mark.slow
def test_a_latent_of_the_padded_input_is_shared_with_a_converted_model():
    class Conditioned(habits.OnlyForward):
        def forward(self, x, previous):
            y_hat = self.conditional(self.g_a(x), torch.ones_like(previous), previous)[0]
            return {"x_hat": self.g_s(y_hat), "latent": y_hat}

    model, x = (
        rcc.convert(Conditioned(), "gated", arguments={"previous": torch.zeros(1, 48, 8, 12)}),
        scene_tensor(47, 30),
    )
    first = received(model, x, {"previous": torch.zeros(1, 48, 8, 12)})
    assert 0.005 < (received(model, x, {"previous": first["latent"]})["x_hat"] - x).std() < 0.03


@pytest.mark.slow
def test_recurrent_layers_may_analyse_predict_and_synthesise():
    class Recurrent(Direct):
        def __init__(self):
            super().__init__()
            self.layers = nn.ModuleList(kind(5, 5, batch_first=True) for kind in (nn.LSTM, nn.LSTM, nn.GRU))

        def forward(self, x):
            first = self.send(self.layers[0](x)[0])[0]
            second = self.channel(GAIN * x, 1 + GAIN * self.layers[1](first)[0].abs())[0] / GAIN
            return second, self.layers[2](second)[0]

    x = torch.randn(2, 40, 5)
    x_hat, features = received(model := Recurrent(), x)
    assert_right(x_hat, x)
    assert torch.allclose(features, model.layers[2](x_hat)[0], atol=1e-5)


@pytest.mark.slow
def test_a_classifier_of_a_usual_fixed_size_converts():
    class Classifier(habits.OnlyForward):
        def forward(self, x):
            return self.quantised(self.g_a(x))[0].flatten(1) @ torch.eye(48 * 8 * 8)[:, :10]

    x = scene_tensor(32, 32, batch=2)
    assert (
        received(model := rcc.convert(Classifier(), "gated"), x) - model.g_a(x).flatten(1)[:, :10]
    ).abs().max() < 1.5


def test_a_shared_latent_and_a_stored_tensor():
    class Recurrent(Framed):
        def forward(self, x, previous, gains):
            z = self.channel(gains * self.analysis(x), torch.ones_like(previous), gains * previous)[0]
            return self.synthesis(z / gains)

    model, x = Recurrent(), torch.randn(1, 1, 1600)
    shared, arguments = {"previous": model.analysis(x).detach()}, {"gains": torch.full((16, 1), 20.0)}
    assert_right(received(model, x, shared, arguments=arguments), x)


@pytest.mark.slow
@pytest.mark.usefixtures("model_must_run")
@pytest.mark.parametrize("route", ["forward", "intercepted"])
def test_a_picture_and_its_references_are_cut_into_the_same_tiles(route):
    image = scene(1100, 21).convert("L" if route == "forward" else "RGB")
    x = torch.tensor(np.atleast_3d(image)).permute(2, 0, 1)[None] / 255
    model, shared = Predicted(), {"references": [x + 0.02, x]}
    if route == "intercepted":
        model = rcc.convert(signals.Referenced(), "gated", arguments={"reference": scene_tensor()})
        shared = {"reference": x + 0.02}
    data = rcc.ImageCodec(model).encode(image, shared=shared)
    assert len(data) < 0.7 * x.numel()
    decoded = rcc.ImageCodec(copy.deepcopy(model)).decode(data, shared=shared)
    assert 2 < (np.asarray(decoded, float) - np.asarray(image)).std() < 14
    estimate = rcc.ImageCodec(model).estimate(image, shared=shared).image
    assert 2 < (np.asarray(estimate, float) - np.asarray(image)).std() < 14
    with pytest.raises(rcc.RCCError, match="encoded with shared tensors"):
        rcc.ImageCodec(model).decode(data)


@pytest.mark.slow
def test_each_item_of_a_batch_gets_its_own_reference():
    model = rcc.convert(signals.Referenced(), "gated", arguments={"reference": scene_tensor()})
    x = 3 * scene_tensor(30, 20, batch=2)
    assert 0.005 < (received(model, x, {"reference": x + 0.1})["x_hat"] - x).std() < 0.03


def test_a_model_is_examined_once_until_it_changes(monkeypatch):
    calls, examine = [], adapter.examine
    monkeypatch.setattr(adapter, "examine", lambda model: calls.append(1) or examine(model))
    model, x = Framed(), torch.randn(1, 1, 64)
    data = rcc.TensorCodec(model).encode(x)
    rcc.TensorCodec(model).decode(data)
    model.analysis.weight.data *= 2
    rcc.configure(model.eval(), seed=5)
    rcc.TensorCodec(model).encode(F.pad(x, (0, 9)))
    assert len(calls) == 1
    model.synthesis = nn.Sequential(model.synthesis, nn.Tanh())
    rcc.TensorCodec(model).encode(x)
    assert len(calls) == 2
