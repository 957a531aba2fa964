"""Models that earlier releases pickled still load, and decode the files that they wrote then."""

import io
import lzma
import pickle
from pathlib import Path

import numpy as np
import pytest
import torch

import torch_rcc as rcc
from tests import habits
from tests.golden import routes
from tests.helpers import SMALL_COMPACT, fresh_import, small_model
from torch_rcc.adapter.routes import Route, route_of
from torch_rcc.support.old_paths import PICKLED_MODULES
from torch_rcc.zoo.compact.model import CompactModel

RELEASED = Path(__file__).parent / "pickles"
GATES = Path(__file__).parent / "gates"  # written by commit 0c7667c


@pytest.mark.slow
@pytest.mark.parametrize("name", sorted(path.stem for path in RELEASED.glob("*.rcc")))
def test_a_released_pickle_decodes_its_file(name):
    model = pickle.loads(lzma.decompress((RELEASED / f"{name}.pickle.xz").read_bytes()))
    pixels = np.asarray(rcc.ImageCodec(model).decode((RELEASED / f"{name}.rcc").read_bytes()), int)
    assert np.abs(pixels - np.load(RELEASED / "decoded.npz")[name]).max() <= 1


@pytest.mark.slow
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


@pytest.mark.slow
@pytest.mark.parametrize("name", ["parallel", "compiled"])
def test_a_file_that_a_wrapped_model_wrote_opens_with_the_wrapped_model(name):
    model = pickle.loads(lzma.decompress((GATES / "context.pickle.xz").read_bytes()))[0]
    wrapped = torch.nn.DataParallel(model) if name == "parallel" else torch.compile(model, backend="eager")
    pixels = np.asarray(rcc.ImageCodec(wrapped).decode((GATES / f"{name}.rcc").read_bytes()), int)
    assert np.abs(pixels - np.load(GATES / "decoded.npz")["context"]).max() <= 1


@pytest.mark.slow
@pytest.mark.parametrize("name", np.load(routes.RELEASED / "decoded.npz"))
def test_a_pickled_codec_of_every_route_decodes_what_it_wrote(name):
    codec, data = pickle.loads(lzma.decompress((routes.RELEASED / f"{name}.pickle.xz").read_bytes()))
    assert np.abs(routes.decoded(codec, data) - np.load(routes.RELEASED / "decoded.npz")[name]).max() <= 1


def names_in(data):
    """Return the module and the name of each of our classes and functions that a pickle needs."""
    found = set()

    class Noting(pickle.Unpickler):
        def find_class(self, module, name):
            found.add((module, name))
            return super().find_class(module, name)

    Noting(io.BytesIO(data)).load()
    return {(module, name) for module, name in found if module.startswith("torch_rcc.")}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:calibration gains nothing")
def test_the_list_of_pickled_modules_is_what_models_of_every_route_need():
    codecs = routes.codecs()
    models = [codec.model for codec in codecs.values() if not isinstance(codec, rcc.DiffusionCodec)]
    assert {route_of(model) for model in models} == set(Route) - {
        Route.NONE,
        Route.ROUNDING_FORWARD,
    }  # those have nothing of ours
    layers = rcc.GaussianChannel(), rcc.PosteriorChannel(), CompactModel("rounding", **SMALL_COMPACT)
    modules = {module.removeprefix("torch_rcc.") for module, _ in names_in(pickle.dumps((codecs, layers)))}
    assert modules == set(PICKLED_MODULES)


def test_every_released_path_works_in_a_process_that_has_imported_nothing():
    paths = Path(__file__).parent.glob("*/*.pickle.xz")
    names = sorted({name for path in paths for name in names_in(lzma.decompress(path.read_bytes()))})
    assert ("torch_rcc.forward_codec.coder", "ForwardFacts") in names
    pickles = [f"c{module}\n{name}\n.".encode() for module, name in names]
    assert fresh_import(f"import pickle; print(len([pickle.loads(each) for each in {pickles}]))") == f"{len(names)}\n"
