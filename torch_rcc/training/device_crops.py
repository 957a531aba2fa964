"""Batches of crops that are cut on the accelerator, from photos that stay there."""

import math

import torch
from torch import Tensor

from torch_rcc.sampling.generator import derive
from torch_rcc.training.data import Batches
from torch_rcc.training.graphics import with_graphics
from torch_rcc.training.photos import CACHE_BYTES, Photos
from torch_rcc.training.recipe import Recipe
from torch_rcc.training.variations import texture_of, varied_on_device

_MEMORY_SHARE = 0.25  # of the device's free memory. While they are loaded, the photos take twice as much
_MOST_GRAPHICS = 4096  # they are drawn once, at the start


def _room_on(device: torch.device) -> float:
    try:
        return _MEMORY_SHARE * torch.accelerator.get_memory_info(device)[0]
    except (RuntimeError, ValueError):  # the device does not say
        return CACHE_BYTES


class DeviceCrops:
    """The training batches, by step. They have the distribution that ``Batches`` has, from other random numbers.

    Args:
        pictures: The photos, and then the generated graphics. Each is uint8, of shape ``(planes, H, W)``.
    """

    def __init__(self, pictures: list[Tensor], photo_count: int, recipe: Recipe, rank: int) -> None:
        self._recipe, self._rank, self._photo_count = recipe, rank, photo_count
        self._pixels = torch.cat([picture.permute(1, 2, 0).flatten(0, 1) for picture in pictures])
        sizes = torch.tensor([picture.shape[1:] for picture in pictures])
        starts = sizes.prod(1).cumsum(0) - sizes.prod(1)
        self._table = torch.column_stack([starts, sizes]).to(self._pixels.device)

    @classmethod
    def if_worthwhile(cls, photos: Photos, recipe: Recipe, rank: int, device: torch.device) -> "DeviceCrops | None":
        """Load all photos. Return None if they do not fit, or if the run is too short to use each of them."""
        crop_count = recipe.steps * recipe.batch_size
        if device.type == "cpu" or crop_count < photos.count:
            return None
        graphics_count = min(math.ceil(recipe.graphics_share * crop_count), _MOST_GRAPHICS)
        room = _room_on(device) - graphics_count * 3 * recipe.crop_size**2
        if photos.usual_bytes() * photos.count > room:
            return None
        pictures = []
        for photo in photos.all():
            room -= photo.numel()
            if room < 0:
                return None
            pictures.append(photo.to(device))
        photo_count, backgrounds = len(pictures), Batches(photos, recipe, rank)
        for number in range(graphics_count):
            with torch.random.fork_rng(devices=[]):
                torch.default_generator.manual_seed(derive(recipe.seed, 4, rank, number))
                pictures.append(with_graphics(backgrounds.photo_crop(step=0)).to(device))
        return cls(pictures, photo_count, recipe, rank)

    def __getitem__(self, step: int) -> Tensor:
        recipe, device = self._recipe, self._pixels.device
        torch.manual_seed(derive(recipe.seed, 0, self._rank, step))
        count, tries = recipe.batch_size, recipe.texture_tries
        crops = self._cut(torch.randint(self._photo_count, (tries * count,), device=device))
        most_textured = texture_of(crops).view(tries, count).argmax(0) * count + torch.arange(count, device=device)
        crops = varied_on_device(crops.index_select(0, most_textured), recipe.recolour_share)
        if len(self._table) == self._photo_count:
            return crops
        graphics = self._cut(torch.randint(self._photo_count, len(self._table), (count,), device=device))
        return torch.where(torch.rand(count, 1, 1, 1, device=device) < recipe.graphics_share, graphics, crops)

    def _cut(self, numbers: Tensor) -> Tensor:
        """Return a crop of each of these pictures, from a random place."""
        size, device = self._recipe.crop_size, numbers.device
        starts, heights, widths = self._table.index_select(0, numbers).T[..., None, None]
        tops, lefts = (torch.randint_like(sides, 1 << 30) % (sides - size + 1) for sides in (heights, widths))
        steps = torch.arange(size, device=device)
        places = starts + (tops + steps[:, None]) * widths + lefts + steps
        return self._pixels[places].permute(0, 3, 1, 2)
