"""The place, time and fill value that the lines above a table state for all its rows."""

from __future__ import annotations

import re
from collections.abc import Iterator

from xda._warnings import DataWarning, warn
from xda.readers import _times
from xda.readers.roles._names import says, words
from xda.readers.text import _cells
from xda.readers.text._encoding import first_lines
from xda.readers.text._header import Header
from xda.readers.text._sheet import Sheet

_KEYS = {
    "lat": "lat|latitude",
    "lon": "lon|long|longitude",
    "date": "date|date time|datetime|time",
    "time zone": "time ?zone|tz|utc offset",
    "missing": "missing( data)?( values?| code| flag)?|fill ?value|no ?data( value)?|bad flag",
}
_PLAIN = (
    *("station", "site", "nmea", "gps", "start", "launch", "cast", "decimal", "degrees", "deg"),
    *("dd", "north", "east", "south", "west", "n", "e", "s", "w", "utc", "gmt", "wgs", "84"),
    "of",
)
_LOCAL = re.compile(rb"(?i:local (standard |solar )?time(?! ?zone))|\bLST\b(?=\))")
_PAIR = re.compile(
    r"([A-Za-z](?:[\w \[\]°/.]|\([^)]*\))*?) *[:=]\s*([^\s,;=].*?)"
    r"(?=\s*(?:[,;\t]\s*[A-Za-z]|\s[A-Za-z]{3,} *[:=]|[,;\t]*$))"
)


def facts(sheet: Sheet, header: Header) -> dict[str, str]:
    """Of ``lat``, ``lon``, ``date``, ``clock``, ``time zone`` and ``missing``, those stated."""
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
    return stated if located else {k: v for k, v in stated.items() if k in ("time zone", "missing")}


def _pairs(sheet: Sheet, header: Header) -> Iterator[tuple[str, str]]:
    """Keys and values from ``key = value``, from two cells, or from a row under a row of keys."""
    rows = sheet.head[: header.line]
    lines = first_lines(sheet.data, header.line) if header.line else []
    for number, (line, row) in enumerate(zip(lines, rows, strict=False)):
        cells = [cell for cell in row if cell]
        under = rows[number + 1] if number + 1 < len(rows) else []
        if len(cells) > 1 and len(under) == len(row) and not any(map(_cells.is_datum, row)):
            keyed = sum(says(cell, f"{_KEYS['lat']}|{_KEYS['lon']}") for cell in row) == 2
            if keyed:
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
