"""A SIMD vector of eight doubles for numba kernels, and products of small matrices made with it.

Loops as short as an ensemble are where the compiler's own vectorizer does worst, so the
analysis spells its vectors out. Each of the eight entries is a *lane*. LLVM maps them onto
whichever registers the processor has. This adds two rows ``a`` and ``b`` of ``n`` values::

    for c in range(0, n, WIDTH):
        store(out, c, load(a, c) + load(b, c))

Indices are flat positions in a C-contiguous array, and are not checked, so rows are
:func:`padded` to whole vectors. Kernels take a :func:`workspace` from Python and pass addresses to
each other. Arrays, slices and allocations inside them would take numba several times as long to
compile.

The instructions are written with llvmlite and numba's low-level extension interface
(``numba.core.cgutils`` and the target context). There is no fallback, should that change.
"""

from __future__ import annotations

import operator
from typing import Any, TypeAlias

import numpy as np
from llvmlite import ir
from numba import extending, types
from numba.core import cgutils
from numba.extending import models, register_model

from xda.backend._compile import inner

WIDTH = 8  # doubles in a line of the cache, and in an AVX-512 register
_PANEL = 64  # rows of a tall factor that are to stay in the first-level cache; a judgement

intrinsic: Any = extending.intrinsic
_VECTOR = ir.VectorType(ir.DoubleType(), WIDTH)

#: In a kernel, an address from :func:`at` or :func:`part`.
Pointer: TypeAlias = Any


class _Lanes(types.Type):
    def __init__(self) -> None:
        super().__init__(name="xda.Lanes")


_lanes = _Lanes()


@register_model(_Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _VECTOR)


