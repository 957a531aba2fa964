"""Every cell of the table in docs/compressai.md."""

import copy
import pickle
from itertools import product

import pytest
import torch
from compressai.losses import RateDistortionLoss
from compressai.optimizers import net_aux_optimizer

import torch_rcc as rcc
from tests.helpers import CHANNELS_AND_METHODS, fresh_import, scene_tensor, small_model
from torch_rcc.coding.header import Header
from torch_rcc.plugin.stock import STOCK_CLASSES
from torch_rcc.support.binary import Cursor

every_model = pytest.mark.parametrize("architecture", STOCK_CLASSES)
both_channels = pytest.mark.parametrize("channel", ["gaussian", "uniform"])
FAMILIES = ["bmshj2018-factorized", "mbt2018-mean", "mbt2018", "elic2022-chandelier"]


def watch(model):
    """Return a list that collects each latent leaving the encoder, and one for those entering the decoder."""
    sent, received = [], []
    model.g_a.register_forward_hook(lambda _, inputs, output: sent.append(output))
    model.g_s.register_forward_pre_hook(lambda _, inputs: received.append(inputs[0].clone()))
    return sent, received


# A method sees only passes, so one architecture of each family meets them all, and the others meet two.
CODINGS = [(name, *each) for name in FAMILIES for each in CHANNELS_AND_METHODS]
CODINGS += [(name, *each) for name in STOCK_CLASSES if name not in FAMILIES for each in CHANNELS_AND_METHODS[3:5]]


@pytest.mark.slow
@pytest.mark.parametrize(("architecture", "channel", "method"), CODINGS)
def test_the_decoder_gets_the_encoders_sample(architecture, channel, method):
    model, x = rcc.convert(small_model(architecture), channel, method).eval(), scene_tensor(128, 64, batch=2)
    sent, received = watch(model)
    output, coded = model(x), model.compress(x)
    assert all(len(stream) == 2 for stream in coded["strings"])
    header = Header.read(Cursor(coded["strings"][0][0], "string"))
    assert (header.kind, header.settings.method) == (channel, method)
    torch.testing.assert_close(model.decompress(**coded)["x_hat"], output["x_hat"].clamp(0, 1))
    assert torch.equal(received[0], received[1])
    noise = (received[0] - sent[0]).detach()
    assert float(noise.std()) == pytest.approx(12**-0.5, rel=0.12)
    assert (noise.abs().max() > 0.501) == (channel == "gaussian")


DECODE_ALL = """
import pickle, sys, torch, torch_rcc
for path, coded, latent in pickle.load(open(sys.argv[1], "rb")):
    model, seen = torch_rcc.load_model(path), []
    model.g_s.register_forward_pre_hook(lambda _, inputs: seen.append(inputs[0].clone()))
    model.decompress(**coded)
    print(torch.equal(seen[0], latent))
"""


@pytest.mark.slow
@torch.no_grad()
def test_a_fresh_process_decodes_the_encoders_own_latent(tmp_path):
    jobs, x = [], scene_tensor()
    for architecture in STOCK_CLASSES:
        codings = [("gaussian", "trellis")]
        if architecture in FAMILIES:
            codings.append(("uniform", "hybrid"))
        for channel, method in codings:
            model = rcc.convert(small_model(architecture), channel, method).eval()
            rcc.save_model(model, path := tmp_path / f"{architecture}-{channel}")
            _, received = watch(model)
            model(x)
            jobs.append((path, model.compress(x), received[0]))
    (tmp_path / "jobs").write_bytes(pickle.dumps(jobs))
    assert fresh_import(DECODE_ALL, tmp_path / "jobs").split() == ["True"] * len(jobs)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("architecture", "channel"), [*product(STOCK_CLASSES, ["gaussian"]), *product(FAMILIES, ["uniform"])]
)
def test_it_trains_with_compressais_loss_and_optimisers(architecture, channel):
    model, x = rcc.convert(small_model(architecture), channel), scene_tensor(batch=2)
    optimisers = net_aux_optimizer(model, {name: {"type": "Adam", "lr": 2e-3} for name in ("net", "aux")})
    sent, received = watch(model)
    criterion, losses = RateDistortionLoss(0.01), []
    for _ in range(6):
        model.zero_grad()
        losses.append((criterion(model(x), x)["loss"], model.aux_loss()))
        for loss, optimiser in zip(losses[-1], optimisers.values(), strict=True):
            loss.backward()
            optimiser.step()
    assert all(parameter.grad is not None and parameter.grad.isfinite().all() for parameter in model.parameters())
    assert losses[-1][0] < losses[0][0]
    assert losses[-1][1] < losses[0][1]
    model(x), model(x)
    assert torch.equal(sent[-1], sent[-2])
    assert (received[-1] != received[-2]).all()  # rounding would give both passes the same values


