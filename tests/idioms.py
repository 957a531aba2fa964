"""Small models with their own methods, one for each way in which published models use CompressAI."""

import time

import compressai
import torch
import torch.nn.functional as F
from compressai.ans import BufferedRansEncoder, RansDecoder
from compressai.entropy_models import EntropyBottleneck, GaussianConditional
from compressai.models import CompressionModel
from compressai.ops import quantize_ste
from torch import nn

WIDTH, SLICE = 8, 4


class Slices(CompressionModel):
    """Rounds straight through, corrects each decoded slice, and drives one rANS coder over lists."""

    def __init__(self, planes=3, hyper_stride=4, gain=6.0):
        super().__init__()
        self.gain = gain
        self.g_a = nn.Sequential(nn.Conv2d(planes, 16, 4, 4), nn.GELU(), nn.Conv2d(16, WIDTH, 4, 4))
        self.g_s = nn.Sequential(nn.ConvTranspose2d(WIDTH, 16, 4, 4), nn.GELU(), nn.ConvTranspose2d(16, planes, 4, 4))
        self.h_a = nn.Conv2d(WIDTH, 3, hyper_stride, hyper_stride)
        self.h_s = nn.ConvTranspose2d(3, WIDTH, hyper_stride, hyper_stride)
        self.predict = nn.ModuleList(nn.Conv2d(WIDTH + SLICE * k, 2 * SLICE, 3, padding=1) for k in range(2))
        self.correct = nn.ModuleList(nn.Conv2d(SLICE, SLICE, 1) for _ in range(2))
        self.entropy_bottleneck, self.gaussian_conditional = EntropyBottleneck(3), GaussianConditional(None)

    def analyse(self, x):
        y = self.gain * self.g_a(4 * (x - 0.5))
        return y, self.h_a(y)

    def synthesise(self, slices):
        return self.g_s(torch.cat(slices, 1) / 2) + 0.5

    def prior(self, side, slices):
        scales, means = self.predict[len(slices)](torch.cat([side, *slices], 1)).chunk(2, 1)
        return F.softplus(scales), means

    def corrected(self, k, y_hat):
        y_hat += 0.5 * torch.tanh(self.correct[k](y_hat.clone()))
        return y_hat

    def tables(self):
        layer = self.gaussian_conditional
        return layer.quantized_cdf.tolist(), layer.cdf_length.int().tolist(), layer.offset.int().tolist()

    def rounded(self, residuals):
        return quantize_ste(residuals)

    def hyper(self, z):
        _, likelihoods = self.entropy_bottleneck(z)
        medians = self.entropy_bottleneck._get_medians()
        return self.h_s(quantize_ste(z - medians) + medians), likelihoods

    def train_slice(self, part, side, slices):
        scales, means = self.prior(side, slices)
        _, likelihoods = self.gaussian_conditional(part, scales, means)
        return self.rounded(part - means) + means, likelihoods

    def forward(self, x):
        y, z = self.analyse(x)
        (side, hyper_likelihoods), slices, likelihoods = self.hyper(z), [], []
        for k, part in enumerate(y.split(SLICE, 1)):
            y_hat, part_likelihoods = self.train_slice(part, side, slices)
            slices.append(self.corrected(k, y_hat))
            likelihoods.append(part_likelihoods)
        named = {"latent": torch.cat(likelihoods, 1), "side": hyper_likelihoods}
        return {"x_hat": self.synthesise(slices), "likelihoods": named, "y": y}

    def new_encoder(self):
        return BufferedRansEncoder()

    def symbols(self, part, scales, means):
        indexes = self.gaussian_conditional.build_indexes(scales)
        return self.gaussian_conditional.quantize(part, "symbols", means), indexes

    def listed(self, x):
        return x.reshape(-1).tolist()

    def unlisted(self, values, like):
        return torch.Tensor(values).reshape(like.shape)

    def compress(self, x):
        y, z = self.analyse(x)
        hyper_strings = self.entropy_bottleneck.compress(z)
        side, slices = self.h_s(self.entropy_bottleneck.decompress(hyper_strings, z.shape[-2:])), []
        encoder, all_symbols, all_indexes = self.new_encoder(), [], []
        for k, part in enumerate(y.split(SLICE, 1)):
            scales, means = self.prior(side, slices)
            symbols, indexes = self.symbols(part, scales, means)
            all_symbols += self.listed(symbols)
            all_indexes += self.listed(indexes)
            slices.append(self.corrected(k, symbols + means))
        encoder.encode_with_indexes(all_symbols, all_indexes, *self.tables())
        return {"strings": [[encoder.flush()], hyper_strings], "shape": z.shape[-2:]}

    def decompress(self, strings, shape):
        side, slices = self.h_s(self.entropy_bottleneck.decompress(strings[1], shape)), []
        decoder = RansDecoder()
        decoder.set_stream(strings[0][0])
        for k in range(2):
            scales, means = self.prior(side, slices)
            values = decoder.decode_stream(self.listed(self.gaussian_conditional.build_indexes(scales)), *self.tables())
            slices.append(self.corrected(k, self.gaussian_conditional.dequantize(self.unlisted(values, means), means)))
        return {"x_hat": self.synthesise(slices).clamp_(0, 1)}

    def load_state_dict(self, state_dict):
        super().load_state_dict(state_dict)


