"""An estimate beside observations that lie anywhere."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xda._checks import warn
from xda.filters._departures import Comparison, compare
from xda.filters._options import Options
from xda.state._coords import find, time_dim
from xda.state._matching import degrees
from xda.state._time import Duration
from xda.verify._gridded import FieldEstimate
from xda.verify._pair import Pair


def compared(
    ds: xr.Dataset, obs: xr.Dataset, window: Duration | None = None, **options: Any
) -> list[Comparison]:
    """``ds`` at ``obs`` as a filter would see it, with no check that depends on ``ds``."""
    return compare(ds, obs, Options.checked(window=window, **options))


def at_points(
    estimate: FieldEstimate, obs: xr.Dataset, normal: xr.DataArray | None, window: Duration | None
) -> Pair:
    """``estimate`` interpolated to the observations that it can be compared with."""
    field = estimate.mean
    name = field.name
    ds = xr.Dataset({name: field if estimate.members is None else estimate.members})
    if estimate.members is None and estimate.spread is not None:
        ds[f"{name}_spread"] = estimate.spread
    rows = _rows(ds, obs, window)
    if rows.sizes["row"] == 0:
        warn(f"No observation of {name!r} could be compared. See why with ds.da.departures(obs).")
    if normal is not None:
        filled = normal.broadcast_like(field).where(field.notnull()).assign_coords(field.coords)
        normals = _rows(xr.Dataset({name: filled.assign_attrs(field.attrs)}), obs, window)
        if normals.sizes["row"] != rows.sizes["row"]:
            raise ValueError(f"The climatology of {name!r} is missing at observations. Fill it.")
        normal = normals["ensemble"].squeeze("member")
    lat, weights = find(obs[name], "lat"), xr.Variable((), 1.0)
    if lat in obs[name].dims:  # a gridded product crowds towards the poles
        weights = xr.Variable("row", np.cos(degrees(rows[lat]) * np.pi / 180))
    return Pair(
        rows["ensemble"].mean("member"),
        rows["value"],
        weights,
        None if estimate.spread is None else rows["spread"],
        None if estimate.members is None else rows["ensemble"],
        rows["error"] if rows["error"].count() else None,
        normal,
    )


def _rows(ds: xr.Dataset, obs: xr.Dataset, window: Duration | None) -> xr.Dataset:
    """The usable rows, labelled by their own coordinates and the time that they went to."""
    if "lead" in ds.coords and "valid_time" in ds.coords and ds["valid_time"].ndim:
        if ds["valid_time"].ndim == 2:
            starts = range(ds.sizes["init"])
            return xr.concat([_rows(ds.isel(init=i), obs, window) for i in starts], "row")
        ds = ds.swap_dims({ds["valid_time"].dims[0]: "valid_time"})
    (found,) = compared(ds, obs, window)
    observed, used = found.observed, found.observed.reason == 0
    rows = xr.Dataset(
        {
            "ensemble": (("member", "row"), found.ensemble[:, used]),
            "spread": ("row", found.spread[used]),
            "value": ("row", observed.value[used]),
            "error": ("row", observed.error[used]),
        }
    )
    for key, coord in observed.rows.coords.items():
        if key not in rows.variables and key not in rows.dims:
            rows.coords[key] = "row", np.broadcast_to(coord.values, used.shape)[used], coord.attrs
    for key in (time_dim(ds), "lead", "init"):
        if key is not None and key in ds.coords:
            labels = np.broadcast_to(ds[key].values, ds.sizes.get(time_dim(ds), 1))
            rows.coords[key] = "row", labels[observed.slot[used]], ds[key].attrs
    return rows


def total_by_label(
    rows: xr.DataArray, by: Sequence[Hashable]
) -> Callable[[xr.DataArray], xr.DataArray]:
    """A function that sums arrays like ``rows`` over the rows that share the labels ``by``."""
    by = [name for name in by if name in rows.coords]
    found = [pd.factorize(rows[name].values, sort=True, use_na_sentinel=False) for name in by]
    coords = {n: (n, labels, rows[n].attrs) for n, (_, labels) in zip(by, found, strict=True)}
    shape = [len(labels) for _, labels in found]
    groups = np.zeros(rows.size, dtype=int)
    for codes, labels in found:
        groups = groups * len(labels) + codes

    def total(values: xr.DataArray) -> xr.DataArray:
        values = values.transpose("row", ...)
        sums = np.zeros((int(np.prod(shape)), *values.shape[1:]))
        np.add.at(sums, groups, values.values.astype(float))
        sums = sums.reshape((*shape, *values.shape[1:]))
        return xr.DataArray(sums, coords, (*by, *values.dims[1:]))

    return total
