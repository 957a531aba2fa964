"""A model that rounds and has only a ``forward`` writes real bytes, and decodes to exactly what that returns."""

import copy

import numpy as np
import pytest
import torch
from compressai.entropy_models import EntropyBottleneck
from torch import nn

import torch_rcc as rcc
from tests import habits
from tests.helpers import cosine_model, grainy, scene, scene_tensor, small_model
from torch_rcc.adapter.forward_codec import rounding
from torch_rcc.metrics.distortions import as_batch

pytestmark = pytest.mark.usefixtures("model_must_run")


class Hyperprior(nn.Module):
    """The parts and the ``forward`` of a stock model, without its other methods."""

    def __init__(self):
        super().__init__()
        self.g_a, self.g_s, self.h_a, self.h_s = (getattr(cosine_model(), n) for n in ("g_a", "g_s", "h_a", "h_s"))
        self.entropy_bottleneck, self.gaussian_conditional = EntropyBottleneck(2), habits.GaussianConditional(None)

    forward = type(cosine_model()).forward


class Factorized(nn.Module):
    def __init__(self):
        super().__init__()
        stock = small_model("bmshj2018-factorized")
        self.g_a, self.g_s, self.bottleneck = stock.g_a, stock.g_s, stock.entropy_bottleneck

    def forward(self, x):
        y_hat, likelihoods = self.bottleneck(self.g_a(x))
        return {"x_hat": self.g_s(y_hat), "likelihoods": {"y": likelihoods}}


class Leaking(habits.OnlyForward):
    def quantised(self, y):
        y_hat, likelihoods = super().quantised(y)
        return (y_hat + y) / 2, likelihoods


MODELS = {
    "hyperprior": Hyperprior,
    "factorized": Factorized,
    "rounds again": lambda: habits.combined(habits.RoundsAgain, habits.OnlyForward),
    "in halves": habits.InHalves,
}


@pytest.mark.slow
@pytest.mark.parametrize("name", MODELS)
@torch.no_grad()
def test_it_decodes_to_its_forward(name):
    model, image, x = (
        MODELS[name]().eval(),
        scene(64, 64) if name == "hyperprior" else grainy(128, 128),
        scene_tensor(batch=2),
    )
    before, other = copy.deepcopy(model.state_dict()), copy.deepcopy(model)
    assert torch.equal(rcc.TensorCodec(other).decode(rcc.TensorCodec(model).encode(x))["x_hat"], model(x)["x_hat"])
    decoded, wanted = (
        rcc.ImageCodec(other).decode(rcc.ImageCodec(model).encode(image)),
        model(as_batch(np.asarray(image))),
    )
    assert torch.equal(255 * as_batch(np.asarray(decoded)), 255 * ((255 * wanted["x_hat"].clamp(0, 1)).round() / 255))
    torch.testing.assert_close(model.state_dict(), before)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["hyperprior", "factorized"])
def test_eval_gives_it_real_bytes_near_its_likelihoods(name, tmp_path):
    scene(192, 192).save(tmp_path / "a.png")
    model = MODELS[name]()
    real, estimate = (rcc.evaluate(tmp_path, {"a": model}, estimate=each)["a"] for each in (False, True))
    assert 0 < abs(real.results["bpp"][0] / estimate.results["bpp"][0] - 1) < 0.05


@pytest.mark.slow
def test_other_priors_are_an_error(monkeypatch):
    codec = rcc.ImageCodec(Hyperprior())
    data, indexes = codec.encode(scene(64, 64)), rounding._Tables.indexes
    monkeypatch.setattr(rounding._Tables, "indexes", lambda tables, scales: indexes(tables, 1.01 * scales))
    with pytest.raises(rcc.RCCError, match=r"priors differ.*not portable"):
        codec.decode(data)


def test_a_model_that_no_decoder_can_follow_is_refused_and_still_estimated(grainy_photos, capsys):
    with pytest.raises(rcc.RCCError, match="uses a latent other than by rounding it"):
        rcc.ImageCodec(Leaking()).encode(grainy())
    assert rcc.evaluate(grainy_photos, {"a": Leaking()})["a"].results["bpp"][0] > 0
    assert "is an estimate" in capsys.readouterr().err
