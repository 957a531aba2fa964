"""The files that one picture could become."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from torch_rcc.codec.container import Container
from torch_rcc.codec.engine import Engine
from torch_rcc.codec.extras import lossless_if_better, pack_extras
from torch_rcc.codec.offsets import Offsets
from torch_rcc.codec.rates import Rate
from torch_rcc.pictures.difference import decibels, plane_errors
from torch_rcc.pictures.picture import Picture, Pixels
from torch_rcc.sampling.generator import LARGEST_SEED


class Draft:
    """One file. It is decoded only if its quality is asked for."""

    def __init__(self, drafts: "Drafts", rate: Rate, container: Container) -> None:
        self._drafts, self.rate, self._container, self.data = drafts, rate, container, container.pack()

    def __len__(self) -> int:
        return len(self.data)

    @cached_property
    def _errors(self) -> np.ndarray:
        original = self._drafts.planes if self._container.has_coded_alpha else self._drafts.picture.pixels
        return plane_errors(original, self._drafts.engine.decompress(self._container))

    @property
    def mse(self) -> float:
        """Of all the planes that the model coded."""
        return float(self._errors.mean())

    @property
    def psnr_db(self) -> float:
        return decibels(float(self._errors[:3].mean()))


class Drafts:
    """``settings`` are the channels'. Each ``attempt`` draws another sample, by the next seed."""

    def __init__(self, engine: Engine, picture: Picture, seed: int, settings: dict[str, Any]) -> None:
        self.engine, self.picture, self._seed, self._settings = engine, picture, seed, settings
        self.planes, self._fingerprint = engine.planes(picture), engine.fingerprint()
        self._has_coded_alpha = has_coded_alpha(picture, self.planes)
        self._extras = pack_extras(replace(picture, alpha=None) if self._has_coded_alpha else picture)

    def at(self, rate: Rate, attempt: int = 0, offsets: Sequence[Offsets] = ()) -> Draft:
        seed, (height, width, _) = (self._seed + attempt) & LARGEST_SEED, self.planes.shape
        tiles, is_outlined = self.engine.compress(self.planes, rate, seed, offsets, self._settings)
        marks = is_outlined, self._has_coded_alpha
        file = Container(
            self._fingerprint, width, height, rate.quality, self.picture.colour, seed, tiles, self._extras, *marks
        )
        if not self._has_coded_alpha:
            coded_bytes = sum(len(stream) for streams in tiles for stream in streams)
            if stored := lossless_if_better(self.picture, coded_bytes, lambda: self.engine.decompress(file)):
                return Draft(
                    self, rate, replace(file, tiles=[[] for _ in tiles], extras=file.extras | {"pixels": stored})
                )
        return Draft(self, rate, file)

    def refine(self, rate: Rate, steps: int) -> list[Offsets]:
        return self.engine.refine(self.planes, rate, self._seed, self.picture.colour != "colour", steps)


def has_coded_alpha(picture: Picture, planes: Pixels) -> bool:
    """An opaque picture stays exactly so."""
    return planes.shape[2] == 4 and picture.alpha is not None and bool(picture.alpha.min() < 255)
