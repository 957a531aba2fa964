"""Dithered quantisation: an exact sample of the uniform channel, and of the Gaussian one.

With a shared dither ``u``, ``round(y - u) + u`` is ``y`` plus uniform noise. A Gaussian is a mixture
of uniforms of width ``2 * sqrt(chi2(3))``, so a shared step of that law makes the noise Gaussian.
"""

import math
from dataclasses import dataclass

import numpy as np

from torch_rcc.coding import portable
from torch_rcc.coding.cells import read_cells, write_cells
from torch_rcc.coding.entropy import Reader, Writer
from torch_rcc.coding.kernels import Floats, kernel
from torch_rcc.coding.priors import Prior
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


@dataclass(frozen=True)
class Grid:
    """``y`` in ``[edge + k * step, edge + (k + 1) * step)`` arrives as ``(k + dither) * step``."""

    dithers: Floats
    steps: Floats | float
    edges: Floats

    @classmethod
    def gaussian(cls, key: Key, count: int) -> "Grid":
        dithers, steps = _dithers(key, count), _gaussian_steps(key, count)
        return cls(dithers, steps, (dithers - 0.5) * steps)

    @classmethod
    def uniform(cls, key: Key, count: int, sharpness: float = 0.0) -> "Grid":
        dithers = _dithers(key, count)
        return cls(dithers, 1.0, _soft_cell_edges(dithers, sharpness) if sharpness else dithers - 0.5)

    def encode(self, writer: Writer, y: Floats, prior: Prior) -> Floats:
        cells, scales = np.floor((y - self.edges) / self.steps).astype(np.int64), prior.scales
        write_cells(writer, cells, prior, self.edges / scales, self.steps / scales)
        return (cells + self.dithers) * self.steps

    def decode(self, reader: Reader, prior: Prior) -> Floats:
        scales = prior.scales
        cells = read_cells(reader, prior, self.edges / scales, self.steps / scales)
        return (cells + self.dithers) * self.steps


def encode(writer: Writer, y: Floats, prior: Prior, key: Key, settings: Settings | None = None) -> Floats:
    """Send ``y`` through the Gaussian channel and return what arrives."""
    return Grid.gaussian(key, len(y)).encode(writer, y, prior)


def decode(reader: Reader, prior: Prior, key: Key, settings: Settings | None = None) -> Floats:
    return Grid.gaussian(key, len(prior)).decode(reader, prior)
