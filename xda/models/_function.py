"""Calling a user's function of Datasets on state vectors."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Hashable, Iterable
from functools import partial
from typing import TypeAlias

import numpy as np
import xarray as xr

from xda._checks import listed
from xda._warnings import AssumptionWarning, warn
from xda.backend._arrays import Array, device_name, like, namespace, on_host
from xda.models._run import Run
from xda.state._coords import find
from xda.state._grids import reindexed
from xda.state._layout import Layout

ModelFunction: TypeAlias = Callable[..., xr.Dataset]  # f(ds, dt, **parameters)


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
    function: ModelFunction, x: Array, layout: Layout, run: Run, rows: slice, **keywords: object
) -> Array:
    """Advance ``rows`` of ``x`` by one call of ``function``."""
    xp, batch = namespace(x), [] if run.member is None else [run.member]
    state = xp.asarray(x[rows, :] if batch else x[0, :], copy=True)
    ds = _labelled(layout.unpack(state, batch), run, rows, x.shape[0])
    for name, value in run.parameters.items():
        if getattr(value, "ndim", 0):
            # A copy, or `rate *= dt` in the function would change the ensemble.
            value = xr.DataArray(value[rows] if batch else value[0], dims=batch).copy()
        keywords[name] = value
    fixed = {n: v for n, v in ds.data_vars.variables.items() if n not in layout.cells}
    ds = ds.assign({n: v.copy() for n, v in fixed.items()}) if fixed else ds  # they are the user's
    result = function(ds, run.step.value, **keywords)
    name = function_name(function)
    if not isinstance(result, xr.Dataset):
        raise TypeError(f"The model {name} must return a Dataset, not {type(result).__name__}.")
    for key in layout.names:
        sizes = dict(result[key].sizes) if key in result else "no such variable"
        if sizes != dict(ds[key].sizes):
            raise ValueError(
                f"The model {name} must return {key!r} with the sizes it was given, "
                f"{dict(ds[key].sizes)}, but returned {sizes}."
            )
    if any(d in result.indexes and not result.indexes[d].equals(i) for d, i in ds.indexes.items()):
        result = reindexed(result, ds)
    own = [n for n in fixed if run.inputs is None or n not in run.inputs.ds]
    if lost := [n for n in own if _evolved(fixed[n], result.variables.get(n), run.member)]:
        warn(
            f"The model {name} changes {listed(lost)}, but that is not part of the state, so the "
            "change is not kept. Make it a float that has members, and name it in variables= if "
            "it is taken for a constant; or declare it as memory.",
            AssumptionWarning,
        )
    advanced = layout.pack(result.compute() if result.chunks else result, batch)
    if device_name(advanced) != device_name(x):
        raise ValueError(
            f"Mixed devices: the model {name} was given data on {device_name(x)}, but "
            f"returned it on {device_name(advanced)}. Keep it on one device."
        )
    return xp.reshape(advanced, (-1, layout.size))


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
