"""A codec gives what the user's own code gives for the same samples, or says where the two part."""

import copy
from types import SimpleNamespace

import pytest
import torch
import torch.nn.functional as F
from compressai.layers import MaskedConv2d
from torch import nn

import torch_rcc as rcc
from tests import habits, signals
from tests.helpers import grainy, scene_tensor, small_model
from tests.signals import Framed, OwnMethods
from torch_rcc.adapter import ModelAdapter
from torch_rcc.adapter.verification import Verification

pytestmark = pytest.mark.usefixtures("model_must_run")
WAVE = 2 * torch.randn(1, 1, 512, generator=torch.Generator().manual_seed(0))


class Between(Framed):
    """Applies ``before`` to its input and ``after`` to its output."""

    def __init__(self, before=None, after=None):
        super().__init__()
        self.before, self.after = before or nn.Identity(), after or nn.Identity()

    def forward(self, x):
        output = super().forward(self.before(x))
        return output | {"x_hat": self.after(output["x_hat"])}


def received(model, x=WAVE):
    receiver = rcc.TensorCodec(copy.deepcopy(model))
    return receiver.decode(rcc.TensorCodec(model).encode(x))["x_hat"]


def assert_as_forward(model, x=WAVE, most_error=0.15):
    with torch.no_grad():
        wanted = copy.deepcopy(model).eval()(x)["x_hat"]
    assert (received(model, x) - wanted).square().mean().sqrt() < most_error


class Writes(nn.Conv2d):
    """A layer that changes its own weights, always to the same values, whenever it runs."""

    WAYS = ("assigns", "multiplies", "clamps", "copies", "replaces", "fills a buffer")

    def __init__(self, way):
        super().__init__(3, 3, 1, bias=False)
        self.way, self.weight.data = way, torch.eye(3).view(3, 3, 1, 1) - 0.1 * (1 - torch.eye(3).view(3, 3, 1, 1))
        self.register_buffer("factor", torch.zeros(()))

    def forward(self, x):
        with torch.no_grad():
            if self.way == "assigns":
                self.weight.data = self.weight.data.clamp_min(0)
            elif self.way == "multiplies":
                self.weight.data *= self.weight > 0
            elif self.way == "clamps":
                self.weight.clamp_(min=0)
            elif self.way == "copies":
                self.weight.data.copy_(self.weight.relu())
            elif self.way == "replaces":
                self.weight = nn.Parameter(self.weight.relu())
            else:
                return self.factor.fill_(1) * x
        return super().forward(x)


@pytest.mark.slow
@pytest.mark.parametrize("way", Writes.WAYS)
@pytest.mark.parametrize("kind", [habits.OnlyForward, habits.Coding], ids=lambda kind: kind.__name__)
def test_a_layer_that_writes_to_its_weights_works_and_the_users_stay(kind, way):
    stock = kind()
    stock.g_s = nn.Sequential(stock.g_s, Writes(way))
    before = copy.deepcopy(stock.state_dict())
    model = rcc.convert(stock, "gated").eval()
    assert habits.received_db(model) > habits.RIGHT_DB
    x_hat = model.decompress(**model.compress(scene_tensor()))["x_hat"]
    assert (x_hat - scene_tensor()).std() < 0.03
    for each in (stock, model):
        assert all(torch.equal(each.state_dict()[name], value) for name, value in before.items())


def test_compressais_masked_convolution_in_a_stock_model_keeps_its_weights():
    stock = small_model("mbt2018-mean")
    stock.g_s.append(MaskedConv2d(3, 3, 3, padding=1, mask_type="B"))
    model = rcc.convert(stock, "gated")
    codec = rcc.ImageCodec(model)
    assert codec.decode(codec.encode(grainy())).size == grainy().size
    assert torch.equal(model.g_s[-1].weight, stock.g_s[-1].weight) and stock.g_s[-1].weight.all()


class Filter(nn.Module):
    def __init__(self):
        super().__init__()
        self.gain = nn.Parameter(torch.tensor(0.6 + 0.8j))

    def forward(self, x):
        return torch.fft.ifft(torch.fft.fft(x) * self.gain * self.gain.conj()).real


def by_stft(x):
    window = torch.hann_window(16)
    spectrum = torch.stft(x[:, 0], 16, window=window, return_complex=True)
    return torch.istft(spectrum.abs() * (1j * spectrum.angle()).exp(), 16, window=window, length=x.shape[2])[:, None]


