"""No string, however damaged, crashes a decoder or yields a wrong sample."""

from functools import cache

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torch_rcc as rcc
from tests.helpers import latents
from torch_rcc.coding.header import Header
from torch_rcc.coding.settings import Settings
from torch_rcc.io.binary import Cursor

Y, SCALES = latents(3000)
CHANNELS = {
    **{method: rcc.GaussianChannel(method=method) for method in ("dither", "orc", "hybrid", "trellis")},
    "uniform orc": rcc.UniformChannel("orc"),
    "soft rounding": rcc.UniformChannel(sharpness=3.3),
    "posterior trellis": rcc.PosteriorChannel("trellis"),
    "posterior orc": rcc.PosteriorChannel(),
    "posterior hybrid": rcc.PosteriorChannel("hybrid", max_scale=40.0),
}
EDITS = st.lists(
    st.tuples(st.integers(-40, 14) | st.integers(0, 10**4), st.binary(max_size=3), st.integers(0, 3)),
    min_size=1,
    max_size=3,
)


def decode(name, string):
    return CHANNELS[name].decompress([string], SCALES.shape[1:] if "posterior" in name else SCALES)


@cache
def intact(name):
    string = CHANNELS[name].compress(Y, SCALES)[0]
    return string, decode(name, string)


@pytest.mark.parametrize("name", CHANNELS)
@given(edits=EDITS, noise=st.none() | st.binary(max_size=300))
def test_a_damaged_string_is_refused(name, edits, noise):
    string, z = intact(name)
    data = bytearray(string if noise is None else string[:8] + noise)
    for place, inserted, removed in edits:
        place %= max(len(data), 1)
        data[place : place + removed] = inserted
    try:
        found = decode(name, bytes(data))
    except rcc.RCCError:
        assert data != string
    else:
        assert torch.equal(found, z)


@pytest.mark.parametrize("name", ["dither", "orc", "hybrid", "trellis"])
def test_one_changed_scale_is_noticed(name):
    scales = SCALES.clone()
    scales[0, 7] *= 1.3
    with pytest.raises(rcc.RCCError, match="scales or the model differ"):
        CHANNELS[name].decompress([intact(name)[0]], scales)


def test_the_wrong_kind_or_version_is_named():
    with pytest.raises(rcc.RCCError, match="written by a gaussian channel"):
        rcc.UniformChannel().decompress([intact("orc")[0]], SCALES)
    with pytest.raises(rcc.RCCError, match="newer"):
        decode("orc", b"\x80" + intact("orc")[0][1:])


def test_a_method_from_a_later_release_is_named():
    with pytest.raises(rcc.RCCError, match="newer"):
        decode("trellis", b"\xa1\x7f" + intact("trellis")[0][1:])


@given(
    st.sampled_from(["gaussian", "posterior"]),
    st.integers(1, 5),
    st.sampled_from([1.0, 12**-0.5, 0.3]),
    st.integers(0, 2**64 - 1),
)
def test_a_header_reads_back(kind, effort, parameter, seed):
    header = Header.new(kind, Settings("trellis", effort=effort), parameter, seed, 3)
    assert Header.read(Cursor(header.pack(), "string")) == header
    assert header.version == 2
