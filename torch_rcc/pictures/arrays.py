"""Reading a picture from an array or a tensor."""

from dataclasses import replace
from typing import Any

import numpy as np
from PIL import Image

from torch_rcc.errors import RCCError
from torch_rcc.pictures.limits import check_size
from torch_rcc.pictures.picture import Picture
from torch_rcc.pictures.reading import picture_of
from torch_rcc.pictures.source import DEPTH_NOTE

_MOST_PLANES = 4
_SLACK = 0.5 / 255  # beyond [0, 1], for the errors of floating point
_FLOAT_ERROR = 1e-6  # by which an 8-bit value may be off as a float


def picture_of_array(array: Any) -> Picture:
    """Return the picture in an array of shape ``(height, width, planes)``, or a tensor of ``(planes, height, width)``.

    A grey picture may lack the planes, and any may be a batch of one. Where only the other order can be right, that is
    taken. Values are uint8, bool, or floats in [0, 1].
    """
    planes_come_first = not isinstance(array, np.ndarray)
    shape = tuple(array.shape)
    sides = shape[1:] if len(shape) == 4 and shape[0] == 1 else shape
    if len(sides) == 3:
        planes_come_first = sides[0] <= _MOST_PLANES if planes_come_first else sides[2] > _MOST_PLANES
    if len(sides) not in (2, 3) or 0 in sides or (len(sides) == 3 and min(sides[0], sides[2]) > _MOST_PLANES):
        raise RCCError(
            f"a picture has a height, a width and 1 to 4 planes, and this has the shape {shape}; TensorCodec takes "
            "batches and other tensors"
        )
    height, width = sides[-2:] if planes_come_first else sides[:2]
    check_size(width, height)
    given = _as_numpy(array).reshape(sides)
    values = _levels(given)
    is_rounded = given.dtype.kind == "f" and np.abs(given - values / np.float32(255)).max() > _FLOAT_ERROR
    if values.ndim == 3:
        values = values.transpose(1, 2, 0) if planes_come_first else values
    picture = picture_of(Image.fromarray(np.ascontiguousarray(values[..., 0] if values.shape[2:] == (1,) else values)))
    return replace(picture, losses=(DEPTH_NOTE,)) if is_rounded else picture


def _as_numpy(array: Any) -> np.ndarray:
    if isinstance(array, np.ndarray):
        return np.asarray(array)
    try:
        tensor = array.detach().cpu()
        return (tensor.float() if tensor.is_floating_point() else tensor).numpy()
    except (TypeError, RuntimeError) as error:
        raise RCCError(f"this tensor cannot be read as a picture: {error}") from None


def _levels(values: np.ndarray) -> np.ndarray:
    if values.dtype == np.uint8:
        return values
    if values.dtype.kind not in "bf":
        raise RCCError(f"a picture's values must be uint8, or floats in [0, 1], not {values.dtype}")
    values = values.astype(np.float32)
    if not -_SLACK <= values.min() <= values.max() <= 1 + _SLACK:
        raise RCCError(
            f"a picture's floats must lie in [0, 1], and these go from {values.min():g} to {values.max():g}; scale or "
            "clamp them"
        )
    return np.rint(255 * values.clip(0, 1)).astype(np.uint8)
