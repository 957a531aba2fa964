"""Batches of crops from a folder of photos.

Decoding a large photo for one crop would take longer than training on it. So where a folder outgrows the cache, crops
come from a *pool* of photos that fits. The pool slides along a shuffled list, and a photo stays in it until it has
given half its area.
"""

from functools import lru_cache

import torch
from torch import Tensor
from torch.utils.data import Dataset
from torchvision.transforms import v2

from torch_rcc.errors import RCCError
from torch_rcc.sampling.generator import derive
from torch_rcc.training import photos as cache
from torch_rcc.training.graphics import with_graphics
from torch_rcc.training.photos import Photos
from torch_rcc.training.recipe import Recipe
from torch_rcc.training.variations import recoloured, texture_of, variation_of_one_crop

_CACHE_SHARE = 0.75  # the rest is room for photos that are larger than usual
_AREA_SHARE = 0.5


@lru_cache(maxsize=4)
def _shuffled(count: int, seed: int) -> list[int]:
    return torch.randperm(count, generator=torch.Generator().manual_seed(seed)).tolist()


class PhotoPool:
    """Draws photos for crops. Each rank and each loading process has its own shuffled list, as it has its own cache."""

    def __init__(self, photos: Photos, recipe: Recipe, rank: int) -> None:
        self._photos, self._seed, self._workers = photos, derive(recipe.seed, 2, rank), max(recipe.workers, 1)
        usual_bytes = photos.usual_bytes()
        self._holds_all = usual_bytes * photos.count <= cache.CACHE_BYTES
        self._size = max(1, int(_CACHE_SHARE * cache.CACHE_BYTES / usual_bytes))
        crops_per_photo = max(1, _AREA_SHARE * usual_bytes / (photos.planes * recipe.crop_size**2))
        self._photos_per_step = recipe.batch_size / crops_per_photo

    def draw(self, step: int) -> Tensor:
        """Return a photo, picked by torch's generator."""
        count = self._photos.count
        if self._holds_all:
            return self._photos.at(int(torch.randint(count, ())))
        turn, worker = divmod(step, self._workers)
        epoch, place = divmod(int(turn * self._photos_per_step) + int(torch.randint(self._size, ())), count)
        return self._photos.at(_shuffled(count, derive(self._seed, worker, epoch))[place])


class Batches(Dataset[Tensor]):
    """The training batches, by step. Each depends on the recipe, rank and step alone, so runs resume exactly."""

    def __init__(self, photos: Photos, recipe: Recipe, rank: int) -> None:
        self._pool, self._recipe, self._rank = PhotoPool(photos, recipe, rank), recipe, rank
        self._crop = v2.RandomCrop(recipe.crop_size)
        self._vary = variation_of_one_crop(photos.planes)
        if recipe.graphics_share and photos.planes != 3:
            raise RCCError(f"graphics_share draws RGB, and the model takes {photos.planes} planes")

    def __getitem__(self, step: int) -> Tensor:
        with torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(derive(self._recipe.seed, 0, self._rank, step))
            return torch.stack([self._one_crop(step) for _ in range(self._recipe.batch_size)])

    def photo_crop(self, step: int) -> Tensor:
        """Return the most textured of a few crops, varied at random."""
        crops = [self._crop(self._pool.draw(step)) for _ in range(self._recipe.texture_tries)]
        crop = max(crops, key=lambda crop: float(texture_of(crop[None])))
        return recoloured(self._vary(crop)[None], self._recipe.recolour_share)[0]

    def _one_crop(self, step: int) -> Tensor:
        crop, share = self.photo_crop(step), self._recipe.graphics_share
        return with_graphics(crop) if share and torch.rand(()) < share else crop
