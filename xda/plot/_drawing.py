"""What the plots share: axes, labels and colours."""

from __future__ import annotations

import textwrap
from collections.abc import Hashable, Iterable
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from xda._checks import listed, optional
from xda.state._coords import field_names, find, find_member_dim, meaning, promote
from xda.state._diagnostics import without_diagnostics
from xda.state._units import is_difference
from xda.verify._gridded import FieldEstimate

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.axis import Axis


def subplots(*args: Any, **options: Any) -> Any:
    """A new figure and its axes."""
    return optional("matplotlib.pyplot", "plot").subplots(*args, layout="constrained", **options)


def axes(ax: Axes | None, width: float = 7.5, height: float = 3.2) -> Axes:
    """``ax``, or the axes of a new figure of this size in inches."""
    return subplots(figsize=(width, height))[1] if ax is None else ax


def chosen(ds: xr.Dataset, variable: Hashable | None) -> Hashable:
    """``variable``, or the only one that there is."""
    names = field_names(ds)
    if variable is None and len(names) == 1:
        return names[0]
    if variable is None or variable not in ds.data_vars:
        raise ValueError(f"Name the variable to plot: one of {listed(names)}.")
    return variable


def estimate_of(
    ds: xr.Dataset, variable: Hashable | None, member_dim: Hashable | None
) -> FieldEstimate:
    """The mean and spread of the variable to plot."""
    ds = promote(without_diagnostics(ds))
    return FieldEstimate.of(ds, chosen(ds, variable), find_member_dim(ds, member_dim))


def narrowed(field: xr.DataArray, dims: Iterable[Hashable], what: str) -> xr.DataArray:
    """``field`` on ``dims`` alone, in memory. Any other dimension must have one entry."""
    dims = list(dims)
    others = [dim for dim in field.dims if dim not in dims]
    if long := [dim for dim in others if field.sizes[dim] > 1]:
        raise ValueError(
            f"{what} has no room for the dimension {listed(long)}. Select first, as in "
            f"ds.isel({', '.join(f'{dim}=0' for dim in long)})."
        )
    return field.squeeze(others).transpose(*dims).compute()


def escaped(text: object) -> str:
    """``text`` such that matplotlib does not read it as mathematics."""
    return str(text).replace("$", r"\$")


def name_of(field: xr.DataArray) -> str:
    """The most readable name that ``field`` has."""
    standard_name = str(field.attrs.get("standard_name", "")).replace("_", " ")
    return escaped(field.attrs.get("long_name") or standard_name or field.name)


def label(field: xr.DataArray, name: str | None = None) -> str:
    """The name and units of ``field``, for an axis."""
    units = escaped(field.attrs.get("units", ""))
    if meaning(field.name, field.attrs) in ("lat", "lon") and (units or "deg").startswith("deg"):
        units = "°N" if meaning(field.name, field.attrs) == "lat" else "°E"
    name = name or name_of(field)
    return textwrap.fill(name if units in ("", "1") else f"{name} [{units}]", 32)


def place_of(field: xr.DataArray) -> str:
    """Where and when ``field`` was selected, for a title."""
    parts, now = [], find(field, "time")
    for name, coord in field.coords.items():
        timely = coord.dtype.kind in "Mm" or meaning(name, coord.attrs) == "time"
        if coord.ndim or (timely and name not in (now, "init")) or "forecast" in str(name):
            continue
        value = coord.values[()]
        if coord.dtype.kind == "f":
            value = f"{round(float(value), 4) + 0.0:g}"
        elif coord.dtype.kind == "M":
            value = pd.Timestamp(value).round("s")
        parts.append(f"{name} = {str(value).removesuffix(' 00:00:00')}")
    return escaped(textwrap.shorten(", ".join(parts), 80))


def colours(*arrays: xr.DataArray, difference: bool = False) -> dict[str, Any]:
    """A colour map and limits: diverging about zero for differences and anomalies."""
    difference = difference or is_difference(*(array.attrs for array in arrays))
    values = np.concatenate([np.ravel(array) for array in arrays])
    values = values[np.isfinite(values)]
    low, high = np.quantile(values, [0.002, 0.998]) if values.size else (0.0, 0.0)
    if difference or min(-low, high) > 0.5 * max(-low, high):
        limit = max(-low, high) or np.abs(values).max(initial=0.0) or 1.0
        return {"cmap": "RdBu_r", "vmin": -limit, "vmax": limit}
    return {"cmap": "viridis", "vmin": low, "vmax": high}


def drawable(coord: xr.DataArray, like: xr.DataArray | None = None) -> np.ndarray:
    """``coord`` for the axis of ``like``. A model calendar is drawn in years, durations in days."""
    times = np.asarray(coord)
    if times.dtype.kind == "m":
        return times / np.timedelta64(1, "D")
    if times.dtype.kind == "M" and like is not None and like.dtype.kind == "O":
        times = pd.DatetimeIndex(times).to_pydatetime()
    if times.dtype.kind != "O":
        return times
    starts = [t.replace(month=1, day=1, hour=0, minute=0, second=0) for t in times]
    years = zip(times, starts, strict=True)
    return np.array([t.year + (t - s) / (s.replace(year=s.year + 1) - s) for t, s in years])


def legend(ax: Axes) -> None:
    """A legend beside ``ax``, where it hides no data, if there is anything to tell apart."""
    if len(ax.lines) + len(ax.collections) > 1:
        ax.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False, fontsize="small")


def label_time(axis: Axis, times: xr.DataArray) -> None:
    """Give ``axis`` the label and ticks that suit ``drawable(times)``."""
    if times.dtype.kind == "M":
        dates = optional("matplotlib.dates", "plot")
        axis.set_major_formatter(dates.ConciseDateFormatter(axis.get_major_locator()))
    else:
        axis.set_label_text({"O": "year", "m": "days"}.get(times.dtype.kind) or label(times))
