"""``forward``, ``compress`` and ``decompress`` for CompressAI's hyperprior families, once converted.

The stock methods predict scales in float32, and the autoregressive ones round and drive rANS themselves.
"""

from collections.abc import Sequence
from typing import Any

import torch
from compressai.layers import GDN
from compressai.ops import LowerBound, NonNegativeParametrizer
from torch import Tensor, nn

from torch_rcc.errors import RCCError
from torch_rcc.plugin.advice import advising_to_pad, padding_advice
from torch_rcc.plugin.bottleneck import RCCEntropyBottleneck
from torch_rcc.plugin.conditional import RCCGaussianConditional
from torch_rcc.plugin.portable import follow
from torch_rcc.plugin.wavefront import Autoregression


def _check_padded(x: Tensor, y: Tensor, side: Tensor) -> None:
    if side.shape[2:] != y.shape[2:]:
        raise padding_advice(x)


def _is_stock_stack(transform: nn.Module) -> bool:
    """Tell whether a transform has only GDN and convolutions larger than 1x1, which take any memory layout."""
    kinds = (nn.Sequential, GDN, NonNegativeParametrizer, LowerBound)
    return all(
        type(each) in kinds or (type(each) is nn.Conv2d and min(each.kernel_size) > 1) for each in transform.modules()
    )


class MeanScaleMethods(nn.Module):
    """The methods of ``MeanScaleHyperprior``, whose hyper-latent predicts scales and means."""

    g_a: nn.Module
    g_s: nn.Module
    h_a: nn.Module
    h_s: nn.Module
    entropy_bottleneck: RCCEntropyBottleneck
    gaussian_conditional: RCCGaussianConditional

    def forward(self, x: Tensor) -> dict[str, Any]:
        y = self.g_a(x) if self.entropy_bottleneck.channel.adds_noise else self._analyse(x)
        hyper, hyper_likelihoods = self.entropy_bottleneck(self._hyper_latent(y))
        channel = self.entropy_bottleneck.channel
        side = follow(self.h_s, hyper if channel.adds_noise else channel.for_priors(hyper))
        _check_padded(x, y, side)
        z, likelihoods = self._sample(y, side)
        return {"x_hat": self.g_s(z), "likelihoods": {"y": likelihoods, "z": hyper_likelihoods}}

    @torch.no_grad()
    def compress(self, x: Tensor) -> dict[str, Any]:
        y = self._analyse(x)
        hyper = self._hyper_latent(y)
        hyper_strings, hyper_sample = self.entropy_bottleneck.strings_and_sample(hyper)
        side = self._side(hyper_sample)
        _check_padded(x, y, side)
        return {"strings": [self._send(y, side), hyper_strings], "shape": hyper.shape[2:]}

    @torch.no_grad()
    def decompress(self, strings: list[list[bytes]], shape: Sequence[int]) -> dict[str, Tensor]:
        if len(strings) != 2:
            raise RCCError(f"a hyperprior model writes two streams, not {len(strings)}")
        side = self._side(self.entropy_bottleneck.decompress(strings[1], shape))
        return {"x_hat": self.g_s(self._receive(strings[0], side)).clamp_(0, 1)}

    def _analyse(self, x: Tensor) -> Tensor:
        """Return the latents that are coded. CompressAI's own layers are faster with the channels last."""
        if x.ndim != 4 or not x.is_cpu or x.requires_grad or not _is_stock_stack(self.g_a):
            return self.g_a(x)
        return self.g_a(x.contiguous(memory_format=torch.channels_last)).contiguous()

    def _hyper_latent(self, y: Tensor) -> Tensor:
        return self.h_a(y)

    def _side(self, hyper_sample: Tensor) -> Tensor:
        return follow(self.h_s, self.entropy_bottleneck.channel.for_priors(hyper_sample))

    def _split(self, side: Tensor) -> tuple[Tensor, Tensor | None]:
        scales, means = side.chunk(2, 1)
        return scales, means

    def _sample(self, y: Tensor, side: Tensor) -> tuple[Tensor, Tensor]:
        return self.gaussian_conditional(y, *self._split(side))

    def _send(self, y: Tensor, side: Tensor) -> list[bytes]:
        return self.gaussian_conditional.compress(y, *self._split(side))

    def _receive(self, strings: list[bytes], side: Tensor) -> Tensor:
        conditional = self.gaussian_conditional
        prior = conditional.prior(*self._split(side))
        return conditional.as_model_tensor(conditional.channel.decompress(strings, *prior))


class ScaleMethods(MeanScaleMethods):
    """The methods of ``ScaleHyperprior``, whose hyper-latent predicts only scales."""

    def _hyper_latent(self, y: Tensor) -> Tensor:
        return self.h_a(y.abs())

    def _split(self, side: Tensor) -> tuple[Tensor, Tensor | None]:
        return side, None


class AutoregressiveMethods(MeanScaleMethods):
    """The methods of ``JointAutoregressiveHierarchicalPriors``, which code one wavefront at a time."""

    context_prediction: nn.Module
    entropy_parameters: nn.Module

    def _autoregression(self) -> Autoregression:
        return Autoregression(self.context_prediction, self.entropy_parameters, self.gaussian_conditional)

    def _sample(self, y: Tensor, side: Tensor) -> tuple[Tensor, Tensor]:
        return self._autoregression().forward(y, side)

    def _send(self, y: Tensor, side: Tensor) -> list[bytes]:
        return self._autoregression().compress(y, side)[0]

    def _receive(self, strings: list[bytes], side: Tensor) -> Tensor:
        return self._autoregression().decompress(strings, side)


class StockMethods(nn.Module):
    """Keeps a model's own methods, which only call its entropy models or latent codec, and adds advice on padding."""

    def forward(self, x: Tensor) -> dict[str, Any]:
        with advising_to_pad(x):
            return super().forward(x)

    @torch.no_grad()
    def compress(self, x: Tensor) -> dict[str, Any]:
        with advising_to_pad(x):
            return super().compress(x)  # type: ignore[misc]

    @torch.no_grad()
    def decompress(self, *args: Any, **kwargs: Any) -> dict[str, Any]:
        return super().decompress(*args, **kwargs)  # type: ignore[misc]


class FactorizedMethods(StockMethods):
    """The methods of ``FactorizedPrior``, which has no hyper-latent."""

    g_a: nn.Module
    entropy_bottleneck: RCCEntropyBottleneck

    @torch.no_grad()
    def compress(self, x: Tensor) -> dict[str, Any]:
        """Encode ``x``. The stock method's ``shape`` keeps only two sides, which fails in one or three dimensions."""
        y = self.g_a(x)
        return {"strings": [self.entropy_bottleneck.compress(y)], "shape": y.shape[2:]}
