"""Calling a user's function of Datasets on state vectors."""

from __future__ import annotations

import copy
import inspect
import re
from collections.abc import Callable, Hashable, Iterable
from functools import partial
from typing import TypeAlias

import numpy as np
import xarray as xr

from xda._checks import listed
from xda._warnings import AssumptionWarning, warn
from xda.backend._arrays import Array, as_dtype, device_name, host_dtype, like, namespace, on_host
from xda.backend._foreign import in_library_of, user_code
from xda.models._memory import Memory
from xda.models._run import Run
from xda.state._coords import find, is_float
from xda.state._grids import reindexed
from xda.state._layout import arranged

ModelFunction: TypeAlias = Callable[..., xr.Dataset]  # f(ds, dt, **parameters)

# How NumPy, PyTorch, JAX, numba, Cython and f2py complain of the type of an array.
_OF_TYPES = re.compile("dtype|double|float(32|64)|elsize", re.IGNORECASE)


def function_name(function: Callable[..., object]) -> str:
    """The name by which a message or a stored file knows a user's function."""
    function = getattr(function, "func", function)
    return getattr(function, "__name__", type(function).__name__)


def bound_values(function: ModelFunction) -> dict[str, float | str]:
    """The plain values that a ``functools.partial`` fixes, which tell two of them apart."""
    if not isinstance(function, partial):
        return {}
    values = dict(enumerate(function.args)) | function.keywords
    return {str(key): v for key, v in values.items() if isinstance(v, int | float | str)}


def takes_rng(function: ModelFunction, parameters: Iterable[str]) -> bool:
    """Whether ``function`` takes ``rng``, having checked that it takes the rest."""
    if not callable(function):
        raise TypeError(f"function must be callable, not {type(function).__name__}.")
    try:
        signature = inspect.signature(function)
    except ValueError:  # some compiled functions have none
        return False
    keywords = [*parameters, *({"rng"} & set(signature.parameters))]
    try:
        signature.bind(None, None, **dict.fromkeys(keywords))
    except TypeError as error:
        call = ", ".join(["ds", "dt", *keywords])
        raise TypeError(
            f"The model function must be callable as f({call}): {error}. Declare its "
            "parameters with xda.Model.from_function(f, parameters={...})."
        ) from None
    return "rng" in keywords


def call(
    function: ModelFunction, memory: Memory, x: Array, run: Run, rows: slice, **keywords: object
) -> tuple[Array, dict[str, Array]]:
    """Advance ``rows`` of ``x (batch, size)`` by one call of ``function``.

    Returns their states, and their entries of ``run.memory``.
    """
    attempt = partial(_call, function, memory, x, run, rows)
    unused = copy.deepcopy(keywords)  # a generator as it was before the first attempt
    try:
        return attempt(keywords, double=False)
    except (TypeError, ValueError, RuntimeError) as error:
        # A function that was written for xda 0.2 may count on float64, which is all that it got.
        dtypes = [*_dtypes(run).values(), *(run.memory[k].dtype for k in memory.keys.values())]
        if all(str(d).endswith("float64") for d in dtypes) or not _OF_TYPES.search(str(error)):
            raise
        try:
            result = attempt(unused, double=True)
        except Exception:
            raise error from None
        warn(
            f"The model {function_name(function)} failed on the types of its variables, and was "
            f"called again with float64 ({str(error).splitlines()[0]}). Convert the Dataset and "
            "the first values of its memory with .astype(float), or write 0.0 for 0.",
            AssumptionWarning,
        )
        return result


def _dtypes(run: Run) -> dict[Hashable, np.dtype]:
    """The precision in which the user holds each variable of the state."""
    given = {} if run.source is None else run.source.variables
    return {
        name: np.dtype(
            host_dtype(given[name]).name if name in given and is_float(given[name]) else float
        )
        for name in run.layout.names
    }


