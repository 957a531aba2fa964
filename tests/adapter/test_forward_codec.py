"""Codecs that are derived from a ``forward``."""

import json
import math
import pickle
import re
from itertools import product

import pytest
import torch
import torch.nn.functional as F
from torch import nn
from torch.utils._python_dispatch import TorchDispatchMode

import torch_rcc as rcc
from examples import hierarchical_vae
from tests import habits
from tests.habits import RIGHT_DB, WIDTH, OnlyForward, combined, received_db
from tests.helpers import grainy, scene, scene_tensor, small_model
from torch_rcc.cli import main

pytestmark = pytest.mark.usefixtures("model_must_run")


class OurLayers(habits.Transforms):
    """Three kinds of layer. One is called twice, and fills a buffer in place."""

    def __init__(self):
        super().__init__()
        self.top, self.middle = rcc.PosteriorChannel("trellis"), rcc.UniformChannel()
        self.bottom = rcc.GaussianChannel(0.29, "trellis")

    def forward(self, x):
        y = self.g_a(x)
        hyper = self.h_a(y)
        coarse = F.avg_pool2d(hyper, 2)
        top = F.interpolate(self.top(coarse, torch.full_like(coarse, 0.3))[0], size=hyper.shape[2:])
        scales, means = self.prior(self.middle(hyper, hyper.new_ones(hyper.shape), top)[0])
        y_hat = torch.zeros_like(y)
        y_hat[:, ::2] = self.bottom(y[:, ::2], scales[:, ::2], means[:, ::2])[0]
        y_hat[:, 1::2] = self.bottom(y[:, 1::2], scales[:, 1::2] + y_hat[:, ::2].clone().abs() / 9)[0]
        return self.g_s(y_hat)


class Unimplemented(OnlyForward):
    def compress(self, x):
        raise NotImplementedError("see the paper")

    def decompress(self, strings, shape):
        pass


class ChecksAndLogs(OnlyForward):
    def forward(self, x):
        assert x.min() >= 0 and not x.isnan().any()
        output = super().forward(x)
        return output | {"psnr": -10 * math.log10(F.mse_loss(output["x_hat"], x).item())}


class FromStockCodecs(nn.Module):
    def __init__(self):
        super().__init__()
        stock = small_model("cheng2020-anchor-checkerboard")
        self.g_a, self.codec, self.g_s = stock.g_a, stock.latent_codec, stock.g_s

    def forward(self, x):
        output = self.codec(self.g_a(x))
        return {"x_hat": self.g_s(output["y_hat"]), "likelihoods": output["likelihoods"]}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("parts", "channel"),
    [
        *product([(OnlyForward,), (habits.RoundsAgain, OnlyForward)], ["gated", "gaussian", "uniform"]),
        ((Unimplemented,), "uniform"),
        ((ChecksAndLogs,), "gated"),
    ],
    ids=str,
)
def test_a_converted_forward_is_a_codec(parts, channel):
    model, x = rcc.convert(combined(*parts), channel, "dither"), scene_tensor()
    assert received_db(model) > RIGHT_DB
    assert torch.equal(model.eval()(x)["x_hat"].clamp(0, 1), model.decompress(**model.compress(x))["x_hat"])
    model.train()(x)["x_hat"].sum().backward()
    assert model.g_a.weight.grad.abs().sum() > 0


@pytest.mark.slow
def test_a_model_of_our_layers_needs_no_conversion_and_is_left_as_it_is():
    model = OurLayers()
    assert received_db(model) > RIGHT_DB
    assert received_db(model, grainy(1100, 60)) > RIGHT_DB
    assert (type(model), model.training, model.bottom.simulate) == (OurLayers, True, False)


@pytest.mark.slow
def test_compressais_latent_codecs_and_pickling_work_inside_a_forward():
    model, x = rcc.convert(FromStockCodecs(), "gated").eval(), scene_tensor(batch=2)
    again = pickle.loads(pickle.dumps(model))
    assert torch.equal(model(x)["x_hat"].clamp(0, 1), again.decompress(**model.compress(x))["x_hat"])


def test_layers_with_one_prior_get_noise_of_their_own():
    class Twice(nn.Module):
        def __init__(self):
            super().__init__()
            self.layers = nn.ModuleList(rcc.GaussianChannel(0.1, "dither") for _ in range(2))

        def forward(self, x):
            return sum(layer(x, torch.ones_like(x))[0] for layer in self.layers) / 2

    codec, x = rcc.TensorCodec(Twice()), scene_tensor()
    assert (codec.decode(codec.encode(x)) - x).std() == pytest.approx(0.1 / 2**0.5, rel=0.05)


def test_decoding_runs_no_analysis_and_predicts_in_float64():
    class Convolutions(TorchDispatchMode):
        def __torch_dispatch__(self, operator, types, args=(), kwargs=None):
            if operator is torch.ops.aten.convolution.default and not args[0].is_meta:
                seen.add((args[0].shape[1], args[6], args[0].dtype))  # its input's width, and if it is transposed
            return operator(*args, **kwargs or {})

    codec, seen = rcc.ImageCodec(OurLayers()), set()
    data = codec.encode(grainy())
    with Convolutions():
        codec.decode(data)
    assert seen == {(2, True, torch.float64), (WIDTH, True, torch.float32)}


