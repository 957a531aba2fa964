"""Measuring one image with one codec, by coding it to a real file and back."""

import tempfile
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache, partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from PIL import Image

from torch_rcc.adapter import ModelAdapter
from torch_rcc.checkpoints.flags import ModelFlags
from torch_rcc.codecs.image.file_encoder import try_coding
from torch_rcc.codecs.loading import codec_for, diffusion_codec_for
from torch_rcc.coding.settings import Method
from torch_rcc.evaluation import curves
from torch_rcc.evaluation.baselines import Baseline
from torch_rcc.evaluation.metrics import figure_of
from torch_rcc.pictures.difference import psnr_db
from torch_rcc.pictures.picture import Picture, Pixels

Figures = dict[str, float | None]
BYTES = "bytes"


class Measurement(NamedTuple):
    """The result of coding one image at one point of a curve. ``file`` is None for an estimate."""

    figures: Figures
    file: bytes | None
    decoded: Pixels


def _metric_figures(pixels: Pixels, decoded: Pixels, metrics: Sequence[str]) -> Figures:
    return {key: figure_of(key, pixels, decoded) for key in metrics}


def _round_trip(
    pixels: Pixels, encode: Callable[[], bytes], decode: Callable[[bytes], Image.Image], metrics: Sequence[str]
) -> Measurement:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "coded"
        start = time.perf_counter()
        path.write_bytes(encode())
        middle = time.perf_counter()
        data = path.read_bytes()
        decoded = np.asarray(decode(data).convert("RGB"))
        end = time.perf_counter()
    figures = {BYTES: len(data), curves.RATE: 8 * len(data) / pixels[..., 0].size}
    times = {curves.ENCODING_TIME: middle - start, curves.DECODING_TIME: end - middle}
    return Measurement(figures | _metric_figures(pixels, decoded, metrics) | times, data, decoded)


@dataclass(frozen=True)
class BaselinePoint:
    """One point of a baseline's curve: a standard codec at one quality."""

    baseline: Baseline
    quality: float
    model = ""
    arguments = None
    only_estimates = False

    @property
    def suffix(self) -> str:
        return f".{self.baseline.format}"

    def measure(self, picture: Picture, metrics: Sequence[str]) -> Measurement:
        image = Image.fromarray(picture.pixels if picture.colour == "colour" else picture.pixels[..., 0])
        encode = partial(self.baseline.encode, image, self.quality)
        return _round_trip(picture.pixels, encode, self.baseline.decode, metrics)


@dataclass(frozen=True)
class DiffusionPoint:
    """One point of a diffusion model's curve."""

    model: str
    flags: ModelFlags
    quality: float
    steps: int | None
    suffix = ".rcc"
    arguments = None
    only_estimates = False

    def measure(self, picture: Picture, metrics: Sequence[str]) -> Measurement:
        codec, picture = diffusion_codec_for(self.model, self.flags), Picture(picture.pixels, picture.colour)
        encode = partial(codec.encode, picture, self.quality, steps=self.steps)
        return _round_trip(picture.pixels, encode, codec.decode, metrics)


@cache
def _warm_up(source: str, flags: ModelFlags, method: Method | None, effort: int | None) -> None:
    """Load the kernels before anything is timed."""
    model = codec_for(source, flags, may_only_estimate=True).model
    try_coding(ModelAdapter(model, "code pictures").in_float32(), method=method, effort=effort)


@dataclass(frozen=True)
class ModelPoint:
    """One point of a model's curve: the model and all the settings to code with."""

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

    def measure(self, picture: Picture, metrics: Sequence[str]) -> Measurement:
        codec, pixels = codec_for(self.model, self.flags, may_only_estimate=True), picture.pixels
        picture = Picture(pixels, picture.colour)  # as for the baselines, no transparency or profile
        estimate = codec.estimate(picture, self.quality, seed=self.seed, arguments=self.arguments)
        rate, shown = estimate.bits / pixels[..., 0].size, np.asarray(estimate.image.convert("RGB"))
        estimated: Figures = {curves.ESTIMATED_RATE: rate, curves.ESTIMATED_PSNR: psnr_db(pixels, shown)}
        if self.only_estimates:
            return Measurement({curves.RATE: rate, **_metric_figures(pixels, shown, metrics), **estimated}, None, shown)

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
        measured = _round_trip(pixels, encode, codec.decode, metrics)
        return measured if self.refine else measured._replace(figures=measured.figures | estimated)
