"""The place, time, units and fill value that the lines above a table state for all its rows."""

from __future__ import annotations

import re
from collections.abc import Iterator
from dataclasses import replace

from xda._checks import listed
from xda._warnings import AssumptionWarning, DataWarning, warn
from xda.readers import _times
from xda.readers._options import ReadOptions
from xda.readers._table import PLACE
from xda.readers.roles._names import says, words
from xda.readers.text import _cells
from xda.readers.text._encoding import first_lines
from xda.readers.text._header import Header, as_units
from xda.readers.text._sheet import Sheet
from xda.state._coords import meaning

_KEYS = {
    "lat": "lat|latitude",
    "lon": "lon|long|longitude",
    "date": "date|date time|datetime|time",
    "time zone": "time ?zone|tz",
    "units": "(measurement )?units?( measure(ment)?)?",
    "missing": "missing( data)?( values?| code| flag)?|fill ?value|no ?data( value)?|bad flag",
}
_PLAIN = (
    *("station", "site", "nmea", "gps", "start", "launch", "cast", "decimal", "degrees", "deg"),
    *("dd", "north", "east", "south", "west", "n", "e", "s", "w", "utc", "gmt", "wgs", "84"),
    "of",
)
_LOCAL = re.compile(rb"(?i:local (standard |solar )?time(?! ?zone))|\bLST\b(?=\))")
_LATITUDE = re.compile(rb"(?i)\blat(itude)?\b[^\n\d]{0,20}\d")
# Brackets that start with a digit hold a height or a footnote.
_LEGEND = re.compile(
    r"\W*(?P<name>\w[\w-]*)[\s:=,;][^()\[\]]*[(\[](?!\d)(?P<units>[^()\[\]]+)[)\]]"
)
_PAIR = re.compile(
    r"([A-Za-z](?:[\w \[\]°/.]|\([^)]*\))*?) *[:=]\s*([^\s,;=].*?)"
    r"(?=\s*(?:[,;\t]\s*[A-Za-z]|\s[A-Za-z]{3,} *[:=]|[,;\t]*$))"
)


def facts(sheet: Sheet, header: Header) -> dict[str, str]:
    """What is stated once: a key of ``_KEYS``, or ``clock``, with its value.

    ``unread position`` says that a latitude is spoken of in a form that was not understood.
    """
    found: dict[str, list[str]] = {}
    for key, value in _pairs(sheet, header):
        bare = key if says(key, "time|date") else key.partition("(")[0]
        said = " ".join(word for word in words(bare) if word not in _PLAIN)
        value = " ".join(value.split())
        fact = next((fact for fact, names in _KEYS.items() if re.fullmatch(names, said)), None)
        if fact in ("lat", "lon"):
            value = _degrees(key, value)
        elif fact == "date" and not (_times.DATE.fullmatch(value) or re.fullmatch(r"\d{8}", value)):
            fact = "clock" if re.fullmatch(r"\d{4}|\d{6}|\d\d?:\d\d.*", value) else None
        elif fact == "missing" and not _cells.is_number(value):
            fact = None
        elif fact == "units":
            value = as_units(value) or value
        elif says(key, "utc offset"):
            fact = "time zone"
        if fact and value and value not in found.setdefault(fact, []):
            found[fact].append(value)
    if len(found.get("lat", ())) > 1 or len(found.get("lon", ())) > 1:
        warn(
            "The lines above the table state several positions, so none is given to its rows.",
            DataWarning,
        )
    stated = {fact: values[0] for fact, values in found.items() if len(values) == 1}
    if "date" not in stated and _LOCAL.search(sheet.data, 0, sheet.offset(header.line)):
        stated.setdefault("time zone", "local time")
    located = "lat" in stated and "lon" in stated
    # A date with no position is as likely that of the report.
    if located:
        return stated
    stated = {key: stated[key] for key in ("time zone", "missing", "units") if key in stated}
    if len(found.get("lat", ())) < 2 and _LATITUDE.search(sheet.data, 0, sheet.offset(header.line)):
        stated["unread position"] = "lat"
    return stated


def with_units(sheet: Sheet, header: Header, options: ReadOptions) -> Header:
    """``header`` with the units from lines above it like ``T2M  Temperature at 2 m (C)``."""
    units, unread = list(header.units), {}
    columns = {name: column for column, name in enumerate(header.names)}
    for line in first_lines(sheet.data, header.line) if header.line else ():
        match = _LEGEND.fullmatch(line.rstrip(' \t,;"'))
        if match and meaning(match["name"]) not in PLACE and match["name"] in columns:
            column = columns[match["name"]]
            units[column] = units[column] or as_units(match["units"])
            if not units[column] and re.fullmatch(r"\S{1,6}", match["units"]):  # and so no remark
                unread[match["name"]] = match["units"]
    unread = {name: text for name, text in unread.items() if not options.units_of(name)}
    if unread and units != list(header.units):  # the legend does keep units in its brackets
        name, text = next(iter(unread.items()))
        warn(
            f"The legend seems to give units for {listed(unread)}, such as {text!r}, that xda does "
            f"not know. State them, as in units={{{name!r}: ...}}.",
            AssumptionWarning,
        )
    return replace(header, units=units)


def _pairs(sheet: Sheet, header: Header) -> Iterator[tuple[str, str]]:
    """Keys and values from ``key = value``, from two cells, or from a row under a row of keys."""
    rows = sheet.head[: header.line]
    lines = first_lines(sheet.data, header.line) if header.line else []
    for number, (line, row) in enumerate(zip(lines, rows, strict=False)):
        cells = [cell for cell in row if cell]
        under = rows[number + 1] if number + 1 < len(rows) else []
        if len(cells) > 1 and len(under) == len(row) and not any(map(_cells.is_datum, row)):
            keyed = sum(says(cell, f"{_KEYS['lat']}|{_KEYS['lon']}") for cell in row) == 2
            if keyed or {"date", "time"} <= {cell.lower() for cell in row}:
                yield from zip(row, under, strict=True)
                continue
        if len(cells) == 2 and not re.search("[:=].", cells[0]):
            yield cells[0].strip("#%*/ :="), cells[1]
        else:
            yield from _PAIR.findall(line.replace('"', ""))


def _degrees(key: str, value: str) -> str:
    """A position as a plain number, or nothing if it is none."""
    value = re.sub(r"\s*(deg(rees?)?\.?|°)\s*(?=[NSEW]?$)", " ", value.strip(), flags=re.IGNORECASE)
    value = re.sub(r"(?i)\b([NSEW])(orth|outh|ast|est)$", r"\1", value)
    number = str(_cells.signed_degrees(value.removeprefix("+").strip()))
    if not re.fullmatch(r"-?\d+\.?\d*", number):
        return ""
    return f"-{number}" if says(key, "south|west|s|w") and number[0] != "-" else number
