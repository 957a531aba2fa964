"""Starting a stock CompressAI model as a linear codec, which saves the first hours of training on a CPU.

Each strided convolution of the analysis starts as the principal components of its 2 x 2 input patches, and the
synthesis as their inverse. Together they are about the Karhunen-Loeve transform of 16 x 16 blocks.
"""

import math
from typing import Any

import torch
import torch.nn.functional as F
from compressai.layers import GDN
from torch import Tensor, nn

from torch_rcc.errors import RCCError

_GDN_STRENGTH = 1e-3  # so small that GDN starts nearly linear, and large enough to have a gradient
_KERNEL, _PATCH_TAPS = (5, 5), slice(2, 4)  # the taps that meet an output's own 2 x 2 patch


@torch.no_grad()
def start_from_principal_components(model: Any, crops: Tensor, lambda_: float) -> None:
    """Set the transforms of ``model`` from ``crops``, in [0, 1], with latents of the size that suits ``lambda_``."""
    pairs = list(zip(*_convolutions(model), strict=True))
    # At this step, a finer one would cost as many bits as it saves in lambda times the MSE.
    step = math.sqrt(6 * crops.shape[1] / (math.log(2) * lambda_ * 255**2))
    features, used = crops, crops.shape[1]
    for analysis, synthesis in pairs:
        patches = F.pixel_unshuffle(features, 2).movedim(1, -1).flatten(0, 2)
        count, gain = min(4 * used, analysis.out_channels), 1 / step if analysis is pairs[-1][0] else 1.0
        components = torch.linalg.eigh(patches.T.double().cov())[1].T.flip(0)[:count].float()
        weight = analysis.weight.new_zeros(count, used, *_KERNEL)
        weight[..., _PATCH_TAPS, _PATCH_TAPS] = components.view(count, used, 2, 2)
        centre = features.mean((0, 2, 3))
        analysis.weight[:count], synthesis.weight[:, :used], synthesis.bias[:used] = 0, 0, centre
        analysis.weight[:count, :used], synthesis.weight[:count, :used] = gain * weight, weight / gain
        analysis.bias[:count] = -gain * weight.sum((2, 3)) @ centre
        features = F.conv2d(features, gain * weight, analysis.bias[:count], analysis.stride, analysis.padding)
        used = count
    for layer in (*model.g_a, *model.g_s):
        if isinstance(layer, GDN):
            layer.gamma.copy_(layer.gamma_reparam.init(_GDN_STRENGTH * torch.eye(len(layer.gamma))))
    if predictor := getattr(model, "entropy_parameters", getattr(model, "h_s", None)):
        last = [layer for layer in predictor if isinstance(layer, nn.Conv2d)][-1]
        last.bias[:used] = features.std((0, 2, 3))  # type: ignore[index]


def _convolutions(model: nn.Module) -> tuple[list[Any], list[Any]]:
    """Return the convolutions of the analysis, and those of the synthesis that undo them."""
    analysis, synthesis = (
        [layer for layer in getattr(model, name, nn.Identity()).children() if not isinstance(layer, GDN)]
        for name in ("g_a", "g_s")
    )
    kinds = [nn.Conv2d] * len(analysis) + [nn.ConvTranspose2d] * len(analysis)
    layers = [*analysis, *synthesis]
    if (
        not layers
        or list(map(type, layers)) != kinds
        or {(c.kernel_size, c.stride) for c in layers} != {(_KERNEL, (2, 2))}
    ):
        raise RCCError(
            "pca_start needs transforms of strided 5 x 5 convolutions and GDN, as bmshj2018 and mbt2018 have; "
            "leave it out for this architecture"
        )
    return analysis, synthesis[::-1]
