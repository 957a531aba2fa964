import copy
import pickle

import numpy as np
import pytest
import torch
from compressai import latent_codecs as codecs
from compressai import models
from compressai.losses import RateDistortionLoss
from torch import nn
from torch.utils.data import DataLoader

import torch_rcc as rcc
from examples.slices import Model as SliceModel
from tests import idioms
from tests.helpers import cosine_model, factorized_in, scene, scene_tensor, small_model
from torch_rcc.adapter.calling import decompress
from torch_rcc.calibration.baselines import RoundingBaseline
from torch_rcc.calibration.report import Report
from torch_rcc.cli import main
from torch_rcc.metrics.ms_ssim import figure as ms_ssim
from torch_rcc.pictures.difference import psnr_db
from torch_rcc.plugin.stock import STOCK_CLASSES
from torch_rcc.support.nested import strings_in

pytestmark = pytest.mark.usefixtures("model_must_run")
PHOTOS = [scene(192, 192, seed) for seed in range(4)]
SMALL_PHOTOS = [scene(64, 64, seed) for seed in range(3)]
# Each of these differs from another architecture only in its transforms, which calibration leaves alone.
OTHER_LAYERS_ONLY = ("bmshj2018-factorized-relu", "cheng2020-anchor", "cheng2020-attn", "elic2022-chandelier")
may_not_gain = pytest.mark.filterwarnings("ignore:calibration gains nothing")


@pytest.fixture(scope="module")
def stock():
    return cosine_model()


@pytest.fixture(scope="module")
def tuned(stock):
    return rcc.calibrate(stock, PHOTOS, steps=16, quiet=True)


def measure(model, image, **choices):
    codec = rcc.ImageCodec(model)
    data = codec.encode(image, **choices)
    return len(data), psnr_db(np.asarray(image), np.asarray(codec.decode(data)))


@pytest.mark.slow
def test_files_are_smaller_at_the_same_psnr_and_the_networks_are_unchanged(stock, tuned):
    (size, psnr), (tuned_size, tuned_psnr) = (measure(model, scene(192, 192, 50)) for model in (stock, tuned))
    assert tuned_size < 0.92 * size
    assert tuned_psnr == pytest.approx(psnr, abs=0.15)
    assert all(torch.equal(tuned.get_parameter(name), value) for name, value in stock.named_parameters())
    assert all(parameter.requires_grad and parameter.grad is None for parameter in tuned.parameters())
    assert tuned.gaussian_conditional.channel.method == "trellis"
    report = tuned.calibration
    assert report.bpp < report.ideal_bpp < report.original_bpp
    assert report.bpp / report.original_bpp == pytest.approx(tuned_size / size, abs=0.04)


@pytest.mark.slow
def test_training_promises_what_the_file_gives(tuned):
    codec, image = rcc.ImageCodec(tuned), scene(384, 256)
    for quality in (2, 4, 6):
        (size, psnr), estimate = measure(tuned, image, quality=quality), codec.estimate(image, quality)
        assert psnr == pytest.approx(psnr_db(np.asarray(image), np.asarray(estimate.image)), abs=0.1)
        assert 0.85 < 8 * size / estimate.bits < 1.1  # the coder corrects this model's crude prior


@pytest.mark.slow
def test_quality_moves_it_along_its_curve_and_the_decoder_need_not_know(tuned):
    points = np.array([measure(tuned, scene(192, 192), quality=quality) for quality in (1, 2.5, 4, 4.5, 8)])
    assert (np.diff(points, axis=0) > 0).all()
    assert tuple(points[2]) == measure(tuned, scene(192, 192))
    other, x = copy.deepcopy(tuned), scene_tensor()
    rcc.configure(other, quality=6.5)
    assert other.compress(x) != tuned.compress(x)
    assert torch.equal(decompress(tuned, other.compress(x)), decompress(other, other.compress(x)))
    for model, quality, message in ((tuned, 9, "from 1 to 8"), (rcc.convert(tuned), 4, "not calibrated")):
        with pytest.raises(rcc.RCCError, match=message):
            rcc.configure(model, quality=quality)


@pytest.mark.slow
def test_an_element_far_outside_a_shut_gate_still_arrives(tuned):
    channel, y = tuned.gaussian_conditional.channel, torch.zeros(1, 192, 4, 4)
    y[0, 100, 1, 2], scales = 9, torch.full_like(y, 0.01)
    strings = channel.compress(y, scales)
    assert len(strings[0]) < 24
    for z in (channel.decompress(strings, scales), channel.draw(y, scales)):
        assert z.count_nonzero() == 1
        assert z[0, 100, 1, 2].item() == pytest.approx(9, abs=1.5)


