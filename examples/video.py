"""A video codec, from training to bytes. Each frame is predicted from the last decoded one, which both sides have.

python examples/video.py PHOTO

The video is a slow pan over the photo. The same model also learns to code a frame alone, for the comparison.
"""

import sys

import torch
import torch.nn.functional as F
from PIL import Image
from torch import Tensor, nn
from torchvision.transforms import v2

import torch_rcc as rcc

WIDTH, GAIN, LAMBDA, FRAMES = 24, 8, 0.01, 8


class Difference(nn.Module):
    """Sends a frame's difference from a guess."""

    def __init__(self) -> None:
        super().__init__()
        self.analysis, self.synthesis = nn.Conv2d(3, WIDTH, 4, 4), nn.ConvTranspose2d(WIDTH, 3, 4, 4)
        self.log_scales, self.channel = nn.Parameter(torch.zeros(WIDTH, 1, 1)), rcc.GatedChannel(WIDTH)

    def forward(self, x: Tensor, guess: Tensor | float) -> dict[str, Tensor]:
        y = GAIN * self.analysis(x - guess)
        y_hat, likelihoods = self.channel(y, self.log_scales.exp().expand_as(y))
        return {"x_hat": guess + self.synthesis(y_hat) / GAIN, "bits": -likelihoods.log2().sum()}


class VideoCodec(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.alone, self.predicted = Difference(), Difference()
        self.motion = nn.Parameter(torch.full((1, 1, 3, 3), 1 / 9))  # a filter that learns the pan

    def forward(self, x: Tensor, previous: Tensor | None = None) -> dict[str, Tensor]:
        if previous is None:
            return self.alone(x, 0.5)
        moved = F.conv2d(F.pad(previous, (1, 1, 1, 1), "replicate"), self.motion.expand(3, -1, -1, -1), groups=3)
        return self.predicted(x, moved)


def main(path: str, steps: int = 600) -> None:
    torch.manual_seed(0)
    pixels, crop = v2.functional.pil_to_tensor(Image.open(path).convert("RGB")) / 255, v2.RandomCrop((32, 33))
    model = VideoCodec()
    optimiser = torch.optim.Adam(model.parameters(), 5e-3)
    for _ in range(steps):
        crops = torch.stack([crop(pixels) for _ in range(8)])
        first = model(crops[..., :-1])
        second = model(crops[..., 1:], first["x_hat"].detach())
        errors = F.mse_loss(first["x_hat"], crops[..., :-1]) + F.mse_loss(second["x_hat"], crops[..., 1:])
        optimiser.zero_grad()
        ((first["bits"] + second["bits"]) / (8 * 32 * 32) + LAMBDA * 255**2 * errors).backward()
        optimiser.step()

    codec, frames = rcc.TensorCodec(model), pixels[None].unfold(3, pixels.shape[2] - FRAMES + 1, 1).unbind(3)
    for title, predicts in (("alone", False), ("predicted", True)):
        shared, sizes, errors = {}, [], []
        for frame in frames:
            data = codec.encode(frame, shared=shared)
            decoded = codec.decode(data, shared=shared)["x_hat"]  # the sender decodes too, to have the same reference
            shared = {"previous": decoded} if predicts else {}
            sizes.append(len(data))
            errors.append(F.mse_loss((255 * decoded).clamp(0, 255).round() / 255, frame))
        print(f"{title}: {sum(sizes)} bytes at {-10 * torch.stack(errors).mean().log10():.1f} dB")


if __name__ == "__main__":
    main(sys.argv[1])
