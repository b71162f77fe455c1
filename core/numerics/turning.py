"""Transposing, a square at a time in vector registers. Numba's own loops move one value at a time."""

from __future__ import annotations

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from roadfuse.networks.arrays import Array, kernel

SIDE = 8  # values along a square
TILE = 64  # rows to take at a time, so that they stay in the cache


@kernel
def turn(full: Array, out: Array, first_column: int) -> None:
    """Set `out` to `full.T`, from the row of that column on at least."""
    height, width = full.shape
    if min(height, width) < SIDE:
        for row in range(height):
            for column in range(width):
                out[column, row] = full[row, column]
        return
    for top in range(0, height, TILE):
        for left in range(first_column, width, SIDE):
            for row in range(top, min(top + TILE, height), SIDE):
                _turn_square(full, out, min(row, height - SIDE), min(left, width - SIDE))  # the last ones overlap


@kernel
def mirror(full: Array) -> None:
    """Copy the lower triangle onto the upper."""
    whole = len(full) // SIDE * SIDE
    for top in range(0, whole, TILE):
        for left in range(0, min(top + TILE, whole), SIDE):
            for row in range(max(top, left + SIDE), min(top + TILE, whole), SIDE):
                _turn_square(full, full, row, left)
    for row in range(len(full)):
        for column in range(row // SIDE * SIDE if row < whole else 0, row):
            full[column, row] = full[row, column]


@intrinsic  # type: ignore[untyped-decorator]
def _turn_square(_context: Any, full: Any, out: Any, _top: Any, _left: Any) -> Any:
    """Put the square of `full` from that row and column in its transposed place in `out`. No bounds are checked."""
    if out.layout != "C" or full.layout != "C" or out.dtype != full.dtype:
        return None

    def compiled(context: Any, builder: Any, signature: Any, given: Any) -> None:
        line, size = ir.VectorType(context.get_value_type(out.dtype), SIDE), out.dtype.bitwidth // 8
        top, left = given[2:]

        def address(number: int, row: Any, further: int, column: Any) -> Any:
            kind = signature.args[number]
            array = context.make_array(kind)(context, builder, given[number])
            at = [builder.add(row, row.type(further)), column]
            return builder.bitcast(cgutils.get_item_pointer(context, builder, kind, array, at), line.as_pointer())

        lines = [builder.load(address(0, top, i, left), align=size) for i in range(SIDE)]
        for span in (1, 2, 4):  # swap the off-diagonal blocks of each size
            for i in (i for i in range(SIDE) if not i & span):
                upper = [SIDE + j - span if j & span else j for j in range(SIDE)]
                lines[i], lines[i + span] = (
                    builder.shuffle_vector(lines[i], lines[i + span], ir.VectorType(ir.IntType(32), SIDE)(order))
                    for order in (upper, [j + span for j in upper])
                )
        for i, each in enumerate(lines):
            builder.store(each, address(1, left, i, top), align=size)

    return types.void(full, out, types.intp, types.intp), compiled
