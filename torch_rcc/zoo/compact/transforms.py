"""The compact model's transforms: a linear path that starts as the DCT, and a network that corrects it.

Pixels are in units of the channel's noise, so one network serves every quality.
"""

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from torch_rcc.zoo.shared.conventions import PATCH, latent_spreads
from torch_rcc.zoo.shared.layers import Conv, blocks, cosine_basis, from_patches, to_patches

QUALITIES = 8
_HALF = PATCH // 2
_HALF_VALUES = 3 * _HALF * _HALF


class _CompactTransform(nn.Module):
    """The layers that both transforms have: the linear path, and the start of the network that corrects it."""

    spreads: Tensor
    whitening: Tensor

    def __init__(self, width: int, depth: int, channels: int) -> None:
        super().__init__()
        basis, strength = cosine_basis(_HALF)
        self.register_buffer("whitening", basis / (50 * strength[:, None]).clamp_min(2))
        self.register_buffer("spreads", latent_spreads(channels))
        self.linear_path = nn.Parameter(cosine_basis(PATCH)[0][:channels].clone())
        self.quality_bias = nn.Parameter(torch.zeros(QUALITIES, 1, 1, width))
        self.stem = Conv(_HALF_VALUES, width)
        self.blocks = blocks(width, depth)

    def _features(self, half_patches: Tensor, quality_indexes: Tensor) -> Tensor:
        features = self.stem(F.linear(half_patches, self.whitening))
        return features + self.quality_bias[quality_indexes].to(features.dtype)


class CompactAnalysis(_CompactTransform):
    """Maps pixels ``(batch, H, W, 3)`` to latents ``(batch, H / 16, W / 16, channels)``."""

    def __init__(self, width: int, depth: int, channels: int) -> None:
        super().__init__(width, depth, channels)
        self.head = Conv(width, channels, size=4, stride=2, gain=0)

    def forward(self, pixels: Tensor, quality_indexes: Tensor) -> Tensor:
        correction = self.head(self.blocks(self._features(to_patches(pixels, _HALF), quality_indexes)))
        return F.linear(to_patches(pixels, PATCH), self.linear_path) + correction * self.spreads.sqrt()


class CompactSynthesis(_CompactTransform):
    """Maps latents back to pixels."""

    def __init__(self, width: int, depth: int, channels: int) -> None:
        super().__init__(width, depth, channels)
        self.lift = Conv(channels, 4 * width)
        self.head = Conv(width, _HALF_VALUES, size=3, gain=0)  # overlaps its neighbours, to hide the grid

    def forward(self, latents: Tensor, quality_indexes: Tensor) -> Tensor:
        linear_estimate = to_patches(from_patches(latents @ self.linear_path, PATCH), _HALF)
        features = self._features(linear_estimate, quality_indexes)
        features = features + from_patches(self.lift((latents / self.spreads).to(features.dtype)), 2)
        return from_patches(linear_estimate.to(latents.dtype) + self.head(self.blocks(features)), _HALF)
