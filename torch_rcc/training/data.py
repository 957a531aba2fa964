"""Batches of crops from a folder of photos."""

import torch
from torch import Tensor
from torch.utils.data import Dataset
from torchvision.transforms import v2

from torch_rcc.errors import RCCError
from torch_rcc.sampling.generator import derive
from torch_rcc.training.graphics import with_graphics
from torch_rcc.training.photos import Photos
from torch_rcc.training.pool import PhotoPool
from torch_rcc.training.recipe import Recipe


class Batches(Dataset[Tensor]):
    """The training batches, by step. Each depends on the recipe, rank and step alone, so runs resume exactly."""

    def __init__(self, photos: Photos, recipe: Recipe, rank: int) -> None:
        self._pool, self._recipe, self._rank = PhotoPool(photos, recipe, rank), recipe, rank
        self._crop = v2.RandomCrop(recipe.crop_size)
        flips = [v2.RandomHorizontalFlip(), v2.RandomVerticalFlip(0.2)]
        colours = [v2.RandomApply([v2.RandomChannelPermutation()], 0.05), v2.RandomGrayscale(0.02)]
        self._vary = v2.Compose(flips + colours if photos.planes == 3 else flips)
        if recipe.graphics_share and photos.planes != 3:
            raise RCCError(f"graphics_share draws RGB, and the model takes {photos.planes} planes")

    def __getitem__(self, step: int) -> Tensor:
        with torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(derive(self._recipe.seed, 0, self._rank, step))
            return torch.stack([self._one_crop(step) for _ in range(self._recipe.batch_size)])

    def _one_crop(self, step: int) -> Tensor:
        crop, share = self._vary(self._textured_crop(step)), self._recipe.graphics_share
        return with_graphics(crop) if share and torch.rand(()) < share else crop

    def _textured_crop(self, step: int) -> Tensor:
        crops = [self._crop(self._pool.draw(step)) for _ in range(self._recipe.texture_tries)]
        return max(crops, key=lambda crop: float(crop[min(1, len(crop) - 1), ::4].float().diff().abs().mean()))
