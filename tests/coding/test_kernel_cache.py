"""The cache of kernels lies outside the package and is never stale. If it is full or damaged, that costs only time."""

import errno
import shutil
import sys
from importlib import import_module

import pytest
from numba.core.caching import IndexDataCacheFile

from tests.helpers import ROOT, fresh_import, path_with, python
from torch_rcc.coding.arithmetic.kernel_cache import tell

SOURCE = "from torch_rcc.coding.arithmetic.kernels import kernel\n\n@kernel\ndef twice(x):\n    return 2 * x\n"


@pytest.fixture
def run(tmp_path, monkeypatch):
    """Return a function that runs a kernel as a new process would, and tells whether it came from the cache."""
    (tmp_path / "some_kernels.py").write_text(SOURCE)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr("numba.config.CACHE_DIR", str(tmp_path / "cache"))
    tell.cache_clear()

    def run():
        sys.modules.pop("some_kernels", None)
        twice = import_module("some_kernels").twice
        assert twice(21) == 42
        return bool(twice.stats.cache_hits)

    return run


def flipped(data):
    return data[: len(data) // 2] + bytes([data[len(data) // 2] ^ 1]) + data[len(data) // 2 + 1 :]


@pytest.mark.parametrize(("suffix", "damage"), [("nbi", lambda data: data[:20]), ("nbc", flipped)])
def test_a_damaged_cache_is_reported_and_mended(run, tmp_path, caplog, suffix, damage):
    assert [run(), run()] == [False, True]
    (path,) = tmp_path.rglob(f"*.{suffix}")
    path.write_bytes(damage(path.read_bytes()))
    assert [run(), run()] == [False, True]
    assert caplog.text.count("cache of compiled kernels is damaged") == 1


def test_a_full_disk_is_reported_once(run, monkeypatch, caplog):
    def full(*arguments):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(IndexDataCacheFile, "_open_for_write", full)
    assert [run(), run()] == [False, False]
    assert caplog.text.count("cannot be written (No space left on device)") == 1


def test_a_file_that_holds_the_kernel_for_other_types_is_not_used(run, tmp_path):
    """Two processes that compile at once can give their files the same name."""
    run()
    sys.modules["some_kernels"].twice(0.5)
    for_integers, for_floats = sorted(tmp_path.rglob("*.nbc"))
    for_integers.write_bytes(for_floats.read_bytes())
    assert [run(), run()] == [False, True]


@pytest.mark.slow
def test_the_cache_is_the_users_and_follows_a_constant_in_another_file(tmp_path):
    package = shutil.copytree(ROOT / "torch_rcc", tmp_path / "torch_rcc", ignore=shutil.ignore_patterns("weights"))
    home, before = tmp_path / "home", set(package.rglob("*.nb?"))
    env = {"HOME": str(home), "XDG_CACHE_HOME": str(home), "NUMBA_CACHE_DIR": ""}
    program = (
        "import numpy; from torch_rcc.coding.arithmetic.randomness import uniform;"
        "print(uniform(numpy.uint64(0), 0), len(uniform.stats.cache_hits))"
    )

    def run():
        return fresh_import(program, env=env, cwd=tmp_path).split()

    value, hits = run()
    assert (hits, run()) == ("0", [value, "1"])
    with (package / "sampling" / "generator.py").open("a") as file:
        file.write("INCREMENT += 2\n")
    assert run()[0] != value
    assert list(home.rglob("*.nbc"))
    assert set(package.rglob("*.nb?")) == before


def test_an_editable_install_is_not_hidden_by_the_cache_of_an_earlier_release(tmp_path):
    (tmp_path / "torch_rcc" / "coding" / "__pycache__").mkdir(parents=True)
    program = "import torch_rcc.coding.header as header; print(header.__file__)"
    found = python("-S", "-c", program, env={"PYTHONPATH": path_with(ROOT / "editable")}, cwd=tmp_path).stdout
    assert found.strip() == str(ROOT / "torch_rcc" / "coding" / "header.py")


def test_a_full_cache_that_cannot_be_written_is_read(run, monkeypatch, caplog):
    def refuse(*arguments, **options):
        raise OSError(errno.EROFS, "Read-only file system")

    assert not run()
    monkeypatch.setattr("tempfile.TemporaryFile", refuse)  # by which Numba tries a folder
    monkeypatch.setattr("os.makedirs", refuse)
    assert run() and not caplog.records
