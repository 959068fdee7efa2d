"""Each observation beside what an ensemble says there, and why it would be left out."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xda.backend._arrays import to_host
from xda.backend._blocks import is_deferred
from xda.filters._analysis import Fields
from xda.filters._correction import fails_background
from xda.filters._options import Options
from xda.obs._locate import ROW
from xda.obs._observed import LAND, ObsError, Observed, as_dataset, tabulate, with_coordinates
from xda.obs._operator import apply_operator, interpolate
from xda.obs._windows import to_states
from xda.state._coords import find_member_dim, time_dim
from xda.state._diagnostics import without_diagnostics


@dataclass(frozen=True)
class Comparison:
    """The observations of one variable, and the state there: NaN in rows that are left out."""

    observed: Observed
    ensemble: np.ndarray  # (members, rows); one member if the state has none
    spread: np.ndarray


def _at_rows(fields: Fields, name: Hashable, observed: Observed) -> np.ndarray:
    usable = np.flatnonzero(observed.reason == 0)
    usable = usable[np.argsort(observed.slot[usable], kind="stable")]
    slots, firsts = np.unique(observed.slot[usable], return_index=True)
    ensemble = fields.ensemble(name)
    parts = [
        interpolate(fields.array(name, slot), observed.stencil.rows(rows), ensemble)
        for slot, rows in zip(slots, np.split(usable, firsts[1:]), strict=False)
    ]
    if any(map(is_deferred, parts)):
        import dask

        parts = list(dask.compute(*parts))
    values = np.full((len(ensemble.labels), observed.value.size), np.nan)
    if parts:
        values[:, usable] = np.concatenate([to_host(part) for part in parts], axis=1)
    return values


def compare(ds: xr.Dataset, obs: xr.Dataset, options: Options) -> list[Comparison]:
    """``ds`` at the observations of each variable. It need not be an ensemble."""
    ds = without_diagnostics(ds)
    member, time = find_member_dim(ds, options.member_dim), time_dim(ds)
    time = None if time == member else time
    seen = ds if options.operator is None else apply_operator(options.operator, ds, member)
    fields, limit = Fields.of(seen, member, time), options.rules.background_check
    obs = with_coordinates(as_dataset(obs), fields.grid)
    table = tabulate(obs, fields.grid, options.obs_error, need_error=limit is not None)
    to_states(table, obs, ds, time, options.window)
    comparisons = []
    for observed in table:
        ensemble = _at_rows(fields, observed.name, observed)
        observed.leave_out(np.isnan(ensemble[0]), LAND)
        spread = np.full(observed.value.size, np.nan)
        if len(ensemble) > 1:
            spread = ensemble.std(axis=0, ddof=1)
        elif (name := f"{observed.name}_spread") in seen:
            spread = _at_rows(
                Fields.of(seen.drop_vars([observed.name]), None, time), name, observed
            )[0]
        if limit is not None:
            innovation, variance = (
                observed.value - ensemble.mean(axis=0),
                np.nan_to_num(spread) ** 2,
            )
            failed = fails_background(innovation, variance, observed.error, limit)
            observed.leave_out(failed, "failed the background check")
        comparisons.append(Comparison(observed, ensemble, spread))
    return comparisons


def _rows(comparison: Comparison) -> xr.Dataset:
    observed, mean = comparison.observed, comparison.ensemble.mean(axis=0)
    units = {key: value for key, value in observed.grid.attrs.items() if key == "units"}
    columns = {
        "value": (observed.value, "observed value"),
        "error": (observed.error, "standard deviation of the observation error"),
        "mean": (mean, "ensemble mean at the observation"),
        "spread": (comparison.spread, "ensemble standard deviation at the observation"),
        "departure": (observed.value - mean, "observation minus ensemble mean"),
    }
    rows = xr.Dataset(
        {k: ("obs", v, {"long_name": about} | units) for k, (v, about) in columns.items()}
    )
    rows["used"] = "obs", observed.reason == 0
    rows["reason"] = "obs", np.array(observed.reasons, dtype=object)[observed.reason]
    rows.coords["variable"] = "obs", np.full(mean.size, str(observed.name), dtype=object)
    for name, coord in observed.rows.coords.variables.items():
        key = f"{name}_label" if name == "obs" or name in rows.variables else name
        attrs = {k: v for k, v in coord.attrs.items() if k != "bounds"}
        rows.coords[key] = "obs", coord.set_dims({ROW: mean.size}).values.copy(), attrs
    return rows


def departures(
    ds: xr.Dataset,
    obs: xr.Dataset,
    obs_error: ObsError,
    operator: Any,
    window: Any,
    background_check: float | None,
    member_dim: Hashable | None,
) -> xr.Dataset:
    """One row for each observation of each variable."""
    options = Options.checked(
        obs_error=obs_error,
        operator=operator,
        window=window,
        background_check=background_check,
        member_dim=member_dim,
    )
    parts = [_rows(comparison) for comparison in compare(ds, obs, options)]
    known = {name: c for part in parts for name, c in part.coords.variables.items()}
    for part in parts:
        for name in known.keys() - part.coords.keys():  # such as the depth of a surface value
            blank = pd.Series(known[name].values[:0]).reindex(range(part.sizes["obs"]))
            part.coords[name] = "obs", blank.to_numpy(), known[name].attrs
    return xr.concat(parts, "obs", combine_attrs="drop_conflicts")
