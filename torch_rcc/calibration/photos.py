"""The photos of a calibration, from whatever the user has, as tensors of shape ``(planes, ...)`` in [0, 1]."""

import os
from collections.abc import Callable, Iterable, Iterator, Mapping
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
import torch
from PIL import Image
from torch import Tensor

from torch_rcc.calling import Inputs
from torch_rcc.codec.image_files import find_files, read_picture
from torch_rcc.codec.picture import Picture
from torch_rcc.codec.planes import planes_of
from torch_rcc.errors import RCCError

_MOST_PHOTOS = 200
_LONGEST_SIDE = 512  # of the central part that is kept


def gather(photos: Any, inputs: Inputs, report: Callable[[str], None]) -> list[Tensor]:
    if isinstance(photos, str | os.PathLike):
        paths = find_files(Path(photos))
        photos = paths[:: -(-len(paths) // _MOST_PHOTOS)]
    if not isinstance(photos, Iterable):
        raise RCCError(f"photos must be a folder, or an iterable of pictures or batches, not {type(photos).__name__}")
    found = (photo for item in photos for photo in _tensors_of(item, inputs, report))
    kept = [
        centre(photo, [min(side, _LONGEST_SIDE) for side in photo.shape[1:]]).clone()
        for photo in islice(found, _MOST_PHOTOS)
    ]
    if len(kept) < 2:
        raise RCCError(f"calibration needs at least 2 photos, one to fit on and one to check on, and got {len(kept)}")
    return kept


def centre(photo: Tensor, sides: Iterable[int]) -> Tensor:
    spans = (slice((have - want) // 2, (have + want) // 2) for have, want in zip(photo.shape[1:], sides, strict=True))
    return photo[:, *spans]


def random_crop(photo: Tensor, side: int) -> Tensor:
    """Return a batch of one. A photo that is too small is repeated."""
    photo = photo.repeat(1, *(-(-side // have) for have in photo.shape[1:]))
    starts = [int(torch.randint(have - side + 1, ())) for have in photo.shape[1:]]
    return photo[None, :, *(slice(start, start + side) for start in starts)]


def _tensors_of(item: Any, inputs: Inputs, report: Callable[[str], None]) -> Iterator[Tensor]:
    if isinstance(item, Mapping | tuple | list):  # a data loader's batch, with or without labels
        parts = list(item.values() if isinstance(item, Mapping) else item)
        pictures = [
            part
            for part in parts
            if isinstance(part, Image.Image | Path) or getattr(part, "ndim", 0) > inputs.dimensions
        ]
        is_plain_list = isinstance(item, list) and all(
            getattr(part, "ndim", 0) <= inputs.dimensions + 1 for part in parts
        )
        for part in (pictures if is_plain_list else pictures[:1]) or parts[:1]:
            yield from _tensors_of(part, inputs, report)
    elif isinstance(item, str | os.PathLike):
        try:
            yield _from_picture(read_picture(Path(item)), inputs)
        except RCCError as error:
            report(f"skipping {item}: {error}")
    elif isinstance(item, np.ndarray) and item.dtype == np.uint8 and inputs.dimensions == 2 and item.ndim < 4:
        yield _from_picture(Picture.from_image(Image.fromarray(item)), inputs)
    elif isinstance(item, Tensor | np.ndarray):
        yield from _from_tensor(torch.as_tensor(item), inputs)
    else:
        yield _from_picture(Picture.from_image(item), inputs)


def _from_picture(picture: Picture, inputs: Inputs) -> Tensor:
    if inputs.dimensions != 2:
        raise RCCError(f"this model takes signals of {inputs.dimensions} dimensions; pass tensors, not pictures")
    return torch.tensor(planes_of(picture, inputs.planes)).permute(2, 0, 1) / 255


def _from_tensor(batch: Tensor, inputs: Inputs) -> Iterator[Tensor]:
    batch = batch[None] if batch.ndim == inputs.dimensions + 1 else batch
    if batch.ndim != inputs.dimensions + 2 or batch.shape[1] != inputs.planes or not batch.numel():
        raise RCCError(
            f"a photo has shape {tuple(batch.shape)}; this model takes a batch of {inputs.planes} planes "
            f"with {inputs.dimensions} sides each"
        )
    batch = batch.detach().cpu() / 255 if batch.dtype == torch.uint8 else batch.detach().cpu().float()
    if not -0.01 <= batch.min() <= batch.max() <= 1.01:
        raise RCCError(f"photos must lie in [0, 1], or be uint8; these go from {batch.min():g} to {batch.max():g}")
    yield from batch
