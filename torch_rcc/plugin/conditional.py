"""CompressAI's ``GaussianConditional``, through a channel."""

from collections.abc import Sequence
from typing import Any

import torch
from compressai.entropy_models import GaussianConditional
from torch import Tensor

from torch_rcc.channels import Channel
from torch_rcc.errors import RCCError
from torch_rcc.plugin.advice import warn_of_rounding, watched
from torch_rcc.plugin.base import ChannelOwner, floored
from torch_rcc.support.devices import cast_like, portable


class RCCGaussianConditional(ChannelOwner, GaussianConditional):
    """A ``GaussianConditional`` that codes through its further argument ``channel``. It needs no ``update()``.

    The default channel is Gaussian, with the noise power of rounding.
    """

    scale_bound: Tensor

    def __init__(self, scale_table: Any = None, *args: Any, channel: Channel | None = None, **kwargs: Any) -> None:
        super().__init__(scale_table, *args, **kwargs)
        self.set_channel(channel)

    def forward(
        self, inputs: Tensor, scales: Tensor, means: Tensor | None = None, training: bool | None = None
    ) -> tuple[Tensor, Tensor]:
        z, likelihoods = self.sample(inputs, scales, means, training)
        return watched(self, z), likelihoods

    def sample(
        self, y: Tensor, scales: Tensor, means: Tensor | None, training: Any = None, pass_number: int | None = None
    ) -> tuple[Tensor, Tensor]:
        """Return the sample and its likelihoods, as ``forward`` does."""
        scales, means = self.prior(scales.expand_as(y), means)
        if self._adds_noise(training):
            return self.channel.draw_and_score(y, scales, means, pass_number)
        z = cast_like(self.channel.sender().send(y, portable(scales), means, pass_number=pass_number), y)
        return z, self.likelihoods(y, z, scales, means, pass_number)

    def prior(self, scales: Tensor, means: Tensor | None) -> tuple[Tensor, Tensor | None]:
        """Return a network's outputs as a channel takes them: scales above a floor, and one shape."""
        return self.build_indexes(scales), None if means is None else means.expand_as(scales)

    def likelihoods(
        self, y: Tensor, z: Tensor, scales: Tensor, means: Tensor | None, pass_number: int | None = None
    ) -> Tensor:
        if scales.dtype == torch.float64:  # from a portable prediction
            scales, means = _at_least_single_like(scales, y), None if means is None else _at_least_single_like(means, y)
        return self.channel.likelihoods(y, z, scales, means, pass_number)

    def build_indexes(self, scales: Tensor) -> Tensor:
        """Return the floored scales themselves, since CompressAI's models pass nothing else to ``compress``."""
        if not scales.is_floating_point():
            raise RCCError(f"expected scales, or the result of this layer's build_indexes, not {scales.dtype}")
        return floored(scales)

    def compress(self, inputs: Tensor, indexes: Tensor, means: Tensor | None = None) -> list[bytes]:
        return self.channel.compress(inputs, *self.prior(indexes, means))

    def decompress(
        self,
        strings: Sequence[bytes],
        indexes: Tensor,
        dtype: torch.dtype = torch.float,
        means: Tensor | None = None,
    ) -> Tensor:
        scales, expanded = self.prior(indexes, means)
        z = self.channel.decompress(strings, portable(scales), expanded)
        return z.to(dtype if means is None else means.dtype).to(indexes.device)

    def as_model_tensor(self, z: Tensor) -> Tensor:
        """Return a decoded sample in the dtype and on the device of the model around this layer."""
        return cast_like(z, self.scale_bound)

    def quantize(self, inputs: Tensor, mode: str, means: Tensor | None = None) -> Tensor:
        if mode != "noise":
            raise RCCError(
                f"quantize(mode={mode!r}) would round, and a channel does not; use the layer's output, or pass the "
                "whole model to torch_rcc.convert and call its forward, compress or decompress"
            )
        return self.channel.add_noise(inputs, means)

    def dequantize(self, inputs: Tensor, means: Tensor | None = None, dtype: torch.dtype = torch.float) -> Tensor:
        warn_of_rounding(self, "the model dequantizes symbols that do not come from its")
        return GaussianConditional.dequantize(inputs, means, dtype)


def _at_least_single_like(x: Tensor, y: Tensor) -> Tensor:
    return x.to(torch.promote_types(y.dtype, torch.float32)).to(y.device)
