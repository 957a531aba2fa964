"""A codec for sound, from training to bytes. It learns a filter bank, and predicts each frame's loudness.

python examples/sound.py [RECORDING.wav]
"""

import sys

import torch
import torch.nn.functional as F
from scipy.io import wavfile
from torch import Tensor, nn

import torch_rcc as rcc

FRAME, GAIN, LAMBDA = 32, 30, 3000


class SoundCodec(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.analysis = nn.Conv1d(1, FRAME, 2 * FRAME, FRAME, FRAME // 2, bias=False)
        self.synthesis = nn.ConvTranspose1d(FRAME, 1, 2 * FRAME, FRAME, FRAME // 2, bias=False)
        self.up, self.down = nn.Conv1d(FRAME, 2, 8, 8), nn.ConvTranspose1d(2, FRAME, 8, 8)
        self.loudness, self.channel = rcc.UniformChannel(), rcc.GatedChannel(FRAME)

    def forward(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Return the sound and the bits. ``x`` has shape ``(batch, 1, samples)``."""
        y = GAIN * self.analysis(x)
        levels = self.up(y.abs().log1p())
        levels, level_likelihoods = self.loudness(levels, torch.full_like(levels, 2))
        y_hat, likelihoods = self.channel(y, F.softplus(self.down(levels)))
        return self.synthesis(y_hat) / GAIN, -level_likelihoods.log2().sum() - likelihoods.log2().sum()


def melody() -> Tensor:
    """Return five seconds of fading notes, at 8,000 samples a second."""
    time, pitches = torch.arange(2000) / 8000, 220 * 2 ** (torch.randint(18, (20, 1)) / 12)
    return (0.5 * torch.sin(2 * torch.pi * pitches * time) * torch.exp(-12 * time)).flatten()


def main(path: str | None = None, steps: int = 600) -> None:
    torch.manual_seed(0)
    sound = melody() if path is None else torch.tensor(wavfile.read(path)[1], dtype=torch.float32)
    sound = sound.reshape(len(sound), -1).mean(1) / sound.abs().max()
    model, clips = SoundCodec(), sound.unfold(0, 1024, 1)
    optimiser = torch.optim.Adam(model.parameters(), 3e-3)
    for _ in range(steps):
        x = clips[torch.randint(len(clips), (16,))][:, None]
        x_hat, bits = model(x)
        optimiser.zero_grad()
        (bits / x.numel() + LAMBDA * F.mse_loss(x_hat, x)).backward()
        optimiser.step()

    codec = rcc.TensorCodec(model)
    data = codec.encode(sound[None, None])  # of any length
    decoded, _ = codec.decode(data)  # a decoder cannot know the bits, so they are None
    snr_db = 10 * (sound.square().mean() / F.mse_loss(decoded[0, 0], sound)).log10()
    print(f"{len(data)} bytes, {8 * len(data) / len(sound):.2f} bits a sample, at an SNR of {snr_db:.1f} dB")


if __name__ == "__main__":
    main(*sys.argv[1:2])
