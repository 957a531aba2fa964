"""The first bytes of a channel string. ``docs/format.md`` specifies them."""

import math
import struct
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple, get_args

from torch_rcc.coding.settings import HIGHEST_EFFORT, Settings
from torch_rcc.coding.table import CHUNK_SETTINGS, TABLE
from torch_rcc.errors import RCCError
from torch_rcc.support.binary import Cursor, varint

Kind = Literal["gaussian", "uniform", "posterior"]
KINDS: tuple[Kind, ...] = get_args(Kind)

VERSION = 3
_VERSION_1_METHODS = ("dither", "orc", "hybrid", "trellis")  # by their codes in version 1
ROUNDING_NOISE_SCALE = 1 / math.sqrt(12)  # Gaussian noise of the same power as rounding

# The parameter's codes. The first three stand for these values, and the others for a float that follows.
_COMMON_PARAMETERS = (0.0, 1.0, ROUNDING_NOISE_SCALE)
_DOUBLE, _HALF = 3, 4
_FLOATS = {_DOUBLE: struct.Struct("<d"), _HALF: struct.Struct("<e")}
_LEAST_HALF, _LARGEST_HALF = 2.0**-14, 65504.0

# Within these, no table index or exponential overflows. Uniform and posterior channels also allow 0.
PARAMETER_RANGES = {"gaussian": (1e-30, 1e30), "uniform": (1e-3, 30.0), "posterior": (1e-12, 1e3)}


class _Start(NamedTuple):
    """The fields that a header packs into its first bytes."""

    kind: Kind
    settings: Settings
    parameter_code: int


# The starts that take one byte in version 3, by their numbers.
_TRELLIS_FORMS: tuple[tuple[Kind, int], ...] = (*(("gaussian", code) for code in range(1, 5)), ("posterior", 0))
_SHORT_STARTS = [
    *(
        _Start(kind, Settings("trellis", effort=effort), code)
        for kind, code in _TRELLIS_FORMS
        for effort in range(1, HIGHEST_EFFORT + 1)
    ),
    _Start("uniform", Settings("dither"), 0),
    _Start("uniform", Settings("dither"), _HALF),
]
_LONG_START, _HAS_SEED = 31, 32


def shortened(parameter: float) -> float:
    """Return a parameter within 0.05% of this one that takes at most two bytes of a header, if there is one."""
    if parameter in _COMMON_PARAMETERS or not _LEAST_HALF <= parameter <= _LARGEST_HALF:
        return parameter
    return float(_FLOATS[_HALF].unpack(_FLOATS[_HALF].pack(parameter))[0])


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

    def pack(self) -> bytes:
        start = _Start(self.kind, self.settings, self._parameter_code())
        has_seed = self.version < VERSION or self.seed != 0
        if self.version == VERSION:
            packed = _pack_version_3(start, has_seed)
        else:
            packed = _pack_version_1(start) if self.version == 1 else _pack_version_2(start)
        if start.parameter_code in _FLOATS:
            packed += _FLOATS[start.parameter_code].pack(self.parameter)
        return packed + (varint(self.seed) if has_seed else b"") + varint(self.stream_number)

    def checksummed(self) -> bytes:
        """Return the bytes with which a string's checksum starts.

        A method of version 1 may change to version 3 at a flush, so both versions count its header as version 1 has it.
        """
        is_as_first = self.version == VERSION and self.settings.method in _VERSION_1_METHODS
        return (replace(self, version=1) if is_as_first else self).pack()

    def _parameter_code(self) -> int:
        if self.parameter in _COMMON_PARAMETERS:
            return _COMMON_PARAMETERS.index(self.parameter)
        is_half = _LEAST_HALF <= self.parameter <= _LARGEST_HALF and shortened(self.parameter) == self.parameter
        return _HALF if is_half and self.version == VERSION else _DOUBLE

    @classmethod
    def read(cls, cursor: Cursor) -> "Header":
        first = cursor.byte()
        version, bits = divmod(first, 64)
        try:
            kind, settings, code = {1: _read_version_1, 2: _read_version_2, 3: _read_version_3}[version](bits, cursor)
            is_common = code < len(_COMMON_PARAMETERS)
            parameter = _COMMON_PARAMETERS[code] if is_common else _read_float(_FLOATS[code], cursor)
        except LookupError:
            raise _not_a_channel_string(f"its first byte is {first:#04x}") from None
        low, high = PARAMETER_RANGES[kind]
        if not (low <= parameter <= high or (parameter == 0 and kind != "gaussian")):
            raise _not_a_channel_string(f"its channel parameter is {parameter}")
        if kind not in TABLE[settings.method].kinds or (settings.method, kind, version) == ("trellis", "posterior", 1):
            raise _not_a_channel_string(f"a {kind} string of version {version} cannot be coded by {settings.method}")
        seed = cursor.varint() if version < VERSION or bits & _HAS_SEED else 0
        return cls(kind, settings, parameter, seed, cursor.varint(), version)


