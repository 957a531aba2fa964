"""Putting the cause of any exception into one line."""

import traceback
from pathlib import Path

from torch_rcc.errors import RCCError

_MEMORY_SIGNS = ("out of memory", "can't allocate memory", "not enough memory", "bad_alloc")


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
