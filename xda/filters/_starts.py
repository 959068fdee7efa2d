"""Forecasts from several starts, each of which meets the observations of its own valid times."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence

import numpy as np
import xarray as xr

from xda._warnings import collected, warn
from xda.backend._arrays import is_lazy
from xda.state._diagnostics import ROWS, without_diagnostics
from xda.state.conventions._forecasts import start_dim


def several_starts(ds: xr.Dataset, obs: xr.Dataset) -> Hashable | None:
    """The dimension of the starts, if ``ds`` has several of them and several leads."""
    return start_dim(ds, obs.coords) if isinstance(obs, xr.Dataset | xr.DataArray) else None


def analysed_apart(
    ds: xr.Dataset, dim: Hashable, analyse: Callable[[xr.Dataset], xr.Dataset]
) -> xr.Dataset:
    """The analysis of each start along ``dim``, with the diagnostics along it too."""
    ds = without_diagnostics(ds)
    parts, heard = [], []
    for i in range(ds.sizes[dim]):
        with collected() as held:
            parts.append(analyse(ds.isel({dim: [i]})))
        heard.append(held)
    # That a start has no observations is no news, if another has some.
    idle = [not is_lazy(part["obs_used"].data) and not part["obs_used"].any() for part in parts]
    news = [held for held, none in zip(heard, idle, strict=True) if not none] or heard
    for message, kind in {str(each): type(each) for held in news for each in held}.items():
        warn(message, kind)
    table = _departures_joined(parts, ds[dim].values)
    parts = [part.drop_dims(ROWS, errors="ignore") for part in parts]
    reported = [name for name in parts[0].coords if name not in ds.coords]
    result = xr.concat(parts, dim, data_vars="minimal", coords=reported, compat="override")
    return result.assign_coords(table)


def _departures_joined(
    results: Sequence[xr.Dataset], starts: np.ndarray
) -> dict[Hashable, xr.Variable]:
    """The departures that the ``results`` of the ``starts`` have kept, if any, as one table."""
    names = [name for name, coord in results[0].coords.items() if coord.dims == (ROWS,)]
    table = {n: xr.Variable.concat([each.variables[n] for each in results], ROWS) for n in names}
    if table:
        table["departures_init"] = xr.Variable(
            ROWS, starts.repeat([r.sizes[ROWS] for r in results])
        )
        table.pop("departures_analysis_time", None)  # a lead does not tell the starts apart
    return table


def compared_apart(
    ds: xr.Dataset, dim: Hashable, compare: Callable[[xr.Dataset], xr.Dataset]
) -> xr.Dataset:
    """The rows of each start along ``dim``, one after another, each labelled with its start."""
    parts = [compare(ds.isel({dim: [i]})) for i in range(ds.sizes[dim])]
    rows = xr.concat(parts, "obs")
    return rows.assign_coords(init=("obs", ds[dim].values.repeat(parts[0].sizes["obs"])))
