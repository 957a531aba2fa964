"""The gated channel in the loops that users have: any learning rate, averages, partial loads, wrappers and threads."""

import copy
import threading

import pytest
import torch
from compressai import models
from compressai.losses import RateDistortionLoss
from torch import nn
from torch._dynamo.testing import CompileCounter
from torch.optim.swa_utils import AveragedModel

import torch_rcc as rcc
from tests import habits, idioms
from tests.gpu_habits import CudnnDefaults, replica_of
from tests.helpers import cosine_model, scene, scene_tensor, small_model
from torch_rcc.adapter.calling import decompress
from torch_rcc.channels.calibrated import RoundedHyperChannel
from torch_rcc.channels.gated import gated_channels
from torch_rcc.codecs.fingerprint import fingerprint
from torch_rcc.codecs.image.container import Container
from torch_rcc.metrics.distortions import distortions
from torch_rcc.support.generators import OwnGenerator
from torch_rcc.support.precision import full_precision
from torch_rcc.training.recipe import Recipe
from torch_rcc.training.start import starting_model

pytestmark = [pytest.mark.filterwarnings("ignore:calibration gains nothing"), pytest.mark.usefixtures("model_must_run")]
ROUTES = {
    "stock": lambda: rcc.convert(small_model("mbt2018"), "gated"),
    "latent codecs": lambda: rcc.convert(small_model("elic2022-official"), "gated"),
    "own methods": lambda: rcc.convert(idioms.built(idioms.Slices), "gated"),
    "only a forward": lambda: rcc.convert(habits.InHalves(), "gated"),
}


def untrained(seed=0):
    torch.manual_seed(seed)
    model = models.MeanScaleHyperprior(4, 12)
    model.g_a, model.g_s = nn.Conv2d(3, 12, 4, 4), nn.ConvTranspose2d(12, 3, 4, 4)
    return rcc.convert(model, "gated")


def last_losses(model, steps, rate=1e-3, parameters=None):
    x, optimiser, losses = scene_tensor(32, 32, batch=4), torch.optim.Adam(parameters or model.parameters(), rate), []
    for _ in range(steps):
        optimiser.zero_grad()
        losses.append(RateDistortionLoss(0.01)(model(x), x)["loss"])
        losses[-1].backward()
        optimiser.step()
    return torch.stack(losses[-30:]).mean().item()


def with_trained_gates(model):
    for parameter in (each for gate in gated_channels(model) for each in gate.parameters()):
        parameter.data.normal_(0, 0.03)
    return model


@pytest.mark.slow
def test_the_gate_helps_at_the_highest_learning_rate():
    """At this rate single runs are chaotic, so three seeds are added up."""
    learned, frozen = 0, 0
    for seed in range(3):
        learned += last_losses(untrained(seed), 120, 5e-3)
        model = untrained(seed)
        frozen += last_losses(model, 120, 5e-3, [p for name, p in model.named_parameters() if ".channel." not in name])
    assert learned < frozen


def test_an_average_of_parameters_or_of_the_state_dict_is_the_same_model():
    model = untrained()
    by_parameters, by_entries = AveragedModel(model), copy.deepcopy(model)
    last_losses(model, 3)
    for own, latest in zip(by_parameters.parameters(), model.parameters(), strict=True):
        own.data.copy_(latest)
    for own, latest in zip(by_entries.state_dict().values(), model.state_dict().values(), strict=True):
        own.copy_(latest if latest.is_floating_point() else latest * 0.9999999)
    assert (
        fingerprint(by_parameters.module) == fingerprint(by_entries) == fingerprint(model) != fingerprint(untrained())
    )


def test_a_forward_in_training_changes_no_fingerprint():
    for model in (small_model("mbt2018"), ROUTES["stock"](), rcc.convert(small_model("cheng2020-anchor-checkerboard"))):
        before = fingerprint(model)
        model.train()(scene_tensor())
        assert fingerprint(model) == before


@pytest.mark.parametrize("part", ["g_s.", "gaussian_conditional.scale", "offsets", "entropy_bottleneck.", "networks"])
def test_loading_a_part_keeps_the_gate_and_says_what_is_missing(part):
    model = with_trained_gates(untrained())
    before, weights = fingerprint(model), copy.deepcopy(model.state_dict())
    chosen = {
        name: value
        for name, value in weights.items()
        if part in name or (part == "networks" and ".channel." not in name)
    }
    missing = nn.Module.load_state_dict(model, chosen, strict=False).missing_keys
    assert "gaussian_conditional.channel.level" in missing
    if part in ("g_s.", "networks"):  # CompressAI's own method wants an entropy model whole, or not at all
        model.load_state_dict(chosen, strict=False)
    assert fingerprint(model) == before


