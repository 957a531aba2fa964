"""The Viterbi step of a cell, on vectors of 16-bit costs. ``tests/coding/test_paths.py`` has the same step in NumPy."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from torch_rcc.coding.format.trellis import RANKS
from torch_rcc.coding.methods.trellis.vectors import LANES, LONG, Butterflies, Vectors, data_of

_ROWS = 2  # vectors that share each load of the coefficients


def _emit_step(context: Any, builder: ir.IRBuilder, signature: Any, arguments: list[ir.Value]) -> ir.Value:
    costs, decisions, points = data_of(context, builder, signature, arguments, 3)
    vectors, butterflies = Vectors(builder), Butterflies(builder, costs, decisions, arguments[3])
    offset, nearest_is_odd = cgutils.unpack_tuple(builder, arguments[4])
    branches = [cgutils.unpack_tuple(builder, branch) for branch in cgutils.unpack_tuple(builder, arguments[5])]
    branches = [(row, *map(vectors.repeat, coefficients)) for row, *coefficients in branches]
    # Kept in memory that the loop may write. Were they hoisted out, LLVM would not find the 16-bit multiply.
    scratch = [builder.add(builder.mul(butterflies.half, LONG(3)), LONG((2 + number) * LANES)) for number in range(3)]
    for number, (row, square, linear, constant) in enumerate(branches):
        vectors.store(square, costs, scratch[number])
        branches[number] = (row, scratch[number], linear, constant)

    def branch_cost(slot: ir.Value, row: ir.Value, square: ir.Value, linear: ir.Value, constant: ir.Value) -> ir.Value:
        x = vectors.load(points, builder.add(row, slot))
        return builder.add(vectors.high_product(builder.add(vectors.high_product(square, x), linear), x), constant)

    def emit_loop(swapped: bool) -> None:
        with cgutils.for_range(builder, builder.udiv(butterflies.half, LONG(_ROWS * LANES))) as loop:
            loaded = [(row, vectors.load(costs, square), *rest) for row, square, *rest in branches]
            for number in range(_ROWS):
                row = builder.add(builder.mul(loop.index, LONG(_ROWS)), LONG(number))
                slot = builder.and_(builder.add(builder.mul(row, LONG(LANES)), offset), LONG(RANKS - 1))
                below, nearest, above = (branch_cost(slot, *branch) for branch in loaded)
                even, odd = (nearest, vectors.minimum(below, above))[:: -1 if swapped else 1]
                butterflies.extend(row, even, odd)

    with builder.if_else(builder.trunc(nearest_is_odd, ir.IntType(1))) as (then, otherwise):
        with then:
            emit_loop(True)
        with otherwise:
            emit_loop(False)
    butterflies.wrap()
    return vectors.least(vectors.load(costs, LONG(0)))


@intrinsic
def cell_step(
    typing_context: Any, costs: Any, decisions: Any, points: Any, layout: Any, cell: Any, branches: Any
) -> Any:
    """Extend the best path into every state by one element, and return the least of a few new costs.

    An even cell keeps a path on its side, and an odd cell crosses over.

    Args:
        costs: As for ``Butterflies``, as are ``decisions`` and ``layout``. ``3 * LANES`` of scratch follow.
        points: int16, the table of all shapes. Butterfly ``j`` reads slot ``(j + offset) % RANKS``.
        cell: int64 ``(offset, nearest cell is odd)``.
        branches: For the cells below, at and above ``y``, int64 ``(start of the shape's row, a, b, c)``.
            Point ``x`` costs ``(((a * x >> 16) + b) * x >> 16) + c``.
            Each is within ``costs.LARGEST``, so only the sums along paths have to saturate.
    """
    return types.int64(costs, decisions, points, layout, cell, branches), _emit_step
