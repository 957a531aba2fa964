"""A model keeps its own interface, and a refusal names the real cause."""

import copy
import pickle
from typing import NamedTuple

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from compressai.entropy_models import EntropyBottleneck, GaussianConditional
from torch import nn

import torch_rcc as rcc
from tests import habits, signals
from tests.habits import RIGHT_DB, received_db
from tests.helpers import grainy, scene, scene_tensor, small_model
from tests.signals import Framed, OwnMethods
from torch_rcc.metrics.distortions import as_batch

pytestmark = pytest.mark.usefixtures("model_must_run")


def received(model, x, arguments=None, shared=None):
    receiver = rcc.TensorCodec(copy.deepcopy(model))
    return receiver.decode(rcc.TensorCodec(model).encode(x, arguments, shared), shared)


class Result(NamedTuple):
    scores: dict
    picture: torch.Tensor


class InTuples(habits.Coding):
    def forward(self, x):
        output = super().forward(x)
        return output["x_hat"], output["likelihoods"]

    def decompress(self, strings, shape):
        x_hat = super().decompress(strings, shape)["x_hat"]
        return x_hat, x_hat.mean(1)


class InNamedTuple(habits.Coding):
    def forward(self, x):
        output = super().forward(x)
        return Result(output["likelihoods"], output["x_hat"])


@pytest.mark.slow
@pytest.mark.parametrize("channel", ["gated", "uniform"])
@pytest.mark.parametrize("training", [False, True])
def test_a_tuple_unpacks_as_it_did_and_has_the_released_keys(channel, training):
    model, x = rcc.convert(InTuples(), channel).train(training), scene_tensor()
    x_hat, likelihoods = output = model(x)
    assert (x_hat - x).std() < 0.03 and likelihoods.keys() == {"y", "z"}
    assert output["x_hat"] is x_hat and "likelihoods" in output and dict(output).keys() == {"x_hat", "likelihoods"}
    assert output["likelihoods"]["y"].numel() == likelihoods["y"].numel()
    assert x_hat.requires_grad or not training


@pytest.mark.slow
def test_a_named_tuple_keeps_its_class():
    model, x = rcc.convert(InNamedTuple(), "gated").eval(), scene_tensor()
    with torch.no_grad():
        output = model(x)
    assert isinstance(output, Result) and output["x_hat"] is output.picture
    assert type(pickle.loads(pickle.dumps(output))) is Result
    decoded = received(model, x)
    assert decoded.scores is None and (decoded["x_hat"] - x).std() < 0.03
    assert received_db(model) > RIGHT_DB and rcc.ImageCodec(model).estimate(grainy()).bits > 0


@pytest.mark.slow
def test_decode_returns_what_decompress_has_beside_the_picture():
    x = scene_tensor(batch=2)
    x_hat, context = output = received(rcc.convert(InTuples(), "gated"), x)
    assert torch.allclose(context, x_hat.mean(1)) and output["x_hat"] is x_hat

    class WithContext(OwnMethods):
        def decompress(self, strings, shape):
            return {"x_hat": (x_hat := self.decode(strings, shape)), "context": [x_hat.sum(2)]}

    output = received(WithContext(), torch.randn(2, 1, 64))
    assert torch.allclose(output["context"][0], output["x_hat"].sum(2))


@pytest.mark.slow
@pytest.mark.parametrize("part", ["g_a", "g_s"])
@pytest.mark.parametrize("kind", [habits.OnlyForward, habits.Coding], ids=lambda kind: kind.__name__)
def test_a_part_may_be_compiled_before_or_after_conversion(kind, part):
    def compiled(model):
        setattr(model, part, torch.compile(getattr(model, part), backend="eager"))
        return model

    plain = rcc.convert(habits.combined(kind), "gated")
    for model in (compiled(copy.deepcopy(plain)), rcc.convert(compiled(habits.combined(kind)), "gated")):
        assert received_db(model, receiver=plain) > RIGHT_DB


@pytest.mark.slow
def test_a_compiled_part_of_a_stock_or_a_shipped_model(codec):
    for model in (rcc.convert(small_model("mbt2018-mean"), "gated"), rcc.load_model("compact-v2")):
        wanted = rcc.ImageCodec(model).encode(grainy())
        model.g_a = torch.compile(model.g_a, backend="eager")
        assert rcc.ImageCodec(model).encode(grainy()) == wanted


class Chroma(Framed):
    """Codes luma, and chroma at half its size."""

    def __init__(self):
        super().__init__(frame=8, dimensions=2)

    def forward(self, luma, chroma):
        z = self.send(torch.cat([self.analysis(luma), F.pixel_unshuffle(chroma, 4)], 1))[0]
        return {"x_hat": self.synthesis(z[:, :64]), "chroma": F.pixel_shuffle(z[:, 64:], 4)}


