"""The time zone that a file gives its times: in their heading, the next column or the header."""

from __future__ import annotations

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from xda._checks import listed
from xda._warnings import AssumptionWarning, warn
from xda.readers._raw import RawFile
from xda.readers._times import has_origin
from xda.readers._timezones import offset_hours

_HOURS = {
    **dict.fromkeys(("UTC", "GMT", "UT", "Z", "WET"), 0.0),
    **{"NST": -3.5, "NDT": -2.5, "AST": -4, "ADT": -3, "EST": -5, "EDT": -4, "CST": -6, "CDT": -5},
    **{"MST": -7, "MDT": -6, "PST": -8, "PDT": -7, "AKST": -9, "AKDT": -8, "HST": -10},
    **{"CET": 1, "MEZ": 1, "CEST": 2, "MESZ": 2, "EET": 2, "EEST": 3, "JST": 9, "KST": 9},
    **{"AWST": 8, "ACST": 9.5, "AEST": 10, "AEDT": 11, "NZST": 12, "NZDT": 13},
}
#: North America shares these with Arabia, Australia, China, Malaysia and the Philippines.
_SHARED = {"AST", "EST", "CST", "MST", "PST"}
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
            f"The times are taken as UTC, but {source!r} tells of {listed(distinct[:4])}. "
            + _remedy(str(distinct[0])),
            AssumptionWarning,
        )
        return _NONE
    west = lon is not None and bool((stored.degrees(lon, "lon") % 360 > 180).any())
    shared = _SHARED & set(distinct)
    if shared and not (west or "agency_cd" in stored.variables or len(distinct) > 1):
        warn(
            f"{source!r} is taken to mean the North American {listed(shared)}, and the "
            f"times are converted to UTC from {hours[0]:+g} hours. To overrule, pass timezone=.",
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


def carry_offset(stored: RawFile, name: str) -> np.ndarray:
    """For each time in ``name``, or for all at once, whether it has an offset of its own."""
    variable = stored.variables[name]
    if "zoned" in variable.encoding and variable.dtype.kind == "M":
        return np.asarray(variable.encoding["zoned"])
    if stored.is_text(name):
        codes, distinct = pd.factorize((words := stored.text(name)).ravel())
        zoned = np.array([_HAS_OFFSET.fullmatch(word) is not None for word in distinct], bool)
        return zoned[codes].reshape(words.shape)
    if has_origin(units := str(variable.encoding.get("units") or stored.time_units(name))):
        return np.asarray(_HAS_OFFSET.fullmatch(units) is not None)
    return np.asarray(variable.dtype.kind != "M" and _states_offset(stored, name))


def warn_of_unused(stored: RawFile, time: str) -> None:
    """Tell of a zone in the attributes of a file or of its ``time``. CF knows no such attribute."""
    attrs = stored.variables[time].attrs
    stated = [
        str(v) for key, v in (*attrs.items(), *stored.attrs.items()) if is_zone_name(str(key))
    ]
    stated += filter(None, [named_in(str(attrs.get("long_name", "")))])
    zones = [zone for zone in stated[:1] if _hours(zone.strip()) != 0 and "UTC" not in zone.split()]
    if zones and not carry_offset(stored, time).all():
        warn(
            f"The times are taken as UTC, but an attribute tells of {zones[0]!r}. "
            + _remedy(zones[0]),
            AssumptionWarning,
        )


def _remedy(zone: str) -> str:
    example = zone if re.fullmatch(r"[A-Z]\w+/[A-Z][\w/]+", zone) else "+01:00"
    return f"If they are local, name their zone, as in timezone={example!r}. Else pass 'UTC'."


def _hours(zone: str) -> float:
    return _HOURS[zone.upper()] if zone.upper() in _HOURS else offset_hours(zone)
