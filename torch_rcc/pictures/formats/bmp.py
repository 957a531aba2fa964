"""BMP, with every header of Windows and OS/2, any masks of bits, and its colour space."""

import io
import struct
from dataclasses import replace

import numpy as np
from PIL import Image

from torch_rcc.pictures.formats import jpeg, png
from torch_rcc.pictures.formats.packed import from_masks, rows_in
from torch_rcc.pictures.samples import eight_bit
from torch_rcc.pictures.source import Source

_FILE_HEADER, _CORE_HEADER, _INFO_HEADER, _OS2_HEADER, _LONGEST_HEADER = 14, 12, 40, 64, 124
_RAW, _RLE8, _RLE4, _MASKS, _JPEG, _PNG, _MASKS_WITH_ALPHA = range(7)
_USUAL_MASKS = {16: (0x7C00, 0x3E0, 0x1F, 0), 24: (0xFF0000, 0xFF00, 0xFF, 0), 32: (0xFF0000, 0xFF00, 0xFF, 0)}
_LINEAR_WHITE = 1 << 13  # of 64-bit pixels
_INCHES_PER_METRE = 39.3701


def accepts(head: bytes) -> bool:
    return head.startswith(b"BM") and _CORE_HEADER <= int.from_bytes(head[14:18], "little") <= _LONGEST_HEADER


def read(source: Source) -> Image.Image:
    offset, size = struct.unpack("<II", source.read(10, 8))
    header = source.read(_FILE_HEADER, size).ljust(_LONGEST_HEADER, b"\0")
    width, height, bits, compression, *resolution, colours = struct.unpack_from("<4xii2xHI4xiiI", header)
    if size == _CORE_HEADER:
        width, height, bits = struct.unpack_from("<4xHH2xH", header)
    source.check_size(width, abs(height))
    entry = 3 if size == _CORE_HEADER else 4
    palette = source.read(_FILE_HEADER + size, entry * min(colours or 256, 1 << bits)) if 0 < bits <= 8 else b""
    start = offset if offset > _FILE_HEADER + size else _FILE_HEADER + size + len(palette)
    data = source.read(start)
    if size == _OS2_HEADER and (compression, bits) in ((_MASKS, 1), (_JPEG, 24)):
        raise NotImplementedError("OS/2's Huffman and 24-bit run-length codes")
    if compression in (_JPEG, _PNG):
        return (jpeg if compression == _JPEG else png).read(replace(source, file=io.BytesIO(data))).copy()
    if compression in (_RLE8, _RLE4):
        image = _from_runs(header, data, source)
    elif compression in (_RAW, _MASKS, _MASKS_WITH_ALPHA):
        row_bytes = -(-width * bits // 32) * 4
        rows = rows_in(
            data + bytes(row_bytes - -(-width * bits // 8)), abs(height), row_bytes
        )  # the last may be unpadded
        image = _from_rows(
            rows[::-1] if height > 0 else rows, width, bits, _masks(size, bits, compression, source), source
        )
    else:
        raise NotImplementedError(f"compression {compression}")
    if image.mode == "P":
        image.putpalette(palette[: (start - _FILE_HEADER - size) // entry * entry], "BGRX"[:entry])
    image.info = {"dpi": tuple(dots / _INCHES_PER_METRE for dots in resolution)} if all(resolution) else {}
    return with_colour_space(image, source, _FILE_HEADER)


def _masks(header_size: int, bits: int, compression: int, source: Source) -> tuple[int, ...]:
    count = 4 if compression == _MASKS_WITH_ALPHA or header_size >= _INFO_HEADER + 16 else 3
    masks = struct.unpack("<4I", source.read(_FILE_HEADER + _INFO_HEADER, 4 * count).ljust(16, b"\0"))
    return masks if compression != _RAW and any(masks) else _USUAL_MASKS.get(bits, ())


def _from_rows(rows: np.ndarray, width: int, bits: int, masks: tuple[int, ...], source: Source) -> Image.Image:
    if bits in (1, 2, 4, 8):
        layout = "P" if bits == 8 else f"P;{bits}"
        return Image.frombytes("P", (width, len(rows)), rows.tobytes(), "raw", layout, rows.shape[1])
    if bits == 64:  # blue, green, red and alpha, in linear light
        values = (rows.copy().view("<i2").reshape(len(rows), width, 4)[..., [2, 1, 0, 3]] / _LINEAR_WHITE).clip(0, 1)
        light = values[..., :3]
        values[..., :3] = np.where(light > 0.0031308, 1.055 * light ** (1 / 2.4) - 0.055, 12.92 * light)
        return eight_bit(values, 1, "RGBA", source)
    image = from_masks(rows, width, bits, masks, "RGBA" if any(masks[3:]) else "RGB", source)
    is_unused = image.mode == "RGBA" and not image.getchannel("A").getbbox()  # as viewers take an alpha of all 0
    return image.convert("RGB") if is_unused else image


def _from_runs(header: bytes, data: bytes, source: Source) -> Image.Image:
    """Let Pillow decode the runs, under the plainest header and a palette that it cannot take for grey."""
    plain = struct.pack("<I", _INFO_HEADER) + header[4:32] + struct.pack("<II", 256, 0) + b"\1\2\3\0" * 256
    file = b"BM" + struct.pack("<8xI", _FILE_HEADER + len(plain)) + plain + data
    return replace(source, file=io.BytesIO(file)).by_pillow().copy()


def with_colour_space(image: Image.Image, source: Source, start: int = 0) -> Image.Image:
    """Add what a header of version 4 or 5, at ``start``, says of the colours."""
    header = source.read(start, _LONGEST_HEADER)
    size = int.from_bytes(header[:4], "little")
    space = header[56:60][::-1] if size >= 108 else b"sRGB"
    if space == b"MBED" and size >= _LONGEST_HEADER:
        offset, length = struct.unpack_from("<II", header, 112)
        image.info["icc_profile"] = source.read(start + offset, length)
    elif space == b"LINK" or (space == bytes(4) and any(header[60:108])):
        source.notes.append("its calibration or linked profile is left out, and the colours are taken as sRGB")
    return image
