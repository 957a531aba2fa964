"""Dithered quantisation: an exact sample of the uniform channel, and of the Gaussian one.

With a shared dither ``u``, ``round(y - u) + u`` is ``y`` plus uniform noise. A Gaussian is a mixture
of uniforms of width ``2 * sqrt(chi2(3))``, so a shared step of that law makes the noise Gaussian.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from torch_rcc.coding import portable
from torch_rcc.coding.cells import read_cells, write_cells
from torch_rcc.coding.entropy import Reader, Writer
from torch_rcc.coding.kernels import Floats, Grades, Integers, kernel
from torch_rcc.coding.priors import GRADE_SCALES, Prior
from torch_rcc.coding.randomness import Key, uniform
from torch_rcc.coding.settings import Settings


@kernel
def _dithers(key: Key, count: int) -> Floats:
    dithers = np.empty(count)
    for i in range(count):
        dithers[i] = uniform(key, 4 * i) - 0.5
    return dithers


@kernel
def _gaussian_steps(key: Key, count: int) -> Floats:
    steps = np.empty(count)
    for i in range(count):
        # chi2(3) is a chi2(2), plus the square of a normal drawn as by Box and Muller.
        sine = portable.sin(math.pi / 2 * uniform(key, 4 * i + 1))
        logs = portable.log(uniform(key, 4 * i + 2)) + portable.log(uniform(key, 4 * i + 3)) * sine * sine
        steps[i] = 2 * math.sqrt(-2 * logs)
    return steps


@kernel
def _soft_cell_edges(dithers: Floats, sharpness: float) -> Floats:
    """Return the ``y`` that soft rounding takes to the lower edge of cell 0, ``dither - 1/2``."""
    decay = portable.exp(-sharpness)
    edges = np.empty(len(dithers))
    for i, dither in enumerate(dithers):
        lean = 2 * dither * (1 - decay) / (1 + decay)
        edges[i] = portable.log((1 + lean) / (1 - lean)) / (2 * sharpness) - 0.5
    return edges


@kernel
def _cells(y: Floats, edges: Floats, steps: Floats) -> Integers:
    return np.floor(y / steps - edges).astype(np.int64)


@kernel
def _in_prior_scales(edges: Floats, steps: Floats, grades: Grades) -> tuple[Floats, Floats]:
    lower_edges, widths = np.empty(len(grades)), np.empty(len(grades))
    for i, grade in enumerate(grades):
        widths[i] = steps[i] / GRADE_SCALES[grade]
        lower_edges[i] = edges[i] * widths[i]
    return lower_edges, widths


@dataclass(frozen=True)
class Grid:
    """``y / step`` from ``edge + k`` to ``edge + k + 1`` is in cell ``k``, and arrives as ``(k + dither) * step``."""

    dithers: Floats
    steps: Floats
    edges: Floats

    @classmethod
    def of(cls, dithers: Floats, steps: Floats | float) -> "Grid":
        return cls(dithers, steps if isinstance(steps, np.ndarray) else np.full(len(dithers), steps), dithers - 0.5)

    @classmethod
    def gaussian(cls, key: Key, count: int) -> "Grid":
        return cls.of(_dithers(key, count), _gaussian_steps(key, count))

    @classmethod
    def uniform(cls, key: Key, count: int, sharpness: float = 0.0) -> "Grid":
        grid = cls.of(_dithers(key, count), 1.0)
        return replace(grid, edges=_soft_cell_edges(grid.dithers, sharpness)) if sharpness else grid

    def encode(self, writer: Writer, y: Floats, prior: Prior) -> Floats:
        cells = _cells(y, self.edges, self.steps)
        write_cells(writer, cells, prior, *_in_prior_scales(self.edges, self.steps, prior.grades))
        return self._samples(cells)

    def decode(self, reader: Reader, prior: Prior) -> Floats:
        return self._samples(read_cells(reader, prior, *_in_prior_scales(self.edges, self.steps, prior.grades)))

    def _samples(self, cells: Integers) -> Floats:
        z = cells + self.dithers
        z *= self.steps
        return z


def encode(writer: Writer, y: Floats, prior: Prior, key: Key, settings: Settings | None = None) -> Floats:
    """Send ``y`` through the Gaussian channel and return what arrives."""
    return Grid.gaussian(key, len(y)).encode(writer, y, prior)


def decode(reader: Reader, prior: Prior, key: Key, settings: Settings | None = None) -> Floats:
    return Grid.gaussian(key, len(prior)).decode(reader, prior)
