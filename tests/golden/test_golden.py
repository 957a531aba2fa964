"""Stored files still open, here and on a machine that computes differently."""

import numpy as np

from benchmarks.common import OTHER_MACHINE
from tests.golden import cases
from tests.helpers import python

CROSS_OVER = """
import pathlib, sys, numpy
from tests.golden import cases
here, there = map(pathlib.Path, sys.argv[1:])
cases.write(there)
numpy.savez(here / "decoded-there.npz", **cases.decode_all(here))
"""


def assert_same(found, expected):
    assert len(expected) == len(cases.CHANNELS) + 26
    assert found.keys() == expected.keys()
    for name, values in found.items():
        assert values.shape == expected[name].shape, name
        assert np.abs(values.astype(float) - expected[name]).max() <= (1 if name.endswith(".rcc") else 1e-9), name


def test_released_files_and_strings_decode_as_they_did():
    assert_same(cases.decode_all(cases.RELEASED), np.load(cases.RELEASED / "decoded.npz"))


def test_the_chunked_and_dithered_encoders_write_what_they_did():
    """The trellis encoder is left out: its constants may be fitted again."""
    for name, channel in cases.CHANNELS.items():
        if "trellis" not in name:
            assert channel.compress(*cases.inputs(), seed=300) == [(cases.RELEASED / f"{name}.string").read_bytes()], (
                name
            )


def test_files_cross_between_machines_both_ways(tmp_path):
    here, there = tmp_path / "here", tmp_path / "there"
    cases.write(here)
    python("-c", CROSS_OVER, here, there, env=OTHER_MACHINE)
    assert_same(np.load(here / "decoded-there.npz"), np.load(here / "decoded.npz"))
    assert_same(cases.decode_all(there), np.load(there / "decoded.npz"))
