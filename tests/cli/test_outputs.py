"""Standard streams, and outputs that are not plain new files."""

import io
import os
import stat
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest
from PIL import Image

from tests.helpers import ROOT, names, path_with, scene
from torch_rcc.support import files

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="needs links, pipes and devices")


@pytest.mark.slow
def test_a_pipeline_carries_only_the_picture(codec, photos, tmp_path):
    tool = f"{sys.executable} -m torch_rcc"
    line = f"cat photos/0.png | {tool} compress - -o - | tee a.rcc | {tool} decompress - -o - --format ppm"
    env = os.environ | {"PYTHONPATH": path_with(ROOT)}
    result = subprocess.run(line, shell=True, cwd=tmp_path, env=env, capture_output=True, check=True)
    assert Image.open(io.BytesIO(result.stdout)).tobytes() == codec.decode((tmp_path / "a.rcc").read_bytes()).tobytes()
    assert result.stdout.startswith(b"P6")
    assert b"standard input -> standard output" in result.stderr
    assert sorted(path.name for path in tmp_path.iterdir()) == ["a.rcc", "photos"]


def test_a_terminal_gets_no_bytes_and_a_folder_is_never_named_dash(run, photos, monkeypatch):
    monkeypatch.setattr(sys.stdout, "isatty", lambda: True)
    assert "is a terminal" in run("compress", photos / "0.png", "-o", "-", status=1)
    with pytest.raises(SystemExit):
        run("eval", photos, "-o", "-")


def test_force_keeps_permissions_and_links(run, photos, tmp_path):
    (target := tmp_path / "private.rcc").write_text("old")
    target.chmod(0o640)
    (tmp_path / "link.rcc").symlink_to(target)
    run("compress", photos / "0.png", "-o", "link.rcc", "--force")
    assert (tmp_path / "link.rcc").is_symlink()
    assert (target.read_bytes()[1:4], stat.S_IMODE(target.stat().st_mode)) == (b"RCC", 0o640)
    (tmp_path / "back.rcc").symlink_to(photos / "0.png")
    assert "is an input" in run("compress", photos / "0.png", "-o", "back.rcc", "--force", status=1)
    (tmp_path / "loop.rcc").symlink_to("loop.rcc")
    assert "cannot write loop.rcc" in run("compress", photos / "0.png", "-o", "loop.rcc", "--force", status=1)
    assert (tmp_path / "loop.rcc").is_symlink()


def test_a_pipe_is_written_into_and_stays_a_pipe(run, codec, photos, tmp_path, monkeypatch):
    os.mkfifo(pipe := tmp_path / "pipe")
    with ThreadPoolExecutor() as pool:
        data = pool.submit(pipe.read_bytes)
        run("compress", photos / "0.png", "-o", pipe, "--force")
    assert codec.decode(data.result()).size == scene().size
    monkeypatch.setattr(files, "_READER_WAIT_SECONDS", 0)
    assert "nothing reads" in run("compress", photos / "0.png", "-o", pipe, "--force", status=1)
    assert pipe.is_fifo()


def test_a_pipe_is_written_with_only_the_calls_that_windows_has(tmp_path, monkeypatch):
    os.mkfifo(pipe := tmp_path / "pipe")
    for name in ("O_NONBLOCK", "set_blocking", "chown"):
        monkeypatch.delattr(os, name)
    with ThreadPoolExecutor() as pool:
        data = pool.submit(pipe.read_bytes)
        files.write_atomically(pipe, b"data", overwrite=True)
    for text in (b"old", b"new"):
        files.write_atomically(tmp_path / "file", text, overwrite=True)
    assert (data.result(), (tmp_path / "file").read_bytes()) == (b"data", b"new")


def test_a_device_is_written_into_and_stays_one(tmp_path):
    reader, terminal = os.openpty()
    (link := tmp_path / "out").symlink_to(os.ttyname(terminal))
    files.write_atomically(link, b"data", overwrite=True)
    assert (os.read(reader, 9), link.is_symlink(), link.is_char_device()) == (b"data", True, True)
    os.close(reader), os.close(terminal)


def test_a_failed_write_names_the_output(run, photos, tmp_path, monkeypatch):
    def full_disk(_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr("os.fsync", full_disk)
    error = run("compress", photos / "0.png", "-o", "a.rcc", status=1)
    assert error == "torch-rcc: error: cannot write a.rcc: No space left on device\n"
    assert len(names(tmp_path)) == 3
