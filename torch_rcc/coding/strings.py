"""Writing and reading a channel string: a header, a checksum of the sample, and any number of passes of one method."""

import numpy as np

from torch_rcc.coding.arithmetic.kernels import Floats, Integers
from torch_rcc.coding.arithmetic.priors import Prior
from torch_rcc.coding.arithmetic.randomness import Key, subkey
from torch_rcc.coding.entropy.symbols import SymbolReader, SymbolWriter, damaged
from torch_rcc.coding.header import Header, Kind
from torch_rcc.coding.table import module_of
from torch_rcc.errors import RCCError
from torch_rcc.io.binary import Cursor, crc32
from torch_rcc.runtime.forks import import_late

_CHECKSUM_BYTES = 4


class _String:
    """The state that encoder and decoder both keep: the header, the number of passes and the running checksum."""

    def __init__(self, header: Header) -> None:
        self.header = header
        self._passes = 0
        self._checksum = crc32(header.pack())

    def _next_key(self, prior: Prior | None = None) -> Key:
        """Return the next pass's key.

        It depends on the prior, so that noise is independent even where a caller reuses one seed and layer.
        """
        self._passes += 1
        digest = 0 if prior is None else crc32(np.ascontiguousarray(prior.scale_bins, "<i2").data)
        return subkey(np.uint64(self.header.seed), self.header.stream_number, self._passes - 1, digest)

    def _checked(self, z: Floats) -> Floats:
        self._checksum = crc32(np.ascontiguousarray(z, "<f8").data, self._checksum)
        return z


class StringEncoder(_String):
    """Writes one string. ``encode`` and ``encode_posterior`` each send a pass, and return the decoder's sample."""

    def __init__(self, header: Header) -> None:
        super().__init__(header)
        self._writer = SymbolWriter()

    def encode(self, y: Floats, prior: Prior) -> Floats:
        arguments = (self._writer, y, prior, self._next_key(prior), self.header.settings)
        if self.header.kind == "uniform":
            return self._checked(module_of("uniform").encode(*arguments, self.header.parameter))
        return self._checked(module_of(self.header.settings.method).encode(*arguments))

    def encode_posterior(self, means: Floats, scales: Floats, shape: tuple[int, ...]) -> Floats:
        arguments = (self._writer, means, scales, self._next_key(), self.header.settings)
        if self.header.version > 1:
            return self._checked(module_of("trellis.posterior").encode(*arguments, shape))
        return self._checked(module_of("chunked.posterior").encode(*arguments, self.header.parameter))

    def encode_positions(self, positions: Integers) -> None:
        """Write the positions of a few elements. The checksum covers them only if they change a later pass's prior."""
        self._writer.positions(positions)

    def finish(self) -> bytes:
        return self.header.pack() + self._checksum.to_bytes(_CHECKSUM_BYTES, "little") + self._writer.finish()


class StringDecoder(_String):
    """Reads one string, mirroring ``StringEncoder``. Trust no pass until ``finish`` has verified the checksum."""

    def __init__(self, string: bytes, kind: Kind) -> None:
        if not isinstance(string, bytes | bytearray | memoryview):
            raise RCCError(f"a channel string is bytes, not {type(string).__name__}; pass a list of them")
        cursor = Cursor(bytes(string), "channel string")
        super().__init__(Header.read(cursor))
        if self.header.kind != kind:
            raise RCCError(f"the string was written by a {self.header.kind} channel, not a {kind} one")
        self._expected = int.from_bytes(cursor.take(_CHECKSUM_BYTES), "little")
        self._reader = SymbolReader(cursor.rest())

    def decode(self, prior: Prior) -> Floats:
        arguments = (self._reader, prior, self._next_key(prior), self.header.settings)
        if self.header.kind == "uniform":
            return self._checked(module_of("uniform").decode(*arguments, self.header.parameter))
        if (self.header.version, self.header.settings.method) == (1, "trellis"):
            return self._checked(import_late("torch_rcc.coding.version1.trellis").decode(*arguments))
        return self._checked(module_of(self.header.settings.method).decode(*arguments))

    def decode_posterior(self, count: int) -> Floats:
        arguments = (self._reader, count, self._next_key(), self.header.settings)
        if self.header.version > 1:
            return self._checked(module_of("trellis.posterior").decode(*arguments))
        return self._checked(module_of("chunked.posterior").decode(*arguments, self.header.parameter))

    def decode_positions(self, count: int) -> Integers:
        return self._reader.positions(count)

    def finish(self) -> None:
        self._reader.finish()
        if self._checksum != self._expected:
            raise damaged("the sample fails its checksum")
