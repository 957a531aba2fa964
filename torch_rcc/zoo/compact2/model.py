"""The ``compact2`` codec: transforms, an entropy model and the Gaussian channel."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from torch_rcc.channels import GaussianChannel
from torch_rcc.channels.tensors import at_least_single
from torch_rcc.errors import RCCError, check_number
from torch_rcc.support.devices import cast_like, portable, prior_device
from torch_rcc.support.qualities import DEFAULT_QUALITY
from torch_rcc.zoo.compact2.context import ContextModel, DecodedPasses
from torch_rcc.zoo.compact2.correction import CodingTrial, corrected
from torch_rcc.zoo.compact2.flat import FlatAreas
from torch_rcc.zoo.compact2.hyper import PASSES, SPACING, HyperPrior
from torch_rcc.zoo.compact2.passes import Exchange, PassPrior, at, lattices, without_faint_values
from torch_rcc.zoo.compact2.quality import QUALITIES, pixel_noise
from torch_rcc.zoo.compact2.transforms import Analysis, Synthesis
from torch_rcc.zoo.shared.conventions import MEAN_PIXEL, check_input, check_qualities
from torch_rcc.zoo.shared.scoring import ScoringSender

Send = Callable[[Tensor, Tensor], Tensor]


class Compact2Model(nn.Module):
    """A codec with the interface of a CompressAI model, and one more argument: ``quality``, any number from 1 to 12.

    Args:
        width: The number of features in the transforms, at 1/8 resolution.
        depths: The number of blocks in the analysis and in the synthesis.
        context_width: The number of features in the entropy model, at 1/16 resolution.
        groups: The coarse latent channels, in the groups in which they are sent. The rest of the 768 go last.
        corrects_patterns: Let the encoder correct the networks' errors on meshes, halftones and the like.
    """

    downsampling_factor = 32
    qualities = QUALITIES
    analysis_steps = ("g_a.forward", "context.hyper_latent")
    continuous_quality = trained_in_half = True
    corrects_patterns = False

    def __init__(
        self,
        width: int = 128,
        depths: Sequence[int] = (4, 8),
        context_width: int = 160,
        groups: Sequence[int] = (24, 72, 224),
        corrects_patterns: bool = False,
    ) -> None:
        super().__init__()
        self.options = {"width": width, "depths": list(depths), "context_width": context_width, "groups": list(groups)}
        if corrects_patterns:  # otherwise the option is left out, so that earlier releases can read the checkpoint
            self.corrects_patterns = self.options["corrects_patterns"] = True
        self.channel = GaussianChannel(method="trellis")
        self.g_a = Analysis(width, depths[0], sum(groups))
        self.g_s = Synthesis(width, depths[1], sum(groups), context_width)
        self.hyper_prior = HyperPrior()
        self.context = ContextModel(context_width, tuple(groups))

    def forward(self, x: Tensor, quality: float | Tensor = DEFAULT_QUALITY) -> dict[str, Any]:
        """Return ``x_hat`` and ``likelihoods`` for ``x``, ``(batch, 3, H, W)`` in [0, 1]. Items may vary in quality."""
        quality_indexes, sender = self._quality_indexes(quality, len(x)), ScoringSender(self.channel)
        flat = self._flat_areas(x)
        x_hat = self._synthesise(
            self._send(x, flat, quality_indexes, sender.send, sender.is_coding), flat, quality_indexes
        )
        streams = {
            "y": torch.cat(sender.likelihoods[PASSES:], dim=1),
            "z": torch.cat(sender.likelihoods[:PASSES], dim=1),
            "flat": flat.likelihoods(),
        }
        return {"x_hat": x_hat, "likelihoods": {name: value.float().to(x.device) for name, value in streams.items()}}

    @torch.no_grad()
    def compress(self, x: Tensor, quality: float = DEFAULT_QUALITY) -> dict[str, Any]:
        """Code ``x`` as two streams, the channel's strings and the maps of flat areas. Return them with the shape."""
        sender, flat = self.channel.sender(), self._flat_areas(x)
        self._send(x, flat, self._quality_indexes(quality, len(x)), sender.send, is_coding=True)
        shape = tuple(side // self.downsampling_factor for side in x.shape[2:])
        return {"strings": [sender.finish(), flat.pack()], "shape": shape}

    @torch.no_grad()
    def decompress(
        self, strings: list[list[bytes]], shape: Sequence[int], quality: float = DEFAULT_QUALITY
    ) -> dict[str, Tensor]:
        if len(strings) != 2 or len(strings[0]) != len(strings[1]):
            raise RCCError(f"the compact2 model writes two streams of one length, not {list(map(len, strings))}")
        receiver, quality_indexes = self.channel.receiver(strings[0]), self._quality_indexes(quality, len(strings[0]))
        flat = FlatAreas.unpack(strings[1], [2 * side for side in shape])
        decoded = self._walk(
            flat, portable(quality_indexes), lambda prior: _estimate(receiver.receive(prior.scales), prior.scales)
        )
        receiver.finish()
        return {"x_hat": self._synthesise(decoded, flat, quality_indexes).clamp_(0, 1)}

    def _flat_areas(self, x: Tensor) -> FlatAreas:
        check_input(x, self.downsampling_factor)
        return FlatAreas.find(x)

    def _quality_indexes(self, quality: float | Tensor, batch: int) -> Tensor:
        if isinstance(quality, Tensor):
            check_qualities(quality, QUALITIES, self.training)
            return (at_least_single(quality) - 1).float().expand(batch).to(self.g_a.spreads.device)
        quality_index = check_number("quality", quality, 1, QUALITIES) - 1
        return torch.full((batch,), quality_index, dtype=torch.float32, device=self.g_a.spreads.device)

    def _analyse(self, x: Tensor, quality_indexes: Tensor) -> tuple[Tensor, Tensor]:
        """Return the latent and the hyper-latent."""
        y = self.g_a(_in_noise_units(x.permute(0, 2, 3, 1), quality_indexes), quality_indexes)
        return y, self.context.hyper_latent(y, quality_indexes.to(y.dtype))

    def _send(self, x: Tensor, flat: FlatAreas, quality_indexes: Tensor, send: Send, is_coding: bool) -> DecodedPasses:
        """Send the latents of ``x``, and return them as the decoder gets them. While coding, priors are in float64."""
        if is_coding and self.corrects_patterns:
            trial = partial(self._try_coding, flat=flat, quality_indexes=quality_indexes)
            x = corrected(x, pixel_noise(quality_indexes), trial)
        y, hyper = self._analyse(x, quality_indexes)
        if is_coding and torch.is_grad_enabled():
            with torch.no_grad():  # as in ``compress``, whose products differ in their last bits
                coded_y, coded_hyper = self._analyse(x, quality_indexes)
            y, hyper = coded_y + (y - y.detach()), coded_hyper + (hyper - hyper.detach())
        if is_coding:  # subtracting the means promotes y to float64
            y, hyper, quality_indexes = y.to(prior_device(y.device)), portable(hyper), portable(quality_indexes)
        hyper_pieces = (at(hyper, part) for part in lattices(hyper.shape[1], hyper.shape[2], SPACING, hyper.device))
        pieces = iter([*hyper_pieces, *self.context.pieces(y)])

        def exchange(prior: PassPrior) -> Tensor:
            sent = (next(pieces) - prior.means) * prior.gains * (prior.scales > 0)
            return _estimate(
                send(without_faint_values(sent, prior.scales) if is_coding else sent, prior.scales), prior.scales
            )

        return self._walk(flat, quality_indexes, exchange)

    def _try_coding(self, x: Tensor, items: Tensor, flat: FlatAreas, quality_indexes: Tensor) -> CodingTrial:
        """Run ``x``, which stands for these ``items`` of the batch, without the channel's noise."""
        flat, quality_indexes = FlatAreas(flat.table[items]), quality_indexes[items]
        bits: list[Tensor] = []

        def send_exactly(y: Tensor, scales: Tensor) -> Tensor:
            bits.append(-self.channel.likelihoods(y, y, scales).log2().flatten(1).sum(1))
            return y

        decoded = self._send(x, flat, quality_indexes, send_exactly, is_coding=False)
        return CodingTrial(self._synthesise(decoded, flat, quality_indexes), torch.stack(bits).sum(0))

    def _walk(self, flat: FlatAreas, quality_indexes: Tensor, exchange: Exchange) -> DecodedPasses:
        hyper = self.hyper_prior(flat.hyper_mask.to(quality_indexes.device), quality_indexes, exchange)
        known = self.g_a.of_flat_patches(
            _in_noise_units(flat.colours(quality_indexes), quality_indexes), self.context.groups[0]
        )
        return self.context(hyper, flat.mask.to(quality_indexes.device), known, quality_indexes, exchange)

    def _synthesise(self, decoded: DecodedPasses, flat: FlatAreas, quality_indexes: Tensor) -> Tensor:
        like, latents, state = self.g_s.spreads, decoded.latents(), decoded.normalised_state()
        pixels = self.g_s(cast_like(latents, like), cast_like(state, like), quality_indexes)
        return flat.paint(pixels * pixel_noise(quality_indexes).to(pixels.dtype) + MEAN_PIXEL).permute(0, 3, 1, 2)


def _in_noise_units(pixels: Tensor, quality_indexes: Tensor) -> Tensor:
    return (pixels - MEAN_PIXEL) / pixel_noise(quality_indexes).to(pixels.dtype)


def _estimate(z: Tensor, scales: Tensor) -> Tensor:
    """Return the mean of what was sent, given ``z``. It silences the noise in dead elements."""
    signal = scales * scales
    return z * (signal / (signal + 1))
