"""Putting decoded tiles together."""

import numpy as np
import torch
from torch import Tensor

from torch_rcc.codec.picture import Pixels
from torch_rcc.codec.tiling import OVERLAP, Tile


class Canvas:
    """Takes tiles row by row, and fades each into its neighbours above and to the left."""

    def __init__(self, width: int, height: int, grey: bool) -> None:
        self.pixels: Pixels = np.empty((height, width, 3), np.uint8)  # takes memory only as it is filled
        self._grey = grey

    def paint(self, tile: Tile, levels: Tensor) -> None:
        if self._grey:
            levels = levels.mean(dim=2, keepdim=True).expand(-1, -1, 3)
        region = torch.from_numpy(self.pixels[tile])
        ramp = (torch.arange(OVERLAP) + 0.5) / OVERLAP
        if tile.rows.start or tile.columns.start:
            weights = torch.ones(*levels.shape[:2], 1)
            if tile.rows.start:
                weights[:OVERLAP] *= ramp[:, None, None]
            if tile.columns.start:
                weights[:, :OVERLAP] *= ramp[None, :, None]
            levels = torch.lerp(region.float(), levels, weights)
        region.copy_(levels.round())
