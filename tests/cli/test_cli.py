import shutil

import numpy as np
import pytest
from PIL import Image

import torch_rcc as rcc
from tests.helpers import ROOT, fresh_import, names, python, scene, small_model
from torch_rcc.pictures.difference import psnr_db
from torch_rcc.support.files import write_atomically
from torch_rcc.zoo.shipped import DEFAULT_MODEL


def test_one_file_there_and_back(run, photos, tmp_path):
    run("compress", photos / "0.png", "-o", "a.rcc", "--quality", 8, "--method", "orc")
    run("decompress", "a.rcc", "-o", "a.png")
    assert psnr_db(np.asarray(scene()), np.asarray(Image.open("a.png"))) > 32
    info = run("info", "a.rcc")
    assert all(part in info for part in ("96 x 64", DEFAULT_MODEL, "method orc", "quality   8", "bits"))
    assert f"{(tmp_path / 'a.rcc').stat().st_size} bytes" in info


def test_a_folder_keeps_every_picture_and_passes_over_the_rest(run, tmp_path):
    (tmp_path / "in" / "sub").mkdir(parents=True)
    pictures = ["a.png", "a.jpg", "a.png.png", "Été à Nîmes.JPG", "sub/a.png"]
    for width, name in enumerate(pictures, 10):
        scene(width, 8).save(tmp_path / "in" / name)
    for name in ("notes.txt", "._a.png", "broken.png"):
        (tmp_path / "in" / name).write_text("text")
    hidden, other, error = run("compress", "in", "-o", "coded", status=1).splitlines()
    assert hidden.endswith("passed over 1 (hidden): ._a.png")
    assert other.endswith("passed over 1 (not a picture): notes.txt")
    assert "broken.png: not an image" in error
    assert {"a.png.rcc", "a.jpg.rcc", "Été à Nîmes.rcc", "sub/a.rcc"} < set(names(tmp_path / "coded"))
    run("decompress", "coded", "-o", "out")
    assert sorted(Image.open(tmp_path / "out" / name).width for name in names(tmp_path / "out")) == [10, 11, 12, 13, 14]


def test_nothing_is_overwritten_without_force(run, photos, tmp_path):
    (tmp_path / "a.rcc").write_text("mine")
    assert "--force" in run("compress", photos / "0.png", "-o", "a.rcc", status=1)
    assert (tmp_path / "a.rcc").read_text() == "mine"
    run("compress", photos / "0.png", "-o", "a.rcc", "--force")
    assert "is an input" in run("compress", photos / "0.png", "-o", photos / "0.png", "--force", status=1)
    assert names(tmp_path) == ["a.rcc", "photos/0.png", "photos/1.png", "photos/2.png"]


def test_a_failed_write_leaves_the_old_file_and_no_other(tmp_path, monkeypatch):
    def full_disk(_):
        raise OSError("No space left on device")

    write_atomically(tmp_path / "a", b"old", overwrite=False)
    with pytest.raises(rcc.RCCError, match="already exists"):
        write_atomically(tmp_path / "a", b"new", overwrite=False)
    monkeypatch.setattr("os.fsync", full_disk)
    with pytest.raises(OSError, match="No space"):
        write_atomically(tmp_path / "a", b"new", overwrite=True)
    assert (names(tmp_path), (tmp_path / "a").read_bytes()) == (["a"], b"old")


