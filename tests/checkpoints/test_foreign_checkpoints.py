"""Checkpoints as people have them, and models that a checkpoint could get wrong."""

import argparse
import json
import sys

import pytest
import safetensors.torch
import torch
from torch import nn

import torch_rcc as rcc
from tests import idioms
from tests.helpers import SMALL_COMPACT, scene, scene_tensor, small_model
from torch_rcc.architectures import ARCHITECTURES
from torch_rcc.checkpoints.descriptions import ModelDescription
from torch_rcc.codecs.fingerprint import fingerprint
from torch_rcc.plugin import stock
from torch_rcc.training import loop
from torch_rcc.training.recipe import Recipe

pytestmark = pytest.mark.usefixtures("model_must_run")


def prefixed(prefix, weights):
    return {prefix + name: value for name, value in weights.items()}


WRAPPINGS = {
    "compiled": lambda w: prefixed("_orig_mod.", w),
    "compiled and parallel": lambda w: {"net": prefixed("module._orig_mod.", w)},
    "compiled in part": lambda w: {name.replace("g_s.", "g_s._orig_mod."): value for name, value in w.items()},
    "lightning": lambda w: {
        "state_dict": prefixed("model.", w) | {"loss.network.weight": torch.ones(2)},
        "optimizer_states": [{"state": {0: {"step": torch.ones(())}}}],
        "hyper_parameters": argparse.Namespace(rate=0.1),
    },
    "nested": lambda w: {"run": {"codec": w, "step": torch.ones(())}},
    "beside an average": lambda w: {"ema": {name: 0 * value for name, value in w.items()}, "generator": w},
    "old names": lambda w: {name.replace(".matrices.", "._matrix"): value for name, value in w.items()},
    "no tables": lambda w: {name: value for name, value in w.items() if not name.endswith("_cdf")},
}


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["stock", "own", "compact"])
def test_weights_load_under_any_wrapper(kind, tmp_path):
    if kind == "compact":
        model = converted = ModelDescription("compact", SMALL_COMPACT).build()
    else:
        model = small_model("mbt2018") if kind == "stock" else idioms.Slices()
        converted = rcc.convert(model)
        model.update()
    for name, wrapped in WRAPPINGS.items():
        torch.save(wrapped(model.state_dict()), tmp_path / "a.ckpt")
        loaded = rcc.load_model(tmp_path / "a.ckpt", architecture=idioms.Slices if kind == "own" else None)
        assert fingerprint(loaded) == fingerprint(converted), name


def test_two_models_in_one_checkpoint_are_named(tmp_path):
    weights = small_model("mbt2018").state_dict()
    torch.save({"left": weights, "right": weights}, tmp_path / "a")
    with pytest.raises(rcc.RCCError, match=r"several models, under left\. and right\."):
        rcc.load_model(tmp_path / "a")


@pytest.mark.slow
def test_a_runs_own_state_loads_as_its_checkpoint_does(photos, tmp_path):
    options = {"channel": "uniform", "sharpness": [1, 3], "method": "dither", "steps": 1, "crop_size": 64}
    path = loop.train(photos, Recipe(options=SMALL_COMPACT, lambdas=[0.01] * 8, **options), tmp_path)
    assert rcc.load_model(tmp_path / "state.pt").compress(scene_tensor()) == rcc.load_model(path).compress(
        scene_tensor()
    )


@pytest.mark.parametrize("architecture", ["cheng2020-anchor-checkerboard", "elic2022-official"])
def test_a_checkpoint_in_the_next_compressais_layout_loads(architecture, tmp_path):
    model = small_model(architecture)
    weights = {
        name.replace(".hyper.entropy", ".z.entropy").replace(".hyper.", "."): value
        for name, value in model.state_dict().items()
    }
    torch.save(weights, tmp_path / "a")
    assert fingerprint(rcc.load_model(tmp_path / "a")) == fingerprint(rcc.convert(model))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda model: model.g_s.append(nn.Sigmoid()), "has the layer g_s.7"),
        (lambda model: model.h_s.__setitem__(1, nn.GELU()), "h_s.1 is a GELU, not a LeakyReLU"),
        (lambda model: setattr(model.h_s[1], "negative_slope", 0.2), "negative_slope of h_s.1"),
        (lambda model: setattr(model.g_a[0], "padding_mode", "reflect"), "padding_mode of g_a.0"),
        (lambda model: setattr(model.g_s[1], "inverse", False), "inverse of g_s.1"),
        (lambda model: setattr(model.g_s, "forward", lambda y: y), "g_s has its own forward"),
        (lambda model: model.g_s.register_forward_hook(lambda *args: args[2].sigmoid()), "a hook changes"),
        (lambda model: model.g_a.__setitem__(2, nn.Conv2d(8, 8, 3, 2, 1)), "g_a.2.weight has shape"),
        (lambda model: model.g_a.insert(0, nn.ReLU()), "not that architecture's"),
    ],
)
def test_a_model_that_would_load_as_another_is_not_saved(change, message, tmp_path):
    model = rcc.convert(small_model("mbt2018-mean"))
    change(model)
    with pytest.raises(rcc.RCCError, match=message):
        rcc.save_model(model, tmp_path / "a")
    assert not (tmp_path / "a").exists()


@pytest.mark.slow
def test_wrappers_and_hooks_that_only_watch_do_not_stop_saving(tmp_path):
    model = rcc.convert(small_model("mbt2018-mean"))
    model.g_s.register_forward_hook(lambda *_: None)
    rcc.save_model(nn.DataParallel(torch.compile(model)), tmp_path / "a")
    assert fingerprint(rcc.load_model(tmp_path / "a")) == fingerprint(model)


