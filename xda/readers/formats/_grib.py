"""GRIB 1 and 2: each point of each field is a row, at the time for which the field is valid."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import dataclass
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd

from xda._warnings import AssumptionWarning, warn
from xda.readers._archives import check_size
from xda.readers._table import INTERVAL, Field, Table, concatenate
from xda.readers.formats._eccodes import messages

#: By ecCodes' type of level: the coordinate's name, which is also its role, and its attributes.
_LEVELS = {
    "isobaricInhPa": ("pressure", {"standard_name": "air_pressure", "units": "hPa"}),
    "heightAboveGround": ("height", {"standard_name": "height", "units": "m"}),
    "heightAboveSea": ("altitude", {"standard_name": "altitude", "units": "m"}),
    "depthBelowSea": ("depth", {"units": "m"}),
}
_METHODS = {"accum": "sum", "avg": "mean", "max": "maximum", "min": "minimum"}
_ALONG_GRID = {"eastward_wind": "x_wind", "northward_wind": "y_wind"}
_NO_VALUE = 3e38  # the default, 9999, could be a height or a pressure


@dataclass(frozen=True)
class _Rows:
    """Where and when a field is valid. Fields that agree in this share their rows."""

    grid: str
    reference_time: str
    start: np.datetime64
    end: np.datetime64
    level_type: str
    level: float
    member: int


def read(path: Path) -> Table:
    """One variable for each parameter, named as cfgrib names it."""
    places: dict[str, list[np.ndarray]] = {}
    fields: list[tuple[str, _Rows, Field]] = []
    points = 0
    with messages(path, "GRIB") as (codes, handles):
        for handle in handles:
            message = _Message(codes, handle)
            points += message.get("numberOfDataPoints")
            check_size(8 * points, path, "its fields claim at least")
            rows = message.rows()
            if rows.grid not in places:
                places[rows.grid] = message.places()
            fields.append((message.name(), rows, message.field()))
    if any(field.attrs.get("standard_name") == "x_wind" for _, _, field in fields):
        warn(
            "The winds in this GRIB file point along its grid, and not east and north. Turn them "
            "before you compare them with a state on another grid.",
            AssumptionWarning,
        )
    table = concatenate(_tables(fields, places))
    table.attrs = {"format": "GRIB"}
    table.reasons = {(role, role): "the GRIB format" for role in ("time", "lat", "lon")}
    table.reasons |= {("vertical", name): "the GRIB format" for name in table.verticals}
    return table


def _tables(
    fields: list[tuple[str, _Rows, Field]], places: dict[str, list[np.ndarray]]
) -> list[Table]:
    """One table for each set of rows."""
    level_types, methods = defaultdict(set), defaultdict(set)
    for name, rows, field in fields:
        level_types[name].add(rows.level_type)
        methods[name].add(field.attrs.get("cell_methods"))
    layered = {rows.level_type for _, rows, _ in fields if rows.level}
    has_members = len({rows.member for _, rows, _ in fields}) > 1
    has_intervals = any(rows.start != rows.end for _, rows, _ in fields)

    def empty(rows: _Rows) -> Table:
        lat, lon = places[rows.grid]
        table = Table(lat.size)
        table.locate("time", "time", np.full(lat.size, rows.end))
        table.locate("lat", "lat", lat)
        table.locate("lon", "lon", lon)
        levels = np.full(lat.size, rows.level)
        if rows.level_type in _LEVELS:
            name, attrs = _LEVELS[rows.level_type]
            table.locate(name, "height" if name == "altitude" else name, levels, attrs)
        elif rows.level_type in layered:
            table.locate(rows.level_type, "axis", levels)
        if has_members:
            table.locate("number", "axis", np.full(lat.size, rows.member))
        for name, time in zip(INTERVAL, (rows.start, rows.end), strict=True):
            if has_intervals:
                table.label(name, np.full(lat.size, time))
        return table

    tables: dict[_Rows, list[Table]] = defaultdict(list)
    for name, rows, field in fields:
        method = field.attrs.get("cell_methods", "").removeprefix("time: ")
        suffixes = [rows.level_type] * (len(level_types[name]) > 1)
        suffixes += [method] * bool(method and len(methods[name]) > 1)
        name = "_".join([name, *suffixes])
        # A field may come again, with a difference that only some other key shows.
        table = next((table for table in tables[rows] if name not in table.fields), None)
        if table is None:
            tables[rows].append(table := empty(rows))
        table.fields[name] = field
    return [table for alike in tables.values() for table in alike]


@dataclass
class _Message:
    codes: ModuleType
    handle: int

    def get(self, key: str, kind: type | None = None, default: Any = None) -> Any:
        if not self.codes.codes_is_defined(self.handle, key):
            return default
        return self.codes.codes_get(self.handle, key, kind)

    def name(self) -> str:
        if (name := self.get("cfVarName")) not in ("unknown", "~"):
            return name
        keys = ("discipline", "parameterCategory", "parameterNumber", "indicatorOfParameter")
        return "_".join(
            ["parameter", *(str(n) for k in keys if (n := self.get(k, int)) is not None)]
        )

    def rows(self) -> _Rows:
        valid = f"{self.get('validityDate'):08}{self.get('validityTime'):04}"
        end = pd.to_datetime(valid, format="%Y%m%d%H%M").to_datetime64().astype("datetime64[us]")
        seconds = 0
        if self.get("stepType") in _METHODS:
            self.codes.codes_set(self.handle, "stepUnits", "s")
            seconds = self.get("endStep", int) - self.get("startStep", int)
        level_type, level = self.get("typeOfLevel"), self.get("level", float, 0.0)
        if level_type == "isobaricInPa":
            level_type, level = "isobaricInhPa", level / 100
        return _Rows(
            self.get("md5GridSection"),
            f"{self.get('dataDate')} {self.get('dataTime')}",
            end - np.timedelta64(seconds, "s"),
            end,
            level_type,
            level,
            self.get("number", int, 0),
        )

    def places(self) -> list[np.ndarray]:
        """The latitude and the longitude of each value."""
        try:
            return [self.codes.codes_get_array(self.handle, k) for k in ("latitudes", "longitudes")]
        except self.codes.CodesInternalError:
            raise ValueError(
                f"it is GRIB on a grid of type {self.get('gridType')!r}, for which ecCodes gives "
                "no positions. Interpolate it to latitudes and longitudes first."
            ) from None

    def field(self) -> Field:
        self.codes.codes_set(self.handle, "missingValue", _NO_VALUE)
        values = self.codes.codes_get_values(self.handle)
        values[values == _NO_VALUE] = np.nan
        if self.get("alternativeRowScanning"):  # ecCodes lists the positions all one way
            lines = values.reshape(
                -1, self.get("Nj" if self.get("jPointsAreConsecutive") else "Ni")
            )
            lines[1::2] = lines[1::2, ::-1]
        keys = {"units": "units", "standard_name": "cfName", "long_name": "name"}
        attrs = {name: self.get(key) for name, key in keys.items()}
        attrs = {name: text for name, text in attrs.items() if text not in ("unknown", "~", None)}
        # On a grid of latitudes and longitudes, both directions are the same.
        turned = not self.get("gridType").startswith(("regular", "reduced", "mercator"))
        if turned and self.get("uvRelativeToGrid") and attrs.get("standard_name") in _ALONG_GRID:
            attrs["standard_name"] = _ALONG_GRID[attrs["standard_name"]]
        if (method := _METHODS.get(self.get("stepType"))) is not None:
            attrs["cell_methods"] = f"time: {method}"
        return Field.of(values, attrs)
