"""Products of small matrices inside kernels, where a call to BLAS costs as much as the work.

Matrices lie by rows, and both their sizes are whole vectors.
"""

from __future__ import annotations

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils

from xda.backend._lanes import VECTOR, WIDTH, Pointer, at, broadcast, inner, intrinsic

_PANEL = 64  # rows of a tall factor that stay in the nearest cache


@intrinsic
def _tile(
    _typing: Any, a: Any, a_step: Any, b: Any, step: Any, depth: Any, out: Any, add: Any
) -> Any:
    """Eight by eight entries of ``a.T @ b``, summed in registers and stored or added to ``out``."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        a, a_step, b, step, depth, out, add = args

        def vector(matrix: Any, row: Any) -> Any:
            return builder.bitcast(
                builder.gep(matrix, [builder.mul(row, step)]), VECTOR.as_pointer()
            )

        # Narrower processors have registers for only half of the rows at once.
        height = WIDTH if "+avx512f" in context.codegen().magic_tuple()[2] else WIDTH // 2
        for first in range(0, WIDTH, height):
            rows = [step.type(row) for row in range(first, first + height)]
            sums = [cgutils.alloca_once_value(builder, VECTOR(None)) for _ in rows]
            with builder.if_then(add):
                for row, total in zip(rows, sums, strict=True):
                    builder.store(builder.load(vector(out, row), align=8), total)
            with cgutils.for_range(builder, depth) as loop:
                right = builder.load(vector(b, loop.index), align=8)
                left = builder.gep(a, [builder.mul(loop.index, a_step)])
                for row, total in zip(rows, sums, strict=True):
                    factor = broadcast(builder, builder.load(builder.gep(left, [row])))
                    term = builder.fmul(factor, right, flags=["contract"])
                    builder.store(
                        builder.fadd(builder.load(total), term, flags=["contract"]), total
                    )
            for row, total in zip(rows, sums, strict=True):
                builder.store(builder.load(total), vector(out, row), align=8)
        return context.get_dummy_value()

    return types.void(a, types.intp, b, types.intp, types.intp, out, types.boolean), emit


@inner
def product(
    a: Pointer, b: Pointer, depth: int, rows: int, columns: int, step: int, out: Pointer
) -> None:
    """``out = a.T @ b`` for ``a (depth, rows)``. Rows of ``b`` and ``out`` lie ``step`` apart."""
    for c in range(0, columns, WIDTH):
        for r in range(0, rows, WIDTH):
            _tile(at(a, r), rows, at(b, c), step, depth, at(out, r * step + c), False)


@inner
def symmetric_product(a: Pointer, b: Pointer, depth: int, n: int, out: Pointer) -> None:
    """``out = a.T @ b`` for ``(depth, n)`` factors, from the tiles on and above the diagonal."""
    for j in range(0, depth, _PANEL):
        height = _PANEL if j + _PANEL < depth else depth - j
        for r in range(0, n, WIDTH):
            for c in range(r, n, WIDTH):
                _tile(at(a, j * n + r), n, at(b, j * n + c), n, height, at(out, r * n + c), j > 0)
    for r in range(0, n, WIDTH):
        for c in range(r + WIDTH, n, WIDTH):
            _mirror(at(out, r * n + c), at(out, c * n + r), n)


@intrinsic
def _mirror(_typing: Any, source: Any, target: Any, step: Any) -> Any:
    """Copy eight by eight entries, transposed."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        def vector(matrix: Any, row: int) -> Any:
            start = builder.gep(matrix, [builder.mul(args[2].type(row), args[2])])
            return builder.bitcast(start, VECTOR.as_pointer())

        half, mask = WIDTH // 2, ir.VectorType(ir.IntType(32), WIDTH)
        zips = [[i + side for i in range(s, s + half) for side in (0, WIDTH)] for s in (0, half)]
        rows = [builder.load(vector(args[0], row), align=8) for row in range(WIDTH)]
        for _ in range(3):  # three perfect shuffles of the rows are a transposition
            pairs = zip(rows[:half], rows[half:], strict=True)
            rows = [builder.shuffle_vector(*pair, mask(lanes)) for pair in pairs for lanes in zips]
        for row, lanes in enumerate(rows):
            builder.store(lanes, vector(args[1], row), align=8)
        return context.get_dummy_value()

    return types.void(source, target, types.intp), emit
