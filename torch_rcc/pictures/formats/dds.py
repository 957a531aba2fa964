"""DirectDraw Surface textures: blocks, masks of bits, and arrays of samples. Smaller mipmaps are passed over."""

import struct

import numpy as np
from PIL import Image

from torch_rcc.pictures.formats.packed import from_masks, rows_in
from torch_rcc.pictures.samples import eight_bit
from torch_rcc.pictures.source import Source, several_pictures

_HEADER, _LONG_HEADER = 128, 148
_HAS_ALPHA, _ONLY_ALPHA, _NAMED, _RGB, _LUMINANCE = 1, 2, 4, 0x40, 0x20000
_CUBE_OR_VOLUME, _DXGI_CUBE, _PREMULTIPLIED, _OPAQUE = 0x200200, 4, 2, 3
# Formats go by their number in DXGI. These are the older names and numbers for the same.
_DXGI_OF = {b"DXT1": 71, b"DXT2": 74, b"DXT3": 74, b"DXT4": 77, b"DXT5": 77, b"ATI1": 80, b"BC4U": 80}
_DXGI_OF |= {struct.pack("<I", old): new for old, new in {36: 11, 111: 54, 113: 10, 114: 41, 116: 2}.items()}
# The mode and the number of the block code, for the typeless, the plain and any sRGB form.
_BLOCKS = {first + form: ("RGBA", code) for first, code in ((70, 1), (73, 2), (76, 3), (97, 7)) for form in range(3)}
_BLOCKS |= dict.fromkeys((79, 80), ("L", 4))
_ARRAYS = {2: ("RGBA", "<f4"), 6: ("RGB", "<f4"), 10: ("RGBA", "<f2"), 11: ("RGBA", "<u2"), 41: ("L", "<f4")}
_ARRAYS |= {54: ("L", "<f2"), 56: ("L", "<u2"), **dict.fromkeys((60, 61, 65), ("L", "u1"))}
_ARRAYS |= dict.fromkeys((27, 28, 29), ("RGBA", "u1"))
_MASKS: dict[int, tuple[int, ...]] = {  # the bits of a pixel, then the masks of red, green, blue and any alpha
    24: (32, 0x3FF, 0xFFC00, 0x3FF00000, 0xC0000000),
    35: (32, 0xFFFF, 0xFFFF0000, 0),
    49: (16, 0xFF, 0xFF00, 0),
    85: (16, 0xF800, 0x7E0, 0x1F),
    86: (16, 0x7C00, 0x3E0, 0x1F, 0x8000),
    115: (16, 0xF00, 0xF0, 0xF, 0xF000),
    **dict.fromkeys((87, 90, 91), (32, 0xFF0000, 0xFF00, 0xFF, 0xFF000000)),
    **dict.fromkeys((88, 92, 93), (32, 0xFF0000, 0xFF00, 0xFF)),
}


def accepts(head: bytes) -> bool:
    return head.startswith(b"DDS |\0\0\0")


def read(source: Source) -> Image.Image:
    header = source.read(0, _LONG_HEADER)
    height, width, flags, name, bits, *masks, faces = struct.unpack_from("<12xII60xI4sI4I4xI", header)
    source.check_size(width, height)
    is_long = bool(flags & _NAMED) and name == b"DX10"
    kind, _, marks, layers, alpha = struct.unpack_from("<5I", header, _HEADER) if is_long else (None, 0, 0, 1, 0)
    if faces & _CUBE_OR_VOLUME or marks & _DXGI_CUBE or layers > 1:
        raise several_pictures("a texture of several faces or layers")
    data, kind = source.read(_LONG_HEADER if is_long else _HEADER), _DXGI_OF.get(name, kind) if flags & _NAMED else None
    if kind in _BLOCKS:
        image = Image.frombytes(_BLOCKS[kind][0], (width, height), data, "bcn", (_BLOCKS[kind][1], ""))
    elif kind in _ARRAYS:
        mode, dtype = _ARRAYS[kind][0], np.dtype(_ARRAYS[kind][1])
        values = rows_in(data, height, width * len(mode) * dtype.itemsize).view(dtype).reshape(height, width, -1)
        image = eight_bit(values, 1 if dtype.kind == "f" else np.iinfo(dtype).max, mode, source)
    elif kind in _MASKS or (flags & (_RGB | _LUMINANCE | _ONLY_ALPHA) and not flags & _NAMED):
        bits, *masks = _MASKS[kind] if kind in _MASKS else (bits, *_masks_in_use(flags, masks, bits))
        mode = ("L", "LA", "RGB", "RGBA")[len(masks) - 1]
        image = from_masks(rows_in(data, height, width * bits // 8), width, bits, masks, mode, source)
    else:
        return source.by_pillow()
    if image.mode == "RGBA" and (alpha & 7 == _PREMULTIPLIED or name in (b"DXT2", b"DXT4")):
        return eight_bit(np.asarray(image), 255, "RGBa", source)
    return image.convert("RGB") if image.mode == "RGBA" and alpha & 7 == _OPAQUE else image


def _masks_in_use(flags: int, masks: list[int], bits: int) -> list[int]:
    """Return the bit mask of each band.

    A texture that has only alpha is shown as grey. Some writers give a grey one the masks of colour.
    """
    if flags & _RGB:
        return masks[: 3 + bool(flags & _HAS_ALPHA and masks[3])]
    wanted = [masks[3]] if flags & _ONLY_ALPHA else [masks[0], masks[3]][: 1 + (flags & _HAS_ALPHA)]
    width = bits // len(wanted)
    is_sound = all(0 < mask < 1 << bits for mask in wanted) and sum(wanted) < 1 << bits
    return wanted if is_sound else [(1 << width) - 1 << width * band for band in range(len(wanted))]