def helper_encoder():
    return compressai.ans.BufferedRansEncoder()


class Decorated(Slices):
    """Reaches rANS through ``super()``, decorators, a helper and a module, and times itself for a GPU."""

    def new_encoder(self):
        return helper_encoder()

    @torch.inference_mode()
    def compress(self, x):
        torch.cuda.synchronize()
        return super().compress(x) | {"seconds": time.time()}

    @torch.no_grad()
    def decompress(self, strings, shape):
        return super().decompress(strings, shape)["x_hat"]


class Reordered(Slices):
    """Imports rANS late, quantizes before it builds indexes, and lists whole numbers with the channels last."""

    def new_encoder(self):
        from compressai.ans import BufferedRansEncoder as Encoder

        return Encoder()

    def symbols(self, part, scales, means):
        symbols = self.gaussian_conditional.quantize(part - means, "symbols")
        return symbols, self.gaussian_conditional.build_indexes(scales)

    def listed(self, x):
        return x.int().permute(0, 2, 3, 1).flatten().tolist()

    def unlisted(self, values, like):
        return torch.tensor(values, dtype=torch.int32).view(like.permute(0, 2, 3, 1).shape).permute(0, 3, 1, 2)


class RoundsFirst(Slices):
    """Rounds by an autograd function, before its entropy models see anything, and with ``round`` in ``compress``."""

    class Round(torch.autograd.Function):
        @staticmethod
        def forward(context, x):
            return x.round()

        @staticmethod
        def backward(context, gradient):
            return gradient

    def hyper(self, z):
        medians = self.entropy_bottleneck._get_medians()
        return self.h_s(self.Round.apply(z - medians) + medians), self.entropy_bottleneck(z)[1]

    def train_slice(self, part, side, slices):
        scales, means = self.prior(side, slices)
        return self.Round.apply(part - means) + means, self.gaussian_conditional(part, scales, means)[1]

    def symbols(self, part, scales, means):
        indexes = self.gaussian_conditional.build_indexes(scales)
        return torch.round(part - means).int(), indexes


class Strings(Slices):
    """One string per slice from the conditional's ``compress``, in a dict; the sample comes from ``quantize``."""

    def code_slice(self, part, indexes, means):
        strings = self.gaussian_conditional.compress(part, indexes, means=means)
        return strings, self.gaussian_conditional.quantize(part, "dequantize", means)

    def compress(self, x):
        y, z = self.analyse(x)
        strings, slices = {"side": self.entropy_bottleneck.compress(z), "slices": []}, []
        side = self.h_s(self.entropy_bottleneck.decompress(strings["side"], z.shape[-2:]))
        for k, part in enumerate(y.split(SLICE, 1)):
            scales, means = self.prior(side, slices)
            part_strings, y_hat = self.code_slice(part, self.gaussian_conditional.build_indexes(scales), means)
            strings["slices"].append([part_strings])
            slices.append(self.corrected(k, y_hat))
        return {"strings": strings, "shape": z.shape[-2:]}

    def decompress(self, strings, shape):
        side, slices = self.h_s(self.entropy_bottleneck.decompress(strings["side"], shape)), []
        for k, (part_strings,) in enumerate(strings["slices"]):
            scales, means = self.prior(side, slices)
            indexes = self.gaussian_conditional.build_indexes(scales)
            slices.append(self.corrected(k, self.gaussian_conditional.decompress(part_strings, indexes, means=means)))
        return {"x_hat": self.synthesise(slices).clamp(0, 1)}


class QuantizesFirst(Strings):
    def code_slice(self, part, indexes, means):
        y_hat = self.gaussian_conditional.quantize(part, "dequantize", means)
        return self.gaussian_conditional.compress(part, indexes, means=means), y_hat


class RoundsAfter(Strings):
    def code_slice(self, part, indexes, means):
        return self.gaussian_conditional.compress(part, indexes, means=means), torch.round(part - means) + means


