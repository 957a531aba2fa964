"""The PSNR of fine patterns by a model's own strings, with and without the encoder's correction.

    python -m benchmarks.patterns MODEL [--count 45]

The patterns are the worst cases, which are checkerboards and stripes of full contrast, and then random generated ones.
"""

import argparse
from itertools import product

import numpy as np
import torch
from PIL import Image
from torch import Tensor, nn

import torch_rcc as rcc
from torch_rcc.cli.demo import PHOTO
from torch_rcc.evaluation.report import table
from torch_rcc.training.graphics import fine_pattern, with_graphics

SIDE, QUALITIES = 64, (1, 4, 6, 8, 10, 11, 12)
INKS = (
    (0, 0, 0),
    (255, 0, 0),
    (0, 255, 0),
    (0, 0, 255),
    (30, 30, 30),
)  # each alternates with its opposite; the last gets grain
EXACT_DB = 50  # above this, an error is under one level


def patterns(count: int) -> Tensor:
    rows, columns = np.indices((SIDE, SIDE, 1))[:2]
    masks = (rows + columns) % 2, rows % 2, columns % 2
    worst = [np.where(mask, ink, 255 - np.array(ink)) for mask, ink in product(masks, INKS)]
    worst[4::5] = [
        (each + np.random.default_rng(0).normal(0, 8, each.shape)).round().clip(0, 255) for each in worst[4::5]
    ]
    photo = torch.tensor(np.asarray(Image.open(PHOTO).reduce(2))).permute(2, 0, 1)
    torch.manual_seed(1)
    corners = torch.randint(min(photo.shape[1:]) - SIDE, (count, 2))
    drawn = [with_graphics(photo[:, top : top + SIDE, left : left + SIDE], fine_pattern) for top, left in corners]
    return torch.cat([torch.tensor(np.stack(worst), dtype=torch.uint8).permute(0, 3, 1, 2), torch.stack(drawn)]) / 255


def decibels(model: nn.Module, x: Tensor, quality: int) -> Tensor:
    x_hat = model.decompress(**model.compress(x, quality), quality=quality)["x_hat"]
    mse = ((255 * x_hat).round() / 255 - x).square().mean((1, 2, 3))
    return (-10 * mse.log10()).clamp_max(EXACT_DB)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("model")
    parser.add_argument("--count", type=int, default=45)
    args = parser.parse_args()
    model, x, rows = rcc.load_model(args.model), patterns(args.count), []
    for corrects in (False, True):
        model.corrects_patterns = corrects
        found = torch.stack([decibels(model, x, quality) for quality in QUALITIES])
        falls = (found.cummax(0).values - found).amax(0)
        title = "corrected" if corrects else "uncorrected"
        rows.append([f"{title}, worst", *(f"{db:.1f}" for db in found.amin(1))])
        rows.append([f"{title}, median", *(f"{db:.1f}" for db in found.median(1).values)])
        print(f"{title}: {int((falls > 0.1).sum())} of {len(x)} fall by over 0.1 dB as the quality rises")
        for number in falls.argsort(descending=True)[: min(int((falls > 0.1).sum()), 6)].tolist():
            print(f"  pattern {number}: {found[:, number].numpy().round(1)}")
    print(table(["dB at quality", *map(str, QUALITIES)], rows))


if __name__ == "__main__":
    main()
