"""A writer that only records its calls, for a string whose version depends on whether it is sent in packets."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from torch_rcc.coding.arithmetic.kernels import Flags, Floats, Integers
from torch_rcc.coding.entropy.symbols import SymbolWriter


class DeferredWriter(SymbolWriter):
    """Records what it is given, so that another writer can code it later."""

    def __init__(self) -> None:
        super().__init__()
        self._calls: list[tuple[str, tuple[Any, ...]]] = []

    def fork(self) -> "DeferredWriter":
        forked = super().fork()
        forked._calls = self._calls.copy()
        return forked

    def symbols(self, symbols: NDArray[np.signedinteger[Any]], weights: Floats) -> None:
        self._calls.append(("symbols", (symbols, weights)))

    def flags(self, flags: Flags, chances: Floats) -> None:
        self._calls.append(("flags", (flags, chances)))

    def raw(self, values: Integers, widths: Integers) -> None:
        self._calls.append(("raw", (values, widths)))

    def field(self, value: int, width: int) -> None:
        self._calls.append(("field", (value, width)))

    def positions(self, positions: Integers, count: int) -> None:
        self._calls.append(("positions", (positions, count)))

    def start_pass(self) -> None:
        self._calls.append(("start_pass", ()))

    def copy_to(self, writer: SymbolWriter) -> None:
        """Make the recorded calls on ``writer``."""
        for name, arguments in self._calls:
            getattr(writer, name)(*arguments)

    def move_to(self, writer: SymbolWriter) -> None:
        """Make the recorded calls on ``writer``, and forget them."""
        self.copy_to(writer)
        self._calls.clear()
