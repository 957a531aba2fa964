"""The ``compact2`` codec: transforms, an entropy model and the Gaussian channel."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from torch_rcc.channels import GaussianChannel
from torch_rcc.devices import portable, prior_device
from torch_rcc.errors import RCCError, check_number
from torch_rcc.zoo.compact import DEFAULT_QUALITY, MEAN_PIXEL, check_input, check_qualities
from torch_rcc.zoo.compact2.context import ContextModel, Walked
from torch_rcc.zoo.compact2.flat import FlatAreas
from torch_rcc.zoo.compact2.hyper import PASSES, SPACING, HyperPrior
from torch_rcc.zoo.compact2.passes import Exchange, Prior, at, hushed, lattices
from torch_rcc.zoo.compact2.quality import QUALITIES, pixel_noise
from torch_rcc.zoo.compact2.transforms import Analysis, Synthesis

Send = Callable[[Tensor, Tensor], Tensor]


class Compact2Model(nn.Module):
    """Has the interface of a CompressAI model, with one more argument: ``quality``, any number from 1 to 12.

    Args:
        width: Of the transforms, at 1/8 resolution.
        depths: The number of blocks in the analysis and in the synthesis.
        context_width: Of the entropy model, at 1/16 resolution.
        groups: The coarse latent channels, in the groups in which they are sent. The rest of the 768 go last.
    """

    downsampling_factor = 32
    qualities = QUALITIES
    analysis_steps = ("g_a.forward", "context.hyper_latent")
    continuous_quality = trained_in_half = True

    def __init__(
        self,
        width: int = 128,
        depths: Sequence[int] = (4, 8),
        context_width: int = 160,
        groups: Sequence[int] = (24, 72, 224),
    ) -> None:
        super().__init__()
        self.options = {"width": width, "depths": list(depths), "context_width": context_width, "groups": list(groups)}
        self.channel = GaussianChannel(method="trellis")
        self.g_a = Analysis(width, depths[0], sum(groups))
        self.g_s = Synthesis(width, depths[1], sum(groups), context_width)
        self.hyper_prior = HyperPrior()
        self.context = ContextModel(context_width, tuple(groups))

    def forward(self, x: Tensor, quality: float | Tensor = DEFAULT_QUALITY) -> dict[str, Any]:
        """``x`` is ``(batch, 3, H, W)`` in [0, 1]; ``quality`` may differ between batch items."""
        levels, likelihoods = self._levels(quality, len(x)), []
        noisy = self.channel.adds_noise
        send = (lambda y, scales: self.channel.add_noise(y)) if noisy else self.channel.sender().send

        def send_and_score(y: Tensor, scales: Tensor) -> Tensor:
            z = send(y, scales)
            likelihoods.append(self.channel.likelihoods(y, z, scales).flatten(1))
            return z

        flat = self._flat_areas(x)
        x_hat = self._synthesise(self._send(x, flat, levels, send_and_score, is_coding=not noisy), flat, levels)
        streams = {
            "y": torch.cat(likelihoods[PASSES:], dim=1),
            "z": torch.cat(likelihoods[:PASSES], dim=1),
            "flat": flat.likelihoods(),
        }
        return {"x_hat": x_hat, "likelihoods": {name: value.float().to(x.device) for name, value in streams.items()}}

    @torch.no_grad()
    def compress(self, x: Tensor, quality: float = DEFAULT_QUALITY) -> dict[str, Any]:
        """The streams are the channel's strings, and the maps of flat areas."""
        sender, flat = self.channel.sender(), self._flat_areas(x)
        self._send(x, flat, self._levels(quality, len(x)), sender.send, is_coding=True)
        shape = tuple(side // self.downsampling_factor for side in x.shape[2:])
        return {"strings": [sender.finish(), flat.pack()], "shape": shape}

    @torch.no_grad()
    def decompress(
        self, strings: list[list[bytes]], shape: Sequence[int], quality: float = DEFAULT_QUALITY
    ) -> dict[str, Tensor]:
        if len(strings) != 2 or len(strings[0]) != len(strings[1]):
            raise RCCError(f"the compact2 model writes two streams of one length, not {list(map(len, strings))}")
        receiver, levels = self.channel.receiver(strings[0]), self._levels(quality, len(strings[0]))
        flat = FlatAreas.unpack(strings[1], [2 * side for side in shape])
        decoded = self._walk(
            flat, portable(levels), lambda prior: _estimate(receiver.receive(prior.scales), prior.scales)
        )
        receiver.finish()
        return {"x_hat": self._synthesise(decoded, flat, levels).clamp_(0, 1)}

    def _flat_areas(self, x: Tensor) -> FlatAreas:
        check_input(x, self.downsampling_factor)
        return FlatAreas.find(x)

    def _levels(self, quality: float | Tensor, batch: int) -> Tensor:
        if isinstance(quality, Tensor):
            check_qualities(quality, QUALITIES)
            return quality.float().expand(batch).to(self.g_a.spreads.device) - 1
        level = check_number("quality", quality, 1, QUALITIES) - 1
        return torch.full((batch,), level, dtype=torch.float32, device=self.g_a.spreads.device)

    def _send(self, x: Tensor, flat: FlatAreas, levels: Tensor, send: Send, is_coding: bool) -> Walked:
        """Return what the decoder gets. While coding, it predicts in float64."""
        y = self.g_a(_in_noise_units(x.permute(0, 2, 3, 1), levels), levels)
        hyper = self.context.hyper_latent(y, levels.to(y.dtype))
        if is_coding:
            y, hyper, levels = y.to(prior_device(y.device)), portable(hyper), portable(levels)  # the means promote y
        hyper_pieces = (at(hyper, part) for part in lattices(hyper.shape[1], hyper.shape[2], SPACING, hyper.device))
        pieces = iter([*hyper_pieces, *self.context.pieces(y)])

        def exchange(prior: Prior) -> Tensor:
            sent = (next(pieces) - prior.means) * prior.gains * (prior.scales > 0)
            return _estimate(send(hushed(sent, prior.scales) if is_coding else sent, prior.scales), prior.scales)

        return self._walk(flat, levels, exchange)

    def _walk(self, flat: FlatAreas, levels: Tensor, exchange: Exchange) -> Walked:
        hyper = self.hyper_prior(flat.hyper_mask.to(levels.device), levels, exchange)
        known = self.g_a.of_flat_patches(_in_noise_units(flat.colours(levels), levels), self.context.groups[0])
        return self.context(hyper, flat.mask.to(levels.device), known, levels, exchange)

    def _synthesise(self, decoded: Walked, flat: FlatAreas, levels: Tensor) -> Tensor:
        like, latents, state = self.g_s.spreads, decoded.latents(), decoded.normalised_state()
        pixels = self.g_s(latents.to(like.dtype).to(like.device), state.to(like.dtype).to(like.device), levels)
        return flat.paint(pixels * pixel_noise(levels).to(pixels.dtype) + MEAN_PIXEL).permute(0, 3, 1, 2)


def _in_noise_units(pixels: Tensor, levels: Tensor) -> Tensor:
    return (pixels - MEAN_PIXEL) / pixel_noise(levels).to(pixels.dtype)


def _estimate(z: Tensor, scales: Tensor) -> Tensor:
    """Return the mean of what was sent, given ``z``. It silences the noise in dead elements."""
    signal = scales * scales
    return z * (signal / (signal + 1))
