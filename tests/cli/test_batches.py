"""Folders and batches: nothing vanishes in silence, and no file stops the rest."""

import json
import os
import sys

import numpy as np
import pytest
import torch
from PIL import Image

from tests.helpers import ROOT, forked_ranks, forked_workers, names, python, scene
from tests.pictures.files import COLOUR, deep, png_of
from torch_rcc.cli.workers import spread
from torch_rcc.codecs.image.tile_coder import TileCoder

posix = pytest.mark.skipif(sys.platform != "linux", reason="needs links, pipes and any bytes in a name")


@posix
def test_a_folder_takes_pictures_by_their_contents_follows_links_and_names_the_rest(run, photos, tmp_path):
    (folder := tmp_path / "in").mkdir()
    for name, file_format in {
        "a.qoi": "QOI",
        "bare": "PNG",
        "scan.001": "TIFF",
        "a.jpg": "JPEG",
        "a.nef": "TIFF",
    }.items():
        scene(16, 16).save(folder / name, file_format)
    (folder / "linked").symlink_to(photos)
    (photos / "loop").symlink_to(folder)
    (folder / "BMW.txt").write_text("BM is how a bitmap starts")
    os.mkfifo(folder / "pipe.png")
    notes = run("compress", "in", "-o", "out", errors=True)
    assert names(tmp_path / "out") == [
        "a.qoi.rcc",
        "a.rcc",
        "bare.rcc",
        *(f"linked/{n}.rcc" for n in range(3)),
        "scan.rcc",
    ]
    assert all(
        part in notes for part in ("BMW.txt", "(camera raw): a.nef", "linked/loop", "(not a plain file): pipe.png")
    )


@posix
def test_odd_names_stay_text_and_stop_nothing(run, tmp_path):
    (tmp_path / "in").mkdir()
    for name in (
        os.fsdecode(b"caf\xe9.png"),
        "red\x1b[31m\n\u202e.png",
        "z.png",
        "long" * 62 + "er.qoi",
        "long" * 62 + "er.png",
    ):
        scene(8, 8).save(tmp_path / "in" / name)
    errors = run("compress", "in", "-o", "out", status=1)
    assert "cannot write out/long" in errors
    assert len(names(tmp_path / "out")) == 4
    for printed in (run("info", "out"), run("decompress", "out", "-o", "back")):
        assert "caf\\xe9" in printed
        assert "red\\x1b[31m\\n\\u202e" in printed
    assert os.fsdecode(b"out/caf\xe9.rcc") in [file["path"] for file in json.loads(run("info", "out", "--json"))]


def test_a_terminal_that_lacks_a_letter_stops_nothing(codec, tmp_path):
    (tmp_path / "Été.rcc").write_bytes(codec.encode(scene()))
    assert "\\xc9t\\xe9.rcc" in python("-m", "torch_rcc", "info", tmp_path, env={"PYTHONIOENCODING": "ascii"}).stdout


@pytest.mark.slow
@pytest.mark.parametrize(
    ("fail", "message"),
    [
        (lambda: bytearray(2**62), "out of memory"),
        (lambda: torch.empty(2**58), "out of memory"),
        (lambda: 1 / 0, "ZeroDivisionError"),
    ],
)
def test_one_picture_that_fails_in_any_way_stops_nothing(run, photos, tmp_path, monkeypatch, fail, message):
    scene(33, 33).save(photos / "0.png")
    padded = TileCoder.padded
    monkeypatch.setattr(TileCoder, "padded", lambda self, pixels: fail() if len(pixels) == 33 else padded(self, pixels))
    (line,) = run("compress", photos, "-o", "out", status=1).splitlines()
    assert f"0.png: {message}" in line
    assert names(tmp_path / "out") == ["1.rcc", "2.rcc"]


def evaluated(programs):
    return [eval(program) for program in programs]


@posix
def test_a_worker_that_is_killed_loses_only_its_own_item():
    program = "__import__('os').kill(__import__('os').getpid(), 9)"
    with forked_workers():
        assert dict(spread(evaluated, [program, *"12345678"], 2)) == {program: None} | {str(n): n for n in range(1, 9)}


@pytest.mark.slow
def test_jobs_and_ranks_write_the_same_files_and_finish_despite_a_bad_one(run, photos, tmp_path):
    run("compress", photos, "-o", "alone")
    (photos / "00.png").write_text("text")
    assert "00.png: not an image" in run("compress", photos, "-o", "jobs", "--jobs", 2, status=1)
    assert forked_ranks("compress", photos, "-o", tmp_path / "ranks") == [1, 1]
    for folder in ("jobs", "ranks"):
        assert names(tmp_path / folder) == names(tmp_path / "alone")
        sizes = [
            [(tmp_path / each / name).stat().st_size for name in names(tmp_path / each)] for each in ("alone", folder)
        ]
        assert sizes[1] == pytest.approx(sizes[0], rel=0.05)


