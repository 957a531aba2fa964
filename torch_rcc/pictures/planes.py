"""Preparing a picture for a model: the planes that the model takes, and the pixels that need not be coded.

A *hidden* pixel has an alpha of 0. No viewer shows its colour, so that may be whatever is cheapest to code.
"""

from dataclasses import replace

import numpy as np
from PIL import Image

from torch_rcc.errors import RCCError
from torch_rcc.pictures.picture import Picture, Pixels


def planes_of(picture: Picture, count: int) -> Pixels:
    """Return the planes, of shape ``(height, width, count)``. One plane is the luma; a fourth is alpha, or opaque."""
    if count == 1:
        return np.asarray(Image.fromarray(picture.pixels).convert("L"))[..., None]
    if count == 3:
        return picture.pixels
    if count != 4:
        raise RCCError(f"this model takes {count} planes, and a picture has 1, 3 or 4")
    alpha = np.full(picture.pixels.shape[:2], 255, np.uint8) if picture.alpha is None else picture.alpha
    return np.dstack([picture.pixels, alpha])


def hidden_pixels(picture: Picture) -> np.ndarray | None:
    """Return a mask of the pixels whose alpha is 0, of shape ``(height, width)``, or None if there are none."""
    return None if picture.alpha is None or picture.alpha.min() else picture.alpha == 0


def smoothed_where(hidden: np.ndarray, picture: Picture) -> Picture:
    """Return ``picture`` with the colours that show continued smoothly over the ``hidden`` pixels."""
    if hidden.all():
        return replace(picture, pixels=np.zeros_like(picture.pixels))
    image = Image.fromarray(picture.pixels)
    image.putalpha(Image.fromarray(~hidden))
    return replace(picture, pixels=np.asarray(_filled(image)))


def _filled(image: Image.Image) -> Image.Image:
    """Fill the transparent pixels from a copy of half the size, which is filled in the same way."""
    shown = image.getchannel("A").point(lambda alpha: 255 * (alpha > 0))
    if not shown.getextrema()[0]:
        image.putalpha(shown)
        behind = _filled(image.reduce(2)).resize(image.size, Image.Resampling.BILINEAR)
        behind.paste(image, mask=shown)
        return behind
    return image.convert("RGB")
