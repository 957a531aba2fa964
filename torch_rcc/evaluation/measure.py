"""Measuring images at one point of a curve, by coding them to the bytes of real files and back."""

import time
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
from PIL import Image

from torch_rcc.checkpoints.flags import ModelFlags
from torch_rcc.codecs.diffusion.codec import DiffusionCodec
from torch_rcc.codecs.image.container import Container
from torch_rcc.codecs.loading import codec_for, diffusion_codec_for, is_diffusion
from torch_rcc.coding.settings import Method
from torch_rcc.errors import attempted, result_of
from torch_rcc.evaluation import curves
from torch_rcc.evaluation.baselines import Baseline
from torch_rcc.evaluation.metrics import figure_of
from torch_rcc.pictures.difference import psnr_db
from torch_rcc.pictures.picture import Picture, Pixels

Figures = dict[str, float | None]
BYTES = "bytes"
_warmed_up: WeakKeyDictionary[Any, set[tuple[Any, ...]]] = WeakKeyDictionary()  # the settings, by the codec


class Measurement(NamedTuple):
    """The result of coding one image at one point of a curve. ``file`` is None for an estimate."""

    figures: Figures
    file: bytes | None
    decoded: Pixels


Measured = list[Measurement | Exception]


@dataclass(frozen=True)
class ModelSource:
    """A model to measure. Unless its codec is ``loaded``, each process loads it by its ``text`` and ``flags``.

    Attributes:
        name: That of its curve, if the user has given one.
    """

    text: str
    flags: ModelFlags
    name: str | None = None
    loaded: Any = None

    @property
    def is_diffusion(self) -> bool:
        return is_diffusion(self.text) or isinstance(self.loaded, DiffusionCodec)

    def codec(self) -> Any:
        if self.loaded is not None:
            return self.loaded
        if self.is_diffusion:
            return diffusion_codec_for(self.text, ModelFlags(device=self.flags.device))  # the others are not for it
        return codec_for(self.text, self.flags, may_only_estimate=True)


def _metric_figures(pixels: Pixels, decoded: Pixels, metrics: Sequence[str]) -> Figures:
    return {key: figure_of(key, pixels, decoded) for key in metrics}


def _round_trip(
    pictures: Sequence[Picture],
    encode: Callable[[Sequence[Picture]], Iterable[Any]],
    decode: Callable[[Sequence[Any]], Iterable[Any]],
    metrics: Sequence[str],
) -> Measured:
    """Code the pictures as one batch, whose time they share by their pixels. Both functions may yield errors."""
    start = time.perf_counter()
    files = list(encode(pictures))
    middle = time.perf_counter()
    decoded = [attempted(lambda image: np.asarray(result_of(image).convert("RGB")), image) for image in decode(files)]
    end, all_pixels = time.perf_counter(), sum(picture.pixels[..., 0].size for picture in pictures)

    def measurement(pixels: Pixels, file: Any, shown: Any) -> Measurement:
        count, size = pixels[..., 0].size, len(result_of(file))
        figures: Figures = {BYTES: size, curves.RATE: 8 * size / count}
        figures |= _metric_figures(pixels, result_of(shown), metrics)
        figures[curves.ENCODING_TIME] = (middle - start) * count / all_pixels
        figures[curves.DECODING_TIME] = (end - middle) * count / all_pixels
        return Measurement(figures, file, shown)

    triples = zip(pictures, files, decoded, strict=True)
    return [attempted(measurement, picture.pixels, file, shown) for picture, file, shown in triples]


def _one_by_one(
    pictures: Sequence[Picture],
    encode: Callable[[Picture], bytes],
    decode: Callable[[bytes], Image.Image],
    metrics: Sequence[str],
) -> Measured:
    def alone(picture: Picture) -> Measurement:
        return result_of(_round_trip([picture], partial(map, encode), partial(map, decode), metrics)[0])

    return [attempted(alone, picture) for picture in pictures]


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

    def measure(self, pictures: Sequence[Picture], metrics: Sequence[str]) -> Measured:
        def encode(picture: Picture) -> bytes:
            image = Image.fromarray(picture.pixels if picture.colour == "colour" else picture.pixels[..., 0])
            return self.baseline.encode(image, self.quality)

        return _one_by_one(pictures, encode, self.baseline.decode, metrics)


@dataclass(frozen=True)
class DiffusionPoint:
    """One point of a diffusion model's curve."""

    source: ModelSource
    quality: float
    steps: int | None
    suffix = ".rcc"
    arguments = None
    only_estimates = False

    @property
    def model(self) -> str:
        return self.source.text

    def measure(self, pictures: Sequence[Picture], metrics: Sequence[str]) -> Measured:
        codec = self.source.codec()
        return _one_by_one(
            pictures, partial(codec.encode, quality=self.quality, steps=self.steps), codec.decode, metrics
        )


@dataclass(frozen=True)
class ModelPoint:
    """One point of a model's curve: the model and all the settings to code with."""

    source: ModelSource
    quality: float | None
    method: Method | None
    effort: int | None
    seed: int
    refine: int
    only_estimates: bool
    arguments: dict[str, Any]
    suffix = ".rcc"

    @property
    def model(self) -> str:
        return self.source.text

    def measure(self, pictures: Sequence[Picture], metrics: Sequence[str]) -> Measured:
        measured = [None] * len(pictures) if self.only_estimates else self._real_files(pictures, metrics)
        if self.refine:
            return measured  # type: ignore[return-value]
        pairs = zip(pictures, measured, strict=True)
        return [attempted(self._with_estimate, picture, real, metrics) for picture, real in pairs]

    def _real_files(self, pictures: Sequence[Picture], metrics: Sequence[str]) -> Measured:
        codec, settings = self.source.codec(), {"method": self.method, "effort": self.effort}
        options = settings | {"quality": self.quality, "seed": self.seed, "refine": self.refine}
        if (self.method, self.effort) not in (known := _warmed_up.setdefault(codec, set())):
            attempted(partial(codec.try_coding, **settings))  # which loads the kernels before anything is timed
            known.add((self.method, self.effort))

        def encode(batch: Sequence[Picture]) -> Iterable[Any]:
            outcomes = codec.encode_each(batch, arguments=self.arguments, **options)
            return (each if isinstance(each, Exception) else each.data for each in outcomes)

        def decode(files: Sequence[Any]) -> Iterable[Any]:
            return codec.decode_each(each if isinstance(each, Exception) else Container.unpack(each) for each in files)

        return _round_trip(pictures, encode, decode, metrics)

    def _with_estimate(
        self, picture: Picture, real: Measurement | Exception | None, metrics: Sequence[str]
    ) -> Measurement:
        """Add what training would see to the figures of a ``real`` file, or return it in their place."""
        measured, pixels = result_of(real), picture.pixels
        estimate = self.source.codec().estimate(picture, self.quality, seed=self.seed, arguments=self.arguments)
        rate, shown = estimate.bits / pixels[..., 0].size, np.asarray(estimate.image.convert("RGB"))
        estimated: Figures = {curves.ESTIMATED_RATE: rate, curves.ESTIMATED_PSNR: psnr_db(pixels, shown)}
        if measured is None:
            return Measurement({curves.RATE: rate, **_metric_figures(pixels, shown, metrics), **estimated}, None, shown)
        return measured._replace(figures=measured.figures | estimated)
