"""A model is shared as a folder, or through the Hub's cache, and nothing in either is run."""

import shutil

import huggingface_hub
import numpy as np
import pytest
import torch

import torch_rcc as rcc
from tests import habits
from tests.helpers import cosine_model, grainy
from torch_rcc.cli import main

pytestmark = pytest.mark.usefixtures("model_must_run")
COMMIT = "a" * 40


@pytest.fixture
def shared(tmp_path):
    """A folder from ``save_pretrained``, and a file that its model wrote."""
    codec = rcc.ImageCodec(rcc.load_model("compact-v1"))
    codec.model.g_s.linear_path.data *= 1.001  # so that it is no shipped model
    codec.save_pretrained(tmp_path / "shared")
    (tmp_path / "a.rcc").write_bytes(data := codec.encode(grainy()))
    return tmp_path / "shared", data, np.asarray(codec.decode(data))


@pytest.fixture
def cache(shared, tmp_path, monkeypatch):
    """A cache on disk that holds that folder as owner/name, with the network switched off."""
    repository = tmp_path / "cache" / "models--owner--name"
    shutil.copytree(shared[0], repository / "snapshots" / COMMIT)
    (repository / "refs").mkdir()
    for name in ("main", "v1"):
        (repository / "refs" / name).write_text(COMMIT)
    monkeypatch.setattr(huggingface_hub.constants, "HF_HUB_CACHE", str(tmp_path / "cache"))
    monkeypatch.setattr(huggingface_hub.constants, "HF_HUB_OFFLINE", True)
    return repository / "snapshots" / COMMIT


@pytest.mark.slow
def test_a_folder_has_weights_and_a_card_and_is_not_overwritten(shared):
    folder, data, wanted = shared
    assert sorted(path.name for path in folder.iterdir()) == ["README.md", "model.safetensors"]
    assert huggingface_hub.ModelCard.load(folder / "README.md").data.library_name == "torch-rcc"
    codec = rcc.ImageCodec.pretrained(folder)
    assert np.array_equal(codec.decode(data), wanted)
    with pytest.raises(rcc.RCCError, match="overwrite=True"):
        codec.save_pretrained(folder)
    (folder / "README.md").write_text("edited")
    codec.save_pretrained(folder, overwrite=True)
    assert (folder / "README.md").read_text() == "edited"


@pytest.mark.slow
@pytest.mark.parametrize("revision", ["", "@v1", f"@{COMMIT}"])
def test_a_model_comes_from_the_cache(revision, shared, cache, tmp_path):
    name = f"hf://owner/name{revision}"
    assert np.array_equal(rcc.ImageCodec.pretrained(name).decode(shared[1]), shared[2])
    assert main(["decompress", str(tmp_path / "a.rcc"), "-o", str(tmp_path / "a.png"), "--model", name]) == 0


@pytest.mark.slow
@pytest.mark.parametrize("name", ["hf://owner/other", "hf://owner/name@v2", "hf://name"])
def test_a_model_that_is_not_there_is_named(name, cache):
    with pytest.raises(rcc.RCCError, match=name):
        rcc.load_model(name)


@pytest.mark.slow
def test_no_pickle_and_no_class_from_a_repository_is_run(cache):
    torch.save(cosine_model().state_dict(), cache / "model.safetensors")
    with pytest.raises(rcc.RCCError, match="not a safetensors file"):
        rcc.load_model("hf://owner/name")
    rcc.ImageCodec(rcc.convert(habits.Coding(), "gated")).save_pretrained(cache, overwrite=True)
    with pytest.raises(rcc.RCCError, match="Coding"):
        rcc.load_model("hf://owner/name")
    assert isinstance(rcc.load_model("hf://owner/name", architecture=habits.Coding), habits.Coding)


def test_a_file_causes_no_download(shared, tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(huggingface_hub, "hf_hub_download", pytest.fail)
    assert main(["decompress", str(tmp_path / "a.rcc"), "-o", str(tmp_path / "a.png")]) == 1
    assert "model" in capsys.readouterr().err
