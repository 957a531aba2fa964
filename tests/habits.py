"""A small codec that needs no training, and the habits of published models as mixins for it.

Its transform is a 4 x 4 DCT, so a right decoder gives about 35 dB, and each doubling of the gain adds 6.
"""

import time
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from compressai.entropy_models import EntropyBottleneck, GaussianConditional
from compressai.ops import quantize_ste
from scipy import fft
from torch import nn
from torch.utils.checkpoint import checkpoint

import torch_rcc as rcc
from tests.helpers import grainy
from torch_rcc.pictures.difference import psnr_db
from torch_rcc.support.copies import copy_of

WIDTH, RIGHT_DB = 48, 32
SHARED = {}


class Transforms(nn.Module):
    def __init__(self):
        super().__init__()
        rows = [torch.tensor(fft.dct(np.eye(side), axis=0, norm="ortho")).float() for side in (3, 4, 4)]
        basis = torch.einsum("kc,uy,vx->kuvcyx", *rows).reshape(WIDTH, 3, 4, 4)
        self.g_a, self.g_s = nn.Conv2d(3, WIDTH, 4, 4, bias=False), nn.ConvTranspose2d(WIDTH, 3, 4, 4, bias=False)
        self.h_a, self.h_s = nn.Conv2d(WIDTH, 2, 4, 4, bias=False), nn.ConvTranspose2d(2, 2 * WIDTH, 4, 4, bias=False)
        self.g_a.weight.data, self.g_s.weight.data = 16 * basis, basis / 16
        for weight in (self.h_a.weight, self.h_s.weight):
            weight.data = (torch.arange(weight.numel()) * 37 % 19 - 9).view(weight.shape) / 200

    def prior(self, hyper):
        scales, means = self.h_s(hyper).chunk(2, 1)
        return scales.square() + 5, means


class OnlyForward(Transforms):
    def __init__(self):
        super().__init__()
        self.bottleneck, self.conditional = EntropyBottleneck(2), GaussianConditional(None)

    def quantised(self, y):
        hyper, hyper_likelihoods = self.bottleneck(self.h_a(y))
        y_hat, likelihoods = self.conditional(y, *self.prior(hyper))
        return y_hat, {"y": likelihoods, "z": hyper_likelihoods}

    def forward(self, x):
        y_hat, likelihoods = self.quantised(self.g_a(x))
        return {"x_hat": self.g_s(y_hat), "likelihoods": likelihoods}


class RoundsAgain:
    """Drops the samples of its entropy models, and rounds straight through."""

    def quantised(self, y):
        hyper = self.h_a(y)
        hyper_likelihoods, medians = self.bottleneck(hyper)[1], self.bottleneck._get_medians()
        scales, means = self.prior(quantize_ste(hyper - medians) + medians)
        likelihoods = self.conditional(y, scales, means)[1]
        return quantize_ste(y - means) + means, {"y": likelihoods, "z": hyper_likelihoods}


class Coding(OnlyForward):
    """Has all three methods. The picture is scaled by ``gain`` and shifted by ``offset`` on its way."""

    def __init__(self):
        super().__init__()
        self.gain = 1.0

    def offset(self, x):
        return 0.0

    def factor(self, level):
        return self.gain * 2**level

    def forward(self, x, level=0):
        output = super().forward((x - self.offset(x)) * self.factor(level))
        return output | {"x_hat": output["x_hat"] / self.factor(level) + self.offset(x)}

    def encode(self, x, level):
        y = self.g_a((x - self.offset(x)) * self.factor(level))
        hyper = self.h_a(y)
        hyper_strings = self.bottleneck.compress(hyper)
        scales, means = self.prior(self.bottleneck.decompress(hyper_strings, hyper.shape[2:]))
        strings = self.conditional.compress(y, self.conditional.build_indexes(scales), means)
        return [strings, hyper_strings], hyper.shape[2:]

    def decode(self, strings, shape, level=0, offset=0.0):
        scales, means = self.prior(self.bottleneck.decompress(strings[1], shape))
        y_hat = self.conditional.decompress(strings[0], self.conditional.build_indexes(scales), means=means)
        return {"x_hat": self.g_s(y_hat) / self.factor(level) + offset}

    def compress(self, x, level=0):
        return dict(zip(("strings", "shape"), self.encode(x, level), strict=True))

    def decompress(self, strings, shape, level=0):
        return self.decode(strings, shape, level)


class NeedsLevel(Coding):
    def compress(self, x, level):
        return super().compress(x, level)

    def decompress(self, strings, shape, level):
        return super().decompress(strings, shape, level)


class Centred(Coding):
    def offset(self, x):
        return x.mean((2, 3), keepdim=True)


class InKeywords(Centred):
    """Takes a tensor through its keywords, and also returns what it does not need."""

    def compress(self, x, level=0):
        return super().compress(x, level) | {"mean": self.offset(x), "y": self.g_a(x), "seconds": time.time()}

    def decompress(self, strings, shape, level=0, **more):
        return self.decode(strings, shape, level, more.get("mean", 0.0))


