"""The transforms: a square linear path that starts as the DCT, and a network that corrects it.

Pixels are in units of the channel's noise. At high qualities their means need more digits than a half precision has,
so the strongest rows of the linear path never run in one.
"""

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from torch_rcc.zoo.compact2.quality import QualityBias
from torch_rcc.zoo.shared.conventions import PATCH, latent_spreads
from torch_rcc.zoo.shared.layers import Conv, blocks, cosine_basis, from_patches, linear, to_patches

CHANNELS = 3 * PATCH * PATCH
_PRECISE_ROWS = [32, CHANNELS - 32]
_HALF = PATCH // 2
_HALF_VALUES = 3 * _HALF * _HALF


class _Transform(nn.Module):
    """The layers that both transforms have: the linear path, and the start of the network that corrects it."""

    spreads: Tensor
    whitening: Tensor

    def __init__(self, width: int, depth: int) -> None:
        super().__init__()
        basis, strength = cosine_basis(_HALF)
        self.register_buffer("whitening", basis / (50 * strength[:, None]).clamp_min(2))
        self.register_buffer("spreads", latent_spreads(CHANNELS))
        self.linear_path = nn.Parameter(cosine_basis(PATCH)[0].clone())
        self.quality_bias = QualityBias(width)
        self.stem = Conv(_HALF_VALUES, width)
        self.blocks = blocks(width, depth)

    def _features(self, half_patches: Tensor, quality_indexes: Tensor) -> Tensor:
        features = self.stem(linear(half_patches, self.whitening))
        return features + self.quality_bias(quality_indexes).to(features.dtype)


class Analysis(_Transform):
    """Maps pixels ``(batch, H, W, 3)`` to latents ``(batch, H / 16, W / 16, 768)``.

    Only the first ``coarse`` channels, which hold most of the bits, get a correction that overlaps its neighbours.
    """

    def __init__(self, width: int, depth: int, coarse: int) -> None:
        super().__init__(width, depth)
        self.head = Conv(width, coarse, size=4, stride=2, gain=0)
        self.fine_head = Conv(4 * width, CHANNELS - coarse, gain=0)

    def forward(self, pixels: Tensor, quality_indexes: Tensor) -> Tensor:
        features = self.blocks(self._features(to_patches(pixels, _HALF), quality_indexes))
        correction = torch.cat([self.head(features), self.fine_head(to_patches(features, 2))], dim=-1)
        patches, (strong, weak) = to_patches(pixels, PATCH), self.linear_path.split(_PRECISE_ROWS)
        with torch.autocast(pixels.device.type, enabled=False):
            precise = linear(patches, strong)
        return torch.cat([precise, linear(patches, weak)], dim=-1) + correction * self.spreads.sqrt()

    def of_flat_patches(self, colours: Tensor, channels: int) -> Tensor:
        """Return the linear path's first ``channels`` for patches of ``colours``, in their dtype and device."""
        rows = self.linear_path[:channels].to(colours.device).to(colours.dtype)
        with torch.autocast(colours.device.type, enabled=False):
            return F.linear(colours, rows.unflatten(1, (-1, 3)).sum(1))


class Synthesis(_Transform):
    """Maps latents back to pixels. The entropy model's last state tells it how much of each latent was sent."""

    def __init__(self, width: int, depth: int, coarse: int, context_width: int) -> None:
        super().__init__(width, depth)
        self.coarse = coarse
        self.lift = Conv(coarse, 4 * width)
        self.lift_state = Conv(context_width, 4 * width, gain=0)
        self.head = Conv(width, _HALF_VALUES, size=3, gain=0)  # overlaps its neighbours, to hide the grid

    def forward(self, latents: Tensor, state: Tensor, quality_indexes: Tensor) -> Tensor:
        (strong, weak), rows = latents.split(_PRECISE_ROWS, dim=-1), self.linear_path.split(_PRECISE_ROWS)
        with torch.autocast(latents.device.type, enabled=False):
            precise = strong @ rows[0]
        linear_estimate = to_patches(from_patches(precise + weak @ rows[1], PATCH), _HALF)
        features = self._features(linear_estimate, quality_indexes)
        coarse = (latents[..., : self.coarse] / self.spreads[: self.coarse]).to(features.dtype)
        features = features + from_patches(self.lift(coarse) + self.lift_state(state.to(features.dtype)), 2)
        return from_patches(linear_estimate + self.head(self.blocks(features)), _HALF)