def test_a_class_of_ones_own_loads_only_as_it_was_saved_and_only_when_named(tmp_path, monkeypatch):
    (tmp_path / "trap.py").write_text("raise SystemExit('imported')")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(idioms.Slices, "__module__", "trap")
    model = rcc.convert(idioms.Slices())
    model.g_s.append(nn.Sigmoid())
    rcc.save_model(model, tmp_path / "a")
    with pytest.raises(rcc.RCCError, match=r"trap:Slices.*never imported"):
        rcc.load_model(tmp_path / "a")
    with pytest.raises(rcc.RCCError, match="never imported"):
        loop.train(tmp_path, Recipe(architecture="trap:Slices"), tmp_path / "run")
    with pytest.raises(rcc.RCCError, match=r"only the saved model has 'g_s\.3 Sigmoid'"):
        rcc.load_model(tmp_path / "a", architecture=idioms.Slices)
    assert "trap" not in sys.modules


@pytest.mark.slow
@pytest.mark.parametrize(
    ("architecture", "planes"),
    [("bmshj2018-factorized", 4), ("mbt2018-mean", 1), ("cheng2020-attn", 4), ("elic2022-official", 1)],
)
def test_models_of_other_planes_save_and_load(architecture, planes, tmp_path):
    options = ARCHITECTURES[architecture].options_of(small_model(architecture).state_dict())
    model, image = rcc.convert(stock.build(architecture, options, planes), method="trellis"), scene().convert("L")
    rcc.save_model(model, tmp_path / "a")
    torch.save(model.state_dict(), tmp_path / "b")
    data = rcc.ImageCodec(model).encode(image)
    assert rcc.ImageCodec.pretrained(tmp_path / "a").decode(data) == rcc.ImageCodec(model).decode(data)
    assert fingerprint(rcc.load_model(tmp_path / "b")) == fingerprint(model)


@pytest.mark.slow
@pytest.mark.parametrize("planes", [1, 4])
def test_models_of_other_planes_train(planes, photos, tmp_path):
    torch.save(stock.build("mbt2018-mean", {"N": 8, "M": 12}, planes).state_dict(), tmp_path / "a")
    recipe = Recipe("mbt2018-mean", steps=2, batch_size=2, crop_size=64)
    model = rcc.load_model(loop.train(photos, recipe, tmp_path / "run", init=str(tmp_path / "a")))
    assert model.g_a[0].weight.shape[:2] == (8, planes)


def test_half_precision_keeps_the_constants(tmp_path):
    model = rcc.convert(small_model("mbt2018-mean"))
    model.g_s[0].bias.data.fill_(1e6)
    rcc.save_model(model, tmp_path / "a", half=True)
    loaded = rcc.load_model(tmp_path / "a")
    assert all(torch.equal(value, loaded.get_buffer(name)) for name, value in model.named_buffers())
    assert loaded.g_a[1].beta_reparam.pedestal > 0
    assert torch.equal(loaded.g_s[0].bias, model.g_s[0].bias)
    assert torch.equal(loaded.g_a[0].weight, model.g_a[0].weight.half().float())


def described(weights, architecture, **fields):
    return safetensors.torch.save(
        weights, {"torch_rcc": json.dumps({"version": 1, "architecture": architecture} | fields)}
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    "data",
    [
        described({"a": torch.ones(1)}, "compact", options={"width": 4096}),
        described({"a": torch.ones(9000)}, "compact", options={"width": 8192}),
        described({"a": torch.ones(9000)}, "compact", options={"depths": [9000, 9000]}),
        described({"a": torch.ones(9000)}, "compact2", options={"context_width": 8192}),
        described({"a": torch.ones(9000)}, "mbt2018", options={"N": 9000, "M": 9000}),
        safetensors.torch.save(
            {
                "g_a.0.weight": torch.ones(1, 3),
                **dict.fromkeys(["g_a.0.bias"], torch.ones(9000)),
                "g_a.6.bias": torch.ones(9000),
            }
        ),
    ],
    ids=range(6),
)
def test_a_small_file_cannot_ask_for_a_huge_model(data, tmp_path):
    (tmp_path / "a").write_bytes(data)
    with torch.profiler.profile(profile_memory=True) as profile, pytest.raises(rcc.RCCError, match="cannot load"):
        rcc.load_model(tmp_path / "a")
    assert sum(max(event.self_cpu_memory_usage, 0) for event in profile.events()) < 10**8  # the models take gigabytes


def test_a_tensor_cannot_claim_more_values_than_the_file_holds(tmp_path):
    shapes = small_model("mbt2018").state_dict()
    torch.save({name: torch.ones(()).expand(value.shape) for name, value in shapes.items()}, tmp_path / "a")
    with pytest.raises(rcc.RCCError, match="does not hold that many values"):
        rcc.load_model(tmp_path / "a")


def test_a_torch_that_can_be_made_to_run_code_reads_no_pickle(tmp_path, monkeypatch):
    torch.save(small_model("mbt2018-mean").state_dict(), tmp_path / "a.pth")
    monkeypatch.setattr(torch, "__version__", "2.9.1+cpu")
    monkeypatch.setattr(torch, "load", lambda *arguments, **options: pytest.fail("the file was read"))
    for source in (tmp_path / "a.pth", "mbt2018-mean:3"):
        with pytest.raises(rcc.RCCError, match=r"CVE-2026-24747.*2\.10"):
            rcc.load_model(source)
    assert rcc.load_model("compact-v1").qualities == 8