def _call(
    function: ModelFunction,
    memory: Memory,
    x: Array,
    run: Run,
    rows: slice,
    keywords: dict[str, object],
    double: bool,
) -> tuple[Array, dict[str, Array]]:
    """As :func:`call`. With ``double``, the function gets all real numbers as float64."""
    xp, layout, batch = namespace(x), run.layout, [] if run.member is None else [run.member]

    def given(array: Array, dtype: np.dtype) -> Array:
        """A copy of the rows, since the function may work in place."""
        own = xp.asarray(array[rows, ...] if batch else array[0, ...], copy=True)
        return as_dtype(own, np.promote_types(dtype, float) if double else dtype)

    dtypes = {} if double else _dtypes(run)
    ds = layout.unpack(given(x, np.dtype(float)), batch)
    for name, dtype in dtypes.items():
        ds.variables[name].data = as_dtype(ds.variables[name].data, dtype)
    hidden = {name: key for name, key in memory.keys.items() if name not in layout.cells}
    remembered = {}
    for name, key in hidden.items():
        first, array = memory.first.variables[name], run.memory[key]
        remembered[name] = xr.Variable(
            (*batch, *first.dims), given(array, host_dtype(array)), first.attrs
        )
    ds = _labelled(ds, run, rows, x.shape[0])
    if hidden:
        labels = {n: c for n, c in memory.first.coords.variables.items() if c.ndim and n not in ds}
        ds = ds.assign(remembered).assign_coords(labels)
    for name, value in run.parameters.items():
        if getattr(value, "ndim", 0):  # in float64 it would widen all that it touches
            value = xr.DataArray(given(value, np.result_type("f4", *dtypes.values())), dims=batch)
        keywords[name] = value
    stepped = [*layout.names, *hidden]
    fixed = {n: v for n, v in ds.data_vars.variables.items() if n not in stepped}
    ds = ds.assign({n: v.copy() for n, v in fixed.items()}) if fixed else ds  # they are the user's
    sizes = {name: dict(ds.variables[name].sizes) for name in stepped}
    with user_code():
        result = function(ds, run.step.value, **keywords)
    result = _checked(result, sizes, x, function_name(function))
    if any(d in result.indexes and not result.indexes[d].equals(i) for d, i in ds.indexes.items()):
        result = reindexed(result, ds)
    own = [n for n in fixed if run.inputs is None or n not in run.inputs.ds]
    if lost := [n for n in own if _evolved(fixed[n], result.variables.get(n), run.member)]:
        warn(
            f"The model {function_name(function)} changes {listed(lost)}, but that is not part of "
            "the state, so the change is not kept. Make it a float that has members, and name it "
            "in variables= if it is taken for a constant; or declare it as memory.",
            AssumptionWarning,
        )
    arrays = {}
    for name, key in hidden.items():
        first = memory.first.variables[name]
        array = arranged(result.variables[name], (*batch, *first.dims))
        # A copy, since a program may hand out the buffers that it goes on working in.
        array = xp.asarray(array if batch else array[None, ...], copy=True)
        arrays[key] = memory.typed(name, array)
    return xp.reshape(layout.pack(result, batch), (-1, layout.size)), arrays


def _checked(
    result: object, sizes: dict[Hashable, dict[Hashable, int]], x: Array, name: str
) -> xr.Dataset:
    """What the model ``name`` returned: variables of these ``sizes``, on the device of ``x``."""
    if not isinstance(result, xr.Dataset):
        raise TypeError(f"The model {name} must return a Dataset, not {type(result).__name__}.")
    result = in_library_of(x, result.compute() if result.chunks else result, sizes)
    for key, wanted in sizes.items():
        got = dict(result.variables[key].sizes) if key in result else "no such variable"
        if got != wanted:
            raise ValueError(
                f"The model {name} must return {key!r} with the sizes it was given, {wanted}, but "
                f"returned {got}."
            )
        if (device := device_name(result.variables[key].data)) != device_name(x):
            raise ValueError(
                f"Mixed devices: the model {name} was given data on {device_name(x)}, but "
                f"returned it on {device}. Keep it on one device."
            )
    return result


def _evolved(before: xr.Variable, after: xr.Variable | None, member: Hashable | None) -> bool:
    """Whether a model gave each member new values of a variable that is outside the state."""
    if after is None or member not in after.dims or not isinstance(after.data, np.ndarray):
        return False
    return on_host(before.data) and not after.broadcast_equals(before)


def _labelled(ds: xr.Dataset, run: Run, rows: slice, batch_size: int) -> xr.Dataset:
    """``ds`` with the time, and with the dimension order and other variables of the source."""
    source, time = run.source, run.time
    if source is not None:
        if run.member in source.dims and source.sizes[run.member] == batch_size:
            source = source.isel({run.member: rows})
        else:
            source = source.drop_dims([run.member], errors="ignore")
        source = source.drop_vars(list(run.parameters), errors="ignore")
        order = {n: source[n].dims for n in ds.data_vars if n in source}
        ds = source.assign({n: ds[n].variable.transpose(..., *order.get(n, ())) for n in ds})
    if run.inputs is not None:
        now, example = run.inputs.now(run, rows, batch_size), ds.variables[run.layout.names[0]].data
        now = reindexed(now, ds)
        ds = ds.assign({n: v.variable.copy(data=like(v.values, example)) for n, v in now.items()})
    if time is not None:
        label = (run.member, time[rows]) if time.ndim else time
        names = {find(ds, "time") or "time", *({"time"} & set(ds.coords))}
        ds = ds.assign_coords(dict.fromkeys(names, label))
    return ds
