"""ImageCodec around models of any nesting, multiple and number of planes."""

import copy
import pickle
from dataclasses import replace

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn

import torch_rcc as rcc
from tests import idioms
from tests.helpers import cosine_model, scene, small_model
from torch_rcc.adapter import ModelAdapter
from torch_rcc.adapter.calling import Inputs, outline
from torch_rcc.codecs.image.container import Container

pytestmark = pytest.mark.usefixtures("model_must_run")


def difference(first, second):
    return np.abs(np.asarray(first, int) - np.asarray(second)).max()


@pytest.mark.slow
@pytest.mark.parametrize("kind", [idioms.Slices, idioms.Strings, idioms.Packed, idioms.Checkerboard])
def test_any_nesting_of_strings_makes_a_file_converted_or_not(kind):
    stock, image = idioms.built(kind), scene(1100, 40)
    stock.update()
    rounding, converted = rcc.ImageCodec(stock), rcc.ImageCodec(rcc.convert(stock))
    assert difference(rounding.decode(rounding.encode(image)), rounding.estimate(image).image) <= 1
    assert difference(converted.decode(converted.encode(image)), rounding.estimate(image).image) < 60


class Windows(idioms.Strings):
    """Has windows of 8 latents, or smaller ones if the whole latent is smaller, so 64 works and 192 does not."""

    def synthesise(self, slices):
        slices[0].unflatten(2, (-1, min(8, slices[0].shape[2])))
        return super().synthesise(slices)


class Reflects(idioms.Strings):
    def synthesise(self, slices):
        nn.functional.pad(slices[0], (9, 9, 9, 9), "reflect")
        return super().synthesise(slices)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "stride", "least", "step"),
    [
        (idioms.Strings, 8, 128, 128),
        (idioms.Slices, 16, 256, 256),
        (idioms.Strings, 3, 192, 192),
        (Windows, 4, 128, 128),
        (Reflects, 4, 256, 64),
    ],
)
def test_the_multiple_is_found_by_trial(kind, stride, least, step):
    model = rcc.convert(idioms.built(kind, hyper_stride=stride), method="dither").eval()
    with ModelAdapter(model).running() as running:
        assert running.facts.inputs() == Inputs(3, 2, least, step)
    data = rcc.ImageCodec(model).encode(scene(130, 300))
    assert rcc.ImageCodec(model).decode(data).size == (130, 300)


@pytest.mark.slow
def test_a_subclass_with_deeper_strides_than_it_declares_is_padded_enough():
    model = small_model("mbt2018-mean")
    model.h_a.append(nn.Conv2d(8, 8, 2, 2)), model.h_s.insert(0, nn.ConvTranspose2d(8, 8, 2, 2))
    codec = rcc.ImageCodec(rcc.convert(model))
    assert codec.decode(codec.encode(scene(130, 60))).size == (130, 60)


def test_a_model_of_one_plane_codes_grey_and_refuses_colour():
    codec, grey = rcc.ImageCodec(rcc.convert(cosine_model(1), method="dither")), scene().convert("L")
    for image in (grey, grey.convert("RGB"), grey.convert("LA")):
        decoded = codec.decode(codec.encode(image))
        assert decoded.mode == image.mode
        assert difference(decoded, image) < 30
    with pytest.raises(rcc.RCCError, match="codes grey pictures, and this one has colour"):
        codec.encode(scene())


@pytest.mark.slow
def test_a_model_of_four_planes_codes_the_alpha():
    codec, image = rcc.ImageCodec(rcc.convert(cosine_model(4), method="dither")), scene().convert("RGBA")
    for opaque in (scene(), image):
        decoded = codec.decode(codec.encode(opaque))
        assert (decoded.mode, decoded.convert("RGBA").getchannel("A").getextrema()) == (opaque.mode, (255, 255))
    image.putalpha(scene(seed=1).convert("L"))
    data = codec.encode(image)
    assert "alpha" not in Container.unpack(data).extras
    assert 0 < difference(codec.decode(data), image) < 30
    assert difference(codec.estimate(image).image, image) < 30


def test_a_layer_without_weights_changes_the_fingerprint():
    plain = rcc.convert(small_model("bmshj2018-factorized"))
    changed = copy.deepcopy(plain)
    changed.g_s.append(nn.Sigmoid())
    for writer, reader in ((plain, changed), (changed, plain)):
        with pytest.raises(rcc.RCCError, match="wrong model"):
            rcc.ImageCodec(reader).decode(rcc.ImageCodec(writer).encode(scene()))


def test_a_codec_pickles_and_copies(codec):
    data = codec.encode(scene())
    assert all(twin.encode(scene()) == data for twin in (copy.deepcopy(codec), pickle.loads(pickle.dumps(codec))))


leaves = (
    st.binary(max_size=5) | st.integers(-99, 99) | st.none() | st.booleans() | st.floats(0, 1) | st.text(max_size=6)
)
nests = st.recursive(
    leaves, lambda inner: st.lists(inner) | st.lists(inner).map(tuple) | st.dictionaries(st.text(max_size=3), inner)
)


@given(nests)
def test_an_outline_gives_back_what_went_in(nest):
    coded = {"strings": nest, "shape": torch.Size([3, 4])}
    assert repr(outline.from_streams(outline.to_streams(coded), 10**4)) == repr(coded)


@pytest.mark.slow
def test_a_forged_outline_is_refused():
    codec = rcc.ImageCodec(rcc.convert(idioms.built(idioms.Slices)))
    file = Container.unpack(codec.encode(scene()))
    (first, *streams), coded = file.tiles[0], outline.from_streams(file.tiles[0], 10**4)
    huge, small = (outline.to_streams(coded | {"shape": shape})[0] for shape in ((10**5, 10**5), (1, 1)))
    for forged in (huge, small, first[:-1], first + b"\0", b"\x0b" * 500, b"\x01", b""):
        with pytest.raises(rcc.RCCError, match=r"damaged|truncated|does not decode|do not fit"):
            codec.decode(replace(file, tiles=[[forged, *streams]]).pack())
