"""The entropy models of a model with its own methods. Outside a call of those methods they act as drop-in layers."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import torch
from compressai.entropy_models import GaussianConditional
from torch import Tensor

from torch_rcc.errors import ModelRefused, RCCError
from torch_rcc.plugin.base import floored
from torch_rcc.plugin.bottleneck import RCCEntropyBottleneck
from torch_rcc.plugin.conditional import RCCGaussianConditional
from torch_rcc.plugin.interception.coding_call import CURRENT, CodingCall, TransportReader
from torch_rcc.plugin.interception.forward_call import ForwardCall
from torch_rcc.plugin.interception.transport import TransportWriter
from torch_rcc.support.devices import cast_like


def _plus(x: Tensor, means: Tensor | None) -> Tensor:
    return x if means is None else x + means.to(x.device)


def _residuals(call: CodingCall, y: Tensor, means: Tensor | None) -> Tensor:
    return call.prepared(y) if means is None else call.prepared(y) - call.prepared(means)


_ROUNDING_ADVICE = (
    "it would train on rounding, and then be coded with noise. The model is converted, but only calls of the model "
    "itself are: in your training step call model(x), or self(x), and not its parts"
)


class InterceptingConditional(RCCGaussianConditional):
    """A Gaussian conditional whose methods act on the call that is under way."""

    rounding_advice = _ROUNDING_ADVICE

    def forward(
        self, inputs: Tensor, scales: Tensor, means: Tensor | None = None, training: bool | None = None
    ) -> tuple[Tensor, Tensor]:
        call = CURRENT.get()
        if isinstance(call, CodingCall):
            raise ModelRefused("it calls a Gaussian conditional's forward while it codes")
        if call is None:
            return super().forward(inputs, scales, means, training)
        with call.suspended():
            residuals, scales = inputs if means is None else inputs - means, scales.expand_as(inputs)
            step = call.note_conditional(self.channel, inputs, residuals, scales)
            if call.samples_at_layer(self.channel):
                draw = partial(self.sample, inputs, scales, means, pass_number=step.number)
                z, step.likelihoods = call.layer_sample(step, inputs, means, draw)
            else:
                z = inputs + call.noise_for(self.channel, residuals)
                step.likelihoods = call.plain_likelihoods(step, inputs, z, floored(scales), means)
            return z, step.likelihoods

    def build_indexes(self, scales: Tensor) -> Tensor:
        if not isinstance(call := CURRENT.get(), CodingCall):
            return super().build_indexes(scales)
        with call.suspended():
            return call.add_pass(self.channel, scales)

    def quantize(self, inputs: Tensor, mode: str, means: Tensor | None = None) -> Tensor:
        if (call := CURRENT.get()) is None:
            return super().quantize(inputs, mode, means)
        with call.suspended():
            if isinstance(call, ForwardCall):
                if not (call.holds_sample(inputs) or call.replaces_rounding):
                    return GaussianConditional.quantize(self, inputs, mode, means)
                has_sample, inputs = call.holds_sample(inputs), call.substituted(inputs)
                residuals = inputs if means is None else inputs - means
                noise = 0 if has_sample else call.noise_for(self.channel, residuals)
                return (residuals if mode == "symbols" else inputs) + noise
            residuals = _residuals(call, inputs, means)
            step = call.unsent_pass(residuals)
            sample = call.already_sent(residuals) if step is None else None
            if mode == "symbols":
                return call.symbols(residuals) if sample is None else sample
            if step is not None:  # its compress is still to come
                sample = call.send_alone(step, residuals, step.scales.reshape(residuals.shape), means)
            if sample is None or mode != "dequantize":
                raise ModelRefused(f"it calls quantize(mode={mode!r}) before it gives the scales to build_indexes")
            return _plus(sample.clone(), means)

    def dequantize(self, inputs: Tensor, means: Tensor | None = None, dtype: torch.dtype = torch.float) -> Tensor:  # type: ignore[override]
        return super().dequantize(inputs, means, dtype) if CURRENT.get() is None else _plus(inputs, means)

    def compress(self, inputs: Tensor, indexes: Tensor, means: Tensor | None = None) -> list[bytes]:
        if not isinstance(call := CURRENT.get(), CodingCall):
            return super().compress(inputs, indexes, means)
        with call.suspended():
            step, residuals = call.pass_of(indexes), _residuals(call, inputs, means)
            if step.strings is None or call.already_sent(residuals) is None:
                call.send_alone(step, residuals, call.scales_of(indexes), means)
            assert step.strings is not None
            return step.strings

    def decompress(
        self, strings: Sequence[bytes], indexes: Tensor, dtype: torch.dtype = torch.float, means: Tensor | None = None
    ) -> Tensor:
        if not isinstance(call := CURRENT.get(), CodingCall):
            return super().decompress(strings, indexes, dtype, means)
        with call.suspended():
            scales = call.scales_of(indexes)
            number = None if call.is_encoding else call.start_pass(scales, means)
            reader = TransportReader(call, self.channel, strings)
            sample = call.handed_out(reader.receive(floored(scales), pass_number=number))
            call.received += 1
            return _plus(sample, means)


class InterceptingBottleneck(RCCEntropyBottleneck):
    """An entropy bottleneck whose methods act on the call that is under way."""

    rounding_advice = _ROUNDING_ADVICE

    def _get_medians(self) -> Tensor:
        if (call := CURRENT.get()) is None:
            return super()._get_medians()
        if isinstance(call, ForwardCall):
            call.note_medians(self.channel, self.channels)
        return self.quantiles[:, :, 1:2]

    def forward(self, x: Tensor, training: bool | None = None) -> tuple[Tensor, Tensor]:
        if (call := CURRENT.get()) is None:
            return super().forward(x, training)
        if isinstance(call, CodingCall):  # the model wants the sample that it has sent, or will send
            strings = self.compress(x)
            z = self.decompress(strings, x.shape[2:])
            with call.suspended():
                return z, self.likelihoods(call.prepared(x), z)
        with call.suspended():
            self._check_shape(x)
            step = call.note_bottleneck(self.channel, x)
            medians = self.quantiles[:, 0, 1].view(-1, *[1] * (x.ndim - 2))
            if call.samples_at_layer(self.channel):
                z, step.likelihoods = call.layer_sample(step, x, medians, partial(self.sample, x))
            else:
                z = x + call.noise_for(self.channel, x - medians)
                step.likelihoods = self.likelihoods(x, z)
            return z, step.likelihoods

    def compress(self, x: Tensor) -> list[bytes]:
        if not isinstance(call := CURRENT.get(), CodingCall):
            return super().compress(x)
        with call.suspended():
            self._check_shape(x)
            for layer, earlier, strings in call.bottlenecks:
                if layer is self and earlier is x:
                    return strings
            writer, latent = TransportWriter(call.transport, self.channel), call.prepared(x)
            z = writer.send(
                latent, *(self._coding_prior(x.shape) if call.transport.is_real else self._training_prior(x))
            )
            if call.transport.likelihoods is not None:
                call.transport.likelihoods.append((self.channel.fixed_method, self.likelihoods(latent, z)))
            call.bottlenecks.append((self, x, writer.finish()))
            return call.bottlenecks[-1][2]

    def decompress(self, strings: Sequence[bytes], size: Sequence[int]) -> Tensor:
        if not isinstance(call := CURRENT.get(), CodingCall):
            return super().decompress(strings, size)
        with call.suspended():
            call.received += 1
            if (known := call.transport.recall(strings, self.channel)) is not None:
                return call.handed_out(known[0].sample)
            prior = self._coding_prior((len(strings), self.channels, *size))
            z = TransportReader(call, self.channel, strings).receive(*prior)
            return call.handed_out(z if call.is_portable else cast_like(z, self.quantiles))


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
