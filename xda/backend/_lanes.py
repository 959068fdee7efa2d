"""A vector of eight doubles for numba kernels.

Loops as short as an ensemble are where the compiler's own vectorizer does worst, so the
analysis spells its vectors out. LLVM maps them onto whichever registers the processor has.
Indices are flat positions in a C-contiguous array, and are not checked.

Kernels take their room from Python and pass addresses to each other. Arrays, slices and
allocations inside them would take numba several times as long to compile.
"""

from __future__ import annotations

import logging
import operator
from typing import Any, TypeAlias

import numpy as np
from llvmlite import ir
from numba import extending, njit, types
from numba.core import cgutils, event
from numba.extending import models, register_model

WIDTH = 8


def _if_accepted(**options: bool) -> dict[str, bool]:
    """``options`` if numba knows them, else none. It would say so only when it compiles."""
    try:
        from numba.core.compiler import Flags

        probe = njit(**options)(lambda: None)  # type: ignore[call-overload]
        probe.targetdescr.options.parse_as_flags(Flags(), probe.targetoptions)
    except Exception:  # whatever changed in numba, its defaults are right, only slower
        return {}
    return options


# A kernel allocates nothing, so it need not count references. The option is private to numba.
_OPTIONS = {"error_model": "numpy", **_if_accepted(_nrt=False)}
#: Compiles a function that Python calls, and keeps it on disk.
kernel: Any = njit(cache=True, nogil=True, no_cfunc_wrapper=True, **_OPTIONS)  # type: ignore[call-overload]
#: Compiles a function that only kernels call.
inner: Any = extending.register_jitable(**_OPTIONS)
intrinsic: Any = extending.intrinsic
VECTOR = ir.VectorType(ir.DoubleType(), WIDTH)

#: In a kernel: an address from :func:`at`, and the result of :func:`load` or :func:`splat`.
Pointer: TypeAlias = Any
Lanes: TypeAlias = Any


class _Lanes(types.Type):
    def __init__(self) -> None:
        super().__init__(name="xda.Lanes")


_lanes = _Lanes()


@register_model(_Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, VECTOR)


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


def broadcast(builder: Any, value: Any) -> Any:
    """The instructions that put ``value`` in every lane."""
    first = builder.insert_element(ir.Constant(VECTOR, None), value, ir.IntType(32)(0))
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
        return builder.load(builder.bitcast(address, VECTOR.as_pointer()), align=8)

    return _lanes(array, types.intp), emit


@intrinsic
def store(_typing: Any, array: Any, index: Any, lanes: Any) -> Any:
    """Write ``lanes`` to ``array`` from ``index`` on."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        address = _address(context, builder, signature, args)
        builder.store(args[2], builder.bitcast(address, VECTOR.as_pointer()), align=8)
        return context.get_dummy_value()

    return types.void(array, types.intp, _lanes), emit


@intrinsic
def splat(_typing: Any, value: Any) -> Any:
    """``value`` in every lane."""
    return _lanes(types.float64), lambda _, builder, __, args: broadcast(builder, args[0])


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
        below = builder.fcmp_ordered("<", args[0], broadcast(builder, args[1]))
        return builder.select(below, args[2], args[3])

    return _lanes(_lanes, types.float64, _lanes, _lanes), emit


def _by_lane(name: str) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        kind, symbol = ir.FunctionType(VECTOR, [VECTOR]), f"llvm.{name}.v{WIDTH}f64"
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
            else broadcast(builder, context.cast(builder, x, kind, types.double))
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


class _Notice(event.Listener):
    """Says, once, why a first call is slow. The logger ``xda`` can silence it."""

    said = False

    def on_start(self, event: Any) -> None:
        if not self.said and str(event.data["dispatcher"].py_func.__module__).startswith("xda."):
            _Notice.said = True
            logging.getLogger("xda").warning(
                "xda is compiling for this processor. It takes a few seconds, and is kept on disk."
            )

    def on_end(self, event: Any) -> None:
        pass


event.register("numba:compile", _Notice())
