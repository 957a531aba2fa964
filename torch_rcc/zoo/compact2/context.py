"""The entropy model of the latents: groups of channels, coarse to fine, in passes that each see all before them.

    hyper-latent ─► state ─► pass 1 ─► state ─► pass 2 ─► ... ─► state, for the synthesis

The first group takes three passes: a lattice, the rest of its checkerboard colour, and the other colour. Each later
group takes one pass per colour.
"""

from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from torch_rcc.channels.tensors import at_least_single
from torch_rcc.support.devices import cast_like
from torch_rcc.zoo.compact2.passes import Exchange, at, gated_prior, lattices
from torch_rcc.zoo.compact2.quality import QualityBias, magnification
from torch_rcc.zoo.compact2.transforms import CHANNELS
from torch_rcc.zoo.shared.conventions import HYPER_CHANNELS, latent_spreads
from torch_rcc.zoo.shared.layers import Conv, ResidualBlock, from_patches, to_patches

_POOL = 4  # the networks see the last group only as one magnitude for every so many channels


def _sizes(residuals: Tensor) -> Tensor:
    return 0.5 * torch.log1p(residuals * residuals)


def _pooled_sizes(residuals: Tensor) -> Tensor:
    return 0.5 * torch.log1p((residuals * residuals).unflatten(-1, (_POOL, -1)).sum(-2))


class DecodedPasses(NamedTuple):
    """The decoded latents, still in passes, and the entropy model's last state. An encoder need not join them."""

    groups: list[list[Tensor]]  # each one's decoded latents, by pass
    positions: Tensor
    state: Tensor

    def latents(self) -> Tensor:
        joined = torch.cat([torch.cat(passes, dim=1) for passes in self.groups], dim=-1)
        return joined.index_select(1, self.positions.argsort()).unflatten(1, self.state.shape[1:3])

    def normalised_state(self) -> Tensor:
        return F.rms_norm(at_least_single(self.state), self.state.shape[-1:], eps=1.0)


