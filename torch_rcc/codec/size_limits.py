"""Limits on the numbers in a file's outline. A model allocates by them, so they must suit the size in the header.

Blank pictures of three shapes show which numbers in a result of ``compress`` grow with the height, and which with the
width. The length of a list counts as a number too, since it may be the size of a batch.
"""

import math
from collections.abc import Iterator, Sequence
from numbers import Real
from typing import Any

import numpy as np
from torch import Tensor

from torch_rcc.calling.records import walk

Limit = tuple[float, int, int]  # a number's bound for the smallest picture, and its powers of the height and width
_MOST_SIDES = 5  # a longer sequence is not taken for a shape
_SPARE_ITEMS = 4  # a list may be longer for some pictures than for a blank one


def limits_from(smallest: Any, taller: Any, wider: Any) -> dict[Any, Limit]:
    """Return a limit for each size, from the results of ``compress`` for the smallest, a taller and a wider picture."""
    first, *others = (dict(_numbers_in(each)) for each in (smallest, taller, wider))
    limits = {}
    for place, value in first.items():
        grown = [other.get(place, value) for other in others]
        limits[place] = max(value, *grown), int(grown[0] > value), int(grown[1] > value)
    shapes = {path for (path, _), (_, *powers) in limits.items() if any(powers)}
    shapes = {path[:-1] for path in shapes if _is_shape(dict(walk(smallest)).get(path[:-1]))} | shapes
    return {
        (path, kind): (most + _SPARE_ITEMS * (kind == "length"), down, across)
        for (path, kind), (most, down, across) in limits.items()
        if down
        or across
        or kind == "length"
        or path in shapes
        or path[:-1] in shapes  # other numbers may depend on the content, so they get no limit
    }


def are_within(limits: dict[Any, Limit], coded: Any, rows: float, columns: float) -> bool:
    """Tell whether ``coded`` suits a picture ``rows`` times as high as the smallest, and ``columns`` times as wide."""
    known = ((value, *limits[place]) for place, value in _numbers_in(coded) if place in limits)
    return all(value <= most * rows**down * columns**across for value, most, down, across in known)


def largest_side(coded: Any) -> float:
    """Return the largest number in anything that looks like a shape."""
    return max((max(map(abs, value)) for _, value in walk(coded) if _is_shape(value)), default=0)


def _is_shape(value: Any) -> bool:
    return isinstance(value, Sequence) and 1 < len(value) <= _MOST_SIDES and all(type(item) is int for item in value)


def _numbers_in(coded: Any) -> Iterator[tuple[Any, float]]:
    """Yield each number's place and magnitude. Small tensors count too, since a shape may be kept as one."""
    for path, value in walk(coded):
        if isinstance(value, Tensor | np.ndarray) and math.prod(value.shape) <= _MOST_SIDES:
            yield from (((path, index), abs(item)) for index, item in enumerate(value.flatten().tolist()))
        elif isinstance(value, Real):
            yield (path, 0), abs(float(value))
        elif isinstance(value, list | tuple):
            yield (path, "length"), len(value)
