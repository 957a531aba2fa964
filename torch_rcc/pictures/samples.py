"""Scaling samples of any depth to 8 bits."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from PIL import Image

from torch_rcc.errors import RCCError
from torch_rcc.pictures.source import DEPTH_NOTE, Source

COLLAPSE_NOTE = "the range collapses"
ALPHA_BAND = "rcc_alpha"
_SPARE_BITS = 2  # a picture this much darker than its depth allows is more likely to be of a smaller depth
_ROWS_AT_ONCE = 256


def eight_bit(values: NDArray[Any], white: float, mode: str, source: Source, inverted: bool = False) -> Image.Image:
    """Scale ``values``, of shape ``(height, width, bands)`` and from 0 to ``white``, to an 8-bit image of ``mode``.

    A mode that ends in ``a`` has premultiplied alpha, which is divided out before any precision is lost. Grey that is
    ``inverted`` has white at 0.
    """
    colours = len(mode.rstrip("Aa"))
    whites = np.full(len(mode), white, np.float32)
    whites[:colours] = _true_white(values[..., :colours], white, source)
    if colours < len(mode) and values[..., -1].max() <= whites[0]:  # alpha may share the smaller depth, or not
        whites[-1] = whites[0]
    if white > 255 or values.dtype.kind == "f":
        source.note_loss(DEPTH_NOTE)
    is_premultiplied = mode.endswith("a")
    if is_premultiplied:
        source.losses.append("its premultiplied colour is converted")
    if colours > 1 and (whites == 65535).all() and not is_premultiplied:
        levels = (values >> 8).astype(np.uint8)  # as libpng and Pillow show 16-bit colour
    else:
        parts = np.split(values, range(_ROWS_AT_ONCE, len(values), _ROWS_AT_ONCE))
        levels = np.concatenate([_levels(part / whites, is_premultiplied, inverted) for part in parts])
    return image_of(levels, mode.upper())


def image_of(levels: NDArray[np.uint8], mode: str) -> Image.Image:
    """Return an image of ``mode``. Pillow has no CMYKA, so there the alpha is in ``info``, under ``ALPHA_BAND``."""
    if mode != "CMYKA":
        return Image.frombytes(mode, (levels.shape[1], len(levels)), levels.tobytes())
    image = image_of(levels[..., :4], "CMYK")
    image.info[ALPHA_BAND] = image_of(levels[..., 4:], "L")
    return image


def _levels(shares: NDArray[Any], is_premultiplied: bool, is_inverted: bool) -> NDArray[np.uint8]:
    if is_premultiplied:
        shares[..., :-1] /= np.maximum(shares[..., -1:], 1e-12)
    if is_inverted:
        shares[..., 0] = 1 - shares[..., 0]
    return np.rint(255 * shares.clip(0, 1)).astype(np.uint8)


def _true_white(values: NDArray[Any], white: float, source: Source) -> float:
    """Return the value of white under any ``--depth``. Refuse samples out of range, and warn of very dark ones."""
    least, most, depth = values.min(), values.max(), source.reading.depth
    is_deep = white > 255 and values.dtype.kind != "f"
    if is_deep and depth is not None:
        white = 2**depth - 1
    if not (least >= 0 and most <= white):
        advice = f"they do not fit --depth {depth}" if is_deep and depth else f"scale them to between 0 and {white:g}"
        raise RCCError(f"its samples have values from {least:g} to {most:g}; {advice}")
    if is_deep and depth is None and 0 < most <= white / 2**_SPARE_BITS:
        source.notes.append(
            f"warning: its samples reach only {int(most):,} of {int(white):,}, so {COLLAPSE_NOTE} to "
            f"{round(255 * int(most) / white) + 1} levels; if they are of {int(most).bit_length()} bits, say so with "
            f"--depth {max(8, int(most).bit_length())}"
        )
    return white


def with_colour_key(values: NDArray[Any], key: Any, white: int) -> NDArray[Any]:
    """Append an alpha band that is clear wherever all bands equal ``key``."""
    opaque = (values != np.asarray(key)).any(axis=-1, keepdims=True)
    return np.concatenate([values, opaque * values.dtype.type(white)], axis=-1)
