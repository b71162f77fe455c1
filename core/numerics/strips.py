"""A sparse row times a strip of a dense matrix, summed in vector registers.

Numba's own loops write the sum to memory after every few entries, and take about twice as long.
"""

from __future__ import annotations

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

STRIP_BYTES = 256  # it fits the vector registers of any current processor, with some to spare


@intrinsic  # type: ignore[untyped-decorator]
def fill_strip(_context: Any, out: Any, at: Any, columns: Any, values: Any, span: Any, full: Any, first: Any) -> Any:
    """Set the strip of `out` from the row and column `at` to the sum of `values[p] * full[columns[p], first:]`.

    `span` is the range of p. No bounds are checked.
    """
    if out.layout != "C" or full.layout != "C" or out.dtype != full.dtype:
        return None
    lanes, size = 8 * STRIP_BYTES // out.dtype.bitwidth, out.dtype.bitwidth // 8

    def compiled(context: Any, builder: Any, signature: Any, given: Any) -> None:
        strip = ir.VectorType(context.get_value_type(out.dtype), lanes)
        zero = ir.Constant(ir.IntType(32), 0)

        def address(number: int, *indices: Any) -> Any:
            kind = signature.args[number]
            array = context.make_array(kind)(context, builder, given[number])
            return cgutils.get_item_pointer(context, builder, kind, array, indices)

        total = cgutils.alloca_once_value(builder, ir.Constant(strip, None))
        start, stop = cgutils.unpack_tuple(builder, given[4])
        with cgutils.for_range(builder, stop, start=start) as loop:
            row = context.cast(builder, builder.load(address(2, loop.index)), columns.dtype, types.intp)
            value = context.cast(builder, builder.load(address(3, loop.index)), values.dtype, out.dtype)
            one = builder.insert_element(ir.Constant(strip, None), value, zero)
            every = builder.shuffle_vector(one, one, ir.Constant(ir.VectorType(zero.type, lanes), None))
            read = builder.load(builder.bitcast(address(5, row, given[6]), strip.as_pointer()), align=size)
            builder.store(builder.fadd(builder.load(total), builder.fmul(every, read)), total)
        target = address(0, *cgutils.unpack_tuple(builder, given[1]))
        builder.store(builder.load(total), builder.bitcast(target, strip.as_pointer()), align=size)

    pair = types.UniTuple(types.intp, 2)
    return types.void(out, pair, columns, values, pair, full, types.intp), compiled
