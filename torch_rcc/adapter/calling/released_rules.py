"""Decoding what earlier releases wrote, where they ran a user's model by other rules.

A file does not say under which rules it was written. But its checksums fail under the wrong ones, so a decoder tries
today's rules first, and then the earlier ones.
"""

import warnings
from collections.abc import Callable
from contextvars import ContextVar
from enum import IntEnum
from typing import TypeVar

from torch_rcc.errors import RCCError

Result = TypeVar("Result")


class Rules(IntEnum):
    """The rules of a release. Each has the faults of the later ones too."""

    RELEASE_0_2 = 2  # it left the tensors that a model makes itself in the precision in which they came
    RELEASE_0_3 = 3  # it could drop the imaginary part of a tensor, or leave out a clamp that the model needs
    CURRENT = 4


RULES = ContextVar("rules", default=Rules.CURRENT)
_differences: ContextVar[set[str] | None] = ContextVar("differences", default=None)


def note_difference(what: str) -> None:
    """Note that release 0.3 treated ``what`` otherwise, so that its rules are worth a try if this decoding fails."""
    if (noted := _differences.get()) is not None:
        noted.add(what)


def _under(rules: Rules, decode: Callable[[], Result], error: RCCError) -> Result:
    token = RULES.set(rules)
    try:
        return decode()
    except RCCError:
        raise error from error.__cause__
    finally:
        RULES.reset(token)


def or_as_release_0_3(decode: Callable[[], Result]) -> Result:
    """Call ``decode``. If that fails where release 0.3 had a fault, decode as that release did, with a warning."""
    if RULES.get() is not Rules.CURRENT or _differences.get() is not None:  # an outer call does this
        return decode()
    noted: set[str] = set()
    token = _differences.set(noted)
    try:
        return decode()
    except RCCError as error:
        if not noted:
            raise
        result = _under(Rules.RELEASE_0_3, decode, error)
    finally:
        _differences.reset(token)
    warnings.warn(
        f"this was written by torch_rcc 0.3 or earlier, which mishandled the model's {' and '.join(sorted(noted))}. It "
        "is decoded as it was then, and may differ from what the model's forward gives; encode the original again",
        stacklevel=2,
    )
    return result


def or_as_earlier_releases(decode: Callable[[], Result]) -> Result:
    """Call ``decode`` under today's rules and, if that fails, under those of each earlier release."""
    try:
        return or_as_release_0_3(decode)
    except RCCError as error:
        return _under(Rules.RELEASE_0_2, decode, error)
