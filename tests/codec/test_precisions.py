"""A file that is written in any precision decodes in any other, and by a copy of its codec."""

import copy
import pickle

import numpy as np
import pytest
import torch

import torch_rcc as rcc
from tests import idioms
from tests.helpers import scene, scene_tensor, small_model

pytestmark = pytest.mark.usefixtures("never_lossless")
WITH_CONTEXT = ["mbt2018", "cheng2020-anchor-checkerboard", "elic2022-official"]


def converted(name):
    return rcc.convert(idioms.built(idioms.Slices) if name == "own" else small_model(name), method="dither").eval()


def pixels(codec, data):
    return np.asarray(codec.decode(data), int)


@pytest.mark.parametrize("name", [*WITH_CONTEXT, "own"])
def test_autocast_changes_no_file_and_breaks_no_string(name):
    codec = rcc.ImageCodec(converted(name))
    model, data, plain = codec.model, codec.encode(scene()), codec.model.compress(scene_tensor())
    with torch.autocast("cpu", torch.bfloat16):
        assert codec.encode(scene()) == data
        cast, inside = model.compress(scene_tensor()), model.decompress(plain["strings"], plain["shape"])["x_hat"]
    outside = model.decompress(cast["strings"], cast["shape"])["x_hat"]
    assert (inside - outside).abs().mean() < 0.05


@pytest.mark.parametrize("dtype", [torch.float64, torch.float16, torch.bfloat16])
@pytest.mark.parametrize("name", ["mbt2018-mean", *WITH_CONTEXT[:2]])
def test_a_model_of_any_dtype_shares_files_with_its_float32_copy(name, dtype):
    cast = rcc.ImageCodec(converted(name).to(dtype))
    single = rcc.ImageCodec(copy.deepcopy(cast.model).float())
    for data in (cast.encode(scene()), single.encode(scene())):
        assert np.array_equal(pixels(cast, data), pixels(single, data))


@pytest.mark.parametrize("duplicate", [copy.copy, copy.deepcopy, lambda codec: pickle.loads(pickle.dumps(codec))])
def test_a_codec_can_be_copied(duplicate, codec):
    for one in (codec, rcc.ImageCodec(converted("mbt2018")), rcc.ImageCodec(converted("own"))):
        data = one.encode(scene())
        assert np.array_equal(pixels(duplicate(one), data), pixels(one, data))


@pytest.mark.parametrize(
    ("name", "qualities"), [("compact-v1", [0, 9, -1, 2.5]), ("compact-v2", [0, 0.9, 12.1, np.nan])]
)
def test_a_tensor_of_qualities_is_checked(name, qualities):
    model = rcc.load_model(name)
    for quality in qualities:
        with pytest.raises(rcc.RCCError, match="qualit"):
            model(scene_tensor(), torch.tensor([quality]))
