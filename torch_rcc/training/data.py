"""Batches of crops from a folder of photos."""

from collections.abc import Callable
from pathlib import Path

import torch
from torch import Tensor
from torch.utils.data import Dataset
from torchvision.transforms import v2

from torch_rcc.codec.image_files import find_files, read_picture
from torch_rcc.codec.planes import planes_of
from torch_rcc.errors import RCCError
from torch_rcc.sampling.generator import derive
from torch_rcc.training.graphics import with_graphics
from torch_rcc.training.recipe import Recipe

_CACHE_BYTES = 1 << 30  # of decoded photos, per process
_MOST_HELD_OUT = 64


class Photos:
    """Photos that are decoded on first use. An unreadable one is reported once, then passed over."""

    def __init__(self, paths: list[Path], smallest_side: int, planes: int, report: Callable[[str], None]) -> None:
        self.paths, self.planes = paths, planes
        self._smallest_side = smallest_side
        self._report = report
        self._cache: dict[Path, Tensor | None] = {}
        self._room = _CACHE_BYTES

    def read(self, path: Path) -> Tensor | None:
        """Return uint8 of shape ``(planes, H, W)``, repeated if it is smaller than a crop."""
        if path in self._cache:
            return self._cache[path]
        try:
            photo = torch.tensor(planes_of(read_picture(path), self.planes)).permute(2, 0, 1)
        except RCCError as error:
            self._report(f"skipping {path}: {error}")
            self._cache[path] = None
            return None
        if min(photo.shape[1:]) < self._smallest_side:
            photo = photo.repeat(1, *(-(-self._smallest_side // side) for side in photo.shape[1:]))
        if photo.numel() <= self._room:
            self._cache[path], self._room = photo, self._room - photo.numel()
        return photo

    def random(self) -> Tensor:
        start = int(torch.randint(len(self.paths), ()))
        for offset in range(len(self.paths)):
            if (photo := self.read(self.paths[(start + offset) % len(self.paths)])) is not None:
                return photo
        raise RCCError("none of the training images can be read")


class Batches(Dataset[Tensor]):
    """Item ``step`` is that step's batch. It depends on the seed, rank and step alone, so runs resume exactly."""

    def __init__(self, photos: Photos, recipe: Recipe, rank: int) -> None:
        self._photos, self._recipe, self._rank = photos, recipe, rank
        self._crop = v2.RandomCrop(recipe.crop_size)
        flips = [v2.RandomHorizontalFlip(), v2.RandomVerticalFlip(0.2)]
        colours = [v2.RandomApply([v2.RandomChannelPermutation()], 0.05), v2.RandomGrayscale(0.02)]
        self._vary = v2.Compose(flips + colours if photos.planes == 3 else flips)
        if recipe.graphics_share and photos.planes != 3:
            raise RCCError(f"graphics_share draws RGB, and the model takes {photos.planes} planes")

    def __getitem__(self, step: int) -> Tensor:
        with torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(derive(self._recipe.seed, 0, self._rank, step))
            return torch.stack([self._one_crop() for _ in range(self._recipe.batch_size)])

    def _one_crop(self) -> Tensor:
        crop, share = self._vary(self._textured_crop()), self._recipe.graphics_share
        return with_graphics(crop) if share and torch.rand(()) < share else crop

    def _textured_crop(self) -> Tensor:
        crops = [self._crop(self._photos.random()) for _ in range(self._recipe.texture_tries)]
        return max(crops, key=lambda crop: float(crop[min(1, len(crop) - 1), ::4].float().diff().abs().mean()))


def split_photos(
    folder: Path, recipe: Recipe, planes: int, report: Callable[[str], None]
) -> tuple[Photos, list[Tensor]]:
    """Return the photos to train on, and the central crops of those held out for validation."""
    paths = find_files(folder)
    held_out = paths[:: recipe.hold_out_every][:_MOST_HELD_OUT] if recipe.hold_out_every > 1 and len(paths) > 1 else []
    photos = Photos([path for path in paths if path not in held_out], recipe.crop_size, planes, report)
    centre = v2.CenterCrop(recipe.crop_size)
    return photos, [centre(photo) for path in held_out if (photo := photos.read(path)) is not None]
