"""One Viterbi step of the codebook trellis, on vectors of float32.

Numba's own vectoriser keeps the sums in memory and cannot pack decisions into bits, which is four times as slow, so
the loop is written as LLVM vectors. It names no instruction set. Products may be fused with their sums: only the
encoder runs this, and any path decodes. ``tests/coding/test_codebook.py`` has the same step in NumPy.
"""

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from torch_rcc.coding.methods.trellis.vectors import LANES, LONG, Vectors

_VECTOR = ir.VectorType(ir.FloatType(), LANES)


class _FloatVectors(Vectors):
    """Emits operations on vectors of float32."""

    type, suffix, alignment = _VECTOR, "f32", 4

    def repeat(self, data: ir.Value, index: ir.Value) -> ir.Value:
        return self.filled_with(self._builder.load(self._builder.gep(data, [index])))

    def add_product(self, total: ir.Value, left: ir.Value, right: ir.Value) -> None:
        self._builder.store(self.call("fmuladd", left, right, self._builder.load(total)), total)


def _emit_step(context: Any, builder: ir.IRBuilder, signature: Any, arguments: list[ir.Value]) -> ir.Value:
    vectors = _FloatVectors(builder)
    values, costs, decisions, offsets, slopes, curvatures = (
        context.make_array(signature.args[i])(context, builder, arguments[i]).data for i in range(6)
    )
    half, source, target, shift, record = cgutils.unpack_tuple(builder, arguments[6])
    linear_span, normal_span, dither_span = (
        cgutils.unpack_tuple(builder, span) for span in cgutils.unpack_tuple(builder, arguments[7])
    )
    odd, even = cgutils.alloca_once(builder, _VECTOR), cgutils.alloca_once(builder, _VECTOR)

    def add_linear(value: ir.Value, element: ir.Value) -> None:
        vectors.add_product(odd, vectors.repeat(slopes, element), value)

    def add_normal(value: ir.Value, element: ir.Value) -> None:
        add_linear(value, element)
        vectors.add_product(even, vectors.repeat(curvatures, element), builder.fmul(value, value))

    def add_dither(value: ir.Value, element: ir.Value) -> None:
        # A dither at 1/4 - gap from the centre has its opposite at 1/4 + gap. Their squares share 1/16, left out here.
        distance = vectors.call("fabs", builder.fsub(value, vectors.repeat(slopes, element)))
        to_opposite = vectors.call("fabs", builder.fsub(distance, _VECTOR([0.5] * LANES)))
        gap = builder.fsub(to_opposite, _VECTOR([0.25] * LANES))
        weighted = builder.fmul(vectors.repeat(curvatures, element), gap)
        vectors.add_product(odd, weighted, _VECTOR([0.5] * LANES))
        vectors.add_product(even, weighted, gap)

    def add_all(add: Callable[[ir.Value, ir.Value], None], span: list[ir.Value], first: ir.Value) -> None:
        with cgutils.for_range(builder, span[1], span[0]) as loop:
            offset = builder.sext(builder.load(builder.gep(offsets, [loop.index])), LONG)
            add(vectors.load(values, builder.add(offset, first)), loop.index)

    with cgutils.for_range(builder, builder.udiv(half, LONG(LANES))) as row:
        first = builder.mul(row.index, LONG(LANES))
        for total in (odd, even):
            builder.store(_VECTOR(None), total)
        for add, span in ((add_linear, linear_span), (add_normal, normal_span), (add_dither, dither_span)):
            add_all(add, span, first)
        stay, cross = (operate(builder.load(even), builder.load(odd)) for operate in (builder.fsub, builder.fadd))
        partner = builder.and_(builder.add(first, shift), builder.sub(half, LONG(1)))
        left, right = vectors.load(costs, first), vectors.load(costs, builder.add(source, partner))
        for side, (own, other, place) in enumerate([(left, right, first), (right, left, builder.add(target, first))]):
            staying, crossing = builder.fadd(own, stay), builder.fadd(other, cross)
            crosses = builder.fcmp_ordered("<", crossing, staying)
            vectors.store(builder.select(crosses, crossing, staying), costs, place)
            word = builder.add(builder.add(record, LONG(side)), builder.mul(row.index, LONG(2)))
            builder.store(builder.bitcast(crosses, ir.IntType(LANES)), builder.gep(decisions, [word]))
    vectors.store(vectors.load(costs, target), costs, builder.add(target, half))  # so that reads can wrap
    return context.get_dummy_value()


@intrinsic
def step(
    typing_context: Any,
    values: Any,
    costs: Any,
    decisions: Any,
    offsets: Any,
    slopes: Any,
    curvatures: Any,
    layout: Any,
    spans: Any,
) -> Any:
    """Extend the best path into every state by one step.

    Args:
        values: float32. Butterfly ``j`` has ``values[offsets[i] + j]`` for element ``i``.
        costs: float32, laid out as for ``cells.butterflies.step``, without the scratch. So is ``decisions``.
        offsets: int32.
        slopes: float32, as is ``curvatures``.
        layout: int64 ``(half, source, target, shift, record)``.
        spans: int64 ``(start, stop)`` of three kinds of element. A value ``v`` of the first costs ``-slope * v``, and
            of the second ``curvature * v**2`` more. One of the third is a dither, and costs ``curvature`` times its
            squared distance around the circle from ``slope``.
    """
    return types.void(values, costs, decisions, offsets, slopes, curvatures, layout, spans), _emit_step
