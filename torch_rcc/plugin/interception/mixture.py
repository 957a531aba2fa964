"""CompressAI's ``GaussianMixtureConditional``, through a channel whose prior has the mixture's mean and variance."""

from typing import Any

import torch
from torch import Tensor

from torch_rcc.errors import RCCError
from torch_rcc.plugin.base import floored
from torch_rcc.plugin.interception.layers import InterceptingConditional


class InterceptingMixture(InterceptingConditional):
    """A mixture of ``K`` Gaussians, whose parameters are joined along dimension 1. All three kinds of them learn."""

    K: int

    def moments(self, scales: Tensor, means: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
        """Return the mixture's standard deviation and mean."""
        scales, means, weights = (each.unflatten(1, (self.K, -1)) for each in (floored(scales), means, weights))
        weights = weights / weights.sum(1, keepdim=True)
        mean = (weights * means).sum(1)
        return (weights * (scales.square() + (means - mean[:, None]).square())).sum(1).sqrt(), mean

    def forward(  # type: ignore[override]
        self, inputs: Tensor, scales: Tensor, means: Tensor, weights: Tensor, training: bool | None = None
    ) -> tuple[Tensor, Tensor]:
        return super().forward(inputs, *self.moments(scales, means, weights), training)

    def compress(self, y: Tensor, scales: Tensor, means: Tensor, weights: Tensor) -> tuple[Any, Tensor]:  # type: ignore[override]
        """Return the string and the sample, in CompressAI's form. Its largest value and its bitmap are not needed."""
        if len(y) != 1:
            raise RCCError(f"a Gaussian mixture codes one batch item at a time, not {len(y)}")
        deviations, mean = self.moments(scales, means, weights)
        indexes = self.build_indexes(deviations)
        strings = super().compress(y, indexes, mean)
        return (strings[0], 0, torch.zeros(0, dtype=torch.int64)), super().decompress(strings, indexes, means=mean)

    def decompress(  # type: ignore[override]
        self, strings: bytes, abs_max: int, zero_bitmap: Tensor, scales: Tensor, means: Tensor, weights: Tensor
    ) -> Tensor:
        deviations, mean = self.moments(scales, means, weights)
        return super().decompress([strings], self.build_indexes(deviations), means=mean)
