"""The prior of the hyper-latent. Each of three passes is predicted from the last, so flat areas cost little."""

import torch
from torch import Tensor, nn

from torch_rcc.channels.tensors import at_least_single
from torch_rcc.zoo.compact2.passes import Exchange, at, gated_prior, lattices
from torch_rcc.zoo.compact2.quality import QualityBias
from torch_rcc.zoo.shared.conventions import HYPER_CHANNELS
from torch_rcc.zoo.shared.layers import Conv

SPACING = 4  # of the first pass's lattice
_REACHES = (SPACING, 2)  # within which a position of the second and of the third pass has a known neighbour
PASSES = 1 + len(_REACHES)
_WIDTH = 96
_UNSENT_WEIGHT = 1 / 128  # of a neighbour that was not sent, where one that was sent weighs 1


class HyperPrior(nn.Module):
    """Predicts the hyper-latent in three passes: the first from the quality, and the others from decoded neighbours."""

    def __init__(self) -> None:
        super().__init__()
        self.first = QualityBias(3 * HYPER_CHANNELS)
        self.biases = nn.ModuleList(QualityBias(_WIDTH) for _ in _REACHES)
        self.stems = nn.ModuleList(Conv(2 * HYPER_CHANNELS, _WIDTH) for _ in _REACHES)
        self.heads = nn.ModuleList(Conv(_WIDTH, 4 * HYPER_CHANNELS, gain=0) for _ in _REACHES)

    def forward(self, flat: Tensor, quality_indexes: Tensor, exchange: Exchange) -> Tensor:
        """Return the decoded hyper-latent, ``(batch, height, width, channels)``, in the dtype of ``quality_indexes``.

        Where the mask ``flat`` holds, it is not sent.
        """
        height, width = flat.shape[1:3]
        values = quality_indexes.new_zeros(len(quality_indexes), height * width, HYPER_CHANNELS)
        known = quality_indexes.new_zeros(len(quality_indexes), height * width, 1)
        usual = (4 * self.first(quality_indexes)[:, 0]).chunk(3, dim=-1)  # the factor makes them learn faster
        for number, positions in enumerate(lattices(height, width, SPACING, quality_indexes.device)):
            means, log_scales, gates = (part.expand(-1, len(positions), -1) for part in usual)
            if number:
                moments = torch.cat([values * known, values * values * known, known], dim=-1)
                sums = at(_blur(moments.unflatten(1, (height, width)), _REACHES[number - 1]), positions)
                nearby, squares = (sums[..., :-1] / sums[..., -1:]).chunk(2, dim=-1)
                features = torch.cat([torch.asinh(nearby), torch.log(squares - nearby * nearby + 0.1) / 2], dim=-1)
                hidden = self.stems[number - 1](features) + self.biases[number - 1](quality_indexes)[:, 0]
                outputs = at_least_single(self.heads[number - 1](nn.functional.silu(hidden)))
                blend, shifts, log_scale_shifts, gate_shifts = outputs.chunk(4, dim=-1)
                means = means + shifts + (nearby - means) * (0.5 + blend)
                log_scales, gates = log_scales + log_scale_shifts, gates + gate_shifts
            unsent = at(flat, positions)
            prior = gated_prior(means, log_scales, gates).knowing(unsent, means)
            values = values.index_copy(1, positions, prior.means + exchange(prior) / prior.gains)
            known = known.index_copy(1, positions, 1 - (1 - _UNSENT_WEIGHT) * unsent.to(known.dtype))
        return values.unflatten(1, (height, width))


def _blur(values: Tensor, reach: int) -> Tensor:
    """Sum ``(batch, height, width, channels)`` under a tent that falls to 0 at ``reach``."""

    def tent(length: int) -> Tensor:
        places = torch.arange(length, dtype=values.dtype, device=values.device)
        return (reach - (places[:, None] - places).abs()).clamp_min(0)

    with torch.autocast(values.device.type, enabled=False):
        return tent(values.shape[2]) @ (tent(values.shape[1]) @ values.flatten(2)).view_as(values)
