"""Training through the gated channel."""

import copy
import json
import logging
from dataclasses import replace

import numpy as np
import pytest
import torch
from compressai import models, zoo
from compressai.losses import RateDistortionLoss
from compressai.optimizers import net_aux_optimizer
from torch.utils.flop_counter import FlopCounterMode

import torch_rcc as rcc
from tests import habits, idioms
from tests.helpers import cosine_model, scene, scene_tensor, small_model
from torch_rcc.adapter.calling import decompress
from torch_rcc.cli import main
from torch_rcc.coding.defaults import advise
from torch_rcc.plugin.stock import STOCK_CLASSES
from torch_rcc.support.nested import strings_in
from torch_rcc.training import loop
from torch_rcc.training.principal_components import start_from_principal_components
from torch_rcc.training.recipe import Recipe
from torch_rcc.training.straight_through import forward_straight_through

pytestmark = pytest.mark.usefixtures("model_must_run")
OPTIMISERS = {"net": {"type": "Adam", "lr": 1e-4}, "aux": {"type": "Adam", "lr": 1e-3}}
RECIPE = Recipe("mbt2018-mean", {"N": 8, "M": 12}, channel="gated", steps=2, batch_size=2, crop_size=64)
BUILDERS = {name: lambda name=name: small_model(name) for name in STOCK_CLASSES}
BUILDERS |= {kind.__name__: lambda kind=kind: idioms.built(kind) for kind in idioms.TRAINABLE}


def bits_of(output):
    return -sum(float(part.detach().log2().sum()) for part in output["likelihoods"].values())


def test_the_layer_sends_what_it_trains_on_and_dead_elements_are_free():
    scales = torch.cat([torch.full((1, 4, 50, 50), 0.02), 0.3 + 2 * torch.rand(1, 4, 50, 50)], dim=1)
    y, channel = scales * torch.randn_like(scales), rcc.GatedChannel(8)
    z, likelihoods = channel(y, scales)
    strings = channel.compress(y, scales)
    received = rcc.GatedChannel(8).decompress(strings, scales)
    assert not z[:, :4].any() and not received[:, :4].any() and likelihoods[:, :4].eq(1).all()
    assert 8 * len(strings[0]) == pytest.approx(-likelihoods.log2().sum().item(), rel=0.05)
    assert (received - y).square().mean() == pytest.approx((z - y).square().mean().item(), rel=0.05)
    assert torch.equal(channel.eval()(y, scales)[0], received)
    with pytest.raises(rcc.RCCError, match="has 8 latent channels"):
        channel(y[:, :3], scales[:, :3])
    with pytest.raises(rcc.RCCError, match="latent_channels must be a whole number"):
        rcc.GatedChannel(0.5)


def test_a_scale_behind_a_shut_gate_is_drawn_to_the_size_of_its_latent():
    scales, y = torch.full((1, 2, 1), 0.03, requires_grad=True), torch.tensor([[[0.9], [0.0]]])
    channel = rcc.GatedChannel(2)
    channel(y + 3, scales)
    channel(y, scales)[1].log().sum().neg().backward()
    assert scales.grad[0, 0] < -1 and scales.grad[0, 1] > 0


