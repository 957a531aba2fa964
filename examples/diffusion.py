"""Send a picture through a sequence of Gaussian steps, as a diffusion codec does. Any prefix of the packets decodes.

    python examples/diffusion.py [PHOTO]

After each step the decoder holds ``x + noise``, with less noise than before (Theis et al. 2022, "Lossy Compression with
Gaussian Diffusion"). A step's signal is the part of ``x`` that the denoiser has not guessed yet. Here the denoiser is
a Gaussian prior on DCT coefficients, which knows nothing of this picture, so the channel is given scales of 0.
"""

import sys
from collections.abc import Sequence

import numpy as np
import torch
from matplotlib import cbook
from PIL import Image
from scipy import fft
from torch import Tensor

import torch_rcc as rcc

SIDE = 8
NOISE_LEVELS = np.geomspace(400, 8, 14).tolist()  # the deviation, in grey levels, of the noise left after each step
FREQUENCIES = torch.hypot(torch.arange(SIDE)[:, None].double(), torch.arange(SIDE).double()).flatten()
PRIOR_VARIANCES = (500 / (1 + 4 * FREQUENCIES) ** 1.2) ** 2
CHANNEL = rcc.GaussianChannel(method="trellis")


def to_coefficients(pixels: np.ndarray) -> Tensor:
    """Return shape ``(1, rows, columns, 64)``."""
    blocks = pixels.reshape(len(pixels) // SIDE, SIDE, -1, SIDE).swapaxes(1, 2) - 128.0
    return torch.from_numpy(fft.dctn(blocks, axes=(2, 3), norm="ortho")).flatten(2)[None]


def to_pixels(coefficients: Tensor) -> np.ndarray:
    blocks = fft.idctn(coefficients[0].unflatten(2, (SIDE, SIDE)).numpy(), axes=(2, 3), norm="ortho")
    return (blocks.swapaxes(1, 2).reshape(len(blocks) * SIDE, -1) + 128).round().clip(0, 255)


class Belief:
    """What both sides know of ``x``: the sum of the observations so far, each weighed by its precision."""

    def __init__(self, shape: Sequence[int]) -> None:
        self.evidence, self.precision = torch.zeros(tuple(shape), dtype=torch.float64), 0.0

    def denoised(self) -> Tensor:
        return self.evidence / (self.precision + 1 / PRIOR_VARIANCES)

    def gain_to(self, noise_level: float) -> float:
        """Return the factor on ``x`` at which one more observation, in unit noise, leaves that level."""
        return (noise_level**-2 - self.precision) ** 0.5

    def observe(self, gain: float, z: Tensor) -> None:
        self.evidence, self.precision = self.evidence + gain * (z + gain * self.denoised()), self.precision + gain**2


def encode(x: Tensor) -> list[bytes]:
    """Return a packet for each step, and a last one with the checksum."""
    belief, sender, packets = Belief(x.shape), CHANNEL.sender(), []
    for noise_level in NOISE_LEVELS:
        gain = belief.gain_to(noise_level)
        belief.observe(gain, sender.send(gain * (x - belief.denoised()), torch.zeros_like(x)))
        packets += sender.flush()
    return packets + sender.finish()


def decode(packets: list[bytes], shape: Sequence[int]) -> Tensor:
    belief, receiver = Belief(shape), CHANNEL.receiver([b"".join(packets)])
    for noise_level in NOISE_LEVELS[: len(packets)]:
        belief.observe(belief.gain_to(noise_level), receiver.receive(torch.zeros_like(belief.evidence)))
    if len(packets) > len(NOISE_LEVELS):
        receiver.finish()
    return belief.denoised()


def main(path: str) -> None:
    photo = Image.open(path).convert("L")
    pixels = np.asarray(photo)[: photo.height // SIDE * SIDE, : photo.width // SIDE * SIDE]
    x = to_coefficients(pixels)
    packets = encode(x)
    for count in range(2, len(packets), 2):
        mse = np.square(to_pixels(decode(packets[:count], x.shape)) - pixels).mean()
        print(f"{count:2} steps: {sum(map(len, packets[:count])):7,} bytes, {10 * np.log10(255**2 / mse):.2f} dB")


if __name__ == "__main__":
    main(sys.argv[1] if len(sys.argv) > 1 else cbook.get_sample_data("grace_hopper.jpg", asfileobj=False))
