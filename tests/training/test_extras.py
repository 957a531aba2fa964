"""Freezing, averaging, the best checkpoint, a user's distortion, folders, and what a run prints."""

import re
import shutil
from dataclasses import replace

import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import torch_rcc as rcc
from tests.helpers import ROOT, scene, small_model
from tests.training.test_training import SMALL, STOCK, digest
from torch_rcc.training import loop
from torch_rcc.training import photos as photo_module
from torch_rcc.training.data import Batches
from torch_rcc.training.photos import Photos
from torch_rcc.training.recipe import Recipe
from torch_rcc.training.start import starting_model

HERE = "tests.training.test_extras"


@pytest.mark.slow
def test_frozen_parts_stay_as_they_were(photos, tmp_path):
    recipe = replace(STOCK, freeze=["g_a", "h_*.0.weight"], matrix_learning_rate=0.01, weight_decay=0.1, ema_decay=0.5)
    before, after = starting_model(recipe)[0], rcc.load_model(loop.train(photos, recipe, tmp_path / "run"))
    same = {name for name, value in before.named_parameters() if torch.equal(value, after.get_parameter(name))}
    frozen = {"h_a.0.weight", "h_s.0.weight", *(f"g_a.{name}" for name, _ in before.g_a.named_parameters())}
    assert frozen <= same
    assert not same & {"g_s.0.weight", "h_a.0.bias", "h_s.2.weight"}


@pytest.mark.parametrize(("freeze", "message"), [(["g"], "parts are .*g_a"), (["*"], "nothing is left"), ([1], "str")])
def test_a_bad_freeze_is_named(freeze, message):
    with pytest.raises(rcc.RCCError, match=message):
        starting_model(replace(STOCK, freeze=freeze))


@pytest.mark.slow
def test_the_average_is_written_and_resumes(photos, tmp_path):
    recipe, run, weights = replace(STOCK, ema_decay=0.1, decay_share=0), tmp_path / "stopped", []
    for steps in (1, 2):
        loop.train(photos, replace(recipe, steps=steps), run, resume=True)
        weights.append(rcc.load_model(run / "state.pt").g_s[0].weight)
    average = rcc.load_model(run / "model.safetensors").g_s[0].weight
    assert torch.allclose(average, 0.1 * weights[0] + 0.9 * weights[1], atol=1e-7, rtol=0)
    assert not torch.allclose(average, weights[1], atol=1e-6, rtol=0)
    loop.train(photos, replace(recipe, steps=2), tmp_path / "whole")
    assert digest(tmp_path / "whole") == digest(run)


@pytest.mark.slow
def test_the_best_checkpoint_outlasts_worse_ones_and_a_resume(photos, tmp_path, monkeypatch):
    losses, recipe, run = iter([3.0, 1.0, 2.0]), replace(STOCK, decay_share=0), tmp_path / "run"
    monkeypatch.setattr(loop, "validate", lambda *arguments: next(losses))
    best = loop.train(photos, replace(recipe, steps=4), run).read_bytes()
    assert loop.train(photos, recipe, run, resume=True).read_bytes() != best
    assert (run / "best.safetensors").read_bytes() == best


@pytest.mark.slow
def test_a_replaced_run_leaves_no_best_checkpoint_behind(photos, tmp_path):
    loop.train(photos, replace(STOCK, steps=1), tmp_path / "run")
    loop.train(photos, replace(STOCK, steps=1, hold_out_every=0), tmp_path / "run", force=True)
    assert not (tmp_path / "run" / "best.safetensors").exists()


def towards_white(x_hat, x):
    return 1000 * (x_hat - 1).abs()


def as_number(x_hat, x):
    return 1.0


def detached(x_hat, x):
    return (x_hat - x).detach().mean()


