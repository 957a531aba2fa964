"""Patterns that change from pixel to pixel: the generated ones, and how the larger shipped models code them."""

import numpy as np
import pytest
import torch
from PIL import Image

import torch_rcc as rcc
from benchmarks.patterns import decibels
from tests.helpers import meshed, scene, scene_tensor, shared_data
from torch_rcc.metrics.distortions import as_batch
from torch_rcc.training.graphics import fine_pattern, with_graphics
from torch_rcc.zoo.compact2.correction import CodingTrial, corrected, patterned_pixels

NOISE = torch.full((1, 1, 1, 1), 0.008)  # that of quality 12
ROWS, COLUMNS = np.indices((32, 32, 1))[:2]
GRAIN = np.random.default_rng(0).normal(0, 8, (32, 32, 3))
PATTERNS = [
    np.asarray(meshed(scene(32, 32))),
    np.where((ROWS + COLUMNS) % 2, 235, 20) + GRAIN,
    np.where(COLUMNS % 2, [230, 20, 200], [20, 230, 40]) + GRAIN,
    255 * (np.asarray(scene(32, 32)) > np.array([[32, 160], [224, 96]])[ROWS % 2, COLUMNS % 2]),
]


@pytest.fixture(scope="module", params=["base-v1", "visual-v2"])
def model(request):
    return rcc.load_model(request.param)


@pytest.mark.slow
def test_patterns_pass_30_db_and_gain_with_every_quality(model):
    x = torch.cat([as_batch(each.clip(0, 255).astype(np.uint8)) for each in PATTERNS])
    found = torch.stack([decibels(model, x, quality) for quality in (2, 6, 10, 12)])
    assert found[-1].min() > 36 and (found.diff(dim=0) > 0).all()


def test_the_weights_alone_reach_30_db_on_the_sample_mesh(model, monkeypatch):
    monkeypatch.setattr(model, "corrects_patterns", False)
    x = as_batch(np.asarray(Image.open(shared_data("awkward/mesh.png")).convert("RGB")))
    assert decibels(model, x, 12) > 30


def test_a_photo_is_never_tried():
    assert torch.equal(corrected(scene_tensor(), NOISE, pytest.fail), scene_tensor())


def test_only_the_patterned_part_of_only_its_picture_is_corrected():
    x = scene_tensor(160, 32, batch=2)
    x[0, ..., :32] = as_batch(PATTERNS[0])[0]
    gain = torch.where(torch.arange(160) < 32, 0.9, 0.99)  # like the networks, it errs most on the pattern
    correction = corrected(x, NOISE.expand(2, 1, 1, 1), lambda y, items: CodingTrial(gain * y, 0.0 * items)) - x
    assert torch.allclose(0.9 * (x + correction)[0, ..., :32], x[0, ..., :32], atol=2e-3)  # it was 0.1
    assert not correction[0, ..., 64:].any() and not correction[1].any()


def test_a_correction_that_costs_more_bits_than_it_is_worth_is_dropped():
    x = as_batch(PATTERNS[0])
    assert torch.equal(corrected(x, NOISE, lambda y, _: CodingTrial(0.9 * y, 1e9 * (y - x).abs().sum()[None])), x)


def test_generated_patterns_alternate_in_grey_and_in_colour():
    photo = (255 * scene_tensor(32, 32)[0]).byte()
    crops = torch.stack([with_graphics(photo, fine_pattern) for _ in range(80)]) / 255
    assert patterned_pixels(crops, NOISE).float().mean() > 0.4
    finest = torch.fft.fft2(crops, norm="forward")[..., 16, 16].real  # the strength of a checkerboard in each plane
    assert (finest.mean(1).abs() > 0.2).any() and (finest.std(1) > 0.2).any()
