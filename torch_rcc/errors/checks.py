"""Checking that an argument is a number in its range."""

from numbers import Real

from torch_rcc.errors import RCCError


def check_integer(name: str, value: object, low: int, high: int) -> int:
    """Return ``value`` as an ``int`` if it is a whole number from ``low`` to ``high``."""
    if isinstance(value, bool) or not hasattr(value, "__index__") or not low <= value.__index__() <= high:
        raise RCCError(f"{name} must be a whole number from {low} to {high}, not {value!r}")
    return int(value.__index__())


def check_number(name: str, value: object, low: float, high: float) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not low <= float(value) <= high:
        raise RCCError(f"{name} must be a number from {low:g} to {high:g}, not {value!r}")
    return float(value)
