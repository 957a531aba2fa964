"""Choosing a file by its size or its PSNR, and refining it."""

import numpy as np
import pytest
import torch

import torch_rcc as rcc
from tests import idioms
from tests.helpers import cosine_model, scene, small_model
from torch_rcc.adapter import ModelAdapter
from torch_rcc.codecs.image import refining
from torch_rcc.codecs.image.container import Container
from torch_rcc.pictures.difference import psnr_db

IMAGE = scene(160, 128)


def measured(codec, data, image=IMAGE):
    return len(data), psnr_db(np.asarray(image), np.asarray(codec.decode(data)))


def imperfect_model():
    """The exact inverse of a synthesis would leave refining nothing to gain."""
    model = cosine_model()
    model.g_a[0].weight.data += 0.02 * torch.randn_like(model.g_a[0].weight)
    return model


@pytest.mark.slow
def test_a_fraction_of_a_quality_lies_between_its_neighbours(codec):
    figures = [measured(codec, codec.encode(IMAGE, quality)) for quality in (1, 4, 4.5, 5, 11.5, 12)]
    assert (np.diff(figures, axis=0) > 0).all()
    assert Container.unpack(codec.encode(IMAGE, 4.5)).quality == 4.5


@pytest.mark.slow
@pytest.mark.parametrize("max_bytes", [555, 800, 1500, 3000, 5000])
def test_a_file_is_never_over_its_size_and_within_3_percent_under(codec, max_bytes):
    assert 0.97 * max_bytes <= len(codec.encode(IMAGE, max_bytes=max_bytes)) <= max_bytes


@pytest.mark.slow
@pytest.mark.parametrize("psnr", [33, 36.5, 41])
def test_a_file_just_reaches_its_psnr(codec, psnr):
    assert psnr <= measured(codec, codec.encode(IMAGE, psnr=psnr))[1] <= psnr + 0.15


@pytest.mark.slow
def test_a_target_that_every_quality_meets_gives_the_nearest(codec):
    assert Container.unpack(codec.encode(IMAGE, max_bytes=20000)).quality == 12
    small = scene(64, 64)
    assert codec.encode(small, max_bytes=10**9) == codec.encode(small, psnr=60) == codec.encode(small, lossless=True)
    assert Container.unpack(codec.encode(IMAGE, psnr=10)).quality == 1


@pytest.mark.slow
def test_whole_qualities_and_one_rate_give_the_best_that_fits():
    first, fixed = rcc.ImageCodec.pretrained("compact-v1"), rcc.ImageCodec(rcc.convert(cosine_model()))
    data = first.encode(IMAGE, 6)
    assert first.encode(IMAGE, max_bytes=len(data) + 50) == data
    data = fixed.encode(IMAGE)
    assert fixed.encode(IMAGE, max_bytes=len(data)) == data
    with pytest.raises(rcc.RCCError, match=f"smallest file has {len(data):,}"):
        fixed.encode(IMAGE, max_bytes=len(data) - 1)


@pytest.mark.parametrize(
    ("choices", "message"),
    [
        ({"max_bytes": 100}, "100 bytes are out of reach: this picture's smallest file has"),
        ({"psnr": 40, "lossless": True}, "psnr and lossless each set the rate"),
        ({"quality": 4, "max_bytes": 1000}, "quality and max_bytes each set the rate"),
        ({"max_bytes": 0}, "max_bytes must be"),
        ({"psnr": float("nan")}, "psnr must be"),
        ({"quality": 12.1}, "quality must be"),
        ({"refine": -1}, "refine must be"),
    ],
)
def test_a_bad_target_is_named(codec, choices, message):
    with pytest.raises(rcc.RCCError, match=message):
        codec.encode(IMAGE, **choices)


@pytest.mark.slow
@pytest.mark.parametrize(
    "build",
    [
        lambda: rcc.load_model("compact-v1"),
        lambda: rcc.convert(imperfect_model(), method="trellis"),
        lambda: rcc.convert(imperfect_model(), "uniform"),
        lambda: rcc.calibrate(cosine_model(), [scene(64, 64, seed) for seed in range(3)], steps=8, quiet=True),
        lambda: rcc.convert(idioms.built(idioms.Slices), method="trellis"),
        None,
    ],
    ids=["compact-v1", "converted", "uniform", "calibrated", "own methods", "compact2"],
)
@pytest.mark.filterwarnings("ignore:calibration gains nothing")
def test_refining_gives_a_smaller_file_of_no_less_psnr_and_leaves_the_model_alone(codec, build):
    codec = rcc.ImageCodec(build()) if build else codec
    plain, state = codec.encode(IMAGE), torch.get_rng_state()
    with torch.inference_mode():
        refined = codec.encode(IMAGE, refine=20)
    (size, decibels), (plain_size, plain_decibels) = measured(codec, refined), measured(codec, plain)
    assert size < 0.99 * plain_size
    assert decibels >= plain_decibels
    assert codec.encode(IMAGE) == plain
    assert torch.equal(state, torch.get_rng_state())
    assert all(parameter.grad is None for name, parameter in codec.model.named_parameters() if name.startswith("g_"))


@pytest.mark.slow
def test_a_hyper_latent_inside_a_latent_codec_is_found():
    model = rcc.convert(small_model("elic2022-official"))
    assert ModelAdapter(model).analysis_steps() == ["g_a.forward", "latent_codec.hyper.h_a.forward"]
    assert len(rcc.ImageCodec(model).encode(IMAGE, refine=3)) <= len(rcc.ImageCodec(model).encode(IMAGE))


@pytest.mark.slow
def test_a_descent_that_goes_wrong_gives_the_plain_file(codec, monkeypatch):
    monkeypatch.setattr(refining, "_LEARNING_RATES", (30, 30))
    assert codec.encode(IMAGE, refine=2) == codec.encode(IMAGE)


@pytest.mark.slow
def test_refining_keeps_to_a_target(codec):
    plain, refined = (measured(codec, codec.encode(IMAGE, max_bytes=1000, refine=steps)) for steps in (0, 10))
    assert 970 <= refined[0] <= 1000
    assert refined[1] > plain[1]
    plain, refined = (measured(codec, codec.encode(IMAGE, psnr=35, refine=steps)) for steps in (0, 10))
    assert refined[0] < plain[0]
    assert refined[1] >= 35


@pytest.mark.slow
def test_each_tile_of_a_grey_picture_is_refined(codec):
    image = scene(1100, 40).convert("L")
    plain, refined = (Container.unpack(codec.encode(image, refine=steps)) for steps in (0, 12))
    assert all(len(new[0]) < len(old[0]) for old, new in zip(plain.tiles, refined.tiles, strict=True))
    assert measured(codec, refined.pack(), image)[1] >= measured(codec, plain.pack(), image)[1]


def test_a_model_that_cannot_be_refined_says_why():
    with pytest.raises(rcc.RCCError, match="cannot be refined: it rounds"):
        rcc.ImageCodec(cosine_model()).encode(IMAGE, refine=1)
