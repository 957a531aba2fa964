"""Emitting LLVM vector code, in which both trellises write their Viterbi step."""

from llvmlite import ir
from numba.core import cgutils

LANES = 32  # values in one vector; 32 costs of 16 bits fill 512 bits
LONG = ir.IntType(64)


class Vectors:
    """Emits operations on vectors of ``LANES`` values. A subclass gives their type, and LLVM's name for it."""

    type: ir.VectorType
    suffix: str
    alignment: int

    def __init__(self, builder: ir.IRBuilder) -> None:
        self._builder = builder

    def call(self, name: str, *arguments: ir.Value, result: ir.Type | None = None) -> ir.Value:
        """Call one of LLVM's intrinsic functions. By default it returns a vector."""
        signature = ir.FunctionType(self.type if result is None else result, [each.type for each in arguments])
        function = cgutils.get_or_insert_function(self._builder.module, signature, f"llvm.{name}.v{LANES}{self.suffix}")
        return self._builder.call(function, arguments)

    def load(self, data: ir.Value, index: ir.Value) -> ir.Value:
        return self._builder.load(self._address(data, index), align=self.alignment, typ=self.type)

    def store(self, value: ir.Value, data: ir.Value, index: ir.Value) -> None:
        self._builder.store(value, self._address(data, index), align=self.alignment)

    def filled_with(self, value: ir.Value) -> ir.Value:
        first = self._builder.insert_element(self.type(ir.Undefined), value, LONG(0))
        return self._builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), LANES)(None))

    def _address(self, data: ir.Value, index: ir.Value) -> ir.Value:
        return self._builder.bitcast(self._builder.gep(data, [index]), self.type.as_pointer())
