"""``by=``: the labels that scores keep, and sums over the values that share them."""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable, Mapping, Sequence

import cftime
import numpy as np
import pandas as pd
import xarray as xr
from scipy import sparse

from xda.verify._alignment import time_of

#: The parts of a date by which scores are grouped, under xarray's names.
DATE_PARTS = ("year", "season", "quarter", "month", "week", "dayofyear", "day", "hour")

Total = Callable[[xr.DataArray], xr.DataArray]


def is_dated(times: xr.DataArray | None) -> bool:
    """Whether ``times`` are dates, in any calendar."""
    if times is None or times.dtype.kind != "O":
        return times is not None and times.dtype.kind == "M"
    return any(isinstance(time, cftime.datetime) for time in times.values.flat)


def date_part(dates: xr.DataArray, part: str) -> xr.Variable:
    """One of ``DATE_PARTS`` of each date. Weeks are ISO's, or count from 1 January for cftime."""
    flat = xr.DataArray(dates.values.ravel()).dt
    if part != "week":
        values = getattr(flat, part)
    else:
        values = flat.isocalendar().week if dates.dtype.kind == "M" else (flat.dayofyear + 6) // 7
    return xr.Variable(dates.dims, values.values.reshape(dates.shape))


def labels_of(field: xr.DataArray, by: Sequence[Hashable]) -> dict[Hashable, xr.Variable | None]:
    """The label of each value of ``field``, for those names in ``by`` that it has.

    A name is a dimension, which needs no labels and gets None, or a coordinate, or a part of the
    valid time, such as ``"month"``, or a part of other dates, such as ``"init.month"``.
    """
    found: dict[Hashable, xr.Variable | None] = {}
    valid = time_of(field)
    for name in by:
        owner, _, part = str(name).rpartition(".")
        dates = valid if owner in ("", "time", "valid_time") else field.coords.get(owner)
        if name in field.dims:
            found[name] = None
        elif name in field.coords:
            found[name] = field[name].variable.to_base_variable()
        elif name == "time" and valid is not None:
            found[name] = valid.variable.to_base_variable()
        elif dates is not None and part in DATE_PARTS and is_dated(dates):
            found[name] = date_part(dates, part)
    return found


def _dim_name(name: Hashable) -> Hashable:
    """``"time.month"`` becomes ``"month"``, and ``"init.month"`` becomes ``"init_month"``."""
    owner, _, part = str(name).rpartition(".")
    if not owner or part not in DATE_PARTS:
        return name
    return part if owner in ("time", "valid_time") else f"{owner}_{part}"


def total_by(field: xr.DataArray, labels: Mapping[Hashable, xr.Variable | None]) -> Total:
    """A function that sums arrays like ``field`` over the values that share their ``labels``.

    It keeps a dimension ``rank``, and is lazy if the arrays are.
    """
    grouped = {_dim_name(name): label for name, label in labels.items() if label is not None}
    kept = [name for name, label in labels.items() if label is None]
    along = [dim for dim in field.dims if any(dim in label.dims for label in grouped.values())]

    def over_the_rest(values: xr.DataArray) -> xr.DataArray:
        rest = [dim for dim in values.dims if dim not in (*kept, *along, "rank")]
        return values.sum(rest, skipna=False)

    if not grouped:
        return over_the_rest
    # Where labels vary along a dimension that is kept, as months do along lead, it is a label too.
    sizes = {dim: field.sizes[dim] for dim in along}
    keys = {dim: xr.Variable([dim], np.arange(sizes[dim])) for dim in kept if dim in along}
    coords = {
        name: coord.variable
        for name, coord in field.coords.items()
        if coord.ndim and set(coord.dims) <= set(kept)
    }
    group, shape = np.zeros(math.prod(sizes.values()), dtype=int), {}
    for name, label in (keys | grouped).items():
        each = label.set_dims(sizes).values.ravel()
        codes, distinct = pd.factorize(each, sort=True, use_na_sentinel=False)
        group, shape[name] = group * len(distinct) + codes, len(distinct)
        if name in grouped:
            coords[name] = xr.Variable([name], distinct, label.attrs)
    membership = sparse.csr_array(
        (np.ones(group.size), (group, np.arange(group.size))),
        shape=(math.prod(shape.values()), group.size),
    )

    def by_group(values: np.ndarray) -> np.ndarray:
        others = values.shape[: values.ndim - len(along)]
        sums = membership @ values.reshape(math.prod(others), group.size).T
        return sums.T.reshape((*others, *shape.values()))

    def total(values: xr.DataArray) -> xr.DataArray:
        sums = xr.apply_ufunc(
            by_group,
            over_the_rest(values).variable,
            input_core_dims=[along],
            output_core_dims=[list(shape)],
            exclude_dims=set(along),
            dask="parallelized",
            output_dtypes=[float],
            dask_gufunc_kwargs={"output_sizes": shape, "allow_rechunk": True},
        )
        order = [name if label is None else _dim_name(name) for name, label in labels.items()]
        return xr.DataArray(sums).assign_coords(coords).transpose(*order, ...)

    return total