def test_a_strict_load_that_fails_keeps_the_gate():
    before = fingerprint(model := with_trained_gates(untrained()))
    with pytest.raises(RuntimeError, match="Missing key"):
        model.load_state_dict({"g_s.bias": model.g_s.bias})
    assert fingerprint(model) == before


@pytest.mark.slow
@pytest.mark.parametrize("is_rounded", [False, True])
def test_a_calibration_survives_conversion_saving_and_a_gated_recipe(is_rounded, tmp_path, monkeypatch):
    def choose(adapter, *arguments):
        if is_rounded:
            adapter.model.entropy_bottleneck.channel = RoundedHyperChannel()

    monkeypatch.setattr("torch_rcc.calibration.run.choose_hyper_channel", choose)
    tuned = rcc.calibrate(small_model("mbt2018-mean"), [scene(64, 64, seed) for seed in range(3)], steps=6, quiet=True)
    rcc.save_model(tuned, tmp_path / "tuned")
    rcc.save_model(converted := rcc.convert(tuned, "gated"), tmp_path / "gated")
    started = starting_model(Recipe("mbt2018-mean", channel="gated", crop_size=64), str(tmp_path / "tuned"))[0]
    fresh, wanted = (
        rcc.ImageCodec(each).estimate(scene()).bits
        for each in (rcc.convert(small_model("mbt2018-mean"), "gated"), tuned)
    )
    assert fresh != pytest.approx(wanted, rel=0.02)
    for model in (converted, rcc.load_model(tmp_path / "gated"), started):
        assert type(model.gaussian_conditional.channel) is rcc.GatedChannel
        assert rcc.ImageCodec(model).estimate(scene()).bits == pytest.approx(wanted, rel=1e-4)


def test_passes_of_different_widths_find_their_own_weights_in_training_and_in_coding():
    channel = with_trained_gates(rcc.GatedChannel([4, 8]))
    scales = [torch.full((1, width, 40, 40), 2.0) for width in (4, 8)]
    latents, sender = [each * torch.randn_like(each) for each in scales], channel.sender()
    channel.offsets.data[1, 4:] += 1 / channel.layout.factor_on("offsets")
    sent = [sender.send(*pair) for pair in zip(latents, scales, strict=True)]
    receiver = channel.receiver(sender.finish())
    for y, z, scale in zip(latents, sent, scales, strict=True):
        assert torch.equal(receiver.receive(scale), z)
        assert (z - y).std().item() == pytest.approx((channel(y, scale)[0] - y).std().item(), rel=0.06)


def test_a_forward_is_coded_under_the_weights_that_each_pass_trained():
    model, x = ROUTES["only a forward"](), scene_tensor()
    model.conditional.channel.offsets.data[1, 24:] += 1 / model.conditional.channel.layout.factor_on("offsets")
    trained, coded = ((model.train(mode)(x)["x_hat"] - x).std().item() for mode in (True, False))
    assert coded == pytest.approx(trained, rel=0.05)


@pytest.mark.slow
@pytest.mark.parametrize("lambdas", [[0.01], [0.002, 0.01, 0.05]])
def test_a_new_quality_is_not_compiled_again(lambdas):
    channel, counter, y = rcc.GatedChannel(2), CompileCounter(), torch.randn(1, 2, 500)
    channel.set_lambdas(lambdas)
    torch.compiler.reset()
    compiled, bits = torch.compile(channel, backend=counter, fullgraph=True), []
    for quality in (1, 1.3, 2, 2.6, 3):
        rcc.configure(channel, quality=quality)
        bits.append(-compiled(y, torch.ones_like(y))[1].log2().sum().item())
    assert counter.frame_count == 1
    assert bits == sorted(set(bits))


@pytest.mark.slow
@pytest.mark.parametrize("route", ROUTES)
def test_a_replica_trains_the_whole_gate_and_validates(route):
    model, x = with_trained_gates(ROUTES[route]()), scene_tensor()
    rcc.configure(model, quality=5)
    RateDistortionLoss()(replica_of(model.train())(x), x)["loss"].backward()
    assert all(parameter.grad is not None for gate in gated_channels(model) for parameter in gate.parameters())
    with torch.no_grad():
        assert torch.equal(replica_of(model.eval())(x)["x_hat"], model(x)["x_hat"])


