"""What the recipes of the larger models need: widening, varied photos, and forms of layers that suit a GPU."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from torch.optim.swa_utils import AveragedModel

import torch_rcc as rcc
from tests.helpers import ROOT, grainy, scene, scene_tensor
from torch_rcc.channels.gate import KNOTS, STRENGTH_KNOTS, curves_at
from torch_rcc.checkpoints.descriptions import description_of
from torch_rcc.training import loop
from torch_rcc.training.muon import Muon
from torch_rcc.training.objective import Objective
from torch_rcc.training.photos import Photos
from torch_rcc.training.recipe import Recipe
from torch_rcc.training.start import starting_model
from torch_rcc.training.variations import recoloured
from torch_rcc.training.weights import RunningAverage
from torch_rcc.zoo.shared import layers

BASE = Recipe.load(ROOT / "models" / "base-v1")


def test_a_widened_model_starts_where_the_smaller_one_is():
    crops, losses = (255 * scene_tensor(128, 128, batch=2)).byte(), []
    widened = starting_model(BASE, "compact-v2")[0]
    for model in (rcc.load_model("compact-v2").train(), widened):
        torch.manual_seed(0)
        losses.append(Objective(model, BASE)(crops, torch.tensor([1.0, 7.0])).loss.item())
    assert losses[1] == pytest.approx(losses[0], rel=0.03)
    assert description_of(widened).options == description_of(rcc.load_model("base-v1")).options


@pytest.mark.parametrize("options", [{"width": 64}, {"depths": [2, 8]}, {"groups": [32, 64, 224]}])
def test_a_model_is_never_cut_down(options):
    with pytest.raises(rcc.RCCError, match=r"do not fit the recipe's options; they have .*128"):
        starting_model(replace(BASE, options=options), "compact-v2")


@pytest.mark.slow
@pytest.mark.parametrize(("name", "init"), [("base-v1", "compact-v2"), ("visual-v2", "base-v1")])
def test_the_recipes_run(name, init, photos, tmp_path, monkeypatch):
    monkeypatch.setattr(loop, "try_checkpoint", lambda *arguments: False)
    small = {"steps": 1, "batch_size": 1, "crop_size": 64, "compile": False, "workers": 0, "hold_out_every": 0}
    recipe = replace(Recipe.load(ROOT / "models" / name), precision="float32", **small)
    codec = rcc.ImageCodec.pretrained(loop.train(photos, recipe, tmp_path / "run", init=init))
    assert np.abs(np.asarray(codec.estimate(scene()).image, float) - scene()).mean() < 6


def test_a_jpeg_is_always_reduced_whatever_its_name(tmp_path):
    grainy(200, 100).save(tmp_path / "a.png", "jpeg")
    grainy(200, 100).save(tmp_path / "b.jpg", "png")
    widths = []
    for seed in (0, 1):
        photos = Photos([tmp_path / "a.png", tmp_path / "b.jpg"], 16, 3, print, scale_seed=seed)
        widths.append([photos.at(number).shape[2] for number in range(photos.count)])
        assert all(torch.equal(photo, photos.at(number)) for number, photo in enumerate(photos.all()))
        assert max(widths[-1][:2]) <= 168 and widths[-1][2] == 200 > widths[-1][3]
    assert widths[0] != widths[1]


def test_recolouring_changes_its_share_a_little_and_keeps_alpha():
    crops = torch.full((400, 4, 2, 2), 128, dtype=torch.uint8)
    changes = recoloured(crops, 0.3).int() - 128
    assert 0.22 < changes.flatten(1).any(1).float().mean() < 0.38
    assert 15 < changes.abs().max() < 32 and not changes[:, 3].any()


@pytest.mark.parametrize("count", [0, 5, 20_000])
@pytest.mark.parametrize("as_on_a_gpu", [False, True])
def test_the_gates_curves_have_the_gradient_of_a_plain_look_up(count, as_on_a_gpu, monkeypatch):
    monkeypatch.setattr("torch_rcc.channels.gate.can_check_cheaply", lambda tensor: not as_on_a_gpu)
    curves, x = torch.randn(5, KNOTS, dtype=torch.float64), 3 * torch.randn(count, dtype=torch.float64)
    inputs, weights = (curves.requires_grad_(), x.requires_grad_()), torch.randn(5, count)
    places = ((x - STRENGTH_KNOTS[0]) / STRENGTH_KNOTS[1]).clamp(0, KNOTS - 1.001)
    plain = torch.lerp(curves[:, places.long()], curves[:, places.long() + 1], places.frac())
    with torch.profiler.profile() as profile:
        ours = torch.stack(curves_at(curves, STRENGTH_KNOTS, x))
        gradients = torch.autograd.grad((ours * weights).sum(), inputs)
    torch.testing.assert_close((ours, *gradients), (plain, *torch.autograd.grad((plain * weights).sum(), inputs)))
    assert not {"aten::scatter_add_", "aten::index_add_", "aten::index_put_"} & {each.name for each in profile.events()}


@pytest.mark.slow
@pytest.mark.parametrize(
    "build", [lambda: layers.Conv(8, 64, 4, 2), lambda: layers.Conv(8, 64, 3), lambda: layers.Depthwise(8)]
)
def test_a_convolution_that_is_hidden_from_the_compiler_is_the_same(build, monkeypatch):
    layer, x, results = build(), torch.randn(2, 6, 10, 8, requires_grad=True), []
    for is_hidden in (False, True):
        monkeypatch.setattr(layers, "is_compiled_for_training", lambda x, is_hidden=is_hidden: is_hidden)
        output = (torch.compile(layer, backend="aot_eager", fullgraph=True) if is_hidden else layer)(x)
        results.append((output, *torch.autograd.grad(output.square().sum(), (x, *layer.parameters()))))
    torch.testing.assert_close(*results, rtol=1e-4, atol=1e-4)
    assert "convolve" in layer(x).grad_fn.next_functions[0][0].name()


def test_the_running_average_is_that_of_torch():
    def blend(average, latest, count):
        return torch.lerp(average, latest, max(9 / (10 + int(count)), 0.6))

    model = torch.nn.Sequential(torch.nn.Linear(3, 3), torch.nn.BatchNorm1d(3))
    ours, theirs = RunningAverage(model, 0.4), AveragedModel(model, avg_fn=blend)
    for _ in range(9):
        torch.nn.init.normal_(model[0].weight)
        model(torch.randn(4, 3))
        ours.update(model)
        theirs.update_parameters(model)
    torch.testing.assert_close(ours.state_dict(), theirs.state_dict())


def test_muon_updates_a_stack_as_each_alone_and_skips_without_a_trace():
    together, alone = ([torch.full((8, 6), 0.1, requires_grad=True) for _ in range(3)] for _ in range(2))
    stacked, singles = Muon(together, 0.01, 0.1), [Muon([each], 0.01, 0.1) for each in alone]
    for step in range(4):
        for number, pair in enumerate(zip(together, alone, strict=True)):
            pair[0].grad = pair[1].grad = None if number == step else torch.randn(8, 6)
        stacked.found_inf = torch.zeros(())
        for optimiser in (stacked, *singles):
            optimiser.step()
        for each in together:
            each.grad = torch.full((8, 6), torch.nan)
        stacked.found_inf = torch.ones(())
        stacked.step()
    torch.testing.assert_close(together, alone, atol=2e-4, rtol=0)
    assert (together[0] - 0.1).abs().mean() > 2e-3
