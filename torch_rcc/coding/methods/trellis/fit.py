"""Measuring how well a prior fits each part of a tensor, in one sweep. ``correction.py`` chooses from these sums."""

from math import prod

import numpy as np

from torch_rcc.coding.arithmetic.kernels import Floats, ScaleBins, inline, kernel
from torch_rcc.coding.arithmetic.portable import log
from torch_rcc.coding.arithmetic.priors import BIN_SCALES
from torch_rcc.coding.entropy.labels import Layout

FAR_VARIANCES = 11.0  # past this many variances an element is an outlier, whose cost grows slowly
_SHORTEST_STRETCH, _MOST_STRETCHES = 16, 1 << 14
VARIANCES = 1 + BIN_SCALES**2
_PRECISIONS, _LOG_VARIANCES = 1 / VARIANCES, np.log(VARIANCES)
_FIGURES = 4


@inline
def _nats_of(y: float, scale_bin: int) -> float:
    """Return an element's KL, but less for an outlier, so that a few of those do not decide."""
    ratio = (1 + y * y) * _PRECISIONS[scale_bin]
    return (
        _LOG_VARIANCES[scale_bin]
        + (ratio if ratio < FAR_VARIANCES else FAR_VARIANCES * (1 + log(ratio / FAR_VARIANCES)))
        - 1
    ) / 2


@kernel
def _add_up(y: Floats, scale_bins: ScaleBins, run: int, by_row: Floats, by_column: Floats, by_stretch: Floats) -> None:
    columns, stretch, left = len(by_column), 0, run
    stretch_nats = stretch_power = 0.0
    for row in range(len(by_row)):
        values, own = y[row * columns :][:columns], scale_bins[row * columns :][:columns]
        row_nats = row_power = row_slope = row_curvature = 0.0
        for column in range(columns):
            scale_bin, power = np.uint16(own[column]), values[column] * values[column]
            nats, share = _nats_of(values[column], scale_bin), 1 - _PRECISIONS[scale_bin]
            slope, curvature = share * (1 - min((1 + power) * _PRECISIONS[scale_bin], FAR_VARIANCES)), 2 * share * share
            by_column[column, 0] += nats
            by_column[column, 1] += power
            by_column[column, 2] += slope
            by_column[column, 3] += curvature
            row_nats, row_power = row_nats + nats, row_power + power
            row_slope, row_curvature = row_slope + slope, row_curvature + curvature
            stretch_nats, stretch_power, left = stretch_nats + nats, stretch_power + power, left - 1
            if not left:
                by_stretch[0, stretch], by_stretch[1, stretch] = stretch_nats, stretch_power
                stretch, left, stretch_nats, stretch_power = stretch + 1, run, 0.0, 0.0
        by_row[row, 0], by_row[row, 1], by_row[row, 2], by_row[row, 3] = row_nats, row_power, row_slope, row_curvature
    if left < run:
        by_stretch[0, stretch], by_stretch[1, stretch] = stretch_nats, stretch_power


@kernel
def _by_part(sums: Floats, run: int, parts: int) -> Floats:
    """Add up the rows of ``sums``, of which each ``run`` belongs to the next part. Return a row for each figure."""
    totals, part, left = np.zeros((_FIGURES, parts)), 0, run
    for row in range(len(sums)):
        for figure in range(_FIGURES):
            totals[figure, part] += sums[row, figure]
        left -= 1
        if not left:
            part, left = part + 1 if part + 1 < parts else 0, run
    return totals


class Fit:
    """The KL, the energy and the KL's derivatives of a tensor, summed over its parts.

    The tensor is seen as a matrix whose columns are its last axis, or its last two.

    Attributes:
        kl_nats: Of the whole tensor.
        stretches: The layout of short runs of elements.
    """

    def __init__(self, y: Floats, scale_bins: ScaleBins, shape: tuple[int, ...]) -> None:
        self.count, run = len(y), max(_SHORTEST_STRETCH, -(-len(y) // _MOST_STRETCHES))
        self.stretches = Layout.of_stretches(len(y), run)
        columns = prod(shape[-2:] if len(shape) > 2 else shape[-1:]) if len(shape) > 1 else len(y)
        self._by_row, self._by_column = np.empty((len(y) // columns, _FIGURES)), np.zeros((columns, _FIGURES))
        self._by_stretch = np.empty((2, self.stretches.parts))
        _add_up(y, scale_bins, run, self._by_row, self._by_column, self._by_stretch)
        self.kl_nats = max(float(self._by_row[:, 0].sum()), 0)

    def costs(self, layout: Layout) -> tuple[Floats, Floats]:
        """Return each part's KL and its energy. ``layout`` is that of the stretches, or of axes."""
        sums = self._by_stretch if layout == self.stretches else self._along_axes(layout)
        return sums[0], sums[1]

    def derivatives(self, layout: Layout) -> tuple[Floats, Floats]:
        """Return the slope and the curvature of each part's KL, in the log of its scale. ``layout`` is of an axis."""
        sums = self._along_axes(layout)
        return sums[2], sums[3]

    def _along_axes(self, layout: Layout) -> Floats:
        columns = len(self._by_column)
        sums, run = (self._by_row, layout.run // columns) if layout.run >= columns else (self._by_column, layout.run)
        return _by_part(sums, run, layout.parts)
