import os
from dataclasses import replace

import numpy as np
import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import torch_rcc as rcc
from tests.helpers import ROOT, SMALL_COMPACT, scene, small_model, torchrun, uncorrelated
from torch_rcc.codecs.fingerprint import fingerprint
from torch_rcc.pictures.difference import psnr_db
from torch_rcc.training import loop
from torch_rcc.training.objective import Objective
from torch_rcc.training.recipe import Recipe

SMALL = Recipe(options=SMALL_COMPACT, lambdas=[0.01] * 8, steps=6, batch_size=2, crop_size=64, checkpoint_every=2)
STOCK = replace(SMALL, architecture="mbt2018-mean", options={"N": 8, "M": 12}, lambdas=[0.01])
STOCK_TOML = """architecture = "mbt2018-mean"
options = { N = 8, M = 12 }
steps = 3
batch_size = 2
crop_size = 64
"""


def digest(run):
    return fingerprint(rcc.load_model(run / "model.safetensors"))


@pytest.mark.slow
@pytest.mark.parametrize(
    "recipe",
    [
        replace(SMALL, matrix_learning_rate=0.01, precision="bfloat16", method="trellis", half_weights=True),
        replace(SMALL, channel="uniform", sharpness=[1, 5]),
        replace(SMALL, channel="rounding"),
        replace(SMALL, metric="ms-ssim", crop_size=192, lambdas=[10] * 8),
        replace(STOCK, precision="float16", steps=20, checkpoint_every=10),
        replace(STOCK, architecture="mbt2018", channel="uniform", workers=1),
    ],
    ids=["muon", "soft rounding", "rounding", "ms-ssim", "float16", "autoregressive"],
)
def test_training_lowers_the_loss_and_gives_a_codec(recipe, photos, tmp_path):
    codec = rcc.ImageCodec.pretrained(loop.train(photos, replace(recipe, learning_rate=1e-3), tmp_path / "run"))
    assert codec.decode(codec.encode(scene())).size == (96, 64)
    losses = EventAccumulator(str(tmp_path / "run" / "logs")).Reload().Scalars("validation/loss/quality1")
    assert losses[-1].value < losses[0].value
    if recipe.sharpness:
        assert codec.model.channel.sharpness == 5


def interrupt_at(monkeypatch, target, name, call):
    original, calls = getattr(target, name), []

    def interrupted(*arguments, **options):
        calls.append(None)
        if len(calls) == call:
            raise KeyboardInterrupt
        return original(*arguments, **options)

    monkeypatch.setattr(target, name, interrupted)


@pytest.mark.slow
def test_a_run_stopped_during_any_write_resumes_to_the_same_weights(photos, tmp_path, monkeypatch):
    recipe = replace(SMALL, matrix_learning_rate=0.01)
    loop.train(photos, recipe, tmp_path / "whole")
    monkeypatch.setattr(loop, "try_checkpoint", lambda *arguments: False)  # so that only the run's own writes count
    for write in (1, 2, 3, 4, 6):
        interrupt_at(monkeypatch, os, "fsync", write)
        with pytest.raises(KeyboardInterrupt):
            loop.train(photos, recipe, run := tmp_path / f"stopped at {write}")
        loop.train(photos, recipe, run, resume=True)
        assert digest(run) == digest(tmp_path / "whole"), write


@pytest.mark.slow
def test_a_run_is_not_replaced_by_accident(photos, tmp_path):
    loop.train(photos, SMALL, tmp_path / "run")
    with pytest.raises(rcc.RCCError, match="--resume"):
        loop.train(photos, SMALL, tmp_path / "run")
    with pytest.raises(rcc.RCCError, match="cannot resume: channel"):
        loop.train(photos, replace(SMALL, channel="uniform"), tmp_path / "run", resume=True)
    (tmp_path / "run" / "state.pt").unlink()
    with pytest.raises(rcc.RCCError, match="--init"):
        loop.train(photos, SMALL, tmp_path / "run", resume=True)


@pytest.mark.slow
def test_small_stray_and_broken_files_do_not_stop_training(photos, tmp_path, capsys):
    scene(3, 1).convert("L").save(photos / "tiny.PNG")
    (photos / "broken.jpg").write_text("text")
    (photos / "notes.txt").write_text("text")
    assert loop.train(photos, replace(SMALL, batch_size=8), tmp_path / "run").exists()
    errors = capsys.readouterr().err
    assert errors.count("broken.jpg") == 1
    assert errors.count("notes.txt") == 1


