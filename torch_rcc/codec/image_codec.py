"""One image to the bytes of one ``.rcc`` file, and back."""

import copy
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import torch
from PIL import Image
from torch import nn

from torch_rcc.channels import configured
from torch_rcc.channels.tensors import seeded
from torch_rcc.codec.canvas import Canvas
from torch_rcc.codec.container import Container
from torch_rcc.codec.extras import lossless_if_better, pack_extras, stored_pixels, with_extras
from torch_rcc.codec.fingerprint import fingerprint
from torch_rcc.codec.networks import Network
from torch_rcc.codec.picture import Picture, Pixels
from torch_rcc.codec.planes import planes_of
from torch_rcc.codec.rates import choose_rate, has_quality
from torch_rcc.codec.tiling import tiles_of
from torch_rcc.coding.settings import Method
from torch_rcc.errors import RCCError, check_integer
from torch_rcc.sampling.generator import LARGEST_SEED
from torch_rcc.zoo.checkpoints import load_model
from torch_rcc.zoo.named import Factory
from torch_rcc.zoo.shipped import DEFAULT_MODEL


class Estimate(NamedTuple):
    """What training sees: the rate term (the KL, for a Gaussian channel) and the picture under noise."""

    bits: float
    image: Image.Image


class ImageCodec:
    """Wraps a model that has CompressAI's ``compress`` and ``decompress``. It is safe to share between threads."""

    def __init__(self, model: nn.Module) -> None:
        self._network = Network(model)
        self._lock = threading.Lock()

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.model,)

    @classmethod
    def pretrained(
        cls,
        name: str | Path = DEFAULT_MODEL,
        *,
        architecture: str | Factory | None = None,
        options: dict[str, Any] | None = None,
    ) -> "ImageCodec":
        """Return the codec of a shipped model, or of anything else that ``load_model`` takes."""
        return cls(load_model(name, architecture=architecture, options=options))

    @property
    def model(self) -> nn.Module:
        return self._network.model

    def encode(
        self,
        image: Image.Image | Picture,
        quality: float | None = None,
        *,
        method: Method | None = None,
        effort: int | None = None,
        seed: int = 0,
    ) -> bytes:
        """Return the file.

        Args:
            quality: 1 to 8, by default 4. A calibrated model also takes fractions, and has the original's PSNR at 4.
                A model with one rate codes at that rate whatever this is.
            method: By default the model's own, as is ``effort``.
        """
        if (single := self._in_float32()) is not self:
            return single.encode(image, quality, method=method, effort=effort, seed=seed)
        picture, seed = _as_picture(image), check_integer("seed", seed, 0, LARGEST_SEED)
        rate, planes = choose_rate(self.model, quality), self._planes(picture)
        height, width, _ = planes.shape
        tiles = []
        for number, tile in enumerate(tiles_of(width, height)):
            with self._running(method=method, effort=effort, seed=(seed + number) & LARGEST_SEED, quality=rate.knob):
                tiles.append(self._network.compress(planes[tile], rate.quality))
        most = max(map(len, tiles))
        tiles = [streams + [b""] * (most - len(streams)) for streams in tiles]  # only outlined ones can differ
        with self._lock:
            digest = fingerprint(self.model)
        has_coded_alpha = _has_coded_alpha(picture, planes)
        extras = pack_extras(replace(picture, alpha=None) if has_coded_alpha else picture)
        marks = self._network.is_outlined, has_coded_alpha
        file = Container(digest, width, height, rate.quality, picture.colour, seed, tiles, extras, *marks)
        coded_bytes = sum(len(stream) for streams in tiles for stream in streams)
        if not has_coded_alpha and (stored := lossless_if_better(picture, coded_bytes, lambda: self._pixels(file))):
            return replace(file, tiles=[[] for _ in tiles], extras={**file.extras, "pixels": stored}).pack()
        return file.pack()

    def decode(self, data: bytes | Container) -> Image.Image:
        """Return the picture, in mode RGB, RGBA, L or LA. Raises ``RCCError`` on a bad file."""
        container = data if isinstance(data, Container) else Container.unpack(data)
        pixels = (self if container.version == 1 else self._in_float32())._pixels(container)
        return _with_pixels(with_extras(pixels, container), pixels).to_image()

    def estimate(self, image: Image.Image | Picture, quality: float | None = None, *, seed: int = 0) -> Estimate:
        """Run the training channel, with cheap noise and no coding."""
        picture, rate = _as_picture(image), choose_rate(self.model, quality)
        planes = self._planes(picture)
        height, width, _ = planes.shape
        canvas, bits = Canvas(width, height, picture.colour != "colour", 3 + _has_coded_alpha(picture, planes)), 0.0
        with self._running(simulate=True, quality=rate.knob), seeded(seed, next(self.model.parameters()).device):
            for tile in tiles_of(width, height):
                tile_bits, levels = self._network.forward(planes[tile], rate.quality)
                canvas.paint(tile, levels)
                bits += tile_bits
        return Estimate(bits, _with_pixels(picture, canvas.pixels).to_image())

    def _in_float32(self) -> "ImageCodec":
        """Samples reach later priors in the model's dtype. Since version 2 that is float32, so any dtype decodes."""
        if all(parameter.dtype == torch.float32 for parameter in self.model.parameters()):
            return self
        with self._lock:
            return ImageCodec(copy.deepcopy(self.model).float())

    def _planes(self, picture: Picture) -> Pixels:
        with self._running():
            count = self._network.inputs.planes
        if count == 1 and picture.colour == "colour":
            raise RCCError('this model codes grey pictures, and this one has colour; use image.convert("L") to drop it')
        return planes_of(picture, count)

    def _pixels(self, container: Container) -> Pixels:
        with self._running():
            self._check_fits(container)
            if "pixels" in container.extras:
                return stored_pixels(container)
            size = container.width, container.height
            canvas = Canvas(*size, container.colour != "colour", 3 + container.has_coded_alpha)
            for tile, streams in zip(tiles_of(*size), container.tiles, strict=True):
                height, width, _ = canvas.pixels[tile].shape
                levels = self._network.decompress(streams, height, width, container.quality, container.is_outlined)
                if container.has_coded_alpha and levels.shape[2] != 4:
                    raise RCCError("the file is damaged: it takes its alpha from a model that has none")
                canvas.paint(tile, levels)
        return canvas.pixels

    @contextmanager
    def _running(self, **changes: Any) -> Iterator[None]:
        with self._lock, torch.no_grad(), configured(self.model, **changes), ExitStack() as stack:
            for kind in {"cpu", *(parameter.device.type for parameter in self.model.parameters())}:
                if torch.amp.is_autocast_available(kind):
                    stack.enter_context(torch.autocast(kind, enabled=False))
            yield

    def _check_fits(self, container: Container) -> None:
        if container.fingerprint != (own := fingerprint(self.model, container.version)):
            raise RCCError(
                f"wrong model: the file was written by model {container.fingerprint.hex()}, and this is "
                f"{own.hex()}; decode it with the model that encoded it"
            )
        if not has_quality(self.model, container.quality):
            raise RCCError(f"the file is damaged: this model has no quality {container.quality}")


def _as_picture(image: Image.Image | Picture) -> Picture:
    return image if isinstance(image, Picture) else Picture.from_image(image)


def _has_coded_alpha(picture: Picture, planes: Pixels) -> bool:
    """An opaque picture stays exactly so."""
    return planes.shape[2] == 4 and picture.alpha is not None and bool(picture.alpha.min() < 255)


def _with_pixels(picture: Picture, pixels: Pixels) -> Picture:
    return replace(picture, pixels=pixels[..., :3], alpha=pixels[..., 3] if pixels.shape[2] == 4 else picture.alpha)
