"""One Viterbi step over all states, on vectors of 16-bit costs.

Numba's own vectoriser widens 16-bit arithmetic and cannot pack decisions into bits, so the loop is
written as LLVM vectors. It names no instruction set: LLVM splits the vectors to suit the CPU, and
the results are the same everywhere. ``tests/coding/test_cells.py`` has the same step in NumPy.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from torch_rcc.coding.format.trellis import RANKS
from torch_rcc.coding.methods.trellis.vectors import LANES, LONG, Vectors

_SHORT = ir.IntType(16)
_VECTOR, _WIDE_VECTOR = ir.VectorType(_SHORT, LANES), ir.VectorType(ir.IntType(32), LANES)


class _ShortVectors(Vectors):
    """Emits operations on vectors of signed 16-bit numbers."""

    type, suffix, alignment = _VECTOR, "i16", 2

    def prefetch(self, data: ir.Value, index: ir.Value) -> None:
        address, word = self._builder.bitcast(self._builder.gep(data, [index]), cgutils.voidptr_t), ir.IntType(32)
        signature = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, word, word, word])
        function = cgutils.get_or_insert_function(self._builder.module, signature, "llvm.prefetch.p0")
        self._builder.call(function, [address, word(0), word(3), word(1)])  # to read, soon, as data

    def repeat(self, value: ir.Value) -> ir.Value:
        return self.filled_with(self._builder.trunc(value, _SHORT))

    def add(self, left: ir.Value, right: ir.Value) -> ir.Value:
        return self.call("sadd.sat", left, right)

    def high_product(self, left: ir.Value, right: ir.Value) -> ir.Value:
        product = self._builder.mul(self._builder.sext(left, _WIDE_VECTOR), self._builder.sext(right, _WIDE_VECTOR))
        return self._builder.trunc(self._builder.ashr(product, _WIDE_VECTOR([16] * LANES)), _VECTOR)

    def minimum(self, left: ir.Value, right: ir.Value) -> ir.Value:
        return self.call("smin", left, right)

    def least(self, vector: ir.Value) -> ir.Value:
        return self._builder.sext(self.call("vector.reduce.smin", vector, result=_SHORT), LONG)

    def bits_where_less(self, left: ir.Value, right: ir.Value) -> ir.Value:
        return self._builder.bitcast(self._builder.icmp_signed("<", left, right), ir.IntType(LANES))


def _emit_step(context: Any, builder: ir.IRBuilder, signature: Any, arguments: list[ir.Value]) -> ir.Value:
    vectors = _ShortVectors(builder)
    costs, points, decisions = (
        context.make_array(signature.args[i])(context, builder, arguments[i]).data for i in range(3)
    )
    half, source, target, turn, offset, record, nearest_is_odd = cgutils.unpack_tuple(builder, arguments[3])
    branches = [cgutils.unpack_tuple(builder, branch) for branch in cgutils.unpack_tuple(builder, arguments[4])]
    branches = [(row, *map(vectors.repeat, coefficients)) for row, *coefficients in branches]
    upcoming = cgutils.unpack_tuple(builder, arguments[5])
    rows, swap = builder.udiv(half, LONG(LANES)), builder.trunc(nearest_is_odd, ir.IntType(1))
    # Kept in memory that the loop may write. Were they hoisted out, LLVM would not find the 16-bit multiply.
    scratch = [builder.add(builder.mul(half, LONG(3)), LONG((2 + number) * LANES)) for number in range(3)]
    for number, (row, square, linear, constant) in enumerate(branches):
        vectors.store(square, costs, scratch[number])
        branches[number] = (row, scratch[number], linear, constant)

    def branch_cost(slot: ir.Value, row: ir.Value, square: ir.Value, linear: ir.Value, constant: ir.Value) -> ir.Value:
        x, square = vectors.load(points, builder.add(row, slot)), vectors.load(costs, square)
        return builder.add(vectors.high_product(builder.add(vectors.high_product(square, x), linear), x), constant)

    def emit_loop(swapped: bool) -> None:
        with cgutils.for_range(builder, rows) as loop:
            first = builder.mul(loop.index, LONG(LANES))
            slot = builder.and_(builder.add(first, offset), LONG(RANKS - 1))
            below, nearest, above = (branch_cost(slot, *branch) for branch in branches)
            for start in upcoming:
                vectors.prefetch(points, builder.add(start, first))
            even, odd = (nearest, vectors.minimum(below, above))[:: -1 if swapped else 1]
            partner = builder.and_(builder.add(first, turn), builder.sub(half, LONG(1)))
            left, right = vectors.load(costs, first), vectors.load(costs, builder.add(source, partner))
            for side, (own, other, place) in enumerate(
                [(left, right, first), (right, left, builder.add(target, first))]
            ):
                stay, cross = vectors.add(own, even), vectors.add(other, odd)
                best = vectors.minimum(stay, cross)
                vectors.store(best, costs, place)
                word = builder.add(builder.add(record, LONG(side)), builder.mul(loop.index, LONG(2)))
                builder.store(vectors.bits_where_less(cross, stay), builder.gep(decisions, [word]))

    with builder.if_else(swap) as (then, otherwise):
        with then:
            emit_loop(True)
        with otherwise:
            emit_loop(False)
    vectors.store(vectors.load(costs, target), costs, builder.add(target, half))  # so that reads can wrap
    return vectors.least(vectors.load(costs, LONG(0)))


@intrinsic
def prefetch(typing_context: Any, array: Any, index: Any) -> Any:
    """Start to load the cache line of a flat ``index``, which need not be inside the array."""

    def emit(context: Any, builder: ir.IRBuilder, signature: Any, arguments: list[ir.Value]) -> ir.Value:
        data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
        _ShortVectors(builder).prefetch(data, arguments[1])
        return context.get_dummy_value()

    return types.void(array, types.int64), emit


@intrinsic
def step(
    typing_context: Any, costs: Any, points: Any, decisions: Any, layout: Any, branches: Any, upcoming: Any
) -> Any:
    """Extend the best path into every state by one element, and return the least of a few new costs.

    Butterfly ``j`` joins left state ``j`` and the right state stored at ``(j + turn) % half``. An even
    cell keeps a path on its side and an odd cell crosses over.

    Args:
        costs: int16. The left states are first; the right states are read at ``source`` and written,
            in butterfly order, at ``target``. Both have room for ``half + LANES``, and ``3 * LANES``
            of scratch follow.
        points: int16, the table of all shapes. Butterfly ``j`` reads slot ``(j + offset) % RANKS``.
        decisions: uint32. From ``record`` on, a word of left and a word of right states for each ``LANES``
            butterflies; a bit is set where the path crossed.
        layout: int64 ``(half, source, target, turn, offset, record, nearest cell is odd)``.
        branches: For the cells below, at and above ``y``, int64 ``(start of the shape's row, a, b, c)``.
            Point ``x`` costs ``(((a * x >> 16) + b) * x >> 16) + c``.
            Each is within ``costs.LARGEST``, so only the sums along paths have to saturate.
        upcoming: int64, where the next step's three runs of points start. The table outgrows the nearer caches.
    """
    return types.int64(costs, points, decisions, layout, branches, upcoming), _emit_step
