"""Models with their own forward, compress and decompress."""

import copy
import pickle

import numpy as np
import pytest
import torch
from compressai import ans, models
from compressai.entropy_models import GaussianConditional
from compressai.losses import RateDistortionLoss

import torch_rcc as rcc
from tests import idioms
from tests.helpers import OTHER_NETWORKS, looks_normal, python, scene, scene_tensor, small_model, uncorrelated
from tests.idioms import TRAINABLE, UNTRAINABLE, Slices, Strings, built
from torch_rcc.adapter.calling import decompress
from torch_rcc.support.nested import strings_in

pytestmark = pytest.mark.usefixtures("model_must_run")
every_idiom = pytest.mark.parametrize("kind", TRAINABLE + UNTRAINABLE, ids=lambda kind: kind.__name__)


def noise_of(model, run):
    """Return what the channel adds to the latent in ``run``, in units of rounding's noise."""
    seen = []
    for layer in model.correct:
        torch.nn.init.zeros_(layer.weight), torch.nn.init.zeros_(layer.bias)
    model.g_a.register_forward_hook(lambda _, inputs, output: seen.append(model.gain * output))
    model.g_s.register_forward_pre_hook(lambda _, inputs: seen.append(2 * inputs[0]))
    run()
    return (seen[-1] - seen[0]).detach() * 12**0.5


@pytest.mark.slow
@every_idiom
def test_the_decoder_gets_a_sample_of_the_channel(kind):
    model, x = rcc.convert(built(kind), method="dither").eval(), scene_tensor(320, 256)
    noise = noise_of(model, lambda: decompress(model, model.compress(x)))
    assert looks_normal(noise)
    assert uncorrelated(noise[:, :4], noise[:, 4:])


@pytest.mark.slow
@every_idiom
@torch.no_grad()
def test_forward_in_eval_mode_gives_the_decoded_picture_and_its_rate(kind):
    model, x = rcc.convert(built(kind), "uniform").eval(), scene_tensor(320, 256, batch=2)
    output, coded = model(x), model.compress(x[:1])
    torch.testing.assert_close(output["x_hat"][:1], decompress(model, coded))
    bits = -sum(part[0].log2().sum() for part in output["likelihoods"].values())
    assert 8 * sum(map(len, strings_in(coded))) == pytest.approx(float(bits), rel=0.12)
    assert output["likelihoods"].keys() == built(kind)(x)["likelihoods"].keys()


@pytest.mark.slow
@pytest.mark.parametrize("kind", TRAINABLE, ids=lambda kind: kind.__name__)
def test_training_sees_the_channel_and_lowers_the_loss(kind):
    model, x = rcc.convert(built(kind)), scene_tensor(256, 192, batch=2)
    optimiser, losses = torch.optim.Adam(model.parameters(), 2e-3), []
    for _ in range(5):
        optimiser.zero_grad()
        losses.append(RateDistortionLoss(0.01)(model(x), x)["loss"])
        losses[-1].backward()
        optimiser.step()
    assert losses[-1] < losses[0]
    assert all(parameter.grad.abs().sum() > 0 for part in (model.g_a, model.h_a) for parameter in part.parameters())
    noise = noise_of(model, lambda: model(x))
    assert looks_normal(noise)
    assert uncorrelated(noise[:, :4], noise[:, 4:])


def test_an_element_that_is_rounded_twice_gets_one_draw_and_a_masked_one_none():
    model, seen = rcc.convert(built(idioms.Checkerboard)), []
    model.predict[1].register_forward_pre_hook(lambda _, inputs: seen.append(inputs[0][:, 8:]))
    model.g_s.register_forward_pre_hook(lambda _, inputs: seen.append(2 * inputs[0]))
    model(scene_tensor(128, 128))
    torch.testing.assert_close(seen[0], seen[1] * model.mask)


