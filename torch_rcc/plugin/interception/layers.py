"""The entropy models of a model with its own methods. Outside a call of those they are the drop-in layers."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torch_rcc.calling import ModelRefused
from torch_rcc.plugin.base import floored
from torch_rcc.plugin.bottleneck import RCCEntropyBottleneck
from torch_rcc.plugin.conditional import RCCGaussianConditional
from torch_rcc.plugin.interception.call import CURRENT, CodingCall, Inlet
from torch_rcc.plugin.interception.training import ForwardCall
from torch_rcc.plugin.interception.wires import Line


def _plus(x: Tensor, means: Tensor | None) -> Tensor:
    return x if means is None else x + means.to(x.device)


def _residuals(call: CodingCall, y: Tensor, means: Tensor | None) -> Tensor:
    return call.prepared(y) if means is None else call.prepared(y) - call.prepared(means)


class InterceptingConditional(RCCGaussianConditional):
    def forward(
        self, inputs: Tensor, scales: Tensor, means: Tensor | None = None, training: bool | None = None
    ) -> tuple[Tensor, Tensor]:
        call = CURRENT.get()
        if isinstance(call, CodingCall):
            raise ModelRefused("it calls a Gaussian conditional's forward while it codes")
        if call is None:
            return super().forward(inputs, scales, means, training)
        with call.aside():
            residuals, scales = inputs if means is None else inputs - means, scales.expand_as(inputs)
            call.note_conditional(self.channel, residuals, scales)
            z = inputs + call.noise_for(self.channel, residuals)
            return z, self.channel.likelihoods(inputs, z, floored(scales), means)

    def build_indexes(self, scales: Tensor) -> Tensor:
        if not isinstance(call := CURRENT.get(), CodingCall):
            return super().build_indexes(scales)
        with call.aside():
            return call.number(self.channel, scales)

    def quantize(self, inputs: Tensor, mode: str, means: Tensor | None = None) -> Tensor:
        if (call := CURRENT.get()) is None:
            return super().quantize(inputs, mode, means)
        with call.aside():
            if isinstance(call, ForwardCall):
                residuals = inputs if means is None else inputs - means
                return (residuals if mode == "symbols" else inputs) + call.noise_for(self.channel, residuals)
            residuals = _residuals(call, inputs, means)
            offer = call.unsent_offer(residuals)
            sample = call.already_sent(residuals) if offer is None else None
            if mode == "symbols":
                return call.symbols(residuals) if sample is None else sample
            if offer is not None:  # its compress is still to come
                sample = call.send_alone(offer, residuals, offer.scales.reshape(residuals.shape), means)
            if sample is None or mode != "dequantize":
                raise ModelRefused(f"it calls quantize(mode={mode!r}) before it gives the scales to build_indexes")
            return _plus(sample.clone(), means)

    def dequantize(self, inputs: Tensor, means: Tensor | None = None, dtype: torch.dtype = torch.float) -> Tensor:  # type: ignore[override]
        return super().dequantize(inputs, means, dtype) if CURRENT.get() is None else _plus(inputs, means)

    def compress(self, inputs: Tensor, indexes: Tensor, means: Tensor | None = None) -> list[bytes]:
        if not isinstance(call := CURRENT.get(), CodingCall):
            return super().compress(inputs, indexes, means)
        with call.aside():
            offer, residuals = call.offer_of(indexes), _residuals(call, inputs, means)
            if offer.strings is None or call.already_sent(residuals) is None:
                call.send_alone(offer, residuals, call.scales_of(indexes), means)
            assert offer.strings is not None
            return offer.strings

    def decompress(
        self, strings: Sequence[bytes], indexes: Tensor, dtype: torch.dtype = torch.float, means: Tensor | None = None
    ) -> Tensor:
        if not isinstance(call := CURRENT.get(), CodingCall):
            return super().decompress(strings, indexes, dtype, means)
        with call.aside():
            scales = call.scales_of(indexes)
            if not call.is_encoding:
                call.start_pass(self.channel, scales, means)
            sample = call.handed_out(Inlet(call, self.channel, strings).receive(floored(scales)))
            call.received += 1
            return _plus(sample, means)


class InterceptingBottleneck(RCCEntropyBottleneck):
    def _get_medians(self) -> Tensor:
        if (call := CURRENT.get()) is None:
            return super()._get_medians()
        if isinstance(call, ForwardCall):
            call.note_medians(self.channel, self.channels)
        return self.quantiles[:, :, 1:2]

    def forward(self, x: Tensor, training: bool | None = None) -> tuple[Tensor, Tensor]:
        if (call := CURRENT.get()) is None:
            return super().forward(x, training)
        if isinstance(call, CodingCall):  # it wants the sample that it has sent, or will
            strings = self.compress(x)
            z = self.decompress(strings, x.shape[2:])
            with call.aside():
                return z, self.likelihoods(call.prepared(x), z)
        with call.aside():
            self._check_shape(x)
            call.note_bottleneck(self.channel, x)
            z = x + call.noise_for(self.channel, x - self.quantiles[:, 0, 1].view(-1, *[1] * (x.ndim - 2)))
            return z, self.likelihoods(x, z)

    def compress(self, x: Tensor) -> list[bytes]:
        if not isinstance(call := CURRENT.get(), CodingCall):
            return super().compress(x)
        with call.aside():
            self._check_shape(x)
            for layer, earlier, strings in call.bottlenecks:
                if layer is self and earlier is x:
                    return strings
            line, latent = Line(call.wire, self.channel), call.prepared(x)
            z = line.send(latent, *(self._coding_prior(x.shape) if call.wire.is_real else self._training_prior(x)))
            if call.wire.likelihoods is not None:
                call.wire.likelihoods.append((self.channel.fixed_method, self.likelihoods(latent, z)))
            call.bottlenecks.append((self, x, line.finish()))
            return call.bottlenecks[-1][2]

    def decompress(self, strings: Sequence[bytes], size: Sequence[int]) -> Tensor:
        if not isinstance(call := CURRENT.get(), CodingCall):
            return super().decompress(strings, size)
        with call.aside():
            call.received += 1
            if (known := call.wire.recall(strings)) is not None:
                return call.handed_out(known[0].sample)
            prior = self._coding_prior((len(strings), self.channels, *size))
            return call.handed_out(Inlet(call, self.channel, strings).receive(*prior))
