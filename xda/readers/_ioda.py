"""JEDI's IODA files: ``name@Group`` variables (version 1) or groups (versions 2 and 3)."""

from __future__ import annotations

import re
from collections.abc import Collection, Iterator, Mapping

import numpy as np
import xarray as xr

from xda._checks import listed
from xda._warnings import AssumptionWarning, warn
from xda.readers import _times
from xda.readers._flags import NCEP_GOOD
from xda.readers._options import ReadOptions
from xda.readers._raw import RawFile
from xda.readers._table import Field, Status, Table
from xda.readers.roles._levels import SampleRows
from xda.state._coords import meaning
from xda.state._units import Attrs

#: The provider's marks and their good codes. They count where JEDI's own checks have not run.
_MARKS = {"PreQC": NCEP_GOOD, "QualityMarker": NCEP_GOOD}
_DERIVED = ("DerivedObsValue/", "DerivedObsError/", "DerivedMetaData/")
_DEFAULT_UNITS = {"depth": "m", "pressure": "Pa", "height": "m"}  # in order of preference
_STANDARD_NAMES = {"depth": "depth", "pressure": "air_pressure", "height": "altitude"}


def gather(groups: Mapping[str, xr.Dataset], options: ReadOptions) -> RawFile | None:
    """The variables by ``Group/name`` in any layout, or None if the file is not IODA."""
    variables = {}
    for path, group in groups.items():
        for key, variable in group.variables.items():
            name, _, suffix = str(key).partition("@")
            variables[f"{suffix or path.strip('/')}/{name}"] = variable
    # As in JEDI, what a filter has derived replaces the whole variable of that name.
    for key in [key for key in variables if key.startswith(_DERIVED)]:
        variables[key.removeprefix("Derived")] = variables.pop(key)
    if not any(name.startswith("ObsValue/") for name in variables):
        return None

    def missing(key: str) -> list[float]:
        group, _, name = key.partition("/")
        called = "time" if name.lower() == "datetime" else name
        return options.missing_in(called if group == "MetaData" else key)

    return RawFile(variables, groups["/"].attrs, missing=missing)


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
    if not table.verticals:
        _take_observed_level(table)
    for role, name in (("lat", "latitude"), ("lon", "longitude")):
        table.reasons[role, f"MetaData/{name}"] = "the IODA format"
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
    if times.dtype.kind == "f" and "date_time" in stored.attrs:
        times = hours_from_analysis(times, stored, name)
    table.locate(name, "time", times)
    table.reasons["time", f"MetaData/{name}"] = "the IODA format"


def hours_from_analysis(hours: np.ndarray, stored: RawFile, name: str) -> np.ndarray:
    """Dates from hours after the attribute ``date_time``, which GSI writes as YYYYMMDDHH."""
    stamp = str(np.ravel(stored.attrs["date_time"])[0])
    origin = f"{stamp[:4]}-{stamp[4:6]}-{stamp[6:8]} {stamp[8:10]}:00"
    return _times.from_cf(hours, f"hours since {origin}", None, name)


def _add_vertical(table: Table, stored: RawFile, metadata: list[str]) -> None:
    for role in _DEFAULT_UNITS:
        for name in (name for name in metadata if _role(name) == role):
            values = stored.numbers(f"MetaData/{name}")
            if name not in table.fields and np.isfinite(values).any():
                _locate_level(table, name, role, values, stored.described(f"MetaData/{name}"))
                table.reasons["vertical", f"MetaData/{name}"] = "the IODA format"
                return


def _locate_level(table: Table, name: str, role: str, values: np.ndarray, attrs: Attrs) -> None:
    usual = {"units": _DEFAULT_UNITS[role], "standard_name": _STANDARD_NAMES[role]}
    table.locate(name, role, values, usual | dict(attrs))


def _take_observed_level(table: Table) -> None:
    """Converters of soundings list the level among the observed values."""
    columns = {name: coord.values for name, coord in table.coords.items()}
    columns |= {name: observed.values for name, observed in table.fields.items()}
    rows = SampleRows(columns.__getitem__, ["time"] if "time" in columns else [], ["lat", "lon"])
    for role in _DEFAULT_UNITS if len(table.fields) > 1 else ():
        for name in [name for name in table.fields if _role(name) == role]:
            values = columns[name]
            aloft = role == "pressure" and bool(((values > 1100) & (values < 5e4)).any())
            if role == "depth" or aloft or rows.is_profile(name, ordered=False):
                level = table.fields.pop(name)
                table.reject(level.status == Status.quality_flag, Status.position_flag)
                _locate_level(table, name, role, values, level.attrs)
                table.reasons["vertical", f"ObsValue/{name}"] = "its name and its values"
                return


def _quality_groups(stored: RawFile, name: str) -> dict[str, Collection[int]]:
    """The groups whose flags count for the variable ``name``, and their good codes."""
    groups = [key.partition("/")[0] for key in stored.variables if key.endswith(f"/{name}")]
    # One for each outer loop. The last has the final word.
    if outcomes := [group for group in groups if re.fullmatch(r"EffectiveQC\d*", group)]:
        return {max(outcomes, key=lambda group: int(group[11:] or 999)): (0,)}
    marks: dict[str, Collection[int]] = {g: good for g, good in _MARKS.items() if g in groups}
    if not marks and (others := [g for g in groups if re.search("QC|Quality|Flag", g)]):
        warn(
            f"The groups {listed(others)} are not applied, as their flags have no known meaning.",
            AssumptionWarning,
        )
    return marks


def _channels(
    stored: RawFile, name: str, rows: tuple[str, ...], options: ReadOptions
) -> Iterator[tuple[str, Field]]:
    """The variable ``name``, or ``name_<channel>`` for each of its channels."""
    dims = stored.dims(f"ObsValue/{name}")
    if dims[:1] != rows or len(dims) > 2:
        raise ValueError(f"ObsValue/{name} lies on {dims}, not on {rows} and perhaps channels.")
    whole = Field.of(stored.numbers(f"ObsValue/{name}"), stored.described(f"ObsValue/{name}"))

    def companion(group: str) -> np.ndarray | None:
        key = f"{group}/{name}"
        if key not in stored.variables:
            return None
        if stored.dims(key) != dims:
            raise ValueError(f"{key} lies on {stored.dims(key)}, but its values on {dims}.")
        return stored.numbers(key)

    if (error := companion("ObsError")) is not None:
        whole.set_error(error, stored.described(f"ObsError/{name}").get("units"), name=name)
    for group, good in _quality_groups(stored, name).items():
        if (codes := companion(group)) is not None:
            whole.reject(options.flags.refuse(codes, good, name), Status.quality_flag)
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
