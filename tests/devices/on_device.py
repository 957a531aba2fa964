"""The tests that run on the second device. ``test_devices.py`` starts them."""

from contextlib import nullcontext
from copy import deepcopy
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
import torch
from PIL import Image
from torch import distributions as td
from torch.utils._python_dispatch import TorchDispatchMode, _disable_current_modes

import torch_rcc as rcc
from tests import habits, idioms
from tests.devices import elsewhere
from tests.devices.elsewhere import DEVICE, NAME, Away, Everywhere
from tests.helpers import SMALL_COMPACT, cosine_model, scene, scene_tensor, small_model
from torch_rcc.cli import main
from torch_rcc.codecs.image.container import Container
from torch_rcc.plugin.stock import STOCK_CLASSES
from torch_rcc.support.devices import prior_device
from torch_rcc.training import loop, process
from torch_rcc.training.recipe import Recipe
from torch_rcc.zoo.compact.model import CompactModel
from torch_rcc.zoo.compact2.model import Compact2Model

pytestmark = pytest.mark.usefixtures("model_must_run")
COMPACT = Recipe(options=SMALL_COMPACT, lambdas=[0.01] * 8, steps=1, batch_size=1, crop_size=64, method="dither")
RECIPES = {
    "compact": replace(COMPACT, method="trellis", matrix_learning_rate=0.01, ema_decay=0.9, precision="auto"),
    "compact soft": replace(COMPACT, channel="uniform", sharpness=[1, 5]),
    "compact rounding": replace(COMPACT, channel="rounding"),
    "compact2": replace(COMPACT, architecture="compact2", lambdas=[0.01] * 12, blank_lambda=0.01),
}
# One architecture of each family, since the others differ from it only in torch's own layers.
CHANNELS_OF = {
    "bmshj2018-factorized": ("gaussian", "uniform"),
    "bmshj2018-hyperprior": ("gaussian",),
    "mbt2018-mean": ("gated", "uniform"),
    "mbt2018": ("gated", "gaussian"),
    "cheng2020-anchor-checkerboard": ("uniform",),
    "elic2022-official": ("gated",),
}
for name in STOCK_CLASSES:
    options = {"N": 8} if name.startswith("cheng") else {"N": 8, "M": 12}
    options |= {"groups": [4, 8]} if "elic" in name else {}
    for channel in CHANNELS_OF.get(name, ()):
        RECIPES[f"{name} {channel}"] = replace(
            COMPACT, architecture=name, options=options, lambdas=[0.01], channel=channel
        )
RECIPES["mbt2018 gated"] = replace(RECIPES["mbt2018 gated"], lambdas=[0.01, 0.1])
RECIPES["mbt2018-mean soft"] = replace(RECIPES["mbt2018-mean uniform"], sharpness=[1, 5])
RECIPES["mbt2018-mean rounding"] = replace(RECIPES["mbt2018-mean uniform"], channel="rounding")
RESUMED = ("compact", "mbt2018-mean rounding", "mbt2018 gated")  # these have every kind of state


@pytest.fixture(autouse=True)
def on_device():
    with Everywhere():
        yield


def check_codes_as_on_the_cpu(model, watching=None):
    """``watching`` is a mode that sees the device encode and decode."""
    here, there, image = rcc.ImageCodec(model), rcc.ImageCodec(deepcopy(model).to(DEVICE)), scene(64, 64)
    output = there.model.eval()(scene_tensor().to(DEVICE))
    assert {part.device for part in (output["x_hat"], *output["likelihoods"].values())} == {DEVICE}
    with _disable_current_modes():  # which the CPU does not need, and which is slow
        data, bits = here.encode(image), here.estimate(image).bits
    assert there.estimate(image).bits == pytest.approx(bits, rel=0.1)
    with watching or nullcontext():
        pictures = {each: there.decode(each) for each in {data, there.encode(image)}}
    with _disable_current_modes():
        for each, picture in pictures.items():
            assert np.abs(np.asarray(here.decode(each), int) - np.asarray(picture)).max() <= 1


def test_the_device_refuses_what_real_ones_do():
    x = torch.ones(2, device=DEVICE)
    assert isinstance(x, Away)
    with pytest.raises(RuntimeError, match="both"):
        x + torch.ones(2)
    with pytest.raises(TypeError, match="float64"):
        x.double()


@pytest.fixture
def float64(monkeypatch):
    """Let the device have float64, as NVIDIA's has."""
    monkeypatch.setattr(elsewhere, "has_float64", True)
    prior_device.cache_clear()
    yield
    prior_device.cache_clear()


