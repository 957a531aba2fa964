"""What a run does and says when it cannot resume, meets NaN, or has a recipe that is not what was meant."""

import math
from dataclasses import replace

import pytest
import torch
from torch import nn

import torch_rcc as rcc
from tests.helpers import ROOT
from tests.training.test_training import STOCK
from torch_rcc.training import loop
from torch_rcc.training.advice import advice_on_recipe
from torch_rcc.training.recipe import Recipe

HERE = "tests.training.test_faults"
OWN = replace(STOCK, architecture=f"{HERE}:Model", options={}, crop_size=16, steps=4, decay_share=0)


class Model(nn.Module):
    """Builds its layers in the ``order`` that its class has at the time."""

    order = ("analysis", "synthesis")

    def __init__(self, **options):
        super().__init__()
        layers = {"analysis": nn.Conv2d(3, 4, 4, 4), "synthesis": nn.ConvTranspose2d(4, 3, 4, 4)}
        for name in self.order:
            setattr(self, name, layers.get(name, nn.Linear(1, 1)))
        self.channel = rcc.GaussianChannel(method="dither")

    def forward(self, x):
        y = self.analysis(x)
        y_hat, likelihoods = self.channel(y, torch.ones_like(y))
        return {"x_hat": self.synthesis(y_hat), "likelihoods": {"y": likelihoods}}


class Skipping(Model):
    def forward(self, x):
        output = super().forward(x)
        return output | {"x_hat": output["x_hat"] + x / 2}


class Unsaved(Model):
    """Has extra state that is no tensor, which a checkpoint cannot hold."""

    def get_extra_state(self):
        return {"epoch": 1}


class Faulty:
    """The MSE, but for the training steps in ``bad``, in which its value or only its gradient is NaN."""

    bad, only_gradient = (), False

    def __init__(self):
        self.step = 0

    def __call__(self, x_hat, x):
        errors = (x_hat - x).square()
        self.step += x_hat.requires_grad
        if self.step not in self.bad:
            return errors
        return (0 * errors).sqrt() if self.only_gradient else errors * math.nan


def train(photos, run, recipe=OWN, **options):
    path = loop.train(photos, recipe, run, named=recipe.architecture, **options)
    return rcc.load_model(path, architecture=recipe.architecture).state_dict()


def by_position(path):
    """Rewrite a state as version 3 had it."""
    state = torch.load(path)
    state["optimisers"]["moments"] = [dict(enumerate(state["optimisers"]["moments"].values()))]
    torch.save(state | {"version": 3}, path)


@pytest.mark.slow
@pytest.mark.parametrize("is_old", [False, True])
def test_a_run_resumes_exactly_after_two_lines_of_its_model_are_swapped(is_old, photos, tmp_path, monkeypatch):
    recipe = replace(OWN, clip_norm=1e9)  # the norm's sum depends on the order
    whole = train(photos, tmp_path / "whole", recipe)
    train(photos, tmp_path / "run", replace(recipe, steps=2))
    if is_old:
        by_position(tmp_path / "run" / "state.pt")
    monkeypatch.setattr(Model, "order", ("synthesis", "analysis"))
    torch.testing.assert_close(train(photos, tmp_path / "run", recipe, resume=True), whole, atol=0, rtol=0)
    monkeypatch.setattr(Model, "order", ("synthesis", "analysis", "added"))
    with pytest.raises(rcc.RCCError, match=r"Missing keys: added\.bias"):
        train(photos, tmp_path / "run", recipe, resume=True)


@pytest.mark.slow
def test_resume_says_whether_it_found_a_run(photos, tmp_path, capsys):
    for message in ("there is nothing to resume", "resuming after step 4"):
        train(photos, tmp_path, resume=True)
        assert message in capsys.readouterr().err