COMPLEX = {
    "polar": lambda x: torch.fft.irfft(torch.polar((f := torch.fft.rfft(x)).abs(), f.angle()), x.shape[2]),
    "stft": by_stft,
    "views": lambda x: torch.fft.ifft(torch.view_as_complex(torch.view_as_real(torch.fft.fft(x)) * 1.0)).real,
    "a cast": lambda x: (1j * x.to(torch.complex64)).abs() * x.sign(),
    "a weight": Filter(),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", COMPLEX)
def test_complex_numbers_work_in_the_analysis_and_in_the_synthesis(name):
    assert_as_forward(Between(COMPLEX[name], COMPLEX[name]))
    assert (received(Between(COMPLEX[name], COMPLEX[name])) - WAVE).std() < 0.06


def test_a_phase_may_be_sent_though_rounding_turns_some_by_a_whole_circle():
    class Phases(signals.Direct):
        def forward(self, x):
            window = torch.hann_window(16)
            spectrum = torch.stft(x[:, 0], 16, window=window, return_complex=True)  # its first frame is symmetric
            magnitudes, phases = self.send(torch.stack([spectrum.abs(), spectrum.angle()], 1))[0].unbind(1)
            return {"x_hat": torch.istft(torch.polar(magnitudes, phases), 16, window=window)[:, None]}

    assert_as_forward(Phases())


@pytest.mark.slow
def test_priors_under_the_models_own_autocast_differ_only_by_rounding():
    class Fast(habits.OnlyForward):
        def prior(self, hyper):
            with torch.autocast("cpu", torch.bfloat16):
                return super().prior(hyper)

    assert habits.received_db(rcc.convert(Fast(), "gated")) > habits.RIGHT_DB


def test_complex_numbers_may_predict_a_prior():
    assert (received(signals.Spectral()) - WAVE).std() < 0.06


@pytest.mark.parametrize(
    ("in_forward", "in_decompress", "highest"),
    [
        (F.hardtanh, lambda x: x.clamp(-1, 1), 1),
        (lambda x: x.clamp(-1, 1), lambda x: x.clip(-1, 1), 1),
        (lambda x: x, lambda x: x.clamp(-1, 1), pytest.approx(float(WAVE.max()), abs=0.2)),
        (lambda x: 3 * F.hardtanh(x), lambda x: (3 * x.clamp(-1, 1)).clamp(-1, 1), 3),
    ],
)
def test_a_clamp_stays_only_if_forward_has_it_in_effect(in_forward, in_decompress, highest):
    assert float(received(OwnMethods(in_forward, in_decompress)).max()) == highest


@pytest.mark.slow
def test_a_converted_model_keeps_the_bound_of_its_forward():
    class Bounded(habits.Coding):
        def forward(self, x):
            output = super().forward(x)
            return output | {"x_hat": F.hardtanh(output["x_hat"], 0, 1)}

        def decompress(self, strings, shape):
            return {"x_hat": super().decompress(strings, shape)["x_hat"].clamp(0, 1)}

    x_hat = received(rcc.convert(Bounded(), "gated"), 3 * scene_tensor() - 1)
    assert (x_hat.min(), x_hat.max()) == (0, 1)


class Epsilon(nn.Module):
    """Depends on its precision."""

    def forward(self, x):
        return x + 1e6 * torch.finfo(x.dtype).eps


class Quantised(nn.Module):
    def forward(self, x):
        return x + 100 * (x.bfloat16().float() - x)


@pytest.mark.parametrize("layer", [Epsilon(), Quantised()], ids=lambda layer: type(layer).__name__)
def test_a_habit_that_no_rule_knows_is_refused_with_its_module(layer):
    class Direct(signals.Direct):
        def __init__(self):
            super().__init__()
            self.first, self.odd, self.last = nn.Identity(), layer, nn.Identity()

        def forward(self, x):
            return {"x_hat": self.last(self.odd(self.first(self.send(x)[0])))}

    with pytest.raises(rcc.RCCError, match=r"Direct cannot code tensors: coding changes .* the output of odd\."):
        received(Direct())
    Direct.rcc_portable = False
    assert received(Direct()).shape == WAVE.shape


def test_a_fault_in_the_analysis_is_not_hidden_by_the_samples():
    with pytest.raises(rcc.RCCError, match=r"its layer channel gets other values .* the output of before"):
        received(Between(before=nn.Sequential(nn.Unflatten(2, (-1, 1)), nn.Flatten(2), Scaled(), Epsilon())))


class Scaled(nn.Module):
    def forward(self, x):
        return x * torch.ones(x.shape)


@pytest.mark.slow
def test_a_fault_in_a_converted_models_own_decoder_is_refused():
    class Odd(habits.Coding):
        def decode(self, strings, shape, level=0, offset=0.0):
            return super().decode(strings, shape, level, 1e6 * torch.finfo(torch.zeros(1).dtype).eps)

        def offset(self, x):
            return 1e6 * torch.finfo(torch.float32).eps

    with pytest.raises(rcc.RCCError, match="coding changes what it computes: the decoder's output"):
        rcc.ImageCodec(rcc.convert(Odd(), "gated")).encode(grainy())


def test_a_decompress_that_is_not_the_forward_is_refused():
    with pytest.raises(rcc.RCCError, match="its decompress gives another output than its forward"):
        received(OwnMethods(in_forward=lambda x: 2 * x))

    class Brighter(habits.Coding):
        def forward(self, x):
            output = super().forward(x)
            return output | {"x_hat": 2 * output["x_hat"]}

    with pytest.raises(rcc.RCCError, match="its decompress gives another output than its forward"):
        rcc.ImageCodec(rcc.convert(Brighter(), "gated")).encode(grainy())


def test_the_check_runs_again_when_the_weights_change(monkeypatch):
    runs, run = [], Verification.run
    monkeypatch.setattr(Verification, "run", lambda self: runs.append(run(self)))
    codec = rcc.TensorCodec(Framed())
    for gain in (1, 1, 2):
        codec.model.synthesis.weight.data *= gain
        codec.encode(WAVE)
    rcc.ImageCodec.pretrained().encode(grainy())
    assert len(runs) == 2


class Echo(nn.Module):
    """Adds half of its last input, which it keeps in the given kind of ``place``."""

    PLACES = ("attribute", "dict", "nested list", "namespace", "buffer")

    def __init__(self, place):
        super().__init__()
        self.place, self.last, self.kept = (
            place,
            0.0,
            {"last": 0.0, "lists": [[0.0]], "space": SimpleNamespace(last=0.0)},
        )
        self.register_buffer("level", torch.zeros(()))

    def forward(self, x):
        echo = self.last + self.kept["last"] + self.kept["lists"][0][0] + self.kept["space"].last + self.level
        half = x.detach().mean() / 2
        if self.place == "attribute":
            self.last = half
        elif self.place == "dict":
            self.kept["last"] = half
        elif self.place == "nested list":
            self.kept["lists"][0][0] = half
        elif self.place == "namespace":
            self.kept["space"].last = half
        else:
            self.level.copy_(half)
        return x + echo


@pytest.mark.slow
@pytest.mark.parametrize("place", Echo.PLACES)
@pytest.mark.parametrize("side", ["before", "after"])
def test_state_between_calls_is_refused_by_name_and_not_left_on_the_model(side, place):
    model = Between(**{side: Echo(place)})
    with pytest.raises(rcc.RCCError, match=rf"keeps state from one call to the next, in {side}\.(last|kept|level)"):
        rcc.TensorCodec(model).encode(WAVE)
    assert getattr(model, side)(torch.zeros(1)) == 0


@pytest.mark.slow
@pytest.mark.parametrize("kind", [habits.OnlyForward, habits.Coding], ids=lambda kind: kind.__name__)
@pytest.mark.parametrize("part", ["g_a", "g_s"])
def test_state_in_a_converted_model_is_refused(kind, part):
    stock = kind()
    setattr(stock, part, nn.Sequential(getattr(stock, part), Echo("attribute")))
    with pytest.raises(rcc.RCCError, match="state"):
        rcc.ImageCodec(rcc.convert(stock, "gated")).encode(grainy())


def test_a_cache_or_a_counter_is_no_state():
    class Counts(nn.Module):
        calls = 0

        def forward(self, x):
            self.calls, self.zeros = self.calls + 1, torch.zeros(x.shape)
            return x + self.zeros

    assert_as_forward(Between(after=Counts()))


def test_a_generative_decoder_still_codes():
    assert (received(OwnMethods(in_decompress=lambda x: x + 0.1 * torch.randn_like(x))) - WAVE).std() < 0.15


def test_an_output_that_is_not_finite_is_an_error():
    with pytest.raises(rcc.RCCError, match=r"too large for torch\.float16"):
        received(Between(after=lambda x: 40000 * x).half(), WAVE.half())
    with pytest.raises(rcc.RCCError, match="NaN or infinity"):
        received(Between(after=lambda x: (40 * x).float().exp() ** 9))


def test_a_model_in_half_precision_is_held_against_that_precision():
    assert_as_forward(Between().bfloat16(), WAVE.bfloat16())
    model = Between(after=lambda x: x + 100 * torch.finfo(x.dtype).eps).bfloat16()
    with pytest.raises(rcc.RCCError, match=r"another output in torch\.bfloat16"):
        received(model)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["base-v1", "visual-v2", "compact-v2", "visual-v1", "compact-v1"])
def test_the_shipped_models_give_what_their_forward_does(name):
    model = rcc.load_model(name)
    with ModelAdapter(model).running() as running:
        check = Verification(running.model, running.facts, [lambda: copy.deepcopy(model)], for_any_tensor=False)
        check.run()
        run = check._coded(running.facts.smallest().example(model))
    assert len(run.sent) > 5
    with torch.no_grad():
        assert torch.allclose(model(run.x)["x_hat"].clamp(0, 1), run.output["x_hat"], atol=1e-4)