class InWholeDict(InKeywords):
    def decompress(self, coded, level=0):
        return super().decompress(level=level, **coded)


class InTuple(Centred):
    def compress(self, x, level=0):
        return *self.encode(x, level), self.offset(x).detach().numpy()

    def decompress(self, strings, shape, mean=None, level=0):
        return self.decode(strings, shape, level, torch.from_numpy(mean))["x_hat"]


class Named(NamedTuple):
    parts: list
    latent_size: tuple
    size: tuple
    mean: torch.Tensor


class InNamedTuple(Centred):
    def compress(self, x, level=0):
        return Named(*self.encode(x, level), tuple(x.shape[2:]), self.offset(x))

    def decompress(self, coded, level=0):
        assert isinstance(coded, Named)
        return self.decode(coded.parts, coded.latent_size, level, coded.mean)["x_hat"][..., : coded.size[1]]


@dataclass(frozen=True)
class Packet:
    parts: list
    latent_size: tuple
    mean: torch.Tensor


class InDataclass(Centred):
    def compress(self, x, level=0):
        return Packet(*self.encode(x, level), self.offset(x))

    def decompress(self, packet, level=0):
        return self.decode(packet.parts, packet.latent_size, level, packet.mean)


class LeftBehind(Centred):
    """Keeps the mean wherever ``place`` says."""

    def compress(self, x, level=0):
        self.place()["mean"] = self.offset(x)
        return super().compress(x, level)

    def decompress(self, strings, shape, level=0):
        return self.decode(strings, shape, level, self.place().get("mean", 0.0))


class OnSelf(LeftBehind):
    def place(self):
        return vars(self)


class OnLayer(LeftBehind):
    def place(self):
        return vars(self.g_s)


class InGlobal(LeftBehind):
    def place(self):
        return SHARED


class InBuffer(Centred):
    def __init__(self):
        super().__init__()
        self.register_buffer("mean", torch.zeros(1, 3, 1, 1), persistent=False)

    def compress(self, x, level=0):
        self.mean.copy_(self.offset(x[:1]))
        return super().compress(x, level)

    def decompress(self, strings, shape, level=0):
        return self.decode(strings, shape, level, self.mean)


class OnlyWhenFramed(OnSelf):
    """Leaves state behind only for pictures that conversion does not try."""

    def offset(self, x):
        return 0.25 * bool((x[:, :, 0] == 1).all() and (x[:, :, 1] < 1).all())


class RoundsFirst:
    """Rounds before its entropy models see anything."""

    def quantised(self, y):
        hyper, medians = self.h_a(y), self.bottleneck._get_medians()
        scales, means = self.prior(quantize_ste(hyper - medians) + medians)
        y_hat = quantize_ste(y - means) + means
        return y_hat, {"y": self.conditional(y, scales, means)[1], "z": self.bottleneck(hyper)[1]}


class InHalves(OnlyForward):
    """Sends the two halves of its latent channels through one conditional."""

    def quantised(self, y):
        hyper, hyper_likelihoods = self.bottleneck(self.h_a(y))
        parts = zip(*(each.chunk(2, 1) for each in (y, *self.prior(hyper))), strict=True)
        halves, likelihoods = zip(*(self.conditional(*part) for part in parts), strict=True)
        return torch.cat(halves, 1), {"y": torch.cat(likelihoods, 1), "z": hyper_likelihoods}


class Checkpointed:
    def quantised(self, y):
        def quantise(y):
            y_hat, likelihoods = super(Checkpointed, self).quantised(y)
            return y_hat, *likelihoods.values()

        y_hat, *likelihoods = checkpoint(quantise, y, use_reentrant=self.is_reentrant)
        return y_hat, dict(zip("yz", likelihoods, strict=True))

    is_reentrant = False


class MoreOutputs:
    def forward(self, x, level=0):
        return super().forward(x, level) | {"energy": self.g_a(x).square().mean()}


CARRIED = [Coding, InKeywords, InWholeDict, InTuple, InNamedTuple, InDataclass]
LEFT_BEHIND = [OnSelf, OnLayer, InGlobal, InBuffer]


def combined(*parts):
    """Return a model of a class that has all these habits."""
    torch.manual_seed(0)
    return type("".join(part.__name__ for part in parts), parts, {})()


def received_db(model, image=None, receiver=None, **options):
    """Return the PSNR of a file, at a receiver that has the model as it was before encoding."""
    image, receiver = image or grainy(), receiver or copy_of(model)
    data = rcc.ImageCodec(model).encode(image, **options)
    SHARED.clear()
    return psnr_db(np.asarray(image.convert("RGB")), np.asarray(rcc.ImageCodec(receiver).decode(data).convert("RGB")))
