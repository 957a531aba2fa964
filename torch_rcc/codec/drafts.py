"""The files that one picture could become."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from torch_rcc.calling.arguments import Arguments
from torch_rcc.calling.copies import unwrapped
from torch_rcc.codec.arguments import to_extras
from torch_rcc.codec.container import Container, least_version
from torch_rcc.codec.engine import Engine
from torch_rcc.codec.extras import lossless_if_better, pack_extras
from torch_rcc.codec.fingerprint import fingerprint
from torch_rcc.codec.offsets import Offsets
from torch_rcc.codec.rates import Rate
from torch_rcc.pictures.difference import decibels, plane_errors
from torch_rcc.pictures.picture import Picture, Pixels
from torch_rcc.sampling.generator import LARGEST_SEED
from torch_rcc.zoo.structure import text_settings


class Draft:
    """One file. It is decoded only if its quality is asked for."""

    def __init__(self, drafts: "Drafts", rate: Rate, container: Container) -> None:
        self._drafts, self.rate, self._container, self.data = drafts, rate, container, container.pack()
        self._known_errors: np.ndarray | None = None

    def __len__(self) -> int:
        return len(self.data)

    @property
    def _errors(self) -> np.ndarray:
        if self._known_errors is None:
            original = self._drafts.planes if self._container.has_coded_alpha else self._drafts.picture.pixels
            self._known_errors = plane_errors(original, self._drafts.engine.decompress(self._container))
        return self._known_errors

    @property
    def mse(self) -> float:
        """Of all the planes that the model coded."""
        return float(self._errors.mean())

    @property
    def psnr_db(self) -> float:
        return decibels(float(self._errors[:3].mean()))


class Drafts:
    """Makes the drafts of one picture. Each ``attempt`` draws another sample, by the next seed.

    Args:
        settings: Of the channels.
        arguments: Of the model's methods.
    """

    def __init__(
        self, engine: Engine, picture: Picture, seed: int, settings: dict[str, Any], arguments: Arguments
    ) -> None:
        self.engine, self.picture = engine, picture
        self._seed, self._settings, self._arguments = seed, settings, arguments
        self.planes, self._fingerprint = engine.planes(picture, arguments), fingerprint(engine.model)
        self._has_coded_alpha = has_coded_alpha(picture, self.planes)
        self._extras = pack_extras(replace(picture, alpha=None) if self._has_coded_alpha else picture)
        self._extras |= to_extras(unwrapped(engine.model), arguments, self.planes[..., 0].size)
        self._least_version = 3 if text_settings(engine.model) else 2  # of a fingerprint that sees all of the model

    def at(self, rate: Rate, attempt: int = 0, offsets: Sequence[Offsets] = ()) -> Draft:
        seed, (height, width, _) = (self._seed + attempt) & LARGEST_SEED, self.planes.shape
        tiles, is_outlined, checks = self.engine.compress(
            self.planes, rate, seed, offsets, self._settings, self._arguments
        )
        extras = self._extras | ({"check": checks} if checks else {})
        marks = is_outlined, self._has_coded_alpha, max(least_version(extras), self._least_version)
        file = Container(
            self._fingerprint, width, height, rate.quality, self.picture.colour, seed, tiles, extras, *marks
        )
        if not self._has_coded_alpha:
            coded_bytes = sum(len(stream) for streams in tiles for stream in streams)
            if stored := lossless_if_better(self.picture, coded_bytes, lambda: self.engine.decompress(file)):
                extras = {name: data for name, data in extras.items() if name not in ("check", "tensors")}
                return Draft(self, rate, replace(file, tiles=[[] for _ in tiles], extras=extras | {"pixels": stored}))
        return Draft(self, rate, file)

    def refine(self, rate: Rate, steps: int) -> list[Offsets]:
        is_grey = self.picture.colour != "colour"
        return self.engine.refine(self.planes, rate, self._seed, is_grey, steps, self._arguments)


def has_coded_alpha(picture: Picture, planes: Pixels) -> bool:
    """An opaque picture stays exactly so."""
    return planes.shape[2] == 4 and picture.alpha is not None and bool(picture.alpha.min() < 255)
