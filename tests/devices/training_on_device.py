"""Training never waits for the second device, and a captured step is the eager one. ``test_devices.py`` runs it."""

import random
from dataclasses import replace

import pytest
import torch
from torch import nn

import torch_rcc as rcc
from tests import habits, idioms
from tests.devices import elsewhere
from tests.devices.elsewhere import DEVICE, NAME
from tests.devices.on_device import RECIPES, on_device, traffic_of  # noqa: F401 (a fixture)
from tests.helpers import scene_tensor
from torch_rcc.training import capture, device_crops, loop
from torch_rcc.training.capture_obstacles import ObstacleWatcher
from torch_rcc.training.data import Batches
from torch_rcc.training.device_crops import DeviceCrops
from torch_rcc.training.objective import Objective
from torch_rcc.training.optimisers import Optimisers
from torch_rcc.training.photos import Photos
from torch_rcc.training.run_folder import Run
from torch_rcc.training.start import starting_model
from torch_rcc.training.step import TrainingStep
from torch_rcc.training.weights import RunningAverage

RECIPES = RECIPES | {"compact2 visual": replace(RECIPES["compact2"], metric="ssimulacra2", matrix_learning_rate=0.01)}
del RECIPES["mbt2018-mean rounding"]  # CompressAI's own entropy bottleneck waits
CROPS = (255 * scene_tensor()).byte()


@pytest.mark.parametrize("name", RECIPES)
def test_a_whole_step_neither_waits_nor_uploads(name):
    model, recipe = starting_model(RECIPES[name])
    objective, crops = Objective(model, recipe).to(DEVICE), CROPS.to(DEVICE)
    optimisers = Optimisers(model, recipe, DEVICE, torch.float32)
    run = Run(model, RunningAverage(model, 0.9).to(DEVICE), optimisers, recipe, None, None)
    step = TrainingStep(run, objective, objective)
    assert traffic_of(lambda: (optimisers.set_rates(0), step(crops, objective.quality_indexes_at(1, 1)))) == {}
    quality_indexes = objective.quality_indexes_at(1, 2)
    with ObstacleWatcher(objective) as watcher:
        result = step(crops, quality_indexes)
    assert watcher.obstacle is None and result[-1] == 1


@pytest.mark.parametrize("build", [lambda: idioms.built(idioms.Slices), habits.OnlyForward])
def test_a_users_model_neither_waits_nor_uploads_in_a_users_loop(build):
    model, x = rcc.convert(build(), "gated").to(DEVICE).train(), scene_tensor().to(DEVICE)

    def step():
        output = model(x)
        (output["x_hat"].sum() + sum(each.log().sum() for each in output["likelihoods"].values())).backward()

    assert traffic_of(step) == {}


@pytest.fixture
def graphs(monkeypatch):
    monkeypatch.setattr(capture, "graphs_on", lambda device: imitation)
    monkeypatch.setattr(torch, "compile", lambda function: function)
    monkeypatch.setattr(loop, "try_checkpoint", lambda *arguments: False)
    imitation = elsewhere.Graphs()
    return imitation


def trained(photos, recipe, folder, **options):
    loop.train(photos, recipe, folder, device=NAME, **options)
    state = torch.load(folder / "state.pt")
    return {key: state[key] for key in ("model", "optimisers", "average", "skipped")}


def overflowing(x_hat, x):
    """A distortion that is not finite on about a third of the batches."""
    return (x_hat - x).square() / (torch.rand((), device=x.device) > 0.3)


@pytest.mark.parametrize("name", ["compact", "mbt2018 gated"])
def test_a_captured_run_gives_the_weights_of_an_eager_one(name, graphs, photos, tmp_path):
    recipe = replace(RECIPES[name], steps=9, warmup_steps=7, ema_decay=0.9, hold_out_every=0, graphics_share=0.2)
    options = {"distortion": f"{__name__}:overflowing"}
    eager = trained(photos, recipe, tmp_path / "eager", **options)
    captured = trained(photos, replace(recipe, compile=True), tmp_path / "captured", **options)
    assert graphs.replays == 4 and 0 < eager["skipped"] < 6
    torch.testing.assert_close(captured, eager, atol=0, rtol=0)


