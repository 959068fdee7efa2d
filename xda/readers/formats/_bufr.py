"""BUFR surface reports and soundings: a row for each report, or for each level of a sounding."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from types import ModuleType
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from xda._warnings import DataWarning, warn
from xda.readers._archives import check_size
from xda.readers._table import Field, Table, concatenate
from xda.readers.formats._eccodes import messages

_Row: TypeAlias = dict[str, Any]

# The data categories of the WMO's BUFR Table A.
_SURFACE, _SOUNDING = (0, 1), 2
_GRAVITY = 9.80665  # m/s2, which defines the geopotential metre

#: The variables, by ecCodes' names for the elements of Table B, which fixes their units.
_VARIABLES = {
    "airTemperature": ("air_temperature", "K"),
    "dewpointTemperature": ("dew_point_temperature", "K"),
    "relativeHumidity": ("relative_humidity", "%"),
    "windEastward": ("eastward_wind", "m s-1"),
    "windNorthward": ("northward_wind", "m s-1"),
    "stationPressure": ("surface_air_pressure", "Pa"),
    "pressureReducedToMeanSeaLevel": ("air_pressure_at_mean_sea_level", "Pa"),
    "oceanographicWaterTemperature": ("sea_surface_temperature", "K"),
    "horizontalVisibility": ("visibility_in_air", "m"),
    "totalSnowDepth": ("surface_snow_thickness", "m"),
    "geopotentialHeight": ("geopotential_height", "m"),
}
#: Other elements that hold the same, mostly in older templates.
_SYNONYMS = {
    "airTemperatureAt2M": "airTemperature",
    "dewpointTemperatureAt2M": "dewpointTemperature",
    "windDirectionAt10M": "windDirection",
    "windSpeedAt10M": "windSpeed",
    "u": "windEastward",
    "v": "windNorthward",
    "nonCoordinatePressure": "stationPressure",
    "nonCoordinateGeopotentialHeight": "geopotentialHeight",
    "nonCoordinateGeopotential": "geopotential",
    "heightOfStationGroundAboveMeanSeaLevel": "heightOfStation",
}
_CLOCK = ("year", "month", "day", "hour", "minute", "second")
_CALL_SIGNS = (
    "shipOrMobileLandStationIdentifier",
    "marineObservingPlatformIdentifier",
    "buoyOrPlatformIdentifier",
    "wigosLocalIdentifierCharacter",
    "stationOrSiteName",
)
_HEADER = {
    *(*_CLOCK, *_CALL_SIGNS, "blockNumber", "stationNumber"),
    *("latitude", "longitude", "heightOfStation"),
}
_AT_SURFACE = {*_VARIABLES, "windDirection", "windSpeed"} - {"geopotentialHeight"}
_AT_LEVEL = {
    *("pressure", "geopotentialHeight", "geopotential", "height"),
    *("timePeriod", "latitudeDisplacement", "longitudeDisplacement"),
    *("airTemperature", "dewpointTemperature", "relativeHumidity"),
    *("windDirection", "windSpeed", "windEastward", "windNorthward"),
}
_MESSAGE = re.compile(rb"BUFR(...)([\x02-\x04])", re.DOTALL)  # its length and its edition
_REPLICATION = "ReplicationFactor"  # ends the names of the elements that open a repeated block


def read(path: Path) -> Table:
    """The common quantities of all surface reports and soundings in the file."""
    rows: dict[str, list[_Row]] = {"surface": [], "pressure": [], "altitude": []}
    skipped: Counter[int] = Counter()
    unread: dict[str, None] = {}
    with messages(path, "BUFR") as (codes, handles):
        _check_sections(path.read_bytes())
        for handle in handles:
            category = codes.codes_get(handle, "dataCategory")
            if category not in (*_SURFACE, _SOUNDING):
                skipped[category] += 1
                continue
            wanted = _HEADER | (_AT_LEVEL if category == _SOUNDING else _AT_SURFACE)
            for report in _reports(codes, handle, wanted, unread):
                # The first of each name: later ones are of other sensors or periods.
                first = dict(reversed(report))
                if category != _SOUNDING:
                    rows["surface"].append(first)
                    continue
                header = {name: first[name] for name in _HEADER & set(first)}
                for level in _levels(report):
                    kind = "altitude" if pd.isna(level.get("pressure")) else "pressure"
                    rows[kind].append(header | level)
            check_size(8 * len(wanted) * sum(map(len, rows.values())), path, "it unpacks to over")
    tables = [_table(pd.DataFrame(found), kind) for kind, found in rows.items() if found]
    others = (
        f"{skipped.total():,} messages of the data categories {sorted(skipped)}, which xda does "
        "not read. Read them with pdbufr.read_bufr, and pass the DataFrame to open_obs."
    )
    if not any(table.fields for table in tables):
        raise ValueError(
            f"it is BUFR, but holds no values of surface reports or soundings. It has {others}"
            if skipped
            else "it is BUFR, but holds none of the quantities that xda reads. Read it with "
            "pdbufr.read_bufr, and pass the DataFrame to open_obs."
        )
    if skipped:
        warn(f"Besides surface reports and soundings, {path.name} has {others}", DataWarning)
    table = concatenate(tables)
    table.attrs = {"format": "BUFR", "variables_not_read": ", ".join(unread)}
    table.reasons = {(role, role): "the BUFR format" for role in ("time", "lat", "lon")}
    table.reasons |= {("vertical", name): "the BUFR format" for name in table.verticals}
    return table


def _check_sections(data: bytes) -> None:
    """Refuse a message whose sections do not add up. ecCodes may end the process on one."""
    end = 0
    while match := _MESSAGE.search(data, end):
        start, edition = match.start(), match[2][0]
        end, position = start + int.from_bytes(match[1]), match.end()
        flag = position + (9 if edition == 4 else 7)  # of the optional section 2
        has_local = int.from_bytes(data[flag : flag + 1]) >> 7
        sound = data[end - 4 : end] == b"7777"
        for shortest in (22 if edition == 4 else 17, *[4] * has_local, 9, 4):
            length = int.from_bytes(data[position : position + 3])
            position += length
            sound = sound and length >= shortest and position <= end - 4
        if not sound:
            raise OSError(f"the sections of the BUFR message at byte {start:,} do not add up")


def _reports(
    codes: ModuleType, handle: int, wanted: set[str], unread: dict[str, None]
) -> list[list[tuple[str, Any]]]:
    """For each subset, the ``wanted`` elements and the replication factors, in their order."""
    codes.codes_set(handle, "skipExtraKeyAttributes", 1)
    codes.codes_set(handle, "unpack", 1)
    # A compressed message lists each element once, with a value for each subset or one for all.
    compressed = codes.codes_get(handle, "compressedData")
    count = codes.codes_get(handle, "numberOfSubsets") if compressed else 0
    reports: list[list[tuple[str, Any]]] = [[] for _ in range(count)]
    absent = (codes.CODES_MISSING_DOUBLE, codes.CODES_MISSING_LONG, "")
    for key in _keys(codes, handle):
        if key == "subsetNumber" and not compressed:
            reports.append([])
        if not key.startswith("#") or "->" in key:  # the header, or an element's attribute
            continue
        name = key.rpartition("#")[2]
        name = _SYNONYMS.get(name, name)
        if name not in wanted and not name.endswith(_REPLICATION):
            unread[name] = None
            continue
        values = (
            codes.codes_get_array(handle, key) if compressed else [codes.codes_get(handle, key)]
        )
        for index, report in enumerate(reports if compressed else reports[-1:]):
            value = values[index % len(values)]
            report.append((name, np.nan if value in absent else value))
    return reports


def _keys(codes: ModuleType, handle: int) -> Iterator[str]:
    """The keys of a message, such as ``#3#pressure`` for its third pressure."""
    keys = codes.codes_bufr_keys_iterator_new(handle)
    try:
        while codes.codes_bufr_keys_iterator_next(keys):
            yield codes.codes_bufr_keys_iterator_get_name(keys)
    finally:
        codes.codes_bufr_keys_iterator_delete(keys)


