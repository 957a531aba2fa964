"""The shipped architecture: a variable-rate codec that is small enough to train on a CPU."""

import math
from collections.abc import Callable, Sequence
from typing import Any, Literal

import torch
from torch import Tensor, nn

from torch_rcc.channels import GaussianChannel, UniformChannel
from torch_rcc.channels.tensors import at_least_single, beside
from torch_rcc.coding.header import ROUNDING_NOISE_SCALE
from torch_rcc.coding.settings import Method
from torch_rcc.devices import portable, prior_device
from torch_rcc.errors import RCCError, check_integer
from torch_rcc.zoo.context import HYPER_CHANNELS, ContextModel, Prediction
from torch_rcc.zoo.transforms import QUALITIES, Analysis, Synthesis

ChannelName = Literal["gaussian", "uniform", "rounding"]
DEFAULT_QUALITY = 4
MEAN_PIXEL = 0.45
# The noise, in pixel values, that minimises bpp + lambda * 255**2 * MSE at lambda = 0.002 and 0.07.
_NOISE_RANGE = (0.129, 0.0218)


class CompactModel(nn.Module):
    """Has the interface of a CompressAI model, with one more argument: ``quality``, from 1 to 8.

    Args:
        channel: ``"rounding"`` builds the same network on CompressAI's own entropy model, for comparison.
        width: Of the transforms, at 1/8 resolution.
        depths: The number of blocks in the analysis and in the synthesis.
        context_width: Of the entropy model, at 1/16 resolution.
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
        self.g_a = Analysis(width, depths[0], sum(groups))
        self.g_s = Synthesis(width, depths[1], sum(groups))
        self.context = ContextModel(context_width, tuple(groups))
        coarsest, finest = map(math.log, _NOISE_RANGE)
        self.register_buffer("pixel_noise", torch.linspace(coarsest, finest, QUALITIES).exp())

    def forward(self, x: Tensor, quality: int | Tensor = DEFAULT_QUALITY) -> dict[str, Any]:
        """``x`` is ``(batch, 3, H, W)`` in [0, 1]; ``quality`` may differ between batch items."""
        levels, likelihoods = self._levels(quality, len(x)), []
        noisy = self.channel.adds_noise
        send = (lambda y, scales: self.channel.add_noise(y)) if noisy else self.channel.sender().send

        def send_and_score(y: Tensor, scales: Tensor) -> Tensor:
            z = send(y, scales)
            likelihoods.append(self.channel.likelihoods(y, z, scales).flatten(1))
            return z

        x_hat = self._synthesise(self._send(x, levels, send_and_score, is_coding=not noisy), levels)
        streams = {"y": torch.cat(likelihoods[1:], dim=1), "z": likelihoods[0]}
        return {"x_hat": x_hat, "likelihoods": {name: beside(value, x) for name, value in streams.items()}}

    @torch.no_grad()
    def compress(self, x: Tensor, quality: int = DEFAULT_QUALITY) -> dict[str, Any]:
        sender = self.channel.sender()
        self._send(x, self._levels(quality, len(x)), sender.send, is_coding=True)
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
        receiver, levels = self.channel.receiver(strings[0]), self._levels(quality, len(strings[0]))
        like = torch.empty(len(levels), *shape, HYPER_CHANNELS, dtype=torch.float64, device=prior_device(levels.device))
        hyper = receiver.receive(self.context.hyper_scales(levels, like) * self.unit) / self.unit

        def exchange(prediction: Prediction) -> Tensor:
            return self._estimate(receiver.receive(prediction.scales * self.unit), prediction.scales)

        latents = self.context(hyper, levels, exchange)
        receiver.finish()
        return {"x_hat": self._synthesise(latents, levels).clamp_(0, 1)}

    def _levels(self, quality: int | Tensor, batch: int) -> Tensor:
        if isinstance(quality, Tensor):
            check_qualities(quality, QUALITIES)
            if quality.is_floating_point():
                raise RCCError(f"this model's qualities are whole numbers, not {quality.dtype}")
            return quality.long().expand(batch).to(self.pixel_noise.device) - 1
        return torch.full((batch,), check_integer("quality", quality, 1, QUALITIES) - 1, device=self.pixel_noise.device)

    def _send(self, x: Tensor, levels: Tensor, send: Callable[[Tensor, Tensor], Tensor], is_coding: bool) -> Tensor:
        """Return the latents as the decoder gets them. While coding, it predicts in float64."""
        check_input(x, self.downsampling_factor)
        y = self.g_a((x.permute(0, 2, 3, 1) - MEAN_PIXEL) / self.pixel_noise[levels].view(-1, 1, 1, 1), levels)
        hyper = at_least_single(self.context.hyper_latent(y))
        if is_coding:
            y, hyper = portable(y), portable(hyper)
        hyper = send(hyper * self.unit, self.context.hyper_scales(levels, hyper) * self.unit) / self.unit

        def exchange(prediction: Prediction) -> Tensor:
            values = y.flatten(1, 2)[..., prediction.channels].index_select(1, prediction.positions)
            sent = (values - prediction.means) * prediction.gains
            return self._estimate(send(sent * self.unit, prediction.scales * self.unit), prediction.scales)

        return self.context(hyper, levels, exchange)

    def _estimate(self, z: Tensor, scales: Tensor) -> Tensor:
        if self.channel_name != "gaussian":
            return z / self.unit
        signal = scales * scales  # the mean of y given z; it silences the noise in dead elements
        return z * (signal / (signal + 1))

    def _synthesise(self, latents: Tensor, levels: Tensor) -> Tensor:
        pixels = self.g_s(latents.to(self.pixel_noise.dtype).to(self.pixel_noise.device), levels)
        return (pixels * self.pixel_noise[levels].view(-1, 1, 1, 1) + MEAN_PIXEL).permute(0, 3, 1, 2)


def check_input(x: Tensor, multiple: int) -> None:
    if x.ndim != 4 or x.shape[1] != 3 or any(side % multiple for side in x.shape[2:]):
        raise RCCError(
            f"x has shape {tuple(x.shape)}; it must be (batch, 3, H, W), with H and W multiples of "
            f"{multiple}. ImageCodec takes any size"
        )


def check_qualities(qualities: Tensor, highest: int) -> None:
    """A compiled graph cannot read values, so it asserts instead."""
    in_range = ((qualities >= 1) & (qualities <= highest)).all()
    if torch.compiler.is_compiling():
        torch._assert_async(in_range, f"quality must be from 1 to {highest}")
    elif not in_range:
        raise RCCError(f"quality must be from 1 to {highest}, not {qualities.tolist()}")


def _make_channel(name: ChannelName, method: Method) -> Any:
    if name == "gaussian":
        return GaussianChannel(method=method)
    if name == "uniform":
        return UniformChannel(method)
    if name != "rounding":
        raise RCCError(f"unknown channel {name!r}; choose from gaussian, uniform, rounding")
    from torch_rcc.zoo.rounding import Rounding  # importing CompressAI takes seconds

    return Rounding()
