"""``xda inspect``: what a file holds, which variable got which role, and what is rejected."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xda.cli._flags import READING

_ORDER = (
    "time",
    "time offset",
    "lat",
    "lon",
    "vertical",
    "axis",
    "variable",
    "units",
    "error",
    "flag",
)


def inspect(obs: Sequence[str], reading: Mapping[str, Any]) -> list[str]:
    """Give the roles and the coordinates, and count each variable's values by status."""
    from xda.readers._detect import enough_memory
    from xda.readers._open import open_table
    from xda.readers._options import ReadOptions

    options = ReadOptions.checked(**{name: reading.get(name) for name in READING if name != "thin"})
    with enough_memory(", ".join(obs)):
        table = open_table(obs, options, reading.get("thin"))
        ds = table.dataset()
    lines = [f"{', '.join(obs)}: {ds.attrs['format']}, {ds.sizes['obs']:,} rows"]
    lines += ["", "Roles", *_roles(table.reasons)]
    width = max(len(str(name)) for name in ds.variables if not str(name).endswith("_status"))
    lines += ["", "Coordinates"]
    lines += [f"  {name:{width}}  {_extent(coord)}" for name, coord in ds.coords.items()]
    lines += ["", "Variables" if table.fields else "No observed variables"]
    for name in table.fields:
        first, *rest = _counts(ds, name)
        lines += [f"  {name:{width}}  {first}", *(f"  {'':{width}}  {line}" for line in rest)]
    if unread := ds.attrs.get("variables_not_read"):
        lines += ["", f"Not read, for lack of a time or place: {unread}"]
    return lines


def _roles(reasons: Mapping[tuple[str, str], str]) -> list[str]:
    """A line for each variable that has a role, and for each usual role that none has."""
    rows = [(role, name, why) for (role, name), why in reasons.items()]
    found = {role for role, _, _ in rows}
    rows += [(role, "none", "") for role in ("time", "lat", "lon", "vertical") if role not in found]
    rows.sort(key=lambda row: _ORDER.index(row[0]))
    left, middle = (max(len(row[column]) for row in rows) for column in (0, 1))
    return [f"  {role:{left}}  {name:{middle}}  {why}".rstrip() for role, name, why in rows]


def _counts(ds: xr.Dataset, name: str) -> list[str]:
    status = ds[f"{name}_status"]
    accepted, missing, *rejected = np.bincount(status, minlength=len(status.flag_values))
    error = f", error {_extent(ds[f'{name}_error'])}" if f"{name}_error" in ds else ""
    method = f" ({ds[name].attrs['cell_methods']})" if "cell_methods" in ds[name].attrs else ""
    extent = f": {_extent(ds[name])}{method}{error}" if accepted else ""
    lines = [f"{accepted:,} accepted{extent}"]
    lines += [
        f"{count:,} rejected: {reason.replace('_', ' ')}"
        for count, reason in zip(rejected, status.flag_meanings.split()[2:], strict=True)
        if count
    ]
    return lines + ([f"{missing:,} rows without a value"] if missing else [])


def _extent(column: xr.DataArray) -> str:
    values = column.values[~pd.isna(column.values)]
    if not values.size:
        return "none"
    if values.dtype.kind in "UT" or any(isinstance(value, str) for value in values[[0, -1]]):
        return f"{pd.unique(values).size:,} distinct"
    low, high = (
        f"{end:.6g}" if values.dtype.kind in "iuf" else str(end)[:19].replace("T", " ")
        for end in (values.min(), values.max())
    )
    return f"{low if low == high else f'{low} to {high}'} {column.attrs.get('units', '')}".rstrip()
