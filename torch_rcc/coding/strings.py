"""Writing and reading a channel string: a header, any number of passes of one method, and a checksum of the sample."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from torch_rcc.coding.arithmetic.kernels import Floats, Integers
from torch_rcc.coding.arithmetic.priors import Prior
from torch_rcc.coding.arithmetic.randomness import Key, subkey
from torch_rcc.coding.entropy.ans import AnsReader, AnsWriter
from torch_rcc.coding.entropy.deferred import DeferredWriter
from torch_rcc.coding.entropy.packets import PacketReader, PacketWriter
from torch_rcc.coding.entropy.symbols import damaged, shallow_copy
from torch_rcc.coding.header import VERSION, Header, Kind
from torch_rcc.coding.table import module_of
from torch_rcc.errors import RCCError
from torch_rcc.support.binary import Cursor, crc32

Result = TypeVar("Result")

_ANS_CHECKSUM_BYTES = 4


class _String:
    """The state that encoder and decoder both keep: the header, the number of passes and the running checksum."""

    def __init__(self, header: Header) -> None:
        self.header = header
        self._passes = 0
        self._checksum = crc32(header.checksummed())
        self._key = subkey(np.uint64(header.seed), header.stream_number)

    @property
    def _method(self) -> Any:
        return module_of(self.header.kind, self.header.settings.method, self.header.version)

    def _next_key(self, prior: Prior | None = None) -> Key:
        """Return the next pass's key.

        It depends on the prior, so that noise is independent even where a caller reuses one seed and layer.
        """
        self._passes += 1
        digest = 0 if prior is None else crc32(np.ascontiguousarray(prior.scale_bins, "<i2").data)
        return subkey(self._key, self._passes - 1, digest)

    def _options(self) -> tuple[Any, ...]:
        """Return a method's last arguments. A Gaussian channel's parameter is only the unit of ``y``."""
        if self.header.kind == "gaussian":
            return (self.header.settings,)
        return self.header.settings, self.header.parameter

    def _checked(self, z: Floats) -> Floats:
        self._checksum = crc32(np.ascontiguousarray(z, "<f8").data, self._checksum)
        return z


class StringEncoder(_String):
    """Writes one string. ``encode`` and ``encode_posterior`` each send a pass, and return the decoder's sample."""

    def __init__(self, header: Header) -> None:
        super().__init__(header)
        self._packets = PacketWriter() if header.version == VERSION else None
        self._writer = self._packets or DeferredWriter()
        self._is_header_sent = self._is_pass_begun = False

    def fork(self) -> "StringEncoder":
        """Return an encoder for the next pass. If that pass fails, this one is as it was."""
        forked = shallow_copy(self)
        forked._packets = self._packets and self._packets.fork()
        forked._writer = forked._packets if forked._packets and self._writer is self._packets else self._writer.fork()
        return forked

    def encode(self, y: Floats, prior: Prior) -> Floats:
        return self._encode_pass(y, prior, self._next_key(prior))

    def encode_posterior(self, means: Floats, scales: Floats) -> Floats:
        """Send a posterior. Its arrays have the shape of one batch item, and the sample is flat."""
        return self._encode_pass(means, scales, self._next_key())

    def encode_positions(self, positions: Integers, count: int) -> None:
        """Begin a pass with the positions of a few elements. The checksum covers them only through the prior."""
        self._writer.start_pass()
        self._is_pass_begun = True
        self._writer.positions(positions, count)

    def _encode_pass(self, *arguments: Any) -> Floats:
        if not self._is_pass_begun:
            self._writer.start_pass()
        self._is_pass_begun = False
        return self._checked(self._method.encode(self._writer, *arguments, *self._options()))

    def flush(self) -> bytes:
        """Return the bytes since the last flush, from which every pass so far decodes."""
        packet = self._unsent_header() + self._packet_writer().flush()
        self._is_header_sent = True
        return packet

    def finish(self) -> bytes:
        """Return the rest of the string."""
        if self._packets is None and isinstance(self._writer, DeferredWriter):
            writer = AnsWriter()
            self._writer.copy_to(writer)
            return self.header.pack() + self._checksum.to_bytes(_ANS_CHECKSUM_BYTES, "little") + writer.finish()
        return self._unsent_header() + self._packet_writer().finish(self._checksum)

    def _unsent_header(self) -> bytes:
        return b"" if self._is_header_sent else replace(self.header, version=VERSION).pack()

    def _packet_writer(self) -> PacketWriter:
        """Return the writer of packets, once it has been given all that was deferred."""
        self._packets = self._packets or PacketWriter()
        if isinstance(self._writer, DeferredWriter):
            self._writer.move_to(self._packets)
        return self._packets


class StringDecoder(_String):
    """Reads one string, mirroring ``StringEncoder``. Trust no pass until ``finish`` has verified the checksum."""

    def __init__(self, string: bytes, kind: Kind) -> None:
        cursor = Cursor(string, "channel string")
        header = Header.read(cursor)
        if header.kind != kind:
            raise RCCError(f"the string was written by a {header.kind} channel, not a {kind} one")
        super().__init__(header)
        self._reader: PacketReader | AnsReader
        if header.version == VERSION:
            self._reader = PacketReader(cursor.rest())
        else:
            self._expected = int.from_bytes(cursor.take(_ANS_CHECKSUM_BYTES), "little")
            self._reader = AnsReader(cursor.rest())

    def feed(self, packet: bytes) -> None:
        if isinstance(self._reader, PacketReader):
            self._reader.feed(packet)
        elif packet:
            raise RCCError("this channel string was not sent in packets, so it must be given to the receiver whole")

    def fork(self) -> "StringDecoder":
        """Return a decoder for the next pass. If it lacks bytes, this one can be fed and forked again."""
        forked = shallow_copy(self)
        if isinstance(self._reader, PacketReader):
            forked._reader = self._reader.fork()
        return forked

    def read_pass(self, read: Callable[["StringDecoder"], Result]) -> Result:
        """Return ``read(self)``, which decodes one pass. Raise if that depended on bytes that have not arrived."""
        self._reader.start_pass()
        try:
            result = read(self)
        except RCCError:
            self._reader.check()  # missing bytes would explain the error
            raise
        self._reader.check()
        return result

    def decode(self, prior: Prior) -> Floats:
        return self._checked(self._method.decode(self._reader, prior, self._next_key(prior), *self._options()))

    def decode_posterior(self, count: int) -> Floats:
        return self._checked(self._method.decode(self._reader, count, self._next_key(), *self._options()))

    def decode_positions(self, count: int) -> Integers:
        return self._reader.positions(count)

    def finish(self) -> None:
        if isinstance(self._reader, PacketReader):
            self._reader.fork().finish(self._checksum)
            return
        self._reader.finish()
        if self._checksum != self._expected:
            raise damaged("the sample fails its checksum")
