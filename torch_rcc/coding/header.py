"""The first bytes of a channel string. ``docs/format.md`` specifies them."""

import math
import struct
from dataclasses import dataclass
from typing import Literal, get_args

from torch_rcc.binary import Cursor, varint
from torch_rcc.coding.settings import METHODS, Settings
from torch_rcc.errors import RCCError

Kind = Literal["gaussian", "uniform", "posterior"]
KINDS: tuple[Kind, ...] = get_args(Kind)

VERSION = 1
ROUNDING_NOISE_SCALE = 1 / math.sqrt(12)  # Gaussian noise of the same power as rounding
_COMMON_PARAMETERS = (0.0, 1.0, ROUNDING_NOISE_SCALE)  # these cost no bytes

# Within these, no table index or exponential overflows. Uniform and posterior channels also allow 0.
PARAMETER_RANGES = {"gaussian": (1e-30, 1e30), "uniform": (1e-3, 30.0), "posterior": (1e-12, 1e3)}


@dataclass(frozen=True)
class Header:
    """All that a decoder needs beside the prior.

    Attributes:
        parameter: The noise scale (Gaussian), the sharpness (uniform) or the scale bound (posterior).
        lane: Tells apart the strings that share a seed, so that their noise is independent.
    """

    kind: Kind
    settings: Settings
    parameter: float
    seed: int
    lane: int

    def pack(self) -> bytes:
        settings = self.settings
        common = self.parameter in _COMMON_PARAMETERS
        code = _COMMON_PARAMETERS.index(self.parameter) if common else 3
        first = VERSION << 6 | KINDS.index(self.kind) << 4 | METHODS.index(settings.method) << 2 | code
        second = {"dither": [], "trellis": [settings.effort]}.get(
            settings.method, [settings.chunk_bits << 4 | settings.extra_bits]
        )
        parameter = b"" if common else struct.pack("<d", self.parameter)
        return bytes([first, *second]) + parameter + varint(self.seed) + varint(self.lane)

    @classmethod
    def read(cls, cursor: Cursor) -> "Header":
        first = cursor.byte()
        version, kind, method, code = first >> 6, first >> 4 & 3, METHODS[first >> 2 & 3], first & 3
        if version != VERSION or kind >= len(KINDS):
            raise RCCError(
                f"not a channel string of version {VERSION} (its first byte is {first:#04x}): "
                "it is damaged, or was written by another coder or a newer torch_rcc"
            )
        settings = _read_settings(cursor, Settings(method))
        parameter = _COMMON_PARAMETERS[code] if code < 3 else struct.unpack("<d", cursor.take(8))[0]
        low, high = PARAMETER_RANGES[KINDS[kind]]
        if not (low <= parameter <= high or (parameter == 0 and KINDS[kind] != "gaussian")):
            raise RCCError(f"the channel string is damaged: its channel parameter is {parameter}")
        return cls(KINDS[kind], settings, parameter, cursor.varint(), cursor.varint())


def _read_settings(cursor: Cursor, defaults: Settings) -> Settings:
    if defaults.method == "dither":
        return defaults
    byte = cursor.byte()
    try:
        if defaults.method == "trellis":
            return Settings("trellis", effort=byte)
        return Settings(defaults.method, chunk_bits=byte >> 4, extra_bits=byte & 15)
    except RCCError as error:
        raise RCCError(f"the channel string is damaged: {error}") from None
