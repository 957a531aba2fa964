"""The coding methods. A new one is a module in ``methods/`` with ``encode`` and ``decode``, and a line here.

Modules are named, not imported, so that reading a header needs no compiler.
"""

from typing import Any, NamedTuple

from torch_rcc.runtime.forks import import_late


class MethodEntry(NamedTuple):
    """How headers name a method.

    Attributes:
        code: Its number in a header of version 2. It never changes.
        version: Of the strings that it writes.
    """

    code: int
    version: int = 2


TABLE = {
    "dither": MethodEntry(1, version=1),
    "orc": MethodEntry(2, version=1),
    "hybrid": MethodEntry(3, version=1),
    "trellis": MethodEntry(0),
}


def module_of(method: str) -> Any:
    """Import and return a module under ``methods/``."""
    return import_late(f"torch_rcc.coding.methods.{method}")
