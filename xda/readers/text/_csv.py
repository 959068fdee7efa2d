"""Delimited text with a row of column names."""

from __future__ import annotations

import itertools
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from string import digits

import numpy as np
import pandas as pd
import xarray as xr

from xda._checks import warn
from xda.readers import _cf, _times
from xda.readers._options import ReadOptions
from xda.readers._raw import RawFile
from xda.readers._roles import names_an_identifier
from xda.readers._table import DIM, Table
from xda.readers.text import _cells
from xda.readers.text._columns import Header, read_columns
from xda.readers.text._sheet import Sheet
from xda.state._units import convert, measures

_PARTS = {  # in this order, the first "mm" is the month and the second the minute
    "year": "year|yr|yyyy|yy",
    "month": "month|mon|mo|mm",
    "day": "day|dy|dd",
    "day of year": "doy|day.?of.?year|yday",
    "hour": "hour|hr|hh",
    "minute": "minute|min|mn|mm",
    "second": "second|sec|ss",
}
_SECONDS = {"hour": 3600, "minute": 60, "second": 1}
_CLOCK = re.compile(r"\s*\d\d?:\d\d.*")
_NO_NUMBER = re.compile(rf"[^\W\d].*|{_cells.DATE.pattern}", re.DOTALL)
_SIDES: dict[str | None, re.Pattern[str]] = {
    "lat": re.compile("[NSns]"),
    "lon": re.compile("[EWew]"),
}
_SIDE_COLUMN = re.compile(r"^(n.?s|e.?w)|hem|lat|lon|^column_", re.IGNORECASE)
_ZONE_COLUMN = re.compile(r"tz(_cd)?|time.?zone|(utc|gmt).?offset", re.IGNORECASE)
_UTC = re.compile(r"UTC|GMT|UT|Z|[-+]?[0:.]+", re.IGNORECASE)
_LOCAL_TIME = re.compile(r"\b(local|[A-Z]{1,2}[SD]T|[CEW]ET|(UTC|GMT) ?[-+] ?0?[1-9])")


def read(sheet: Sheet, options: ReadOptions) -> Table:
    """One row per line of values."""
    columns = _Columns.of(sheet, options)
    variables = {}
    if (times := columns.take_times()) is not None:
        variables["time"] = xr.Variable(DIM, times, {"standard_name": "time"})
    columns.take_hemispheres()
    variables |= {name: columns.variable(name) for name in columns.cells}
    table = _cf.read(RawFile(variables, missing=options.missing_numbers), options)
    table.attrs = {"format": "CSV"}
    table.names |= {*columns.units, DIM}
    for name, observed in table.fields.items():
        fill = _cells.likely_fill(observed.values)
        if fill is not None and (observed.status[observed.values == fill] == 0).any():
            warn(f"Column {name!r} holds {fill:g}. If that means no value, pass missing={fill:g}.")
    return table


