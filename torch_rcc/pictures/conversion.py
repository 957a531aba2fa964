"""Converting an image of any of Pillow's modes to a ``Picture``."""

from typing import Any

import numpy as np
from PIL import Image

from torch_rcc.pictures.colour import png_colour, resolve_profile, signal_of
from torch_rcc.pictures.limits import Colour
from torch_rcc.pictures.metadata import take_orientation
from torch_rcc.pictures.picture import Picture
from torch_rcc.pictures.samples import ALPHA_BAND, eight_bit, with_colour_key
from torch_rcc.pictures.source import Source

_OTHER_SPACES = {"CMYK": "CMYK", "LAB": "Lab", "YCbCr": "YCbCr", "HSV": "HSV"}
_OTHER_SPACES |= dict.fromkeys(("La", "RGBa"), "premultiplied colour")
_TRANSPOSES = {
    2: Image.Transpose.FLIP_LEFT_RIGHT,
    3: Image.Transpose.ROTATE_180,
    4: Image.Transpose.FLIP_TOP_BOTTOM,
    5: Image.Transpose.TRANSPOSE,
    6: Image.Transpose.ROTATE_270,
    7: Image.Transpose.TRANSVERSE,
    8: Image.Transpose.ROTATE_90,
}


def to_picture(image: Image.Image, info: dict[Any, Any], source: Source) -> Picture:
    """Return ``image`` as an upright 8-bit picture. ``info`` is used in place of the image's own."""
    image = _to_eight_bit(image, info.get("transparency"), source)
    losses = list(source.losses)
    if image.mode in _OTHER_SPACES:
        losses.append(f"its {_OTHER_SPACES[image.mode]} is converted")
    is_palette, is_grey = image.mode in ("P", "PA"), image.mode in ("1", "L", "LA", "La")
    orientation, metadata = take_orientation(info, source.notes)
    band = info.get(ALPHA_BAND)
    if image.has_transparency_data:
        image = image.convert("LA" if image.mode == "La" else "RGBA")
        band = band or image.getchannel("A")
    if orientation in _TRANSPOSES:
        image, band = image.transpose(_TRANSPOSES[orientation]), band and band.transpose(_TRANSPOSES[orientation])
    alpha = None if band is None else np.asarray(band)
    if image.mode != "CMYK":
        image = image.convert("L" if is_grey else "RGB")
    profile, signal = info.get("icc_profile") or b"", signal_of(info)
    chunks = b"" if profile else png_colour(info)
    if profile and "cICP" not in signal:  # code points override a profile, and describe the pixels as they are
        before, (image, profile) = image, resolve_profile(image, profile, source.notes)
        if image is not before:
            losses.append("its colour profile is applied to the pixels")
    pixels = np.asarray(image.convert("RGB"))
    colour: Colour = "colour"
    if is_grey or (np.array_equal(pixels[..., 0], pixels[..., 1]) and np.array_equal(pixels[..., 1], pixels[..., 2])):
        colour = "grey" if is_grey or (is_palette and not profile) else "grey as RGB"
    notes, lost = (tuple(dict.fromkeys(each)) for each in (source.notes, losses))
    return Picture(pixels, colour, alpha, profile, chunks, signal, metadata, notes, lost)


def _to_eight_bit(image: Image.Image, key: Any, source: Source) -> Image.Image:
    """Scale deep grey, which Pillow would clip, and turn a colour key into alpha."""
    if image.mode == "1" and key is not None:  # Pillow gives white as 1 or as 255, depending on its release
        image, key = image.convert("L"), 255 * bool(key)
    is_deep = image.mode[0] in "IF"
    is_keyed = key is not None and (is_deep or image.mode in ("L", "RGB"))
    if not (is_deep or is_keyed):
        return image
    values, mode = np.atleast_3d(np.asarray(image)), "RGB" if image.mode == "RGB" else "L"
    white = 1 if image.mode == "F" else 65535 if is_deep else 255
    if is_keyed:
        key = np.asarray(key) >> 8 if np.max(key) > white == 255 else key  # of a 16-bit file that is no longer there
        values, mode = with_colour_key(values, key, white), f"{mode}A"
    return eight_bit(values, white, mode, source)