@pytest.mark.slow
@pytest.mark.parametrize(
    ("only_gradient", "cause"), [(False, f"the distortion {HERE}:Faulty is not"), (True, "its gradient is not finite")]
)
def test_skipped_steps_are_counted_and_the_checkpoint_is_written(
    only_gradient, cause, photos, tmp_path, monkeypatch, capsys
):
    monkeypatch.setattr(Faulty, "bad", (2, 4))
    monkeypatch.setattr(Faulty, "only_gradient", only_gradient)
    for steps, count in ((4, 2), (6, 3)):
        weights = train(photos, tmp_path, replace(OWN, steps=steps), distortion=f"{HERE}:Faulty", resume=True)
        said = capsys.readouterr().err
        assert f"{count} of {steps} steps were skipped" in said and cause in said and "learning rate" not in said
        assert torch.load(tmp_path / "state.pt")["step"] == steps
        assert all(weight.isfinite().all() for weight in weights.values())


def test_a_run_that_only_skips_stops_and_keeps_its_last_checkpoint(photos, tmp_path, monkeypatch):
    monkeypatch.setattr(Faulty, "bad", range(3, 100))
    with pytest.raises(rcc.RCCError, match=r"25 steps in a row .* step 27: the distortion .* of step 2 is kept"):
        train(photos, tmp_path / "a", replace(OWN, steps=100), distortion=f"{HERE}:Faulty")
    assert torch.load(tmp_path / "a" / "state.pt")["step"] == 2
    monkeypatch.setattr(Faulty, "bad", range(100))
    with pytest.raises(rcc.RCCError, match=r"4 steps in a row .* no checkpoint was written"):
        train(photos, tmp_path / "b", distortion=f"{HERE}:Faulty")


def test_a_model_that_diverges_is_told_to_lower_its_learning_rate(photos, tmp_path):
    with pytest.raises(rcc.RCCError, match="lower learning rate"):
        train(photos, tmp_path, replace(OWN, learning_rate=1e30))
    assert not (tmp_path / "model.safetensors").exists()


@pytest.mark.parametrize(
    ("name", "message"), [("Skipping", "Skipping cannot code"), ("Unsaved", "nothing was trained")]
)
def test_a_model_that_cannot_be_saved_or_code_fails_before_it_trains(name, message, photos, tmp_path, monkeypatch):
    monkeypatch.setattr(loop, "_run_steps", lambda *arguments: pytest.fail("it trained"))
    with pytest.raises(rcc.RCCError, match=message):
        train(photos, tmp_path / "run", replace(OWN, architecture=f"{HERE}:{name}"))
    assert not (tmp_path / "run").exists()


@pytest.mark.parametrize(
    ("changes", "flags", "message"),
    [
        ({"metric": "ms-ssim"}, (), "0.01 is far outside the range for ms-ssim"),
        ({"lambdas": [0.01, 8.73]}, (), "mse 0.0018 to 0.53; ms-ssim 2.4 to 220"),
        ({"metric": "ssimulacra2", "lambdas": [1e-5]}, (), "1e-05 is far outside"),
        ({"weight_decay": 0.1}, (), "weight_decay has no effect"),
        ({"metric": "ms-ssim", "lambdas": [10], "blank_lambda": 1}, (), "blank_lambda has no effect"),
        ({"metric": "ms-ssim"}, ("distortion",), "metric has no effect"),
        ({"effort": 5}, (), "effort has no effect"),
        ({"channel": "rounding", "method": "trellis"}, (), "method has no effect"),
        ({"pca_start": True}, ("init",), "pca_start has no effect"),
    ],
)
def test_a_recipe_that_is_probably_a_mistake_gets_one_line(changes, flags, message):
    (line,) = advice_on_recipe(Recipe(**changes), "distortion" in flags, "init" in flags)
    assert message in line


def test_a_run_prints_its_advice_and_our_recipes_need_none(photos, tmp_path, capsys):
    train(photos, tmp_path, replace(OWN, weight_decay=0.1, lambdas=[100], steps=1))
    said = capsys.readouterr().err
    assert all(part in said for part in ("weight_decay has no effect", "far outside", "holding out 0.png"))
    recipes = [Recipe.load(path) for path in ROOT.glob("models/*/*.toml")]
    assert [line for recipe in recipes for line in advice_on_recipe(recipe, False, False)] == []
