"""Running a model over the tiles of pictures of one size."""

from collections.abc import Hashable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager
from typing import Any

import torch
from torch import Tensor

from torch_rcc.adapter import (
    Example,
    Inputs,
    PreparedModel,
    Rate,
    RunningModel,
    Streams,
    has_tensors,
    is_map,
    outline,
)
from torch_rcc.codecs.arguments import Given
from torch_rcc.codecs.fingerprint import fingerprint_of
from torch_rcc.codecs.image.canvas import Canvas
from torch_rcc.codecs.image.container import Container
from torch_rcc.codecs.image.refining import Descent, Offsets, moved, refine
from torch_rcc.codecs.image.tile_coder import Size, TileCoder
from torch_rcc.codecs.image.tiling import Tile, tiles_of
from torch_rcc.errors import RCCError
from torch_rcc.pictures.picture import Picture, Pixels
from torch_rcc.pictures.planes import planes_of
from torch_rcc.support import terminal
from torch_rcc.support.generators import OwnGenerator


class Engine:
    """Runs a model over pictures of one ``size``, with what was ``given`` beside them.

    Pictures are uint8 arrays of shape ``(height, width, planes)``, with as many planes as the model takes.

    Args:
        stored: The tensors, or stand-ins for them, that a file's encoder had and that examining the model needs.
    """

    def __init__(
        self, adapter: PreparedModel, given: Given, size: Size, stored: Mapping[str, Any] | None = None
    ) -> None:
        self.adapter, self.given, self._size = adapter, given, size
        self.tiles = tiles_of(size[1], size[0])
        self._values = {**(stored or {}), **given.values}
        # Engines that give the model the same plain arguments are of one kind, and share facts and batches.
        self._is_plain = not (given.shared or has_tensors(self._values))
        self._kind: Hashable = repr(self._values) if self._is_plain else self

    @classmethod
    def for_encoding(cls, adapter: PreparedModel, picture: Picture, arguments: Any, shared: Any) -> "Engine":
        height, width = size = picture.pixels.shape[:2]
        planes = adapter.once("likely planes", lambda: adapter.likely_planes)
        given = Given.to_encoder(adapter, arguments, shared, (1, planes, *size))
        for name, value in given.arguments.items():
            if is_map(value) and (value.shape[2:] != size or len(value) > 1):
                raise RCCError(
                    f"the argument {name} has shape {tuple(value.shape)}; a map must be "
                    f"(1, planes, {height}, {width}), as the picture is"
                )
        return cls(adapter, given, size)

    @classmethod
    def for_decoding(cls, adapter: PreparedModel, container: Container, shared: Mapping[str, Any] | None) -> "Engine":
        size, pixels = (container.height, container.width), container.height * container.width
        given = Given.to_decoder(adapter, container.extras, shared, pixels)
        if any(is_map(value) and value.shape[2:] != size for value in given.arguments.values()):
            raise outline.damaged()
        return cls(
            adapter, given, size, adapter.arguments_in(Streams(container.tiles[0], container.is_outlined), pixels)
        )

    def planes(self, picture: Picture) -> Pixels:
        """Return the picture as an array with as many planes as the model takes."""
        count = self._inputs().planes
        if count == 1 and picture.colour == "colour":
            raise RCCError('this model codes grey pictures, and this one has colour; use image.convert("L") to drop it')
        return planes_of(picture, count)

    def padded_size(self, tile: Tile) -> Size:
        height, width = map(self._inputs().side_for, tile.size)
        return height, width

    def batch_key(self, tile: Tile) -> Hashable | None:
        """Return what the tiles of one batch have in common, or None if this one must go alone."""

        def codes_batches() -> bool:
            with self._running() as running:
                return running.codes_batches()

        if self._is_plain and self.adapter.once(("codes batches", self._kind), codes_batches):
            return self.adapter, self._kind, self.padded_size(tile)
        return None

    def verify(self, settings: Mapping[str, Any]) -> None:
        """Hold a model of the user's against its own code, unless that was done for these weights."""

        def verify() -> None:
            with self._running(**settings) as running:
                running.verify(fingerprint_of(self.adapter), for_any_tensor=False)

        if not self.adapter.is_all_ours:
            self.adapter.once(("verified", self._kind), verify)

    def compress(
        self,
        numbers: Sequence[int],
        tiles: Sequence[Pixels],
        qualities: Sequence[float],
        offsets: Offsets,
        settings: Mapping[str, Any],
    ) -> list[tuple[Streams, bytes]]:
        """Code a batch, as ``TileCoder`` does. Each tile has its number in its picture, and the first is this engine's.

        ``settings`` go to the channels.
        """
        with self._running(**settings) as running:
            coder = self._coder(running.as_parts(numbers), self.tiles[numbers[0]])
            with moved(coder.running.model, offsets):
                return coder.compress(tiles, qualities)

    def decompress(self, tiles: Sequence[Tile], streams: Sequence[Streams], qualities: Sequence[float]) -> list[Tensor]:
        """Decode a batch, as ``TileCoder`` does. The first tile is this engine's."""
        with self._running() as running:
            return self._coder(running, tiles[0]).decompress(streams, qualities, [tile.size for tile in tiles])

    def simulate(self, planes: Pixels, rate: Rate, seed: int, canvas: Canvas) -> float:
        """Run the model with training noise, paint its picture on ``canvas``, and return its estimate of the bits."""
        bits = 0.0
        with self._simulating(rate, seed) as running:
            for tile in self.tiles:
                tile_bits, levels = self._coder(running, tile).forward(planes[tile], rate.quality)
                canvas.paint(tile, levels)
                bits += tile_bits
        return bits

    def refine(self, planes: Pixels, rate: Rate, seed: int, is_grey: bool, steps: int) -> list[Offsets]:
        """Return each tile's latent offsets, found by gradient descent. One tile's graph is in memory at a time."""
        offsets = []
        progress = terminal.bar(total=steps * len(self.tiles), desc="refining", unit="step")
        with progress, torch.inference_mode(False), self._simulating(rate, seed) as running:
            for tile in self.tiles:
                descent = Descent(self.adapter, self._coder(running, tile), planes[tile], rate.quality, is_grey)
                offsets.append(refine(descent, steps, progress.update))
        return offsets

    def _coder(self, running: RunningModel, tile: Tile) -> TileCoder:
        return TileCoder(running, self.given, tile, self._size)

    @contextmanager
    def _simulating(self, rate: Rate, seed: int) -> Iterator[RunningModel]:
        with self._running(simulate=True, quality=rate.channel_quality) as running, OwnGenerator(seed):
            yield running

    def _inputs(self) -> Inputs:
        def inputs() -> Inputs:
            # A model that rounds gives estimates even if no codec can be derived from it.
            with self._running(**{"simulate": True} if self.adapter.rounds_in_forward else {}) as running:
                return running.facts.inputs()

        return self.adapter.once(("inputs", self._kind), inputs)

    def _running(self, **changes: Any) -> AbstractContextManager[RunningModel]:
        shared = self.given.shared
        example = Example((1, self.adapter.likely_planes, *self._size)) if shared else None
        return self.adapter.running(self._values, shared.keys(), example, **changes)