def traffic_of(work):
    """Return the waits and the uploads of a second call."""
    work()
    elsewhere.traffic.clear()
    work()
    return dict(elsewhere.traffic)


def test_waits_and_uploads_are_counted():
    x = torch.ones(2, device=DEVICE)
    assert traffic_of(lambda: (x.sum().item(), x.cpu(), x.tolist(), x[x > 0], x + 1)) == {"wait": 4}
    assert traffic_of(lambda: (x.new_tensor([1.0]), torch.ones(2).to(DEVICE), x[[0]]))["upload"] == 3


@pytest.mark.parametrize("name", RECIPES)
def test_every_model_trains_resumes_and_codes(name, photos, tmp_path, monkeypatch):
    monkeypatch.setattr(loop, "try_checkpoint", lambda *arguments: False)  # the run's own coding is on the CPU
    for steps, hold_out_every in ((1, 0), (2, 3)) if name in RESUMED else [(1, 3)]:
        recipe = replace(RECIPES[name], steps=steps, hold_out_every=hold_out_every)
        path = loop.train(photos, recipe, tmp_path / "run", resume=True, device=NAME)
    with _disable_current_modes():
        model = rcc.load_model(path)
    check_codes_as_on_the_cpu(model)


@pytest.mark.parametrize("kind", [idioms.Slices, idioms.Strings, idioms.Checkerboard])
def test_models_with_their_own_methods_train_and_code(kind):
    model = rcc.convert(idioms.built(kind), method="dither")
    moved = deepcopy(model).to(DEVICE).train()
    moved(scene_tensor().to(DEVICE))["x_hat"].sum().backward()
    assert next(moved.g_a.parameters()).grad.device == DEVICE
    check_codes_as_on_the_cpu(model)


class WideConvolutions(TorchDispatchMode):
    """Notes where float64 convolutions and products of matrices run."""

    def __init__(self):
        super().__init__()
        self.devices = set()

    def __torch_dispatch__(self, operator, types, args=(), kwargs=None):
        if operator.name().startswith(("aten::convolution", "aten::addmm")) and args[1].dtype == torch.float64:
            self.devices.add(args[1].device.type)
        return operator(*args, **kwargs or {})


WITH_PRIORS = {
    "compact": lambda: CompactModel(**SMALL_COMPACT),
    "compact2": lambda: Compact2Model(**SMALL_COMPACT),
    "own methods": lambda: rcc.convert(idioms.built(idioms.Slices), method="dither"),
    "own strings": lambda: rcc.convert(idioms.built(idioms.Checkerboard), "gated"),
    "only a forward": lambda: rcc.convert(habits.OnlyForward(), "gated"),
    **{name: lambda name=name: rcc.convert(small_model(name), "gated") for name in ("mbt2018", "elic2022-official")},
}


@cache
def built(name):
    with _disable_current_modes():
        return WITH_PRIORS[name]()


@pytest.mark.parametrize("name", WITH_PRIORS)
def test_priors_stay_on_a_device_that_has_float64(name, float64):
    check_codes_as_on_the_cpu(built(name), seen := WideConvolutions())
    assert seen.devices == {NAME}


@pytest.mark.parametrize("channel", ["rounding", "uniform"])
def test_compact_codes_by_any_channel_on_a_device_that_has_float64(channel, float64):
    check_codes_as_on_the_cpu(CompactModel(channel, **SMALL_COMPACT))


def test_a_picture_or_a_batch_waits_at_most_20_times_and_edits_are_noticed(float64):
    codec, images = rcc.ImageCodec.pretrained(device=NAME), [scene(seed=seed) for seed in range(3)]
    files = list(codec.encode_many(images))
    works = [lambda: codec.encode(images[0]), lambda: codec.decode(files[0])]
    works += [lambda: list(codec.encode_many(images)), lambda: list(codec.decode_many(files))]
    assert all(12 <= traffic_of(work)["wait"] <= 20 for work in works)
    codec.model.context.heads[0].bias.data[0] += 1e-3
    assert Container.unpack(codec.encode(images[0])).fingerprint != Container.unpack(files[0]).fingerprint


def test_a_model_that_is_spread_over_devices_is_told_so():
    model = rcc.convert(small_model("mbt2018-mean"), "gated")
    model.g_a.to(DEVICE)
    with pytest.raises(rcc.RCCError, match=f"spread over .*{NAME}"):
        rcc.ImageCodec(model).encode(scene(64, 64))


