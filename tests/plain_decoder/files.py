"""The sections "The file" and "A channel string"."""

import io
import math
import struct
import zlib

from . import grids, trellis
from .numerics import bin_of, derived
from .symbols import Symbols

SECTIONS = {2: "alpha", 3: "profile", 4: "png_colour", 5: "pixels", 8: "signal", 9: "exif", 10: "xmp", 11: "resolution"}
SECTIONS |= {12: "arguments", 13: "tensors", 14: "check", 16: "records"}


def varint(file):
    value = shift = 0
    while (byte := file.read(1)[0]) >= 128:
        value, shift = value | (byte - 128) << shift, shift + 7
    return value | byte << shift


def tile_count(length):
    n = max(1, math.ceil((length - 16) / 1008))
    size = 64 * math.ceil((length + 16 * (n - 1)) / (64 * n))
    return len(range(0, max(length - 16, 1), size - 16))


def read_container(data):
    """Return the fields of an ``.rcc`` file."""
    if data[:4] != b"\x89RCC" or zlib.crc32(data[:-4]) != int.from_bytes(data[-4:], "little"):
        raise ValueError("the signature or the checksum is wrong")
    file = io.BytesIO(data[4:-4])
    version, fingerprint, quality = struct.unpack("B4sB", file.read(6))
    flags, width, height, seed, streams = (varint(file) for _ in range(5))
    return {
        "version": version,
        "fingerprint": fingerprint,
        "quality": quality / (20 if version > 1 else 1),
        "colour": ("colour", "grey", "grey as RGB")[flags & 3],
        "width": width,
        "height": height,
        "seed": seed,
        "is_outlined": bool(flags >> 6 & 1),
        "has_coded_alpha": bool(flags >> 7 & 1),
        "has_webp": bool(flags >> 15 & 1),
        "extras": {name: file.read(varint(file)) for bit, name in SECTIONS.items() if flags >> bit & 1},
        "tiles": [
            [file.read(varint(file)) for _ in range(streams)] for _ in range(tile_count(width) * tile_count(height))
        ],
    }


class ChannelString:
    def __init__(self, data):
        file = io.BytesIO(data)
        self.version, bits = divmod(file.read(1)[0], 64)
        if self.version == 1:
            kind, self.method, code = bits >> 4, ("dither", "orc", "hybrid", "trellis")[bits >> 2 & 3], bits & 3
            self.effort = 0 if self.method == "dither" else file.read(1)[0]
            self.chunk_bits = self.effort >> 4
        else:
            n = bits % 32 + (32 * (1 + varint(file)) if bits >= 32 else 0)
            self.method, self.effort, code, kind = "trellis", n % 5 + 1, n // 5 % 4, n // 20 % 4
        self.kind = ("gaussian", "uniform", "posterior")[kind]
        self.parameter = struct.unpack("<d", file.read(8))[0] if code == 3 else (0, 1, 1 / math.sqrt(12))[code]
        self.key, self.passes = derived(varint(file), varint(file)), 0
        self.checksum, self.expected = zlib.crc32(data[: file.tell()]), int.from_bytes(file.read(4), "little")
        self.symbols = Symbols(file.read())

    def receive(self, scales):
        """Return the sample of the next pass. Of a posterior's scales, only their number counts."""
        unit = self.parameter if self.kind == "gaussian" else 1
        bins = [bin_of(scale / unit) for scale in scales]
        digest = 0 if self.kind == "posterior" else zlib.crc32(struct.pack(f"<{len(bins)}h", *bins))
        z = self._sample(bins, derived(self.key, self.passes, digest))
        self.passes, self.checksum = self.passes + 1, zlib.crc32(struct.pack(f"<{len(z)}d", *z), self.checksum)
        return [value * unit for value in z]

    def _sample(self, bins, key):
        if self.kind == "posterior" and self.version == 2:
            return trellis.posterior(self.symbols, len(bins), key, self.effort)
        if self.kind == "posterior":
            return grids.chunked_posterior(self.symbols, len(bins), key, self.chunk_bits, self.parameter)
        if self.kind == "uniform" and self.method == "orc":
            raise NotImplementedError("the page does not cover this")
        if self.kind == "uniform" or self.method == "dither":
            return grids.dither(self.symbols, bins, key, self.parameter if self.kind == "uniform" else None)
        if self.method == "trellis":
            return trellis.gaussian(self.symbols, bins, key, self.effort, self.version)
        return (grids.orc if self.method == "orc" else grids.hybrid)(self.symbols, bins, key, self.chunk_bits)

    def finish(self):
        if self.symbols.state or self.checksum != self.expected:
            raise ValueError("the string does not decode")
