"""One image to the bytes of one ``.rcc`` file, and back."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import torch
from PIL import Image
from torch import nn

from torch_rcc.channels import configured
from torch_rcc.codec.canvas import Canvas
from torch_rcc.codec.container import Container
from torch_rcc.codec.extras import lossless_if_better, pack_extras, stored_pixels, with_extras
from torch_rcc.codec.networks import Network, fingerprint
from torch_rcc.codec.picture import Picture, Pixels
from torch_rcc.codec.tiling import tiles_of
from torch_rcc.coding.settings import Method
from torch_rcc.errors import RCCError, check_integer
from torch_rcc.sampling.generator import LARGEST_SEED
from torch_rcc.zoo.checkpoints import load_model
from torch_rcc.zoo.compact import DEFAULT_QUALITY
from torch_rcc.zoo.shipped import DEFAULT_MODEL
from torch_rcc.zoo.transforms import QUALITIES


class Estimate(NamedTuple):
    """What training sees: the rate term (the KL, for a Gaussian channel) and the picture under noise."""

    bits: float
    image: Image.Image


class ImageCodec:
    """Wraps a model that has CompressAI's ``compress`` and ``decompress``. It is safe to share between threads."""

    def __init__(self, model: nn.Module) -> None:
        self._network = Network(model)
        self._lock = threading.Lock()

    @classmethod
    def pretrained(cls, name: str | Path = DEFAULT_MODEL) -> "ImageCodec":
        """Return the codec of a shipped model, or of anything else that ``load_model`` takes."""
        return cls(load_model(name))

    @property
    def model(self) -> nn.Module:
        return self._network.model

    def encode(
        self,
        image: Image.Image | Picture,
        quality: int | None = None,
        *,
        method: Method | None = None,
        effort: int | None = None,
        seed: int = 0,
    ) -> bytes:
        """Return the file.

        Args:
            quality: 1 to 8, by default 4. A model with one rate codes at that rate whatever this is.
            method: By default the model's own, as is ``effort``.
        """
        picture, quality = _as_picture(image), self._quality(quality)
        seed = check_integer("seed", seed, 0, LARGEST_SEED)
        height, width, _ = picture.pixels.shape
        tiles = []
        for number, tile in enumerate(tiles_of(width, height)):
            with self._running(method=method, effort=effort, seed=(seed + number) & LARGEST_SEED):
                tiles.append(self._network.compress(picture.pixels[tile], quality))
        with self._lock:
            digest = fingerprint(self.model)
        file = Container(digest, width, height, quality, picture.colour, seed, tiles, pack_extras(picture))
        coded_bytes = sum(len(stream) for streams in tiles for stream in streams)
        if stored := lossless_if_better(picture, coded_bytes, lambda: self._pixels(file)):
            return replace(file, tiles=[[] for _ in tiles], extras={**file.extras, "pixels": stored}).pack()
        return file.pack()

    def decode(self, data: bytes | Container) -> Image.Image:
        """Return the picture, in mode RGB, RGBA, L or LA. Raises ``RCCError`` on a bad file."""
        container = data if isinstance(data, Container) else Container.unpack(data)
        return with_extras(self._pixels(container), container).to_image()

    def estimate(self, image: Image.Image | Picture, quality: int | None = None, *, seed: int = 0) -> Estimate:
        """Run the training channel, with cheap noise and no coding."""
        picture, quality = _as_picture(image), self._quality(quality)
        height, width, _ = picture.pixels.shape
        canvas, bits = Canvas(width, height, grey=picture.colour != "colour"), 0.0
        with self._running(simulate=True), torch.random.fork_rng():
            torch.manual_seed(seed)
            for tile in tiles_of(width, height):
                tile_bits, levels = self._network.forward(picture.pixels[tile], quality)
                canvas.paint(tile, levels)
                bits += tile_bits
        return Estimate(bits, replace(picture, pixels=canvas.pixels).to_image())

    def _pixels(self, container: Container) -> Pixels:
        with self._running():
            self._check_fits(container)
            if "pixels" in container.extras:
                return stored_pixels(container)
            canvas = Canvas(container.width, container.height, grey=container.colour != "colour")
            for tile, streams in zip(tiles_of(container.width, container.height), container.tiles, strict=True):
                height, width, _ = canvas.pixels[tile].shape
                canvas.paint(tile, self._network.decompress(streams, height, width, container.quality))
        return canvas.pixels

    @contextmanager
    def _running(self, **changes: Any) -> Iterator[None]:
        with self._lock, torch.no_grad(), configured(self.model, **changes):
            yield

    def _quality(self, quality: int | None) -> int:
        quality = check_integer("quality", DEFAULT_QUALITY if quality is None else quality, 1, QUALITIES)
        return quality if self._network.qualities else 0

    def _check_fits(self, container: Container) -> None:
        if container.fingerprint != (own := fingerprint(self.model)):
            raise RCCError(
                f"wrong model: the file was written by model {container.fingerprint.hex()}, and this is "
                f"{own.hex()}; decode it with the model that encoded it"
            )
        if not bool(self._network.qualities) <= container.quality <= self._network.qualities:
            raise RCCError(f"the file is damaged: this model has no quality {container.quality}")


def _as_picture(image: Image.Image | Picture) -> Picture:
    return image if isinstance(image, Picture) else Picture.from_image(image)
