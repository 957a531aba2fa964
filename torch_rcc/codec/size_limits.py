"""How large the numbers in a file's outline may be. A model allocates by them, so they must follow from the header.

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

Limit = tuple[float, int, int]  # the most that a number is for the smallest picture, and its powers in the two sides
_MOST_SIDES = 5  # of a shape
_SPARE_ITEMS = 4  # a list may be longer for some pictures than for a blank one


def limits_from(smallest: Any, taller: Any, wider: Any) -> dict[Any, Limit]:
    """Take the results of ``compress`` for the smallest picture, and for two that are longer in one side each."""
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
        or path[:-1] in shapes  # the rest may follow the content
    }


def are_within(limits: dict[Any, Limit], coded: Any, rows: float, columns: float) -> bool:
    """Tell whether ``coded`` can be of a picture that is so many times as high and as wide as the smallest."""
    known = ((value, *limits[place]) for place, value in _numbers_in(coded) if place in limits)
    return all(value <= most * rows**down * columns**across for value, most, down, across in known)


def largest_side(coded: Any) -> float:
    """Return the largest number in anything that looks like a shape."""
    return max((max(map(abs, value)) for _, value in walk(coded) if _is_shape(value)), default=0)


def _is_shape(value: Any) -> bool:
    return isinstance(value, Sequence) and 1 < len(value) <= _MOST_SIDES and all(type(item) is int for item in value)


def _numbers_in(coded: Any) -> Iterator[tuple[Any, float]]:
    """Yield each number's place and size. A shape may be kept as a tensor."""
    for path, value in walk(coded):
        if isinstance(value, Tensor | np.ndarray) and math.prod(value.shape) <= _MOST_SIDES:
            yield from (((path, index), abs(item)) for index, item in enumerate(value.flatten().tolist()))
        elif isinstance(value, Real):
            yield (path, 0), abs(float(value))
        elif isinstance(value, list | tuple):
            yield (path, "length"), len(value)