@dataclass
class _Columns:
    """The columns by name, as pandas read them: numbers, or text that needs a closer look."""

    cells: dict[str, np.ndarray]
    units: dict[str, str | None]
    widths: dict[str, int]  # the most digits before a decimal mark, as pandas drops leading zeros
    lines: Sequence[int]
    mark: str | None
    options: ReadOptions

    @classmethod
    def of(cls, sheet: Sheet, options: ReadOptions) -> _Columns:
        header = Header.find(sheet, options)
        names = [options.renamed(name, header.names) for name in header.names]
        texts = [column for column, name in enumerate(names) if names_an_identifier(name)]
        sample = [cell for row in sheet.head[header.first :] for cell in row]
        mark = options.decimal or _cells.decimal_mark(sample)
        if mark is None and sheet.separator == ";" and any("," in cell for cell in sample):
            mark = ","
        plain = "," if mark == "," and sheet.separator != "," else options.decimal or "."
        frame, lines = read_columns(sheet, header, texts, plain, options.missing_words)
        cells, units, widths = {}, {}, {}
        for column, name in enumerate(header.names):
            if name or frame[column].notna().any():
                name = name or ("index" if column == 0 else f"column_{column + 1}")
                if name == DIM:  # the dimension's own name
                    name = options.rename.get(DIM, f"{DIM}_value")
                series = frame[column]
                series = series.dt.tz_convert(None) if hasattr(series.dtype, "tz") else series
                cells[name], units[name] = series.to_numpy(), header.units[column]
                written = [row[column] for row in sheet.head[header.first :] if len(row) > column]
                widths[name] = max((len(w) - len(w.lstrip(digits)) for w in written), default=0)
        return cls(cells, units, widths, lines, mark, options)

    def _place(self, name: str) -> _times.Place:
        return lambda row: f"line {self.lines[row]}, column {name!r}"

    def _role(self, name: str) -> str | None:
        name = name.replace("/", "_") if name.lower().startswith("date/") else name
        return self.options.role(name, {"units": self.units.get(name) or ""}, self.units)

    def _numbers(self, name: str, *, required: bool = True) -> np.ndarray | None:
        cells, options = self.cells[name], self.options
        if cells.dtype.kind in "iuf":
            return cells.astype(float, copy=False)
        if self._role(name) in ("lat", "lon"):
            cells = np.array([_cells.signed_degrees(cell) for cell in cells], object)
            options = replace(options, decimal=".")
        return _cells.to_numbers(cells, self.mark, options, self._place(name), required=required)

    def variable(self, name: str) -> xr.Variable:
        """A column as numbers, if it holds numbers, or else as text."""
        role, units = self._role(name), self.units[name]
        values, named = None, names_an_identifier(self.options.renamed(name, self.units))
        if role in ("lat", "lon") or not (named or self._looks(name, _NO_NUMBER)):
            values = self._numbers(name, required=role in ("lat", "lon"))
        if values is None:
            return xr.Variable(DIM, self.cells[name])
        if role != "lon" or np.fmin.reduce(values) < -360:  # -99.9 is a place in Kansas
            values = _cells.without_sentinels(values)
        return xr.Variable(DIM, values, {"units": units} if units else {})

    def take_hemispheres(self) -> None:
        """Sign each position by a column of N and S, or E and W, that follows it."""
        for name, after in itertools.pairwise(list(self.cells)):
            sides = _SIDES.get(self._role(name)) if name in self.cells else None
            if sides and _SIDE_COLUMN.search(after) and self._looks(after, sides):
                letters = np.char.upper(np.char.strip(self.cells.pop(after).astype(str)))
                values = np.asarray(self._numbers(name))
                negative = np.isin(letters, ["S", "W"]) & (values > 0)
                self.cells[name], self.units[name] = np.where(negative, -values, values), None

    def _looks(self, name: str, pattern: re.Pattern[str]) -> bool:
        """Whether a sample of the cells of a column all match ``pattern``."""
        column = self.cells[name]
        if column.dtype != object:
            return column.dtype.kind == "M" and pattern in (_cells.DATE, _NO_NUMBER)
        sample = column[:: column.size // 200 + 1]
        cells = [cell.strip() for cell in (*column[:50], *sample) if isinstance(cell, str)]
        cells = [cell for cell in cells if not _cells.is_missing(cell, self.options)]
        return bool(cells) and all(pattern.fullmatch(cell) for cell in cells)

    def take_times(self) -> np.ndarray | None:
        """Each row's time, from one column or several, which leave the table."""
        named = [name for name in self.cells if self._role(name) == "time"]
        clock = next((name for name in named if self._looks(name, _CLOCK)), None)
        dated = [name for name in named if name != clock]
        dated.sort(key=lambda name: (name not in self.options.rename, "date" not in name.lower()))
        dated = dated or [name for name in self.cells if self._looks(name, _cells.DATE)]
        parts = self._parts()
        if dated:
            times = self._dates(dated[0])
        elif "year" in parts:
            times = self._dates_from_parts(parts)
        elif clock is not None:
            raise ValueError(f"column {clock!r} holds times of day, but no column holds the date.")
        else:
            return None
        if times.dtype.kind == "M" and (clock or dated[1:] or "hour" in parts):
            times = times + self._time_of_day(times, clock or next(iter(dated[1:]), None), parts)
        if zone := next(filter(self._is_local, self.cells), None):
            warn(
                f"The times are taken as UTC, unless each states its offset. Check column {zone!r}."
            )
        for name in {*named, *dated[:1], *(parts.values() if times.dtype.kind == "M" else ())}:
            del self.cells[name]
        return times

    def _is_local(self, name: str) -> bool:
        """Whether a column's heading, or its values, tell of a time zone other than UTC."""
        if _ZONE_COLUMN.fullmatch(name):
            zones = pd.Series(self.cells[name]).dropna().unique()
            return not all(_UTC.fullmatch(str(zone).strip()) for zone in zones)
        timely = self._role(name) == "time" or re.search("time|date", name, re.IGNORECASE)
        return bool(timely and _LOCAL_TIME.search(name))

    def _parts(self) -> dict[str, str]:
        """The columns that hold a year, a month and so on."""
        found: dict[str, str] = {}
        for part, pattern in _PARTS.items():
            needs = {"month": "year", "day": "month", "minute": "hour", "second": "minute"}.get(
                part
            )
            for name in self.cells if needs is None or needs in found else ():
                word = self.options.renamed(name, self.units).partition("(")[0].strip()
                if name not in found.values() and re.fullmatch(pattern, word, re.IGNORECASE):
                    found.setdefault(part, name)
        return found

    def _dates(self, name: str) -> np.ndarray:
        cells, place = self.cells[name], self._place(name)
        if cells.dtype.kind == "M":
            return _times.in_nanoseconds(cells)
        written = self._looks(name, _cells.DATE) or not self._looks(name, _cells.NUMBER)
        if cells.dtype.kind not in "iuf" and written:
            return _times.from_text(
                cells,
                self.options.dayfirst,
                place,
                lambda cell: _cells.is_missing(cell, self.options),
            )
        values = _cells.without_sentinels(np.asarray(self._numbers(name)))
        if " since " in (units := self.units[name] or ""):
            return _times.from_cf(values, units, None, name)
        located = any(self._role(other) == "lat" for other in self.cells)
        return _times.from_plain_numbers(values, dated="date" in name.lower(), located=located)

    def _dates_from_parts(self, parts: dict[str, str]) -> np.ndarray:
        if "month" in parts and self._looks(parts["month"], _times.MONTH_NAME):
            self.cells[parts["month"]] = _times.month_numbers(self.cells[parts["month"]])
        wanted = ("year", "month", "day") if "month" in parts else ("year", "day of year")
        numbers = {p: np.asarray(self._numbers(parts[p])) for p in wanted if p in parts}
        return _times.from_parts(numbers, self._place(parts["year"]))

    def _time_of_day(
        self, dates: np.ndarray, clock: str | None, parts: dict[str, str]
    ) -> np.ndarray:
        """What to add to ``dates``, unless they have a time of day already."""
        seconds = np.zeros(dates.size)
        if (dates > dates.astype("datetime64[D]")).any():
            return seconds.astype("timedelta64[s]")
        if clock is not None and self._looks(clock, _CLOCK):
            codes, distinct = pd.factorize(self.cells[clock])
            words = [
                "" if _cells.is_missing(w.strip(), self.options) else f"1970-01-01 {w.strip()}"
                for w in distinct
            ]
            words = [word.replace("01 24:00", "02 00:00") for word in words]
            times = _times.from_text(
                np.array([*words, ""], object)[codes], None, self._place(clock)
            )
            return times - np.datetime64("1970-01-01")
        if clock is not None and self._looks(clock, _cells.DATE):  # the date again, with its time
            later = self._dates(clock) - dates
            same_day = ~((later < np.timedelta64(0)) | (later >= np.timedelta64(1, "D")))
            return later if same_day.all() else seconds.astype("timedelta64[s]")
        if clock is not None and self.cells[clock].dtype.kind in "iuf":
            parts = {"hour": clock}
        for part in (part for part in _SECONDS if part in parts):
            name = parts[part]
            values = np.asarray(self._numbers(name))
            if name == clock and measures(self.units[name], "s"):
                added = convert(values, self.units[name], "s", name=name)
            elif part == "hour" and "minute" not in parts:
                added = _times.clock_seconds(values, self.widths[name])
            else:
                added = values * _SECONDS[part]
            if (
                wrong := (added < 0) | (added > (24 if part == "hour" else 60) * _SECONDS[part])
            ).any():
                row = int(wrong.argmax())
                raise ValueError(f"{self._place(name)(row)}: {values[row]:g} is no {part}.")
            seconds += added
        return np.rint(seconds * 1e6).astype("timedelta64[us]")
