"""Models with a mixture, with a shape that they learn, or with a second scoring for the log."""

from functools import cache

import pytest
import torch
from compressai.entropy_models import GaussianConditional, GaussianMixtureConditional
from compressai.losses import RateDistortionLoss
from compressai.ops import quantize_ste
from torch import nn

import torch_rcc as rcc
from tests import habits
from tests.habits import RIGHT_DB, WIDTH, Coding, OnlyForward, combined, received_db
from tests.helpers import grainy, scene, scene_tensor

pytestmark = [pytest.mark.filterwarnings("ignore:calibration gains nothing"), pytest.mark.usefixtures("model_must_run")]


class Mixture(OnlyForward):
    def __init__(self):
        super().__init__()
        self.conditional, self.h_s = GaussianMixtureConditional(K=2), nn.ConvTranspose2d(2, 6 * WIDTH, 4, 4)

    def prior(self, hyper):
        scales, means, logits = self.h_s(hyper).chunk(3, 1)
        return 5 + scales.square(), means, logits.unflatten(1, (2, WIDTH)).softmax(1).flatten(1, 2)


class CodedMixture(Mixture):
    def compress(self, x):
        hyper = self.h_a(y := self.g_a(x))
        strings = self.bottleneck.compress(hyper)
        coded, _ = self.conditional.compress(y, *self.prior(self.bottleneck.decompress(strings, hyper.shape[2:])))
        return {"strings": [coded, strings], "shape": hyper.shape[2:]}

    def decompress(self, strings, shape):
        prior = self.prior(self.bottleneck.decompress(strings[1], shape))
        return {"x_hat": self.g_s(self.conditional.decompress(*strings[0], *prior))}


@pytest.mark.slow
@pytest.mark.parametrize("kind", [Mixture, CodedMixture], ids=lambda kind: kind.__name__)
def test_a_mixture_learns_all_its_parameters_codes_and_calibrates(kind, recwarn):
    model, x = rcc.convert(combined(kind), "gated"), scene_tensor(batch=2)
    assert not recwarn
    RateDistortionLoss()(model(x), x)["loss"].backward()
    assert model.h_s.bias.grad.ne(0).all()
    assert received_db(model) > RIGHT_DB
    report = rcc.calibrate(combined(kind), [scene(16, 16, seed) for seed in range(3)], steps=4, quiet=True).calibration
    assert report.db == pytest.approx(report.original_db, abs=1)
    assert 0 < report.bpp < report.original_bpp


def test_a_mixtures_prior_has_its_mean_and_variance():
    layer = rcc.convert(combined(Mixture), "gated").conditional
    found = layer.moments(*torch.tensor([[[1.0, 2.0]], [[-3.0, 1.0]], [[0.25, 0.75]]]))
    assert [each.item() for each in found] == pytest.approx([(0.25 * 10 + 0.75 * 5) ** 0.5, 0])


class Tempered(GaussianConditional):
    """Starts as a Gaussian. Its shape is a parameter of its own, plus what the model predicts."""

    def __init__(self):
        super().__init__(None)
        self.shape, self.predicted = nn.Parameter(torch.ones(())), 0

    def _standardized_cumulative(self, inputs):
        return super()._standardized_cumulative(inputs * (self.shape + self.predicted))


def test_parameters_that_only_another_likelihood_trains_are_named():
    class PredictsShape(OnlyForward):
        def prior(self, hyper):
            scales, means, shapes = self.h_s(hyper).chunk(3, 1)
            self.conditional.predicted = 0.1 * shapes.tanh()
            return scales.square() + 5, means

    model = combined(PredictsShape)
    model.conditional, model.h_s = Tempered(), nn.ConvTranspose2d(2, 3 * WIDTH, 4, 4, bias=False)
    with pytest.warns(UserWarning, match=r"no longer learn: a part of h_s.weight, conditional.shape$"):
        rcc.convert(model, "gated")


def detached_and_first(layer, y, prior):
    with torch.no_grad():
        layer(y.detach(), *prior, training=False)
    return layer(y, *prior)


def again(layer, y, prior):
    return layer(y, *prior), layer(y, prior[0].abs(), prior[1], training=False)


def its_sample(layer, y, prior):
    return (result := layer(y, *prior)), layer(result[0], *prior)


@cache
def gradient_and_size(*parts):
    model, x = rcc.convert(combined(*parts), "gated"), scene_tensor()
    output = model(x)
    assert torch.autograd.grad(output["x_hat"].sum(), model.g_a.weight, retain_graph=True)[0].any()
    RateDistortionLoss()(output, x)["bpp_loss"].backward()
    return model.g_a.weight.grad, len(rcc.ImageCodec(model).encode(grainy(64, 64)))


def rounded(layer, y, prior):
    return layer(y, *prior), layer(quantize_ste(y - prior[1]) + prior[1], *prior)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("base", "score"),
    [
        *((base, score) for base in (Coding, OnlyForward) for score in (detached_and_first, again, its_sample)),
        (Coding, rounded),
    ],
    ids=lambda each: each.__name__,
)
def test_scoring_again_for_a_log_changes_no_gradient_and_no_size(base, score):
    class Logs:
        def quantised(self, y):
            hyper, hyper_likelihoods = self.bottleneck(side := self.h_a(y))
            self.bottleneck(side.detach(), training=False)
            result = score(self.conditional, y, self.prior(hyper))
            y_hat, likelihoods = result if score is detached_and_first else result[0]
            return y_hat, {"y": likelihoods, "z": hyper_likelihoods}

    (gradient, size), (wanted, wanted_size) = gradient_and_size(Logs, base), gradient_and_size(base)
    assert size == wanted_size
    assert (gradient - wanted).norm() < 1e-3 * wanted.norm()


@pytest.mark.slow
def test_one_conditional_serves_latents_of_two_widths():
    class Shared(OnlyForward):
        def quantised(self, y):
            hyper, hyper_likelihoods = self.conditional(side := self.h_a(y), torch.full_like(side, 3))
            y_hat, likelihoods = self.conditional(y, *self.prior(hyper))
            return y_hat, {"y": likelihoods, "z": hyper_likelihoods}

    del (model := combined(Shared)).bottleneck
    assert habits.received_db(rcc.convert(model, "gated")) > RIGHT_DB
