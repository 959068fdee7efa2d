"""The row of column names among the first lines, with the units in it or below it."""

from __future__ import annotations

import itertools
import re
import unicodedata
from collections import Counter
from dataclasses import dataclass

from xda._warnings import DataWarning, warn
from xda.readers._options import ReadOptions
from xda.readers.roles._names import says
from xda.readers.text import _cells
from xda.readers.text._encoding import first_lines
from xda.readers.text._sheet import HEAD, SPACES, Sheet, is_comment
from xda.state._coords import meaning
from xda.state._units import is_unit, standard_spelling

_NOT_UNITS = ("min", "max", "mean", "a", "b")
#: Spellings of providers, which no one would give a state. Matched in lower case.
_WORDY_UNITS = {
    r"i[tp]t?s-?(90|68)(, deg c)?|celsius degrees?|grad c": "degC",
    r"degt|deg true": "degree",
    r"decibar=10000 pascals": "dbar",
}
#: Units that may end a name, as in ``pressure_hPa``, and what the name must speak of.
_SUFFIXES = {
    r"hPa|hpa|kPa|mb|mbar|dbar|deg_?[CFK]|celsius|kelvin|m/s|km/h|knots|g/kg|%|psu|pp[mb]v?": "",
    r"[µumn]?(g|mol)/(m3|kg|[lL])": "",
    r"degree|deg": "dir|direction",
    r"[CFKcf]": r"temp|temperature|dewpoint|dew point|sst",
    r"m|km|ft|cm|mm|meters|metres": r"depth|height|alt|altitude|level|elevation|precip\w*|rain\w*",
    r"Pa|db": r"pres|press|pressure",
}
_FLAG_HEADING = re.compile(r"QV:.*|QF|QC|Q|(qc |quality )?flags?|quality( code)?", re.IGNORECASE)
_LISTED = re.compile(r"^\W*(?:name|field|column) ?\d+ *[=:] *(\S.*?)\s*$", re.IGNORECASE | re.M)
_WIDE = re.compile("[\uff01-\uff5e\xa0]")
_WIDTH = re.compile(r"\d+[sdn]")  # USGS gives each column's width and type
_MOST_ROWS = 4  # of names, units and remarks above the values


@dataclass(frozen=True)
class Header:
    """Column names and units. ``line`` and ``first``, where values start, count from zero.

    ``cells`` are the headings as written, and ``below`` what stands under each.
    """

    line: int
    first: int
    cells: list[str]
    below: list[str]
    names: list[str]
    units: list[str | None]

    @classmethod
    def find(cls, sheet: Sheet, options: ReadOptions) -> Header:
        """The row of words that best fits the values below it and names the most coordinates."""
        head = sheet.head
        has_data = [any(map(_cells.is_datum, row)) and not is_comment(row[0]) for row in head]
        for i, (row, after) in enumerate(itertools.pairwise(head)):
            # A station's number may lead the row of units, between two rows of names.
            if has_data[i] and not has_data[i + 1] and _gives_units(row, after):
                has_data[i] = any(map(_cells.is_datum, row[1:]))
        if (listed := cls._listed(sheet)) is not None:
            return listed
        lines = [i for i, row in enumerate(head) if len(row) > 1 and any(row) and not has_data[i]]
        if not lines:
            raise ValueError(
                f"its format is unknown: it is text, but none of its first {min(HEAD, len(head))} "
                "lines is a row of column names, such as time,lat,lon,temperature."
            )
        line = _best_line(sheet, lines, has_data, options)
        cells = _headings(sheet, line)
        _warn_of_earlier_table(sheet, [i for i in lines if i < line], has_data[:line], cells)
        first, wordy = line + 1, set(lines)
        while first in wordy and first < line + _MOST_ROWS:
            first += 1
        below = _headings(sheet, line + 1)[: len(cells)] if first > line + 1 else []
        if not below and line - 1 in wordy and _gives_units(head[line - 1], cells):
            below = _headings(sheet, line - 1)
        return cls.of(cells, below, options, line, first)

    @classmethod
    def of(
        cls, cells: list[str], below: list[str], options: ReadOptions, line: int = 0, first: int = 1
    ) -> Header:
        """Names and units from the headings ``cells``, and from any row ``below`` them."""
        below = [text.strip("()[]") for text in below] + [""] * (len(cells) - len(below))
        names, units = map(list, zip(*map(split_units, cells), strict=True))
        # In "temperature (2m)" over "degC", the brackets hold a height.
        units = [
            (as_units(text) or own) if not own or own[0].isdigit() else own
            for own, text in zip(units, below, strict=True)
        ]
        # Columns that only their units tell apart keep their whole headings, and so does one
        # that the user calls by it.
        counts = Counter(names)
        names = [
            cell if counts[name] > 1 or cell in options.rename else name
            for name, cell in zip(names, cells, strict=True)
        ]
        return cls(line, first, cells, below, _unique(names), units)

    def unknown_units(self, column: int) -> str | None:
        """What a row of units holds for ``column``, if UDUNITS does not know it."""
        text = self.below[column]
        known = 2 * sum(bool(as_units(cell)) for cell in self.below) >= sum(map(bool, self.below))
        return text if known and not self.units[column] and standard_spelling(text) else None

    @classmethod
    def _listed(cls, sheet: Sheet) -> Header | None:
        """Instruments may name their columns one to a line: ``# name 3 = prDM: Pressure [db]``."""
        head = sheet.head
        found = _LISTED.findall("\n".join(first_lines(sheet.data, HEAD)))
        numbers = (len(row) == len(found) and all(map(_cells.is_datum, row)) for row in head)
        first = next((line for line, fits in enumerate(numbers) if fits), None)
        if len(found) < 2 or not first or len(head[first - 1]) == len(found) > 2:
            return None
        names, units = [], []
        for cell in found:
            name, unit = split_units(re.sub(r"\[(salt|fresh) water, ", "[", cell))
            names.append(name.partition(":")[0])
            units.append(unit)
        return cls(first - 1, first, found, [""] * len(found), _unique(names), units)


