"""Whatever its habits, a user's model gives the right picture or an error."""

import sys

import pytest
import torch
from compressai import entropy_models, models
from compressai.ans import BufferedRansEncoder
from compressai.entropy_models import GaussianConditional
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from PIL import ImageOps
from torch import nn

import torch_rcc as rcc
from tests import habits, idioms
from tests.habits import CARRIED, LEFT_BEHIND, RIGHT_DB, Coding, RoundsAgain, RoundsFirst, combined, received_db
from tests.helpers import cosine_model, grainy, scene, scene_tensor, small_model
from torch_rcc.adapter.calling import decompress

pytestmark = [pytest.mark.filterwarnings("ignore:calibration gains nothing"), pytest.mark.usefixtures("model_must_run")]
ENCODERS_MADE = 0


def converted(*parts, **options):
    return rcc.convert(combined(*parts), "gaussian", "dither", **options)


@pytest.mark.slow
@settings(max_examples=10, phases=[Phase.generate])
@given(
    st.sampled_from([*CARRIED, *LEFT_BEHIND, habits.OnlyWhenFramed]),
    st.lists(st.sampled_from([habits.MoreOutputs, habits.Checkpointed]), unique=True),
    st.sampled_from([(), (RoundsAgain,), (RoundsFirst,)]),
    st.sampled_from(["gaussian", "gated"]),
    st.tuples(st.integers(-1, 0), st.sampled_from([1.0, 1.0, 0.7])),
)
def test_any_combination_of_habits_is_right_or_refused_for_its_cause(result, more, rounding, channel, choices):
    level, gain_at_the_sender = choices

    def decibels():
        model = rcc.convert(combined(*more, *rounding, result), channel, "dither")
        receiver, model.gain = rcc.convert(model, channel, "dither"), gain_at_the_sender
        return received_db(model, receiver=receiver, arguments={"level": level})

    if result in CARRIED and gain_at_the_sender == 1:
        assert RIGHT_DB < decibels() - 6 * level < RIGHT_DB + 5
    else:
        with pytest.raises(rcc.RCCError, match="wrong picture" if result in CARRIED else "state that compress leaves"):
            decibels()


@pytest.fixture(scope="module")
def plain_size():
    return len(rcc.ImageCodec(converted(Coding)).encode(grainy()))


@pytest.mark.slow
@pytest.mark.parametrize("kind", CARRIED, ids=lambda kind: kind.__name__)
def test_whatever_decompress_uses_travels_and_nothing_else(kind, plain_size):
    model, image = converted(kind), grainy()
    assert received_db(model) > RIGHT_DB
    first, second = (rcc.ImageCodec(model).encode(image) for _ in range(2))
    assert first == second and len(first) < plain_size + 60


@pytest.mark.slow
@pytest.mark.parametrize("kind", LEFT_BEHIND, ids=lambda kind: kind.__name__)
def test_state_that_compress_leaves_behind_is_refused_converted_or_not(kind):
    with pytest.raises(rcc.RCCError, match="state that compress leaves"):
        converted(kind)
    model = combined(kind)
    model.bottleneck.update(), model.conditional.update_scale_table(models.get_scale_table())
    with pytest.raises(rcc.RCCError, match="state that compress leaves"):
        rcc.ImageCodec(model).encode(scene())


@pytest.mark.slow
def test_state_that_only_some_pictures_leave_is_caught_by_the_files_check():
    class Rarely(habits.OnlyWhenFramed):
        def compress(self, x, level=0):
            return (habits.OnSelf if self.offset(x) else Coding).compress(self, x, level)

    model = converted(Rarely)
    assert received_db(model) > RIGHT_DB
    with pytest.raises(rcc.RCCError, match="wrong picture"):
        received_db(model, ImageOps.expand(grainy(), (0, 1), "white"))


