"""Putting decoded tiles together into a picture."""

import numpy as np
import torch
from torch import Tensor

from torch_rcc.codecs.image.tiling import OVERLAP, Tile
from torch_rcc.pictures.picture import Pixels


class Canvas:
    """Assembles a picture from tiles given row by row, fading each into its neighbours above and to the left."""

    def __init__(self, width: int, height: int, grey: bool, planes: int = 3) -> None:
        self.pixels: Pixels = np.empty((height, width, planes), np.uint8)  # takes memory only as it is filled
        self._grey = grey
        self._ramp = (torch.arange(OVERLAP, dtype=torch.float32, device="cpu") + 0.5) / OVERLAP
        self._left_edge = torch.empty(0)

    def paint(self, tile: Tile, levels: Tensor) -> None:
        """Write one decoded tile into the picture, rounded to 8 bits.

        ``levels`` is float32 of shape ``(height, width, planes)``, and is overwritten. A single plane fills them all.
        """
        levels = levels[..., : self.pixels.shape[2]]
        if self._grey:
            levels[..., :3] = levels[..., :3].mean(dim=2, keepdim=True)
        if tile.columns.start:
            levels[:, :OVERLAP] = torch.lerp(self._left_edge, levels[:, :OVERLAP], self._ramp[:, None])
        if tile.columns.stop < self.pixels.shape[1]:  # the next tile paints the columns that they share
            levels, self._left_edge = levels[:, :-OVERLAP], levels[:, -OVERLAP:]
        region = torch.from_numpy(self.pixels[tile])[:, : levels.shape[1]]
        if tile.rows.start:
            levels[:OVERLAP] = torch.lerp(region[:OVERLAP].float(), levels[:OVERLAP], self._ramp[:, None, None])
        region.copy_(levels.round())
