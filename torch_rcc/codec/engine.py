"""Running a model over a whole picture, one tile at a time."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext
from typing import Any, NamedTuple

import torch
from torch import nn

from torch_rcc.calling.arguments import Arguments
from torch_rcc.calling.copies import unwrapped, without_wrappers
from torch_rcc.calling.precision import without_autocast
from torch_rcc.calling.protocol import as_codec_model, has_coding_methods, stock_class_of
from torch_rcc.channels import configure
from torch_rcc.codec import picture_check
from torch_rcc.codec.arguments import from_file
from torch_rcc.codec.canvas import Canvas
from torch_rcc.codec.container import Container
from torch_rcc.codec.extras import stored_pixels
from torch_rcc.codec.model_facts import ModelFacts
from torch_rcc.codec.offsets import Offsets, moved
from torch_rcc.codec.rates import Rate, has_quality
from torch_rcc.codec.tile_coder import TileCoder
from torch_rcc.codec.tiling import Tile, tiles_of
from torch_rcc.errors import ModelRefused, RCCError
from torch_rcc.forward_codec.methods import check_has_layers, with_coding_methods
from torch_rcc.io import terminal
from torch_rcc.pictures.picture import Picture, Pixels
from torch_rcc.pictures.planes import planes_of
from torch_rcc.runtime.devices import on_the_cpu_by_default
from torch_rcc.runtime.forks import import_late
from torch_rcc.runtime.full_precision import full_precision
from torch_rcc.runtime.generators import OwnGenerator
from torch_rcc.sampling.generator import LARGEST_SEED


class CodedTiles(NamedTuple):
    """The streams of each tile, whether they start with an outline, and the picture checks if the model needs them."""

    tiles: list[list[bytes]]
    is_outlined: bool
    checks: bytes


class Engine:
    """Runs a model over a whole picture, one tile at a time.

    Pictures are uint8 arrays of shape ``(height, width, planes)``, with as many planes as the model takes. Every call
    works on a private copy of the model, so threads and forked processes can share an engine, and it needs no lock.
    """

    def __init__(self, model: nn.Module) -> None:
        if not isinstance(model, nn.Module):
            raise RCCError(f"{type(model).__name__} is not a model; see torch_rcc.load_model")
        self.model, self._known = unwrapped(model), dict[str, Any]()
        if not has_coding_methods(self.model):
            with self._naming_the_model():
                check_has_layers(model)

    def planes(self, picture: Picture, arguments: Arguments) -> Pixels:
        """Return the picture as an array with as many planes as the model takes."""
        with self._running(arguments) as coder:
            count = coder.facts.inputs().planes
        if count == 1 and picture.colour == "colour":
            raise RCCError('this model codes grey pictures, and this one has colour; use image.convert("L") to drop it')
        return planes_of(picture, count)

    def compress(
        self,
        planes: Pixels,
        rate: Rate,
        seed: int,
        offsets: Sequence[Offsets],
        settings: dict[str, Any],
        arguments: Arguments,
    ) -> CodedTiles:
        """Code every tile. ``offsets`` is empty or has one item for each tile; ``settings`` go to the channels."""
        tiles, checks = list[list[bytes]](), b""
        for number, tile in enumerate(_tiles_with_progress(planes.shape[1], planes.shape[0], "coding")):
            with self._running(
                arguments, seed=(seed + number) & LARGEST_SEED, quality=rate.channel_quality, **settings
            ) as whole:
                coder, is_outlined = whole.at(tile, arguments), whole.facts.is_outlined()
                with moved(coder.model, offsets[number] if offsets else {}):
                    streams, check = coder.compress(planes[tile], rate.quality)
            tiles, checks = [*tiles, streams], checks + check
        most = max(map(len, tiles))  # only outlined tiles differ
        return CodedTiles([streams + [b""] * (most - len(streams)) for streams in tiles], is_outlined, checks)

    def decompress(self, container: Container) -> Pixels:
        """Decode a file's pixels: RGB, and a fourth plane if the alpha was coded with them."""
        if "pixels" in container.extras:
            return stored_pixels(container)
        if not has_quality(self.model, container.quality):
            raise RCCError(f"the file is damaged: this model has no quality {container.quality}")
        size, arguments, checks = (
            (container.width, container.height),
            from_file(container),
            container.extras.get("check"),
        )
        if checks is not None and len(checks) != picture_check.CHECK_BYTES * len(container.tiles):
            raise RCCError("the file is damaged: it does not hold one check for each tile")
        canvas = Canvas(*size, container.colour != "colour", 3 + container.has_coded_alpha)
        with self._running(arguments) as coder:
            for number, (tile, streams) in enumerate(
                zip(_tiles_with_progress(*size, "decoding"), container.tiles, strict=True)
            ):
                height, width, _ = canvas.pixels[tile].shape
                levels = coder.at(tile, arguments).decompress(
                    streams, height, width, container.quality, container.is_outlined
                )
                if container.has_coded_alpha and levels.shape[2] != 4:
                    raise RCCError("the file is damaged: it takes its alpha from a model that has none")
                if checks is not None:
                    picture_check.verify(
                        levels, checks[picture_check.CHECK_BYTES * number :][: picture_check.CHECK_BYTES]
                    )
                canvas.paint(tile, levels)
        return canvas.pixels

    def simulate(self, planes: Pixels, rate: Rate, seed: int, canvas: Canvas, arguments: Arguments) -> float:
        """Run the model with training noise, paint its picture on ``canvas``, and return its estimate of the bits."""
        bits = 0.0
        with self._simulating(rate, seed, arguments) as coder:
            for tile in tiles_of(planes.shape[1], planes.shape[0]):
                tile_bits, levels = coder.at(tile, arguments).forward(planes[tile], rate.quality)
                canvas.paint(tile, levels)
                bits += tile_bits
        return bits

    def refine(
        self, planes: Pixels, rate: Rate, seed: int, is_grey: bool, steps: int, arguments: Arguments
    ) -> list[Offsets]:
        """Return each tile's latent offsets, found by gradient descent. One tile's graph is in memory at a time."""
        refine = import_late("torch_rcc.codec.refining").refine  # torch's optimisers are slow to import
        tiles = tiles_of(planes.shape[1], planes.shape[0])
        progress = terminal.bar(total=steps * len(tiles), desc="refining", unit="step")
        with progress, torch.inference_mode(False), self._simulating(rate, seed, arguments) as coder:
            return [
                refine(coder.at(tile, arguments), planes[tile], rate.quality, is_grey, steps, progress.update)
                for tile in tiles
            ]

    @contextmanager
    def _simulating(self, rate: Rate, seed: int, arguments: Arguments) -> Iterator[TileCoder]:
        with self._running(arguments, simulate=True, quality=rate.channel_quality) as coder, OwnGenerator(seed):
            yield coder

    @contextmanager
    def _running(self, arguments: Arguments, **changes: Any) -> Iterator[TileCoder]:
        """Yield a ``TileCoder`` for a private copy of the model, with its channels configured by ``changes``."""
        model: Any = without_wrappers(self.model)
        vars(model)["rcc_arguments"] = as_codec_model(model).rcc_arguments | arguments
        default_device = nullcontext() if changes.get("simulate") else on_the_cpu_by_default()
        with self._naming_the_model(), torch.no_grad(), without_autocast(model), full_precision(), default_device:
            if not has_coding_methods(model):
                model = with_coding_methods(model, self._known.get("forward_facts"))
                self._known["forward_facts"] = model.forward_facts
            configure(model.eval(), **changes)
            yield TileCoder(model, ModelFacts(model, self._known))

    @contextmanager
    def _naming_the_model(self) -> Iterator[None]:
        try:
            yield
        except ModelRefused as error:
            name = stock_class_of(self.model).__name__
            raise RCCError(f"{name} cannot code pictures: {error}") from error.__cause__


def _tiles_with_progress(width: int, height: int, doing: str) -> Iterator[Tile]:
    tiles = tiles_of(width, height)
    if len(tiles) == 1 or not terminal.output_settings().shows_tiles:
        return iter(tiles)
    return iter(terminal.bar(tiles, desc=doing, unit="tile"))
