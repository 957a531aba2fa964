"""What both sides know about the latents, in a form that is the same on every machine."""

from dataclasses import dataclass, field
from functools import cache

import numpy as np

from torch_rcc.coding.arithmetic import portable
from torch_rcc.coding.arithmetic.kernels import Floats, Grades, Integers, inline, kernel

# A scale is rounded to a float with three bits of mantissa: eight grades an octave.
GRADES_PER_OCTAVE = 8
_SMALLEST_EXPONENT, _LARGEST_EXPONENT = -9, 30
_FIRST_GRADE = (1023 + _SMALLEST_EXPONENT) * GRADES_PER_OCTAVE
GRADE_COUNT = (_LARGEST_EXPONENT - _SMALLEST_EXPONENT) * GRADES_PER_OCTAVE + 1
GRADE_SCALES: Floats = ((_FIRST_GRADE + np.arange(GRADE_COUNT, dtype=np.int64)) << 49).view(np.float64)

CDF_INTERVALS = 1024
_WARP = 2.0  # half of a table's knots lie within this many scales of the mean


@kernel
def grades_of(scales: Floats) -> Grades:
    """Return the index into ``GRADE_SCALES`` of the value nearest to each scale."""
    bits = scales.view(np.int64)
    grades = np.empty(len(scales), np.int16)
    for i in range(len(scales)):
        grades[i] = min(max((bits[i] + (1 << 48) >> 49) - _FIRST_GRADE, 0), GRADE_COUNT - 1)
    return grades


@kernel
def grade_bounds(grades: Grades) -> Integers:
    """Return where each grade starts, and the last ends, once elements are sorted by grade."""
    sizes = np.zeros(GRADE_COUNT + 1, np.int64)
    for grade in grades:
        sizes[grade + 1] += 1
    for each in range(GRADE_COUNT):
        sizes[each + 1] += sizes[each]
    return sizes


@kernel
def order_by_grade(grades: Grades) -> Integers:
    """Return the stable order that sorts ``grades``, in linear time."""
    places = grade_bounds(grades)
    order = np.empty(len(grades), np.int64)
    for i, grade in enumerate(grades):
        order[places[grade]] = i
        places[grade] += 1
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
    """The law of each element of ``y``: a standard shape, stretched by a graded scale.

    Attributes:
        grades: Shape ``(n,)``; indices into ``GRADE_SCALES``.
        tables: Shape ``(shapes, CDF_INTERVALS + 1)``; CDFs at ``cdf_knots()``. Gaussian by default.
        rows: Shape ``(n,)``; the table of each element. May be left out if there is one table.
        shape: Of the tensor that was flattened. It is a hint to the encoder, which decoders do not need.
    """

    grades: Grades
    tables: Floats = field(default_factory=normal_cdf_table)
    rows: Integers | None = None
    shape: tuple[int, ...] = ()

    def __len__(self) -> int:
        return len(self.grades)

    def __getitem__(self, elements: Integers | slice) -> "Prior":
        return Prior(self.grades[elements], self.tables, None if self.rows is None else self.rows[elements])

    @property
    def scales(self) -> Floats:
        return GRADE_SCALES[self.grades]

    def row_of_each(self) -> Integers:
        return np.zeros(len(self), np.int64) if self.rows is None else self.rows
