"""Converting a picture to the planes that a model takes: grey, RGB or RGBA."""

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
