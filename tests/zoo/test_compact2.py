"""The architecture of compact-v2, at any weights."""

import zlib

import numpy as np
import pytest
import torch
from PIL import Image

import torch_rcc as rcc
from tests.helpers import SMALL_COMPACT, scene, scene_tensor
from torch_rcc.training.graphics import with_graphics
from torch_rcc.zoo.compact2.flat import FlatAreas
from torch_rcc.zoo.compact2.growth import grow
from torch_rcc.zoo.compact2.model import Compact2Model
from torch_rcc.zoo.compact2.passes import lattices, without_faint_values
from torch_rcc.zoo.shared.layers import Depthwise, linear

pytestmark = pytest.mark.usefixtures("model_must_run")


@pytest.fixture
def model():
    return Compact2Model(**SMALL_COMPACT).eval()


def page():
    """Two flat colours, and a picture on them."""
    x = torch.ones(2, 3, 128, 160)
    x[0, :, 96:] = torch.tensor([10, 200, 30])[:, None, None] / 255
    x[0, :, :40, :50], x[1] = scene_tensor(50, 40)[0], scene_tensor(160, 128)[0]
    return x


@pytest.mark.parametrize("size", [(1, 1), (3, 5), (8, 8)])
def test_the_passes_cover_every_position_once(size):
    assert sorted(torch.cat(lattices(*size, 4, torch.device("cpu"))).tolist()) == list(range(size[0] * size[1]))


def test_only_faint_values_that_hold_next_to_nothing_are_dropped():
    scales = torch.tensor([0.01, 0.1, 0.5]).expand(2, 100, 3)
    sent = torch.tensor([[0.01, 0.02, 0.03], [0.01, 0.2, 0.03]])[:, None].expand(2, 100, 3)
    assert torch.equal(without_faint_values(sent, scales), torch.stack([sent[0] * torch.tensor([0, 0, 1]), sent[1]]))


@pytest.mark.parametrize("size", [(1, 1), (1, 4), (5, 3)])
def test_a_depthwise_layer_is_the_same_in_float64(size):
    layer, x = Depthwise(4), torch.randn(2, *size, 4)
    assert torch.allclose(layer(x.double()).float(), layer(x), atol=1e-5)


@pytest.mark.parametrize("shape", [(2, 20, 30, 64), (2, 600, 64), (1, 3, 64)])
@torch.no_grad()
def test_a_product_is_the_same_while_coding(shape):
    x, matrix, bias = torch.randn(shape), torch.randn(48, 64), torch.randn(48)
    assert torch.allclose(linear(x, matrix, bias), x @ matrix.T + bias, atol=1e-4)


def test_the_decoder_gets_the_picture_that_forward_gives(model):
    coded = model.compress(page(), 7.3)
    assert torch.allclose(
        model.decompress(**coded, quality=7.3)["x_hat"], model(page(), 7.3)["x_hat"].clamp(0, 1), atol=1e-5
    )
    assert [len(string) > 0 for string in coded["strings"][1]] == [True, False]


@pytest.mark.slow
def test_the_training_forward_is_one_graph(model):
    output = torch.compile(model.train(), fullgraph=True, backend="eager")(page(), torch.tensor([1.5, 11.0]))
    assert output["x_hat"].shape == page().shape


def test_nothing_is_out_of_its_reach(model):
    """With its gates held open, even noise comes back."""
    for head in model.context.heads:
        head.bias.data.view(3, -1)[1] = 4
    x = torch.rand(1, 3, 32, 32)
    assert (model(x, 12)["x_hat"] - x).square().mean() < 10**-3.5


def test_flat_areas_come_back_exactly_and_cost_no_latents(model):
    decoded = model.decompress(**model.compress(page(), 1), quality=1)["x_hat"]
    assert torch.equal(decoded[0, :, 48:], page()[0, :, 48:])
    likelihoods = model.train()(torch.ones(1, 3, 64, 64), 12)["likelihoods"]
    assert all((part == 1).all() for part in likelihoods.values())


@pytest.mark.slow
@pytest.mark.parametrize("colour", ["white", "black", (250, 128, 7)])
def test_a_blank_megapixel_takes_under_150_bytes(model, colour):
    codec, blank = rcc.ImageCodec(model), Image.new("RGB", (1000, 1000), colour)
    data = codec.encode(blank, 12)
    assert len(data) < 150
    assert codec.decode(data).tobytes() == blank.tobytes()


def test_a_patch_is_flat_only_in_a_square_of_four_of_one_colour():
    x = torch.rand(1, 3, 64, 64)
    x[..., :16, :], x[..., 32:, 16:], x[..., 63, 63] = 0.2, 1, 254 / 255
    assert FlatAreas.find(x).mask[0, ..., 0].int().tolist() == [[0] * 4, [0] * 4, [0, 1, 1, 0], [0, 1, 1, 0]]


def test_a_damaged_map_is_refused(model):
    strings, (good, _) = model.compress(page()[:1])["strings"][0], FlatAreas.find(page()).pack()
    for bad in (good[:-1], good + b"\0", b"\xff" * 9, zlib.compress(bytes(10**6), 9, -15)):
        with pytest.raises(rcc.RCCError, match="map of flat areas"):
            model.decompress([strings, [bad]], (4, 5))
    with pytest.raises(rcc.RCCError, match="does not decode"):
        model.decompress([strings, [b""]], (4, 5))
    with pytest.raises(rcc.RCCError, match="two streams"):
        model.decompress([strings], (4, 5))


def test_a_grown_model_starts_with_the_pictures_of_the_smaller_one():
    first, second, image = rcc.load_model("compact-v1"), Compact2Model(), scene(128, 128)
    grow(second, first)
    errors = [
        np.square(np.asarray(rcc.ImageCodec(each).estimate(image).image, float) - np.asarray(image)).mean()
        for each in (first, second)
    ]
    assert errors[1] == pytest.approx(errors[0], rel=0.3)


def test_graphics_follow_torchs_generator_and_hold_what_photos_lack():
    crop = (255 * scene_tensor(96, 96)[0]).byte()
    crops = torch.stack([with_graphics(crop) for _ in range(60)])
    torch.manual_seed(0)
    assert torch.equal(with_graphics(crop), crops[0])
    assert (crops.shape[1:], crops.dtype) == (crop.shape, torch.uint8)
    assert 0.15 < FlatAreas.find(crops / 255).mask.float().mean() < 0.8
    assert ((crops.amax(1) == 255) & (crops.amin(1) == 0)).flatten(1).any(1).float().mean() > 0.2
