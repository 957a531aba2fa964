"""A slice-by-slice entropy model, written once for training, encoding and decoding.

python examples/slices.py PHOTO
"""

import sys

import numpy as np
import torch
from compressai.latent_codecs import HyperpriorLatentCodec
from compressai.losses import RateDistortionLoss
from compressai.models import SimpleVAECompressionModel
from PIL import Image
from torch import Tensor, nn
from torchvision.transforms import v2

import torch_rcc as rcc
from torch_rcc.plugin import RCCEntropyBottleneck, RCCHyperLatentCodec, RCCSliceLatentCodec
from torch_rcc.plugin.slices import Exchange

SLICES, SLICE, SIDE = 4, 8, 32
LATENT = SLICES * SLICE


class ChannelSlices(RCCSliceLatentCodec):
    """Predicts each slice of channels from those before it, and corrects it once decoded (Minnen & Singh 2020)."""

    def __init__(self) -> None:
        super().__init__(channel=rcc.GatedChannel([SLICE] * SLICES))
        self.predict = nn.ModuleList(nn.Conv2d(SIDE + k * SLICE, 2 * SLICE, 3, padding=1) for k in range(SLICES))
        self.correct = nn.ModuleList(nn.Conv2d(SLICE, SLICE, 3, padding=1) for _ in range(SLICES))

    def walk(self, side: Tensor, exchange: Exchange) -> Tensor:
        decoded: list[Tensor] = []
        for k in range(SLICES):
            scales, means = self.predict[k](torch.cat([side, *decoded], dim=1)).chunk(2, dim=1)
            sample = exchange(np.s_[:, k * SLICE : (k + 1) * SLICE], nn.functional.softplus(scales), means)
            decoded.append(sample + 0.5 * torch.tanh(self.correct[k](sample)))
        return torch.cat(decoded, dim=1)


class Model(SimpleVAECompressionModel):
    def __init__(self) -> None:
        super().__init__()
        self.g_a, self.g_s = nn.Conv2d(3, LATENT, 8, 8), nn.ConvTranspose2d(LATENT, 3, 8, 8)
        bottleneck = RCCEntropyBottleneck(8, channel=rcc.UniformChannel())
        hyper = RCCHyperLatentCodec(bottleneck, nn.Conv2d(LATENT, 8, 4, 4), nn.ConvTranspose2d(8, SIDE, 4, 4))
        self.latent_codec = HyperpriorLatentCodec({"hyper": hyper, "y": ChannelSlices()})


def main(path: str, steps: int = 300) -> None:
    torch.manual_seed(0)
    photo, model = Image.open(path).convert("RGB"), Model()
    pixels, crop = v2.functional.pil_to_tensor(photo) / 255, v2.RandomCrop(64)
    optimiser, criterion = torch.optim.Adam(model.parameters(), 3e-3), RateDistortionLoss(0.01)
    for _ in range(steps):
        x = torch.stack([crop(pixels) for _ in range(8)])
        optimiser.zero_grad()
        criterion(model(x), x)["loss"].backward()
        optimiser.step()

    codec = rcc.ImageCodec(model)
    data = codec.encode(photo)
    mse = np.square(np.asarray(codec.decode(data), float) - np.asarray(photo)).mean()
    promised = codec.estimate(photo).bits / 8
    print(f"{len(data)} bytes at {10 * np.log10(255**2 / mse):.1f} dB; training promised {promised:.0f}")


if __name__ == "__main__":
    main(sys.argv[1])
