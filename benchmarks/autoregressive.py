"""A converted mbt2018 (N = M = 192, untrained) against CompressAI's own autoregressive coder.

python -m benchmarks.autoregressive PHOTO
"""

import sys
from functools import partial

import torch
from compressai.models import JointAutoregressiveHierarchicalPriors
from PIL import Image
from torchvision.transforms.functional import to_tensor

import torch_rcc as rcc
from benchmarks.common import best_seconds
from torch_rcc.evaluation.report import table

CASES = [("uniform", "dither"), *(("gaussian", method) for method in ("dither", "orc", "hybrid", "trellis"))]


@torch.no_grad()
def main(path: str) -> None:
    torch.manual_seed(0)
    stock, x = JointAutoregressiveHierarchicalPriors().eval(), to_tensor(Image.open(path).convert("RGB"))[None]
    # Untrained latents are dead, and would be skipped. These sizes give the rate of a mid-quality model.
    stock.entropy_parameters[-1].bias[:192] = torch.logspace(-1.7, 0, 192)
    stock.entropy_parameters[-1].bias[192:] = 0
    spreads = torch.logspace(-1.7, 0, 192) / stock.g_a(x).square().mean((0, 2, 3)).sqrt()
    stock.g_a[-1].weight *= spreads[:, None, None, None]
    stock.g_a[-1].bias *= spreads
    stock.update()
    models, rows = [stock, *(rcc.convert(stock, *case) for case in CASES)], []
    coded = [model.compress(x) for model in models]
    encodes = best_seconds(*(partial(model.compress, x) for model in models), repeats=0)
    decodes = best_seconds(*(partial(m.decompress, **c) for m, c in zip(models, coded, strict=True)), repeats=0)
    for case, output, encode, decode in zip([("rounding", "rANS"), *CASES], coded, encodes, decodes, strict=True):
        bpp = 8 * len(output["strings"][0][0]) / x[0, 0].numel()
        rows.append([*case, f"{bpp:.2f}", f"{encode / encodes[0]:.2f}", f"{decode / decodes[0]:.2f}"])
    print(table(["channel", "method", "bpp", "encode", "decode"], rows))


if __name__ == "__main__":
    main(sys.argv[1])
