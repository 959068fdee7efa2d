"""Excel workbooks, through openpyxl. A sheet becomes CSV text, and so is read exactly like it."""

from __future__ import annotations

import csv
import datetime
import io
import zipfile
from collections.abc import Iterator, Sequence
from contextlib import closing
from pathlib import Path
from typing import Any

from xda import _integrity
from xda._checks import listed, optional
from xda._warnings import AssumptionWarning, warn
from xda.readers._archives import check_size


def as_csv(path: Path) -> bytes:
    """The first sheet that holds numbers, line for row. Formulas give their saved results."""
    openpyxl = optional("openpyxl", "excel")
    with zipfile.ZipFile(path) as archive:
        check_size(sum(member.file_size for member in archive.infolist()), path, "it unpacks to")
    # An open file, since openpyxl would judge a path by its suffix.
    with path.open("rb") as file:
        try:
            with closing(openpyxl.load_workbook(file, read_only=True, data_only=True)) as book:
                filled = [sheet for sheet in book.worksheets if _has_numbers(sheet, path)]
                rows = list(_rows((filled or book.worksheets)[0], path))
        except SyntaxError as error:  # of the XML inside
            raise OSError(str(error)) from error
    if len(filled) > 1:
        others = [sheet.title for sheet in filled[1:]]
        warn(
            f"Only the sheet {filled[0].title!r} is read, and not {listed(others[:8])}. To choose "
            f"one, pass pandas.read_excel(path, sheet_name={others[0]!r}) to open_obs.",
            AssumptionWarning,
        )
    used = sorted({i for row in rows for i, cell in enumerate(row) if cell is not None})
    check_size(len(rows) * len(used), path, "its cells take at least")
    columns = [_spelled([row[i] if i < len(row) else None for row in rows]) for i in used]
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(zip(*columns, strict=True))
    return text.getvalue().encode()


def _rows(sheet: Any, path: Path) -> Iterator[Sequence[object]]:
    """The rows of a sheet, within the limit: a few bytes can name a far cell or a long text."""
    sheet.reset_dimensions()  # those that it states may be wrong
    size, limit = 0, _integrity.allowance(path.stat().st_size)
    for row in sheet.iter_rows(values_only=True):
        size += 8 * (len(row) + 1) + sum(len(cell) for cell in row if isinstance(cell, str))
        if size > limit:
            check_size(size, path, "its cells take at least")
        yield row


def _has_numbers(sheet: Any, path: Path) -> bool:
    return any(isinstance(cell, int | float) for row in _rows(sheet, path) for cell in row)


def _spelled(cells: list[object]) -> list[str]:
    """A column as text. Excel stores a date as its midnight, but shows it without a clock."""
    times = (cell for cell in cells if isinstance(cell, datetime.datetime))
    dates_only = all(time.time() == datetime.time() for time in times)

    def spell(cell: object) -> str:
        if isinstance(cell, datetime.datetime):
            return (cell.date() if dates_only else cell).isoformat()
        if isinstance(cell, datetime.timedelta):  # a clock that may reach 24:00
            minutes, seconds = divmod(round(cell.total_seconds()), 60)
            return f"{minutes // 60:02}:{minutes % 60:02}:{seconds:02}"
        return "" if cell is None else " ".join(str(cell).splitlines())

    return [spell(cell) for cell in cells]
