"""Stored files still open, here and on a machine that computes differently."""

import numpy as np
import pytest

from benchmarks.common import OTHER_MACHINE
from tests.golden import cases, fifth, fourth, second, seventh, sixth, third
from tests.helpers import OTHER_NETWORKS, python
from torch_rcc.codecs.image.container import Container
from torch_rcc.codecs.image.extras import with_extras

KINDS = {"cases": cases, "second": second, "third": third, "fourth": fourth, "fifth": fifth, "sixth": sixth}
KINDS["seventh"] = seventh
ELSEWHERE = """
import importlib, pathlib, sys, numpy
task, folder, *names = sys.argv[1:]
for name in names:
    kind, place = importlib.import_module(f"tests.golden.{name}"), pathlib.Path(folder, name)
    kind.write(place) if task == "write" else numpy.savez(place, **kind.decode_all(kind.RELEASED))
"""


def assert_same(found, expected):
    assert found.keys() == expected.keys() != set()
    for name, values in found.items():
        assert values.shape == expected[name].shape, name
        tolerance = {"rcc": 1, "tensor": 1e-4}.get(name.rpartition(".")[2], 1e-9)
        assert np.abs(values.astype(float) - expected[name]).max() <= tolerance, name


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS.values(), ids=lambda kind: kind.RELEASED.name)
def test_released_files_and_strings_decode_as_they_did(kind):
    assert_same(kind.decode_all(kind.RELEASED), np.load(kind.RELEASED / "decoded.npz"))


def test_released_tags_and_metadata_come_back():
    container = Container.unpack((second.RELEASED / "compact-v2.tagged.rcc").read_bytes())
    picture = with_extras(np.zeros((20, 24, 3), np.uint8), container)
    assert (container.quality, picture.signal, picture.metadata) == (4.35, second.SIGNAL, second.METADATA)


def test_released_records_come_back(codec):
    info = codec.decode((third.RELEASED / "alpha-and-records.rcc").read_bytes()).info
    assert (info["Title"], info["photoshop"]) == ("A scene", {0x0404: b"\x1c\2\x78\0\1a"})


def test_the_chunked_and_dithered_encoders_write_what_they_did():
    """The trellis encoder is left out: its constants may be fitted again."""
    for name, channel in cases.CHANNELS.items():
        if "trellis" not in name:
            assert channel.compress(*cases.inputs(), seed=300) == [(cases.RELEASED / f"{name}.string").read_bytes()], (
                name
            )


@pytest.mark.slow
def test_files_cross_between_machines_both_ways(tmp_path):
    python("-c", ELSEWHERE, "decode", tmp_path, *KINDS, env=OTHER_MACHINE)
    # An encoder's search decides no decoded value, so it is not compiled for the other CPU too.
    python("-c", ELSEWHERE, "write", tmp_path, *KINDS, env=OTHER_NETWORKS)
    for name, kind in KINDS.items():
        assert_same(np.load(tmp_path / f"{name}.npz"), np.load(kind.RELEASED / "decoded.npz"))
        assert_same(kind.decode_all(tmp_path / name), np.load(tmp_path / name / "decoded.npz"))