def _read_float(layout: struct.Struct, cursor: Cursor) -> float:
    return float(layout.unpack(cursor.take(layout.size))[0])


def _not_a_channel_string(sign: str) -> RCCError:
    return RCCError(
        f"not a channel string of version 1 to {VERSION} ({sign}): "
        "it is damaged, or was written by another coder or a newer torch_rcc"
    )


def _packed_settings(settings: Settings) -> bytes:
    """Return the settings that the method's entry in the table lists."""
    names = TABLE[settings.method].settings
    if names == CHUNK_SETTINGS:
        return bytes([16 * settings.chunk_bits + settings.extra_bits])
    return bytes(getattr(settings, name) for name in names)


def _read_settings(method: str, cursor: Cursor) -> Settings:
    names = TABLE[method].settings
    values = divmod(cursor.byte(), 16) if names == CHUNK_SETTINGS else cursor.take(len(names))
    try:
        return Settings(method, **dict(zip(names, values, strict=True)))
    except RCCError as error:
        raise RCCError(f"the channel string is damaged: {error}") from None


def _pack_version_1(start: _Start) -> bytes:
    kind, method = KINDS.index(start.kind), _VERSION_1_METHODS.index(start.settings.method)
    return bytes([1 << 6 | kind << 4 | method << 2 | start.parameter_code]) + _packed_settings(start.settings)


def _read_version_1(bits: int, cursor: Cursor) -> _Start:
    return _Start(KINDS[bits >> 4], _read_settings(_VERSION_1_METHODS[bits >> 2 & 3], cursor), bits & 3)


def _pack_version_2(start: _Start) -> bytes:
    """Pack all the fields as one number: five bits of it in the first byte, and any more in a varint."""
    number = start.settings.effort - 1 + HIGHEST_EFFORT * (start.parameter_code + 4 * KINDS.index(start.kind))
    rest, low = divmod(number, 32)
    return bytes([2 << 6 | bool(rest) << 5 | low]) + (varint(rest - 1) if rest else b"")


def _read_version_2(bits: int, cursor: Cursor) -> _Start:
    number, effort = divmod((bits & 31) + (32 * (1 + cursor.varint()) if bits >> 5 else 0), HIGHEST_EFFORT)
    return _Start(KINDS[number >> 2], Settings("trellis", effort=effort + 1), number & 3)


def _pack_version_3(start: _Start, has_seed: bool) -> bytes:
    first, settings = VERSION << 6 | _HAS_SEED * has_seed, _packed_settings(start.settings)
    for number, (kind, other, code) in enumerate(_SHORT_STARTS):
        is_same = (kind, other.method, code) == (start.kind, start.settings.method, start.parameter_code)
        if is_same and _packed_settings(other) == settings:
            return bytes([first | number])
    fields = start.parameter_code + 8 * (KINDS.index(start.kind) + 4 * TABLE[start.settings.method].code)
    return bytes([first | _LONG_START]) + varint(fields) + settings


def _read_version_3(bits: int, cursor: Cursor) -> _Start:
    if bits % _HAS_SEED != _LONG_START:
        return _SHORT_STARTS[bits % _HAS_SEED]
    fields, methods = cursor.varint(), {entry.code: name for name, entry in TABLE.items()}
    return _Start(KINDS[fields >> 3 & 3], _read_settings(methods[fields >> 5], cursor), fields & 7)
