"""Models that release 0.2 pickled still load, and decode the files that they wrote then."""

import lzma
import pickle
from pathlib import Path

import numpy as np
import pytest

import torch_rcc as rcc
from tests.helpers import python

RELEASED = Path(__file__).parent / "pickles"


@pytest.mark.parametrize("name", sorted(path.stem for path in RELEASED.glob("*.rcc")))
def test_a_released_pickle_decodes_its_file(name):
    model = pickle.loads(lzma.decompress((RELEASED / f"{name}.pickle.xz").read_bytes()))
    pixels = np.asarray(rcc.ImageCodec(model).decode((RELEASED / f"{name}.rcc").read_bytes()), int)
    assert np.abs(pixels - np.load(RELEASED / "decoded.npz")[name]).max() <= 1


def test_an_old_path_works_in_a_process_that_has_imported_nothing():
    assert (
        "ResidualBlock"
        in python("-c", "import pickle; print(pickle.loads(b'ctorch_rcc.zoo.layers\\nBlock\\n.'))").stdout
    )
