"""The first bytes of a channel string. ``docs/format.md`` specifies them."""

import math
import struct
from dataclasses import dataclass
from typing import Literal, get_args

from torch_rcc.coding.settings import HIGHEST_EFFORT, Settings
from torch_rcc.coding.table import TABLE
from torch_rcc.errors import RCCError
from torch_rcc.io.binary import Cursor, varint

Kind = Literal["gaussian", "uniform", "posterior"]
KINDS: tuple[Kind, ...] = get_args(Kind)

VERSION = 2
_VERSION_1_METHODS = ("dither", "orc", "hybrid", "trellis")  # by their codes in version 1
ROUNDING_NOISE_SCALE = 1 / math.sqrt(12)  # Gaussian noise of the same power as rounding
_COMMON_PARAMETERS = (0.0, 1.0, ROUNDING_NOISE_SCALE)  # these cost no bytes

# Within these, no table index or exponential overflows. Uniform and posterior channels also allow 0.
PARAMETER_RANGES = {"gaussian": (1e-30, 1e30), "uniform": (1e-3, 30.0), "posterior": (1e-12, 1e3)}


@dataclass(frozen=True)
class Header:
    """The header of a channel string: all that a decoder needs beside the prior.

    Attributes:
        parameter: The noise scale (Gaussian), the sharpness (uniform) or the scale bound (posterior).
        stream_number: Tells apart the strings that share a seed, so that their noise is independent.
    """

    kind: Kind
    settings: Settings
    parameter: float
    seed: int
    stream_number: int
    version: int

    @classmethod
    def new(cls, kind: Kind, settings: Settings, parameter: float, seed: int, stream_number: int) -> "Header":
        """Return a header in the method's version. An unchanged method writes version 1, which every release reads."""
        return cls(kind, settings, parameter, seed, stream_number, TABLE[settings.method].version)

    def pack(self) -> bytes:
        is_common = self.parameter in _COMMON_PARAMETERS
        code = _COMMON_PARAMETERS.index(self.parameter) if is_common else len(_COMMON_PARAMETERS)
        start = (_pack_version_1 if self.version == 1 else _pack_version_2)(KINDS.index(self.kind), self.settings, code)
        return (
            start
            + (b"" if is_common else struct.pack("<d", self.parameter))
            + varint(self.seed)
            + varint(self.stream_number)
        )

    @classmethod
    def read(cls, cursor: Cursor) -> "Header":
        first = cursor.byte()
        try:
            kind_code, settings, code = {1: _read_version_1, 2: _read_version_2}[first >> 6](first & 0x3F, cursor)
            kind = KINDS[kind_code]
        except LookupError:
            raise _not_a_channel_string(f"its first byte is {first:#04x}") from None
        parameter = _COMMON_PARAMETERS[code] if code < 3 else struct.unpack("<d", cursor.take(8))[0]
        low, high = PARAMETER_RANGES[kind]
        if not (low <= parameter <= high or (parameter == 0 and kind != "gaussian")):
            raise _not_a_channel_string(f"its channel parameter is {parameter}")
        return cls(kind, settings, parameter, cursor.varint(), cursor.varint(), first >> 6)


def _not_a_channel_string(sign: str) -> RCCError:
    return RCCError(
        f"not a channel string of version 1 or {VERSION} ({sign}): "
        "it is damaged, or was written by another coder or a newer torch_rcc"
    )


def _settings(method: str, **values: int) -> Settings:
    try:
        return Settings(method, **values)
    except RCCError as error:
        raise RCCError(f"the channel string is damaged: {error}") from None


def _pack_version_1(kind: int, settings: Settings, code: int) -> bytes:
    chunks = (settings.chunk_bits << 4) | settings.extra_bits
    second = {"dither": [], "trellis": [settings.effort]}.get(settings.method, [chunks])
    return bytes([(1 << 6) | (kind << 4) | (_VERSION_1_METHODS.index(settings.method) << 2) | code, *second])


def _read_version_1(bits: int, cursor: Cursor) -> tuple[int, Settings, int]:
    method = _VERSION_1_METHODS[(bits >> 2) & 3]
    byte = 0 if method == "dither" else cursor.byte()
    values = {"dither": {}, "trellis": {"effort": byte}}.get(method, {"chunk_bits": byte >> 4, "extra_bits": byte & 15})
    return bits >> 4, _settings(method, **values), bits & 3


def _pack_version_2(kind: int, settings: Settings, code: int) -> bytes:
    """Pack all the fields as one number: five bits of it in the first byte, and any more in a varint."""
    number = settings.effort - 1 + HIGHEST_EFFORT * (code + 4 * (kind + 4 * TABLE[settings.method].code))
    rest, low = divmod(number, 32)
    return bytes([(VERSION << 6) | (bool(rest) << 5) | low]) + (varint(rest - 1) if rest else b"")


def _read_version_2(bits: int, cursor: Cursor) -> tuple[int, Settings, int]:
    number = (bits & 31) + (32 * (1 + cursor.varint()) if bits >> 5 else 0)
    number, effort = divmod(number, HIGHEST_EFFORT)
    methods = {entry.code: name for name, entry in TABLE.items() if entry.version == VERSION}
    return (number >> 2) & 3, Settings(methods[number >> 4], effort=effort + 1), number & 3
