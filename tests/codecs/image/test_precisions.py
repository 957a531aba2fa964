"""A file that is written in any precision decodes in any other, and by a copy of its codec."""

import copy
import pickle
from contextlib import contextmanager
from contextvars import ContextVar

import numpy as np
import pytest
import torch

import torch_rcc as rcc
from tests import idioms
from tests.helpers import scene, scene_tensor, small_model
from torch_rcc.adapter.calling import precision
from torch_rcc.adapter.calling.released_rules import Rules

pytestmark = pytest.mark.usefixtures("model_must_run")
WITH_CONTEXT = ["mbt2018", "cheng2020-anchor-checkerboard", "elic2022-official"]


def converted(name):
    return rcc.convert(idioms.built(idioms.Slices) if name == "own" else small_model(name), method="dither").eval()


def pixels(codec, data):
    return np.asarray(codec.decode(data), int)


@pytest.mark.slow
@pytest.mark.parametrize("name", [*WITH_CONTEXT, "own"])
def test_autocast_changes_no_file_and_breaks_no_string(name):
    codec = rcc.ImageCodec(converted(name))
    model, data, plain = codec.model, codec.encode(scene()), codec.model.compress(scene_tensor())
    with torch.autocast("cpu", torch.bfloat16):
        assert codec.encode(scene()) == data
        cast, inside = model.compress(scene_tensor()), model.decompress(plain["strings"], plain["shape"])["x_hat"]
    outside = model.decompress(cast["strings"], cast["shape"])["x_hat"]
    assert (inside - outside).abs().mean() < 0.05


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [torch.float64, torch.float16, torch.bfloat16])
@pytest.mark.parametrize("name", ["mbt2018-mean", *WITH_CONTEXT[:2]])
def test_a_model_of_any_dtype_shares_files_with_its_float32_copy(name, dtype):
    cast = rcc.ImageCodec(converted(name).to(dtype))
    single = rcc.ImageCodec(copy.deepcopy(cast.model).float())
    for data in (cast.encode(scene()), single.encode(scene())):
        assert np.array_equal(pixels(cast, data), pixels(single, data))


@contextmanager
def default_dtype(dtype):
    torch.set_default_dtype(dtype)
    try:
        yield
    finally:
        torch.set_default_dtype(torch.float32)


MADE = []


class Positional(idioms.Slices):
    """Makes tensors of its own while it predicts, in each way that gives float32."""

    def prior(self, side, slices):
        count = side.shape[-1]
        made = [
            torch.linspace(0.1, 7, count),
            torch.arange(count).sin() + torch.arange(count) / 7,
            torch.from_numpy(np.linspace(0.1, 1, count, dtype=np.float32)).exp(),
            torch.tensor(0.3) * torch.hann_window(count, dtype=torch.float32),
        ]
        MADE.append(made)
        scales, means = super().prior(side, slices)
        return scales * (1 + sum(made).to(scales).square()), means


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [torch.float64, torch.bfloat16])
def test_the_default_dtype_changes_no_prior(dtype, codec):
    models = converted("mbt2018"), rcc.convert(small_model("mbt2018-mean"), "gated")
    cases = [(codec, 3.7), (codec, 9.85), *((rcc.ImageCodec(model), None) for model in models)]
    for one, quality in cases:
        expected = pixels(one, data := one.encode(scene(), quality))
        with default_dtype(dtype):
            assert one.encode(scene(), quality) == data
            loaded_now = rcc.ImageCodec.pretrained() if one is codec else one
            assert np.array_equal(pixels(loaded_now, data), expected)


def test_what_a_model_makes_while_it_predicts_is_the_same_everywhere():
    model, made = rcc.convert(idioms.built(Positional), method="dither").eval(), []
    x = scene_tensor(256, 64)
    for dtype in (torch.float32, torch.float64, torch.bfloat16):
        with default_dtype(dtype):
            model.compress(x)
        made.append(torch.stack(MADE[-1]))
    assert torch.equal(made[0], made[1]) and torch.equal(made[0], made[2])
    assert np.array_equal(made[0][0], np.linspace(0.1, 7, 16).astype(np.float32))
    assert np.allclose(made[0][2], np.exp(np.linspace(0.1, 1, 16, dtype=np.float32).astype(float)), 1e-14, 0)


def test_strings_of_the_released_precision_still_decode(monkeypatch):
    class Sensitive(idioms.Slices):
        def prior(self, side, slices):
            scales, means = super().prior(side, slices)
            return scales * (1 + 1e7 * (torch.from_numpy(np.float32([3])).reciprocal().double() - 1 / 3)), means

    model = rcc.convert(idioms.built(Sensitive), method="dither").eval()
    today = model.compress(scene_tensor())
    with monkeypatch.context() as patch:
        patch.setattr(precision, "RULES", ContextVar("rules", default=Rules.RELEASE_0_2))
        released = model.compress(scene_tensor())
        expected = model.decompress(released["strings"], released["shape"])["x_hat"]
    assert released["strings"] != today["strings"]
    assert torch.equal(model.decompress(released["strings"], released["shape"])["x_hat"], expected)


@pytest.mark.slow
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