class Packed(Strings):
    """Returns bytes."""

    def compress(self, x):
        coded = super().compress(x)
        parts = [coded["strings"]["side"][0], *(part[0][0] for part in coded["strings"]["slices"])]
        return bytes(coded["shape"]) + b"".join(len(part).to_bytes(3) + part for part in parts)

    def decompress(self, data):
        shape, data, parts = tuple(data[:2]), data[2:], []
        while data:
            end = 3 + int.from_bytes(data[:3])
            parts, data = [*parts, data[3:end]], data[end:]
        return super().decompress({"side": parts[:1], "slices": [[[part]] for part in parts[1:]]}, shape)


class Checkerboard(Slices):
    """Masks with zeros, rounds its anchors twice, keeps a mask between calls, and copies through float32 buffers."""

    def __init__(self):
        super().__init__()
        self.predict = nn.ModuleList(nn.Conv2d(WIDTH * k, 2 * WIDTH, 3, padding=1) for k in (1, 2))
        self.mask = None

    def colour(self, like, colour):
        if self.mask is None or self.mask.shape != like.shape[2:]:
            self.mask = torch.zeros(like.shape[2:])
            self.mask[::2, ::2] = self.mask[1::2, 1::2] = 1
        return (self.mask if colour == 0 else 1 - self.mask).to(like.device)

    def forward(self, x):
        y, z = self.analyse(x)
        (side, hyper_likelihoods), white, black = self.hyper(z), self.colour(y, 0), self.colour(y, 1)
        scales, means = (white * part for part in self.prior(side, []))
        context = quantize_ste(white * y - means) + means
        more_scales, more_means = self.prior(side, [context])
        scales, means = scales + black * more_scales, means + black * more_means
        y_hat, (_, likelihoods) = quantize_ste(y - means) + means, self.gaussian_conditional(y, scales, means)
        return {"x_hat": self.synthesise([y_hat]), "likelihoods": {"y": likelihoods, "z": hyper_likelihoods}}

    def half_of(self, x, colour):
        half = torch.zeros(*x.shape[:3], x.shape[3] // 2).to(x.device)
        half[:, :, ::2], half[:, :, 1::2] = x[:, :, ::2, colour::2], x[:, :, 1::2, 1 - colour :: 2]
        return half

    def walk(self, side, strings, y=None):
        y_hat = torch.zeros(side.shape).to(side.device)
        for colour in range(2):
            scales, means = (self.half_of(part, colour) for part in self.prior(side, [y_hat.clone()] * colour))
            indexes = self.gaussian_conditional.build_indexes(scales)
            if y is not None:
                strings.append(self.gaussian_conditional.compress(self.half_of(y, colour), indexes, means))
            half = self.gaussian_conditional.decompress(strings[colour], indexes, means=means).float()
            y_hat[:, :, ::2, colour::2], y_hat[:, :, 1::2, 1 - colour :: 2] = half[:, :, ::2], half[:, :, 1::2]
        return y_hat

    def compress(self, x):
        (y, z), strings = self.analyse(x), []
        hyper_strings = self.entropy_bottleneck.compress(z)
        self.walk(self.h_s(self.entropy_bottleneck.decompress(hyper_strings, z.shape[-2:])), strings, y)
        return {"strings": [strings, hyper_strings], "shape": z.shape[-2:]}

    def decompress(self, strings, shape):
        y_hat = self.walk(self.h_s(self.entropy_bottleneck.decompress(strings[1], shape)), strings[0])
        return {"x_hat": self.synthesise([y_hat]).clamp(0, 1)}


class OwnTable(GaussianConditional):
    def __init__(self):
        super().__init__([0.11 * 1.1**k for k in range(60)])


class OwnNoise(Strings):
    """Can be coded, but trains on uniform noise that it draws itself."""

    def __init__(self):
        super().__init__()
        self.gaussian_conditional = OwnTable()

    def rounded(self, residuals):
        return residuals + torch.rand_like(residuals) - 0.5 if self.training else residuals.round()


class Floors(Slices):
    """Can be coded, but rounds in training in a way that cannot be told from other uses of ``floor``."""

    def rounded(self, residuals):
        return residuals + (torch.floor(residuals + 0.5) - residuals).detach()


TRAINABLE = [Slices, Decorated, Reordered, RoundsFirst, Strings, QuantizesFirst, RoundsAfter, Packed, Checkerboard]
UNTRAINABLE = [OwnNoise, Floors]


def built(kind, **options):
    torch.manual_seed(0)
    return kind(**options)