def test_the_hyper_latent_is_decoded_from_the_sample_that_is_scored():
    model, seen = rcc.convert(built(Slices)), []
    model.entropy_bottleneck.register_forward_hook(lambda _, inputs, output: seen.append(output[0]))
    model.h_s.register_forward_pre_hook(lambda _, inputs: seen.append(inputs[0]))
    model(scene_tensor(128, 128))
    torch.testing.assert_close(*seen)


@pytest.mark.parametrize("kind", UNTRAINABLE, ids=lambda kind: kind.__name__)
def test_a_model_whose_forward_is_not_the_channel_refuses_to_train(kind):
    with pytest.raises(rcc.RCCError, match=r"not trained: in \w+\(\) mode its forward adds noise or rounds"):
        rcc.convert(built(kind))(scene_tensor())


def test_an_argument_that_switches_to_the_models_own_noise_is_refused():
    class Optional(Slices):
        def forward(self, x, noisy=False):
            return super().forward(x + torch.empty_like(x).uniform_(-0.5, 0.5) if noisy else x)

    with pytest.raises(rcc.RCCError, match="uniform noise of its own"):
        rcc.convert(built(Optional))(scene_tensor(), noisy=True)


def test_dropout_and_batch_norm_do_not_count_against_training():
    model = built(Slices)
    model.g_a.extend([torch.nn.Dropout(0.1), torch.nn.BatchNorm2d(8)])
    converted = rcc.convert(model)
    assert all(torch.equal(value, model.state_dict()[name]) for name, value in converted.state_dict().items())
    assert converted(scene_tensor())["x_hat"].requires_grad


@pytest.mark.slow
def test_the_original_and_compressai_are_left_alone():
    stock, x = built(Slices).eval(), scene_tensor()
    stock.update()
    before = stock.compress(x)
    converted, during = rcc.convert(stock), []
    converted.h_s.register_forward_hook(lambda *_: during.append((idioms.RansDecoder, torch.get_default_dtype())))
    assert converted.compress(x) != before
    assert during == [(ans.RansDecoder, torch.float32)]
    assert stock.compress(x) == before
    assert converted.state_dict().keys() == stock.state_dict().keys()


@pytest.mark.slow
@pytest.mark.parametrize("kind", [Slices, idioms.OwnNoise, idioms.Checkerboard], ids=lambda kind: kind.__name__)
def test_it_copies_pickles_loads_and_converts_again(kind):
    model, x = rcc.convert(built(kind)).eval(), scene_tensor()
    coded, fresh = model.compress(x), type(model)()
    model.update()
    fresh.load_state_dict(model.state_dict())
    for twin in (copy.deepcopy(model), pickle.loads(pickle.dumps(model)), rcc.convert(model), fresh):
        assert twin.compress(x) == coded


def test_priors_run_in_float64_and_the_transforms_do_not():
    model, seen = rcc.convert(built(Slices)).eval(), {}
    for name in ("g_a", "h_a", "h_s", "predict.1", "correct.0", "g_s"):
        model.get_submodule(name).register_forward_hook(lambda _, i, output, n=name: seen.update({n: output.dtype}))
    decompress(model, model.compress(scene_tensor()))
    assert {name for name, dtype in seen.items() if dtype == torch.float64} == {"h_s", "predict.1", "correct.0"}


CROSS_OVER = """
import pathlib, sys, torch_rcc
from tests import helpers
for path in pathlib.Path(sys.argv[1]).glob("*.model"):
    codec = torch_rcc.ImageCodec.pretrained(path, architecture=f"tests.idioms:{path.stem}")
    codec.decode(path.with_suffix(".here").read_bytes()).save(path.with_suffix(".png"))
    path.with_suffix(".there").write_bytes(codec.encode(helpers.scene(150, 100)))
"""