LEAKS = {
    "a skip connection": (lambda x, y, y_hat: y_hat + 0.01 * y, "its picture depends"),
    "a written part": (lambda x, y, y_hat: y_hat.index_copy_(1, torch.tensor([0]), y[:, :1]), "its picture depends"),
    "a number": (lambda x, y, y_hat: y_hat * (1 + float(x.max())), "reads a number"),
    "an array": (lambda x, y, y_hat: y_hat + x.detach().numpy().mean(), "reads a number"),
    "a branch": (lambda x, y, y_hat: y_hat + 1 if x.mean() > 0.5 else y_hat, "reads a number"),
    "own noise": (lambda x, y, y_hat: y_hat + torch.randn_like(y_hat), "random numbers"),
    "own rounding": (lambda x, y, y_hat: y + ((y + 0.5).floor() - y).detach(), "its picture depends"),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", LEAKS)
def test_what_no_channel_carried_is_refused_by_cause(name):
    class Leaks(OnlyForward):
        def forward(self, x):
            y_hat, likelihoods = self.quantised(y := self.g_a(x))
            return {"x_hat": self.g_s(LEAKS[name][0](x, y, y_hat)), "likelihoods": likelihoods}

    with pytest.raises(rcc.RCCError, match=f"cannot convert Leaks: .*{LEAKS[name][1]}"):
        rcc.convert(Leaks(), "uniform")


def test_a_prior_from_the_clean_latent_is_refused_with_its_layer():
    class Peeks(OurLayers):
        def forward(self, x):
            y = self.g_a(x)
            return self.g_s(self.bottom(y, y.abs())[0])

    with pytest.raises(rcc.RCCError, match="Peeks cannot code pictures: the prior of its layer bottom depends"):
        rcc.ImageCodec(Peeks()).encode(grainy())


@pytest.mark.slow
def test_a_branch_that_the_examples_miss_is_refused_by_the_encoder():
    class Rarely(OnlyForward):
        def forward(self, x):
            output = super().forward(x)
            return output | {"x_hat": output["x_hat"] + 0.1 * torch.equal(x[:, 0], x[:, 1])}

    codec = rcc.ImageCodec(rcc.convert(Rarely(), "uniform"))
    with pytest.raises(rcc.RCCError, match="reads a number"):
        codec.encode(grainy().convert("L"))


def test_a_model_with_no_layer_of_ours_is_told_what_to_do():
    with pytest.raises(rcc.RCCError, match=r"torch_rcc\.GatedChannel"):
        rcc.ImageCodec(habits.Transforms())


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", ["tests.habits:OnlyForward", "tests.adapter.test_forward_codec:OurLayers"], ids=["converted", "ours"]
)
def test_every_command_takes_it(name, grainy_photos, tmp_path):
    photos = grainy_photos

    def run(*line):
        assert main([*map(str, line), "--architecture", name]) == 0

    (tmp_path / "recipe.toml").write_text("steps = 2\nbatch_size = 2\ncrop_size = 32\nhold_out_every = 3\n")
    model, tuned, coded = tmp_path / "run" / "model.safetensors", tmp_path / "tuned", tmp_path / "a.rcc"
    run("train", photos, "--recipe", tmp_path, "-o", tmp_path / "run")
    run("train", photos, "--recipe", tmp_path, "-o", tmp_path / "run", "--resume", "--steps", 3)
    run("calibrate", model, photos, "-o", tuned, "--steps", 2)
    run("compress", photos / "0.png", "-o", coded, "--model", tuned)
    run("decompress", coded, "-o", tmp_path / "a.png", "--model", tuned)
    run("eval", photos, "-o", tmp_path / "results", "--model", model, "--baselines")
    (curve,) = (tmp_path / "results").glob("*.json")
    assert json.loads(curve.read_text())["results"]["psnr-rgb"][0] > 25


@pytest.mark.slow
def test_the_example_writes_what_training_promises(tmp_path, capsys):
    scene(256, 256).save(tmp_path / "a.png")
    hierarchical_vae.main(tmp_path / "a.png", 150, tmp_path / "a.rcc")
    size, psnr, promised = map(float, re.findall(r"\d[\d.]*", capsys.readouterr().out))
    assert size == (tmp_path / "a.rcc").stat().st_size == pytest.approx(promised, rel=0.2)
    assert psnr > 22


@pytest.mark.slow
def test_eval_estimates_the_rounding_of_a_model_that_has_only_a_forward(photos, tmp_path):
    torch.save((model := OnlyForward().eval()).state_dict(), tmp_path / "model.pth")
    named = ["--model", str(tmp_path / "model.pth"), "--architecture", "tests.habits:OnlyForward"]
    assert (
        main(
            [
                "eval",
                str(photos),
                "-o",
                str(tmp_path / "out"),
                *named,
                "--channel",
                "rounding",
                "--estimate",
                "--baselines",
            ]
        )
        == 0
    )
    (curve,) = (json.loads(path.read_text()) for path in (tmp_path / "out").glob("*.json"))
    x = F.pad(scene_tensor(96, 64, batch=3), (0, 32, 0, 0), "replicate")
    bits = -sum(float(part.detach().log2().sum()) for part in model(x)["likelihoods"].values())
    assert curve["name"] == "OnlyForward, rounding, estimate"
    assert curve["results"]["bpp"] == [pytest.approx(bits / (3 * 96 * 64), rel=1e-3)]
