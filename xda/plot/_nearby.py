"""The observations that belong on a plot of part of a field."""

from __future__ import annotations

from collections.abc import Hashable, Mapping

import numpy as np
import pandas as pd
import xarray as xr

from xda._checks import listed
from xda.obs._observed import with_coordinates
from xda.state._coords import find, is_vertical, time_dim
from xda.state._matching import counterpart, is_numeric, period, values_as
from xda.state._time import elapsed
from xda.state._vertical import LAYER
from xda.verify._alignment import in_units_of
from xda.verify._gridded import checked_dataset


def observations_near(
    obs: xr.Dataset, field: xr.DataArray, reach: Mapping[Hashable, float] | None = None
) -> xr.DataArray:
    """The values along ``obs``, in the units of ``field``, at the place it was selected from.

    They lie within ``reach`` of its scalar coordinates, or on them. A profile gives its nearest
    level, and a series its nearest time.
    """
    obs = with_coordinates(checked_dataset(obs, "obs"), field.to_dataset())
    if field.name not in obs.data_vars:
        raise ValueError(f"The observations have {listed(obs.data_vars)}, and no {field.name!r}.")
    source, now = obs[field.name].compute(), find(field, "time")
    if (dim := time_dim(source)) in source.coords and now is not None and field[now].ndim == 0:
        source = source.isel({dim: np.abs(elapsed(source[dim], field[now].values)).argmin()})
    values = in_units_of(field, source.variable.astype(float), source.attrs.get("units"))
    rows = xr.DataArray(values.values.ravel(), dims="obs", name=field.name, attrs=field.attrs)
    for name, coord in source.coords.variables.items():
        if name != "obs":
            rows.coords[name] = "obs", coord.set_dims(source.sizes).values.ravel(), coord.attrs
    rows = rows.dropna("obs")
    selected = [c for c in field.coords.values() if c.ndim == 0 and c.name != now]
    for coord in selected:
        if counterpart(rows, coord) is not None:
            rows = rows[_near(rows, coord, (reach or {}).get(coord.name, 0.0))]
    return rows


def _near(rows: xr.DataArray, coord: xr.DataArray, reach: float) -> np.ndarray:
    theirs = values_as(rows, coord)
    assert theirs is not None
    if not is_numeric(coord):
        return theirs.values == coord.values
    distance = np.abs(theirs.values - float(coord))
    if length := period(coord):
        distance = np.minimum(distance % length, -distance % length)
    if not is_vertical(coord):
        return distance <= reach + 1e-6 * abs(float(coord))
    keys = [rows[n].values for n in (find(rows, m) for m in ("lat", "lon", "time")) if n]
    nearest = pd.Series(distance).groupby(keys or np.zeros(distance.size)).transform("min").values
    return (distance == nearest) & (distance <= max(reach, 0.1 * abs(float(coord)), LAYER))
