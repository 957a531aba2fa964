"""Entropy models and latent codecs used by hand, refusals, and CompressAI's own tools."""

import copy
import json

import pytest
import torch
from compressai import latent_codecs as stock
from compressai import models
from compressai.entropy_models import EntropyBottleneck, GaussianMixtureConditional
from compressai.layers import CheckerboardMaskedConv2d, MaskedConv2d
from compressai.models.video import ScaleSpaceFlow
from torch import nn

import torch_rcc as rcc
from tests.helpers import fresh_import, latents, looks_normal, scene, small_model, uncorrelated
from torch_rcc import plugin

pytestmark = pytest.mark.usefixtures("model_must_run")
STEP_NOISE = 12**-0.5


def test_the_conditional_serves_compressais_own_calls():
    layer, (y, scales) = plugin.RCCGaussianConditional(None).eval(), latents(5000)
    scales, means = scales - 0.05, torch.randn(1, 1)  # networks give negative scales, and broadcast
    indexes = layer.build_indexes(scales)
    z = layer.decompress(layer.compress(y, indexes, means), indexes, means=means)
    assert torch.equal(z, layer(y, scales, means)[0])
    assert looks_normal((z - y) / STEP_NOISE)
    with pytest.raises(rcc.RCCError, match="would round"):
        layer.quantize(y, "dequantize")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("channel", "limit"), [(rcc.GaussianChannel(STEP_NOISE, "trellis"), 1.1), (rcc.UniformChannel(), 1.02)]
)
@pytest.mark.filterwarnings("ignore:the model drops or rounds")
def test_the_bottleneck_learns_each_channels_prior_and_codes_under_it(channel, limit):
    layer = plugin.RCCEntropyBottleneck(3, channel=channel)
    spread, centre = torch.tensor([[0.5], [2.0], [6.0]]), torch.tensor([[1.0], [-3.0], [0.0]])
    optimiser = torch.optim.Adam(layer.parameters(), 0.03)
    for _ in range(250):
        optimiser.zero_grad()
        (-layer(centre + spread * torch.randn(1, 3, 500))[1].log().mean()).backward()
        optimiser.step()
    x = centre + spread * torch.randn(1, 3, 5000)
    z, likelihoods = layer.eval()(x)
    bits = -likelihoods.detach().log2()
    offset = 0.25 * isinstance(channel, rcc.UniformChannel)  # uniform noise has less entropy than Gaussian
    torch.testing.assert_close(bits[0].mean(1), torch.log2(1 + 12 * spread[:, 0] ** 2) / 2 + offset, atol=0.15, rtol=0)
    strings = layer.compress(x)
    assert 0.99 < 8 * len(strings[0]) / bits.sum() < limit
    assert torch.equal(layer.decompress(strings, [5000]), z)


def leaf():
    return plugin.RCCGaussianLatentCodec(channel=rcc.GaussianChannel(STEP_NOISE, "dither"))


def checkerboard(kind=plugin.RCCCheckerboardLatentCodec, inner=leaf):
    return kind({"y": inner()}, nn.Conv2d(16, 8, 1), CheckerboardMaskedConv2d(4, 8, 3, padding=1))


def groups(kind):
    halves = {f"y{k}": plugin.RCCGaussianLatentCodec(entropy_parameters=nn.Conv2d(8 + 2 * k, 4, 1)) for k in range(2)}
    return kind(halves, {"y1": nn.Conv2d(2, 2, 3, padding=1)}, groups=[2, 2])


def with_hyperprior(codec, portable=True):
    parts = nn.Conv2d(4, 2, 2, 2), nn.ConvTranspose2d(2, 8, 2, 2)
    hyper = stock.HyperLatentCodec(EntropyBottleneck(2), *parts)
    if portable:
        hyper = plugin.RCCHyperLatentCodec(plugin.RCCEntropyBottleneck(2), *parts)
    hyper.entropy_bottleneck.update()
    return stock.HyperpriorLatentCodec({"y": codec, "hyper": hyper})


