"""The ``.rcc`` file: fields and streams to bytes and back. ``docs/format.md`` is its specification."""

import json
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any, BinaryIO, get_args

from torch_rcc.codecs.image.tiling import tiles_of
from torch_rcc.errors import RCCError
from torch_rcc.pictures.limits import Colour, check_size
from torch_rcc.support.binary import CHECKSUM_BYTES, Cursor, varint, with_checksum
from torch_rcc.support.qualities import STEPS_PER_QUALITY

COLOURS: tuple[Colour, ...] = get_args(Colour)

MAGIC, TENSOR_MAGIC, DIFFUSION_MAGIC = b"\x89RCC", b"\x8a", b"\x8b"
VERSION = 4
FINGERPRINT_BYTES = 4
# Each optional section's flag bit, in the file's order. ``_FLAG_BITS`` says how many bits each version has.
EXTRAS = {"alpha": 2, "profile": 3, "png_colour": 4, "pixels": 5, "signal": 8, "exif": 9, "xmp": 10, "resolution": 11}
EXTRAS |= {"arguments": 12, "tensors": 13, "check": 14, "records": 16, "shared": 17}
_PIXELS_FLAG = 1 << EXTRAS["pixels"]
_OUTLINED_FLAG, _CODED_ALPHA_FLAG, _WEBP_FLAG = 1 << 6, 1 << 7, 1 << 15
_FLAG_BITS = {1: 6, 2: 12, 3: 17, 4: 18}


@dataclass(frozen=True)
class Container:
    """The fields of one file.

    Attributes:
        quality: From 1, or 0 for a model with one rate.
        tiles: For each tile, the model's streams. There are none if the extras hold the pixels.
        extras: The optional sections that the file has, by their names in ``EXTRAS``, as they are stored.
        is_outlined: Each tile's first stream is an *outline*: the nesting and shapes of the result of ``compress``.
        has_coded_alpha: The alpha is the fourth plane of the model, or of the stored pixels.
        has_webp: The alpha and the stored pixels are lossless WebP, and not zlib.
    """

    fingerprint: bytes
    width: int
    height: int
    quality: float
    colour: Colour
    seed: int
    tiles: list[list[bytes]]
    extras: dict[str, bytes]
    is_outlined: bool = False
    has_coded_alpha: bool = False
    version: int = 2
    has_webp: bool = False

    @property
    def arguments(self) -> dict[str, Any]:
        """The numbers and text that the encoder gave the model's methods."""
        return json_arguments(self.extras)

    @property
    def is_lossless(self) -> bool:
        """Whether it stores its pixels, and so needs no model."""
        return "pixels" in self.extras

    def pack(self) -> bytes:
        """Return the bytes of the file, which end in a checksum."""
        flags = sum(1 << EXTRAS[name] for name in self.extras) | COLOURS.index(self.colour)
        flags |= _OUTLINED_FLAG * self.is_outlined | _CODED_ALPHA_FLAG * self.has_coded_alpha
        flags |= _WEBP_FLAG * self.has_webp
        sections = [
            *(self.extras[name] for name in EXTRAS if name in self.extras),
            *(s for t in self.tiles for s in t),
        ]
        body = b"".join(
            [
                MAGIC,
                bytes([self.version]),
                self.fingerprint,
                bytes([round(self.quality * _steps_per_quality(self.version))]),
                *map(varint, (flags, self.width, self.height, self.seed, len(self.tiles[0]))),
                *(varint(len(section)) + section for section in sections),
            ]
        )
        return with_checksum(body)

    @classmethod
    def unpack(cls, data: bytes) -> "Container":
        """Parse the bytes of a file. Raise ``RCCError`` if it is damaged, or is of another kind or a later version."""
        data = as_bytes(data, "the bytes of an .rcc file")
        check_signature(data)
        cursor = Cursor(data, "file")
        cursor.take(len(MAGIC))
        intact = with_checksum(data[:-CHECKSUM_BYTES]) == data
        try:
            container = cls._read(cursor)
        except RCCError as error:
            if intact:
                raise
            raise RCCError(f"the file is damaged or truncated: its checksum fails, and {error}") from None
        if not intact:
            raise RCCError("the file is damaged: its checksum fails")
        return container

    @classmethod
    def _read(cls, cursor: Cursor) -> "Container":
        version, fingerprint = cursor.byte(), cursor.take(FINGERPRINT_BYTES)
        quality = cursor.byte() / _steps_per_quality(version)
        flags, width, height, seed, stream_count = (cursor.varint() for _ in range(5))
        check_size(width, height)
        if (
            flags & 3 >= len(COLOURS)
            or flags >> _FLAG_BITS[version]
            or (stream_count == 0) != bool(flags & _PIXELS_FLAG)
        ):
            raise RCCError("the file is damaged: its header holds an impossible value")

        def section() -> bytes:
            return cursor.take(cursor.varint())

        extras = {name: section() for name, bit in EXTRAS.items() if (flags >> bit) & 1}
        tiles = [[section() for _ in range(stream_count)] for _ in tiles_of(width, height)]
        cursor.take(CHECKSUM_BYTES)
        if surplus := len(cursor.rest()):
            raise RCCError(f"the file has {surplus} bytes after its end")
        quality = int(quality) if quality.is_integer() else quality
        return cls(
            fingerprint=fingerprint,
            width=width,
            height=height,
            quality=quality,
            colour=COLOURS[flags & 3],
            seed=seed,
            tiles=tiles,
            extras=extras,
            is_outlined=bool(flags & _OUTLINED_FLAG),
            has_coded_alpha=bool(flags & _CODED_ALPHA_FLAG),
            version=version,
            has_webp=bool(flags & _WEBP_FLAG),
        )