@pytest.mark.slow
@pytest.mark.parametrize("size", [(50, 70), (51, 68), (4, 4)], ids=str)
@pytest.mark.parametrize("way", ["arguments", "shared"])
def test_chroma_is_padded_in_proportion_and_cropped_again(way, size):
    luma, chroma = torch.randn(1, 1, *size), torch.randn(1, 2, *((side + 1) // 2 for side in size))
    output = received(Chroma(), luma, **{way: {"chroma": chroma}})
    assert (output["x_hat"] - luma).std() < 0.08 and (output["chroma"] - chroma).std() < 0.08


def test_a_shared_picture_of_half_the_size_is_cut_into_the_same_tiles():
    class Refines(Framed):
        def __init__(self):
            super().__init__(frame=4, dimensions=2)

        def forward(self, x, coarse):
            guess = F.interpolate(coarse, scale_factor=2)
            return guess + super().forward(x - guess)["x_hat"]

    image = scene(1100, 22).convert("L")
    shared, codec = {"coarse": F.avg_pool2d(as_batch(np.atleast_3d(image).copy()), 2)}, rcc.ImageCodec(Refines())
    decoded = codec.decode(codec.encode(image, shared=shared), shared=shared)
    assert 2 < (np.asarray(decoded, float) - np.asarray(image)).std() < 14


SIZES = []


class Folded(nn.Module):
    def __init__(self):
        super().__init__()
        self.g_a = nn.Sequential(nn.PixelUnshuffle(8), nn.Conv2d(192, 8, 1))
        self.g_s, self.prior = nn.Sequential(nn.Conv2d(8, 192, 1), nn.PixelShuffle(8)), EntropyBottleneck(8)

    def forward(self, x):
        SIZES.append(tuple(x.shape))
        z, likelihoods = self.prior(self.g_a(x))
        return {"x_hat": self.g_s(z), "likelihoods": {"y": likelihoods}}


class NeedsLargeSides(Folded):
    def forward(self, x):
        output = super().forward(x)
        assert x.shape[2] % 256 == 0
        return output


@pytest.mark.slow
def test_trials_are_small_and_a_checkpoint_spares_the_search(tmp_path):
    SIZES.clear()
    rcc.convert(Folded(), "gated")
    assert max(map(np.prod, SIZES)) <= 3 * 128 * 128
    rcc.save_model(model := rcc.convert(NeedsLargeSides(), "gated"), tmp_path / "model")
    SIZES.clear()
    loaded = rcc.load_model(tmp_path / "model", architecture=NeedsLargeSides)
    assert min(shape[2] for shape in SIZES) == 256 and loaded.smallest_input == model.smallest_input


def test_a_shape_under_another_name_is_named():
    class Renamed(habits.Coding):
        def compress(self, x):
            return dict(zip(("strings", "z_shape"), self.encode(x, 0), strict=True))

    with pytest.raises(rcc.RCCError, match="its decompress takes shape, and its compress returns z_shape instead"):
        rcc.convert(Renamed(), "gated")


@pytest.mark.slow
@pytest.mark.parametrize("key", ["strings", "bitstream"])
@pytest.mark.parametrize("takes_whole", [False, True])
def test_a_dict_of_one_key_is_passed_whole_or_not_as_decompress_wants(key, takes_whole):
    class OneKey(habits.Coding):
        def compress(self, x):
            return {key: list(self.encode(x, 0))}

        def decompress(self, coded):
            return self.decode(*(coded[key] if takes_whole else coded))

    assert received_db(rcc.convert(OneKey(), "gated")) > RIGHT_DB


def test_a_decompress_that_fails_is_blamed_and_not_the_input():
    class Broken(habits.Coding):
        def decompress(self, strings, shape):
            return self.decode(strings["y"], shape)

    with pytest.raises(rcc.RCCError, match="its compress works, and its decompress then fails: TypeError") as caught:
        rcc.convert(Broken(), "gated")
    assert "example=" not in str(caught.value)


@pytest.mark.parametrize("is_copy", [False, True])
def test_decoding_with_the_wrong_entropy_model_is_named(is_copy):
    class MixedUp(habits.Coding):
        def __init__(self):
            super().__init__()
            self.other = EntropyBottleneck(2)
            self.other.biases[-1].data += 0 if is_copy else 3

        def decompress(self, strings, shape):
            scales, means = self.prior(self.other.decompress(strings[1], shape))
            indexes = self.conditional.build_indexes(scales)
            return {"x_hat": self.g_s(self.conditional.decompress(strings[0], indexes, means=means))}

    with pytest.raises(rcc.RCCError, match="it decodes with other the strings that bottleneck has written"):
        rcc.convert(MixedUp(), "gated")


def test_an_output_that_is_a_little_short_is_named():
    class PadsItself(Framed):
        def forward(self, x):
            x_hat = super().forward(F.pad(x, (0, -x.shape[2] % 16)))["x_hat"]
            return {"x_hat": x_hat[..., : x.shape[2] - 8 * (x.shape[2] == 32000)]}

    with pytest.raises(
        rcc.RCCError, match="returns 31,992 values on axis 2 for an input of 32,000, which is 8 too few"
    ):
        rcc.TensorCodec(PadsItself()).encode(torch.randn(1, 1, 32000))


@pytest.mark.slow
@pytest.mark.parametrize("channel", ["gated", "gaussian", "uniform"])
def test_a_bare_entropy_model_converts(channel):
    stock, y = EntropyBottleneck(6), 5 * torch.randn(2, 6, 7, 9)
    layer = rcc.convert(stock, channel, "dither").eval()
    layer.load_state_dict(stock.state_dict())
    z = layer.decompress(layer.compress(y), y.shape[2:])
    assert torch.equal(z, layer(y)[0]) and 0.2 < (z - y).std() < 0.4
    assert 0.2 < (received(layer, y)[0] - y).std() < 0.4
    conditional = rcc.convert(GaussianConditional(None), channel, "dither")
    assert 0.2 < (conditional(y, torch.full_like(y, 5))[0] - y).std() < 0.4
    assert type(stock) is EntropyBottleneck


def test_a_reference_that_comes_first_is_told_to_wrap():
    class Video(signals.Predicted):
        def forward(self, reference, frame):
            return super().forward(frame, [reference])

    codec, x = rcc.TensorCodec(Video()), torch.randn(1, 1, 16, 16)
    for call in (lambda: codec.encode(x, shared={"reference": x}), lambda: codec.encode(x, arguments={"frame": x})):
        with pytest.raises(rcc.RCCError, match="wrap the model in one whose forward takes the new frame first"):
            call()