def test_another_model_is_needed_to_decode_its_files(run, photos):
    rcc.save_model(rcc.convert(small_model("mbt2018-mean")), "mine.safetensors")
    run("compress", photos / "0.png", "-o", "a.rcc", "--model", "mine.safetensors")
    assert "wrong model" in run("decompress", "a.rcc", "-o", "a.png", status=1)
    run("decompress", "a.rcc", "-o", "a.png", "--model", "mine.safetensors")
    assert "uniform channel, method dither" in run("info", "a.rcc")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("compress missing.png -o a.rcc", "No such file"),
        ("compress photos -o a.rcc", "must be a folder"),
        ("compress photos -o out --model nothing", "there is no model"),
        ("compress photos -o out --model photos/0.png", "checkpoint"),
        ("decompress photos/0.png -o a.png", "not an .rcc file"),
        ("decompress photos/0.png -o a.gif", "are saved as"),
        ("decompress photos -o out", "holds no .rcc files"),
        ("compress photos -o -", "takes one file"),
        ("compress photos -o out --model compact-v1 --quality 4.5", "whole number"),
        ("compress photos/0.png -o a.rcc --max-bytes 20", "out of reach"),
        ("compress photos/0.png -o a.rcc --max-pixels 100", "limit of 100 pixels"),
        ("compress photos/0.png -o photos/1.png/a.rcc", "cannot write photos/1.png/a.rcc"),
        ("decompress photos/0.png -o a.png --format ppm", "names another"),
        ("eval missing.png -o out", "there is no picture or folder"),
        ("eval photos -o photos/0.png", "is a file"),
        ("eval photos -o out --estimate --refine 5", "only one"),
        ("info photos/0.png", "not an .rcc file"),
        ("train photos --recipe missing.toml -o out", "cannot read the recipe"),
        ("eval photos -o out --compare photos/0.png", "is not JSON"),
        ("eval photos -o out --device abacus", "cannot use the device"),
    ],
)
def test_an_error_is_one_line_and_writes_nothing(run, photos, tmp_path, arguments, message):
    (line,) = run(*arguments.split(), status=1).splitlines()
    assert message in line
    assert len(names(tmp_path)) == 3


@pytest.mark.slow
def test_eval_takes_one_picture_and_fails_if_it_skips_any(run, photos, tmp_path):
    flags = "--model", DEFAULT_MODEL, "--quality", 2, "--baselines"
    run("eval", photos / "0.png", "-o", "one", *flags)
    assert (tmp_path / "one" / "images.csv").read_text().splitlines()[1].startswith("0.png,96,64,")
    (photos / "1.png").write_text("text")
    assert "leave out 1 of 3 images" in run("eval", photos, "-o", "all", *flags, status=1)
    assert len((tmp_path / "all" / "images.csv").read_text().splitlines()) == 3


@pytest.mark.slow
def test_the_demo_can_run_twice(run, tmp_path):
    assert "compact-v1" in run("demo", "--model", "compact-v1")
    output = run("demo")
    assert all(word in output for word in ("base-v1", "bytes", "KL", "PSNR", "to encode"))
    assert names(tmp_path) == ["torch-rcc-demo-2.png", "torch-rcc-demo.png"]
    pixels = np.asarray(Image.open("torch-rcc-demo.png"))
    assert 30 < psnr_db(pixels[:, :512], pixels[:, -512:]) < 40


@pytest.mark.parametrize("arguments", [["--help"], ["info", ROOT / "tests/golden/v1/compact-v1.trellis.rcc"]])
def test_quick_commands_import_nothing_heavy(arguments):
    imports = python("-X", "importtime", "-m", "torch_rcc", *arguments).stderr
    assert not {"torch", "numpy", "numba", "PIL"} & {line.split("|")[-1].strip() for line in imports.splitlines()}


@pytest.mark.slow
def test_kernels_run_where_no_cache_can_be_written(tmp_path):
    """A file in the place of the cache folder stops even root from writing there."""
    package = shutil.copytree(ROOT / "torch_rcc", tmp_path / "torch_rcc", ignore=shutil.ignore_patterns("__pycache__"))
    (tmp_path / "home").touch()
    program = (
        "import torch, torch_rcc as rcc; c, y = rcc.UniformChannel(), torch.ones(1, 9);"
        "print(rcc.__file__, bool(((c.decompress(c.compress(y, y), y) - y).abs() <= 0.5).all()))"
    )
    home = str(tmp_path / "home")
    env = {"HOME": home, "XDG_CACHE_HOME": home, "NUMBA_CACHE_DIR": ""}
    assert fresh_import(program, env=env, cwd=tmp_path).strip() == f"{package / '__init__.py'} True"
    assert not list(tmp_path.rglob("*.nbi"))
