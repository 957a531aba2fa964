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

from torch_rcc.support.nested import fields_of, walk

Path = tuple[Any, ...]  # the keys that lead to an item
Place = tuple[Path, bool]  # an item's path, and whether the number is its length and not its value
Limit = tuple[float, int, int]  # a number's bound for the smallest picture, and its powers of the height and width
_MOST_SIDES = 5  # a longer sequence is not taken for a shape
_SPARE_ITEMS = 4  # a list may be longer for some pictures than for a blank one


def limits_from(smallest: Any, taller: Any, wider: Any) -> dict[Place, Limit]:
    """Return a limit for each size, from the results of ``compress`` for the smallest, a taller and a wider picture.

    Sizes are the numbers that grow with the picture, the other numbers in their shapes, and all lengths. Any other
    number may depend on the content, so it gets no limit.
    """
    items = dict(_items_in(smallest))
    first, *others = (_numbers_in(each) for each in (items, dict(_items_in(taller)), dict(_items_in(wider))))
    limits = {}
    for place, value in first.items():
        grown = [other.get(place, value) for other in others]
        limits[place] = max(value, *grown) + _SPARE_ITEMS * place[1], int(grown[0] > value), int(grown[1] > value)
    growing = {path for (path, _), (_, *powers) in limits.items() if any(powers)}
    shapes = {path[:-1] for path in growing if _is_shape(items.get(path[:-1]))}
    return {
        (path, is_length): limit
        for (path, is_length), limit in limits.items()
        if is_length or path in growing or path[:-1] in shapes
    }


def are_within(limits: dict[Place, Limit], coded: Any, rows: float, columns: float) -> bool:
    """Tell whether ``coded`` suits a picture ``rows`` times as high as the smallest, and ``columns`` times as wide."""
    items = dict(_items_in(coded))
    numbers = _numbers_in(items)
    for (path, is_length), (most, down, across) in limits.items():
        if numbers.get((path, is_length), 0) > most * rows**down * columns**across:
            return False
        if not is_length and (path, False) not in numbers and not _is_absent(path, items):
            return False  # the size is there in a form that was not checked, such as text
    return True


def largest_side(coded: Any) -> float:
    """Return the largest number in anything that looks like a shape."""
    return max((max(map(abs, value)) for _, value in walk(coded) if _is_shape(value)), default=0)


def largest_volume(shapes: Any) -> float:
    """Return the most values in a tensor of any shape that is nested in ``shapes``."""
    sizes = [value for _, value in walk(shapes) if isinstance(value, Real) or _is_shape(value)]
    return max((abs(math.prod(size) if isinstance(size, Sequence) else float(size)) for size in sizes), default=0)


def _is_shape(value: Any) -> bool:
    return isinstance(value, Sequence) and 1 < len(value) <= _MOST_SIDES and all(type(item) is int for item in value)


def _is_absent(path: Path, items: dict[Path, Any]) -> bool:
    """Tell whether ``path`` leads to nothing, because of a None, a shorter list or a record without that part."""
    found = next(path[:length] for length in range(len(path), -1, -1) if path[:length] in items)
    is_container = isinstance(items[found], list | tuple) or fields_of(items[found]) is not None
    return items[found] is None or (found != path and is_container)


def _items_in(coded: Any) -> Iterator[tuple[Path, Any]]:
    """Yield all that is nested in ``coded``. A small tensor counts as lists, since a shape may be kept as one."""
    for path, value in walk(coded):
        if isinstance(value, Tensor | np.ndarray) and math.prod(side or 1 for side in value.shape) <= _MOST_SIDES:
            yield from walk(value.tolist(), path)
        else:
            yield path, value


def _numbers_in(items: dict[Path, Any]) -> dict[Place, float]:
    magnitudes = {(path, False): abs(float(value)) for path, value in items.items() if isinstance(value, Real)}
    return magnitudes | {(path, True): len(value) for path, value in items.items() if isinstance(value, list | tuple)}