def test_latents_learn_straight_through_only_while_every_gate_is_shut():
    def slope_behind_a_shut_gate(other_scale):
        y = torch.full((1, 1, 2), 0.01, requires_grad=True)
        z = rcc.GatedChannel(1)(y, torch.tensor([[[0.02, other_scale]]]))[0]
        assert z[0, 0, 0] == 0
        return float(torch.autograd.grad(z[0, 0, 0], y)[0][0, 0, 0])

    assert slope_behind_a_shut_gate(0.02) == pytest.approx(1, abs=0.01)
    assert slope_behind_a_shut_gate(3.0) == pytest.approx(0, abs=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("name", BUILDERS)
def test_every_model_trains_in_compressais_loop_and_codes_what_it_trained_on(name):
    stock, x = BUILDERS[name](), scene_tensor(128, 128, batch=2)
    model = rcc.convert(stock, "gated").train()
    model.load_state_dict(stock.state_dict())
    optimisers, gates = (
        net_aux_optimizer(model, OPTIMISERS),
        [each for each in model.modules() if type(each) is rcc.GatedChannel],
    )
    with torch.autocast("cpu", torch.bfloat16, enabled=name == "mbt2018"):
        RateDistortionLoss()(model(x), x)["loss"].backward()
    optimisers["net"].step()
    assert all(parameter.grad is not None for gate in gates for parameter in gate.parameters())
    assert all(gate.offsets.abs().max() > 3e-5 for gate in gates if not gate.fixed_method)
    coded, again = model.eval().compress(x[:1]), copy.deepcopy(model)
    torch.testing.assert_close(decompress(again, coded), model(x[:1])["x_hat"].clamp(0, 1), atol=1e-5, rtol=0)


def test_a_forward_that_rounds_again_gets_the_gates_own_gradient():
    def gradients(*parts):
        model = rcc.convert(habits.combined(*parts, habits.Coding), "gated")
        torch.manual_seed(1)
        RateDistortionLoss()(model(scene_tensor()), scene_tensor())["loss"].backward()
        return [model.g_a.weight.grad, model.h_s.weight.grad, model.conditional.channel.strength_curves.grad]

    torch.testing.assert_close(gradients(habits.RoundsAgain), gradients(), atol=1e-4, rtol=1e-3)


@pytest.mark.slow
def test_a_forward_that_rounds_first_gets_the_same_gradient_and_runs_its_prior_once():
    def gradients(*parts):
        model, calls = rcc.convert(habits.combined(*parts, habits.Coding), "gated"), []
        model.h_s.weight.register_hook(calls.append)
        torch.manual_seed(1)
        with FlopCounterMode(display=False) as counter:
            RateDistortionLoss()(model(scene_tensor()), scene_tensor())["loss"].backward()
        return [model.g_a.weight.grad, *calls], counter.get_flop_counts()["Global"][torch.ops.aten.convolution]

    torch.testing.assert_close(gradients(habits.RoundsFirst), gradients(), atol=1e-4, rtol=1e-3)


@pytest.mark.slow
def test_training_beats_rounding_and_real_strings_follow_it():
    stock, x, criterion = cosine_model(), scene_tensor(128, 128, batch=2), RateDistortionLoss(0.05)
    model = rcc.convert(stock, "gated").train()
    optimiser = net_aux_optimizer(model, OPTIMISERS)["net"]
    for _ in range(25):
        optimiser.zero_grad()
        criterion(model(x), x)["loss"].backward()
        optimiser.step()
    with torch.no_grad():
        trained, coded = model(x), model.eval().compress(x)
        assert criterion(trained, x)["loss"] < 0.97 * criterion(stock(x), x)["loss"]
    assert 8 * sum(map(len, strings_in(coded["strings"]))) == pytest.approx(bits_of(trained), rel=0.15)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["mbt2018-mean", "mbt2018"])
def test_the_training_forward_is_one_graph(name):
    model = rcc.convert(small_model(name), "gated").train()
    assert torch.compile(model, backend="eager", fullgraph=True)(scene_tensor())["x_hat"].requires_grad


def test_gates_travel_in_checkpoints_state_dicts_and_the_zoo(tmp_path):
    model, x = rcc.convert(small_model("mbt2018-mean"), "gated"), scene_tensor()
    model.gaussian_conditional.channel.level.data += 0.02
    model(x)
    wanted = model.eval().compress(x)
    rcc.save_model(model, tmp_path / "ours"), torch.save(model.state_dict(), tmp_path / "plain")
    rcc.plugin.register("gated")
    others = [rcc.load_model(tmp_path / name) for name in ("ours", "plain")]
    others.append(zoo.image.model_architectures["rcc-mbt2018-mean"].from_state_dict(model.state_dict()))
    others.append(rcc.convert(model, "gated"))
    assert all(other.eval().compress(x) == wanted for other in others)
    model.load_state_dict(small_model("mbt2018-mean").state_dict())
    assert model.compress(x) == rcc.convert(small_model("mbt2018-mean"), "gated").compress(x) != wanted