@pytest.mark.slow
def test_files_cross_between_machines(tmp_path):
    kinds = (Slices, idioms.Reordered, idioms.Packed, idioms.Checkerboard, idioms.OwnNoise)
    codecs = {kind.__name__: rcc.ImageCodec(rcc.convert(built(kind), method="dither")) for kind in kinds}
    for name, codec in codecs.items():
        rcc.save_model(codec.model, tmp_path / f"{name}.model")
        (tmp_path / f"{name}.here").write_bytes(codec.encode(scene(150, 100)))
    python("-c", CROSS_OVER, tmp_path, env=OTHER_NETWORKS)
    from PIL import Image

    for name, codec in codecs.items():
        here = np.asarray(codec.decode((tmp_path / f"{name}.here").read_bytes()), int)
        assert np.abs(here - np.asarray(Image.open(tmp_path / f"{name}.png"))).max() <= 1
        assert codec.decode((tmp_path / f"{name}.there").read_bytes()).size == (150, 100)


@pytest.mark.slow
def test_a_subclass_of_compressais_autoregressive_model_keeps_its_own_forward():
    class Extra(models.JointAutoregressiveHierarchicalPriors):
        def forward(self, x):
            return super().forward(x) | {"extra": 1}

    stock, x = small_model("mbt2018"), scene_tensor()
    stock.__class__ = Extra
    model = rcc.convert(stock)
    assert model(x)["extra"] == 1
    torch.testing.assert_close(model.eval()(x)["x_hat"], decompress(model, model.compress(x)))


class RoundsItsContext(Strings):
    def code_slice(self, part, indexes, means):
        return self.gaussian_conditional.compress(part, indexes, means=means), part.round()


class UsesCleanContext(Strings):
    def code_slice(self, part, indexes, means):
        return self.gaussian_conditional.compress(part, indexes, means=means), part.clone()


class Truncates(Slices):
    def synthesise(self, slices):
        return super().synthesise([part.trunc() for part in slices])

    def prior(self, side, slices):
        return super().prior(side, [0 * part for part in slices])[0], 0 * side[:, :4]

    def corrected(self, k, y_hat):
        return y_hat


class ChangesSymbols(Slices):
    def symbols(self, part, scales, means):
        symbols, indexes = super().symbols(part, scales, means)
        return symbols.clamp(-1, 1), indexes


class OwnIndexes(Strings):
    def code_slice(self, part, indexes, means):
        return super().code_slice(part, torch.zeros_like(indexes), means)


class KeepsItsCoder(Slices):
    def __init__(self):
        super().__init__()
        self.encoder = ans.BufferedRansEncoder()


class OwnQuantiser(Slices):
    def __init__(self):
        super().__init__()
        self.gaussian_conditional = type("Coarse", (GaussianConditional,), {"quantize": lambda *_: None})(None)


@pytest.mark.parametrize(
    ("kind", "cause"),
    [
        (RoundsItsContext, "its compress rounds a tensor of shape"),
        (UsesCleanContext, "decompress does not follow its compress"),
        (Truncates, "turns the samples into whole numbers"),
        (ChangesSymbols, "not those that quantize gave it"),
        (OwnIndexes, "do not come from one call of build_indexes"),
        (KeepsItsCoder, "cannot be copied"),
        (OwnQuantiser, "gaussian_conditional is a Coarse"),
    ],
    ids=lambda value: getattr(value, "__name__", ""),
)
def test_what_cannot_be_made_faithful_is_refused_by_cause(kind, cause):
    with pytest.raises(rcc.RCCError, match=f"cannot convert {kind.__name__}: .*{cause}"):
        rcc.convert(built(kind))


def test_a_damaged_string_is_an_error():
    model = rcc.convert(built(Slices)).eval()
    coded = model.compress(scene_tensor(128, 128))
    (string,) = coded["strings"][0]
    coded["strings"][0] = [string[:20] + bytes([string[20] ^ 1]) + string[21:]]
    with pytest.raises(rcc.RCCError, match="does not decode"):
        model.decompress(**coded)
