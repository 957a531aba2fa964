"""Running a model on a tile or a batch of tiles."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torch_rcc.adapter import Example, RunningModel, Streams, padded_to
from torch_rcc.codecs import picture_check
from torch_rcc.codecs.arguments import Given, divisor_of
from torch_rcc.codecs.image.tiling import Tile
from torch_rcc.errors import NotFinite, RCCError
from torch_rcc.metrics.distortions import as_batch
from torch_rcc.pictures.picture import Pixels
from torch_rcc.support.devices import a_weight_of, to_host
from torch_rcc.support.nested import mapped

Size = tuple[int, ...]  # a height and a width


class TileCoder:
    """Codes one ``tile`` of a picture of ``size``. Given tensors of that size are cut and padded as the picture is.

    If no tensors are given, it also codes batches of any tiles that are padded to one shape.
    """

    def __init__(self, running: RunningModel, given: Given, tile: Tile, size: tuple[int, ...]) -> None:
        self._facts, self._like = running.facts, a_weight_of(running.model)

        def cut(value: Tensor) -> Tensor:
            if value.ndim < 2 or value.shape[-2:] != size or (value.ndim != 4 and not given.shared):
                return value
            return self._facts.inputs().pad(value[..., tile.rows, tile.columns])

        def cut_in_proportion(value: Tensor) -> Tensor:
            divisors = [divisor_of(own, whole) for own, whole in zip(value.shape[-2:], size, strict=False)]
            if value.ndim != 4 or not all(divisors):
                return cut(value)
            rows, columns = (slice(s.start // n, -(-s.stop // n)) for s, n in zip(tile, divisors, strict=True))
            sides = (-(-side // n) for side, n in zip(example.shape[2:], divisors, strict=True))
            return padded_to(value[..., rows, columns], (*value.shape[:2], *sides))

        if given.shared:
            inputs = self._facts.inputs()
            example = Example((1, inputs.planes, *map(inputs.side_for, tile.size)))
            values = given.fitted(running, cut, cut_in_proportion, example)
            self.running = running.given(values, example)
        else:
            self.running = running.given(mapped(cut, given.values))

    def compress(self, tiles: Sequence[Pixels], qualities: Sequence[float]) -> list[tuple[Streams, bytes]]:
        """Return each tile's streams, and its picture check, which is empty if the model needs none."""
        padded, sizes = [self.padded(pixels) for pixels in tiles], [pixels.shape[:2] for pixels in tiles]
        coded = self.running.compress_pictures(torch.cat(padded) if len(padded) > 1 else padded[0], qualities, sizes)
        return [
            (streams, b"" if picture is None else picture_check.check_of(_levels(picture, [size])[0]))
            for (streams, picture), size in zip(coded, sizes, strict=True)
        ]

    def decompress(self, tiles: Sequence[Streams], qualities: Sequence[float], sizes: Sequence[Size]) -> list[Tensor]:
        """Decode each tile to float32 levels from 0 to 255, of shape ``(height, width, planes)``."""
        return _levels(self.running.decompress_pictures(tiles, qualities, sizes), sizes)

    def forward(self, pixels: Pixels, quality: float) -> tuple[float, Tensor]:
        """Run ``forward``. Return the bits by its likelihoods, and levels as ``decompress`` does."""
        output = self.running.scored(self.padded(pixels), quality)
        bits = -sum(float(part.cpu().double().log2().sum()) for part in output["likelihoods"].values())
        return bits, _levels(output["x_hat"], [pixels.shape[:2]])[0]

    def padded(self, pixels: Pixels) -> Tensor:
        return self._facts.inputs().pad(as_batch(pixels, self._like.device)).to(self._like.dtype)


def _levels(x_hat: Tensor, sizes: Sequence[Size]) -> list[Tensor]:
    """Return each picture of a batch on the CPU, cropped to its size, with its planes last and from 0 to 255."""
    for height, width in sizes:
        if x_hat.shape[2] < height or x_hat.shape[3] < width:
            raise RCCError(f"the model returns {x_hat.shape[3]} x {x_hat.shape[2]} for a picture of {width} x {height}")
    levels, *extremes = to_host(x_hat.permute(0, 2, 3, 1).float().clamp(0, 1).mul_(255), *x_hat.aminmax())
    if not all(map(math.isfinite, extremes)):
        raise NotFinite("the model's output holds NaN or infinity, so there is no picture")
    return [levels[number, :height, :width] for number, (height, width) in enumerate(sizes)]
