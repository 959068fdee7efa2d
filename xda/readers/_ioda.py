"""JEDI's IODA files: ``name@Group`` variables (version 1) or groups (versions 2 and 3)."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import xarray as xr

from xda.readers import _times
from xda.readers._flags import NCEP_GOOD
from xda.readers._options import ReadOptions
from xda.readers._raw import RawFile
from xda.readers._table import Field, Status, Table
from xda.state._coords import meaning

#: The outcome of JEDI's own checks, where the file has one, goes before the provider's mark.
_FLAG_GROUPS = {"EffectiveQC": (0,), "PreQC": NCEP_GOOD}
_DEFAULT_UNITS = {"depth": "m", "pressure": "Pa", "height": "m"}  # in order of preference


def gather(groups: Mapping[str, xr.Dataset], options: ReadOptions) -> RawFile | None:
    """The variables by ``Group/name`` in any layout, or None if the file is not IODA."""
    variables = {}
    for path, group in groups.items():
        for key, variable in group.variables.items():
            name, _, suffix = str(key).partition("@")
            variables[f"{suffix or path.strip('/')}/{name}"] = variable
    if not any(name.startswith("ObsValue/") for name in variables):
        return None
    return RawFile(variables, groups["/"].attrs, missing=options.missing_numbers)


def read(stored: RawFile, options: ReadOptions) -> Table:
    """One row per location, and one variable per channel."""
    if not {"MetaData/latitude", "MetaData/longitude"} <= set(stored.variables):
        raise ValueError("it is IODA, but its MetaData lack latitude or longitude.")
    lat, rows = stored.numbers("MetaData/latitude"), stored.dims("MetaData/latitude")
    table = Table(lat.size, attrs={"format": "IODA"})
    table.locate("latitude", "lat", lat)
    table.locate("longitude", "lon", stored.numbers("MetaData/longitude"))
    for name in _group(stored, "ObsValue"):
        if not stored.is_text(f"ObsValue/{name}"):
            table.fields |= dict(_channels(stored, name, rows, options))

    metadata = [n for n in _group(stored, "MetaData") if stored.dims(f"MetaData/{n}") == rows]
    _add_time(table, stored, metadata)
    _add_vertical(table, stored, metadata)
    for name in metadata:
        key = f"MetaData/{name}"
        if _role(name) is None and name not in table.fields:
            values = stored.text(key) if stored.is_text(key) else stored.numbers(key)
            table.label(name, values, stored.described(key))
    return table


def _group(stored: RawFile, group: str) -> list[str]:
    return [key.partition("/")[2] for key in stored.variables if key.startswith(f"{group}/")]


def _role(name: str) -> str | None:
    return "depth" if name == "depthBelowWaterSurface" else meaning(name)


def _add_time(table: Table, stored: RawFile, metadata: list[str]) -> None:
    name = next((name for name in ("dateTime", "datetime", "time") if name in metadata), None)
    if name is None:
        return
    times = stored.times(f"MetaData/{name}")
    if times.dtype.kind == "f" and "date_time" in stored.attrs:  # hours from the window's middle
        stamp = str(np.ravel(stored.attrs["date_time"])[0])
        origin = f"{stamp[:4]}-{stamp[4:6]}-{stamp[6:8]} {stamp[8:10]}:00"
        times = _times.from_cf(times, f"hours since {origin}", None, name)
    table.locate(name, "time", times)


def _add_vertical(table: Table, stored: RawFile, metadata: list[str]) -> None:
    for role, units in _DEFAULT_UNITS.items():
        for name in (name for name in metadata if _role(name) == role):
            values = stored.numbers(f"MetaData/{name}")
            if name not in table.fields and np.isfinite(values).any():
                attrs: dict[str, Any] = {"units": units} | stored.described(f"MetaData/{name}")
                attrs.setdefault("standard_name", "air_pressure" if role == "pressure" else role)
                table.locate(name, role, values, attrs)
                return


def _channels(
    stored: RawFile, name: str, rows: tuple[str, ...], options: ReadOptions
) -> Iterator[tuple[str, Field]]:
    """The variable ``name``, or ``name_<channel>`` for each of its channels."""
    dims = stored.dims(f"ObsValue/{name}")
    if dims[:1] != rows or len(dims) > 2:
        raise ValueError(f"ObsValue/{name} lies on {dims}, not on {rows} and perhaps channels.")
    whole = stored.field(f"ObsValue/{name}")

    def companion(group: str) -> np.ndarray | None:
        key = f"{group}/{name}"
        if key not in stored.variables:
            return None
        if stored.dims(key) != dims:
            raise ValueError(f"{key} lies on {stored.dims(key)}, but its values on {dims}.")
        return stored.numbers(key)

    if (error := companion("ObsError")) is not None:
        whole.set_error(error, stored.described(f"ObsError/{name}").get("units"), name=name)
    for group, good in _FLAG_GROUPS.items():
        if (codes := companion(group)) is not None:
            whole.reject(options.flags.refuse(codes, good=good), Status.quality_flag)
            break
    if len(dims) == 1:
        yield name, whole
        return
    numbers = np.arange(1, whole.values.shape[1] + 1)
    if f"/{dims[1]}" in stored.variables:
        stated = stored.numbers(f"/{dims[1]}")
        numbers = stated if np.unique(stated[stated > 0]).size == numbers.size else numbers
    for column, number in enumerate(numbers):
        error = None if whole.error is None else whole.error[:, column]
        part = Field(whole.values[:, column], whole.status[:, column].copy(), whole.attrs, error)
        yield f"{name}_{number:g}", part
