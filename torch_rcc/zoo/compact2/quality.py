"""What a continuous quality means to the networks. A *quality index* is the quality less 1."""

import torch
from torch import Tensor, nn

from torch_rcc.support.devices import cast_like

QUALITIES = 12
# The log of the noise, in pixel values, at quality 1 and its fall per quality: as in the compact model, continued.
_LOG_NOISE, _LOG_STEP = -2.048, 0.254
_MIDDLE_INDEX = 3.0


def pixel_noise(quality_indexes: Tensor) -> Tensor:
    """Return the channel's noise in pixel values, of shape ``(batch, 1, 1, 1)``."""
    return torch.exp(_LOG_NOISE - _LOG_STEP * quality_indexes).view(-1, 1, 1, 1)


def magnification(quality_indexes: Tensor) -> Tensor:
    """Return how much larger latents are than at a middle quality, of shape ``(batch, 1, 1)``."""
    return torch.exp(_LOG_STEP * (quality_indexes - _MIDDLE_INDEX)).view(-1, 1, 1)


class QualityBias(nn.Module):
    """A learned vector for each whole quality, and straight lines between them."""

    def __init__(self, channels: int) -> None:
        super().__init__()
        self.knots = nn.Parameter(torch.zeros(QUALITIES, channels))

    def forward(self, quality_indexes: Tensor) -> Tensor:
        """Return shape ``(batch, 1, 1, channels)``, in the dtype and on the device of ``quality_indexes``."""
        distances = quality_indexes[:, None, None] - torch.arange(QUALITIES, device=quality_indexes.device)[:, None]
        knots = cast_like(self.knots, quality_indexes)
        return ((1 - distances.abs()).clamp_min(0) * knots).sum(1)[:, None, None]