@pytest.mark.slow
def test_a_decoder_that_draws_random_numbers_and_a_model_that_cannot_be_copied_still_code():
    class Grainy(Coding):
        def decompress(self, strings, shape, level=0):
            picture = super().decompress(strings, shape, level)["x_hat"]
            return picture + 0.01 * torch.randn_like(picture)

    assert received_db(converted(Grainy)) > RIGHT_DB
    model = combined(Coding)
    model.bottleneck.update(), model.conditional.update_scale_table(models.get_scale_table())
    model.coder = BufferedRansEncoder()
    assert received_db(model, receiver=model) > RIGHT_DB


@pytest.mark.slow
def test_an_attribute_that_moves_the_picture_by_a_few_levels_is_caught():
    model, receiver = converted(Coding), converted(Coding)
    receiver.gain = 1.02
    with pytest.raises(rcc.RCCError, match="wrong picture"):
        received_db(model, receiver=receiver)


class Optioned(Coding):
    """Takes its rate from an option, and keeps a mask for the size that it last saw."""

    def __init__(self, gain=1.0, mode="nearest"):
        super().__init__()
        self.gain, self.resize, self.size, self.mask = torch.tensor(gain), nn.Upsample(None, 1, mode), None, None

    def offset(self, x):
        if self.size != tuple(x.shape[2:]):
            self.size, self.mask = tuple(x.shape[2:]), torch.zeros(3, *x.shape[2:])
        return self.mask


@pytest.mark.slow
def test_attributes_and_options_survive_saving_and_caches_do_not(tmp_path):
    model = rcc.convert(Optioned(0.5, "bilinear"), "gaussian", "dither")
    model(scene_tensor(128, 64))
    rcc.save_model(model, tmp_path / "model")
    loaded = rcc.load_model(tmp_path / "model", architecture=Optioned)
    assert (float(loaded.gain), loaded.resize.mode, loaded.size) == (0.5, "bilinear", None)
    assert RIGHT_DB - 6 < received_db(model, grainy(128, 64), loaded) < RIGHT_DB
    with pytest.warns(UserWarning, match="the option gain gives way"):
        rcc.load_model(tmp_path / "model", architecture=Optioned, options={"gain": 3.0})


@pytest.mark.slow
def test_text_that_torch_would_take_for_a_device_is_saved_and_a_device_is_not(tmp_path):
    model, settings = rcc.convert(Optioned(), "uniform"), {"mode": "lazy", "head": "meta", "layout": "hip", "a": "mtia"}
    vars(model).update(settings, device="xla", home="cuda:1", where="cpu")
    rcc.save_model(model, tmp_path / "model")
    loaded = vars(rcc.load_model(tmp_path / "model", architecture=Optioned))
    assert settings.items() <= loaded.items() and not {"device", "home", "where"} & loaded.keys()


class Offset(nn.Module):
    """Moves a picture to where a GELU passes it unchanged, or back."""

    def __init__(self, by):
        super().__init__()
        self.by = by

    def forward(self, x):
        return x + self.by


@pytest.mark.slow
@pytest.mark.parametrize(
    "layers",
    [(nn.GELU(), nn.GELU("tanh")), (nn.Upsample(None, 1), nn.Upsample(None, 1, "bicubic"))],
    ids=["GELU", "Upsample"],
)
def test_a_setting_that_is_text_changes_the_fingerprint(layers):
    first, second = (rcc.convert(cosine_model(), "gated") for _ in layers)
    first.g_s, second.g_s = (nn.Sequential(first.g_s, Offset(10), layer, Offset(-10)) for layer in layers)
    with pytest.raises(rcc.RCCError, match="wrong model"):
        received_db(second, scene(), first)
    assert received_db(second, scene()) > RIGHT_DB