def _levels(report: list[tuple[str, Any]]) -> list[_Row]:
    """The levels that hold a value. One ends where an element comes again, or a block opens."""
    levels: list[_Row] = [{}]
    for name, value in report:
        if name in levels[-1] or name.endswith(_REPLICATION):
            levels.append({})
        if name in _AT_LEVEL:
            levels[-1][name] = value
    measured = {*_VARIABLES, "windSpeed", "geopotential"}
    return [level for level in levels if any(pd.notna(level[n]) for n in measured & set(level))]


def _table(frame: pd.DataFrame, kind: str) -> Table:
    """The rows of one ``kind``: at the surface, or placed by pressure or by altitude."""

    def column(name: str, otherwise: Any = np.nan) -> np.ndarray:
        values = frame[name].to_numpy(float) if name in frame else np.full(len(frame), np.nan)
        return np.where(np.isnan(values), otherwise, values)

    table = Table(len(frame))
    # A balloon's levels state their time and position relative to its launch.
    dates = pd.to_datetime(pd.DataFrame({n: column(n) for n in _CLOCK[:3]}), errors="coerce")
    seconds = 3600 * column("hour") + 60 * column("minute", 0) + column("second", 0)
    times = dates + pd.to_timedelta(seconds + column("timePeriod", 0), unit="s")
    table.locate("time", "time", times.to_numpy("datetime64[us]"))
    for role, name in (("lat", "latitude"), ("lon", "longitude")):
        degrees = column(name) + column(f"{name}Displacement", 0)
        # To the digits that BUFR has, as decoding puts the South Pole just beyond -90.
        table.locate(role, role, degrees.round(5))

    speed, direction = column("windSpeed"), column("windDirection")
    # North is 360. A direction of 0 stands for calm or, with a speed, for a variable wind.
    direction = np.where(speed == 0, 0, np.where(direction == 0, np.nan, np.radians(direction)))
    derived = {
        "windEastward": -speed * np.sin(direction),
        "windNorthward": -speed * np.cos(direction),
        "geopotentialHeight": column("geopotential") / _GRAVITY,
    }
    values = {name: column(name, derived.get(name, np.nan)) for name in _VARIABLES}
    levels = None
    if kind == "pressure":
        levels, attrs = column("pressure"), {"standard_name": "air_pressure", "units": "Pa"}
    elif kind == "altitude":
        levels, attrs = column("height", values.pop("geopotentialHeight")), {"units": "m"}
    for name, observed in values.items():
        if not np.isnan(observed).all():
            standard_name, units = _VARIABLES[name]
            table.fields[name] = Field.of(
                observed, {"standard_name": standard_name, "units": units}
            )
    if levels is not None:
        levels = table.checked_levels(levels, required=True)
        table.locate(kind, "height" if kind == "altitude" else kind, levels, attrs)

    table.label("station", _stations(frame, 1000 * column("blockNumber") + column("stationNumber")))
    ground = {"standard_name": "surface_altitude", "units": "m"}
    table.label("heightOfStation", column("heightOfStation"), ground)
    table.label("windSpeed", speed, {"units": "m s-1"})
    return table


def _stations(frame: pd.DataFrame, numbers: np.ndarray) -> np.ndarray:
    """The WMO's five digits, or else the first other identifier that a report has."""
    names = pd.Series([None if np.isnan(n) else f"{n:05.0f}" for n in numbers], dtype=object)
    for key in (key for key in _CALL_SIGNS if key in frame):
        spelled = frame[key].dropna().map(lambda v: v.strip() if isinstance(v, str) else f"{v:.0f}")
        names = names.where(names.notna(), spelled)
    return names.to_numpy(object, na_value="")
