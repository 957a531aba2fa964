"""The cost of each layer's training forward, against CompressAI's own layer.

python -m benchmarks.training_layers
"""

from functools import partial

import torch
from compressai.entropy_models import EntropyBottleneck, GaussianConditional
from torch import Tensor, nn

import torch_rcc as rcc
from benchmarks.common import best_seconds
from torch_rcc.evaluation.report import table
from torch_rcc.plugin import RCCEntropyBottleneck, RCCGaussianConditional

SHAPE = (16, 192, 16, 16)  # the latents of CompressAI's example batch


def forward_and_backward(layer: nn.Module, inputs: tuple[Tensor, ...]) -> None:
    z, likelihoods = layer(*inputs)
    (z.sum() - likelihoods.log().sum()).backward()


def main() -> None:
    y, scales, means = (x.requires_grad_() for x in (torch.randn(SHAPE), torch.rand(SHAPE) + 0.05, torch.randn(SHAPE)))
    conditional, bottleneck = (GaussianConditional(None), (y, scales, means)), (EntropyBottleneck(SHAPE[1]), (y,))
    cases = {
        "GaussianChannel": (rcc.GaussianChannel(), *conditional),
        "UniformChannel": (rcc.UniformChannel(), *conditional),
        "UniformChannel, soft rounding": (rcc.UniformChannel(sharpness=4), *conditional),
        "RCCGaussianConditional, Gaussian": (RCCGaussianConditional(), *conditional),
        "RCCGaussianConditional, uniform": (RCCGaussianConditional(channel=rcc.UniformChannel()), *conditional),
        "RCCEntropyBottleneck, Gaussian": (RCCEntropyBottleneck(SHAPE[1]), *bottleneck),
        "RCCEntropyBottleneck, uniform": (RCCEntropyBottleneck(SHAPE[1], channel=rcc.UniformChannel()), *bottleneck),
    }
    rows = []
    for name, (ours, stock, inputs) in cases.items():
        forwards = best_seconds(partial(ours, *inputs), partial(stock, *inputs), repeats=10)
        steps = best_seconds(*(partial(forward_and_backward, layer, inputs) for layer in (ours, stock)))
        rows.append([name, f"{forwards[0] / forwards[1]:.2f}", f"{steps[0] / steps[1]:.2f}"])
    print(table(["layer", "forward", "with backward"], rows))


if __name__ == "__main__":
    main()
