"""The Viterbi step of the codebook, on vectors of 16-bit costs. ``terms.py`` defines the costs that it adds up.

``tests/coding/test_paths.py`` has the same step in NumPy.
"""

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from torch_rcc.coding.methods.trellis.codebook.terms import TERM
from torch_rcc.coding.methods.trellis.vectors import LANES, LONG, SHORT, Butterflies, Vectors, constant, data_of

_ROWS = 4  # vectors that share each load of a term; the fewest states have as many
_MOST_NARROW_COST = 4096  # 64 nats


def _emit_step(context: Any, builder: ir.IRBuilder, signature: Any, arguments: list[ir.Value]) -> ir.Value:
    costs, decisions, table, terms = data_of(context, builder, signature, arguments, 4)
    vectors, butterflies = Vectors(builder), Butterflies(builder, costs, decisions, arguments[4])
    bounds = cgutils.unpack_tuple(builder, arguments[5])
    linear_start, odd_start, even_start = map(vectors.repeat, cgutils.unpack_tuple(builder, arguments[6]))
    last_least = vectors.repeat(arguments[7])
    least = cgutils.alloca_once_value(builder, constant(2**15 - 1))

    def summed(kind: int, first: Any, totals: list[Any], add: Any, costs_of: Callable[..., list[Any]]) -> list[Any]:
        """Return ``totals``, which has some vectors for each row, with the costs of all terms of one kind added."""
        sums = [[cgutils.alloca_once_value(builder, total) for total in row] for row in totals]
        with cgutils.for_range(builder, bounds[kind + 1], bounds[kind]) as loop:
            term = builder.bitcast(builder.gep(terms, [loop.index]), SHORT.as_pointer())
            offset, *fields = (builder.load(builder.gep(term, [LONG(i)])) for i in range(TERM.itemsize // 2))
            start, fields = builder.add(builder.zext(offset, LONG), first), [vectors.repeat(each) for each in fields]
            for number, row in enumerate(sums):
                values = vectors.load(table, builder.add(start, LONG(number * LANES)))
                for total, cost in zip(row, costs_of(values, *fields), strict=True):
                    builder.store(add(builder.load(total), cost), total)
        return [[builder.load(total) for total in row] for row in sums]

    def linear(values: Any, slope: Any, *_: Any) -> list[Any]:
        return [vectors.high_product(values, slope)]

    def curved(values: Any, slope: Any, curvature: Any, *_: Any) -> list[Any]:
        return [*linear(values, slope), *linear(vectors.high_product(values, values), curvature)]

    def narrow(values: Any, aim: Any, opposite_aim: Any, gain: Any, factor: Any, limit: Any) -> list[Any]:
        gaps = [builder.sub(values, each) for each in (aim, opposite_aim)]  # which wrap around, as dithers do
        gaps = [builder.mul(vectors.maximum(vectors.minimum(gap, limit), builder.neg(limit)), factor) for gap in gaps]
        return [vectors.high_product(vectors.high_product(gap, gain), gap) for gap in gaps]

    with cgutils.for_range(builder, builder.udiv(butterflies.half, LONG(_ROWS * LANES))) as group:
        first, zero = builder.mul(group.index, LONG(_ROWS * LANES)), constant(0)
        # These sums may wrap around on the way, and their starting values bring them back.
        fine = summed(0, first, [[linear_start]] * _ROWS, builder.add, linear)
        starts = [[builder.add(builder.ashr(odd, constant(2)), odd_start), even_start] for (odd,) in fine]
        parts = summed(1, first, starts, builder.add, curved)
        coarse = summed(2, first, [[zero, zero]] * _ROWS, vectors.add, narrow)
        for row, ((odd, even), pair) in enumerate(zip(parts, coarse, strict=True)):
            stay, cross = (
                builder.shl(vectors.minimum(each, constant(_MOST_NARROW_COST)), constant(2)) for each in pair
            )
            even = vectors.subtract(even, last_least)
            stay, cross = vectors.add(stay, vectors.subtract(even, odd)), vectors.add(cross, vectors.add(even, odd))
            bests = butterflies.extend(builder.add(builder.mul(group.index, LONG(_ROWS)), LONG(row)), stay, cross)
            builder.store(vectors.minimum(builder.load(least), vectors.minimum(*bests)), least)
    butterflies.wrap()
    return vectors.least(builder.load(least))


@intrinsic
def codebook_step(
    typing_context: Any,
    costs: Any,
    decisions: Any,
    table: Any,
    terms: Any,
    layout: Any,
    bounds: Any,
    starts: Any,
    least: Any,
) -> Any:
    """Extend the best path into every state by one step, less ``least``, and return the least new cost.

    Args:
        costs: As for ``Butterflies``, as are ``decisions`` and ``layout``.
        table: int16. Butterfly ``j`` has the value at ``offset + j`` for a term with that offset.
        terms: Records of type ``TERM``.
        bounds: int64, where the step's linear, curved and narrow terms start, and where the last end.
        starts: The result of ``terms.starting_sums``.
    """
    return types.int64(costs, decisions, table, terms, layout, bounds, starts, types.int64), _emit_step
