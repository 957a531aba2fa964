"""One image through one codec, to a real file and back."""

import io
import tempfile
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from PIL import Image

from torch_rcc.codec.loading import codec_for
from torch_rcc.coding.settings import Method
from torch_rcc.evaluation import curves
from torch_rcc.evaluation.metrics import ms_ssim, psnr_db
from torch_rcc.pictures.picture import Picture, Pixels
from torch_rcc.zoo.source import ModelFlags

Figures = dict[str, float | None]
BYTES = "bytes"


class Measurement(NamedTuple):
    """``file`` is None for an estimate."""

    figures: Figures
    file: bytes | None
    decoded: Pixels


@dataclass(frozen=True)
class Baseline:
    """``qualities`` are Pillow's, and span about 0.15 to 2 bpp on photos."""

    name: str
    format: str
    qualities: tuple[int, ...]
    options: dict[str, Any] = field(default_factory=dict)


_TUNED = {"subsampling": "4:4:4", "speed": 4, "advanced": {"tune": "psnr"}}
BASELINES = {
    "jpeg": Baseline("JPEG", "jpeg", (5, 10, 15, 25, 40, 60, 75, 85, 92)),
    "webp": Baseline("WebP", "webp", (0, 4, 12, 25, 45, 65, 80, 87, 92)),
    "avif": Baseline("AVIF", "avif", (10, 20, 30, 40, 50, 60, 70, 80)),
    "avif-tuned": Baseline("AVIF, tuned", "avif", (15, 28, 40, 52, 64, 76, 86, 93), _TUNED),
}


def _distortions(pixels: Pixels, decoded: Pixels) -> Figures:
    return {curves.PSNR: psnr_db(pixels, decoded), curves.MS_SSIM: ms_ssim(pixels, decoded)}


def _round_trip(pixels: Pixels, encode: Callable[[], bytes], decode: Callable[[bytes], Image.Image]) -> Measurement:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "coded"
        start = time.perf_counter()
        path.write_bytes(encode())
        middle = time.perf_counter()
        decoded = np.asarray(decode(data := path.read_bytes()).convert("RGB"))
        end = time.perf_counter()
    figures = {BYTES: len(data), curves.RATE: 8 * len(data) / pixels[..., 0].size, **_distortions(pixels, decoded)}
    return Measurement(
        figures | {curves.ENCODING_TIME: middle - start, curves.DECODING_TIME: end - middle}, data, decoded
    )


@dataclass(frozen=True)
class BaselinePoint:
    baseline: Baseline
    quality: int
    model = ""
    arguments = None

    @property
    def suffix(self) -> str:
        return f".{self.baseline.format}"

    def measure(self, picture: Picture) -> Measurement:
        def encode() -> bytes:
            buffer = io.BytesIO()
            image = Image.fromarray(picture.pixels)
            image.save(buffer, self.baseline.format, quality=self.quality, **self.baseline.options)
            return buffer.getvalue()

        return _round_trip(picture.pixels, encode, lambda data: Image.open(io.BytesIO(data)))


@cache
def _warm_up(model: str, flags: ModelFlags, method: Method | None, effort: int | None) -> None:
    """Load the kernels before anything is timed."""
    codec, noise = (
        codec_for(model, flags),
        Image.fromarray(np.random.default_rng(0).integers(0, 256, (64, 64), np.uint8)),
    )
    codec.decode(codec.encode(noise, method=method, effort=effort))


@dataclass(frozen=True)
class ModelPoint:
    model: str
    flags: ModelFlags
    quality: float | None
    method: Method | None
    effort: int | None
    seed: int
    refine: int
    only_estimates: bool
    arguments: dict[str, Any]
    suffix = ".rcc"

    def measure(self, picture: Picture) -> Measurement:
        codec, pixels = codec_for(self.model, self.flags), picture.pixels
        picture = Picture(pixels, picture.colour)  # as for the baselines, no transparency or profile
        estimate = codec.estimate(picture, self.quality, seed=self.seed, arguments=self.arguments)
        rate, shown = estimate.bits / pixels[..., 0].size, np.asarray(estimate.image.convert("RGB"))
        estimated: Figures = {curves.ESTIMATED_RATE: rate, curves.ESTIMATED_PSNR: psnr_db(pixels, shown)}
        if self.only_estimates:
            return Measurement({curves.RATE: rate, **_distortions(pixels, shown), **estimated}, None, shown)

        def encode() -> bytes:
            return codec.encode(
                picture,
                self.quality,
                method=self.method,
                effort=self.effort,
                seed=self.seed,
                refine=self.refine,
                arguments=self.arguments,
            )

        _warm_up(self.model, self.flags, self.method, self.effort)
        measured = _round_trip(pixels, encode, codec.decode)
        return measured if self.refine else measured._replace(figures=measured.figures | estimated)