@pytest.mark.slow
def test_wrappers_make_no_difference_to_a_file():
    model = rcc.convert(small_model("mbt2018-mean"), "gated")
    in_parts = copy.deepcopy(model)
    in_parts.h_s, in_parts.g_s = torch.compile(in_parts.h_s, backend="eager"), nn.DataParallel(in_parts.g_s)
    wrapped = [nn.DataParallel(model), torch.compile(nn.DataParallel(model), backend="eager"), in_parts]
    assert {rcc.ImageCodec(each).encode(scene()) for each in wrapped} == {rcc.ImageCodec(model).encode(scene())}
    assert decompress(in_parts, in_parts.compress(scene_tensor())).isfinite().all()
    assert {parameter.dtype for parameter in in_parts.parameters()} == {torch.float32}


@pytest.mark.slow
@pytest.mark.parametrize("kind", [habits.Coding, habits.OnlyForward], ids=lambda kind: kind.__name__)
def test_cudnns_defaults_refuse_no_model_and_lose_no_check(kind, monkeypatch):
    monkeypatch.setattr(torch.backends.cudnn, "deterministic", False)  # importing CompressAI's eval_model sets it
    stock = habits.combined(kind)
    stock.g_s = nn.Sequential(stock.g_s, nn.Conv2d(3, 3, 1, bias=False))
    stock.g_s[1].weight.data = torch.tensor([[41.3, -40.3, 0], [0, 41.3, -40.3], [0, 0, 1]]).view(3, 3, 1, 1)
    with CudnnDefaults():
        data = rcc.ImageCodec(model := rcc.convert(stock, "gated")).encode(scene())
    assert data == rcc.ImageCodec(model).encode(scene())
    assert "check" in Container.unpack(data).extras
    assert torch.backends.cudnn.allow_tf32 and not torch.backends.cudnn.deterministic


def test_the_flags_return_when_the_last_of_two_overlapping_checks_ends():
    first, second = full_precision(), full_precision()
    first.__enter__(), second.__enter__(), first.__exit__(None, None, None)
    assert not torch.backends.cudnn.allow_tf32
    second.__exit__(None, None, None)
    assert torch.backends.cudnn.allow_tf32


@pytest.mark.parametrize("metric", ["ms-ssim", "ssimulacra2"])
def test_a_perceptual_loss_and_its_gradient_avoid_tf32(metric):
    def loss_and_gradient():
        loss = distortions(x, x_hat, metric).sum()
        return loss, torch.autograd.grad(loss, x_hat)[0]

    x = scene_tensor(176, 176)
    x_hat = (x + 0.01 * torch.randn_like(x)).requires_grad_()
    with CudnnDefaults() as imitation:
        found = loss_and_gradient()
    assert imitation.runs
    torch.testing.assert_close(found, loss_and_gradient(), atol=1e-9, rtol=1e-4)


def encode(model, **options):
    return rcc.ImageCodec(rcc.convert(model, "gated")).encode(scene(64, 64), **options)


CALLS = {
    "load and estimate": (list, lambda _: rcc.ImageCodec.pretrained().estimate(scene())),
    "refine": (cosine_model, lambda model: encode(model, refine=2)),
    "own methods": (habits.Coding, encode),
    "only a forward": (habits.OnlyForward, encode),
    "calibrate": (habits.Coding, lambda model: rcc.calibrate(model, [scene(64, 64)] * 2, steps=1, quiet=True)),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", CALLS)
def test_another_threads_random_numbers_are_left_alone(name):
    (build, call), drawn, results = CALLS[name], [], []
    model = build()
    worker = threading.Thread(target=lambda: results.append(call(model)))
    torch.manual_seed(5)
    worker.start()
    while worker.is_alive():
        drawn.append(int(torch.randint(10**12, ())))
        worker.join(0.002)
    drawn.append(int(torch.randint(10**12, ())))
    torch.manual_seed(5)
    assert results
    assert drawn == [int(torch.randint(10**12, ())) for _ in drawn]


def test_an_own_generator_serves_every_way_of_drawing():
    def draws():
        x = torch.full((5,), 0.5)
        ways = [torch.randn_like(x), torch.rand(5), torch.bernoulli(x), torch.randperm(5), x.clone().exponential_()]
        return torch.cat([*ways, torch.distributions.Laplace(x, x).sample(), nn.Linear(5, 1).weight[0]])

    before = torch.get_rng_state()
    with OwnGenerator(7):
        found = draws()
    assert torch.equal(torch.get_rng_state(), before)
    torch.manual_seed(7)
    assert torch.equal(found, draws())
