"""Areas of one colour. A small map names them, no latent is sent for them, and they come back exactly."""

import zlib
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from torch_rcc.errors import RCCError
from torch_rcc.zoo.compact2.passes import is_empty
from torch_rcc.zoo.shared.conventions import PATCH
from torch_rcc.zoo.shared.layers import to_patches

_RAW_DEFLATE = -15
_BITS_PER_EDGE = 6.0  # about what deflate spends on a patch that differs from the one above it


class FlatAreas(NamedTuple):
    """The map of the patches that have one colour.

    ``table`` is uint8 of shape ``(batch, H / 16, W / 16, 4)``: a flat patch's colour and a 1, or four zeros.
    """

    table: Tensor

    @classmethod
    def find(cls, x: Tensor) -> "FlatAreas":
        """Find the patches in any square of four of one colour. Lone ones would cost more than they save."""
        with torch.no_grad():
            rows = x.float().unflatten(2, (-1, PATCH))
            highest, lowest = (
                (extreme(extreme(rows, 3).unflatten(3, (-1, PATCH)), 4) * 255).round().clamp(0, 255)
                for extreme in (torch.amax, torch.amin)
            )
            squares = (F.max_pool2d(highest, 2, 1) == -F.max_pool2d(-lowest, 2, 1)).all(1, keepdim=True)
            mask = F.max_pool2d(F.pad(squares.float(), (1, 1, 1, 1)), 2, 1)
            return cls(torch.cat([highest * mask, mask], dim=1).permute(0, 2, 3, 1).to(torch.uint8))

    @classmethod
    def unpack(cls, strings: Sequence[bytes], grid: Sequence[int]) -> "FlatAreas":
        return cls(torch.from_numpy(np.stack([_unpack(string, (*grid, 4)) for string in strings])))

    def pack(self) -> list[bytes]:
        """Deflate the difference of each row from the one above. A picture with no flat area takes no bytes."""
        steps = np.diff(self.table.cpu().numpy(), axis=1, prepend=np.uint8(0))
        return [zlib.compress(item.tobytes(), 9, _RAW_DEFLATE) if item.any() else b"" for item in steps]

    def likelihoods(self) -> Tensor:
        """Return an estimate of ``pack``'s size, as one probability per patch."""
        edges = (self.table[:, 1:] != self.table[:, :-1]).any(-1).flatten(1)
        return torch.exp2(-_BITS_PER_EDGE * edges)

    @property
    def mask(self) -> Tensor:
        return self.table[..., 3:] > 0

    @property
    def hyper_mask(self) -> Tensor:
        return to_patches(self.mask, 2).all(-1, keepdim=True)

    def colours(self, like: Tensor) -> Tensor:
        return self.table[..., :3].to(like.device).to(like.dtype) / 255

    def paint(self, pixels: Tensor) -> Tensor:
        """Return ``pixels``, ``(batch, H, W, 3)`` in [0, 1], with each flat patch set to its exact colour."""
        if is_empty(self.mask):
            return pixels
        patches = pixels.unflatten(2, (-1, PATCH)).unflatten(1, (-1, PATCH))
        mask, colours = (part[:, :, None, :, None] for part in (self.mask.to(pixels.device), self.colours(pixels)))
        return torch.where(mask, colours, patches).reshape(pixels.shape)


def _unpack(string: bytes, shape: tuple[int, ...]) -> np.ndarray:
    if not string:
        return np.zeros(shape, np.uint8)
    size, inflater = int(np.prod(shape)), zlib.decompressobj(_RAW_DEFLATE)
    try:
        steps = inflater.decompress(string, size + 1)
    except zlib.error:
        steps = b""
    if len(steps) != size or not inflater.eof or inflater.unused_data:
        raise RCCError("the map of flat areas is damaged, or is of a picture of another size")
    return np.frombuffer(steps, np.uint8).reshape(shape).cumsum(0, dtype=np.uint8)
