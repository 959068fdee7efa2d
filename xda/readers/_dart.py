"""DART observation sequences (``obs_seq``) in their text form."""

from __future__ import annotations

import itertools
import re
from dataclasses import dataclass

import numpy as np

from xda._checks import listed
from xda._warnings import AssumptionWarning, warn
from xda.readers import _times
from xda.readers._flags import NCEP_GOOD
from xda.readers._options import ReadOptions
from xda.readers._table import PLACE, Field, Status, Table
from xda.readers.text._encoding import line_at

_MISSING = -888888.0
_USED = (0, 2)  # DART's own outcomes that mean "assimilated"
_HEADER = re.compile(
    rb"\s*obs_sequence\s+obs_(?:type|kind)_definitions\s+\d+\s(?P<types>.*?)"
    rb"num_copies:\s*(?P<copies>\d+)\s+num_qc:\s*(?P<checks>\d+)\s+"
    rb"num_obs:\s*(?P<count>\d+)\s+max_num_obs:\s*\d+[^\n]*\n(?P<names>.*?)"
    rb"first:\s*-?\d+\s+last:\s*-?\d+",
    re.DOTALL,
)
_RECORD = re.compile(rb"OBS +\d+\s")
_LOCATION_SIZES = {b"loc3d": 4, b"loc1d": 1}
_VERTICALS = {
    2: ("pressure", "pressure", {"standard_name": "air_pressure", "units": "Pa"}),
    3: ("height", "height", {"standard_name": "altitude", "units": "m"}),
    1: ("level", "level", {"standard_name": "model_level_number"}),
    4: ("scale_height", "level", {"positive": "up"}),
}
#: DART has one code for height and depth, and the type of observation tells them apart.
_OCEAN = re.compile(
    r"(ARGO|FLOAT|DRIFTER|GLIDER|MOORING|BOTTLE|[XT]?CTD|STD|[XMD]BT|APB|ADCP|FERRYBOX|HFRADAR)_"
    r"|.*(SALINITY|CURRENT|OCEAN|SEA_SURFACE|SEA_?WATER|CHLOROPHYLL|_SS[THS]$)|TEMPERATURE$"
)
_AIR = re.compile(
    r".*(SONDE|AIR|ACARS|AMDAR|GPS|METAR|SFC|_METER|SAT|WIND|RADAR|DOPPLER|PROFILER|LIDAR|HUMID"
    r"|DEWPOINT|ALTIMETER|RADIANCE|REFLECTIVITY|VORTEX|MESONET|COSMIC|PRESSURE|PRECIP|_TB$|CLOUD)"
)
_STANDARD_NAMES = {
    r"(\w+SONDE|AIRCRAFT|ACARS|AMDAR|AIRS|\w+_SFC)_TEMPERATURE": "air_temperature",
    r".*_U_WIND_COMPONENT": "eastward_wind",
    r".*_V_WIND_COMPONENT": "northward_wind",
}
_COLUMNS = ("value", "flag", "kind", "seconds", "days", "variance")


def recognises(data: bytes) -> bool:
    """Whether ``data`` is an observation sequence."""
    return re.match(rb"\s*obs_sequence\s", data) is not None


@dataclass(frozen=True)
class _Header:
    """What precedes the records."""

    types: dict[int, str]
    copies: list[str]
    checks: list[str]
    count: int
    end: int

    @classmethod
    def of(cls, data: bytes) -> _Header:
        first = _RECORD.search(data)
        match = _HEADER.match(data, 0, first.start() if first else len(data))
        if match is None:
            line = line_at(data, first.start() if first else len(data))
            raise ValueError(f"its obs_seq header, up to line {line}, is cut off or damaged.")
        copies, checks = int(match["copies"]), int(match["checks"])
        names = match["names"].decode().lower().split("\n")[:-1]
        if len(names) != copies + checks:
            names = [name for name in names if name.strip()]
        if len(names) != copies + checks:
            raise ValueError(
                f"line {line_at(data, match.start('copies'))} claims {copies} copies and {checks} "
                f"quality fields, but {len(names)} names follow."
            )
        types = {int(k): n.decode() for k, n in re.findall(rb"(\d+)\s+(\S+)", match["types"])}
        return cls(types, names[:copies], names[copies:], int(match["count"]), match.end())

    @property
    def value_at(self) -> int | None:
        """Which copy is the observation."""
        first = 0 if self.copies else None
        return next((i for i, name in enumerate(self.copies) if "observation" in name), first)

    @property
    def outcome_at(self) -> int | None:
        """Which quality field a run of DART has filled."""
        return next((i for i, name in enumerate(self.checks) if "dart" in name), None)


