"""Emitting LLVM vector code, in which both kinds of stage write their Viterbi step.

Numba's own vectoriser widens 16-bit arithmetic and cannot pack decisions into bits. This code names no instruction
set: LLVM splits the vectors to suit the CPU, and the results are the same everywhere.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

LANES = 32  # values in one vector; 32 costs of 16 bits fill 512 bits
COST_UNIT = 256  # per nat; a path may trail the best by about 120 nats before its cost saturates
LONG, SHORT = ir.IntType(64), ir.IntType(16)
VECTOR, _WIDE_VECTOR = ir.VectorType(SHORT, LANES), ir.VectorType(ir.IntType(32), LANES)


def constant(value: int) -> ir.Value:
    return VECTOR([value] * LANES)


class Vectors:
    """Emits operations on vectors of ``LANES`` signed 16-bit numbers."""

    def __init__(self, builder: ir.IRBuilder) -> None:
        self._builder = builder

    def _call(self, name: str, *arguments: ir.Value, result: ir.Type = VECTOR) -> ir.Value:
        """Call one of LLVM's intrinsic functions."""
        signature = ir.FunctionType(result, [each.type for each in arguments])
        function = cgutils.get_or_insert_function(self._builder.module, signature, f"llvm.{name}.v{LANES}i16")
        return self._builder.call(function, arguments)

    def _address(self, data: ir.Value, index: ir.Value) -> ir.Value:
        return self._builder.bitcast(self._builder.gep(data, [index]), VECTOR.as_pointer())

    def load(self, data: ir.Value, index: ir.Value) -> ir.Value:
        return self._builder.load(self._address(data, index), align=2, typ=VECTOR)

    def store(self, value: ir.Value, data: ir.Value, index: ir.Value) -> None:
        self._builder.store(value, self._address(data, index), align=2)

    def repeat(self, value: ir.Value) -> ir.Value:
        first = self._builder.insert_element(VECTOR(ir.Undefined), self._builder.trunc(value, SHORT), LONG(0))
        return self._builder.shuffle_vector(first, first, _WIDE_VECTOR(None))

    def add(self, left: ir.Value, right: ir.Value) -> ir.Value:
        """Return the sum, which saturates."""
        return self._call("sadd.sat", left, right)

    def subtract(self, left: ir.Value, right: ir.Value) -> ir.Value:
        """Return the difference, which saturates."""
        return self._call("ssub.sat", left, right)

    def high_product(self, left: ir.Value, right: ir.Value) -> ir.Value:
        """Return ``left * right >> 16``."""
        product = self._builder.mul(self._builder.sext(left, _WIDE_VECTOR), self._builder.sext(right, _WIDE_VECTOR))
        return self._builder.trunc(self._builder.ashr(product, _WIDE_VECTOR([16] * LANES)), VECTOR)

    def minimum(self, left: ir.Value, right: ir.Value) -> ir.Value:
        return self._call("smin", left, right)

    def maximum(self, left: ir.Value, right: ir.Value) -> ir.Value:
        return self._call("smax", left, right)

    def least(self, vector: ir.Value) -> ir.Value:
        return self._builder.sext(self._call("vector.reduce.smin", vector, result=SHORT), LONG)


class Butterflies:
    """Emits the part of a Viterbi step that extends the best path into every state.

    Butterfly ``j`` joins left state ``j`` and the right state stored at ``(j + turn) % half``.

    Args:
        costs: int16. The left states are first; the right states are read at ``source`` and written, in butterfly
            order, at ``target``. Both have room for ``half + LANES``.
        decisions: uint32. From ``record`` on, a word of left and a word of right states for each ``LANES``
            butterflies; a bit is set where the path crossed.
        layout: int64 ``(half, source, target, turn, record)``.
    """

    def __init__(self, builder: ir.IRBuilder, costs: ir.Value, decisions: ir.Value, layout: ir.Value) -> None:
        self._builder, self._vectors, self._costs, self._decisions = builder, Vectors(builder), costs, decisions
        self.half, self._source, self._target, self._turn, self._record = cgutils.unpack_tuple(builder, layout)

    def extend(self, row: ir.Value, stay: ir.Value, cross: ir.Value) -> list[ir.Value]:
        """Extend the butterflies from ``row * LANES`` on, at these costs. Return the new costs of both sides."""
        builder, vectors, costs = self._builder, self._vectors, self._costs
        first, bests = builder.mul(row, LONG(LANES)), []
        partner = builder.and_(builder.add(first, self._turn), builder.sub(self.half, LONG(1)))
        left, right = vectors.load(costs, first), vectors.load(costs, builder.add(self._source, partner))
        sides = [(left, right, first), (right, left, builder.add(self._target, first))]
        for side, (own, other, place) in enumerate(sides):
            staying, crossing = vectors.add(own, stay), vectors.add(other, cross)
            bests.append(vectors.minimum(staying, crossing))
            vectors.store(bests[-1], costs, place)
            word = builder.add(builder.add(self._record, LONG(side)), builder.mul(row, LONG(2)))
            crosses = builder.bitcast(builder.icmp_signed("<", crossing, staying), ir.IntType(LANES))
            builder.store(crosses, builder.gep(self._decisions, [word]))
        return bests

    def wrap(self) -> None:
        """Repeat the first right states after the last, so that the next step's reads need not wrap."""
        first = self._vectors.load(self._costs, self._target)
        self._vectors.store(first, self._costs, self._builder.add(self._target, self.half))


def data_of(context: Any, builder: ir.IRBuilder, signature: Any, arguments: list[ir.Value], count: int) -> list[Any]:
    """Return the addresses of an intrinsic's first ``count`` arguments, which are arrays."""
    return [context.make_array(signature.args[i])(context, builder, arguments[i]).data for i in range(count)]


@intrinsic
def prefetch(typing_context: Any, array: Any, index: Any) -> Any:
    """Start to load the cache line of a flat ``index``, which need not be inside the array."""

    def emit(context: Any, builder: ir.IRBuilder, signature: Any, arguments: list[ir.Value]) -> ir.Value:
        (data,), word = data_of(context, builder, signature, arguments, 1), ir.IntType(32)
        address = builder.bitcast(builder.gep(data, [arguments[1]]), cgutils.voidptr_t)
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, word, word, word])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(function, [address, word(0), word(3), word(1)])  # to read, soon, as data
        return context.get_dummy_value()

    return types.void(array, types.int64), emit
