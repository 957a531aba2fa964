"""The compact model's entropy model: a hyper-latent, then six passes that each see all before them.

    hyper-latent ─► state ─► pass 1 ─► state ─► pass 2 ─► ... ─► pass 6
                               │                  │
                    channels 0-23, white    channels 0-23, black

A pass is one group of channels on one colour of a checkerboard. For each element it predicts a mean, a
scale and a gain. The gain multiplies what is sent, and closes where an element is too weak to be worth
its bits: reverse water-filling, which both sides can do since neither needs ``y`` for it.
"""

from collections.abc import Callable
from itertools import accumulate, pairwise
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from torch_rcc.channels.tensors import at_least_single
from torch_rcc.zoo.compact.transforms import QUALITIES
from torch_rcc.zoo.shared.conventions import HYPER_CHANNELS, latent_spreads
from torch_rcc.zoo.shared.layers import Conv, ResidualBlock, from_patches, to_patches

_LOG_SCALE_RANGE = (-4.0, 7.0)
_LEAST_LOG_GAIN = -5.0


class Prediction(NamedTuple):
    """The prior of one pass. ``(y[:, positions, channels] - means) * gains`` is sent, and has the scale ``scales``."""

    positions: Tensor
    channels: slice
    means: Tensor
    gains: Tensor
    scales: Tensor


def _describe(values: Tensor, residuals: Tensor, spreads: Tensor) -> Tensor:
    """Return a network's input features for some latents: their scaled values, and the log size of their residuals."""
    return torch.cat([values / spreads, 0.5 * torch.log1p(residuals * residuals)], dim=-1)


class CompactContextModel(nn.Module):
    """Makes the hyper-latent, and predicts each pass from it and from the passes before."""

    spreads: Tensor

    def __init__(self, width: int, groups: tuple[int, ...]) -> None:
        super().__init__()
        self.groups = [slice(start, stop) for start, stop in pairwise(accumulate(groups, initial=0))]
        sizes = [size for size in groups for _ in range(2)]
        self.register_buffer("spreads", latent_spreads(sum(groups)))
        self.hyper_stem = nn.Sequential(Conv(2 * sum(groups), width), ResidualBlock(width))
        self.hyper_head = Conv(4 * width, HYPER_CHANNELS)
        self.hyper_log_scales = nn.Parameter(torch.zeros(QUALITIES, 1, 1, HYPER_CHANNELS))
        self.hyper_lift = Conv(HYPER_CHANNELS, 4 * width)
        self.quality_bias = nn.Parameter(torch.zeros(QUALITIES, 1, 1, width))
        self.hyper_block = ResidualBlock(width)
        self.blocks = nn.ModuleList(ResidualBlock(width) for _ in sizes)
        self.heads = nn.ModuleList(Conv(width, 3 * size, gain=0) for size in sizes)
        self.embeddings = nn.ModuleList(Conv(2 * size, width, gain=0.5) for size in sizes[:-1])
        # The coarsest channels are nearly linear in their neighbours, and need more precision than the state has.
        self.interpolate = Conv(groups[0], groups[0], size=3, gain=0)

    def hyper_latent(self, y: Tensor) -> Tensor:
        return self.hyper_head(to_patches(self.hyper_stem(_describe(y, y, self.spreads)), 2))

    def hyper_scales(self, quality_indexes: Tensor, like: Tensor) -> Tensor:
        log_scales = self.hyper_log_scales[quality_indexes].to(like.device).to(like.dtype)
        return torch.exp(4 * log_scales).expand_as(like)  # the factor lets them learn as fast as they must

    def forward(self, hyper: Tensor, quality_indexes: Tensor, exchange: Callable[[Prediction], Tensor]) -> Tensor:
        """Return the decoded latents, in the dtype of ``hyper``.

        ``exchange`` sends or receives one pass, and returns the best estimate of what was sent.
        """
        state = from_patches(self.hyper_lift(hyper), 2)
        state = self.hyper_block(state + self.quality_bias[quality_indexes].to(state.device).to(state.dtype))
        batch, height, width, _ = state.shape
        colours = _checkerboard(height, width, state.device)
        decoded: list[Tensor] = []
        for group, channels in enumerate(self.groups):
            spreads = self.spreads[channels].to(hyper.device).to(hyper.dtype)
            values = hyper.new_zeros(batch, height * width, len(spreads))
            for colour, positions in enumerate(colours):
                number = 2 * group + colour
                state = self.blocks[number](state)
                outputs = self.heads[number](state.flatten(1, 2).index_select(1, positions))
                means, log_scales, gates = at_least_single(outputs).chunk(3, dim=-1)
                if number == 1:
                    nearby = self.interpolate((values / spreads).unflatten(1, (height, width)))
                    means = means + nearby.flatten(1, 2).index_select(1, positions)
                prediction = Prediction(positions, channels, means * spreads, *_gate(log_scales, gates, spreads))
                estimate = exchange(prediction)
                found = prediction.means + estimate / prediction.gains
                values = values.index_copy(1, positions, found)
                if number < len(self.embeddings):
                    update = self.embeddings[number](_describe(found, estimate, spreads))
                    state = state.flatten(1, 2).index_add(1, positions, update).view_as(state)
            decoded.append(values)
        return torch.cat(decoded, dim=-1).unflatten(1, (height, width))


def _gate(log_scales: Tensor, gates: Tensor, spreads: Tensor) -> tuple[Tensor, Tensor]:
    """Return the gains, and the scales after them. An untrained gate is half shut at about the noise's own scale."""
    log_scales = (log_scales + torch.log(spreads / 2)).clamp(*_LOG_SCALE_RANGE)
    log_gains = (0.5 * F.logsigmoid(2 * log_scales + gates + 1) + 0.15).clamp_min(_LEAST_LOG_GAIN)
    return log_gains.exp(), (log_scales + log_gains).exp()


def _checkerboard(height: int, width: int, device: torch.device) -> list[Tensor]:
    """Return the flat positions of each colour, for an even ``width``."""
    rows, pairs = torch.arange(height, device=device)[:, None], torch.arange(0, width, 2, device=device)
    return [(rows * width + pairs + (rows + colour) % 2).flatten() for colour in range(2)]
