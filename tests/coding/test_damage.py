"""No string, however damaged, crashes a decoder or yields a wrong sample."""

from functools import cache

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torch_rcc as rcc
from tests.helpers import latents
from torch_rcc.coding.header import ROUNDING_NOISE_SCALE, Header
from torch_rcc.coding.settings import Settings
from torch_rcc.support.binary import Cursor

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


@pytest.mark.slow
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
        decode("orc", b"\x00" + intact("orc")[0][1:])


def test_a_method_from_a_later_release_is_named():
    with pytest.raises(rcc.RCCError, match="newer"):
        decode("trellis", b"\xdf\xe0\x7f" + intact("trellis")[0][1:])


@given(
    st.sampled_from([("gaussian", "trellis"), ("posterior", "trellis"), ("uniform", "dither"), ("gaussian", "orc")]),
    st.integers(1, 5),
    st.sampled_from([1.0, 12**-0.5, 0.3, 0.375]),
    st.integers(0, 2**64 - 1),
)
def test_a_header_reads_back(coding, effort, parameter, seed):
    kind, method = coding
    settings = Settings(method, effort=effort) if method == "trellis" else Settings(method)
    header = Header(kind, settings, parameter, seed, 3, version=3)
    assert Header.read(Cursor(header.pack(), "string")) == header


@pytest.mark.parametrize(("parameter", "size"), [(1.0, 2), (ROUNDING_NOISE_SCALE, 2), (0.375, 4), (0.3, 10)])
def test_a_usual_header_is_short(parameter, size):
    assert len(Header("gaussian", Settings("trellis"), parameter, 0, 127, version=3).pack()) == size


@pytest.mark.parametrize("name", ["trellis", "posterior trellis"])
def test_no_cut_and_no_changed_last_bit_goes_unnoticed(name):
    string = intact(name)[0]
    cuts = [string[:size] for size in (*range(12), *range(len(string) - 12, len(string)))]
    flips = [string[:-1] + bytes([string[-1] ^ 1 << bit]) for bit in range(8)]
    for data in (*cuts, *flips, string + b"\0", string + b"\xff"):
        with pytest.raises(rcc.RCCError, match="channel string"):
            decode(name, data)
