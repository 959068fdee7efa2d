"""Climate indices as tables with a row per year and a column per month."""

from __future__ import annotations

import re
from collections.abc import Iterator

import numpy as np
import pandas as pd

from xda._warnings import AssumptionWarning, warn
from xda.readers import _times
from xda.readers._dates import MONTHS
from xda.readers._fills import without_sentinels
from xda.readers._options import ReadOptions
from xda.readers._table import Field, Table
from xda.readers.text import _cells
from xda.readers.text._sheet import SPACES, Sheet

_SEASONS = "djf jfm fma mam amj mjj jja jas aso son ond ndj"  # each stands at its middle month
_YEAR = re.compile(r"\d{4}(\.0*)?")


def read(sheet: Sheet, file_name: str, options: ReadOptions) -> Table | None:
    """The table as one monthly series named after the file, or None if it is no such table."""
    with sheet.advising_pandas():
        return _series(sheet, file_name, options)


def _series(sheet: Sheet, file_name: str, options: ReadOptions) -> Table | None:
    head = [_unglued(row, sheet) for row in sheet.head]
    if (layout := _layout(head)) is None:
        return None
    first, year_at, months_at = layout
    rows = [(number, _unglued(row, sheet)) for number, row in sheet.rows(first)]
    body = [
        (n, row) for n, row in rows if len(row) > max(1, year_at) and _YEAR.fullmatch(row[year_at])
    ]
    if not body:
        raise ValueError(f"no year follows the months on line {first}.")
    for number, row in rows:
        stray = sum(map(_cells.is_number, row)) > 6 and _month_columns(row) is None
        if (
            stray
            and number < body[-1][0]
            and not _YEAR.fullmatch("".join(row[year_at : year_at + 1]))
        ):
            raise ValueError(f"line {number} has values but no four-digit year.")
    years = np.array([float(row[year_at]) for _, row in body])
    span = _span(head[first - 1]) if first else None
    if span is not None and (years[0], years[-1], years.size) != (*span, span[1] - span[0] + 1):
        raise ValueError(
            f"line {first} claims the years {span[0]} to {span[1]}, but it holds {years.size} from "
            f"{years[0]:.0f} to {years[-1]:.0f} (line {body[-1][0]}). It is cut off or was edited."
        )

    _warn_of_layout(years, months_at, [number for number, _ in body])

    def place(entry: int) -> str:
        return f"line {body[entry // 12][0]}, month {entry % 12 + 1}"

    # The current year may stop short, unless the header promised it or the line is unfinished.
    open_ended = span is None and sheet.data.endswith(b"\n")
    cells = np.array(list(_month_cells(body, months_at, open_ended)), object)
    values = _cells.to_numbers(cells, "," if sheet.separator == ";" else None, options, place)
    assert values is not None
    footer = [row for number, row in rows if number > body[-1][0]]
    values[np.isin(values, [*_stated_fill(footer), *options.missing_numbers])] = np.nan
    values = without_sentinels(without_sentinels(values), sign=1)

    table = Table(values.size, attrs={"format": "years by months"})
    months = (12 * (years[:, None] - 1970) + np.arange(12)).astype(np.int64).ravel()
    table.locate("time", "time", _times.in_nanoseconds(months.astype("datetime64[M]")))
    table.fields[re.sub(r"\W+", "_", file_name.lstrip(".").partition(".")[0])] = Field.of(values)
    table.reasons["time", "years and months"] = "the layout of the table"
    return table


def _warn_of_layout(years: np.ndarray, months_at: list[int], lines: list[int]) -> None:
    """Tell if the table is not one series of calendar years."""
    if (again := pd.Index(years).duplicated()).any():
        warn(
            f"The year {years[again][0]:.0f} comes again on line {lines[again.argmax()]}, and all "
            "rows are read as one series. If they are several, save each as a file of its own.",
            AssumptionWarning,
        )
    start = int(np.argmin(months_at))
    if start and (np.diff(np.roll(months_at, -start)) > 0).all():
        warn(
            f"The rows start in {MONTHS.split()[start].capitalize()}, but all their months are put "
            "in the year of the row. If a row spans two years, correct the coordinate 'time'.",
            AssumptionWarning,
        )


