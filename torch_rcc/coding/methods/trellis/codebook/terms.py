"""The cost of each searched element, in the 16-bit form that the search takes, and sorted by step.

A value ``v`` costs ``curvature * v**2 - slope * v``. A dither costs ``curvature`` times its squared distance around
the circle from ``slope``. Each element is one of three kinds of *term*, and each kind has its own unit of cost.

| Kind   | For                         | Units per nat |
|--------|-----------------------------|---------------|
| Linear | no curvature                | 1,024         |
| Curved | a curvature below 2         | 256           |
| Narrow | any other, and all dithers  | 64            |
"""

import math
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from torch_rcc.coding.arithmetic.kernels import Integers, Singles, inline, kernel
from torch_rcc.coding.arithmetic.randomness import Key
from torch_rcc.coding.methods.trellis.codebook.values import (
    TABLE_SIZE,
    Elements,
    Places,
    entry_of,
    flipped,
    step_at,
    table,
)
from torch_rcc.coding.methods.trellis.vectors import COST_UNIT

KINDS = 3
_LINEAR, _CURVED, _NARROW = range(KINDS)
_LINEAR_UNIT, _CURVED_UNIT, _NARROW_UNIT = 1024, COST_UNIT, 64
_VALUE_UNIT, _NARROW_VALUE_UNIT, _DITHER_UNIT = 8192, 2048, 65536  # of the three parts of the table
_LARGEST = 32_000  # of any coefficient
_SQUARE_OF_ONE = _VALUE_UNIT**2 >> 16

# For a narrow term, the first two numbers are the values to aim at when a path stays and when it crosses. The gap is
# clipped to the limit and multiplied by the factor, and costs ``(gap * gain >> 16) * gap >> 16``.
TERM = np.dtype([("offset", np.uint16), *((name, np.int16) for name in ("first", "second", "gain", "factor", "limit"))])


class CodebookCosts(NamedTuple):
    """The coefficients of each searched element's cost."""

    slopes: Singles
    curvatures: Singles


class Steps(NamedTuple):
    """The searched elements' terms. Those of step ``n`` and of one kind start at ``bounds[KINDS * n + kind]``.

    Attributes:
        curvatures: For each step, the sum over its curved terms.
    """

    bounds: Integers
    curvatures: Integers
    terms: NDArray[Any]


@cache
def search_table() -> NDArray[np.int16]:
    """Return the codebook's values in fixed point: normal ones, the same in coarser units, and dithers."""
    parts = table(False) * _VALUE_UNIT, table(False) * _NARROW_VALUE_UNIT, table(True) * _DITHER_UNIT
    return np.rint(np.concatenate(parts)).astype(np.int16)


@inline
def _fixed(value: float) -> int:
    return int(np.rint(min(max(value, -_LARGEST), _LARGEST)))


@inline
def _kind_of(slope: float, curvature: float, is_dither: bool) -> int:
    is_linear = (curvature == 0) & (abs(slope) * (_LINEAR_UNIT << 16) / _VALUE_UNIT < _LARGEST)
    is_narrow = is_dither | (curvature * (_CURVED_UNIT << 16) / _SQUARE_OF_ONE >= _LARGEST)
    return _NARROW if is_narrow else _CURVED - is_linear


@kernel
def _fill_narrow(term: Any, slope: float, curvature: float, is_dither: bool, entry: int) -> None:
    unit, aim = (_DITHER_UNIT, slope) if is_dither else (_NARROW_VALUE_UNIT, slope / (2 * curvature))
    gain = _NARROW_UNIT * curvature * 2.0**32 / unit**2
    factor = min(math.ceil(math.sqrt(gain / _LARGEST)), _LARGEST)
    term.offset = (entry >> 1) + (1 + is_dither) * TABLE_SIZE
    term.first, term.second = int(unit * flipped(aim, is_dither, entry)), int(unit * flipped(aim, is_dither, entry + 1))
    term.gain, term.factor, term.limit = _fixed(gain / factor**2), factor, (2**15 - 1) // factor


@kernel
def sort_by_step(
    costs: CodebookCosts,
    is_dither: bool,
    searched: NDArray[np.uint32],
    elements: Elements,
    places: Places,
    key: Key,
    count: int,
) -> Steps:
    """Return the terms of ``count`` steps. ``searched`` indexes ``elements`` and their ``places``."""
    slopes, curvatures = costs
    groups, bounds = np.empty(len(searched), np.uint32), np.zeros(KINDS * max(count, 1) + 2, np.int64)
    for i, element in enumerate(searched):
        groups[i] = KINDS * np.int64(step_at(places[element], count)) + _kind_of(slopes[i], curvatures[i], is_dither)
    for group in groups:
        bounds[group + np.uint64(2)] += 1
    for each in range(1, len(bounds)):
        bounds[each] += bounds[each - 1]
    terms, sums = np.empty(len(searched), TERM), np.zeros(max(count, 1), np.int64)
    for i, group in enumerate(groups):
        term, kind = terms[np.uint64(bounds[group + np.uint64(1)])], group % KINDS
        entry = entry_of(key, elements[searched[i]])
        bounds[group + np.uint64(1)] += 1
        if kind == _NARROW:
            _fill_narrow(term, np.float64(slopes[i]), np.float64(curvatures[i]), is_dither, entry)
        else:
            unit = _CURVED_UNIT + (_LINEAR_UNIT - _CURVED_UNIT) * (kind == _LINEAR)
            term.offset, term.first = (
                entry >> 1,
                _fixed(flipped(slopes[i], False, entry) * unit * (2**16 / _VALUE_UNIT)),
            )
            term.second = _fixed(curvatures[i] * ((_CURVED_UNIT << 16) / _SQUARE_OF_ONE))
            sums[group // KINDS] += term.second
    return Steps(bounds[:-1], sums, terms)


@inline
def starting_sums(steps: Steps, step: int) -> tuple[int, int, int]:
    """Return where a step's sums start, so that they end about 0: of linear terms, of other slopes, and of curvatures.

    Each product is rounded down, and so lacks half a unit. The squares of the values have a mean of 1.
    """
    first, curved, narrow = steps.bounds[KINDS * step], steps.bounds[KINDS * step + 1], steps.bounds[KINDS * step + 2]
    rounding = (narrow - curved) // 2
    return (curved - first) // 2, rounding, rounding - (steps.curvatures[step] * _SQUARE_OF_ONE >> 16)
