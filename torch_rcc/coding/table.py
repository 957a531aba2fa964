"""The coding methods. A new one is a module in ``methods/`` with ``encode`` and ``decode``, and a line here.

Modules are named, not imported, so that reading a header needs no compiler.
"""

from functools import cache
from typing import Any, NamedTuple

from torch_rcc.support.forks import import_late


class MethodEntry(NamedTuple):
    """How headers name a method.

    Attributes:
        code: Its number in a header of version 3. It never changes.
        version: Of the strings that it writes whole. Packets are always of version 3.
        settings: The fields of ``Settings`` that its headers record, so all that its decoder may read. By default
            there is one byte for each. They never change either.
        kinds: The channels that it codes.
    """

    code: int
    version: int = 3
    settings: tuple[str, ...] = ("chunk_bits", "extra_bits", "effort")
    kinds: tuple[str, ...] = ("gaussian",)


CHUNK_SETTINGS = ("chunk_bits", "extra_bits")  # these two alone share a byte
TABLE = {
    "dither": MethodEntry(1, version=1, settings=(), kinds=("gaussian", "uniform")),
    "orc": MethodEntry(2, version=1, settings=CHUNK_SETTINGS, kinds=("gaussian", "uniform", "posterior")),
    "hybrid": MethodEntry(3, version=1, settings=CHUNK_SETTINGS, kinds=("gaussian", "uniform", "posterior")),
    "trellis": MethodEntry(0, settings=("effort",), kinds=("gaussian", "posterior")),
}


@cache
def module_of(kind: str, method: str, version: int) -> Any:
    """Import and return the module that codes the passes of such a string."""
    if method == "trellis" and version < TABLE[method].version:
        return import_late(f"torch_rcc.coding.version{version}.{'posterior' if kind == 'posterior' else 'trellis'}")
    if kind == "uniform":
        return import_late("torch_rcc.coding.methods.uniform")
    if kind == "posterior":
        return import_late(f"torch_rcc.coding.methods.{'trellis' if method == 'trellis' else 'chunked'}.posterior")
    return import_late(f"torch_rcc.coding.methods.{method}")
