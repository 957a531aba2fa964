"""The photos of a calibration, from whatever the user has, as tensors of shape ``(planes, ...)`` in [0, 1]."""

import os
from collections.abc import Iterable, Iterator, Mapping
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
import torch
from PIL import Image
from torch import Tensor

from torch_rcc.adapter import Inputs
from torch_rcc.errors import RCCError
from torch_rcc.pictures.finding import find_files
from torch_rcc.pictures.limits import Reading
from torch_rcc.pictures.picture import Picture
from torch_rcc.pictures.planes import planes_of
from torch_rcc.pictures.reading import picture_of, print_notes, read_picture
from torch_rcc.support import terminal

_MOST_PHOTOS = 200
_LONGEST_SIDE = 512  # of the central part that is kept


def pictures_in(folder: Path, reading: Reading | None = None) -> Iterator[Picture]:
    """Return up to ``_MOST_PHOTOS`` of a folder's pictures, evenly spaced. Each is read when it is asked for."""
    paths = find_files(folder)
    return (picture for path in paths[:: -(-len(paths) // _MOST_PHOTOS)] for picture in _if_readable(path, reading))


def _if_readable(path: Path, reading: Reading | None = None) -> Iterator[Picture]:
    try:
        picture = read_picture(path, reading)
    except RCCError as error:
        terminal.log(f"skipping {path}: {error}")
        return
    print_notes(path, picture)
    yield picture


def gather(photos: Any, inputs: Inputs) -> list[Tensor]:
    """Return the centres of the first photos as tensors, from a folder or an iterable. Raise if there are not two."""
    if isinstance(photos, str | os.PathLike):
        photos = pictures_in(Path(photos))
    if not isinstance(photos, Iterable):
        raise RCCError(f"photos must be a folder, or an iterable of pictures or batches, not {type(photos).__name__}")
    found = (photo for item in photos for photo in _tensors_of(item, inputs))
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
    """Return a random crop as a batch of one. A photo that is too small is repeated."""
    photo = photo.repeat(1, *(-(-side // have) for have in photo.shape[1:]))
    starts = [int(torch.randint(have - side + 1, ())) for have in photo.shape[1:]]
    return photo[None, :, *(slice(start, start + side) for start in starts)]


def _tensors_of(item: Any, inputs: Inputs) -> Iterator[Tensor]:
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
            yield from _tensors_of(part, inputs)
    elif isinstance(item, str | os.PathLike):
        yield from (_from_picture(picture, inputs) for picture in _if_readable(Path(item)))
    elif isinstance(item, np.ndarray) and item.dtype == np.uint8 and inputs.dimensions == 2 and item.ndim < 4:
        yield _from_picture(picture_of(Image.fromarray(item)), inputs)
    elif isinstance(item, Tensor | np.ndarray):
        yield from _from_tensor(torch.as_tensor(item), inputs)
    else:
        yield _from_picture(picture_of(item), inputs)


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