@pytest.mark.slow
@pytest.mark.parametrize("rounding", [RoundsAgain, RoundsFirst], ids=lambda kind: kind.__name__)
@pytest.mark.parametrize("calibrated", [False, True])
def test_forward_keeps_its_arguments_and_its_other_outputs(rounding, calibrated):
    model, x = converted(habits.MoreOutputs, rounding, Coding), scene_tensor()
    if calibrated:
        model = rcc.calibrate(model, [scene(64, 64, seed) for seed in range(3)], steps=1, quiet=True)
    for training in (False, True):
        outputs = [model.train(training)(x, level) for level in (0, 2)]
        errors = [(output["x_hat"] - x).square().mean() for output in outputs]
        bits = [-output["likelihoods"]["y"].log2().sum() for output in outputs]
        assert bits[1] > 1.1 * bits[0]
        assert errors[1] < (1e-3 if calibrated else errors[0] / 8)  # a gate that was fitted at one level biases another
        assert all(output["energy"] > 0 for output in outputs)


def test_an_argument_that_only_forward_has_is_not_ignored():
    class Dims(Coding):
        def forward(self, x, dimming=1.0):
            output = super().forward(x)
            return output | {"x_hat": dimming * output["x_hat"]}

    x = scene_tensor()
    torch.testing.assert_close(converted(Dims).eval()(x, 0.5)["x_hat"], x / 2, atol=0.06, rtol=0)


@pytest.mark.slow
@pytest.mark.parametrize("channel", ["gaussian", "gated"])
@pytest.mark.parametrize("base", [Coding, habits.OnlyForward], ids=lambda kind: kind.__name__)
def test_gradient_checkpointing_changes_no_gradient(channel, base):
    def gradients(*parts, is_reentrant=False):
        model = combined(*parts, RoundsAgain, base)
        model.is_reentrant = is_reentrant
        model = rcc.convert(model, channel, "dither").train()
        torch.manual_seed(1)
        output = model(scene_tensor())
        (1000 * output["x_hat"].square().sum() - output["likelihoods"]["y"].log().sum()).backward()
        return [model.get_submodule(name).weight.grad for name in ("g_a", "h_s", "g_s")]

    found = [gradients(habits.Checkpointed, is_reentrant=each) for each in (False, True)]
    torch.testing.assert_close(found, [gradients()] * 2)


def test_checkpointing_that_starts_after_conversion_is_refused():
    class Later(habits.Checkpointed, RoundsAgain, Coding):
        saves_memory = False

        def quantised(self, y):
            return (habits.Checkpointed if self.saves_memory else RoundsAgain).quantised(self, y)

    model = converted(Later)
    model.saves_memory = True
    with pytest.raises(rcc.RCCError, match="gradient checkpointing"):
        model(scene_tensor())


def test_another_likelihood_gets_a_warning_and_another_table_none(recwarn):
    class Logistic(GaussianConditional):
        def _standardized_cumulative(self, inputs):
            return inputs.sigmoid()

    model = combined(Coding)
    model.conditional = idioms.OwnTable()
    rcc.convert(model, "uniform")
    assert not recwarn
    model.conditional = Logistic(None)
    with pytest.warns(UserWarning, match="conditional is a Logistic with a likelihood of its own"):
        rcc.convert(model, "uniform")


def test_rounding_behind_a_weight_of_zero_is_found():
    class Hidden(Coding):
        def __init__(self):
            super().__init__()
            self.share = nn.Parameter(torch.zeros(()))

        def quantised(self, y):
            y_hat, likelihoods = super().quantised(y)
            return y_hat + self.share * ((y + 0.5).floor() - y_hat), likelihoods

    with pytest.raises(rcc.RCCError, match="not trained"):
        converted(Hidden)(scene_tensor())


class CountsItsEncoders(idioms.Slices):
    @property
    def encoder(self):
        global ENCODERS_MADE
        ENCODERS_MADE += 1
        return BufferedRansEncoder()

    def new_encoder(self):
        return self.encoder


