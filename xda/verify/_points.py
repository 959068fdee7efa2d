"""An estimate beside observations that lie anywhere."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xda._warnings import DataWarning, warn
from xda.filters._departures import Comparison, compare
from xda.filters._options import Options
from xda.obs._observed import LAND
from xda.obs._sampling import UNDERGROUND
from xda.state._coords import clock, degrees, find, time_dim
from xda.state.conventions._forecasts import valid_dim
from xda.verify._pair import Pair


def compared(ds: xr.Dataset, obs: xr.Dataset, **options: Any) -> list[Comparison]:
    """``ds`` at ``obs`` as a filter would see it, with no check that depends on ``ds``."""
    return compare(ds, obs, Options.checked(**options))


def observed_rows(ds: xr.Dataset, obs: xr.Dataset, **options: Any) -> dict[Hashable, xr.Dataset]:
    """For each observed variable its usable rows, beside the translated Dataset ``ds``.

    They are labelled by their own coordinates and the time that they went to. The attribute
    ``grid`` is the state's variable, which may have another name, and ``unmet`` says that it had
    no value for some observation.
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
    return xr.concat(parts, "row").assign_attrs(unmet=any(part.attrs["unmet"] for part in parts))


def _rows(ds: xr.Dataset, found: Comparison) -> xr.Dataset:
    observed, used = found.observed, found.observed.reason == 0
    unmet = np.isin(observed.reasons, [LAND, UNDERGROUND])[observed.reason].any()
    rows = xr.Dataset(
        {
            "ensemble": (("member", "row"), found.ensemble[:, used]),
            "spread": ("row", found.spread[used]),
            "value": ("row", observed.value[used]),
            "error": ("row", observed.error[used]),
        },
        attrs={"grid": observed.grid, "unmet": unmet, "turn": observed.turn},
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
    if normals is not None and normals.sizes["row"] != rows.sizes["row"]:
        raise ValueError(f"The climatology of {source.name!r} is missing at observations. Fill it.")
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
