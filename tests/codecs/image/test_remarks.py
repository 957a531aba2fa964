"""Where a file is not what its settings promise, the user is told, from Python and by the command."""

import io

import numpy as np
import pytest
import tifffile
from imagecodecs import png_encode
from PIL import Image

import torch_rcc as rcc
from tests.helpers import python, scene, shared_data, small_model
from torch_rcc.cli import main
from torch_rcc.errors import Remark

pytestmark = pytest.mark.filterwarnings("error::torch_rcc.errors.Remark")
DEEP = np.random.default_rng(0).integers(0, 65536, (8, 8, 4), np.uint16)
FINE_MESH = np.where(np.indices((24, 24, 1)).sum(0) % 2, [230, 20, 200], [20, 230, 40])
RICHER_SOURCES = {
    "grey.png": lambda path: path.write_bytes(png_encode(DEEP[..., 0].copy())),
    "colour.png": lambda path: path.write_bytes(png_encode(DEEP)),
    "deep.ppm": lambda path: path.write_bytes(b"P6 8 8 65535\n" + DEEP[..., :3].astype(">u2").tobytes()),
    "floats.tif": lambda path: tifffile.imwrite(path, (DEEP[..., 0] / 65535).astype(np.float32)),
    "cmyk.tif": lambda path: scene(8, 8).convert("CMYK").save(path),
}


def compressed(source, capsys, *flags):
    assert main(["compress", str(source), "-o", "a.rcc", "--force", *map(str, flags)]) == 0
    return capsys.readouterr()


@pytest.fixture(autouse=True)
def in_a_new_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("name", RICHER_SOURCES)
def test_lossless_warns_of_a_source_that_holds_more(name, codec, tmp_path, capsys):
    RICHER_SOURCES[name](path := tmp_path / name)
    with pytest.warns(Remark, match="not a lossless copy") as caught:
        codec.encode(Image.open(path), lossless=True)
    assert caught[0].filename == __file__
    said = compressed(path, capsys, "--lossless")
    assert "not a lossless copy" in said.err and "lossless" not in said.out.partition("bytes")[2]


def test_lossless_warns_of_floats_only_if_they_lie_between_levels(codec):
    codec.encode(np.asarray(scene(8, 8)) / 255, lossless=True)
    with pytest.warns(Remark, match="reduced to 8 bits"):
        codec.encode(DEEP / 65535, lossless=True)


def test_a_lossless_file_opens_with_any_model_or_none(codec, tmp_path):
    image, other = scene(9, 7), rcc.ImageCodec(rcc.convert(small_model("mbt2018-mean"), "gated"))
    assert other.decode(codec.encode(image, lossless=True)).tobytes() == image.tobytes()
    (tmp_path / "a.rcc").write_bytes(data := other.encode(image, lossless=True))
    assert codec.decode(data).tobytes() == image.tobytes()
    for model in ("gone.safetensors", "diffusers:./gone"):
        assert main(["decompress", "a.rcc", "-o", "a.png", "--force", "--model", model]) == 0
    imports = python("-X", "importtime", "-m", "torch_rcc", "decompress", "a.rcc", "-o", "b.png", cwd=tmp_path).stderr
    assert "torch" not in {line.split("|")[-1].strip() for line in imports.splitlines()}
    assert Image.open("a.png").tobytes() == Image.open("b.png").tobytes() == image.tobytes()


@pytest.mark.parametrize("rate", [{"lossless": True}, {"max_bytes": 10**6}])
@pytest.mark.parametrize(
    ("choice", "message"),
    [({"method": "trelis"}, "unknown method"), ({"effort": 9}, "effort"), ({"arguments": {"level": 1}}, "level")],
)
def test_a_file_that_needs_no_model_still_has_its_settings_checked(rate, choice, message, codec):
    with pytest.raises(rcc.RCCError, match=message):
        codec.encode(scene(8, 8), **rate, **choice)


@pytest.mark.slow
@pytest.mark.parametrize("model", ["compact-v2", "visual-v1"])
def test_a_small_part_that_is_far_off_is_named_at_the_highest_qualities(model):
    codec, pixels = rcc.ImageCodec.pretrained(model), np.array(scene(128, 96))
    codec.encode(pixels, 10)
    pixels[40:64, 72:96] = FINE_MESH
    codec.encode(pixels, 9)
    for rate in ({"quality": 10}, {"max_bytes": len(codec.encode(pixels, lossless=True)) - 1}):
        with pytest.warns(Remark, match=r"around x = 8\d, y = (48|56) .* --lossless"):
            codec.encode(pixels, **rate)


def test_a_model_with_fewer_qualities_names_a_far_off_part_at_its_highest():
    codec, pixels = rcc.ImageCodec.pretrained("compact-v1"), np.array(scene(128, 96))
    codec.encode(pixels, 8)
    pixels[40:64, 72:96] = FINE_MESH
    with pytest.warns(Remark, match="fails on a part"):
        codec.encode(pixels, 8)


@pytest.mark.slow
def test_the_mesh_gets_a_note(capsys):
    assert "fails on a part" in compressed(shared_data("awkward/mesh.png"), capsys, "--quality", 12).err


@pytest.mark.slow
def test_a_file_that_is_larger_than_its_source_gets_a_note(tmp_path, capsys, monkeypatch):
    scene(128, 96).save(source := tmp_path / "coarse.jpg", quality=10)
    assert "larger" not in compressed(source, capsys, "--quality", 1).err
    assert f"from {source.stat().st_size:,}" in compressed(source, capsys, "--quality", 9).err
    monkeypatch.setattr("sys.stdin", io.TextIOWrapper(io.BytesIO(source.read_bytes())))
    assert "larger than its source" in compressed("-", capsys, "--lossless").err
