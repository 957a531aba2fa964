"""Encoding one picture into trial files, at any rate or without loss, for a search to choose among."""

from collections.abc import Sequence
from dataclasses import replace
from statistics import fmean
from typing import Any

import numpy as np
import torch

from torch_rcc.adapter import PreparedModel, Rate
from torch_rcc.checkpoints.structure import text_settings
from torch_rcc.codecs.fingerprint import fingerprint_of
from torch_rcc.codecs.image.container import Container, least_version
from torch_rcc.codecs.image.engine import Engine
from torch_rcc.codecs.image.extras import pack_alpha, pack_extras
from torch_rcc.codecs.image.lossless import Lossless
from torch_rcc.codecs.image.refining import Offsets
from torch_rcc.codecs.image.tile_jobs import CodedTiles, ToDecode, ToEncode, decode_tiles, encode_tiles
from torch_rcc.codecs.image.tiling import tiles_of
from torch_rcc.errors import result_of
from torch_rcc.metrics.distortions import as_batch, distortions
from torch_rcc.metrics.table import MSE
from torch_rcc.pictures.difference import decibels, plane_errors
from torch_rcc.pictures.picture import Picture, Pixels
from torch_rcc.pictures.planes import hidden_pixels, planes_of, smoothed_where
from torch_rcc.sampling.generator import LARGEST_SEED


class EncodedFile:
    """One trial file, with its bytes in ``data``. It is decoded only if its PSNR or distortion is asked for."""

    def __init__(self, encoder: "FileEncoder", rate: Rate, container: Container) -> None:
        self._encoder, self.rate, self._container, self.data = encoder, rate, container, container.pack()
        self.is_lossless = container.is_lossless
        self._errors: np.ndarray | None = np.zeros(3) if self.is_lossless else None

    def __len__(self) -> int:
        return len(self.data)

    @property
    def to_decode(self) -> ToDecode:
        return ToDecode(self._encoder.engine, self._container)

    def original_and_decoded(self, decoded: Pixels | None = None) -> tuple[Pixels, Pixels]:
        """Return the planes that the model coded, before and after. Hidden pixels have the same colour in both.

        The file is decoded unless its ``decoded`` pixels are given.
        """
        encoder = self._encoder
        original = encoder.planes if self._container.has_coded_alpha else encoder.picture.pixels
        decoded = result_of(decode_tiles([self.to_decode])[0]) if decoded is None else decoded
        if encoder.hidden is not None:
            decoded[encoder.hidden, :3] = original[encoder.hidden, :3]
        return original, decoded

    def plane_errors(self, decoded: Pixels | None = None) -> np.ndarray:
        """Return the mean squared error of each plane, which is worked out once."""
        if self._errors is None:
            self._errors = plane_errors(*self.original_and_decoded(decoded), self._encoder.hidden)
        return self._errors

    @property
    def psnr_db(self) -> float:
        return decibels(float(self.plane_errors()[:3].mean()))

    def distortion(self) -> float:
        """Return the distortion that the model was made for, over all the planes that it coded."""
        if self.is_lossless or (metric := self._encoder.engine.adapter.metric()) == MSE:
            return float(self.plane_errors().mean())
        original, decoded = self.original_and_decoded()
        tiles = tiles_of(self._container.width, self._container.height)
        pairs = ([as_batch(each[tile]) for each in (original, decoded)] for tile in tiles)
        with torch.no_grad():
            return fmean(float(distortions(x, x_hat, metric)) for x, x_hat in pairs)


class LosslessFile:
    """Builds the file that stores a picture's pixels without loss. Only the fingerprint comes from the model."""

    def __init__(self, adapter: PreparedModel, picture: Picture, keep_hidden: bool) -> None:
        has_alpha, (height, width, _) = is_transparent(picture), picture.pixels.shape
        self.pixels = Lossless(planes_of(picture, 3 + has_alpha), keep_hidden)
        extras = pack_extras(picture) | ({} if has_alpha else pack_alpha(picture))
        self.empty = Container(
            fingerprint=fingerprint_of(adapter),
            width=width,
            height=height,
            quality=0,
            colour=picture.colour,
            seed=0,
            tiles=[[]],
            extras=extras,
            has_coded_alpha=has_alpha,
            version=least_version(extras, has_webp=True),
            has_webp=True,
        )

    def holding(self, pixels: bytes) -> Container:
        """Return the file's container, with the packed ``pixels`` in it."""
        return replace(self.empty, extras=self.empty.extras | {"pixels": pixels})


