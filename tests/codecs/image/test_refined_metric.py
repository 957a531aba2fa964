"""Refining descends the distortion that a model was made for, and checkpoints remember it."""

import numpy as np
import pytest
import torch
from torchvision.transforms.functional import to_tensor

import torch_rcc as rcc
from tests.helpers import SMALL_COMPACT, cosine_model, scene, small_model
from torch_rcc.checkpoints.flags import ModelFlags
from torch_rcc.codecs.image.container import Container
from torch_rcc.metrics.distortions import distortions
from torch_rcc.pictures.difference import psnr_db
from torch_rcc.training.loop import train
from torch_rcc.training.recipe import Recipe

IMAGE = scene(176, 176)


def red_error(x_hat, x):
    return (x_hat - x)[:, 0].square().mean((1, 2))


def same_shapes(x_hat, x):
    assert x_hat.shape == x.shape
    return (x_hat - x).square()


@pytest.fixture(scope="module")
def plain_and_refined(codec):
    return codec.encode(IMAGE), codec.encode(IMAGE, refine=8)


@pytest.mark.slow
@pytest.mark.parametrize("metric", ["ms-ssim", "ssimulacra2", red_error])
def test_refining_for_a_metric_lowers_the_size_and_holds_that_metric(metric, plain_and_refined):
    codec, (plain, by_mse) = rcc.ImageCodec.pretrained(), plain_and_refined
    codec.model.rcc_metric = metric
    by_own = codec.encode(IMAGE, refine=8)
    x, *decoded = (to_tensor(image)[None] for image in (IMAGE, *map(codec.decode, (plain, by_own))))
    assert len(by_own) < len(plain) and by_own != by_mse
    assert distortions(x, decoded[1], metric) <= distortions(x, decoded[0], metric)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("metric", "planes"), [("ms-ssim", 3), ("ssimulacra2", 3), ("ssimulacra2", 1), (same_shapes, 3), (same_shapes, 4)]
)
def test_a_grey_picture_is_refined_for_any_metric(metric, planes):
    (model := rcc.convert(cosine_model(planes), "gated")).rcc_metric = metric
    codec, image = rcc.ImageCodec(model), IMAGE.convert("L")
    plain, refined = codec.encode(image), codec.encode(image, refine=2)
    assert not Container.unpack(refined).is_lossless and len(refined) <= len(plain)
    assert psnr_db(np.asarray(image), np.asarray(codec.decode(refined))) > 30


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:calibration gains nothing")
def test_training_and_calibration_record_their_metric(photos, tmp_path):
    recipe = Recipe(
        options=SMALL_COMPACT, metric="ssimulacra2", lambdas=[0.01] * 8, crop_size=64, steps=1, batch_size=1
    )
    path = train(photos, recipe, tmp_path / "run")
    assert rcc.load_model(path).rcc_metric == rcc.load_model(path.with_name("state.pt")).rcc_metric == "ssimulacra2"
    (model := cosine_model()).rcc_metric = "ms-ssim"
    assert rcc.calibrate(model, [scene(64, 64, seed) for seed in range(3)], steps=1, quiet=True).rcc_metric == "mse"


@pytest.mark.slow
def test_a_function_that_a_checkpoint_names_is_used_only_if_the_user_names_it_too(tmp_path, caplog):
    (model := rcc.convert(small_model("mbt2018-mean"), "gated")).rcc_metric = red_error
    rcc.save_model(model, path := tmp_path / "a.safetensors")
    rcc.ImageCodec.pretrained(path).encode(scene(), refine=1)
    assert "red_error" in caplog.text and "--distortion" in caplog.text
    named = ModelFlags(distortion="torch.nn.functional:l1_loss").load(str(path))
    assert named.rcc_metric(torch.ones(1, 3, 2, 2), torch.zeros(1, 3, 2, 2)) == 1


def test_an_unknown_metric_is_refused():
    (model := rcc.convert(cosine_model(), "uniform")).rcc_metric = "lpips"
    with pytest.raises(rcc.RCCError, match="rcc_metric must be"):
        rcc.ImageCodec(model).encode(scene(), refine=1)
