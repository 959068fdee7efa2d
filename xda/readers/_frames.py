"""A pandas DataFrame, read as the same table in a CSV file would be."""

from __future__ import annotations

import pandas as pd

from xda.readers._options import ReadOptions
from xda.readers._table import Table
from xda.readers.text._header import Header
from xda.readers.text._sheet import HEAD
from xda.readers.text._sources import Preamble
from xda.readers.text._variables import ColumnReader, named_columns


def read(frame: pd.DataFrame, options: ReadOptions) -> Table:
    """One row per row of ``frame`` that is not empty. The frame itself is left as it is.

    An index that has a name or holds dates is a column. A second level of column names may
    hold units. Messages count rows from zero, as ``frame.iloc`` does.
    """
    headings, below, series = _labelled_columns(frame)
    columns = pd.DataFrame(dict(enumerate(map(_plain, series))), copy=False)
    columns = _without_empty_rows(columns)
    if columns.empty:
        raise ValueError(f"it holds no values, in {len(frame)} rows of {frame.shape[1]} columns.")
    written = columns.head(HEAD).astype(str).where(columns.head(HEAD).notna(), "")
    header = Header.of(headings, below, options)
    named = named_columns(columns, header, written.to_numpy().tolist(), options)
    for column in named.values():
        if (cells := column.cells).dtype.kind == "m":  # a time of day, or a time since the start
            column.cells, column.attrs["units"] = cells / pd.Timedelta(1, "s").to_numpy(), "s"
        elif cells.dtype != object:
            column.cells = cells.copy()  # rejected values are overwritten
    reader = ColumnReader(named, columns.index, options.decimal, options, "row")
    table = reader.table(Preamble([], {}))
    table.attrs = {"format": "DataFrame"}
    return table


def _labelled_columns(frame: pd.DataFrame) -> tuple[list[str], list[str], list[pd.Series]]:
    """The headings, what stands below them, and the values of the index and of the columns."""
    labels: list[object] = []
    series = []
    for level, name in enumerate(frame.index.names):
        values = frame.index.get_level_values(level)
        if name is None and isinstance(values, pd.DatetimeIndex | pd.PeriodIndex):
            name = "time"
        if name is not None and name not in frame.columns:
            labels.append(name)
            series.append(pd.Series(values))
    for label, column in frame.items():
        labels.append(label)
        series.append(column.reset_index(drop=True))
    levels = [label if isinstance(label, tuple) else (label,) for label in labels]
    words = [[_heading(part) for part in label] + [""] for label in levels]
    return [parts[0] for parts in words], [parts[1] for parts in words], series


def _heading(label: object) -> str:
    """A label as text. "Unnamed: 3" is what pandas calls a column that had no name."""
    text = "" if pd.isna(label) else str(label).strip()
    return "" if text.startswith("Unnamed: ") else text


def _plain(column: pd.Series) -> pd.Series:
    """``column`` as NumPy's numbers, as dates or as text, whatever type pandas gave it."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        column = column.astype(object)
    if isinstance(column.dtype, pd.PeriodDtype):
        return column.dt.start_time
    kind = pd.api.types.infer_dtype(column)
    if kind in ("integer", "floating", "mixed-integer-float", "decimal", "empty"):
        if pd.api.types.is_extension_array_dtype(column) or column.dtype == object:
            exact = kind == "integer" and not column.hasnans  # an identifier may have 18 digits
            return pd.to_numeric(column).astype("int64" if exact else float)
        return column
    if kind in ("datetime64", "datetime", "date"):
        zoned = any(getattr(time, "tzinfo", None) for time in column.dropna().head(1))
        times = pd.to_datetime(column, utc=zoned)
        return times.astype("datetime64[us, UTC]" if zoned else "datetime64[us]")
    if kind in ("timedelta64", "timedelta"):
        return pd.to_timedelta(column).astype("timedelta64[us]")
    cells = column.to_numpy(object, na_value=float("nan"))
    if kind != "string":  # text among numbers, times of day, bytes, or a model's dates
        cells = [_as_text(cell) for cell in cells]
    return pd.Series(cells, dtype=object, copy=False)


def _as_text(cell: object) -> object:
    if isinstance(cell, bytes):
        return cell.decode(errors="replace")
    return cell if pd.isna(cell) is True or hasattr(cell, "calendar") else str(cell)


def _without_empty_rows(frame: pd.DataFrame) -> pd.DataFrame:
    """``frame`` without rows that hold nothing. Mostly one full column shows that none does."""
    by_cost = sorted((column for _, column in frame.items()), key=lambda c: c.dtype == object)
    return frame if any(not column.hasnans for column in by_cost) else frame.dropna(how="all")
