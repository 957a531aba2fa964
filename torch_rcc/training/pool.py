"""Which photo each crop comes from.

Decoding a large photo for one crop would take longer than training on it. So where a folder outgrows the cache, crops
come from a *pool* that fits. It slides along a shuffled list, and a photo stays until it has given half its area.
"""

from functools import lru_cache

import torch
from torch import Tensor

from torch_rcc.sampling.generator import derive
from torch_rcc.training import photos as cache
from torch_rcc.training.photos import Photos
from torch_rcc.training.recipe import Recipe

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
        self._holds_all = usual_bytes * len(photos.paths) <= cache.CACHE_BYTES
        self._size = max(1, int(_CACHE_SHARE * cache.CACHE_BYTES / usual_bytes))
        crops_per_photo = max(1, _AREA_SHARE * usual_bytes / (photos.planes * recipe.crop_size**2))
        self._photos_per_step = recipe.batch_size / crops_per_photo

    def draw(self, step: int) -> Tensor:
        """Return a photo, picked by torch's generator."""
        count = len(self._photos.paths)
        if self._holds_all:
            return self._photos.at(int(torch.randint(count, ())))
        turn, worker = divmod(step, self._workers)
        epoch, place = divmod(int(turn * self._photos_per_step) + int(torch.randint(self._size, ())), count)
        return self._photos.at(_shuffled(count, derive(self._seed, worker, epoch))[place])
