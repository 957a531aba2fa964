"""Stand-ins for CompressAI's rANS classes. The encoders only end strings, and the decoder receives samples."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import torch
from compressai import ans
from torch import Tensor

from torch_rcc.channels import GatedChannel
from torch_rcc.errors import ModelRefused
from torch_rcc.plugin.base import floored
from torch_rcc.plugin.interception.coding_call import CURRENT, CodingCall, TransportReader, as_current, batch_items
from torch_rcc.plugin.interception.transport import SentPass
from torch_rcc.plugin.wavefront import Autoregression, has_stock_loops

_SPOT_CHECKS = 64


class BufferedChannelRansEncoder:
    """Replaces ``BufferedRansEncoder``. It counts the model's symbols, and checks some against the samples sent."""

    def __init__(self) -> None:
        self._count = 0

    def encode_with_indexes(self, symbols: Sequence[float], indexes: Sequence[int], *tables: Any) -> None:
        call: CodingCall = CURRENT.get()
        with call.suspended():
            for place in range(0, len(indexes), len(indexes) // _SPOT_CHECKS | 1):
                step = call.pass_of(torch.tensor(indexes[place]))
                sample = None if step.sample is None else step.sample.detach().flatten()
                if sample is None or abs(float(sample[int(indexes[place]) - step.first]) - symbols[place]) > 1e-4:
                    raise ModelRefused("the symbols that it gives to rANS are not those that quantize gave it")
        self._count += len(symbols)

    def flush(self) -> bytes:
        count, self._count = self._count, 0
        with CURRENT.get().suspended():
            return CURRENT.get().flush(count)


class ChannelRansEncoder:
    """Replaces ``RansEncoder``, which writes one string in one call."""

    def encode_with_indexes(self, *arguments: Any) -> bytes:
        encoder = BufferedChannelRansEncoder()
        encoder.encode_with_indexes(*arguments)
        return encoder.flush()


class ChannelRansDecoder:
    """Replaces ``RansDecoder``. It receives each pass when the model first asks for a part of it."""

    def set_stream(self, string: bytes) -> None:
        self._string, self._reader = string, None

    def decode_stream(self, indexes: Sequence[int], *tables: Any) -> Tensor:
        """Return the samples at ``indexes``. rANS gives a list, but a tensor keeps their precision and gradient."""
        call: CodingCall = CURRENT.get()
        with call.suspended():
            numbers = torch.as_tensor(indexes).long()
            step = call.pass_of(numbers)
            if step.sample is None:
                reader = self._reader = self._reader or TransportReader(call, step.channel, [self._string])  # type: ignore[assignment]
                number, items = call.start_pass(step.scales), batch_items(step.scales)
                step.sample = torch.cat([reader.receive(floored(item), pass_number=number) for item in items])
                call.received += 1
            values = step.sample.take(numbers.to(step.sample.device) - step.first)
            return call.handed_out(values.cpu() if call.is_portable else values)  # as a list would be

    def decode_with_indexes(self, string: bytes, *arguments: Any) -> Tensor:
        self.set_stream(string)
        return self.decode_stream(*arguments)


class ChannelEntropyCoder(ChannelRansEncoder, ChannelRansDecoder):
    """Replaces an entropy model's ``entropy_coder``, which both encodes and decodes."""


STAND_INS = (
    (ans.BufferedRansEncoder, BufferedChannelRansEncoder),
    (ans.RansEncoder, ChannelRansEncoder),
    (ans.RansDecoder, ChannelRansDecoder),
)


def replace_autoregressive_loop(model: Any) -> None:
    """Give a private copy wavefronts in place of CompressAI's ``_compress_ar`` and ``_decompress_ar``, if it has those.

    Those code one position at a time, which is slow and costs bytes for each. Existing files of the plain channels
    hold their passes in that order, so only a gated channel gets wavefronts.
    """
    loops: dict[str, Any] = {"_compress_ar": _compress_wavefronts, "_decompress_ar": _decompress_wavefronts}
    if has_stock_loops(model) and isinstance(model.gaussian_conditional.channel, GatedChannel):
        layers = Autoregression(model.context_prediction, model.entropy_parameters, model.gaussian_conditional)
        vars(model).update({name: partial(loop, layers) for name, loop in loops.items()})


def _compress_wavefronts(
    layers: Autoregression, y_hat: Tensor, params: Tensor, height: int, width: int, kernel_size: int, padding: int
) -> bytes:
    call: CodingCall = CURRENT.get()
    transport, inside = call.transport, (..., slice(padding, padding + height), slice(padding, padding + width))
    with call.suspended(), as_current(None):
        y = y_hat[inside].clone()
        if transport.is_real:
            (string,), z = layers.compress(y, params)
            likelihoods = None if transport.likelihoods is None else layers.likelihoods(y, z, params)
        else:
            string, (z, likelihoods) = transport.next_label(), layers.forward(y, params)
        if transport.likelihoods is not None and likelihoods is not None:
            transport.likelihoods.append((False, likelihoods))
        transport.passes[string] = [SentPass(layers.conditional.channel, z)]
    y_hat[inside] = z
    return string


def _decompress_wavefronts(
    layers: Autoregression,
    y_string: bytes,
    y_hat: Tensor,
    params: Tensor,
    height: int,
    width: int,
    kernel_size: int,
    padding: int,
) -> None:
    call: CodingCall = CURRENT.get()
    with call.suspended(), as_current(None):
        known = call.transport.recall([y_string], layers.conditional.channel)
        z = layers.decompress([y_string], params) if known is None else known[0].sample
    call.received += 1
    y_hat[..., padding : padding + height, padding : padding + width] = z
