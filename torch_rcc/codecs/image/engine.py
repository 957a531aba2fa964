"""Running a model over a whole picture, one tile at a time."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager
from typing import Any, NamedTuple

import torch

from torch_rcc.adapter import Example, ModelAdapter, Rate, RunningModel, Streams, is_map, outline
from torch_rcc.codecs import picture_check
from torch_rcc.codecs.arguments import Given
from torch_rcc.codecs.image.container import Container
from torch_rcc.codecs.image.refining import Descent, Offsets, moved, refine
from torch_rcc.codecs.image.tile_coder import Canvas, TileCoder
from torch_rcc.codecs.image.tiling import Tile, tiles_of
from torch_rcc.errors import RCCError
from torch_rcc.pictures.picture import Picture, Pixels
from torch_rcc.pictures.planes import planes_of
from torch_rcc.support import terminal
from torch_rcc.support.generators import OwnGenerator


class CodedTiles(NamedTuple):
    """The streams of each tile, whether they start with an outline, and the picture checks if the model needs them."""

    tiles: list[list[bytes]]
    is_outlined: bool
    checks: bytes


class Engine:
    """Runs a model over a picture of one ``size``, one tile at a time, with what was ``given`` beside the picture.

    Pictures are uint8 arrays of shape ``(height, width, planes)``, with as many planes as the model takes.
    """

    def __init__(self, adapter: ModelAdapter, given: Given, size: tuple[int, ...]) -> None:
        self.adapter, self.given, self._size = adapter, given, size
        self._tiles = tiles_of(size[1], size[0])

    @classmethod
    def for_encoding(cls, adapter: ModelAdapter, picture: Picture, arguments: Any, shared: Any) -> "Engine":
        height, width = size = picture.pixels.shape[:2]
        given = Given.to_encoder(adapter, arguments, shared, (1, adapter.likely_planes, *size))
        for name, value in given.arguments.items():
            if is_map(value) and (value.shape[2:] != size or len(value) > 1):
                raise RCCError(
                    f"the argument {name} has shape {tuple(value.shape)}; a map must be "
                    f"(1, planes, {height}, {width}), as the picture is"
                )
        return cls(adapter, given, size)

    @classmethod
    def for_decoding(cls, adapter: ModelAdapter, container: Container, shared: Mapping[str, Any] | None) -> "Engine":
        size = container.height, container.width
        given = Given.to_decoder(adapter, container.extras, shared, size[0] * size[1])
        if any(is_map(value) and value.shape[2:] != size for value in given.arguments.values()):
            raise outline.damaged()
        return cls(adapter, given, size)

    def planes(self, picture: Picture) -> Pixels:
        """Return the picture as an array with as many planes as the model takes."""
        with self._running() as running:
            count = running.facts.inputs().planes
        if count == 1 and picture.colour == "colour":
            raise RCCError('this model codes grey pictures, and this one has colour; use image.convert("L") to drop it')
        return planes_of(picture, count)

    def compress(
        self, planes: Pixels, quality: float, offsets: Sequence[Offsets], settings: dict[str, Any], fingerprint: bytes
    ) -> CodedTiles:
        """Code every tile. ``offsets`` is empty or has one item for each tile; ``settings`` go to the channels.

        A model of the user's is first held against its own code, once for each ``fingerprint``.
        """
        tiles, checks = list[list[bytes]](), b""
        for number, tile in enumerate(self._tiles_with_progress("coding")):
            with self._running(**settings) as running:
                running.verify(fingerprint, for_any_tensor=False)
                coder = self._coder(running.as_part(number), tile)
                with moved(coder.running.model, offsets[number] if offsets else {}):
                    streams, check = coder.compress(planes[tile], quality)
            tiles, checks = [*tiles, streams.parts], checks + check
        most = max(map(len, tiles))  # only outlined tiles differ
        return CodedTiles([parts + [b""] * (most - len(parts)) for parts in tiles], streams.is_outlined, checks)

    def decompress(self, container: Container) -> Pixels:
        """Decode the pixels of a file that is not lossless: RGB, and a fourth plane if the alpha was coded too."""
        if not self.adapter.rates.has(container.quality):
            raise RCCError(f"the file is damaged: this model has no quality {container.quality}")
        checks, check_bytes = container.extras.get("check"), picture_check.CHECK_BYTES
        if checks is not None and len(checks) != check_bytes * len(container.tiles):
            raise RCCError("the file is damaged: it does not hold one check for each tile")
        canvas = Canvas(container.width, container.height, container.colour != "colour", 3 + container.has_coded_alpha)
        streams = [Streams(parts, container.is_outlined) for parts in container.tiles]
        with self._running(self.adapter.arguments_in(streams[0], container.width * container.height)) as running:
            for number, tile in enumerate(self._tiles_with_progress("decoding")):
                levels = self._coder(running, tile).decompress(streams[number], container.quality)
                if container.has_coded_alpha and levels.shape[2] != 4:
                    raise RCCError("the file is damaged: it takes its alpha from a model that has none")
                if checks is not None:
                    picture_check.verify(levels, checks[check_bytes * number :][:check_bytes])
                canvas.paint(tile, levels)
        return canvas.pixels

    def simulate(self, planes: Pixels, rate: Rate, seed: int, canvas: Canvas) -> float:
        """Run the model with training noise, paint its picture on ``canvas``, and return its estimate of the bits."""
        bits = 0.0
        with self._simulating(rate, seed) as running:
            for tile in self._tiles:
                tile_bits, levels = self._coder(running, tile).forward(planes[tile], rate.quality)
                canvas.paint(tile, levels)
                bits += tile_bits
        return bits

    def refine(self, planes: Pixels, rate: Rate, seed: int, is_grey: bool, steps: int) -> list[Offsets]:
        """Return each tile's latent offsets, found by gradient descent. One tile's graph is in memory at a time."""
        offsets = []
        progress = terminal.bar(total=steps * len(self._tiles), desc="refining", unit="step")
        with progress, torch.inference_mode(False), self._simulating(rate, seed) as running:
            for tile in self._tiles:
                descent = Descent(self.adapter, self._coder(running, tile), planes[tile], rate.quality, is_grey)
                offsets.append(refine(descent, steps, progress.update))
        return offsets

    def _coder(self, running: RunningModel, tile: Tile) -> TileCoder:
        return TileCoder(running, self.given, tile, self._size)

    @contextmanager
    def _simulating(self, rate: Rate, seed: int) -> Iterator[RunningModel]:
        with self._running(simulate=True, quality=rate.channel_quality) as running, OwnGenerator(seed):
            yield running

    def _running(self, more: Mapping[str, Any] | None = None, **changes: Any) -> AbstractContextManager[RunningModel]:
        shared = self.given.shared
        example = Example((1, self.adapter.likely_planes, *self._size)) if shared else None
        return self.adapter.running({**(more or {}), **self.given.values}, shared.keys(), example, **changes)

    def _tiles_with_progress(self, doing: str) -> Iterator[Tile]:
        if len(self._tiles) == 1 or not terminal.output_settings().shows_progress:
            return iter(self._tiles)
        return iter(terminal.bar(self._tiles, desc=doing, unit="tile"))
