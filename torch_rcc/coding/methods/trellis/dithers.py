"""Sending narrow posteriors as hybrid coding does, with paths for candidates.

The path picks a dither for each element, and the element's cell on that dither's grid is entropy-coded.
"""

import zlib
from typing import NamedTuple

import numpy as np

from torch_rcc.coding.arithmetic.kernels import Floats
from torch_rcc.coding.arithmetic.priors import BINS_PER_OCTAVE, Prior, scale_bins_of
from torch_rcc.coding.arithmetic.randomness import Key
from torch_rcc.coding.format.trellis import NARROWING_DIVISOR, WIDEST_CELL, WIDTH_NUMBERS
from torch_rcc.coding.methods.dither import Grid
from torch_rcc.coding.methods.trellis.codebook.sizing import Targets

_PATH_BITS = 2.2  # for each element, of what the path says beside its cell
_SCALES_PER_CELL = 5.9  # an element that is wider has the rest of its noise added by the encoder
_NORMAL_ENTROPY_BITS = 2.047


class DitherTargets(NamedTuple):
    """The targets in cells, the means that they aim at, and the number of the cells' width."""

    targets: Targets
    aims: Floats
    width_number: int


def _cell_width(number: int) -> float:
    """Return the cell width that ``number`` names. Each is about 9% narrower than the last, and exact in binary."""
    octave, place = divmod(number, BINS_PER_OCTAVE)
    return float(WIDEST_CELL * (1 - place / (2 * BINS_PER_OCTAVE)) / 2**octave)


def grid_of(dithers: Floats, width_number: int) -> tuple[Grid, Prior]:
    """Return the grid of these dithers, and the prior under which its cells are coded.

    A point's chance follows the prior at the point, and a narrower prior's mass in its cell comes near that.
    """
    width = _cell_width(width_number)
    scale = np.sqrt(1 - width * width / NARROWING_DIVISOR)
    return Grid.of(dithers, width), Prior(scale_bins_of(np.full(len(dithers), scale)))


def dither_targets(means: Floats, scales: Floats, key: Key) -> DitherTargets:
    wanted = 2 ** (np.log2(scales).mean() + _NORMAL_ENTROPY_BITS + _PATH_BITS)
    number = int(np.clip(round(BINS_PER_OCTAVE * np.log2(WIDEST_CELL / wanted)), 0, WIDTH_NUMBERS - 1))
    width = _cell_width(number)
    deviations = np.minimum(scales, width / _SCALES_PER_CELL)
    private = np.random.default_rng([int(key), zlib.crc32(means.tobytes())])  # the decoder needs none of it
    aims = means + np.sqrt(scales**2 - deviations**2) * private.standard_normal(len(means))
    return DitherTargets(Targets.of(aims / width - np.rint(aims / width), deviations / width, True), aims, number)
