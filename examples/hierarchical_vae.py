"""A two-level hierarchical VAE, from training to a file. It has only a ``forward``, from which the codec is derived.

python examples/hierarchical_vae.py PHOTO
"""

import sys
from pathlib import Path

import numpy as np
import torch
import torch.nn.functional as F
from PIL import Image
from torch import Tensor, nn
from torchvision.transforms import v2

import torch_rcc as rcc

FINE, COARSE, LAMBDA = 32, 8, 0.01


class HierarchicalVAE(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.analysis, self.synthesis = nn.Conv2d(3, FINE, 8, 8), nn.ConvTranspose2d(FINE, 3, 8, 8)
        self.up, self.down = nn.Conv2d(FINE, 2 * COARSE, 4, 4), nn.ConvTranspose2d(COARSE, 2 * FINE, 4, 4)
        self.coarse = rcc.PosteriorChannel("trellis")  # a Gaussian posterior, under a standard normal prior
        self.fine = rcc.GatedChannel(FINE)  # under a prior that the coarse level predicts

    def forward(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Return the picture and the bits. All that the decoder uses is the output of a channel."""
        y = self.analysis(x - 0.5)
        means, log_scales = self.up(y).chunk(2, dim=1)
        z, coarse_bits = self.coarse(means, log_scales.exp())
        scales, means = self.down(z).chunk(2, dim=1)
        y_hat, likelihoods = self.fine(y, F.softplus(scales), means)
        return self.synthesis(y_hat) + 0.5, coarse_bits.sum() - likelihoods.log2().sum()


def main(path: str, steps: int = 600, output: str = "photo.rcc") -> None:
    torch.manual_seed(0)
    photo, model = Image.open(path).convert("RGB"), HierarchicalVAE()
    pixels, crop = v2.functional.pil_to_tensor(photo) / 255, v2.RandomCrop(64)
    optimiser = torch.optim.Adam(model.parameters(), 2e-3)
    for _ in range(steps):
        x = torch.stack([crop(pixels) for _ in range(8)])
        x_hat, bits = model(x)
        optimiser.zero_grad()
        (bits / x[:, 0].numel() + LAMBDA * 255**2 * F.mse_loss(x_hat, x)).backward()
        optimiser.step()

    codec = rcc.ImageCodec(model)
    with Path(output).open("xb") as file:
        size = file.write(codec.encode(photo))
    mse = np.square(np.asarray(codec.decode(Path(output).read_bytes()), float) - np.asarray(photo)).mean()
    print(
        f"{size} bytes at {10 * np.log10(255**2 / mse):.1f} dB; training promised {codec.estimate(photo).bits / 8:.0f}"
    )


if __name__ == "__main__":
    main(sys.argv[1])
