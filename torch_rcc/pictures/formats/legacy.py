"""Corrections to Pillow's reading of simple and rare formats, from the parts of their headers that it ignores."""

import re
from collections.abc import Callable
from typing import Any

import numpy as np
from PIL import Image

from torch_rcc.errors import RCCError
from torch_rcc.pictures.formats import bmp, psd
from torch_rcc.pictures.records import DROPPED
from torch_rcc.pictures.samples import eight_bit
from torch_rcc.pictures.source import DEPTH_NOTE, Source, several_pictures

_TGA_FOOTER, _TGA_ALPHA_KIND = b"TRUEVISION-XFILE.\0", 494
_WEBP_CHUNKS = (b"VP8 ", b"VP8L", b"VP8X", b"ALPH", b"ANIM", b"ANMF", b"ICCP", b"EXIF", b"XMP ")


def check_signature(head: bytes) -> None:
    """Refuse, by name, the formats that Pillow would report as no image at all."""
    if head.startswith(b"8BPS") and len(head) >= 26 and (depth := int.from_bytes(head[22:24])) > 8:
        raise RCCError(f"a Photoshop file of {depth} bits cannot be read; save it as TIFF or PNG")
    if head.startswith((b"P7\n", b"PF\n", b"#?RADIANCE", b"v/1\x01")):
        raise RCCError("PAM, colour PFM, Radiance and OpenEXR files cannot be read; save it as TIFF or PNG")


def _netpbm(image: Any, source: Source) -> Image.Image:
    decoder, _, start, arguments = image.tile[0]
    if image.mode == "F":
        return image
    white = {"ppm": arguments[-1], "ppm_plain": arguments[-1]}.get(decoder, 65535 if arguments == "I;16B" else 255)
    bands, is_deep = len(image.getbands()), image.mode != "1" and white > 255
    if decoder == "ppm_plain":
        if not is_deep:
            return image
        values = np.array(re.sub(rb"#.*", b"", source.read(start)).split(), np.int64)
    else:
        row_bytes = -(-image.width // 8) if image.mode == "1" else image.width * bands * (1 + is_deep)
        if re.match(rb"\s*P[1-7]\s", source.read(start + row_bytes * image.height, 8)):
            raise several_pictures("a file of several pictures")
        if not is_deep:
            return image
        values = np.frombuffer(source.read(start, row_bytes * image.height), ">u2")
    return eight_bit(values.reshape(image.height, image.width, bands), white, "L" if bands == 1 else "RGB", source)


def _tga(image: Image.Image, source: Source) -> Image.Image:
    """Drop unused alpha, or undo premultiplication. The header counts alpha's bits; an extension may define them."""
    if image.mode != "RGBA":
        return image
    data, kind = source.read(), None
    if data.endswith(_TGA_FOOTER) and (extension := int.from_bytes(data[-26:-22], "little")):
        kind = data[extension + _TGA_ALPHA_KIND]
    if kind == 4:
        return Image.frombytes("RGBa", image.size, image.tobytes()).convert("RGBA")
    is_unused = not data[17] & 15 and (data[16] == 16 or not image.getchannel("A").getbbox())
    return image.convert("RGB") if is_unused or kind in (0, 1) else image


def _sgi(image: Image.Image, source: Source) -> Image.Image:
    if source.read(3, 1) == b"\2":
        source.note_loss(DEPTH_NOTE)
    return image


def _webp(image: Image.Image, source: Source) -> Image.Image:
    place, image.info[DROPPED] = 12, []
    while len(start := source.read(place, 8)) == 8:
        if start[:4] not in _WEBP_CHUNKS:
            image.info[DROPPED].append(f"the {start[:4].decode('latin-1')} chunk")
        place += 8 + (int.from_bytes(start[4:], "little") + 1) // 2 * 2
    return image


def _fits(image: Image.Image, source: Source) -> Image.Image:
    cards = dict(re.findall(rb"(NAXIS\d|BZERO|BSCALE) *= *([-\d.Ee+]+)", source.read(0, image.tile[0][2])))  # type: ignore[attr-defined]
    if float(cards.get(b"NAXIS3", 1)) > 1:
        raise several_pictures(f"a cube of {int(cards[b'NAXIS3'])} planes")
    if image.mode != "L" or float(cards.get(b"BZERO", 0)) or float(cards.get(b"BSCALE", 1)) != 1:
        raise RCCError("a FITS file of more than 8 bits, or with a scale, has no black and white; save it as TIFF")
    return image


def _icon(image: Image.Image, source: Source) -> Image.Image:
    if len(image.info.get("sizes", ())) > 1:
        source.note_loss(f"only the largest of its {len(image.info['sizes'])} sizes is coded")
    return image


AMENDMENTS: dict[str | None, Callable[[Image.Image, Source], Image.Image]] = {
    "PPM": _netpbm,
    "DIB": bmp.with_colour_space,
    "TGA": _tga,
    "PSD": psd.amend,
    "SGI": _sgi,
    "WEBP": _webp,
    "FITS": _fits,
    "ICO": _icon,
    "ICNS": _icon,
}
