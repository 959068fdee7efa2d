"""The time zone of a table's times, from their heading, the next column or the header."""

from __future__ import annotations

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from xda._checks import listed
from xda._warnings import AssumptionWarning, warn
from xda.readers._raw import RawFile

_HOURS = {
    **dict.fromkeys(("UTC", "GMT", "UT", "Z", "WET"), 0.0),
    **{"NST": -3.5, "NDT": -2.5, "AST": -4, "ADT": -3, "EST": -5, "EDT": -4, "CST": -6, "CDT": -5},
    **{"MST": -7, "MDT": -6, "PST": -8, "PDT": -7, "AKST": -9, "AKDT": -8, "HST": -10},
    **{"CET": 1, "MEZ": 1, "CEST": 2, "MESZ": 2, "EET": 2, "EEST": 3, "JST": 9, "KST": 9},
    **{"AWST": 8, "ACST": 9.5, "AEST": 10, "AEDT": 11, "NZST": 12, "NZDT": 13},
}
#: North America shares these with Arabia, Australia, China, Malaysia and the Philippines.
_SHARED = {"AST", "EST", "CST", "MST", "PST"}
_OFFSET = r"([-+]?) ?(\d\d?)(?::?([0-5]\d)|(\.\d+))?"
_IN_HEADING = re.compile(
    rf"(?<![A-Za-z])((?i:UTC|GMT)( ?[-+] ?[\d:.]+)?|{'|'.join(z for z in _HOURS if len(z) > 2)}"
    r"|(?i:local|lst|ldt)|[A-Z]{1,2}[SD]T(?=\W*$)(?<!SST))(?![A-Za-z])"
)
_VARIABLE = re.compile(r"tz(_cd)?|time.?zone|(utc|gmt).?offset", re.IGNORECASE)
_HAS_OFFSET = re.compile(r".*\d:\d\d(\.\d+)? ?(Z|UTC|GMT|(UTC|GMT)?[-+]\d\d?(:?\d\d)?)")
_NONE = np.timedelta64(0, "s")


def named_in(heading: str) -> str | None:
    """The zone that a heading like ``Time (UTC+1)`` names."""
    match = _IN_HEADING.search(heading)
    return match and match[1]


def is_zone(word: str) -> bool:
    """Whether ``word`` is the abbreviation of a time zone."""
    return word in (*_HOURS, "LST") and len(word) > 2


def is_zone_name(name: str) -> bool:
    """Whether ``name`` is a usual name for a variable that holds a time zone."""
    return _VARIABLE.fullmatch(name) is not None


def offsets(stored: RawFile, used: Sequence[str], lon: str | None) -> np.ndarray | np.timedelta64:
    """How far the times made of the columns ``used`` are ahead of UTC."""
    if any(_states_offset(stored, name) for name in used):
        return _NONE
    headings = [f"{name} {stored.variables[name].encoding.get('heading', '')}" for name in used]
    zones = np.array([*filter(None, map(named_in, headings))][-1:], object)
    source, certain = used[-1], True
    if not zones.size:
        if (found := next(filter(is_zone_name, stored.variables), None)) is None:
            return _NONE
        source, zones = found, np.ravel(stored.variables[found].values)
        # A zone elsewhere in the row may describe the station, while the times are UTC.
        names = list(stored.variables)
        certain = not stored.dims(source) or names[names.index(source) - 1] in used
    codes, distinct = pd.factorize(zones)
    hours = np.array([*(_hours(str(zone).strip()) for zone in distinct), 0.0])
    if hours.any() and (np.isnan(hours).any() or not certain):
        warn(
            f"The times are taken as UTC, but {source!r} tells of {listed(distinct[:4])}. If they "
            "are local, subtract the zone's offset from the coordinate 'time' and any interval.",
            AssumptionWarning,
        )
        return _NONE
    west = lon is not None and bool((stored.degrees(lon, "lon") % 360 > 180).any())
    shared = _SHARED & set(distinct)
    if shared and not (west or "agency_cd" in stored.variables or len(distinct) > 1):
        warn(
            f"{source!r} is taken to mean the North American {listed(shared)}, and the "
            f"times are converted to UTC from {hours[0]:+g} hours.",
            AssumptionWarning,
        )
    return np.rint(3600 * hours[codes]).astype("timedelta64[s]")


def _states_offset(stored: RawFile, name: str) -> bool:
    """Whether the values are UTC whatever a heading says: Unix times, or text with an offset."""
    if stored.is_text(name):
        return stored.looks(name, _HAS_OFFSET)
    variable = stored.variables[name]
    if variable.dtype.kind == "M":
        return bool(variable.encoding.get("zoned"))
    return "1970" in str(stored.number_format(name))


def _hours(zone: str) -> float:
    if zone.upper() in _HOURS:
        return _HOURS[zone.upper()]
    match = re.fullmatch(rf"(?:UTC|GMT)? ?{_OFFSET}", zone, re.IGNORECASE)
    if match is None or int(match[2]) > 14:
        return np.nan
    hours = int(match[2]) + int(match[3] or 0) / 60 + float(match[4] or 0)
    return -hours if match[1] == "-" else hours
