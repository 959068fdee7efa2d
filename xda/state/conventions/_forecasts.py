"""Forecasts that give their start and their lead, as cfgrib and climpred lay them out."""

from __future__ import annotations

from collections.abc import Collection, Hashable

import numpy as np
import pandas as pd
import xarray as xr

from xda.state._coords import stated_time
from xda.state._time import Step
from xda.state.conventions._builder import CFBuilder

_STARTS = ("init", "init_time", "forecast_reference_time", "reftime", "time")
_LEADS = ("lead", "step", "lead_time", "leadtime", "forecast_period", "prediction_timedelta")
_LEAD_UNITS = {"seconds": "s", "minutes": "min", "hours": "h", "days": "D", "weeks": "W"}
_MONTHS = {"months": 1.0, "seasons": 3.0, "years": 12.0}


def translate(builder: CFBuilder) -> None:
    """Mark the start as such, and give the time at which each entry is valid."""
    start, lead = (
        next((n for n in names if n in builder.coords), None) for names in (_STARTS, _LEADS)
    )
    if start is None or lead is None or builder[start].dtype.kind not in "MO":
        return
    if stated_time(builder.variables) not in (None, "valid_time"):
        return
    if "valid_time" not in builder:
        # Beside a lead, a plain "time" may well be the valid one already.
        stated = builder[start].attrs.get("standard_name")
        grib = (
            lead in ("step", "prediction_timedelta") and lead in builder.sizes and stated != "time"
        )
        if start == "time" and stated != "forecast_reference_time" and not grib:
            return
        if (valid := _valid(*(builder[n].to_base_variable() for n in (start, lead)))) is None:
            return
        builder.put("valid_time", valid, coord=True)
    builder.put("valid_time", builder.own("valid_time"), coord=True)
    builder.own("valid_time").attrs["standard_name"] = "time"
    builder.own(start).attrs["standard_name"] = "forecast_reference_time"


def _valid(start: xr.Variable, lead: xr.Variable) -> xr.Variable | None:
    units = str(lead.attrs.get("units")).lower().removesuffix("s") + "s"
    if lead.dtype.kind in "iuf" and units in _MONTHS and set(start.dims).isdisjoint(lead.dims):
        dates = [
            Step(_MONTHS[units], "month").times(each, lead.values) for each in start.values.flat
        ]
        return xr.Variable(start.dims + lead.dims, np.reshape(dates, start.shape + lead.shape))
    if lead.dtype.kind in "iuf" and units in _LEAD_UNITS:
        spans = pd.to_timedelta(lead.values.ravel(), _LEAD_UNITS[units])  # type: ignore[call-overload]
        lead = xr.Variable(lead.dims, spans.values.reshape(lead.shape))
    if lead.dtype.kind != "m":
        return None
    start, lead = xr.broadcast(xr.DataArray(start), xr.DataArray(lead))  # type: ignore[assignment]
    spans = lead.values.astype("m8[us]").astype(object) if start.dtype.kind == "O" else lead.values
    return xr.Variable(start.dims, start.values + spans)


def valid_dim(ds: xr.Dataset, member: Hashable | None) -> Hashable | None:
    """The one dimension along which the valid time of a forecast changes, if there is one."""
    valid = ds.coords.variables.get("valid_time")
    if valid is None or member in valid.dims or not set(valid.dims) <= {*_STARTS, *_LEADS}:
        return None
    if stated_time(ds.coords.variables) not in (None, "valid_time"):
        return None
    dims = [dim for dim in valid.dims if valid.sizes[dim] > 1] or valid.dims[-1:]
    return dims[0] if len(dims) == 1 else None


def _dated(ds: xr.Dataset) -> xr.Dataset:
    translate(builder := CFBuilder(ds, set()))
    return builder.dataset()


def start_dim(ds: xr.Dataset, labels: Collection[Hashable]) -> Hashable | None:
    """The dimension of the starts, if there are several of several leads that ``labels`` lack."""
    leads = [dim for dim in _LEADS if ds.sizes.get(dim, 1) > 1 and dim not in labels]
    starts = [dim for dim in _STARTS if ds.sizes.get(dim, 1) > 1]
    return starts[0] if starts and leads and "valid_time" in _dated(ds).coords else None


def with_valid_time(obs: xr.Dataset, grid: xr.Dataset) -> xr.Dataset:
    """Observations that are labelled as a forecast is, with the time at which they hold."""
    leads = [name for name in _LEADS if name in obs.coords and name not in grid.dims]
    if not leads:
        return obs
    if not any(name in obs.coords for name in (*_STARTS, "valid_time")):
        starts = [n for n in _STARTS if n in grid.coords and not grid[n].ndim]
        obs = obs.assign_coords({name: grid.variables[name] for name in starts[:1]})
    return _dated(obs)
