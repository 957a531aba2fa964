"""JPEG XL. The plug-in decodes as it opens and reports little, so the header (ISO/IEC 18181-1) is read first."""

from typing import NamedTuple

import numpy as np
from PIL import Image

from torch_rcc.pictures.formats.boxes import boxes_in
from torch_rcc.pictures.metadata import take_orientation
from torch_rcc.pictures.samples import eight_bit
from torch_rcc.pictures.source import Source, missing_extra, several_pictures, surplus_bands
from torch_rcc.support.forks import import_late

_CODESTREAM, _SIGNATURE = b"\xff\x0a", b"\0\0\0\x0cJXL \r\n\x87\n"
_RATIOS = (None, (1, 1), (12, 10), (4, 3), (3, 2), (16, 9), (5, 4), (2, 1))
_EXTRA_BANDS = {0: "alpha", 1: "depth", 2: "spot colour", 3: "selection", 4: "black", 5: "raw", 6: "thermal"}
_HEADER_BYTES = 256
_OVERSHOOT = 0.25  # lossy coding rings this far past black and white
# The four ways in which each field can be written, as (least value, bits).
_SIDE = ((1, 9), (1, 13), (1, 18), (1, 30))
_PREVIEW_EIGHTHS, _PREVIEW_SIDE = ((16, 0), (32, 0), (1, 5), (33, 9)), ((1, 6), (65, 8), (321, 10), (1345, 12))
_DEPTH, _FLOAT_DEPTH = ((8, 0), (10, 0), (12, 0), (1, 6)), ((32, 0), (16, 0), (24, 0), (1, 6))
_BAND_COUNT, _ENUMERATION = ((0, 0), (1, 0), (2, 4), (1, 12)), ((0, 0), (1, 0), (2, 4), (18, 6))
_SHIFT, _NAME_LENGTH = ((0, 0), (3, 0), (4, 0), (1, 3)), ((0, 0), (0, 4), (16, 5), (48, 10))


class _Bits:
    """Reads the fields of a JPEG XL header, lowest bit first."""

    def __init__(self, data: bytes) -> None:
        self._rest = int.from_bytes(data, "little")

    def take(self, count: int = 1) -> int:
        self._rest, value = divmod(self._rest, 1 << count)
        return value

    def field(self, encodings: tuple[tuple[int, int], ...]) -> int:
        least, count = encodings[self.take(2)]
        return least + self.take(count)

    def size(self) -> tuple[int, int]:
        is_small = self.take()
        height = 8 * (1 + self.take(5)) if is_small else self.field(_SIDE)
        if ratio := _RATIOS[self.take(3)]:
            return height * ratio[0] // ratio[1], height
        return 8 * (1 + self.take(5)) if is_small else self.field(_SIDE), height

    def depth(self) -> int:
        if not self.take():
            return self.field(_DEPTH)
        bits, _exponent = self.field(_FLOAT_DEPTH), self.take(4)
        return bits


class _Declared(NamedTuple):
    """What the header declares of the samples: their bits, and whether alpha is premultiplied."""

    depth: int = 8
    is_premultiplied: bool = False


def accepts(head: bytes) -> bool:
    return head.startswith((_CODESTREAM, _SIGNATURE))


def read(source: Source) -> Image.Image:
    try:
        plugin = import_late("pillow_jxl.JpegXLImagePlugin")
    except ImportError:
        raise missing_extra("JPEG XL") from None
    data = source.read()
    boxes = [] if data.startswith(_CODESTREAM) else list(boxes_in(data))
    starts = {b"jxlc": 0, b"jxlp": 4}  # a box of a partial codestream begins with its number
    parts = [body[starts[name] :][:_HEADER_BYTES] for name, body in boxes if name in starts]
    bits = _Bits((b"".join(parts) or data)[len(_CODESTREAM) : _HEADER_BYTES])
    source.check_size(*bits.size())
    declared = _declared(bits)
    source.file.seek(0)
    image = plugin.JXLImageFile(source.file)
    if xmp := dict(boxes).get(b"xml "):
        image.info["xmp"] = bytes(xmp)
    if not image.jpeg:  # the decoder has turned the picture, and what EXIF says of that does not count
        image.info.update(take_orientation(image.info, source.notes)[1].to_info())
    if declared.depth <= 8 and not declared.is_premultiplied:
        return image
    imagecodecs = import_late("imagecodecs")  # the plug-in gives the profile, but misreads some deep pictures
    values = np.atleast_3d(imagecodecs.jpegxl_decode(data))
    mode = ("L", "LA", "RGB", "RGBA")[values.shape[2] - 1].replace("A", "a" if declared.is_premultiplied else "A")
    if values.dtype.kind == "f" and values.min() > -_OVERSHOOT and values.max() < 1 + _OVERSHOOT:
        values = values.clip(0, 1)
    result = eight_bit(values, 1 if values.dtype.kind == "f" else 2**declared.depth - 1, mode, source)
    result.info = image.info
    return result


def _declared(bits: _Bits) -> _Declared:
    if bits.take():  # all is default
        return _Declared()
    if bits.take():
        _orientation = bits.take(3)
        if bits.take():
            _size_to_show = bits.size()
        if bits.take():
            _skip_preview_size(bits)
        if bits.take():
            raise several_pictures("an animation")
    depth, _fits_16_bits, count = bits.depth(), bits.take(), bits.field(_BAND_COUNT)
    if not count or (bits.take() and count == 1):  # none, or one alpha band that is all default
        return _Declared(depth)
    kind = bits.field(_ENUMERATION) if count == 1 else None
    if kind != 0:
        raise surplus_bands(["colour", *[_EXTRA_BANDS.get(kind, "extra")] * count])  # type: ignore[arg-type]
    _alpha_depth, _shift = bits.depth(), bits.field(_SHIFT)
    _name = bits.take(8 * bits.field(_NAME_LENGTH))
    return _Declared(depth, bool(bits.take()))


def _skip_preview_size(bits: _Bits) -> None:
    encodings = _PREVIEW_EIGHTHS if bits.take() else _PREVIEW_SIDE
    bits.field(encodings)
    if not bits.take(3):
        bits.field(encodings)
