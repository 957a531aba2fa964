"""DiffusionCodec, on a denoiser that is known to be right, and on tiny pipelines of diffusers' own classes."""

import json
import sys
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from PIL import Image

import torch_rcc as rcc
from tests.denoisers import Wiener, codec_of, latent_pipeline, pixel_pipeline
from tests.helpers import download_or_skip, scene
from torch_rcc.cli import main
from torch_rcc.cli.demo import PHOTO
from torch_rcc.codecs.diffusion import schedule
from torch_rcc.codecs.diffusion.file import DiffusionHeader
from torch_rcc.pictures import difference

IMAGE = scene(32, 32)


def psnr_db(image, original=IMAGE):
    return difference.psnr_db(np.asarray(original), np.asarray(image))


@pytest.fixture(scope="module")
def wiener():
    return codec_of(Wiener())


@pytest.fixture(scope="module")
def data(wiener):
    return wiener.encode(IMAGE, max_bytes=300)


def test_a_file_fills_its_bytes_or_just_reaches_its_psnr(wiener, data):
    assert 285 < len(data) <= 300
    reached = psnr_db(wiener.decode(data))
    assert reached > 24
    assert reached + 3 <= psnr_db(wiener.decode(wiener.encode(IMAGE, psnr=reached + 3))) < reached + 3.5
    assert len(wiener.encode(IMAGE, 1)) < len(wiener.encode(IMAGE)) < len(wiener.encode(IMAGE, 6.5))
    assert len(data) - len(DiffusionHeader.split(data)[1]) == 7


@pytest.mark.parametrize("prediction", ["sample", "v_prediction"])
def test_every_kind_of_prediction_and_schedule_gives_the_same_picture(prediction, wiener, data):
    cosine = torch.cos((torch.arange(1, 501) / 500 + 0.008) / 1.008 * torch.pi / 2).square()
    codec = codec_of(Wiener(prediction, cosine))
    assert psnr_db(codec.decode(codec.encode(IMAGE, max_bytes=300))) == pytest.approx(
        psnr_db(wiener.decode(data)), abs=0.5
    )


def test_longer_prefixes_give_better_pictures_and_only_on_request(wiener, data):
    reached = [psnr_db(wiener.decode(data[:size], partial=True)) for size in (7, 30, 80, 200, len(data))]
    assert (np.diff(reached) > 0.5).all()
    assert wiener.decode(data[:-1], partial=True) == wiener.decode(data)
    with pytest.raises(rcc.RCCError, match=r"cut short.*partial=True"):
        wiener.decode(data[:-1])
    with pytest.raises(rcc.RCCError, match="header is truncated"):
        wiener.decode(data[:6], partial=True)


def test_any_damage_is_refused(wiener):
    data = wiener.encode(IMAGE, max_bytes=40)
    for at in range(len(data)):
        for damaged in (
            data[:at],
            data + b"\0",
            *(data[:at] + bytes([data[at] ^ bit]) + data[at + 1 :] for bit in (1, 64)),
        ):
            with pytest.raises(rcc.RCCError, match=r"damaged|truncated|empty|not a diffusion|version|drifted"):
                wiener.decode(damaged)


def test_another_precision_decodes_and_another_model_or_a_far_drift_is_refused(wiener, data, codec):
    assert psnr_db(codec_of(Wiener().bfloat16()).decode(data), wiener.decode(data)) > 38
    (other := Wiener()).basis.data[3] *= -1
    with pytest.raises(rcc.RCCError, match="wrong model"):
        codec_of(other).decode(data[:50], partial=True)
    (drifting := Wiener()).basis.data *= 0.8
    with pytest.raises(rcc.RCCError, match="drifted far"):
        codec_of(drifting).decode(data)
    with pytest.raises(rcc.RCCError, match="diffusers:NAME"):
        codec.decode(data)


@pytest.mark.parametrize("rate", [{"quality": 6}, {"max_bytes": 500}], ids=str)
def test_fewer_steps_take_fewer_runs(rate):
    codec = codec_of(denoiser := Wiener())
    image = codec.decode(codec.encode(IMAGE, steps=4, **rate))
    assert denoiser.runs <= 8
    assert psnr_db(image) > 30


@pytest.mark.parametrize("last", [186, 234, 362])
@pytest.mark.parametrize("steps", [2, 4, 8])
def test_a_few_steps_are_placed_nearly_as_well_as_they_can_be(steps, last):
    snrs = np.array([schedule.snr_of(level) for level in range(last + 1)])
    bits = np.log2(1 + (snrs - snrs[:, None]).clip(0) * schedule.usual_error(snrs)[:, None] ** 2)
    least = bits[0]
    for _ in range(steps - 1):
        least = (least[:, None] + bits).min(0)
    levels = schedule.levels_up_to(last, schedule.spacing_for(3072, last, steps), steps)
    assert len(levels) <= steps
    assert bits[[0, *levels[:-1]], levels].sum() < 1.05 * least[last]


def test_the_sharp_picture_has_more_of_the_detail(wiener):
    data = wiener.encode(IMAGE, max_bytes=80)
    guess, sharp = (np.diff(np.asarray(wiener.decode(data, sharp=each), float), axis=0).std() for each in (False, True))
    assert sharp > 1.5 * guess
    assert psnr_db(wiener.decode(data, sharp=True)) > psnr_db(wiener.decode(data)) - 4


