"""Keeping a process usable after it forks while another of its threads is coding, as a ``DataLoader`` may."""

import os
import sys
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from functools import cached_property
from importlib import import_module
from pathlib import Path
from threading import RLock
from typing import Any, TypeVar

Value = TypeVar("Value")
_FORKED_WITHOUT_EXEC = 0x40  # a flag of a process, in the ninth field of Linux's /proc/self/stat


def _may_have_inherited_torch() -> bool:
    """Tell whether this process is a forked child in which torch was loaded before this package."""
    if "torch" not in sys.modules:
        return False
    try:
        fields = Path("/proc/self/stat").read_bytes().rpartition(b")")[2].split()
    except OSError:
        return False
    return bool(int(fields[6]) & _FORKED_WITHOUT_EXEC)


# The process whose torch may use its threads. The package imports this module first, so a later fork is always seen.
_FIRST_PROCESS = None if _may_have_inherited_torch() else os.getpid()


def hold_while_forking(lock: Any) -> None:
    """Make every fork wait for ``lock``. Otherwise the child could inherit it held by a thread that is gone."""
    if hasattr(os, "register_at_fork"):
        os.register_at_fork(before=lock.acquire, after_in_parent=lock.release, after_in_child=lock.release)


_importing = RLock()
hold_while_forking(_importing)


def importing() -> AbstractContextManager[Any]:
    """Return the lock to hold during a late import. Forks wait for it, since a child forked mid-import would hang."""
    return _importing


def import_late(name: str) -> Any:
    """Import a module on first use, under the lock of ``importing``."""
    with importing():
        return import_module(name)


class CachedProperty(cached_property[Value]):
    """A ``cached_property`` without the lock that all instances share in Python 3.11, and that a fork could inherit."""

    def __get__(self, instance: Any, owner: Any = None) -> Value:  # type: ignore[override]
        if instance is None:
            return self  # type: ignore[return-value]
        return vars(instance).setdefault(self.attrname, self.func(instance))


@contextmanager
def without_inherited_threads() -> Iterator[None]:
    """In a forked child, let torch use one thread. Its pool of others stayed in the parent, and would never answer."""
    torch = import_module("torch")
    if os.getpid() == _FIRST_PROCESS or (count := torch.get_num_threads()) == 1:
        yield
        return
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(count)