@pytest.mark.slow
def test_training_can_start_from_a_compressai_checkpoint(photos, tmp_path):
    stock = small_model("mbt2018-mean")
    torch.save(stock.state_dict(), tmp_path / "stock.pth")
    tuned = rcc.load_model(loop.train(photos, STOCK, tmp_path / "run", init=str(tmp_path / "stock.pth")))
    assert 0 < (tuned.h_s[0].weight - stock.h_s[0].weight).abs().max() < 0.01


@pytest.mark.slow
def test_a_model_trained_for_rounding_gives_the_same_picture_once_converted(photos, tmp_path):
    recipe = replace(STOCK, channel="rounding", steps=60, learning_rate=3e-3, lambdas=[1.0], checkpoint_every=60)
    stock = rcc.load_model(loop.train(photos, recipe, tmp_path / "run"))
    torch.save({"state_dict": stock.state_dict()}, tmp_path / "stock.pth.tar")
    codecs = rcc.ImageCodec(stock), rcc.ImageCodec.pretrained(tmp_path / "stock.pth.tar")
    rounded, converted = (psnr_db(np.asarray(scene()), np.asarray(c.decode(c.encode(scene())))) for c in codecs)
    assert rounded > 12
    assert converted == pytest.approx(rounded, abs=1)


RECORD_NOISE = """
import os, runpy, sys, torch
from torch_rcc.training.objective import Objective
forward, kept = Objective.forward, {}
def recording(self, *arguments):
    if not kept:
        with torch.random.fork_rng():  # the numbers from which this step's noise is drawn
            kept.update(noise=torch.randn(2000), model=self.model)
    return forward(self, *arguments)
Objective.forward = recording
del sys.argv[0]
try:
    runpy.run_path(sys.argv[0], run_name="__main__")
finally:
    torch.save((kept["noise"], kept["model"].g_a[0].weight), f"rank{os.environ['RANK']}.pt")
"""


@pytest.mark.slow
def test_two_ranks_draw_different_noise_and_keep_the_same_weights(photos, tmp_path):
    """The model is the hardest to share: its context runs four times, and its gates change quality at each step."""
    recipe = STOCK_TOML.replace("mbt2018-mean", "mbt2018") + 'channel = "gated"\nlambdas = [0.01, 0.1]\n'
    (tmp_path / "recipe.toml").write_text(recipe)
    (tmp_path / "program.py").write_text(RECORD_NOISE)
    result = torchrun("program.py", ROOT / "train.py", photos, "--recipe", "recipe.toml", "-o", "run", cwd=tmp_path)
    (first_noise, first_weights), (second_noise, second_weights) = (
        torch.load(tmp_path / f"rank{r}.pt") for r in (0, 1)
    )
    model = rcc.load_model(tmp_path / "run" / "model.safetensors")
    assert uncorrelated(first_noise, second_noise)
    assert torch.equal(first_weights, second_weights) and torch.equal(first_weights, model.g_a[0].weight)
    assert model.gaussian_conditional.channel.offset_slopes.any()
    assert result.stderr.count("holding out") == 1 and "torch.jit.script" not in result.stderr


@pytest.mark.slow
@pytest.mark.parametrize(
    "path", sorted(ROOT.glob("models/*/*.toml")), ids=lambda path: f"{path.parent.name}/{path.stem}"
)
def test_every_recipe_builds_its_model(path):
    recipe = Recipe.load(path)
    assert Objective(*loop.starting_model(recipe)).qualities == len(recipe.lambdas)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_recipe_saved_on_windows_loads(tmp_path, encoding):
    (tmp_path / "recipe.toml").write_bytes(STOCK_TOML.replace("\n", "\r\n").encode(encoding))
    assert Recipe.load(tmp_path).options == {"N": 8, "M": 12}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("bach_size = 2", "unknown key 'bach_size'; did you mean 'batch_size'"),
        ("steps = 1.5", "steps must be a positive whole number"),
        ('channel = "laplace"', "channel must be one of"),
        ("lambdas = [-1]", "each of lambdas"),
        ("sharpness = [1, 2]", "uniform"),
        ("steps =", "line 1|end of document"),
        ('architecture = "vae"', "unknown architecture"),
        ("options = { breadth = 3 }", "breadth"),
        ("crop_size = 100", "multiple of 32"),
        ("lambdas = [0.01]", "needs 8 lambdas"),
        ('metric = "lpips"', "metric must be one of mse, ms-ssim, ssimulacra2"),
        ('method = "trelis"', "unknown method"),
        ("options = { width = 1979-05-27 }", "no checkpoint can store"),
    ],
)
def test_a_bad_recipe_is_named(photos, tmp_path, text, message):
    (tmp_path / "recipe.toml").write_text(text)
    with pytest.raises(rcc.RCCError, match=message):
        loop.train(photos, Recipe.load(tmp_path), tmp_path / "run")