def _best_line(sheet: Sheet, lines: list[int], has_data: list[bool], options: ReadOptions) -> int:
    head = sheet.head
    data = [line for line, holds in enumerate(has_data) if holds]
    typical = head[data[len(data) * 3 // 4]] if data else []

    def fit(line: int) -> tuple[bool, int, bool, int, bool]:
        cells = _headings(sheet, line)
        start = next((i for i in data if i > line), None)
        below = None if start is None else head[start]
        fits = below is None or abs(len(below) - len(cells)) < 2
        roles = {meaning(options.renamed(split_units(c)[0], cells)) for c in cells} - {None}
        # The names of a station's properties, above their values, are not the table's.
        heads_table = start is not None and _is_like(head[start], typical, options)
        between = head[line + 1 : start]
        direct = all(
            len(row) - 1 <= len(cells) and (i == 0 or not any(row)) for i, row in enumerate(between)
        )
        adjacent = direct and (not between or not any(between[0]) or _is_units_row(between[0]))
        return (
            heads_table,
            len(roles) if fits or len(roles) > 1 else 0,
            fits,
            sum(map(bool, cells)),
            adjacent,
        )

    return max([line for line in lines if not _cells.is_datum(head[line][0])] or lines, key=fit)


def _warn_of_earlier_table(
    sheet: Sheet, lines: list[int], has_data: list[bool], cells: list[str]
) -> None:
    """Files that were pasted together may have gained a column, and so have two headers."""
    names = set(filter(None, cells))
    for line in lines:
        if 2 * len(names.intersection(_headings(sheet, line))) > len(names):
            rows = zip(sheet.head[line:], has_data[line:], strict=False)
            if count := sum(holds and len(row) == len(sheet.head[line]) for row, holds in rows):
                warn(
                    f"The table under line {len(has_data) + 1} is read, but not the {count:,} rows "
                    f"under the like heading on line {line + 1}. Save each table as a file.",
                    DataWarning,
                )
                return


def _is_units_row(row: list[str]) -> bool:
    """Whether ``row`` holds units or, as in USGS's tables, each column's width and type."""
    return any(as_units(cell.strip("()[]#")) for cell in row) or all(map(_WIDTH.fullmatch, row))


def _gives_units(row: list[str], names: list[str]) -> bool:
    """Whether ``row`` has a cell for each of the ``names`` under it, and half are units."""
    if len(row) != len(names) or not all(names) or is_comment(names[0]):
        return False
    found = sum(bool(as_units(cell.strip("()[]"))) for cell in row if not _cells.is_datum(cell))
    return found > 1 and 2 * found >= len(row)


def _is_like(row: list[str], typical: list[str], options: ReadOptions) -> bool:
    """Whether ``row`` has about the cells of a typical row of values, and no words for numbers."""
    clashes = sum(
        _cells.is_datum(usual)
        and not _cells.is_datum(cell)
        and not _cells.is_missing(cell, options)
        for cell, usual in zip(row, typical, strict=False)
    )
    extra = sum(map(bool, row[len(typical) :])) + sum(map(bool, typical[len(row) :]))
    return clashes + extra <= len(typical) / 4


def _unique(names: list[str]) -> list[str]:
    """A repeated flag column is named for the column before it. Other repeats are numbered."""
    counts, taken = Counter(names), set(names)
    seen: Counter[str] = Counter()
    unique: list[str] = []
    for name in names:
        flag = _FLAG_HEADING.fullmatch(name) and (counts[name] > 1 or name.startswith("QV:"))
        if flag and unique and f"{unique[-1]}_qc" not in taken:
            name = f"{unique[-1]}_qc"
        seen[name] += 1
        if name and (number := seen[name]) > 1:
            while f"{name}_{number}" in taken:
                number += 1
            name = f"{name}_{number}"
        taken.add(name)
        unique.append(name)
    return unique


def _headings(sheet: Sheet, line: int) -> list[str]:
    row = sheet.head[line]
    cells = [row[0].lstrip("#% "), *row[1:]]
    cells = cells[1:] if row[0] in ("#", "%") and sheet.separator == SPACES else cells
    if is_comment(row[0]) and sheet.separator == SPACES and cells and cells[0].endswith(":"):
        cells = cells[1:]  # as in "# columns: time lat lon"
    # Only full-width forms are folded: "m²" and "µg" stay as they are.
    cells = [_WIDE.sub(lambda match: unicodedata.normalize("NFKC", match[0]), c) for c in cells]
    return [unicodedata.normalize("NFC", cell).strip() for cell in cells]


def _states_units(text: str) -> bool:
    if re.search(r" since |^(deg(rees?)?|°)[ _]?(n|s|e|w|north|south|east|west)$", text, re.I):
        return True
    width = _WIDTH.fullmatch(text)
    return text not in (*_NOT_UNITS, *_cells.MISSING_WORDS) and not width and is_unit(text)


def as_units(text: str) -> str | None:
    """``text`` if it states units, in a spelling that can be converted."""
    wordy = (units for key, units in _WORDY_UNITS.items() if re.fullmatch(key, text.lower()))
    spellings = (text, unicodedata.normalize("NFKC", text))  # "mol-¹" mixes two ways to write it
    return next(wordy, next(filter(_states_units, spellings), None))


def split_units(heading: str) -> tuple[str, str | None]:
    """``"temp (degC)"``, ``"temp °C"``, ``"temp_C"`` or ``"lon_W"`` as a name and units."""
    match = re.fullmatch(r"(.+?)(?:[ _,]+(?:deg[ _]?)?| ?°)([NSEW])", heading, re.IGNORECASE)
    if match and meaning(match[1].rstrip(" ,")) == ("lat" if match[2] in "NSns" else "lon"):
        return match[1].rstrip(" ,"), f"degrees_{match[2].upper()}"
    match = re.fullmatch(r"(.+?)\s*[(\[](.+)[)\]]", heading)
    if match := match or re.fullmatch(r"(.+?)[ ,]*([°º] ?[CF])", heading):
        if _states_units(match[2]):
            return match[1], as_units(match[2])
        # Units may stand beside a remark, as in "T [degC (ITS-90)]" or "p (auto) (hPa)".
        parts = [part.strip() for part in re.split(r"[()\[\]]", match[2])]
        found = (as_units(part) for part in (match[2], *parts[::-1]) if not part[:1].isdigit())
        return heading, next(filter(None, found), None)
    if "_" in heading or " " in heading:
        for suffix, subject in _SUFFIXES.items():
            match = re.fullmatch(rf"(.+)[_ ]({suffix})", heading)
            if match and says(match[1], subject) and not says(match[1], "qc|flag"):
                return heading, match[2]
    return heading, None