def read(data: bytes, options: ReadOptions) -> Table:
    """One row per observation, and one variable per type of observation."""
    header = _Header.of(data)
    records = _records(data, header)
    columns = dict(zip(_COLUMNS, records.T, strict=False))
    location = records[:, len(_COLUMNS) :]
    table = Table(len(records), attrs={"format": "DART obs_seq"}, names={"height"})
    for name in ("value", "variance"):
        columns[name][np.isin(columns[name], [_MISSING, *options.missing_numbers])] = np.nan
    good = NCEP_GOOD if header.outcome_at is None else _USED
    error = np.sqrt(np.maximum(columns["variance"], 0))

    # A negative kind observes that element of the state vector.
    kinds, rows = np.maximum(columns["kind"], -1), {}
    for kind in np.unique(kinds).astype(int).tolist():
        name, mine = "state" if kind < 0 else header.types.get(kind, ""), kinds == kind
        if not name:
            raise ValueError(
                f"observation {mine.argmax() + 1} is of type {kind}, which the header lacks."
            )
        observed = table.fields[name] = Field.of(np.where(mine, columns["value"], np.nan))
        observed.reject(options.flags.refuse(columns["flag"], good, name), Status.quality_flag)
        observed.set_error(np.where(mine, error, np.nan), name=name)
        for pattern, standard_name in _STANDARD_NAMES.items():
            if re.fullmatch(pattern, name):
                observed.attrs["standard_name"] = standard_name
        rows[name] = mine
    if (kinds < 0).any():
        table.locate("state_index", "axis", np.where(kinds < 0, -columns["kind"], np.nan))

    seconds = 86400 * columns["days"] + columns["seconds"]
    if location.shape[1] == 1:  # the low-order models have a ring for a domain, and no calendar
        table.locate("time", "time", seconds / 86400)
        table.locate("location", "axis", location[:, 0], {"period": 1.0})
    else:
        times = _times.from_cf(seconds, "seconds since 1601-01-01", "proleptic_gregorian", "time")
        table.locate("time", "time", times)
        _add_position(table, location, _in_the_sea(rows, location[:, 3] == 3, options))
    roles = {name: name for name in PLACE} | dict.fromkeys(table.verticals, "vertical")
    table.reasons = {(roles.get(name, "axis"), name): "the obs_seq format" for name in table.coords}
    return table


def _in_the_sea(
    rows: dict[str, np.ndarray], metres: np.ndarray, options: ReadOptions
) -> np.ndarray:
    """The rows whose level in ``metres`` is a depth. Unknown types go with the others."""
    ocean = [name for name in rows if _OCEAN.match(name)]
    unknown = [name for name in rows if name not in ocean and not _AIR.match(name)]
    air = len(rows) - len(ocean) - len(unknown)
    doubtful = [name for name in unknown if (rows[name] & metres).any()]
    if options.rename.get("height") == "depth" or (ocean and not air):
        ocean += unknown
    elif doubtful and "height" not in options.rename and bool(ocean) == bool(air):
        warn(
            f"The levels of {listed(doubtful)} are taken as heights, but DART writes depths "
            "the same way. Say which: rename={'height': 'depth'} or {'height': 'altitude'}.",
            AssumptionWarning,
        )
    return np.any([np.zeros(metres.size, bool), *(rows[name] for name in ocean)], axis=0)


def _add_position(table: Table, location: np.ndarray, ocean: np.ndarray) -> None:
    lon, lat, level, code = np.where(location == _MISSING, np.nan, location).T
    # Rounding keeps a pole, written in radians, from landing just beyond 90 degrees.
    table.locate("lat", "lat", np.degrees(lat).round(10))
    table.locate("lon", "lon", np.degrees(lon).round(10))
    below = ocean & (code == 3)
    if below.any():
        table.locate("depth", "depth", np.where(below, level, np.nan), {"units": "m"})
    for number, (name, role, attrs) in _VERTICALS.items():
        if (mine := (code == number) & ~below).any():
            table.locate(name, role, np.where(mine, level, np.nan), attrs)


def _records(data: bytes, header: _Header) -> np.ndarray:
    """_COLUMNS and the location of every record."""
    spans = [match.span() for match in _RECORD.finditer(data, header.end)]
    if len(spans) != header.count:
        raise ValueError(
            f"its header claims {header.count:,} observations, but it holds {len(spans):,} and "
            f"ends at line {line_at(data, len(data))}. It is cut off or was edited."
        )
    if not spans:
        raise ValueError("its header says that it holds no observations.")
    value_at, copies = header.value_at, len(header.copies)
    flag_at = copies + (header.outcome_at or 0) if header.checks else None
    obdef = copies + len(header.checks) + 3  # three links to other records come between
    records = np.empty(0)
    lengths: dict[bytes, int] = {}
    for row, ((_, start), (end, _)) in enumerate(itertools.pairwise([*spans, (len(data), 0)])):
        words = data[start:end].replace(b",", b" ").split()
        try:
            size = _location_size(words, obdef)
            kind = obdef + 3 + size
            # A type may add fields of its own before the time, but never has fewer than these.
            if words[kind - 1] != b"kind" or len(words) < kind + 4:
                raise IndexError
            if end == len(data) and len(words) < lengths.get(words[kind], 0):
                raise IndexError
            lengths[words[kind]] = min(len(words), lengths.get(words[kind], len(words)))
            picked = [b"nan" if at is None else words[at] for at in (value_at, flag_at)]
            picked += [words[kind], *words[-3:], *words[obdef + 2 : kind - 1]]
            records = records if row else np.empty((len(spans), len(picked)))
            records[row] = _floats(picked)
        except (IndexError, ValueError) as error:
            cause = (
                error if isinstance(error, ValueError) else "it is cut off or has a line too many"
            )
            raise ValueError(
                f"observation {row + 1}, line {line_at(data, start - 1)}: {cause}."
            ) from None
    return records


def _location_size(words: list[bytes], obdef: int) -> int:
    if words[obdef] != b"obdef":
        raise IndexError
    if (size := _LOCATION_SIZES.get(words[obdef + 1])) is None:
        raise ValueError(f"its location is {words[obdef + 1].decode()!r}, not loc3d or loc1d")
    return size


def _floats(words: list[bytes]) -> list[float]:
    try:
        return list(map(float, words))
    except ValueError:  # Fortran may write 1.0D+00
        return [float(re.sub(r"(?<=[\d.])[dD](?=[+-]?\d)", "e", word.decode())) for word in words]
