"""The bases of every sender and receiver, which hold one string for each batch item and deal in packets."""

import warnings
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
from torch import Tensor

from torch_rcc.channels.layer import CodingLayer
from torch_rcc.channels.tensors import check_batch, refuse_tracing
from torch_rcc.coding.arithmetic.kernels import Floats
from torch_rcc.coding.arithmetic.threads import run_in_parallel
from torch_rcc.coding.entropy.packets import incomplete
from torch_rcc.coding.header import Kind
from torch_rcc.coding.strings import StringDecoder, StringEncoder
from torch_rcc.errors import RCCError, Truncated

# A shorter item spends most of its time in Python, where threads would only wait for each other.
_LEAST_PARALLEL_ELEMENTS = 1 << 13


class BatchSender:
    """Writes any number of passes into one string per batch item.

    Attributes:
        part: If one call makes several senders of a layer, this one's number. Each then has noise of its own.
        warns_of_vectors: Whether to warn of a tensor with one axis, whose every value becomes a string.
    """

    def __init__(self, layer: CodingLayer, seed: int | None) -> None:
        refuse_tracing()
        self._layer, self._seed = layer, seed
        self._encoders: list[StringEncoder] = []
        self._has_sent_vector = False
        self.part: int | None = None
        self.warns_of_vectors = True

    def flush(self) -> list[bytes]:
        """Return a packet for each batch item: the bytes since the last flush, which complete every pass so far."""
        self._warn_of_vector()
        return [encoder.flush() for encoder in self._encoders]

    def finish(self) -> list[bytes]:
        """Return each batch item's string, or what remains of it after the last ``flush``."""
        self._warn_of_vector()
        return [encoder.finish() for encoder in self._encoders]

    def _next_encoders(self, like: Tensor, parameter: float) -> list[StringEncoder]:
        """Return each batch item's encoder for the next pass. The present ones stay as they are."""
        check_batch(len(self._encoders) or None, like)
        encoders = [encoder.fork() for encoder in self._encoders]
        return encoders or self._layer._encoders(len(like), self._seed, parameter, self.part)

    def _write_pass(
        self, like: Tensor, encoders: list[StringEncoder], write: Callable[[int, StringEncoder], Floats]
    ) -> Floats:
        """Return a row of ``write`` for each item's number and encoder. If it fails for any, none of them moves on."""
        rows = _rows_of(like, lambda item: write(item, encoders[item]))
        self._encoders, self._has_sent_vector = encoders, like.ndim == 1 and len(like) > 1
        return rows

    def _warn_of_vector(self) -> None:
        if self._has_sent_vector and self.warns_of_vectors:
            self.warns_of_vectors = False
            warnings.warn(
                f"the first axis is the batch, so this vector becomes {len(self._encoders)} strings of one value, "
                "each with several bytes of header. To send it as one string, add a batch axis with tensor[None]",
                stacklevel=4,
            )


class BatchReceiver:
    """Reads the passes that a sender wrote. Call ``finish`` before trusting any: it verifies the checksum."""

    def __init__(self, kind: Kind, strings: Sequence[bytes]) -> None:
        refuse_tracing()
        self._kind = kind
        self._streams: list[StringDecoder | bytes] = []  # the bytes of a string whose header is not yet whole
        self.feed(strings)

    def feed(self, packets: Sequence[bytes]) -> None:
        """Take each batch item's next bytes. They need not be cut as the sender cut them."""
        packets = [_as_bytes(packet) for packet in packets]
        self._streams = self._streams or [b""] * len(packets)
        if len(packets) != len(self._streams):
            raise RCCError(f"there are {len(packets)} packets for {len(self._streams)} strings; each string has one")
        for item, (stream, packet) in enumerate(zip(self._streams, packets, strict=True)):
            if isinstance(stream, StringDecoder):
                stream.feed(packet)
                continue
            try:
                self._streams[item] = StringDecoder(stream + packet, self._kind)
            except Truncated:
                self._streams[item] = stream + packet

    def finish(self) -> None:
        """Raise unless the strings end here, and every sample was the sender's."""
        for decoder in self._decoders():
            decoder.finish()

    def _decoders(self) -> list[StringDecoder]:
        decoders = [stream for stream in self._streams if isinstance(stream, StringDecoder)]
        if len(decoders) < len(self._streams):
            raise incomplete()
        return decoders

    def _next_decoders(self, like: Tensor) -> list[StringDecoder]:
        """Return each batch item's decoder for the next pass. The present ones stay as they are."""
        check_batch(len(self._streams), like)
        return [decoder.fork() for decoder in self._decoders()]

    def _read_pass(
        self, like: Tensor, decoders: list[StringDecoder], read: Callable[[int, StringDecoder], Floats]
    ) -> Floats:
        """Return a row of ``read`` for each item's number and decoder. If any lacks bytes, none of them moves on."""
        rows = _rows_of(like, lambda item: decoders[item].read_pass(partial(read, item)))
        self._streams = list(decoders)
        return rows


def _rows_of(like: Tensor, code: Callable[[int], Floats]) -> Floats:
    """Return ``code`` of each batch item of ``like`` as a row. Long items are coded side by side."""
    if len(like) == 1:
        return code(0).reshape(1, -1)
    rows = np.empty((len(like), like.shape[1:].numel()))

    def fill(item: int) -> None:
        rows[item] = code(item)

    if rows.shape[1] >= _LEAST_PARALLEL_ELEMENTS:
        run_in_parallel(fill, range(len(rows)))
    else:
        for item in range(len(rows)):
            fill(item)
    return rows


def _as_bytes(string: bytes) -> bytes:
    if not isinstance(string, bytes | bytearray | memoryview):
        raise RCCError(f"a channel string is bytes, not {type(string).__name__}; pass a list of them")
    return bytes(string)