@pytest.mark.slow
def test_it_saves_loads_and_trains_further(tuned, tmp_path):
    model, x = copy.deepcopy(tuned), scene_tensor(128, 128)
    rcc.configure(model, quality=3)
    rcc.save_model(model, tmp_path / "a")
    torch.save({"state_dict": tuned.state_dict()}, tmp_path / "b")
    loaded, plain = (rcc.load_model(tmp_path / name, architecture=cosine_model) for name in "ab")
    assert loaded.compress(x) == pickle.loads(pickle.dumps(model)).compress(x) == model.compress(x)
    assert plain.compress(x) == tuned.compress(x)
    RateDistortionLoss(0.01)(loaded.train()(x), x)["loss"].backward()
    assert all(p.grad.abs().sum() > 0 for part in (loaded.g_a, loaded.g_s) for p in part.parameters())
    assert loaded.gaussian_conditional.channel.offsets.grad.abs().sum() > 0


@pytest.mark.slow
def test_ms_ssim_can_be_held_instead(stock):
    model, image = rcc.calibrate(stock, PHOTOS, metric="ms-ssim", steps=6, quiet=True), scene(192, 192, 50)
    before, after = (np.asarray(codec.decode(codec.encode(image))) for codec in map(rcc.ImageCodec, (stock, model)))
    assert 1 - ms_ssim(np.asarray(image), after) == pytest.approx(1 - ms_ssim(np.asarray(image), before), rel=0.05)
    assert "MS-SSIM" in str(model.calibration)


def assert_calibrates(model, photos=SMALL_PHOTOS, x=None):
    tuned, x = rcc.calibrate(model, photos, steps=2, quiet=True), scene_tensor(128, 64) if x is None else x
    with torch.no_grad():
        torch.testing.assert_close(decompress(tuned, tuned.compress(x)), tuned(x)["x_hat"].clamp(0, 1))
    for name, curves in tuned.named_parameters():
        assert not name.endswith("strength_curves") or curves.abs().sum() > 0
    return tuned


@pytest.mark.slow
@may_not_gain
@pytest.mark.parametrize("architecture", [name for name in STOCK_CLASSES if name not in OTHER_LAYERS_ONLY])
def test_every_family_calibrates_and_is_saved_whole(architecture, tmp_path):
    tuned, x = assert_calibrates(small_model(architecture)), scene_tensor()
    rcc.save_model(tuned, tmp_path / "a")
    assert rcc.load_model(tmp_path / "a").compress(x)["strings"] == tuned.compress(x)["strings"]
    RateDistortionLoss()(tuned.train()(x), x)["loss"].backward()


@pytest.mark.slow
@may_not_gain
@pytest.mark.parametrize("kind", [*idioms.TRAINABLE, *idioms.UNTRAINABLE, SliceModel], ids=lambda kind: kind.__name__)
def test_every_idiom_calibrates(kind):
    tuned, x = assert_calibrates(idioms.built(kind)).train(), scene_tensor(batch=2)
    if kind in idioms.UNTRAINABLE:
        with pytest.raises(rcc.RCCError, match="not trained"):
            tuned(x)
        return
    RateDistortionLoss()(tuned(x), x)["loss"].backward()
    assert all(parameter.grad.abs().sum() > 0 for part in (tuned.g_a, tuned.g_s) for parameter in part.parameters())
    widths = [value.tolist() for name, value in tuned.state_dict().items() if name.endswith("pass_widths")]
    assert widths == [{SliceModel: [8] * 4, idioms.Checkerboard: [8, 8]}.get(kind, [4, 4])]


@may_not_gain
@pytest.mark.parametrize("dimensions", [1, 3])
def test_signals_of_other_dimensions_calibrate(dimensions):
    signals = torch.rand(3, 1, *[16] * dimensions)
    assert_calibrates(factorized_in(dimensions), signals, signals[:1])


@pytest.mark.slow
@may_not_gain
def test_a_converted_model_is_measured_against_its_rounding():
    stock = small_model("mbt2018-mean")
    first = assert_calibrates(stock)
    assert assert_calibrates(rcc.convert(stock, "uniform")).calibration == first.calibration


@pytest.mark.slow
@may_not_gain
def test_photos_come_in_any_usual_form(tmp_path):
    stock, tensors = small_model("mbt2018-mean"), scene_tensor(batch=3)
    for number, photo in enumerate(SMALL_PHOTOS):
        photo.save(tmp_path / f"{number}.png")
    forms = [
        tmp_path,
        sorted(tmp_path.iterdir()),
        iter(SMALL_PHOTOS),
        map(np.asarray, SMALL_PHOTOS),
        tensors,
        (255 * tensors).round().byte().split(2),
        DataLoader([(x, 7) for x in tensors], 2),
    ]
    assert len({rcc.calibrate(stock, form, steps=1, quiet=True).calibration for form in forms}) == 1


@may_not_gain
def test_it_leaves_the_callers_generator_alone_and_works_without_gradients():
    stock = small_model("mbt2018-mean")
    state = torch.get_rng_state()
    with torch.inference_mode():
        rcc.calibrate(stock, SMALL_PHOTOS, steps=1, quiet=True)
    assert torch.equal(state, torch.get_rng_state())


