"""Models that release 0.2 pickled still load, and decode the files that they wrote then."""

import lzma
import pickle
from pathlib import Path

import numpy as np
import pytest
import torch

import torch_rcc as rcc
from tests import habits
from tests.helpers import fresh_import, small_model

RELEASED = Path(__file__).parent / "pickles"
GATES = Path(__file__).parent / "gates"  # written by commit 0c7667c


@pytest.mark.parametrize("name", sorted(path.stem for path in RELEASED.glob("*.rcc")))
def test_a_released_pickle_decodes_its_file(name):
    model = pickle.loads(lzma.decompress((RELEASED / f"{name}.pickle.xz").read_bytes()))
    pixels = np.asarray(rcc.ImageCodec(model).decode((RELEASED / f"{name}.rcc").read_bytes()), int)
    assert np.abs(pixels - np.load(RELEASED / "decoded.npz")[name]).max() <= 1


@pytest.mark.parametrize("name", ["halves", "context"])
def test_a_gate_of_version_3_opens_its_file_from_a_pickle_a_state_dict_or_a_new_checkpoint(name, tmp_path):
    pickled, weights = pickle.loads(lzma.decompress((GATES / f"{name}.pickle.xz").read_bytes()))
    built = rcc.convert(habits.InHalves() if name == "halves" else small_model("mbt2018"), "gated")
    built.load_state_dict(weights)
    rcc.save_model(built, tmp_path / "new")
    saved = rcc.load_model(tmp_path / "new", architecture=habits.InHalves if name == "halves" else None)
    for model in (pickled, built, saved):
        pixels = np.asarray(rcc.ImageCodec(model).decode((GATES / f"{name}.rcc").read_bytes()), int)
        assert np.abs(pixels - np.load(GATES / "decoded.npz")[name]).max() <= 1


@pytest.mark.parametrize("name", ["parallel", "compiled"])
def test_a_file_that_a_wrapped_model_wrote_opens_with_the_wrapped_model(name):
    model = pickle.loads(lzma.decompress((GATES / "context.pickle.xz").read_bytes()))[0]
    wrapped = torch.nn.DataParallel(model) if name == "parallel" else torch.compile(model, backend="eager")
    pixels = np.asarray(rcc.ImageCodec(wrapped).decode((GATES / f"{name}.rcc").read_bytes()), int)
    assert np.abs(pixels - np.load(GATES / "decoded.npz")["context"]).max() <= 1


def test_an_old_path_works_in_a_process_that_has_imported_nothing():
    assert "ResidualBlock" in fresh_import("import pickle; print(pickle.loads(b'ctorch_rcc.zoo.layers\\nBlock\\n.'))")
