"""One image through one codec, to a real file and back."""

import io
import tempfile
import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import numpy as np
from PIL import Image

from torch_rcc.codec.image_codec import ImageCodec
from torch_rcc.codec.picture import Picture, Pixels
from torch_rcc.coding.settings import Method
from torch_rcc.evaluation import curves
from torch_rcc.evaluation.metrics import ms_ssim, psnr_db
from torch_rcc.zoo.source import ModelFlags

Figures = dict[str, float | None]

# Pillow's quality settings that span about 0.15 to 2 bpp on photos. All else is at Pillow's defaults.
BASELINE_QUALITIES = {
    "jpeg": (5, 10, 15, 25, 40, 60, 75, 85, 92),
    "webp": (0, 4, 12, 25, 45, 65, 80, 87, 92),
    "avif": (10, 20, 30, 40, 50, 60, 70, 80),
}


def _round_trip(pixels: Pixels, encode: Callable[[], bytes], decode: Callable[[bytes], Image.Image]) -> Figures:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "coded"
        start = time.perf_counter()
        path.write_bytes(encode())
        middle = time.perf_counter()
        decoded = np.asarray(decode(path.read_bytes()).convert("RGB"))
        end, size = time.perf_counter(), path.stat().st_size
    return {
        curves.RATE: 8 * size / pixels[..., 0].size,
        curves.PSNR: psnr_db(pixels, decoded),
        curves.MS_SSIM: ms_ssim(pixels, decoded),
        curves.ENCODING_TIME: middle - start,
        curves.DECODING_TIME: end - middle,
    }


@dataclass(frozen=True)
class BaselinePoint:
    format: str
    quality: int

    def measure(self, picture: Picture) -> Figures:
        def encode() -> bytes:
            buffer = io.BytesIO()
            Image.fromarray(picture.pixels).save(buffer, self.format, quality=self.quality)
            return buffer.getvalue()

        return _round_trip(picture.pixels, encode, lambda data: Image.open(io.BytesIO(data)))


@cache
def codec_for(model: str, flags: ModelFlags, device: str) -> ImageCodec:
    return ImageCodec(flags.load(model).to(device))


@cache
def _warm_up(codec: ImageCodec, method: Method | None, effort: int | None) -> None:
    """Load the kernels before anything is timed."""
    noise = Image.fromarray(np.random.default_rng(0).integers(0, 256, (64, 64), np.uint8))
    codec.decode(codec.encode(noise, method=method, effort=effort))


@dataclass(frozen=True)
class ModelPoint:
    model: str
    flags: ModelFlags
    device: str
    quality: float | None
    method: Method | None
    effort: int | None
    seed: int

    def measure(self, picture: Picture) -> Figures:
        codec = codec_for(self.model, self.flags, self.device)
        _warm_up(codec, self.method, self.effort)
        picture = Picture(picture.pixels, picture.colour)  # as for the baselines, no transparency or profile

        def encode() -> bytes:
            return codec.encode(picture, self.quality, method=self.method, effort=self.effort, seed=self.seed)

        figures, estimate = (
            _round_trip(picture.pixels, encode, codec.decode),
            codec.estimate(picture, self.quality, seed=self.seed),
        )
        figures[curves.ESTIMATED_RATE] = estimate.bits / picture.pixels[..., 0].size
        figures[curves.ESTIMATED_PSNR] = psnr_db(picture.pixels, np.asarray(estimate.image.convert("RGB")))
        return figures