@pytest.mark.slow
def test_several_lambdas_train_one_variable_rate_model(photos, tmp_path):
    recipe = replace(RECIPE, options={"N": 32, "M": 32}, pca_start=True, lambdas=[0.002, 0.01, 0.05], hold_out_every=3)
    loop.train(photos, recipe, tmp_path / "run")
    path = loop.train(photos, replace(recipe, steps=3), tmp_path / "run", resume=True)
    codec, image = rcc.ImageCodec.pretrained(path), scene(128, 128)
    sizes = [len(codec.encode(image, quality)) for quality in (1, 1.5, 2, 3)]
    assert sizes == sorted(set(sizes))
    assert 0.9 * sizes[1] < len(codec.encode(image, max_bytes=sizes[1])) <= sizes[1]
    assert len(codec.encode(image, psnr=20)) <= sizes[-1]
    with pytest.raises(rcc.RCCError, match="from 1 to 3"):
        codec.encode(image, 4)
    assert main(["eval", str(photos), "-o", str(tmp_path / "results"), "--model", str(path), "--baselines"]) == 0
    assert len(json.loads((tmp_path / "results" / "run-trellis.json").read_text())["results"]["bpp"]) == 3


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"channel": "gaussian", "lambdas": [0.01, 0.02]}, 'With channel = "gated", it takes several'),
        ({"lambdas": [0.02, 0.01]}, "lambdas must rise"),
        ({"architecture": "compact", "options": {}}, "predicts a gate of its own"),
        ({"architecture": "cheng2020-anchor", "options": {"N": 8}, "pca_start": True}, "pca_start needs"),
        ({"straight_through": True}, 'needs channel = "rounding"'),
    ],
)
def test_a_recipe_that_cannot_work_says_why(changes, cause, photos, tmp_path):
    with pytest.raises(rcc.RCCError, match=cause):
        loop.train(photos, replace(RECIPE, **changes), tmp_path / "run")


def test_a_default_that_loses_is_logged_once_and_a_choice_never(caplog):
    advise.cache_clear()
    with caplog.at_level(logging.WARNING, "torch_rcc"):
        for choice in (["gated"], ["gaussian", "hybrid"], ["uniform"]):
            rcc.convert(small_model("mbt2018-mean"), *choice).compress(scene_tensor())
        assert not caplog.records
        converted = [rcc.convert(small_model("mbt2018-mean")) for _ in range(2)]
        assert ['"gated"' in record.getMessage() for record in caplog.records] == [True]
        rcc.GaussianChannel().compress(torch.ones(1, 4), torch.ones(1, 4))
        assert '"trellis"' in caplog.records[1].getMessage()
    assert converted[0].gaussian_conditional.channel.method == "hybrid"


@pytest.mark.parametrize("name", ["mbt2018-mean", "mbt2018"])
def test_the_rival_trains_on_the_picture_that_compressai_decodes(name):
    model, x = small_model(name), scene_tensor()
    model.update()
    trained = forward_straight_through(model.train(), x)["x_hat"]
    decoded = decompress(copy.deepcopy(model).eval(), model.eval().compress(x))
    noisy = model.train()(x)["x_hat"]
    assert (trained.clamp(0, 1) - decoded).abs().mean() < (noisy.clamp(0, 1) - decoded).abs().mean() / 1.5
    assert trained.requires_grad


@torch.no_grad()
def test_a_pca_start_is_a_working_codec():
    model, x = models.MeanScaleHyperprior(48, 48), scene_tensor(256, 256, batch=4)
    start_from_principal_components(model, x, 0.05)
    assert -10 * np.log10((model.eval()(x)["x_hat"] - x).square().mean()) > 27