@pytest.mark.parametrize(
    "architecture", ["mbt2018-mean", "mbt2018", "cheng2020-anchor-checkerboard", "elic2022-official"]
)
def test_the_sample_decoded_is_the_sample_scored_and_seen_as_context(architecture, monkeypatch):
    """With the coder's own noise replayed in training mode, training must give the coder's likelihoods."""
    model, x = rcc.convert(small_model(architecture), "uniform").eval(), scene_tensor()
    samples, send = [], rcc.channels.channel.Sender.send

    def recording(self, *arguments, **named):
        samples.append(send(self, *arguments, **named).float())
        return samples[-1]

    monkeypatch.setattr(rcc.channels.channel.Sender, "send", recording)
    _, received = watch(model)
    coded = model(x)
    replayed = iter([samples[0], received[0]] if architecture == "mbt2018" else samples)
    monkeypatch.setattr(rcc.UniformChannel, "add_noise", lambda *_: next(replayed))
    trained = model.train()(x)
    assert next(replayed, None) is None
    assert torch.equal(trained["x_hat"], coded["x_hat"])
    torch.testing.assert_close(trained["likelihoods"]["y"].log(), coded["likelihoods"]["y"].log(), atol=0.05, rtol=0.01)


@torch.no_grad()
def test_wavefronts_see_the_context_that_training_sees():
    model, x = rcc.convert(small_model("mbt2018"), "uniform").eval(), scene_tensor(256, 192)
    model.entropy_parameters[-1].bias[:12] += 4  # wide enough that no element is an outlier
    bits = -model(x)["likelihoods"]["y"].log2().sum()
    assert 8 * len(model.compress(x)["strings"][0][0]) == pytest.approx(float(bits) + 64, rel=0.01)


@pytest.mark.slow
@every_model
def test_weights_load_before_or_after_conversion_and_update(architecture):
    stock = small_model(architecture)
    fresh = copy.deepcopy(stock.state_dict())
    model = rcc.convert(stock)
    assert model.state_dict().keys() == fresh.keys()
    assert all(torch.equal(value, fresh[name]) for name, value in model.state_dict().items())
    assert not any(isinstance(module, rcc.GaussianChannel) for module in stock.modules())
    coded = model.eval().compress(scene_tensor())
    assert model.update()
    assert not model.update()
    stock.update()
    for weights in (stock.state_dict(), fresh, model.state_dict()):
        model.load_state_dict(copy.deepcopy(weights))
        assert model.compress(scene_tensor())["strings"] == coded["strings"]
    small_model(architecture).load_state_dict(model.state_dict())


def test_a_converted_model_copies_pickles_and_converts_again():
    model, x = rcc.convert(small_model("mbt2018"), "gaussian", "orc").eval(), scene_tensor()
    strings = model.compress(x)["strings"]
    for twin in (
        copy.deepcopy(model),
        pickle.loads(pickle.dumps(model)),
        type(model).from_state_dict(model.state_dict()),
    ):
        assert twin.compress(x)["strings"] == strings
    assert rcc.convert(model, "uniform").compress(x)["strings"][0] != strings[0]


@pytest.mark.slow
@pytest.mark.parametrize("architecture", FAMILIES)
@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16, torch.float64])
@both_channels
@torch.no_grad()
def test_models_of_other_precisions_code_correctly(architecture, dtype, channel):
    model, x = rcc.convert(small_model(architecture), channel).to(dtype).eval(), scene_tensor().to(dtype)
    sent, received = watch(model)
    model(x)
    assert model.decompress(**model.compress(x))["x_hat"].dtype == dtype
    assert torch.equal(*received)
    assert (received[0] - sent[0]).abs().max() < 1.6


@pytest.mark.parametrize("architecture", FAMILIES)
@both_channels
def test_mixed_precision_keeps_rates_in_float32(architecture, channel):
    model = rcc.convert(small_model(architecture), channel)
    with torch.autocast("cpu", torch.bfloat16):
        likelihoods = model(scene_tensor())["likelihoods"].values()
    assert all(part.dtype == torch.float32 and part.log().isfinite().all() for part in likelihoods)


# The bottleneck is the only layer that differs by channel, so each other family meets one channel.
@pytest.mark.slow
@pytest.mark.parametrize(
    ("architecture", "channel"), [*zip(FAMILIES, ["gaussian", "uniform"] * 2, strict=True), (FAMILIES[0], "uniform")]
)
def test_the_training_forward_is_one_graph(architecture, channel):
    torch.compiler.reset()
    model, x = rcc.convert(small_model(architecture), channel), scene_tensor()
    outputs = []
    for forward in (model, torch.compile(model, fullgraph=True, backend="eager")):
        torch.manual_seed(1)
        outputs.append(forward(x))
    torch.testing.assert_close(*outputs)


@pytest.mark.slow
@every_model
def test_soft_rounding_trains_and_codes_unless_the_model_is_autoregressive(architecture):
    if architecture in ("mbt2018", "cheng2020-anchor", "cheng2020-attn"):
        with pytest.raises(rcc.RCCError, match="checkerboard"):
            rcc.convert(small_model(architecture), "uniform", sharpness=4)
        return
    model, x = rcc.convert(small_model(architecture), "uniform", sharpness=4), scene_tensor()
    RateDistortionLoss()(model(x), x)["loss"].backward()
    assert all(parameter.grad.isfinite().all() for parameter in model.g_a.parameters())
    torch.testing.assert_close(model.eval().decompress(**model.compress(x))["x_hat"], model(x)["x_hat"].clamp(0, 1))