def as_bytes(data: Any, title: str) -> bytes:
    if not isinstance(data, bytes | bytearray | memoryview):
        raise RCCError(f"expected {title}, not {type(data).__name__}")
    return bytes(data)


def json_arguments(sections: Mapping[str, bytes]) -> dict[str, Any]:
    """Return the numbers and text in a file's section of arguments."""
    try:
        if isinstance(arguments := json.loads(sections.get("arguments", b"{}")), dict):
            return arguments
    except (ValueError, RecursionError):
        pass
    raise RCCError("the file is damaged: its arguments cannot be read")


def least_version(extras: Collection[str], has_webp: bool, has_text_settings: bool = False) -> int:
    """Return the earliest version to write that holds the file, so that the most releases read it.

    WebP needs version 3, and so does a fingerprint that covers a model's settings that are text.
    """
    earliest = 3 if has_webp or has_text_settings else 2
    highest_bit = max((EXTRAS[name] for name in extras), default=0)
    return next(version for version in range(earliest, VERSION + 1) if highest_bit < _FLAG_BITS[version])


def _steps_per_quality(version: int) -> int:
    return STEPS_PER_QUALITY if version > 1 else 1


def check_signature(start: bytes) -> None:
    """Raise unless these first bytes belong to a file that this release reads."""
    if not start:
        raise RCCError("the file is empty")
    if start.startswith(TENSOR_MAGIC):
        raise RCCError("not an .rcc picture: it starts as the bytes of TensorCodec do, which only that decodes")
    if start.startswith(DIFFUSION_MAGIC):
        raise RCCError("not an .rcc file of this kind; if a diffusion model wrote it, give --model diffusers:NAME")
    if not MAGIC.startswith(start[: len(MAGIC)]):
        raise RCCError("not an .rcc file: it does not start with the RCC signature")
    if len(start) > len(MAGIC) and (version := start[len(MAGIC)]) not in _FLAG_BITS:
        advice = "upgrade torch_rcc" if version > VERSION else "the file is damaged"
        raise RCCError(f"the file has format version {version}, and this release reads up to {VERSION}; {advice}")


def read_container(file: BinaryIO, start: bytes = b"") -> Container:
    """Unpack a file whose ``start`` was already read, without reading all of one that is of another kind."""
    start += file.read(len(MAGIC) + 1 - len(start))
    check_signature(start)
    return Container.unpack(start + file.read())