class ContextModel(nn.Module):
    """Makes the hyper-latent, and predicts each pass from it and from the passes before.

    ``groups`` are the sizes of the coarse groups. The other channels form one more, seen only by their magnitudes.
    """

    spreads: Tensor

    def __init__(self, width: int, groups: tuple[int, ...]) -> None:
        super().__init__()
        self.coarse, fine = sum(groups), CHANNELS - sum(groups)
        self.groups = [*groups, fine]
        sizes = [groups[0], *(size for size in self.groups for _ in range(2))]
        self.register_buffer("spreads", latent_spreads(CHANNELS))
        self.hyper_stem = Conv(2 * self.coarse, width)
        self.hyper_fine_stem = Conv(fine // _POOL, width, gain=0)
        self.hyper_mix = ResidualBlock(width)
        self.hyper_head = Conv(4 * width, HYPER_CHANNELS)
        self.hyper_lift = Conv(HYPER_CHANNELS, 4 * width)
        self.flat_embedding = Conv(1 + groups[0], width, gain=0)
        self.quality_bias = QualityBias(width)
        self.hyper_block = ResidualBlock(width)
        self.blocks = nn.ModuleList(ResidualBlock(width) for _ in sizes)
        self.heads = nn.ModuleList(Conv(width, 3 * size, gain=0) for size in sizes)
        self.embeddings = nn.ModuleList(Conv(2 * size, width, gain=0.5) for size in sizes[:-2])
        self.fine_embedding = Conv(fine // _POOL, width, gain=0.5)
        # The coarsest channels are nearly linear in their neighbours, and need more precision than the state has.
        self.interpolations = nn.ModuleList(Conv(groups[0], groups[0], size=3, gain=0) for _ in range(2))

    def hyper_latent(self, y: Tensor, quality_indexes: Tensor) -> Tensor:
        coarse, fine = y.split([self.coarse, self.groups[-1]], dim=-1)
        values = coarse / (self.spreads[: self.coarse] * magnification(quality_indexes)[..., None])
        features = self.hyper_stem(torch.cat([values, _sizes(coarse)], dim=-1))
        features = self.hyper_mix(features + self.hyper_fine_stem(_pooled_sizes(fine)))
        return at_least_single(self.hyper_head(to_patches(features, 2)))

    def pieces(self, y: Tensor) -> list[Tensor]:
        """Cut latents into the passes, in the order in which ``forward`` exchanges them."""
        passes = self._passes(y.shape[1], y.shape[2], y.device)
        groups = at(y, torch.cat(passes[0])).split(self.groups, dim=-1)
        return [
            piece
            for group, positions in zip(groups, passes, strict=True)
            for piece in group.split([len(part) for part in positions], dim=1)
        ]

    def forward(
        self, hyper: Tensor, flat: Tensor, known: Tensor, quality_indexes: Tensor, exchange: Exchange
    ) -> DecodedPasses:
        """Predict each pass, send or receive it by ``exchange``, and return the result in the dtype of ``hyper``.

        Where the mask ``flat`` holds, nothing is sent: the first group is ``known``, and the others are 0.
        """
        hints = torch.cat([flat.to(known.dtype), known / (self._units(quality_indexes)[0][:, None])], dim=-1) * flat
        state = from_patches(self.hyper_lift(hyper), 2) + self.flat_embedding(hints)
        state = self.hyper_block(state + self.quality_bias(quality_indexes).to(state.dtype))
        grid = state.shape[1:3]
        passes, number = self._passes(grid[0], grid[1], state.device), 0
        decoded: list[list[Tensor]] = []
        for spreads, units, group in zip(
            self._spreads(quality_indexes), self._units(quality_indexes), passes, strict=True
        ):
            found: list[Tensor] = []
            for positions in group:
                state = self.blocks[number](state)
                means, log_scales, gates = at_least_single(self.heads[number](at(state, positions))).chunk(3, dim=-1)
                if found and not decoded:
                    means = means + at(
                        self._interpolate(torch.cat(found, dim=1) / units, group, grid, number), positions
                    )
                prior = gated_prior(means * units, log_scales + torch.log(spreads / 2), gates)
                prior = prior.knowing(at(flat, positions), means.new_zeros(()) if decoded else at(known, positions))
                estimate = exchange(prior)
                found.append(prior.means + estimate / prior.gains)
                if number < len(self.embeddings):
                    update = self.embeddings[number](torch.cat([found[-1] / units, _sizes(estimate)], dim=-1))
                else:
                    update = self.fine_embedding(_pooled_sizes(estimate))
                state, number = state.flatten(1, 2).index_add(1, positions, update).view_as(state), number + 1
            decoded.append(found)
        return DecodedPasses(decoded, torch.cat(passes[0]), state)

    def _spreads(self, like: Tensor) -> tuple[Tensor, ...]:
        return cast_like(self.spreads, like).split(self.groups)

    def _units(self, quality_indexes: Tensor) -> list[Tensor]:
        """Return the typical size of each group's latents, of shape ``(batch, 1, channels)``."""
        return [spreads * magnification(quality_indexes) for spreads in self._spreads(quality_indexes)]

    def _passes(self, height: int, width: int, device: torch.device) -> list[list[Tensor]]:
        """Return the positions of each pass of each group. Joined, they are in one order for all groups."""
        lattice, rest, other = lattices(height, width, 2, device)
        return [[lattice, rest, other], *[[torch.cat([lattice, rest]), other]] * (len(self.groups) - 1)]

    def _interpolate(self, values: Tensor, passes: list[Tensor], grid: torch.Size, number: int) -> Tensor:
        """Predict the first group everywhere from the ``values`` of its first ``number`` passes."""
        known = values.new_zeros(len(values), grid.numel(), values.shape[2])
        known = known.index_copy(1, torch.cat(passes[:number]), values)
        with torch.autocast(values.device.type, enabled=False):
            return self.interpolations[number - 1](known.unflatten(1, grid))
