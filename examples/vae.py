"""Train a small VAE on patches of a photo, then send its latents as bytes.

python examples/vae.py [STEPS]
"""

import sys

import numpy as np
import torch
from matplotlib import cbook
from PIL import Image
from torch import Tensor, nn

import torch_rcc as rcc

SIDE, LATENTS = 8, 16
PIXEL_NOISE = 0.03  # the decoder's likelihood is Gaussian with this deviation


class VAE(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.encoder = nn.Sequential(nn.Linear(SIDE**2, 128), nn.SiLU(), nn.Linear(128, 2 * LATENTS))
        self.channel = rcc.PosteriorChannel(method="trellis")
        self.decoder = nn.Sequential(nn.Linear(LATENTS, 128), nn.SiLU(), nn.Linear(128, SIDE**2))

    def posterior(self, patches: Tensor) -> tuple[Tensor, Tensor]:
        means, log_scales = self.encoder(patches).chunk(2, dim=-1)
        return means, log_scales.exp()

    def forward(self, patches: Tensor) -> tuple[Tensor, Tensor]:
        z, kl_bits = self.channel(*self.posterior(patches))
        return self.decoder(z), kl_bits


def psnr_db(decoded: Tensor, patches: Tensor) -> float:
    levels = ((decoded + 0.5) * 255).round().clamp(0, 255)
    return float(10 * torch.log10(255**2 / (levels - (patches + 0.5) * 255).square().mean()))


def main(steps: int) -> None:
    torch.manual_seed(0)
    photo = Image.open(cbook.get_sample_data("grace_hopper.jpg", asfileobj=False)).convert("L")
    pixels = torch.from_numpy(np.array(photo)) / 255 - 0.5
    patches = pixels.unfold(0, SIDE, SIDE).unfold(1, SIDE, SIDE).reshape(-1, SIDE**2)

    model = VAE()
    optimiser = torch.optim.Adam(model.parameters(), 3e-3)
    for _ in range(steps):
        batch = patches[torch.randint(len(patches), (256,))]
        decoded, kl_bits = model(batch)
        error_bits = (decoded - batch).square().sum() / (2 * PIXEL_NOISE**2 * np.log(2))
        optimiser.zero_grad()
        (kl_bits.sum() + error_bits).backward()
        optimiser.step()

    with torch.no_grad():
        decoded, kl_bits = model(patches)
        print(f"training: {kl_bits.sum() / 8:,.0f} bytes of KL, {psnr_db(decoded, patches):.2f} dB")
        # The whole photo is one batch item, and so one string. The receiver never sees the means or the scales.
        strings = model.channel.compress(*model.posterior(patches[None]), seed=0)
        z = model.channel.decompress(strings, (len(patches), LATENTS))
        print(f"sent:     {len(strings[0]):,} bytes, {psnr_db(model.decoder(z[0]), patches):.2f} dB")


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 2000)
