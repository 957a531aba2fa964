import os

import pytest
import torch
from hypothesis import settings

import torch_rcc as rcc
from tests import helpers
from tests.helpers import scene

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=60)
settings.load_profile("seeded")
if "PYTEST_XDIST_WORKER" in os.environ:  # threads that wait for each other's cores are many times slower
    os.environ["OMP_NUM_THREADS"] = "1"
    torch.set_num_threads(1)


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


@pytest.fixture
def never_lossless():
    with helpers.never_lossless():
        yield


@pytest.fixture(scope="session")
def codec():
    return rcc.ImageCodec.pretrained()


@pytest.fixture
def photos(tmp_path):
    folder = tmp_path / "photos"
    folder.mkdir()
    for seed in range(3):
        scene(96, 64, seed).save(folder / f"{seed}.png")
    return folder
