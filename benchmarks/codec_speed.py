"""Time the shipped codec against CompressAI's mbt2018-mean (N=128, M=192), in one run.

python -m benchmarks.codec_speed PHOTO [PHOTO ...]

Ours goes from a PIL image to bytes and back. CompressAI's is only ``compress`` and ``decompress`` of a
ready tensor, with untrained weights, which cost the same to run.
"""

import sys
from functools import partial

import numpy as np
import torch
from compressai.models import MeanScaleHyperprior
from PIL import Image
from torchvision.transforms.functional import to_tensor

import torch_rcc as rcc
from benchmarks.common import best_seconds
from torch_rcc.evaluation.report import table


def seconds_of(image: Image.Image, quality: int, codec: rcc.ImageCodec, stock: MeanScaleHyperprior) -> list[float]:
    x = to_tensor(image)[None]
    return best_seconds(
        partial(codec.encode, image, quality),
        partial(stock.compress, x),
        partial(codec.decode, codec.encode(image, quality)),
        partial(stock.decompress, **stock.compress(x)),
        repeats=3,
    )


@torch.no_grad()
def main(paths: list[str]) -> None:
    images, codec = [Image.open(path).convert("RGB") for path in paths], rcc.ImageCodec.pretrained()
    stock, rows = MeanScaleHyperprior(128, 192).eval(), []
    stock.update()
    for quality in (1, 2, 4, 6, 8, 12):
        times, figures = np.array([seconds_of(image, quality, codec, stock) for image in images]).T, []
        for ours, theirs in times.reshape(2, 2, -1):
            figures += [ours.mean(), ours.sum() / theirs.sum(), (ours / theirs).max()]
        rows.append([quality, *(f"{figure:.2f}" for figure in figures)])
    ratios = ["x mbt2018-mean", "worst photo"]
    print(table(["quality", "encode s", *ratios, "decode s", *ratios], rows))


if __name__ == "__main__":
    main(sys.argv[1:])
