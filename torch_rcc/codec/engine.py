"""A model at work on whole pictures, tile by tile."""

import threading
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any

import torch
from torch import nn

from torch_rcc import terminal
from torch_rcc.channels import configured
from torch_rcc.channels.tensors import seeded
from torch_rcc.codec.canvas import Canvas
from torch_rcc.codec.container import VERSION, Container
from torch_rcc.codec.extras import stored_pixels
from torch_rcc.codec.fingerprint import fingerprint
from torch_rcc.codec.networks import Network
from torch_rcc.codec.offsets import Offsets, moved
from torch_rcc.codec.rates import Rate, has_quality
from torch_rcc.codec.tiling import Tile, tiles_of
from torch_rcc.errors import RCCError
from torch_rcc.pictures.picture import Picture, Pixels
from torch_rcc.pictures.planes import planes_of
from torch_rcc.sampling.generator import LARGEST_SEED


class Engine:
    """``planes`` are a picture as the model takes it, of shape ``(height, width, planes)``."""

    def __init__(self, model: nn.Module) -> None:
        self.network, self.model, self.lock = Network(model), model, threading.Lock()

    def fingerprint(self, version: int = VERSION) -> bytes:
        with self.lock:
            return fingerprint(self.model, version)

    def planes(self, picture: Picture) -> Pixels:
        with self._running():
            count = self.network.inputs.planes
        if count == 1 and picture.colour == "colour":
            raise RCCError('this model codes grey pictures, and this one has colour; use image.convert("L") to drop it')
        return planes_of(picture, count)

    def compress(
        self, planes: Pixels, rate: Rate, seed: int, offsets: Sequence[Offsets], settings: dict[str, Any]
    ) -> tuple[list[list[bytes]], bool]:
        """Return each tile's streams, and whether they are outlined. ``offsets`` are each tile's, if there are any."""
        tiles = []
        for number, tile in enumerate(_shown(planes.shape[1], planes.shape[0], "coding")):
            with self._running(seed=(seed + number) & LARGEST_SEED, quality=rate.knob, **settings):
                is_outlined = self.network.is_outlined  # the first time, finding that out codes another picture
                with moved(self.model, offsets[number] if offsets else {}):
                    tiles.append(self.network.compress(planes[tile], rate.quality))
        most = max(map(len, tiles))
        return [streams + [b""] * (most - len(streams)) for streams in tiles], is_outlined  # only outlined ones differ

    def decompress(self, container: Container) -> Pixels:
        """Return RGB, and a fourth plane if the model coded the alpha."""
        if not has_quality(self.model, container.quality):
            raise RCCError(f"the file is damaged: this model has no quality {container.quality}")
        if "pixels" in container.extras:
            return stored_pixels(container)
        size = container.width, container.height
        canvas = Canvas(*size, container.colour != "colour", 3 + container.has_coded_alpha)
        with self._running():
            for tile, streams in zip(_shown(*size, "decoding"), container.tiles, strict=True):
                height, width, _ = canvas.pixels[tile].shape
                levels = self.network.decompress(streams, height, width, container.quality, container.is_outlined)
                if container.has_coded_alpha and levels.shape[2] != 4:
                    raise RCCError("the file is damaged: it takes its alpha from a model that has none")
                canvas.paint(tile, levels)
        return canvas.pixels

    def simulate(self, planes: Pixels, rate: Rate, seed: int, canvas: Canvas) -> float:
        """Paint what the training channel gives, and return its bits."""
        bits = 0.0
        with self._simulating(rate, seed):
            for tile in tiles_of(planes.shape[1], planes.shape[0]):
                tile_bits, levels = self.network.forward(planes[tile], rate.quality)
                canvas.paint(tile, levels)
                bits += tile_bits
        return bits

    def refine(self, planes: Pixels, rate: Rate, seed: int, is_grey: bool, steps: int) -> list[Offsets]:
        """One tile's graph is in memory at a time."""
        from torch_rcc.codec.refining import refine  # torch's optimisers are slow to import

        tiles = tiles_of(planes.shape[1], planes.shape[0])
        progress = terminal.bar(total=steps * len(tiles), desc="refining", unit="step")
        with progress, torch.inference_mode(False), self._simulating(rate, seed):
            return [refine(self.network, planes[tile], rate.quality, is_grey, steps, progress.update) for tile in tiles]

    @contextmanager
    def _simulating(self, rate: Rate, seed: int) -> Iterator[None]:
        with self._running(simulate=True, quality=rate.knob), seeded(seed, next(self.model.parameters()).device):
            yield

    @contextmanager
    def _running(self, **changes: Any) -> Iterator[None]:
        with self.lock, torch.no_grad(), configured(self.model, **changes), ExitStack() as stack:
            for kind in {"cpu", *(parameter.device.type for parameter in self.model.parameters())}:
                if torch.amp.is_autocast_available(kind):
                    stack.enter_context(torch.autocast(kind, enabled=False))
            yield


def _shown(width: int, height: int, doing: str) -> Iterator[Tile]:
    tiles = tiles_of(width, height)
    if len(tiles) == 1 or not terminal.manner().shows_tiles:
        return iter(tiles)
    return iter(terminal.bar(tiles, desc=doing, unit="tile"))
