"""What the golden diffusion files of version 2 hold, and the files of a model that rounds and has only a ``forward``.

``python -m tests.golden.seventh FOLDER`` writes a set of them. A released set is never written again.
"""

import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import torch
from compressai.entropy_models import GaussianConditional
from torch import nn

import torch_rcc as rcc
from tests.denoisers import ALPHAS, Wiener, codec_of
from tests.helpers import never_lossless, scene

RELEASED = Path(__file__).parent / "v7"


class Rounds(nn.Module):
    """Rounds pixels under a fixed prior, which every machine computes alike."""

    def __init__(self):
        super().__init__()
        self.gain, self.conditional = nn.Parameter(torch.tensor(16.0)), GaussianConditional(None)

    def forward(self, x):
        y_hat, likelihoods = self.conditional(x * self.gain, torch.full_like(x, 4), torch.full_like(x, 8))
        return {"x_hat": y_hat / self.gain, "likelihoods": {"y": likelihoods}}


def latent_codec(**settings):
    """A codec whose VAE changes nothing, and whose latents have these settings."""
    vae = SimpleNamespace(encode=lambda x: x, decode=lambda z: z, downsampling_factor=1, **settings)
    return rcc.DiffusionCodec(Wiener(), SimpleNamespace(alphas_cumprod=ALPHAS), vae)


def codecs():
    return {
        "pixels.diffusion": codec_of(Wiener()),
        "latents.diffusion": latent_codec(latents_mean=[0.1, 0.0, -0.2], latents_std=[1.0, 2.0, 0.5]),
        "rounds.rcc": rcc.ImageCodec(Rounds()),
    }


def decode_all(folder):
    return {f"{name}.rcc": np.asarray(codec.decode((folder / name).read_bytes())) for name, codec in codecs().items()}


@never_lossless()
def write(folder):
    """Write the files, and what they decode to on this machine."""
    folder.mkdir(exist_ok=True)
    for name, codec in codecs().items():
        (folder / name).write_bytes(codec.encode(scene(32, 32)))
    np.savez_compressed(folder / "decoded.npz", **decode_all(folder))


if __name__ == "__main__":
    write(Path(sys.argv[1]))
