"""The ``compact`` codec: a variable-rate model that is small enough to train on a CPU."""

import math
from collections.abc import Callable, Sequence
from typing import Any, Literal

import torch
from torch import Tensor, nn

from torch_rcc.channels import GaussianChannel, UniformChannel
from torch_rcc.channels.tensors import at_least_single, beside
from torch_rcc.coding.header import ROUNDING_NOISE_SCALE
from torch_rcc.coding.settings import Method
from torch_rcc.errors import RCCError, check_integer
from torch_rcc.support.devices import cast_like, portable, prior_device
from torch_rcc.support.qualities import DEFAULT_QUALITY
from torch_rcc.zoo.compact.context import CompactContextModel, Prediction
from torch_rcc.zoo.compact.transforms import QUALITIES, CompactAnalysis, CompactSynthesis
from torch_rcc.zoo.shared.conventions import HYPER_CHANNELS, MEAN_PIXEL, check_input, check_qualities
from torch_rcc.zoo.shared.scoring import ScoringSender

ChannelName = Literal["gaussian", "uniform", "rounding"]
# The noise, in pixel values, that minimises bpp + lambda * 255**2 * MSE at lambda = 0.002 and 0.07.
_NOISE_RANGE = (0.129, 0.0218)


class CompactModel(nn.Module):
    """A codec with the interface of a CompressAI model, and one more argument: ``quality``, from 1 to 8.

    Args:
        channel: ``"rounding"`` builds the same network on CompressAI's own entropy model, for comparison.
        width: The number of features in the transforms, at 1/8 resolution.
        depths: The number of blocks in the analysis and in the synthesis.
        context_width: The number of features in the entropy model, at 1/16 resolution.
        groups: The latent channels, in the groups in which they are sent.
    """

    downsampling_factor = 32
    qualities = QUALITIES
    analysis_steps = ("g_a.forward", "context.hyper_latent")
    trained_in_half = True
    pixel_noise: Tensor

    def __init__(
        self,
        channel: ChannelName = "gaussian",
        method: Method = "hybrid",
        width: int = 128,
        depths: Sequence[int] = (4, 6),
        context_width: int = 160,
        groups: Sequence[int] = (24, 72, 224),
    ) -> None:
        super().__init__()
        self.options = {
            "width": width,
            "depths": list(depths),
            "context_width": context_width,
            "groups": list(groups),
        }
        self.channel_name = channel
        self.channel = _make_channel(channel, method)
        # Networks work in units of the noise's standard deviation; rounding works in steps.
        self.unit = 1.0 if channel == "gaussian" else ROUNDING_NOISE_SCALE
        self.g_a = CompactAnalysis(width, depths[0], sum(groups))
        self.g_s = CompactSynthesis(width, depths[1], sum(groups))
        self.context = CompactContextModel(context_width, tuple(groups))
        coarsest, finest = map(math.log, _NOISE_RANGE)
        self.register_buffer("pixel_noise", torch.linspace(coarsest, finest, QUALITIES).exp())

    def forward(self, x: Tensor, quality: int | Tensor = DEFAULT_QUALITY) -> dict[str, Any]:
        """Return ``x_hat`` and ``likelihoods`` for ``x``, ``(batch, 3, H, W)`` in [0, 1]. Items may vary in quality."""
        quality_indexes, sender = self._quality_indexes(quality, len(x)), ScoringSender(self.channel)
        x_hat = self._synthesise(self._send(x, quality_indexes, sender.send, sender.is_coding), quality_indexes)
        streams = {"y": torch.cat(sender.likelihoods[1:], dim=1), "z": sender.likelihoods[0]}
        return {"x_hat": x_hat, "likelihoods": {name: beside(value, x) for name, value in streams.items()}}

    @torch.no_grad()
    def compress(self, x: Tensor, quality: int = DEFAULT_QUALITY) -> dict[str, Any]:
        sender = self.channel.sender()
        self._send(x, self._quality_indexes(quality, len(x)), sender.send, is_coding=True)
        return {
            "strings": [sender.finish()],
            "shape": tuple(side // self.downsampling_factor for side in x.shape[2:]),
        }

    @torch.no_grad()
    def decompress(
        self, strings: list[list[bytes]], shape: Sequence[int], quality: int = DEFAULT_QUALITY
    ) -> dict[str, Tensor]:
        if len(strings) != 1:
            raise RCCError(f"the compact model writes one stream, not {len(strings)}")
        receiver, quality_indexes = self.channel.receiver(strings[0]), self._quality_indexes(quality, len(strings[0]))
        like = torch.empty(
            len(quality_indexes),
            *shape,
            HYPER_CHANNELS,
            dtype=torch.float64,
            device=prior_device(quality_indexes.device),
        )
        hyper = receiver.receive(self.context.hyper_scales(quality_indexes, like) * self.unit) / self.unit

        def exchange(prediction: Prediction) -> Tensor:
            return self._estimate(receiver.receive(prediction.scales * self.unit), prediction.scales)

        latents = self.context(hyper, quality_indexes, exchange)
        receiver.finish()
        return {"x_hat": self._synthesise(latents, quality_indexes).clamp_(0, 1)}

    def _quality_indexes(self, quality: int | Tensor, batch: int) -> Tensor:
        if isinstance(quality, Tensor):
            check_qualities(quality, QUALITIES, self.training)
            if quality.is_floating_point():
                raise RCCError(f"this model's qualities are whole numbers, not {quality.dtype}")
            return quality.long().expand(batch).to(self.pixel_noise.device) - 1
        return torch.full((batch,), check_integer("quality", quality, 1, QUALITIES) - 1, device=self.pixel_noise.device)

    def _send(
        self, x: Tensor, quality_indexes: Tensor, send: Callable[[Tensor, Tensor], Tensor], is_coding: bool
    ) -> Tensor:
        """Send the latents of ``x``, and return them as the decoder gets them. While coding, priors are in float64."""
        check_input(x, self.downsampling_factor)
        y = self.g_a(
            (x.permute(0, 2, 3, 1) - MEAN_PIXEL) / self.pixel_noise[quality_indexes].view(-1, 1, 1, 1), quality_indexes
        )
        hyper = at_least_single(self.context.hyper_latent(y))
        if is_coding:
            y, hyper = portable(y), portable(hyper)
        hyper = send(hyper * self.unit, self.context.hyper_scales(quality_indexes, hyper) * self.unit) / self.unit

        def exchange(prediction: Prediction) -> Tensor:
            values = y.flatten(1, 2)[..., prediction.channels].index_select(1, prediction.positions)
            sent = (values - prediction.means) * prediction.gains
            return self._estimate(send(sent * self.unit, prediction.scales * self.unit), prediction.scales)

        return self.context(hyper, quality_indexes, exchange)

    def _estimate(self, z: Tensor, scales: Tensor) -> Tensor:
        if self.channel_name != "gaussian":
            return z / self.unit
        signal = scales * scales  # the mean of y given z; it silences the noise in dead elements
        return z * (signal / (signal + 1))

    def _synthesise(self, latents: Tensor, quality_indexes: Tensor) -> Tensor:
        pixels = self.g_s(cast_like(latents, self.pixel_noise), quality_indexes)
        return (pixels * self.pixel_noise[quality_indexes].view(-1, 1, 1, 1) + MEAN_PIXEL).permute(0, 3, 1, 2)


def _make_channel(name: ChannelName, method: Method) -> Any:
    if name == "gaussian":
        return GaussianChannel(method=method)
    if name == "uniform":
        return UniformChannel(method)
    if name != "rounding":
        raise RCCError(f"unknown channel {name!r}; choose from gaussian, uniform, rounding")
    from torch_rcc.zoo.compact.rounding import Rounding  # importing CompressAI takes seconds

    return Rounding()
