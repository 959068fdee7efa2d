"""The columns of any table, from text or a DataFrame, as variables that are read like NetCDF's."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from string import digits

import numpy as np
import pandas as pd
import xarray as xr

from xda._checks import listed
from xda._warnings import DataWarning, warn
from xda.readers import _cf, _long, _times, _zones
from xda.readers._fills import without_sentinels
from xda.readers._options import ReadOptions
from xda.readers._raw import RawFile, all_match
from xda.readers._table import DIM, Table
from xda.readers._unplaced import warn_of_unread_position
from xda.readers.roles._clock import has_date
from xda.readers.roles._declarations import Declarations
from xda.readers.roles._names import describes_values, names_an_identifier, says
from xda.readers.roles._places import position_candidates
from xda.readers.text import _cells
from xda.readers.text._header import Header
from xda.readers.text._sources import Columns, Preamble, TextColumn, with_provider_rules
from xda.state._coords import meaning

_NO_NUMBER = re.compile(rf"[^\W\d].*|{_times.DATE.pattern}", re.DOTALL | re.IGNORECASE)
_INTERVAL = re.compile(r"\d{4}-\d\d-\d\d[^/]*/\d{4}-\d\d-\d\d[^/]*")
_ZULU = re.compile(r"([012]\d)([0-5]\d) ?(?:UTC|GMT|Z)")  # a clock without its colon
_SIDES: dict[str | None, re.Pattern[str]] = {
    "lat": re.compile("[NSns]"),
    "lon": re.compile("[EWew]"),
}
MAY_BE_FLAG = re.compile(r"q|flag", re.IGNORECASE)
_SIDE_COLUMN = re.compile(r"^(n.?s|e.?w)|hem|lat|lon|^column_", re.IGNORECASE)


@dataclass
class ColumnReader:
    """Turns columns of cells into observations.

    Attributes
    ----------
    lines : sequence of int
        The number by which a message points at each row, after ``row_word``.
    mark : str or None
        The table's decimal mark, if it is known.
    """

    columns: Columns
    lines: Sequence[int]
    mark: str | None
    options: ReadOptions
    row_word: str = "line"

    def table(self, above: Preamble) -> Table:
        """One row per row of cells. ``above`` is what precedes the names of the columns."""
        options, facts = self.options, above.facts
        names = {*self.columns, *(column.heading for column in self.columns.values()), DIM}
        self.columns = with_provider_rules(self.columns, above)
        self.join_positions()
        self.split_intervals()
        for name in [name for name in self.columns if self._looks(name, _ZULU)]:
            cells = pd.Series(self.columns[name].cells, dtype=object)
            self.columns[name].cells = cells.str.replace(_ZULU, r"\1:\2Z", regex=True).to_numpy()
            self.columns[name].encoding["text"] = True
        fills = (float(facts["missing"].replace(",", ".")),) if "missing" in facts else ()
        stored = RawFile(
            self._variables(),
            missing=lambda name: [*options.missing_in(name), *fills],
            lines=self.lines,
            row_word=self.row_word,
            is_missing=self.is_missing,
        )
        table = _cf.read(_with_facts(stored, facts, options), options)
        table.names |= names
        if "units" in facts:
            _long.apply_table_units(table, facts["units"], options)
        warn_of_unread_position(table, stored, stated_above="unread position" in facts)
        return table

    def _variables(self) -> dict[str, xr.Variable]:
        """All columns. One with words among its numbers stays text, unless it is needed."""
        variables, refusals = {}, []
        for name, column in self.columns.items():
            try:
                variables[name] = self.variable(name)
            except _cells.NotANumber as error:
                asked = self.options.renamed(name, ()) != name or self.options.units_of(name)
                if asked or self._meaning(name):
                    raise
                column.encoding["text"] = True
                variables[name] = self.variable(name)
                refusals += [] if self._holds_codes(name) else [error]
        measured = (n for n, v in variables.items() if v.dtype.kind == "f" and not self._meaning(n))
        if refusals and not any(measured):
            raise refusals[0]
        if refusals:
            more = f" {len(refusals) - 1} more columns are like it." * (len(refusals) > 1)
            warn(f"A column is kept as text, since {refusals[0]}{more}", DataWarning)
        return variables

    def _holds_codes(self, name: str) -> bool:
        """Whether a column is named after another, and has one letter or digit in each cell."""
        cells = (str(cell).strip(", ") for cell in pd.unique(self.columns[name].cells))
        single = all(len(cell) < 2 or self.is_missing(cell) for cell in cells)
        return single and name.rpartition("_")[0] in self.columns

    def is_missing(self, cell: str) -> bool:
        """Whether ``cell`` is a word for "no value"."""
        return _cells.is_missing(cell, self.options)

    def _is_mark(self, cell: object) -> bool:
        """Whether ``cell`` means no value among numbers, but as a flag may mark a doubtful one."""
        return (word := str(cell).strip()) in ("?", "*", "**") and (
            word not in self.options.missing_words
        )

    def _meaning(self, name: str) -> str | None:
        return meaning(self.options.renamed(name, self.columns), self.columns[name].attrs)

    def _looks(self, name: str, pattern: re.Pattern[str]) -> bool:
        cells = self.columns[name].cells
        return cells.dtype == object and all_match(cells, pattern, self.is_missing)

    def _numbers(self, name: str, *, required: bool = True) -> np.ndarray | None:
        cells, options = self.columns[name].cells, self.options
        if cells.dtype.kind in "iuf":
            return cells.astype(float, copy=False)
        if self._meaning(name) in ("lat", "lon"):
            cells = np.array([_cells.signed_degrees(cell) for cell in cells], object)
            options = replace(options, decimal=".")

        def place(row: int) -> str:
            return f"{self.row_word} {self.lines[row]}, column {name!r}"

        return _cells.to_numbers(cells, self.mark, options, place, required=required)

    def variable(self, name: str) -> xr.Variable:
        """A column as numbers, if it holds numbers, or else as text."""
        column, role, values = self.columns[name], self._meaning(name), None
        if column.cells.dtype == object and MAY_BE_FLAG.search(self.options.renamed(name, ())):
            marks = {cell for cell in pd.unique(column.cells) if self._is_mark(cell)}
            column.encoding["marks"] = {mark.strip(): column.cells == mark for mark in marks}
        if column.cells.dtype.kind == "M":
            return xr.Variable(DIM, _times.in_nanoseconds(column.cells), {}, column.encoding)
        if column.cells.dtype == object and describes_values(self.options.renamed(name, ())):
            column.encoding["verbatim"] = not self._looks(name, _cells.NUMBER)
            column.encoding["text"] = column.encoding["verbatim"] or name in self.options.rename
        wordy = (
            column.encoding.get("text")
            or names_an_identifier(self.options.renamed(name, self.columns))
            or self._looks(name, _NO_NUMBER)
            or (column.cells.dtype == object and self._is_coded(name, role))
        )
        if role in ("lat", "lon") or not wordy:
            values = self._numbers(name, required=role in ("lat", "lon"))
        if values is None:
            attrs = {key: value for key, value in column.attrs.items() if "units" not in key}
            return xr.Variable(DIM, column.cells, attrs, column.encoding, fastpath=True)
        eastward = role == "lon" or says(name, "lon|longitude")
        if not eastward or np.fmin.reduce(values) < -360:  # -99.9 is a place in Kansas
            values = without_sentinels(values)
        return xr.Variable(DIM, values, column.attrs, column.encoding)

    def _is_coded(self, name: str, role: str | None) -> bool:
        """Whether a column with some digits is a time or a flag, and so need not be numbers."""
        if role == "time":
            return not self._looks(name, _cells.NUMBER)
        return says(name, "qc|flags?|qf")

    def split_intervals(self) -> None:
        """Make two columns of one with ISO 8601's ``start/end``."""
        for name in [name for name in self.columns if self._looks(name, _INTERVAL)]:
            ends = pd.Series(self.columns.pop(name).cells).str.split("/", n=1, expand=True)
            for end, cells in zip(("start", "end"), ends.to_numpy(object).T, strict=True):
                self.columns[f"{name} {end}"] = TextColumn(cells, name)

    def join_positions(self) -> None:
        """Add to each position the minutes, and the N or S, E or W, in the columns after it."""
        names = list(self.columns)
        for index, name in enumerate(names):
            role = self._meaning(name) if name in self.columns else None
            for after, share in zip(
                names[index + 1 :] if role in _SIDES else (), (60, 3600, 1), strict=False
            ):
                if not self._join(name, after, str(role), share):
                    break

    def _join(self, name: str, after: str, role: str, share: int) -> bool:
        column = self.columns[name]
        part = {60: "min|minutes?", 3600: "sec|seconds?"}.get(share)
        if _SIDE_COLUMN.search(after) and self._looks(after, _SIDES[role]):
            letters = np.char.upper(np.char.strip(self.columns[after].cells.astype(str)))
            values = np.asarray(self._numbers(name))
            # One position shows NMEA for both, since a spreadsheet drops the other's leading zeros.
            if any(
                c.encoding.get("nmea") and self._meaning(n) in _SIDES
                for n, c in self.columns.items()
            ):
                values = np.where(values % 100 < 60, values // 100 + values % 100 / 60, np.inf)
            column.cells = np.where(np.isin(letters, ["S", "W"]) & (values > 0), -values, values)
            column.attrs.pop("units", None)
        elif part and says(after, part) and says(after, rf"{role}\w*") and says(name, r"deg\w*"):
            values, parts = (np.asarray(self._numbers(n)) for n in (name, after))
            negative = np.signbit(values) | ((values == 0) & (parts < 0))
            column.cells = np.where(negative, -1, 1) * (np.abs(values) + np.abs(parts) / share)
        else:
            return False
        del self.columns[after]
        return True


def _with_facts(stored: RawFile, facts: dict[str, str], options: ReadOptions) -> RawFile:
    """``stored`` with what the header says and no column does, as variables of one value."""
    stated: dict[str, xr.Variable] = {}
    file = Declarations(stored, options)
    if "lat" in facts and not position_candidates(file, file.attrs):
        stated |= {name: xr.Variable((), float(facts[name])) for name in ("lat", "lon")}
    if "date" in facts and not has_date(stored, options):
        for fact, name in (("date", "start date"), ("clock", "start time hhmm")):
            if (value := facts.get(fact)) is not None:
                cell = np.array(float(value)) if value.isdigit() else np.array(value, object)
                stated[name] = xr.Variable((), cell, encoding={"digits": len(value)})
    if "time zone" in facts and not any(map(_zones.is_zone_name, stored.variables)):
        stated["time zone"] = xr.Variable((), np.array(facts["time zone"], object))
    derived = dict.fromkeys(stated, "stated above the table")
    return replace(stored, variables=stated | stored.variables, derived=derived)


def named_columns(
    frame: pd.DataFrame, header: Header, written: list[list[str]], options: ReadOptions
) -> Columns:
    """The columns of ``frame`` under the names in ``header``, but for empty ones without a name.

    ``written`` holds the first rows as text, which shows how many digits a number has.
    """
    columns: Columns = {}
    for index, (name, (_, series)) in enumerate(zip(header.names, frame.items(), strict=False)):
        if name or series.notna().any():
            name = name or ("index" if index == 0 else f"column_{index + 1}")
            if name == DIM:  # the dimension's own name
                name = options.rename.get(DIM, f"{DIM}_value")
            columns[name] = _column(series, header, index, written)
    _warn_of_repeats(columns)
    return columns


def _column(series: pd.Series, header: Header, index: int, body: list[list[str]]) -> TextColumn:
    zoned = getattr(series.dtype, "tz", None) is not None
    cells = (series.dt.tz_convert(None) if zoned else series).to_numpy()
    heading, units = header.cells[index], header.units[index]
    attrs: dict[str, object] = {"units": units} if units else {}
    if unknown := header.unknown_units(index):
        attrs["units_in_file"] = unknown
    if heading.startswith("QV:"):
        attrs["conventions"] = heading
    # The most digits before a decimal mark, as pandas drops the leading zeros of a clock.
    written = [row[index] for row in body if len(row) > index]
    width = max((len(cell) - len(cell.lstrip(digits)) for cell in written), default=0)
    encoding = {"digits": width, "zoned": zoned, "heading": f"{heading} {header.below[index]}"}
    encoding["title"] = heading
    encoding["colon"] = any(":" in cell for cell in written[:20])
    numbers = [cell for cell in written[:20] if _cells.is_number(cell)]
    encoding["nmea"] = 2 * sum(bool(_cells.NMEA.fullmatch(c)) for c in numbers) > len(numbers)
    return TextColumn(cells, heading, attrs, encoding)


def _warn_of_repeats(columns: Columns) -> None:
    """Tell of numbered columns, unless they are empty or say what the first of their name says."""
    repeats = [
        name
        for name, column in columns.items()
        if name != column.heading
        and column.heading in columns
        and not name.endswith("_qc")
        and not pd.Index(column.cells).equals(pd.Index(columns[column.heading].cells))
        and not pd.isna(column.cells).all()
    ]
    if repeats:
        warn(
            f"Several columns are called {columns[repeats[0]].heading!r}, and differ. The later "
            f"ones are numbered: {listed(repeats[:8])}.",
            DataWarning,
        )