def test_other_sizes_are_padded_or_refused(wiener):
    grey = scene(27, 30).convert("L")
    decoded = wiener.decode(wiener.encode(grey))
    assert (decoded.size, decoded.mode) == (grey.size, "L")
    assert psnr_db(decoded, grey) > 28
    with pytest.raises(rcc.RCCError, match=r"fails on the shape \(1, 3, 32, 40\)"):
        wiener.encode(scene(33, 32))


@pytest.mark.parametrize(
    ("image", "options", "cause"),
    [
        (IMAGE, {"max_bytes": 9}, "the smallest file has"),
        (IMAGE, {"max_bytes": 99, "psnr": 30}, "give only one"),
        (IMAGE, {"steps": 0}, "steps must be"),
        (Image.new("RGBA", (32, 32)), {}, "no transparency"),
        (Image.new("L", (3000, 3000)), {}, "4,194,304 pixels"),
    ],
    ids=lambda each: each if isinstance(each, str) else "",
)
def test_bad_input_is_named(wiener, image, options, cause):
    with pytest.raises(rcc.RCCError, match=cause):
        wiener.encode(image, **options)


def test_a_scheduler_without_betas_a_bad_dtype_and_a_missing_library_are_named(monkeypatch):
    with pytest.raises(rcc.RCCError, match="no alphas_cumprod"):
        rcc.DiffusionCodec(Wiener(), SimpleNamespace())
    with pytest.raises(rcc.RCCError, match="dtype must be"):
        rcc.DiffusionCodec.pretrained("any", dtype="half")
    monkeypatch.setitem(sys.modules, "diffusers", None)
    with pytest.raises(rcc.RCCError, match="pip install diffusers"):
        rcc.DiffusionCodec.pretrained("any")


@pytest.mark.slow
def test_a_latent_pipeline_returns_what_its_vae_does(tmp_path):
    diffusers = pytest.importorskip("diffusers")
    latent_pipeline(tmp_path)
    codec, image = rcc.DiffusionCodec.pretrained(tmp_path), scene(12, 8)
    x = torch.tensor(np.array(image)).permute(2, 0, 1)[None] / 127.5 - 1
    with torch.no_grad():
        wanted = diffusers.AutoencoderKL.from_pretrained(tmp_path / "vae")(x).sample[0].permute(1, 2, 0)
    wanted = (127.5 * wanted + 127.5).clamp(0, 255).round().byte().numpy()
    assert (
        psnr_db(codec.decode(codec.encode(image, max_bytes=300)), wanted)
        > 40
        > psnr_db(codec.decode(codec.encode(image)), wanted)
    )
    with pytest.raises(rcc.RCCError, match="VAE gives this picture"):
        codec.encode(image, psnr=40)


@pytest.mark.parametrize("part", ["unet", "scheduler", "text_encoder_2"])
def test_no_code_of_a_pipeline_is_run(part, tmp_path):
    pytest.importorskip("diffusers")
    pixel_pipeline(tmp_path)
    index = json.loads((tmp_path / "model_index.json").read_text())
    (tmp_path / "model_index.json").write_text(json.dumps(index | {part: ["mine", "Mine"]}))
    (tmp_path / part).mkdir(exist_ok=True)
    (tmp_path / part / "mine.py").write_text(f"open({str(tmp_path / 'ran')!r}, 'w')")
    with pytest.raises(rcc.RCCError, match=f"cannot load the pipeline .*{part}"):
        rcc.DiffusionCodec.pretrained(tmp_path)
    assert not (tmp_path / "ran").exists()


@pytest.mark.slow
def test_the_commands(tmp_path, monkeypatch, capsys):
    def run(line, status=0):
        assert main(line.split()) == status
        return "".join(capsys.readouterr())

    pytest.importorskip("diffusers")
    monkeypatch.chdir(tmp_path)
    pixel_pipeline(tmp_path / "tiny")
    (tmp_path / "photos").mkdir()
    (image := scene(8, 8)).save("photos/a.png")
    run("compress photos/a.png -o a.rcc --model diffusers:tiny --psnr 30 --steps 9")
    run("decompress a.rcc -o a.png --model diffusers:tiny")
    assert 30 <= psnr_db(Image.open("a.png"), image) < 33
    assert "--model diffusers:NAME" in run("decompress a.rcc -o b.png", status=1)
    assert "the model's own size" in run("info a.rcc")
    assert json.loads(run("info a.rcc --json --model diffusers:tiny"))[0]["width"] == 8
    (tmp_path / "cut.rcc").write_bytes((tmp_path / "a.rcc").read_bytes()[:40])
    assert "--partial" in run("decompress cut.rcc -o b.png --model diffusers:tiny", status=1)
    run("decompress cut.rcc -o b.png --model diffusers:tiny --partial --sharp")
    assert "--lossless does not apply" in run("compress photos -o out --model diffusers:tiny --lossless", status=1)
    assert "no such folder" in run("compress photos -o out --model diffusers:./none", status=1)
    run("eval photos -o results --model diffusers:tiny --quality 2 8 --steps 5 --baselines")
    low, high = json.loads((tmp_path / "results/tiny.json").read_text())["results"]["psnr-rgb"]
    assert high > low + 10


@pytest.mark.slow
def test_the_real_model_beats_the_gaussian_denoiser_in_84_bytes(wiener):
    name, image = "google/ddpm-cifar10-32", Image.open(PHOTO).crop((0, 0, 512, 512)).resize((32, 32))
    download_or_skip(name)
    real, gaussian = (
        psnr_db(codec.decode(codec.encode(image, max_bytes=84, steps=6)), image)
        for codec in (rcc.DiffusionCodec.pretrained(name), wiener)
    )
    assert real > gaussian + 4 > 17