class Counting(nn.Module):
    calls = 0

    def forward(self, x):
        self.calls += 1
        return x


OBSTACLES = {
    "reads a value on the host, at line": lambda x: x * x.max().item(),
    "reads a value": lambda x: x[x > 0],
    "reads a": lambda x: x.cpu(),
    "sends a tensor": lambda x: x.new_tensor([1.0, 2.0]),
    "sends a": lambda x: x[[0]],
    "sends": lambda x: torch.ones(2).to(x.device),
    "random numbers on the CPU": lambda x: x * torch.rand(()),
    "from Python or NumPy": lambda x: x * random.random(),
    "assigns to calls": Counting(),
}


@pytest.mark.parametrize("cause", OBSTACLES)
def test_what_a_graph_cannot_repeat_is_found(cause):
    work, x = OBSTACLES[cause], torch.ones(2, device=DEVICE)
    with ObstacleWatcher(work if isinstance(work, nn.Module) else nn.Identity()) as watcher:
        work(x)
    assert cause in watcher.obstacle


def waiting(x_hat, x):
    return (x_hat - x).square() * float(x.max())


def test_a_step_that_cannot_be_captured_trains_with_one_note(graphs, photos, tmp_path, capsys, monkeypatch):
    recipe = replace(RECIPES["mbt2018-mean gated"], steps=6, hold_out_every=0, compile=True)
    trained(photos, recipe, tmp_path / "waiting", distortion=f"{__name__}:waiting")
    assert capsys.readouterr().err.count("one CUDA graph, since it reads a value on the host, at line") == 1
    monkeypatch.setattr(graphs, "capture", lambda work: 1 / 0)
    failed = trained(photos, recipe, tmp_path / "failed")
    assert capsys.readouterr().err.count("since recording it failed") == 1 and not graphs.replays
    torch.testing.assert_close(failed, trained(photos, replace(recipe, compile=False), tmp_path / "eager"))


def test_a_run_waits_only_when_it_logs(graphs, photos, tmp_path, monkeypatch):
    monkeypatch.setattr(loop._ProgressWriter, "checkpoint", lambda writer: None)
    recipe, counts = replace(RECIPES["bmshj2018-factorized gaussian"], hold_out_every=0), []
    for steps in (3, 3, 21):
        elsewhere.traffic.clear()
        loop.train(photos, replace(recipe, steps=steps), tmp_path / "run", device=NAME)
        counts.append(elsewhere.traffic.copy())
    assert counts[2] - counts[1] == {"wait": 1}


def test_crops_on_the_device_are_those_of_the_workers(photos, monkeypatch):
    recipe = replace(RECIPES["compact"], batch_size=400, crop_size=16, texture_tries=2, recolour_share=0.5)
    source = Photos(sorted(photos.iterdir()), 16, 3, print, scale_seed=0)
    kept = DeviceCrops.if_worthwhile(source, recipe, 0, DEVICE)
    assert traffic_of(lambda: kept[0]) == {}
    assert torch.equal(kept[3], kept[3]) and not torch.equal(kept[3], kept[4])
    ours, theirs = kept[0].cpu().float(), Batches(source, recipe, 0)[0].float()
    assert ours.shape == theirs.shape
    for statistic in (lambda x: x.mean((0, 2, 3)), lambda x: x.std(), lambda x: x.diff().abs().mean()):
        torch.testing.assert_close(statistic(ours), statistic(theirs), rtol=0.06, atol=0)
    monkeypatch.setattr(device_crops, "CACHE_BYTES", 50_000)
    assert DeviceCrops.if_worthwhile(source, recipe, 0, DEVICE) is None
