import gc
import os
from unittest import mock

import pytest
import torch
from hypothesis import settings

import torch_rcc as rcc
from tests.helpers import grainy, scene
from torch_rcc.codecs.image import lossless
from torch_rcc.codecs.image.container import Container

if "TORCH_RCC_TEST_ON_CUDA" not in os.environ:  # the tests expect the CPU's exact results; on_cuda.py has the others
    os.environ.setdefault("TORCH_RCC_HIDDEN_GPUS", os.environ.get("CUDA_VISIBLE_DEVICES", ""))
    os.environ["CUDA_VISIBLE_DEVICES"] = ""
settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=60)
settings.load_profile("seeded")
if "PYTEST_XDIST_WORKER" in os.environ:  # threads that wait for each other's cores are many times slower
    os.environ["OMP_NUM_THREADS"] = "1"
    torch.set_num_threads(1)
gc.set_threshold(100_000)  # torch and CompressAI make millions of objects, which each full collection would visit


def pytest_collection_finish():
    gc.freeze()  # so that no collection visits what the imports made


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


@pytest.fixture(scope="session", autouse=True)
def remembered_webp():
    """Let libwebp pack each picture once. Its highest effort is slow, and many tests try it on the same few."""
    pack, known = lossless._to_vp8l, {}

    def remembered(planes, *options):
        if (key := (planes.tobytes(), planes.shape, *options)) not in known:
            known[key] = pack(planes, *options)
        return known[key]

    with mock.patch.object(lossless, "_to_vp8l", remembered):
        yield


@pytest.fixture
def model_must_run(monkeypatch):
    """Fail the test if a file turns out lossless, since that would pass any check of a model's picture."""
    encode = rcc.ImageCodec.encode

    def checked(*arguments, **options):
        data = encode(*arguments, **options)
        if Container.unpack(data).is_lossless and not options.get("lossless"):
            pytest.fail("the lossless file won, so the model did not write this one; use a noisier picture")
        return data

    monkeypatch.setattr(rcc.ImageCodec, "encode", checked)


@pytest.fixture(scope="session")
def codec():
    return rcc.ImageCodec.pretrained()


def folder_of(pictures, tmp_path):
    (folder := tmp_path / "photos").mkdir()
    for number, picture in enumerate(pictures):
        picture.save(folder / f"{number}.png")
    return folder


@pytest.fixture
def photos(tmp_path):
    return folder_of([scene(96, 64, seed) for seed in range(3)], tmp_path)


@pytest.fixture
def grainy_photos(tmp_path):
    return folder_of([grainy(seed=seed) for seed in range(2)], tmp_path)
