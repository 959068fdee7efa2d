"""What the commands do. Each returns the lines to print."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

import xda


def inspect(obs: Sequence[str], reading: Mapping[str, Any]) -> list[str]:
    """Describe the coordinates, and count each variable's values by status."""
    ds = xda.open_obs(obs, **reading)
    lines = [f"{', '.join(obs)}: {ds.attrs['format']}, {ds.sizes['obs']:,} rows", "", "Coordinates"]
    width = max(len(str(name)) for name in ds.variables if not str(name).endswith("_status"))
    lines += [f"  {name:{width}}  {_extent(coord)}" for name, coord in ds.coords.items()]
    names = [str(name) for name in ds.data_vars if f"{name}_status" in ds.data_vars]
    lines += ["", "Variables" if names else "No observed variables"]
    for name in names:
        status = ds[f"{name}_status"]
        accepted, missing, *rejected = np.bincount(status, minlength=len(status.flag_values))
        error = f", error {_extent(ds[f'{name}_error'])}" if f"{name}_error" in ds else ""
        extent = f": {_extent(ds[name])}{error}" if accepted else ""
        lines.append(f"  {name:{width}}  {accepted:,} accepted{extent}")
        reasons = status.flag_meanings.split()[2:]
        left_out = [
            f"{count:,} rejected: {reason.replace('_', ' ')}"
            for count, reason in zip(rejected, reasons, strict=True)
            if count
        ]
        left_out += [f"{missing:,} rows without a value"] if missing else []
        lines += [f"  {'':{width}}  {line}" for line in left_out]
    if unread := ds.attrs.get("variables_not_read"):
        lines += ["", f"Not read, for lack of a time or place: {unread}"]
    return lines


def _extent(column: xr.DataArray) -> str:
    values = column.values[~pd.isna(column.values)]
    if not values.size:
        return "none"
    if isinstance(values[0], str):
        return f"{pd.unique(values).size:,} distinct"
    low, high = (
        f"{end:.6g}" if values.dtype.kind in "iuf" else str(end)[:19].replace("T", " ")
        for end in (values.min(), values.max())
    )
    return f"{low if low == high else f'{low} to {high}'} {column.attrs.get('units', '')}".rstrip()
