"""The prior that encoder and decoder share: binned scales and tabulated CDFs, the same on every machine."""

from dataclasses import dataclass, field
from functools import cache

import numpy as np

from torch_rcc.coding.arithmetic import portable
from torch_rcc.coding.arithmetic.kernels import Floats, Integers, ScaleBins, inline, kernel

# A scale is rounded to a float with three bits of mantissa: eight scale bins an octave.
BINS_PER_OCTAVE = 8
_SMALLEST_EXPONENT, _LARGEST_EXPONENT = -9, 30
FIRST_BIN = (1023 + _SMALLEST_EXPONENT) * BINS_PER_OCTAVE
BIN_SHIFT, HALF_BIN = 49, 1 << 48  # the bits of a float64 that lie below its bin, and half of their range
NO_SCALE = -1
BIN_COUNT = (_LARGEST_EXPONENT - _SMALLEST_EXPONENT) * BINS_PER_OCTAVE + 1
BIN_SCALES: Floats = ((FIRST_BIN + np.arange(BIN_COUNT, dtype=np.int64)) << BIN_SHIFT).view(np.float64)

CDF_INTERVALS = 1024
_WARP = 2.0  # half of a table's knots lie within this many scales of the mean


@kernel
def scale_bins_of(scales: Floats) -> ScaleBins:
    """Return the index into ``BIN_SCALES`` of the value nearest to each scale."""
    bits = scales.view(np.int64)
    scale_bins = np.empty(len(scales), np.int16)
    for i in range(len(scales)):
        scale_bins[i] = _bin_of(bits[i])
    return scale_bins


@kernel
def checked_scale_bins(scales: Floats, unit: float) -> ScaleBins:
    """Return ``scale_bins_of(scales / unit)``, with ``NO_SCALE`` for what is negative, infinite or NaN."""
    scale_bins = np.empty(len(scales), np.int16)
    for i in range(len(scales)):
        scale_bin = _bin_of(np.float64(scales[i] if unit == 1 else scales[i] / unit).view(np.int64))
        scale_bins[i] = scale_bin if (scales[i] >= 0) & (scales[i] < np.inf) else NO_SCALE
    return scale_bins


@inline
def _bin_of(bits: int) -> int:
    return min(max((bits + HALF_BIN >> BIN_SHIFT) - FIRST_BIN, 0), BIN_COUNT - 1)


@kernel
def bin_bounds(scale_bins: ScaleBins) -> Integers:
    """Return where each scale bin starts, and the last ends, once elements are sorted by scale bin."""
    sizes = np.zeros(BIN_COUNT + 1, np.int64)
    for scale_bin in scale_bins:
        sizes[scale_bin + 1] += 1
    for each in range(BIN_COUNT):
        sizes[each + 1] += sizes[each]
    return sizes


@kernel
def order_by_bin(scale_bins: ScaleBins) -> Integers:
    """Return the stable order that sorts ``scale_bins``, in linear time."""
    places = bin_bounds(scale_bins)
    order = np.empty(len(scale_bins), np.int64)
    for i, scale_bin in enumerate(scale_bins):
        order[places[scale_bin]] = i
        places[scale_bin] += 1
    return order


def cdf_knots() -> Floats:
    """Return where a CDF is tabulated, in scales from the mean. The two ends are as good as infinite."""
    warped = np.arange(CDF_INTERVALS + 1) / (CDF_INTERVALS / 2) - 1
    return _WARP * warped / np.maximum(1 - np.abs(warped), 2.0**-12)


@inline
def cdf(tables: Floats, row: int, x: float) -> float:
    """Interpolate one row of ``tables`` at ``x``."""
    place = (x / (_WARP + abs(x)) + 1) * (CDF_INTERVALS / 2)
    knot = min(int(place), CDF_INTERVALS - 1)
    return float(tables[row, knot] + (place - knot) * (tables[row, knot + 1] - tables[row, knot]))


@cache
def normal_cdf_table() -> Floats:
    return np.array([[portable.normal_tail(-knot) for knot in cdf_knots()]])


@dataclass(frozen=True)
class Prior:
    """The law of each element of ``y``: a standard shape, stretched by a binned scale.

    Attributes:
        scale_bins: Shape ``(n,)``; indices into ``BIN_SCALES``.
        tables: Shape ``(shapes, CDF_INTERVALS + 1)``; CDFs at ``cdf_knots()``. Gaussian by default.
        rows: Shape ``(n,)``; the table of each element. May be left out if there is one table.
        shape: Of the tensor that was flattened. It is a hint to the encoder, which decoders do not need.
    """

    scale_bins: ScaleBins
    tables: Floats = field(default_factory=normal_cdf_table)
    rows: Integers | None = None
    shape: tuple[int, ...] = ()

    def __len__(self) -> int:
        return len(self.scale_bins)

    def __getitem__(self, elements: Integers | slice) -> "Prior":
        return Prior(self.scale_bins[elements], self.tables, None if self.rows is None else self.rows[elements])

    @property
    def scales(self) -> Floats:
        return BIN_SCALES[self.scale_bins]

    def row_of_each(self) -> Integers:
        return np.zeros(len(self), np.int64) if self.rows is None else self.rows
