"""The exceptions that the package raises, and the functions that check arguments and word the cause of an error.

Every exception here is an ``RCCError``. ``Remark`` is a warning.
"""

import sys
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from numbers import Real
from pathlib import Path
from typing import Any, TypeVar

Result = TypeVar("Result")
_MEMORY_SIGNS = ("out of memory", "can't allocate memory", "not enough memory", "bad_alloc")


class RCCError(ValueError):
    """A file, string, tensor, model or setting cannot be used. The message says why."""


class Truncated(RCCError):
    """A file or a string ends too soon."""


class IncompleteStringError(Truncated):
    """A receiver lacks the bytes for a pass. It is unchanged, and can go on once it is fed."""


class ShapeMismatch(RCCError):
    """A layer was given tensors whose shapes do not agree."""


class Unstorable(RCCError):
    """A value is of a type that no file holds."""


class ModelRefused(RCCError):
    """The model has a fault that no other input would cure."""


class NoInputWorks(ModelRefused):
    """The model has failed on every input that was tried."""


class ArgumentsRefused(ModelRefused):
    """A model lacks one of its arguments, or is given one that it cannot take."""


class DecompressFailed(RCCError):
    """A model's ``decompress`` fails on what its own ``compress`` has returned."""


class NotFinite(RCCError):
    """A training run, or a model's output, holds NaN or infinity."""


class Remark(UserWarning):
    """A file is written, and lacks something of its picture. The commands print it as a note."""


def is_out_of_memory(error: BaseException) -> bool:
    """Tell whether memory ran out. Torch reports that as a ``RuntimeError``, in words that differ by device."""
    text = str(error).lower() if isinstance(error, RuntimeError) else ""
    return isinstance(error, MemoryError) or any(sign in text for sign in _MEMORY_SIGNS)


def described(error: BaseException) -> str:
    """Return an error of a model's code on one line, with the last place in that code that it passed."""
    frames = traceback.walk_tb(error.__traceback__)
    places = [
        f", at line {line} of {Path(frame.f_code.co_filename).name}"
        for frame, line in frames
        if not frame.f_globals.get("__name__", "").startswith(("torch.", "torch_rcc.", "contextlib", "numpy"))
    ]
    kind = "" if isinstance(error, RCCError) else f"{type(error).__name__}: "
    return f"{kind}{' '.join(str(error).split())[:300]}{''.join(places[-1:])}"


def cause_of(error: BaseException) -> str:
    """Return why something failed, for a line that already names the file."""
    if is_out_of_memory(error):
        return "out of memory"
    if isinstance(error, OSError | RCCError):
        return getattr(error, "strerror", None) or str(error)
    return f"{type(error).__name__}: {error}"


def check_integer(name: str, value: object, low: int, high: int) -> int:
    """Return ``value`` as an ``int`` if it is a whole number from ``low`` to ``high``."""
    if isinstance(value, bool) or not hasattr(value, "__index__") or not low <= value.__index__() <= high:
        raise RCCError(f"{name} must be a whole number from {low} to {high}, not {value!r}")
    return int(value.__index__())


def check_number(name: str, value: object, low: float, high: float) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not low <= float(value) <= high:
        raise RCCError(f"{name} must be a number from {low:g} to {high:g}, not {value!r}")
    return float(value)


@contextmanager
def reporting_failure_as(cause: str) -> Iterator[None]:
    """Report a model's exception as an ``RCCError`` that starts with ``cause``. Out of memory is a ``MemoryError``.

    A user's model may raise anything at all on a wrong count, size or argument.
    """
    try:
        yield
    except (RCCError, MemoryError):
        raise
    except Exception as error:
        if is_out_of_memory(error):
            raise MemoryError(str(error)) from error
        raise RCCError(f"{cause} ({described(error)})") from error


def attempted(function: Callable[..., Result], *arguments: Any) -> Result | Exception:
    """Return what ``function`` returns, or the error that it raises, so that one bad item does not stop a batch."""
    try:
        return function(*arguments)
    except Exception as error:
        return error


def result_of(outcome: Result | Exception) -> Result:
    """Return the result of ``attempted``, or raise its error."""
    if isinstance(outcome, Exception):
        raise outcome
    return outcome


def callers_level() -> int:
    """Return the ``stacklevel`` with which a warning names the first line outside this package."""
    frame, level = sys._getframe(1), 1
    while frame.f_back and frame.f_globals.get("__name__", "").partition(".")[0] in ("torch_rcc", "contextlib"):
        frame, level = frame.f_back, level + 1
    return level