@pytest.mark.slow
def test_a_distortion_of_ones_own_is_what_is_learned(photos, tmp_path):
    recipe, run = replace(STOCK, steps=30, learning_rate=0.01, checkpoint_every=30), tmp_path / "run"
    model = rcc.load_model(loop.train(photos, recipe, run, distortion=f"{HERE}:towards_white"))
    assert model(torch.full((1, 3, 64, 64), 0.5))["x_hat"].mean() > 0.85
    with pytest.raises(rcc.RCCError, match="--distortion"):
        loop.train(photos, recipe, run, resume=True)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("path", "message"),
    [
        (f"{HERE}:as_number", "must return a tensor"),
        (f"{HERE}:detached", "no gradient"),
        (f"{HERE}:missing", "has no missing"),
        ("math:pi", "fails"),
    ],
)
def test_a_bad_distortion_is_named(path, message, photos, tmp_path):
    with pytest.raises(rcc.RCCError, match=message):
        loop.train(photos, STOCK, tmp_path / "run", distortion=path)


@pytest.mark.slow
def test_a_run_logs_pictures_and_prints_real_bytes(photos, tmp_path, capsys):
    codec = rcc.ImageCodec.pretrained(loop.train(photos, replace(SMALL, steps=1), tmp_path / "run"))
    tags = EventAccumulator(str(tmp_path / "run" / "logs")).Reload().Tags()["images"]
    assert {"validation/original", "validation/decoded/quality1", "validation/decoded/quality8"} <= set(tags)
    sizes = re.findall(r"([\d,]+) bytes", capsys.readouterr().err)
    assert sizes == [f"{len(codec.encode(scene())):,}", f"{codec.estimate(scene()).bits / 8:,.0f}"]


def test_photos_that_outgrow_the_cache_are_seldom_decoded_and_all_used(tmp_path, monkeypatch):
    paths, read, original = [tmp_path / f"{number}.png" for number in range(12)], [], photo_module.read_picture
    for seed, path in enumerate(paths):
        scene(128, 128, seed).save(path)
    monkeypatch.setattr(photo_module, "CACHE_BYTES", 4 * 128 * 128 * 3)
    monkeypatch.setattr(
        photo_module, "read_picture", lambda path, reading: read.append(path) or original(path, reading)
    )

    def batches():
        return Batches(Photos(paths, 16, 3, print), replace(STOCK, crop_size=16, batch_size=8), 0)

    first = batches()
    read.clear()
    crops = [first[step] for step in range(100)]
    assert set(read) == set(paths)
    assert len(read) < 32  # for 800 crops
    assert torch.equal(batches()[37], crops[37])


def test_init_brings_its_sizes(photos, tmp_path):
    torch.save(small_model("mbt2018-mean").state_dict(), tmp_path / "stock.pth")
    recipe = starting_model(replace(STOCK, options={}), str(tmp_path / "stock.pth"))[1]
    assert recipe.options == {"N": 8, "M": 12}


@pytest.mark.parametrize("twin", ["twin-uniform", "twin-rounding"])
def test_init_takes_weights_of_another_channel(twin):
    model = starting_model(Recipe.load(ROOT / "models" / twin), "compact-v1")[0]
    assert model.channel_name == twin.removeprefix("twin-")
    assert all(map(torch.equal, model.g_s.parameters(), rcc.load_model("compact-v1").g_s.parameters()))


@pytest.mark.slow
@pytest.mark.parametrize("version", [1, 2, 3, 4])
def test_a_stored_training_state_resumes(version, photos, tmp_path):
    shutil.copy(ROOT / "tests" / "golden" / "states" / f"v{version}.pt", tmp_path / "state.pt")
    stored = torch.load(tmp_path / "state.pt")
    loop.train(photos, Recipe(**stored["recipe"] | {"steps": 3}), tmp_path, resume=True)
    resumed = torch.load(tmp_path / "state.pt")
    assert (stored["version"], stored["step"], resumed["step"]) == (version, 2, 3)
    assert {int(each["step"]) for each in resumed["optimisers"]["moments"].values() if "step" in each} == {3}