COMPOSITIONS = {
    "leaf": lambda: with_hyperprior(leaf()),
    "leaf under a stock hyperprior": lambda: with_hyperprior(leaf(), portable=False),
    "checkerboard": lambda: with_hyperprior(checkerboard()),
    "stock checkerboard, converted": lambda: rcc.convert(with_hyperprior(checkerboard(stock.CheckerboardLatentCodec))),
    "groups": lambda: with_hyperprior(groups(plugin.RCCChannelGroupsLatentCodec)),
    "stock groups": lambda: with_hyperprior(groups(stock.ChannelGroupsLatentCodec), portable=False),
    "raster scan": lambda: with_hyperprior(
        plugin.RCCRasterScanLatentCodec(
            plugin.RCCGaussianConditional(), nn.Conv2d(16, 8, 1), MaskedConv2d(4, 8, 3, padding=1)
        )
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", COMPOSITIONS)
@torch.no_grad()
def test_latent_codecs_compose(name):
    codec, y = COMPOSITIONS[name](), 0.2 * torch.randn(2, 4, 16, 24)
    assert looks_normal((codec(y)["y_hat"] - y) / STEP_NOISE)
    coded = codec.eval().compress(y)
    assert torch.equal(codec.decompress(coded["strings"], coded["shape"])["y_hat"], coded["y_hat"])
    assert torch.equal(codec(y)["y_hat"], coded["y_hat"])
    noise = (coded["y_hat"] - y) / STEP_NOISE
    assert looks_normal(noise)
    assert uncorrelated(noise[:, :2], noise[:, 2:])
    assert uncorrelated(noise[..., ::2], noise[..., 1::2])


def test_the_stock_checkerboard_is_not_allowed_to_round():
    with pytest.raises(rcc.RCCError, match="would train on rounded latents"):
        with_hyperprior(checkerboard(stock.CheckerboardLatentCodec))(torch.randn(1, 4, 4, 4))


class Custom(models.MeanScaleHyperprior):
    def forward(self, x):
        return {"x_hat": self.g_s(self.g_a(x).round())}


def with_mixture():
    model = models.MeanScaleHyperprior(4, 4)
    model.gaussian_conditional = GaussianMixtureConditional()
    return model


@pytest.mark.slow
@pytest.mark.parametrize(
    "build",
    [
        lambda: models.JointAutoregressiveHierarchicalPriorsVbr(4, 4),
        ScaleSpaceFlow,
        lambda: Custom(4, 4),
        with_mixture,
        nn.ReLU,
    ],
)
def test_an_unknown_model_is_refused_by_name_and_unchanged(build):
    model = build()
    before = [type(module) for module in model.modules()]
    with pytest.raises(rcc.RCCError, match=f"cannot convert {type(model).__name__}"):
        rcc.convert(model)
    assert [type(module) for module in model.modules()] == before


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"channel": "laplace"}, "unknown channel"),
        ({"channel": "uniform", "method": "trellis"}, "trellis cannot code the uniform channel"),
        ({"sharpness": 2}, "needs the uniform channel"),
    ],
)
def test_a_choice_that_makes_no_sense_is_refused(options, message):
    with pytest.raises(rcc.RCCError, match=message):
        rcc.convert(small_model("mbt2018"), **options)


def test_a_subclass_that_only_changes_layers_converts():
    class Wider(models.MeanScaleHyperprior):
        pass

    assert isinstance(copy.deepcopy(rcc.convert(Wider(4, 4))), Wider)


@pytest.mark.slow
def test_compressais_eval_model_counts_all_our_bytes(tmp_path):
    model = rcc.convert(small_model("mbt2018-mean"), method="trellis").eval()
    torch.save(model.state_dict(), tmp_path / "model.pth.tar")
    scene(192, 192).save(tmp_path / "a.png")
    program = (
        "import sys, torch_rcc; torch_rcc.plugin.register(method='trellis');"
        "from compressai.utils.eval_model.__main__ import main; main(sys.argv[1:])"
    )
    said = fresh_import(program, "checkpoint", tmp_path, "-a", "rcc-mbt2018-mean", "-p", tmp_path / "model.pth.tar")
    file_bytes = len(rcc.ImageCodec(model).encode(scene(192, 192)))
    assert json.loads(said)["results"]["bpp"][0] * 192**2 / 8 == pytest.approx(file_bytes - 24, rel=0.03)
