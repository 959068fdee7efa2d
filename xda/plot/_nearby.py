"""The observations that belong on a plot of part of a field."""

from __future__ import annotations

import re
from collections.abc import Hashable, Mapping

import numpy as np
import pandas as pd
import xarray as xr
from pandas.api.typing import SeriesGroupBy

from xda._checks import listed
from xda._warnings import DataWarning, warn
from xda.obs._observed import with_coordinates
from xda.obs._quantities import candidates
from xda.state._coords import (
    VERTICAL,
    counterpart,
    find,
    is_numeric,
    is_vertical,
    period,
    time_dim,
    values_as,
)
from xda.state._levels import is_parametric
from xda.state._time import elapsed
from xda.state._variables import quantity
from xda.state._vertical import LAYER
from xda.state.conventions._builder import OFFSET
from xda.verify._alignment import in_units_of
from xda.verify._gridded import checked_dataset, value_names


def observations_near(
    obs: xr.Dataset, field: xr.DataArray, reach: Mapping[Hashable, float]
) -> xr.DataArray:
    """The values along ``obs``, in the units of ``field``, at the place it was selected from.

    They lie within ``reach`` of its scalar coordinates, or on them. A profile gives its nearest
    level, and a series its nearest time.
    """
    obs = with_coordinates(checked_dataset(obs, "obs"), field.to_dataset())
    names = [name for name in value_names(obs) if candidates(obs[name], field.to_dataset())]
    if field.name not in obs.data_vars and len(names) != 1:
        raise ValueError(f"The observations have {listed(obs.data_vars)}, and no {field.name!r}.")
    source, now = obs[field.name if field.name in obs else names[0]].compute(), find(field, "time")
    if (dim := time_dim(source)) in source.coords and now is not None and field[now].ndim == 0:
        source = source.isel({dim: np.abs(elapsed(source[dim], field[now].values)).argmin()})
    values = in_units_of(field, source.variable.astype(float), source.attrs.get("units"))
    attrs = source.attrs | {"units": field.attrs.get("units", source.attrs.get("units"))}
    attrs = {key: value for key, value in attrs.items() if value is not None}
    rows = xr.DataArray(values.values.ravel(), dims="obs", name=source.name, attrs=attrs)
    for name, coord in source.coords.variables.items():
        if name != "obs":
            rows.coords[name] = "obs", coord.set_dims(source.sizes).values.ravel(), coord.attrs
    rows = rows.dropna("obs")
    selected = [c for c in field.coords.values() if c.ndim == 0 and c.name != now]
    levelled = False
    for coord in selected:
        if not is_parametric(coord) and counterpart(rows, coord) is not None:
            rows = rows[_near(rows, coord, reach.get(coord.name, 0.0))]
            levelled = levelled or is_vertical(coord)
    level = find(rows, *VERTICAL)
    if not levelled and level is not None and level not in field.coords and rows.size:
        profiles = _by_place(rows, rows[level].values).transform("nunique").values > 1
        if profiles.any():
            warn(
                f"Profiles are not drawn, as the {level} of this level of {field.name!r} is not "
                f"known. Choose the level with at={{{str(level)!r}: ...}}.",
                DataWarning,
            )
            rows = rows[~profiles]
    return rows


def is_comparable(rows: xr.DataArray, field: xr.DataArray) -> bool:
    """Whether observations can share a scale with the translated ``field`` as it is stored."""
    ours, theirs = str(quantity(field)), quantity(rows)
    if theirs is None or not candidates(rows, field.to_dataset()):
        return True
    alike = ours == theirs or all(
        re.fullmatch(r"sea_water_\w*temperature", q) for q in (ours, theirs)
    )
    return alike and OFFSET not in field.encoding


def _by_place(rows: xr.DataArray, values: np.ndarray) -> SeriesGroupBy:
    keys = [rows[n].values for n in (find(rows, m) for m in ("lat", "lon", "time")) if n]
    return pd.Series(values).groupby(keys or np.zeros(values.size))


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
    nearest = _by_place(rows, distance).transform("min").values
    return (distance == nearest) & (distance <= max(reach, 0.1 * abs(float(coord)), LAYER))
