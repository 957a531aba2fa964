"""The sections "The file", "An encoded tensor" and "A channel string"."""

import io
import math
import struct
import zlib

from . import earlier, grids, trellis
from .numerics import bin_of, derived
from .symbols import RangeSymbols, Symbols

SECTIONS = {2: "alpha", 3: "profile", 4: "png_colour", 5: "pixels", 8: "signal", 9: "exif", 10: "xmp", 11: "resolution"}
SECTIONS |= {12: "arguments", 13: "tensors", 14: "check", 16: "records", 17: "shared"}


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


def read_message(data):
    """Return the fields of an encoded tensor."""
    if data[:2] != b"\x8a\1" or zlib.crc32(data[:-4]) != int.from_bytes(data[-4:], "little"):
        raise ValueError("the signature or the checksum is wrong")
    file = io.BytesIO(data[2:-4])
    fingerprint, flags, kind = struct.unpack("4sBB", file.read(6))
    shape, padded_shape = [], []
    for _ in range(kind % 16):
        shape.append((number := varint(file)) // 2)
        padded_shape.append(shape[-1] + (varint(file) if number % 2 else 0))
    quality = file.read(1)[0] / 20 if flags & 1 else 0
    sections = {name: file.read(4) for bit, name in ((1, "check"), (2, "shared")) if flags >> bit & 1}
    sections |= {name: file.read(varint(file)) for bit, name in ((3, "arguments"), (4, "tensors")) if flags >> bit & 1}
    count, items = varint(file), shape[0] if flags & 64 else 1
    streams = [file.read(varint(file)) for _ in range(count * items - 1)] + [file.read()]
    return {
        "fingerprint": fingerprint,
        "shape": tuple(shape),
        "padded_shape": tuple(padded_shape),
        "dtype": (None, "int64", "int32", "int16", "int8", "uint8", "bool", "complex64")[kind // 16],
        "quality": quality,
        "items": [streams[count * item :][:count] for item in range(items)],
        "is_outlined": bool(flags & 32),
        "sections": sections,
    }


KINDS, METHODS = ("gaussian", "uniform", "posterior"), ("dither", "orc", "hybrid", "trellis")
COMMON_PARAMETERS = (0, 1, 1 / math.sqrt(12))


def read_start(version, bits, file):
    """Return the kind, the method, the parameter code, and the byte of settings if the method has one."""
    if version == 2:
        n = bits % 32 + (32 * (1 + varint(file)) if bits >= 32 else 0)
        return n // 20 % 4, "trellis", n // 5 % 4, bytes([n % 5 + 1])
    if version == 1:
        kind, method, code = bits >> 4, METHODS[bits >> 2 & 3], bits & 3
    elif (n := bits % 32) < 25:
        return (2 if n >= 20 else 0), "trellis", (1, 2, 3, 4, 0)[n // 5], bytes([n % 5 + 1])
    elif n < 31:
        return 1, "dither", {25: 0, 26: 4}[n], b""
    else:
        v = varint(file)
        kind, method, code = v // 8 % 4, ("trellis", "dither", "orc", "hybrid")[v // 32], v % 8
    return kind, method, code, file.read(method != "dither")


def as_varint(value):
    return bytes([value]) if value < 128 else bytes([value % 128 + 128]) + as_varint(value >> 7)


class ChannelString:
    def __init__(self, data):
        file = io.BytesIO(data)
        self.version, bits = divmod(file.read(1)[0], 64)
        kind, self.method, code, settings = read_start(self.version, bits, file)
        self.kind, self.effort, self.chunk_bits = KINDS[kind], sum(settings), sum(settings) >> 4
        if code < 3:
            self.parameter = COMMON_PARAMETERS[code]
        else:
            self.parameter = struct.unpack("<d" if code == 3 else "<e", file.read(8 if code == 3 else 2))[0]
        seed, stream_number = varint(file) if self.version < 3 or bits >= 32 else 0, varint(file)
        self.key, self.passes = derived(seed, stream_number), 0
        if self.version < 3:
            self.checksum, self.expected = zlib.crc32(data[: file.tell()]), int.from_bytes(file.read(4), "little")
            self.symbols = Symbols(file.read())
            return
        start = bytes([64 + 16 * kind + 4 * METHODS.index(self.method) + min(code, 3)]) + settings
        parameter = struct.pack("<d", self.parameter) if code >= 3 else b""
        self.checksum = zlib.crc32(start + parameter + as_varint(seed) + as_varint(stream_number))
        self.symbols = RangeSymbols(file.read())

    def _after_pass(self):
        if self.version == 3 and self.passes and self.symbols.adaptive("packet"):
            self.symbols.end_packet()

    def receive(self, scales):
        """Return the sample of the next pass. Of a posterior's scales, only their number counts."""
        self._after_pass()
        unit = self.parameter if self.kind == "gaussian" else 1
        bins = [bin_of(scale / unit) for scale in scales]
        digest = 0 if self.kind == "posterior" else zlib.crc32(struct.pack(f"<{len(bins)}h", *bins))
        z = self._sample(bins, derived(self.key, self.passes, digest))
        self.passes, self.checksum = self.passes + 1, zlib.crc32(struct.pack(f"<{len(z)}d", *z), self.checksum)
        return [value * unit for value in z]

    def _sample(self, bins, key):
        if self.kind == "posterior" and self.method == "trellis":
            return (trellis if self.version == 3 else earlier).posterior(self.symbols, len(bins), key, self.effort)
        if self.kind == "posterior":
            return grids.chunked_posterior(self.symbols, len(bins), key, self.chunk_bits, self.parameter)
        if self.kind == "uniform" and self.method == "orc":
            raise NotImplementedError("the page does not cover this")
        if self.kind == "uniform" or self.method == "dither":
            return grids.dither(self.symbols, bins, key, self.parameter if self.kind == "uniform" else None)
        if self.method == "trellis" and self.version == 3:
            return trellis.gaussian(self.symbols, bins, key, self.effort)
        if self.method == "trellis":
            return earlier.gaussian(self.symbols, bins, key, self.effort, self.version)
        return (grids.orc if self.method == "orc" else grids.hybrid)(self.symbols, bins, key, self.chunk_bits)

    def finish(self):
        self._after_pass()
        if self.version == 3:
            is_right = self.symbols.raw(24) == self.checksum % 2**24
            is_right = is_right and self.symbols.end_packet() == len(self.symbols.data)
        else:
            is_right = self.symbols.state == 0 and self.checksum == self.expected
        if not is_right:
            raise ValueError("the string does not decode")