def workspace(parts: int, size: int) -> np.ndarray:
    """Room for ``parts`` arrays of ``size`` doubles, which a kernel gets with :func:`part`."""
    return np.empty((parts, (size // WIDTH + 2 | 1) * WIDTH))  # odd, to spread them over the cache


def padded(size: int) -> int:
    """``size`` rounded up to whole vectors."""
    return (size + WIDTH - 1) // WIDTH * WIDTH


inner(padded)


def _address(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    kind, data = signature.args[0], args[0]
    if isinstance(kind, types.Array):
        data = context.make_array(kind)(context, builder, data).data
    # The compiler would unroll and vectorize every loop again, which doubles its time.
    builder.function.attributes.add("optsize")
    return builder.gep(data, [args[1]])


def _shuffle(builder: Any, vector: Any, lanes: list[int]) -> Any:
    mask = ir.Constant(ir.VectorType(ir.IntType(32), len(lanes)), lanes)
    return builder.shuffle_vector(vector, vector, mask)


def _broadcast(builder: Any, value: Any) -> Any:
    """The instructions that put ``value`` in every lane."""
    first = builder.insert_element(ir.Constant(_VECTOR, None), value, ir.IntType(32)(0))
    return _shuffle(builder, first, [0] * WIDTH)


@intrinsic
def at(_typing: Any, array: Any, index: Any) -> Any:
    """The address of an entry of a C-contiguous ``array``, or ``index`` entries past another."""
    return types.CPointer(array.dtype)(array, types.intp), _address


@intrinsic
def part(_typing: Any, room: Any, index: Any) -> Any:
    """The address of a part of a :func:`workspace`. It starts on a cache line."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        array = context.make_array(room)(context, builder, args[0])
        start = builder.gep(
            array.data, [builder.mul(args[1], builder.extract_value(array.shape, 1))]
        )
        whole = args[1].type
        skip = builder.and_(builder.neg(builder.ptrtoint(start, whole)), whole(8 * WIDTH - 1))
        return builder.gep(start, [builder.lshr(skip, whole(3))])

    return types.CPointer(types.float64)(room, types.intp), emit


@intrinsic
def load(_typing: Any, array: Any, index: Any) -> Any:
    """The eight values of ``array`` from ``index`` on."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        address = _address(context, builder, signature, args)
        return builder.load(builder.bitcast(address, _VECTOR.as_pointer()), align=8)

    return _lanes(array, types.intp), emit


@intrinsic
def store(_typing: Any, array: Any, index: Any, lanes: Any) -> Any:
    """Write ``lanes`` to ``array`` from ``index`` on."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        address = _address(context, builder, signature, args)
        builder.store(args[2], builder.bitcast(address, _VECTOR.as_pointer()), align=8)
        return context.get_dummy_value()

    return types.void(array, types.intp, _lanes), emit


@intrinsic
def splat(_typing: Any, value: Any) -> Any:
    """``value`` in every lane."""
    return _lanes(types.float64), lambda _, builder, __, args: _broadcast(builder, args[0])


@intrinsic
def total(_typing: Any, lanes: Any) -> Any:
    """The sum of the lanes."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        vector = args[0]
        while (half := vector.type.count // 2) > 0:
            low, high = list(range(half)), list(range(half, 2 * half))
            vector = builder.fadd(_shuffle(builder, vector, low), _shuffle(builder, vector, high))
        return builder.extract_element(vector, ir.IntType(32)(0))

    return types.float64(_lanes), emit


@intrinsic
def if_below(_typing: Any, lanes: Any, limit: Any, then: Any, otherwise: Any) -> Any:
    """By lane, ``then`` where ``lanes < limit``, and ``otherwise`` elsewhere and at NaN."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        below = builder.fcmp_ordered("<", args[0], _broadcast(builder, args[1]))
        return builder.select(below, args[2], args[3])

    return _lanes(_lanes, types.float64, _lanes, _lanes), emit


def _by_lane(name: str) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        kind, symbol = ir.FunctionType(_VECTOR, [_VECTOR]), f"llvm.{name}.v{WIDTH}f64"
        return builder.call(cgutils.get_or_insert_function(builder.module, kind, symbol), args)

    return intrinsic(lambda _typing, lanes: (_lanes(_lanes), emit))


sqrt, rint = _by_lane("sqrt"), _by_lane("rint")


def _define(symbol: Any, instruction: str) -> None:
    """An operator between lanes, or between lanes and a number."""

    def result(left: Any, right: Any) -> Any:
        return _lanes if _lanes in (left, right) else None

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        both = [
            x
            if kind == _lanes
            else _broadcast(builder, context.cast(builder, x, kind, types.double))
            for kind, x in zip(signature.args, args, strict=True)
        ]
        return getattr(builder, instruction)(*both, flags=["contract"])  # allows FMA

    extending.type_callable(symbol)(lambda _context: result)
    for pair in [(_Lanes, _Lanes), (_Lanes, types.Number), (types.Number, _Lanes)]:
        extending.lower_builtin(symbol, *pair)(emit)


_define(operator.add, "fadd")
_define(operator.iadd, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")
_define(operator.truediv, "fdiv")


# Products of small matrices, for which a call to BLAS costs as much as the work. Matrices lie by
# rows, and both sizes of the result are whole vectors.


@intrinsic
def _tile(
    _typing: Any, a: Any, a_step: Any, b: Any, step: Any, depth: Any, out: Any, add: Any
) -> Any:
    """Eight by eight entries of ``a.T @ b``, summed in registers and stored or added to ``out``."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        a, a_step, b, step, depth, out, add = args

        def vector(matrix: Any, row: Any) -> Any:
            return builder.bitcast(
                builder.gep(matrix, [builder.mul(row, step)]), _VECTOR.as_pointer()
            )

        # Narrower processors have registers for only half of the rows at once.
        height = WIDTH if "+avx512f" in context.codegen().magic_tuple()[2] else WIDTH // 2
        for first in range(0, WIDTH, height):
            rows = [step.type(row) for row in range(first, first + height)]
            sums = [cgutils.alloca_once_value(builder, _VECTOR(None)) for _ in rows]
            with builder.if_then(add):
                for row, entry in zip(rows, sums, strict=True):
                    builder.store(builder.load(vector(out, row), align=8), entry)
            with cgutils.for_range(builder, depth) as loop:
                right = builder.load(vector(b, loop.index), align=8)
                left = builder.gep(a, [builder.mul(loop.index, a_step)])
                for row, entry in zip(rows, sums, strict=True):
                    factor = _broadcast(builder, builder.load(builder.gep(left, [row])))
                    term = builder.fmul(factor, right, flags=["contract"])
                    builder.store(
                        builder.fadd(builder.load(entry), term, flags=["contract"]), entry
                    )
            for row, entry in zip(rows, sums, strict=True):
                builder.store(builder.load(entry), vector(out, row), align=8)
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
            return builder.bitcast(start, _VECTOR.as_pointer())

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
