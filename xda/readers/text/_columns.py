"""The columns of a text table, among comments, repeated headers and footers."""

from __future__ import annotations

import csv
import io
import re
from collections.abc import Collection, Sequence
from typing import Any

import pandas as pd

from xda.readers._times import DATE
from xda.readers.text import _cells
from xda.readers.text._encoding import first_lines
from xda.readers.text._header import Header
from xda.readers.text._sheet import HEAD, SPACES, Sheet

_SUMMARY = re.compile(r"(grand |sub)?totals?:?|sum|summe|mean|average", re.IGNORECASE)
_ISO = re.compile(r"\d{4}-\d\d-\d\d([T ]\d\d:\d\d(:\d\d(\.\d+)?)?(Z|\+00:?00)?)?")
_PIECE = 2**19  # cells that are parsed at once, about as many as pandas itself would take


def read_columns(
    sheet: Sheet,
    header: Header,
    texts: Collection[int],
    flags: Collection[int],
    mark: str,
    missing: Sequence[str],
) -> tuple[pd.DataFrame, Sequence[int]]:
    """The columns by position, as numbers where plainly so, and the line of each row.

    The columns ``texts`` stay text, and those that may be ``flags`` keep a question mark. A
    regular table goes straight to pandas; any other is first rewritten row by row.
    """
    width, missing = len(header.names), (*_cells.MISSING_WORDS, *missing)
    blanks = dict.fromkeys(range(width), missing)
    blanks |= dict.fromkeys(flags, tuple(word for word in missing if word != "?"))
    settings: dict[str, Any] = {
        "header": None,
        "dtype": dict.fromkeys(texts, object),
        "na_values": blanks | dict.fromkeys(texts, ("",)),
        "keep_default_na": False,
        "skipinitialspace": True,
        "decimal": mark,
        "parse_dates": [i for i in range(width) if i not in texts and _is_iso(sheet, header, i)],
        "date_format": "ISO8601",
    }
    if pd.__version__.startswith("2."):  # it would warn of a later row in another time zone
        settings["parse_dates"] = []
    start = sheet.offset(header.first)
    if count := _regular_rows(sheet, header, start):
        try:
            frame = _parse(sheet.data, start, sep=sheet.separator, nrows=count, **settings)
            if frame.shape == (count, width):
                return frame, range(header.first + 1, header.first + 1 + count)
        except (ValueError, IndexError):
            pass  # the slow way finds the line
    lines, rows = zip(*_data_rows(sheet, header), strict=True)
    text = io.StringIO()
    csv.writer(text, delimiter="\t").writerows(rows)
    return _parse(text.getvalue().encode(), 0, sep="\t", **settings), lines


def _is_iso(sheet: Sheet, header: Header, column: int) -> bool:
    """Whether a column starts with UTC times that pandas can parse as it reads, which is fast."""
    cells = [row[column] for row in sheet.head[header.first :] if len(row) > column and row[column]]
    return bool(cells) and all(map(_ISO.fullmatch, cells))


def _parse(data: bytes, start: int, **settings: Any) -> pd.DataFrame:
    """Read in pieces, which is faster, unless the pieces of a column differ in type.

    pandas can cut the pieces itself, but then tells of such a column only by a warning.
    """
    stream, rows = io.BytesIO(data), max(1, _PIECE // len(settings["na_values"]))
    stream.seek(start)
    with pd.read_csv(stream, low_memory=False, chunksize=rows, **settings) as reader:
        pieces = list(reader)
    # Whole numbers and floats join as floats.
    kinds = {tuple(str(dtype).replace("int", "float") for dtype in p.dtypes) for p in pieces}
    if len(kinds) == 1:
        return pd.concat(pieces, ignore_index=True)
    stream.seek(start)
    return pd.read_csv(stream, low_memory=False, **settings)


def _regular_rows(sheet: Sheet, header: Header, start: int) -> int:
    """The number of rows, if every line from ``start`` on is a whole row of values. Else 0."""
    data, separator, end = sheet.data, sheet.separator.encode(), len(sheet.data)
    while end > start and data[end - 1 : end] == b"\n":
        end -= 1
    count, gaps = data.count(b"\n", start, end) + 1, len(header.names) - 1
    if sheet.separator == SPACES or data.count(separator, start, end) != count * gaps:
        return 0
    last = data[data.rfind(b"\n", 0, end) + 1 : end].decode().split(sheet.separator)
    if _is_footer([cell.strip('" ') for cell in last], gaps + 1):
        return 0
    heading = data[sheet.offset(header.line) : sheet.offset(header.line + 1)]
    odd_lines = (b"\n" + separator * gaps + b"\n", heading)
    commented = any(
        data.find(mark, start) >= 0 and data.find(b"\n" + mark, start - 1) >= 0
        for mark in (b"#", b"//")
    )
    return 0 if commented or any(data.find(line, start - 1) >= 0 for line in odd_lines) else count


def _is_footer(row: list[str], width: int) -> bool:
    """Whether ``row``, at the end of the file, is a total or a remark."""
    words = [cell for cell in row if cell]
    if not words or _SUMMARY.fullmatch(words[0]):
        return not any(map(DATE.fullmatch, words))  # with a date, "mean" names a kind of value
    numbers = words[0].lstrip("-+")[:1].isdigit() or any(map(_cells.is_datum, words))
    return not numbers and (len(words) == 1 or len(row) != width)


def _data_rows(sheet: Sheet, header: Header) -> list[tuple[int, list[str]]]:
    width, repeated = len(header.names), sheet.head[header.line : header.first]
    rows = [(number, row) for number, row in sheet.rows(header.first) if row not in repeated]
    while rows and _is_footer(rows[-1][1], width):
        rows.pop()
    if not rows:
        raise ValueError(f"no rows of values follow the column names on line {header.line + 1}.")
    needed = max(i for i, name in enumerate(header.names) if name) + 1
    for number, row in rows:
        if len(row) < needed or any(row[width:]):
            cause = (
                "Another table may start there. If not, quote cells that hold the separator, and "
                "mark missing values."
            )
            if len(row) < needed and number == rows[-1][0]:
                cause = "The file is cut off."
            if sheet.separator == SPACES and _has_fixed_widths(sheet, [n for n, _ in rows]):
                cause = "Its columns seem to have fixed widths, and to be blank or run together."
            raise ValueError(
                f"line {number} has {len(row)} cells, but line {header.line + 1} names {width} "
                f"columns. {cause}"
            )
        row[:] = row[:width] + [""] * (width - len(row))
    return rows


def _has_fixed_widths(sheet: Sheet, numbers: list[int]) -> bool:
    """Whether those of the first lines that have these ``numbers`` are equally long."""
    lines = first_lines(sheet.data, HEAD)
    lengths = [len(lines[number - 1]) for number in numbers if number <= len(lines)]
    return len(lengths) > 1 and len(set(lengths)) == 1
