"""An estimate beside observations that lie anywhere."""

from __future__ import annotations

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xda._warnings import DataWarning, collected, warn
from xda.filters._departures import Comparison
from xda.filters._options import Options
from xda.filters._screening import compare_checked
from xda.obs._heights import STANDARD_RATE, TOO_FAR, LapseRate
from xda.obs._observed import LAND
from xda.obs._sampling import UNDERGROUND
from xda.state._coords import clock, degrees, find, time_dim
from xda.state._units import convert
from xda.state.conventions._forecasts import valid_dim
from xda.verify._pair import Pair

_NUMBER = "_number"


def compared(
    ds: xr.Dataset, obs: xr.Dataset, times: object = None, **options: Any
) -> list[Comparison]:
    """``ds`` at ``obs`` as a filter with these ``options`` would see it."""
    return compare_checked(ds, obs, Options.checked(**options), times)


def at_the_ground(
    ds: xr.Dataset, truth: xr.Dataset, name: Hashable, lapse_rate: LapseRate
) -> xr.Dataset:
    """``truth``, with the stations of ``name`` carried to the ground of ``ds``.

    That is for a Dataset at the stations themselves, which is scored cell by cell. The differences
    come out as if ``ds`` had been carried to the stations.
    """
    source, times = truth[name], None
    if "lead" in ds.dims:  # one truth serves many forecasts, so the first stands for all
        first = dict.fromkeys(
            [*ds["valid_time"].dims] if "valid_time" in ds.coords else ["lead"], 0
        )
        ds, times = ds.isel(first, drop=True), truth.coords.get(time_dim(truth))
        lapse_rate = STANDARD_RATE if lapse_rate == "auto" else lapse_rate
    own = truth.drop_vars([n for n in truth.data_vars if n != name and n in ds.data_vars])
    with collected():  # the rows are only a means, and the first comparison says all of heights
        (plain,) = compared(ds, own, times, lapse_rate=None)
    (carried,) = compared(ds, own, times, lapse_rate=lapse_rate)
    if (observed := carried.observed).heights is None:
        return truth
    units = observed.grid.attrs.get("units"), observed.units
    each = convert(
        np.nan_to_num(carried.mean - plain.mean), *units, name=str(name), difference=True
    )
    each[np.isin(observed.reasons, TOO_FAR)[observed.reason]] = np.nan
    shift = np.zeros(source.shape)
    shift[tuple(observed.origins[dim][1] for dim in source.dims)] = each
    return truth.assign({name: source.copy(data=source.data - shift)})


def observed_rows(ds: xr.Dataset, obs: xr.Dataset, **options: Any) -> dict[Hashable, xr.Dataset]:
    """For each observed variable its usable rows, beside the translated Dataset ``ds``.

    They are labelled by their own coordinates and the time that they went to. The attribute
    ``grid`` is the state's variable, which may have another name. ``unmet`` counts the
    observations at which it had no value, and ``failed`` those that quality control left out.
    A row has the same ``_NUMBER`` whichever others are left out.
    """
    if "lead" in ds.coords and "valid_time" in ds.coords and ds["valid_time"].ndim:
        if ds["valid_time"].ndim == 2:
            start = next(dim for dim in ds["valid_time"].dims if dim != "lead")
            parts = [
                observed_rows(ds.isel({start: i}), obs, **options) for i in range(ds.sizes[start])
            ]
            return {name: _joined([part[name] for part in parts]) for name in parts[0]}
        ds = ds.swap_dims({ds["valid_time"].dims[0]: "valid_time"})
    return {found.observed.name: _rows(ds, found) for found in compared(ds, obs, **options)}


def _joined(parts: list[xr.Dataset]) -> xr.Dataset:
    counts = {key: sum(part.attrs[key] for part in parts) for key in ("unmet", "failed")}
    parts = [part.assign({_NUMBER: part[_NUMBER] * len(parts) + i}) for i, part in enumerate(parts)]
    return xr.concat(parts, "row").assign_attrs(counts)


def _rows(ds: xr.Dataset, found: Comparison) -> xr.Dataset:
    observed, used = found.observed, found.observed.reason == 0
    unmet = np.isin(observed.reasons, [LAND, UNDERGROUND])[observed.reason].sum()
    failed = np.char.startswith(observed.reasons, "failed the")[observed.reason].sum()
    rows = xr.Dataset(
        {
            "ensemble": (("member", "row"), found.ensemble[:, used]),
            "spread": ("row", found.spread[used]),
            "value": ("row", observed.value[used]),
            "error": ("row", observed.error[used]),
            _NUMBER: ("row", np.flatnonzero(used)),
        },
        attrs={"grid": observed.grid, "unmet": unmet, "failed": failed, "turn": observed.turn},
    )
    for key, coord in observed.rows.coords.items():
        if key not in rows.variables and key not in rows.dims:
            rows.coords[key] = "row", np.broadcast_to(coord.values, used.shape)[used], coord.attrs
    dim = valid_dim(ds, None) or time_dim(ds)
    keys = {key: key for key in (dim, "lead", "init") if key in ds.coords}
    if dim is not None and dim not in ds.coords and (dates := clock(ds, dim)) is not None:
        keys |= dict.fromkeys([dim, dates, "time"], dates)
    for key, source in keys.items():
        if ds[source].dims in ((), (dim,)):
            labels = np.broadcast_to(ds[source].values, ds.sizes.get(dim, 1))
            rows.coords[key] = "row", labels[observed.slot[used]], ds[source].attrs
    return rows


def at_points(rows: xr.Dataset, source: xr.DataArray, normals: xr.Dataset | None) -> Pair:
    """The ``rows`` of the observations ``source``, and those of a climatology, as a pair."""
    if rows.sizes["row"] == 0:
        warn(
            f"No observation of {source.name!r} could be compared. See why with "
            "ds.da.departures(obs).",
            DataWarning,
        )
    if normals is not None:
        index = pd.Index(normals[_NUMBER].values).get_indexer(rows[_NUMBER].values)
        if (index < 0).any():
            raise ValueError(
                f"The climatology of {source.name!r} is missing at observations. Fill it."
            )
        normals = normals.isel(row=index)
    lat, weights = find(source, "lat"), xr.Variable((), 1.0)
    if lat in source.dims:  # a gridded product crowds towards the poles
        weights = xr.Variable("row", np.cos(degrees(rows[lat]) * np.pi / 180))
    members = rows.sizes["member"] > 1
    return Pair(
        rows["ensemble"].mean("member"),
        rows["value"],
        weights,
        rows["spread"] if members or rows["spread"].count() else None,
        rows["ensemble"] if members else None,
        rows["error"] if rows["error"].count() else None,
        None if normals is None else normals["ensemble"].mean("member"),
        rows.attrs["turn"],
    )
