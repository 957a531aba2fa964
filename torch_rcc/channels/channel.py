"""The base of the channels of fixed noise, for latents whose prior both sides know, with its sender and receiver."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torch_rcc.channels.item_coding import ItemCoder
from torch_rcc.channels.layer import CodingLayer
from torch_rcc.channels.streams import BatchReceiver, BatchSender
from torch_rcc.channels.tensors import (
    blaming_values,
    can_check_cheaply,
    check_shapes,
    check_values,
    from_rows,
    to_rows,
)
from torch_rcc.coding.arithmetic.kernels import Floats
from torch_rcc.coding.header import Header
from torch_rcc.coding.strings import StringDecoder, StringEncoder
from torch_rcc.support.devices import cast_like, on_the_cpu_by_default, portable, to_host


class Channel(CodingLayer):
    """The base class of ``GaussianChannel`` and ``UniformChannel``.

    ``y``, ``scales`` and ``means`` share one shape, ``(batch, ...)``. As in CompressAI, ``scales`` and
    ``means`` describe ``y``; the prior of the sample ``z`` is that law convolved with the noise.

    A model that sends other latent channels in each pass may give a ``pass_number``, by which a gated channel finds
    their weights. Other channels ignore it.
    """

    def add_noise(self, y: Tensor, means: Tensor | None = None) -> Tensor:
        """Return a differentiable sample of the channel, drawn from torch's generator."""
        raise NotImplementedError

    def draw(self, y: Tensor, scales: Tensor, means: Tensor | None = None, pass_number: int | None = None) -> Tensor:
        """Return a sample as ``add_noise`` does, for callers that know the scales. A gated channel needs them."""
        return self.add_noise(y, means)

    def likelihoods(
        self, y: Tensor, z: Tensor, scales: Tensor, means: Tensor | None = None, pass_number: int | None = None
    ) -> Tensor:
        """Return ``2 ** -bits`` per element, in float32 or float64.

        Past about 90 bits (900 in float64) the value stops falling, but keeps its gradient.
        """
        raise NotImplementedError

    def draw_and_score(
        self, y: Tensor, scales: Tensor, means: Tensor | None = None, pass_number: int | None = None
    ) -> tuple[Tensor, Tensor]:
        """Return the results of ``draw`` and of ``likelihoods``, which a gated channel finds faster together."""
        z = self.draw(y, scales, means)
        return z, self.likelihoods(y, z, scales, means)

    def _parameter(self) -> float:
        """Return the number that describes the channel in a string's header."""
        raise NotImplementedError

    def _unit(self, header: Header) -> float:
        """Return the size of the noise, in which the coders measure."""
        return 1.0

    def _deliver(self, z: Floats, header: Header) -> Floats:
        """Return the layer's output, less the mean, for what the coder sent."""
        raise NotImplementedError

    def _item_coder(self) -> ItemCoder:
        """Return what codes the batch items of a new sender or receiver."""
        return ItemCoder(self)

    def forward(self, y: Tensor, scales: Tensor, means: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """Return the sample ``z`` and its likelihoods. In ``eval()`` mode ``z`` is what ``compress`` sends."""
        check_shapes(y=y, scales=scales, means=means)
        if not self.adds_noise:
            z = self.sample(y, scales, means)
            return z, self.likelihoods(y, z, scales, means)
        if can_check_cheaply(y):
            check_values(y=y, scales=scales, means=means)
        return self.draw_and_score(y, scales, means)

    def sample(self, y: Tensor, scales: Tensor, means: Tensor | None = None) -> Tensor:
        """Return the ``z`` of ``forward``, which has the dtype of ``y``."""
        if self.adds_noise:
            return self.draw(y, scales, means)
        return cast_like(self.sender().send(y, scales, means), y)

    def compress(self, y: Tensor, scales: Tensor, means: Tensor | None = None, seed: int | None = None) -> list[bytes]:
        """Return one string per batch item. ``seed`` defaults to ``self.seed``, which starts at 0."""
        sender = self.sender(seed)
        sender.send(y, scales, means)
        return sender.finish()

    def decompress(self, strings: Sequence[bytes], scales: Tensor, means: Tensor | None = None) -> Tensor:
        """Return the sample, with the shape, dtype and device of ``scales``."""
        receiver = self.receiver(strings)
        z = receiver.receive(scales, means)
        receiver.finish()
        return z

    def sender(self, seed: int | None = None) -> "Sender":
        """Start strings of several passes, for a prior that depends on what was already sent."""
        return Sender(self, seed)

    def receiver(self, strings: Sequence[bytes]) -> "Receiver":
        """Start to read strings of several passes, which a ``sender`` wrote, or their first packets."""
        return Receiver(self, strings)


def _item_shape(x: Tensor) -> tuple[int, ...]:
    return x.shape[1:] or (1,)


class Sender(BatchSender):
    """Writes any number of passes of a ``Channel`` into one string per batch item."""

    _layer: Channel

    def __init__(self, channel: Channel, seed: int | None) -> None:
        super().__init__(channel, seed)
        self._items = channel._item_coder()

    def send(
        self,
        y: Tensor,
        scales: Tensor,
        means: Tensor | None = None,
        cdf_tables: Floats | None = None,
        pass_number: int | None = None,
    ) -> Tensor:
        """Return the sample exactly as the receiver will get it, so in the dtype and on the device of ``scales``.

        Gradients pass straight through to ``y``. A pass that is refused leaves the strings as they were.

        ``cdf_tables`` gives each slice along dimension 1 its own shape of prior (uniform channel only).
        """
        check_shapes(y=y, scales=scales, means=means)
        with blaming_values(y=y, scales=scales, means=means), on_the_cpu_by_default():
            encoders, shape = self._next_encoders(y, self._layer._parameter()), _item_shape(y)
            residuals = portable(y.detach())
            if means is not None:
                residuals = residuals - cast_like(means.detach(), residuals)
            compact = self._items.compact(portable(scales.detach()), [encoder.header for encoder in encoders])
            residual_rows, scale_rows = map(to_rows, to_host(residuals, compact))

            def write(item: int, encoder: StringEncoder) -> Floats:
                parts = residual_rows[item].reshape(shape), scale_rows[item].reshape(shape)
                return self._items.send(encoder, *parts, cdf_tables, pass_number)

            z = from_rows(self._write_pass(y, encoders, write), scales, means)
        return z + cast_like(y - y.detach(), z) if y.requires_grad and torch.is_grad_enabled() else z


class Receiver(BatchReceiver):
    """Reads the passes that a ``Sender`` wrote. Call ``finish`` before trusting any: it verifies the checksum."""

    def __init__(self, channel: Channel, strings: Sequence[bytes]) -> None:
        super().__init__(channel.kind, strings)
        self._items = channel._item_coder()

    def receive(
        self,
        scales: Tensor,
        means: Tensor | None = None,
        cdf_tables: Floats | None = None,
        pass_number: int | None = None,
    ) -> Tensor:
        """Return the next pass's sample, with the shape, dtype and device of ``scales``.

        Raises:
            IncompleteStringError: If its bytes have not all arrived. Call ``feed``, and then this again.
        """
        check_shapes(scales=scales, means=means)
        with blaming_values(scales=scales, means=means), on_the_cpu_by_default():
            decoders, shape = self._next_decoders(scales), _item_shape(scales)
            compact = self._items.compact(portable(scales.detach()), [decoder.header for decoder in decoders])
            compact, total = to_host(compact, torch.zeros(()) if means is None else means.detach().sum())
            if not math.isfinite(total):
                check_values(means=means)
            scale_rows = to_rows(compact)

            def read(item: int, decoder: StringDecoder) -> Floats:
                return self._items.receive(decoder, scale_rows[item].reshape(shape), cdf_tables, pass_number)

            return from_rows(self._read_pass(scales, decoders, read), scales, means)