class FileEncoder:
    """Makes the trial files of one picture, and caches those that are not refined.

    Args:
        settings: The channels' settings, such as ``method`` and ``effort``.
        keep_hidden: Code the pixels whose alpha is 0 as they are, and count their errors.
    """

    def __init__(
        self, engine: Engine, picture: Picture, seed: int, settings: dict[str, Any], keep_hidden: bool
    ) -> None:
        self.engine, self.rates, self._seed, self._settings = engine, engine.adapter.rates, seed, settings
        self._lossless = LosslessFile(engine.adapter, picture, keep_hidden)
        self._known: dict[tuple[Rate, int], EncodedFile] = {}
        self.picture, self.planes, self.hidden = as_coded(engine, picture, keep_hidden)
        self._has_coded_alpha = has_coded_alpha(picture, self.planes)
        self._extras = pack_extras(picture) | ({} if self._has_coded_alpha else pack_alpha(picture))
        self._extras |= engine.given.sections(engine.adapter, self.planes[..., 0].size)
        self._has_webp = bool(self._extras.get("alpha"))
        self._has_text_settings = engine.adapter.once("has text", lambda: bool(text_settings(engine.adapter.model)))

    def at(self, rate: Rate, attempt: int = 0, offsets: Sequence[Offsets] = ()) -> EncodedFile:
        """Return the model's file at ``rate``. Each ``attempt`` draws another sample, with the next seed."""
        if not offsets and (rate, attempt) in self._known:
            return self._known[rate, attempt]
        wanted = self.to_encode(rate, attempt, offsets)
        return self.file_of(rate, attempt, wanted, result_of(encode_tiles([wanted])[0]))

    def to_encode(self, rate: Rate, attempt: int = 0, offsets: Sequence[Offsets] = ()) -> ToEncode:
        settings = self._settings | {"seed": (self._seed + attempt) & LARGEST_SEED, "quality": rate.channel_quality}
        return ToEncode(self.engine, self.planes, rate.quality, offsets, settings)

    def file_of(self, rate: Rate, attempt: int, wanted: ToEncode, coded: CodedTiles) -> EncodedFile:
        """Return the file that holds the ``coded`` tiles of ``wanted``."""
        tiles, is_outlined, checks = coded
        extras = self._extras | ({"check": checks} if checks else {})
        container = replace(
            self._lossless.empty,
            quality=rate.quality,
            seed=wanted.settings["seed"],
            tiles=tiles,
            extras=extras,
            is_outlined=is_outlined,
            has_coded_alpha=self._has_coded_alpha,
            version=least_version(extras, self._has_webp, self._has_text_settings),
            has_webp=self._has_webp,
        )
        file = EncodedFile(self, rate, container)
        return file if wanted.offsets else self._known.setdefault((rate, attempt), file)

    def lossless(self) -> EncodedFile:
        return EncodedFile(self, self.rates.choose(), self._lossless.holding(self._lossless.pixels.smallest))

    def lossless_within(self, most_bytes: int) -> EncodedFile | None:
        """Return the lossless file if it has at most ``most_bytes``. An estimate may rule it out untried."""
        fits = self._lossless.pixels.within(most_bytes - len(self._lossless.holding(b"").pack()))
        return file if fits and len(file := self.lossless()) <= most_bytes else None

    def or_lossless(self, file: EncodedFile) -> EncodedFile:
        """Return the lossless file if it is found to be no larger than ``file``, and otherwise ``file``."""
        return self.lossless_within(len(file)) or file

    def refine(self, rate: Rate, steps: int) -> list[Offsets]:
        is_grey = self.picture.colour != "colour"
        return self.engine.refine(self.planes, rate, self._seed, is_grey, steps)


def encode_together(wanted: Sequence[tuple[FileEncoder, Rate]], measures: bool = False) -> None:
    """Make these files in batches, for ``at`` to return. With ``measures``, also decode them for their PSNRs.

    A file that fails is left out, so that its error comes when it is asked for.
    """
    pictures = [encoder.to_encode(rate) for encoder, rate in wanted]
    files = [
        encoder.file_of(rate, 0, picture, coded)
        for (encoder, rate), picture, coded in zip(wanted, pictures, encode_tiles(pictures), strict=True)
        if not isinstance(coded, Exception)
    ]
    if measures:
        for file, decoded in zip(files, decode_tiles([file.to_decode for file in files]), strict=True):
            if not isinstance(decoded, Exception):
                file.plane_errors(decoded)


def try_coding(adapter: PreparedModel, **settings: Any) -> None:
    """Encode and decode a small picture with the model itself, for which no lossless file may stand in."""
    noise = np.random.default_rng(0).integers(0, 256, (64, 64, 1), np.uint8)
    picture = Picture(noise.repeat(3, axis=2), "grey")  # which suits any number of planes
    engine = Engine.for_encoding(adapter, picture, arguments=None, shared=None)
    FileEncoder(engine, picture, 0, settings, keep_hidden=False).at(adapter.rates.choose()).original_and_decoded()


def as_coded(engine: Engine, picture: Picture, keep_hidden: bool = False) -> tuple[Picture, Pixels, np.ndarray | None]:
    """Return the picture that the model is given, its planes, and the mask of any pixels whose errors do not count.

    A model that codes the alpha gets the hidden pixels as they are, since its errors may uncover them.
    """
    planes, hidden = engine.planes(picture), None if keep_hidden else hidden_pixels(picture)
    if hidden is not None and not has_coded_alpha(picture, planes):
        picture = smoothed_where(hidden, picture)
        planes = planes_of(picture, planes.shape[2])
    return picture, planes, hidden


def is_transparent(picture: Picture) -> bool:
    return picture.alpha is not None and bool(picture.alpha.min() < 255)


def has_coded_alpha(picture: Picture, planes: Pixels) -> bool:
    """Tell whether the model codes the alpha. It never does for an opaque picture, which must stay exactly opaque."""
    return planes.shape[2] == 4 and is_transparent(picture)