@pytest.mark.parametrize("name", WITH_PRIORS)
def test_the_default_device_changes_no_picture(name):
    codec = rcc.ImageCodec(built(name))
    with _disable_current_modes():
        expected = codec.decode(data := codec.encode(scene(64, 64)))
    with torch.device(DEVICE):
        assert codec.encode(scene(64, 64)) == data
        assert codec.decode(data) == expected


@pytest.mark.filterwarnings("ignore:calibration gains nothing")
@pytest.mark.parametrize("build", [cosine_model, lambda: small_model("mbt2018")])
def test_calibration(build, photos):
    tuned = rcc.calibrate(build().to(DEVICE), photos, steps=2, quiet=True)
    assert {parameter.device for parameter in tuned.parameters()} == {DEVICE}
    check_codes_as_on_the_cpu(rcc.convert(tuned, method="trellis").cpu())


@pytest.mark.parametrize("method", ["orc", "trellis"])
def test_posteriors(method):
    channel, means = rcc.PosteriorChannel(method).eval(), torch.randn(1, 200).to(DEVICE)
    z, bits = channel(means, torch.full_like(means, 0.3))
    assert (z.device, bits.device) == (DEVICE, DEVICE)
    assert torch.equal(channel.decompress(channel.compress(means, torch.full_like(means, 0.3)), (200,)), z.cpu())


PAIRS = {
    "normal": lambda t: (td.Normal(t(0.5), t(0.1)), td.Normal(t(0.0), t(1.0))),
    "laplace": lambda t: (td.Laplace(t(0.5), t(0.05)), td.Laplace(t(0.0), t(1.0))),
    "log-normal": lambda t: (td.LogNormal(t(0.5), t(0.1)), td.LogNormal(t(0.0), t(1.0))),
    "uniform": lambda t: (td.Uniform(t(0.2), t(0.4)), td.Uniform(t(0.0), t(1.0))),
    "bernoulli": lambda t: (td.Bernoulli(t(0.9)), td.Bernoulli(t(0.5))),
}
CASES = [(pair, method) for pair in list(PAIRS)[:4] for method in ("orc", "mrc", "hybrid")]
CASES += [("uniform", "dither"), ("uniform", "pfr"), ("bernoulli", "rs"), ("bernoulli", "greedy")]


@pytest.mark.parametrize(("pair", "method"), CASES)
def test_sampling(pair, method):
    samples = []
    for device in (DEVICE, torch.device("cpu")):
        target, proposal = PAIRS[pair](lambda value, device=device: torch.tensor([value], device=device))
        code = rcc.sampling.encode(
            target, proposal, method, max_candidates=256 if method in ("orc", "hybrid") else None
        )
        samples += [code.sample, rcc.sampling.decode(code, proposal)]
        assert samples[-1].device == device
    assert len({sample.item() for sample in samples}) == 1


def test_flat_areas_and_refining():
    codec, page = rcc.ImageCodec(Compact2Model(**SMALL_COMPACT).to(DEVICE)), Image.new("RGB", (96, 64), "white")
    page.paste(scene(32, 64))
    assert np.asarray(codec.decode(codec.encode(page, refine=2, method="dither")))[:, 32:].min() == 255


def test_an_accelerator_that_lacks_an_operation_is_not_chosen(monkeypatch, capsys):
    class WithoutErfc(TorchDispatchMode):
        def __torch_dispatch__(self, operator, types, args=(), kwargs=None):
            if operator is torch.ops.aten.erfc.default:
                raise NotImplementedError
            return operator(*args, **kwargs or {})

    monkeypatch.setattr(torch.accelerator, "is_available", lambda: True)
    monkeypatch.setattr(torch.accelerator, "current_accelerator", lambda: DEVICE)
    assert process._has_usable_accelerator()
    with WithoutErfc():
        assert not process._has_usable_accelerator()
    assert "no erfc for the elsewhere device; training on the CPU" in capsys.readouterr().err


def test_the_commands_take_a_device(photos, tmp_path):
    coded, decoded = str(tmp_path / "a.rcc"), str(tmp_path / "a.png")
    assert main(["compress", str(photos / "0.png"), "-o", coded, "--device", NAME]) == 0
    assert main(["decompress", coded, "-o", decoded, "--device", NAME]) == 0
    assert np.abs(np.asarray(Image.open(decoded), int) - np.asarray(scene())).mean() < 6
