"""Time the shipped codec against CompressAI's mbt2018-mean (N=128, M=192), in one run.

python -m benchmarks.codec_speed PHOTO

Ours goes from a PIL image to bytes and back. CompressAI's is only ``compress`` and ``decompress`` of a
ready tensor, with untrained weights, which cost the same to run.
"""

import sys
from functools import partial

import torch
from compressai.models import MeanScaleHyperprior
from PIL import Image
from torchvision.transforms.functional import to_tensor

import torch_rcc as rcc
from benchmarks.common import best_seconds
from torch_rcc.evaluation.report import table


@torch.no_grad()
def main(path: str) -> None:
    image, codec = Image.open(path).convert("RGB"), rcc.ImageCodec.pretrained()
    stock, x = MeanScaleHyperprior(128, 192).eval(), to_tensor(image)[None]
    stock.update()
    coded, rows = stock.compress(x), []
    for quality in (1, 4, 8, 12):
        data = codec.encode(image, quality)
        encode, stock_encode, decode, stock_decode = best_seconds(
            partial(codec.encode, image, quality),
            partial(stock.compress, x),
            partial(codec.decode, data),
            partial(stock.decompress, **coded),
        )
        figures = (encode, encode / stock_encode, decode, decode / stock_decode)
        rows.append([quality, *(f"{figure:.2f}" for figure in figures)])
    print(table(["quality", "encode s", "x mbt2018-mean", "decode s", "x mbt2018-mean"], rows))


if __name__ == "__main__":
    main(sys.argv[1])