def test_existing_outputs_can_be_skipped(run, photos, tmp_path):
    (tmp_path / "out").mkdir()
    (tmp_path / "out" / "1.rcc").write_text("mine")
    assert "1.png: skipped" in run("compress", photos, "-o", "out", "--skip-existing")
    assert (len(names(tmp_path / "out")), (tmp_path / "out" / "1.rcc").read_text()) == (3, "mine")


@pytest.mark.slow
def test_dropped_metadata_is_noted_once_and_quiet_prints_only_errors(run, photos):
    for number in range(3):
        scene().save(photos / f"{number}.png", dpi=(300, 300))
    assert run("compress", photos, "-o", "a", errors=True).count("--metadata keeps") == 1
    assert run("compress", photos, "-o", "b", "--metadata", errors=True) == ""
    run("decompress", "b", "-o", "c", "--format", "jpeg")
    assert Image.open("c/0.jpg").info["dpi"] == (300, 300)
    assert (
        run("compress", photos, "-o", "d", "--quiet")
        == run("--quiet", "compress", photos, "-o", "e", errors=True)
        == ""
    )
    assert "already exists" in run("compress", photos, "-o", "d", "--quiet", status=1)


@pytest.mark.slow
@pytest.mark.parametrize(
    "command",
    [
        ["compress"],
        ["eval", "--estimate", "--quality", 4, "--baselines"],
        ["train", "--recipe", "recipe.toml"],
    ],
    ids=lambda command: command[0],
)
def test_every_command_prints_a_pictures_notes_and_takes_its_depth(run, tmp_path, command):
    (tmp_path / "in").mkdir()
    (tmp_path / "in" / "a.png").write_bytes(png_of(deep(COLOUR, 12)))
    (tmp_path / "in" / "notes.txt").touch()
    recipe = "steps = 2\nbatch_size = 1\ncrop_size = 64\narchitecture = 'mbt2018-mean'\noptions = {N = 8, M = 8}"
    (tmp_path / "recipe.toml").write_text(recipe)
    notes = run(command[0], "in", "-o", "first", *command[1:], errors=True)
    assert (notes.count("a.png: warning: its samples reach"), notes.count("notes.txt")) == (1, 1)
    notes = run(command[0], "in", "-o", "second", "--depth", 12, *command[1:], errors=True)
    assert ("collapses" in notes, "a.png: the depth is reduced" in notes) == (False, True)


def test_info_as_json(run, photos, tmp_path):
    run("compress", photos, "-o", "out", "--quality", 3)
    first, *others = json.loads(run("info", "out", "--json"))
    assert (len(others), first["width"], first["quality"], first["streams"][0]["method"]) == (2, 96, 3, "trellis")
    assert first["bytes"] == (tmp_path / first["path"]).stat().st_size


def test_the_printed_psnr_is_the_decoded_pictures(run, photos):
    printed = run("compress", photos / "0.png", "-o", "a.rcc", "--print-psnr")
    run("decompress", "a.rcc", "-o", "a.ppm")
    mse = np.square(np.asarray(Image.open("a.ppm"), float) - np.asarray(scene())).mean()
    assert f"PSNR {10 * np.log10(255**2 / mse):.2f} dB" in printed
    assert "limit of 99 pixels" in run("decompress", "a.rcc", "-o", "b.png", "--max-pixels", 99, status=1)


def test_a_large_picture_shows_its_tiles_on_a_terminal(run, monkeypatch):
    scene(1100, 8).save("a.png")
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    assert "0/2" in run("compress", "a.png", "-o", "a.rcc", errors=True)
    assert "tile" in run("decompress", "a.rcc", "-o", "b.png", errors=True)
    assert run("decompress", "a.rcc", "-o", "c.png", "--quiet", errors=True) == ""


def test_the_version_and_the_starts_of_the_first_flags(run, photos):
    version = python("-m", "torch_rcc", "--version").stdout.split()[1]
    assert f'version = "{version}"' in (ROOT / "pyproject.toml").read_text()
    run("compress", photos / "0.png", "-o", "a.rcc", "--qu", 2, "--met=dither", "--s", 5, "--f")
    assert all(part in run("info", "a.rcc") for part in ("quality   2", "method dither", "seed      5"))