def test_it_says_when_it_gains_nothing(capsys):
    silent = models.MeanScaleHyperprior(4, 4)
    nn.init.zeros_(silent.g_a[-1].weight)  # rounding sends nothing, in fewer bytes than a string's header
    with pytest.warns(UserWarning, match="gains nothing"):
        rcc.calibrate(silent, SMALL_PHOTOS, steps=1)
    assert "On 1 held-out photo:" in capsys.readouterr().err
    assert not Report("mse", 1, 1.0, 30.0, 1.0, 0.9, 29.0).gains
    assert Report("mse", 1, 1.0, 30.0, 1.0, 0.9, 30.0).gains


@pytest.mark.slow
@pytest.mark.parametrize(
    ("photos", "options", "message"),
    [
        ([], {}, "at least 2 photos"),
        (7, {}, "a folder, or an iterable"),
        ("nowhere", {}, "not a folder"),
        ([None, None], {}, "expected a PIL image"),
        (255 * torch.rand(2, 3, 64, 64), {}, r"lie in \[0, 1\]"),
        (torch.rand(2, 64, 64, 3), {}, "3 planes"),
        (SMALL_PHOTOS, {"metric": "lpips"}, "unknown metric"),
        (SMALL_PHOTOS, {"metric": "ms-ssim"}, "161 pixels"),
        (SMALL_PHOTOS, {"steps": 0}, "steps"),
    ],
)
def test_bad_arguments_are_named(photos, options, message):
    with pytest.raises(rcc.RCCError, match=message):
        rcc.calibrate(small_model("mbt2018-mean"), photos, quiet=True, **options)


@pytest.mark.slow
def test_the_command_writes_a_checkpoint_that_the_other_commands_take(photos, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    torch.save(idioms.built(idioms.Strings, hyper_stride=2).state_dict(), "mine.pth")
    named = ["--architecture", "tests.idioms:Strings", "--options", '{"hyper_stride": 2}']
    calibrate = ["calibrate", "mine.pth", "photos", "-o", "small.safetensors", "--steps", "2"]
    model = ["--model", "small.safetensors", *named]
    (tmp_path / "recipe.toml").write_text("steps = 2\nbatch_size = 2\ncrop_size = 64")
    for command in (
        [*calibrate, *named],
        ["compress", "photos/0.png", "-o", "a.rcc", "-q", "5.5", *model],
        ["info", "a.rcc"],
        ["decompress", "a.rcc", "-o", "a.png", *model],
        ["eval", "photos", "-o", "curves", "--quality", "3", "5", "--baselines", *model],
        ["train", "photos", "--recipe", ".", "-o", "run", "--init", "small.safetensors", *named],
        ["train", "photos", "--recipe", ".", "-o", "run", "--resume", "--steps", "3", *named],
        ["compress", "photos/0.png", "-o", "b.rcc", "-q", "2", "--model", "run/state.pt", *named],
        ["decompress", "b.rcc", "-o", "b.png", "--model", "run/model.safetensors", *named],
    ):
        assert main(command) == 0, command
    printed = capsys.readouterr()
    assert "quality   5.5" in printed.out
    assert "entropy coding alone" in printed.err
    for command, message in (
        ([*calibrate, *named], "already exists"),
        ([*calibrate, "--force"], "name its class with --architecture"),
        (["calibrate", "mine.pth", "photos", "-o", "mine.pth", "--force"], "is the input"),
        ([*calibrate, "--force", "--architecture", "tests.idioms:Strings"], "h_a.weight has shape"),
        ([*calibrate, "--force", "--architecture", "tests.idioms:Nothing"], "has no Nothing"),
        ([*calibrate, "--force", "--architecture", "nowhere:Model"], "cannot import nowhere"),
        ([*calibrate, "--force", *named[:3], "N=3"], "JSON object"),
        (["decompress", "a.rcc", "-o", "c.png", "--model", "small.safetensors"], "never imported"),
    ):
        assert main(command) == 1
        assert message in capsys.readouterr().err


@pytest.mark.slow
@pytest.mark.parametrize("name", ["mbt2018", "cheng2020-anchor-checkerboard", "raster scan"])
def test_the_baseline_is_what_the_models_own_coder_gives(name):
    model, x = small_model("mbt2018" if name == "raster scan" else name).eval(), scene_tensor(128, 64)
    if name == "raster scan":
        scan = codecs.RasterScanLatentCodec(
            model.gaussian_conditional, model.entropy_parameters, model.context_prediction
        )
        hyper, parts = codecs.HyperLatentCodec(model.entropy_bottleneck, model.h_a, model.h_s), (model.g_a, model.g_s)
        model = models.SimpleVAECompressionModel()
        model.g_a, model.g_s = parts
        model.latent_codec = codecs.HyperpriorLatentCodec({"y": scan, "hyper": hyper})
    baseline = RoundingBaseline(rcc.convert(model, "gaussian", "trellis"))
    model.eval().update()
    with torch.no_grad():
        coded = model.compress(x)
        torch.testing.assert_close(baseline.picture(x), decompress(model, coded), atol=1e-4, rtol=0)
    assert baseline.sizes(x)[0] == pytest.approx(sum(map(len, strings_in(coded))), abs=4)