def test_properties_reach_the_stand_ins_and_globals_are_written():
    model, before = rcc.convert(idioms.built(CountsItsEncoders), "uniform").eval(), ENCODERS_MADE
    assert decompress(model, model.compress(scene_tensor())).shape == (1, 3, 64, 64)
    assert before + 1 == ENCODERS_MADE


def test_a_training_step_that_goes_round_forward_is_told_to_call_it():
    model = converted(RoundsAgain, Coding)
    with pytest.warns(UserWarning, match=r"train on rounding.*call model\(x\)"):
        model.quantised(model.g_a(scene_tensor()))


class CallsTheLoop(models.JointAutoregressiveHierarchicalPriors):
    def compress(self, x):
        return super().compress(x)


class CopiesTheLoop(CallsTheLoop):
    def _compress_ar(self, *arguments):
        return super()._compress_ar(*arguments)


@pytest.mark.slow
@pytest.mark.parametrize("kind", [CallsTheLoop, CopiesTheLoop], ids=lambda kind: kind.__name__)
def test_a_compress_that_writes_in_place_calibrates(kind):
    stock, x = small_model("mbt2018"), scene_tensor()
    stock.__class__ = kind
    tuned = rcc.calibrate(stock, [scene(64, 64, seed) for seed in range(2)], steps=1, quiet=True)
    assert tuned.gaussian_conditional.channel.strength_curves.abs().sum() > 0
    torch.testing.assert_close(tuned(x)["x_hat"], decompress(tuned, tuned.compress(x)))


@pytest.mark.slow
def test_a_copy_of_compressais_classes_is_taken_for_them():
    copies = {"__name__": "vendored"}
    with open(entropy_models.entropy_models.__file__) as source:  # noqa: PTH123
        exec(source.read(), copies)
    model = combined(Coding)
    model.bottleneck, model.conditional = copies["EntropyBottleneck"](2), copies["GaussianConditional"](None)
    assert received_db(rcc.convert(model, "gated")) > RIGHT_DB
    copies["GaussianConditional"]._standardized_cumulative = lambda self, inputs: inputs.sigmoid()
    with pytest.raises(rcc.RCCError, match=r"works otherwise.*torch_rcc.GatedChannel"):
        rcc.convert(model, "gated")


def test_a_refusal_gives_the_real_cause_and_its_place():
    class Broken(Coding):
        def compress(self, x, level=0):
            return self.no_such_layer(x)

    with pytest.raises(rcc.RCCError, match=r"no_such_layer', at line \d+ of test_habits.py$"):
        converted(Broken)
    with pytest.raises(rcc.RCCError, match=r"coder is unknown.*self.channel\(y, scales, means\)"):
        converted(habits.Transforms)


@pytest.mark.parametrize(
    ("line", "advice"),
    [
        ("from compressai.ops import ste_round", "from compressai.ops import quantize_ste as ste_round"),
        ("from compressai.models.hyperpriors import ScaleHyperprior", "from compressai.models import ScaleHyperprior"),
        ("from compressai.layers import WindowAttention", "WindowAttention is not part of this one"),
    ],
)
def test_code_for_an_old_compressai_is_told_the_new_place(line, advice, tmp_path, monkeypatch):
    (tmp_path / "old_model.py").write_text(f"{line}\n")
    monkeypatch.setattr(sys, "path", [str(tmp_path), *sys.path])
    with pytest.raises(rcc.RCCError, match=advice):
        rcc.load_model("compact-v1", architecture="old_model:Model")


@pytest.mark.slow
def test_calibrating_again_is_measured_against_the_first_calibration():
    photos = [scene(64, 64, seed) for seed in range(4)]
    once = rcc.calibrate(combined(Coding), photos, steps=6, quiet=True)
    twice = rcc.calibrate(once, photos, steps=1, quiet=True)
    assert once.calibration.bpp < 0.98 * once.calibration.original_bpp
    assert twice.calibration.original_bpp == pytest.approx(once.calibration.bpp)
    assert "entropy coding" not in str(twice.calibration)
