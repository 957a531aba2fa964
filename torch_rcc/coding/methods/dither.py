"""Dithered quantisation: an exact sample of the uniform channel, and of the Gaussian one.

With a shared dither ``u``, ``round(y - u) + u`` is ``y`` plus uniform noise. A Gaussian is a mixture
of uniforms of width ``2 * sqrt(chi2(3))``, so a shared step of that law makes the noise Gaussian.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from torch_rcc.coding.arithmetic import portable
from torch_rcc.coding.arithmetic.kernels import Floats, Integers, ScaleBins, kernel
from torch_rcc.coding.arithmetic.priors import BIN_SCALES, Prior, cdf_knots
from torch_rcc.coding.arithmetic.randomness import Key, uniform
from torch_rcc.coding.entropy.cells import read_cells, write_cells
from torch_rcc.coding.entropy.symbols import SymbolReader, SymbolWriter
from torch_rcc.coding.format.dither import FEWEST_TO_CHOOSE_TAILS, GRID_ELEMENTS, HEAVY_TAILS
from torch_rcc.coding.settings import Settings


@kernel
def _dithers(key: Key, first: int, count: int) -> Floats:
    dithers = np.empty(count)
    for i in range(count):
        dithers[i] = uniform(key, 4 * (first + i)) - 0.5
    return dithers


@kernel
def _gaussian_steps(key: Key, first: int, count: int) -> Floats:
    steps = np.empty(count)
    for i in range(count):
        counter = 4 * (first + i)
        # chi2(3) is a chi2(2), plus the square of a normal drawn as by Box and Muller.
        sine = portable.sin(math.pi / 2 * uniform(key, counter + 1))
        logs = portable.log(uniform(key, counter + 2)) + portable.log(uniform(key, counter + 3)) * sine * sine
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


def _cells(y: Floats, edges: Floats, steps: Floats) -> Integers:
    return np.floor(y / steps - edges).astype(np.int64)


@kernel
def _in_prior_scales(edges: Floats, steps: Floats, scale_bins: ScaleBins) -> tuple[Floats, Floats]:
    lower_edges, widths = np.empty(len(scale_bins)), np.empty(len(scale_bins))
    for i, scale_bin in enumerate(scale_bins):
        widths[i] = steps[i] / BIN_SCALES[scale_bin]
        lower_edges[i] = edges[i] * widths[i]
    return lower_edges, widths


@dataclass(frozen=True)
class Grid:
    """A dithered quantiser for each element.

    ``y / step`` from ``edge + k`` to ``edge + k + 1`` is in cell ``k``, and decodes to ``(k + dither) * step``.
    """

    dithers: Floats
    steps: Floats
    edges: Floats

    @classmethod
    def of(cls, dithers: Floats, steps: Floats | float) -> "Grid":
        return cls(dithers, steps if isinstance(steps, np.ndarray) else np.full(len(dithers), steps), dithers - 0.5)

    def encode(self, writer: SymbolWriter, y: Floats, prior: Prior) -> Floats:
        """Write the cell of each ``y``, and return the sample that the decoder will get."""
        cells = _cells(y, self.edges, self.steps)
        write_cells(writer, cells, prior, *_in_prior_scales(self.edges, self.steps, prior.scale_bins))
        return self._samples(cells)

    def nearest(self, y: Floats) -> Floats:
        """Return the sample that ``encode`` would."""
        return self._samples(_cells(y, self.edges, self.steps))

    def decode(self, reader: SymbolReader, prior: Prior) -> Floats:
        return self._samples(read_cells(reader, prior, *_in_prior_scales(self.edges, self.steps, prior.scale_bins)))

    def _samples(self, cells: Integers) -> Floats:
        z = cells + self.dithers
        z *= self.steps
        return z


@cache
def _heavy_table() -> Floats:
    """Return the CDF of a scale mixture of normals, close to a Student's t of five degrees and variance 1."""
    return np.array(
        [
            [
                math.fsum(share * portable.normal_tail(-knot / scale) for share, scale in HEAVY_TAILS)
                for knot in cdf_knots()
            ]
        ]
    )


def _has_heavy_tails(y: Floats, prior: Prior) -> bool:
    """Tell from a sample whether more of ``y`` is near 0 than its Gaussian prior says, and more far out."""
    sample = slice(None, None, len(y) // FEWEST_TO_CHOOSE_TAILS | 1)
    scales = prior[sample].scales
    knots = np.searchsorted(cdf_knots(), -(np.abs(y[sample]) / scales).clip(max=6)) - 1
    weights = scales.clip(max=1)  # under a narrow prior, the shape matters only when a cell's edge is near
    heavy, normal = (-weights @ np.log(np.diff(table[0])[knots]) for table in (_heavy_table(), prior.tables))
    return bool(heavy < normal)


def _runs(key: Key, count: int, sharpness: float | None) -> Iterator[tuple[slice, Grid]]:
    """Yield each run of elements and its grid: the Gaussian channel's if there is no ``sharpness``."""
    for first in range(0, count, GRID_ELEMENTS):
        size = min(GRID_ELEMENTS, count - first)
        grid = Grid.of(_dithers(key, first, size), _gaussian_steps(key, first, size) if sharpness is None else 1.0)
        if sharpness:
            grid = replace(grid, edges=_soft_cell_edges(grid.dithers, sharpness))
        yield slice(first, first + size), grid


def encode(
    writer: SymbolWriter,
    y: Floats,
    prior: Prior,
    key: Key,
    settings: Settings | None = None,
    *,
    sharpness: float | None = None,
) -> Floats:
    """Send ``y`` and return the sample. A ``sharpness``, even 0, selects the uniform channel."""
    if sharpness is None and len(y) >= FEWEST_TO_CHOOSE_TAILS:
        heavy = _has_heavy_tails(y, prior)
        writer.field(int(heavy), 1)
        prior = replace(prior, tables=_heavy_table()) if heavy else prior
    z = np.empty(len(y))
    for run, grid in _runs(key, len(y), sharpness):
        z[run] = grid.encode(writer, y[run], prior[run])
    return z


def decode(
    reader: SymbolReader, prior: Prior, key: Key, settings: Settings | None = None, *, sharpness: float | None = None
) -> Floats:
    if sharpness is None and len(prior) >= FEWEST_TO_CHOOSE_TAILS and reader.field(1):
        prior = replace(prior, tables=_heavy_table())
    z = np.empty(len(prior))
    for run, grid in _runs(key, len(prior), sharpness):
        z[run] = grid.decode(reader, prior[run])
    return z