def _unglued(row: list[str], sheet: Sheet) -> list[str]:
    """Fixed-width columns run together where a minus sign fills the gap: ``0.5-99.9``."""
    if sheet.separator != SPACES:
        return row
    return [part for cell in row for part in re.split(r"(?<=\d)(?=-\d*\.\d)", cell)]


def _month_columns(row: list[str]) -> list[int] | None:
    """Where January to December are, if ``row`` names them all."""
    if len(row) < 12:
        return None
    words = [cell.lower().rstrip(".") for cell in row]
    names = [name[:3] if len(name) > 2 and name in MONTHS else name for name in words]
    names = [re.sub(r"^0|\.0$", "", name) for name in names]
    spellings = [[month[:3] for month in MONTHS.split()], _SEASONS.split()]
    if len(names) <= 14 and sum(map(_cells.is_number, names)) == 12:
        spellings.append([str(month) for month in range(1, 13)])
    found = (months for months in spellings if set(months) <= set(names))
    return next(([names.index(month) for month in months] for months in found), None)


def _span(row: list[str]) -> tuple[int, int] | None:
    """The first and last year, as the first line of a NOAA PSL file gives them."""
    cells = [cell for cell in row if cell]
    if len(cells) == 2 and all(_YEAR.fullmatch(cell) for cell in cells):
        return int(float(cells[0])), int(float(cells[1]))
    return None


def _layout(head: list[list[str]]) -> tuple[int, int, list[int]] | None:
    """The first line of values (from zero), the year's column, and the months' columns."""
    for line, row in enumerate(head):
        if (months := _month_columns(row)) is not None:
            below = next((r for r in head[line + 1 :] if any(map(_YEAR.fullmatch, r))), row)
            if months[0] == 0 and len(below) > len(row):  # spaces cannot show an empty heading
                months = [column + 1 for column in months]
            others = [
                i for i, cell in enumerate(below) if i not in months and _YEAR.fullmatch(cell)
            ]
            named = [i for i in others if re.fullmatch("year|yr", "".join(row[i : i + 1]), re.I)]
            return line + 1, (named or others or [0])[0], months
        if row and _YEAR.fullmatch(row[0]) and len(row) > 2 and _span(row) is None:
            stated = line > 0 and _span(head[line - 1]) is not None
            years = [r[0] for r in head[line : line + 3] if r and _YEAR.fullmatch(r[0])]
            yearly = (
                len(row) == 13 and len(years) > 1 and (np.diff(np.array(years, float)) == 1).all()
            )
            headed = line > 0 and len(head[line - 1]) == len(row)
            if stated or (yearly and not headed):
                return line, 0, list(range(1, 13))
            if sum(map(_cells.is_number, row)) > 2:
                return None
    return None


def _month_cells(
    body: list[tuple[int, list[str]]], months_at: list[int], open_ended: bool
) -> Iterator[str]:
    for number, row in body:
        if len(row) <= max(months_at) and not (open_ended and number == body[-1][0]):
            raise ValueError(
                f"line {number} has {len(row) - 1} values, not one for each of 12 months. "
                "It is cut off, or a missing value was left blank."
            )
        yield from (row[column] if column < len(row) else "" for column in months_at)


def _stated_fill(footer: list[list[str]]) -> list[float]:
    """The fill value, which NOAA PSL puts alone on the line after the last year."""
    cells = [cell for cell in footer[0] if cell] if footer else []
    if len(cells) == 1 and re.fullmatch(r"[-+]?\d+([.,]\d*)?([eE][-+]?\d+)?", cells[0]):
        return [float(cells[0].replace(",", "."))]
    return []
