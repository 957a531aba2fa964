"""Warning the user where a file is not what its settings promise."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from torch_rcc.errors import Remark, callers_level

_listener: ContextVar[Callable[[str], object] | None] = ContextVar("listener", default=None)


def remark(text: str | None) -> None:
    """Warn the caller of a codec's ``encode`` of ``text``, if there is any, unless ``reporting_to`` takes it."""
    if text and (listener := _listener.get()):
        listener(text)
    elif text:
        warnings.warn(text, Remark, stacklevel=callers_level())


@contextmanager
def reporting_to(listener: Callable[[str], object]) -> Iterator[None]:
    """Return a context in which this thread's remarks go to ``listener``, and are not warnings."""
    token = _listener.set(listener)
    try:
        yield
    finally:
        _listener.reset(token)
