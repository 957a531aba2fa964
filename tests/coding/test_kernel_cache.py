"""A cache of kernels that is full or damaged costs only the time to compile."""

import errno
import sys
from importlib import import_module

import pytest
from numba.core.caching import IndexDataCacheFile

from torch_rcc.coding.arithmetic.kernel_cache import tell

SOURCE = "from torch_rcc.coding.arithmetic.kernels import kernel\n\n@kernel\ndef twice(x):\n    return 2 * x\n"


@pytest.fixture
def run(tmp_path, monkeypatch):
    """Return a function that runs a kernel as a new process would, and tells whether it came from the cache."""
    (tmp_path / "some_kernels.py").write_text(SOURCE)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr("numba.config.CACHE_DIR", "")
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
