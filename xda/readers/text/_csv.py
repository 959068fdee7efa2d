"""Delimited text with a row of column names."""

from __future__ import annotations

import itertools

from xda.readers._options import ReadOptions
from xda.readers._table import Table
from xda.readers.roles._names import names_an_identifier, says
from xda.readers.text import _cells, _preamble
from xda.readers.text._columns import read_columns
from xda.readers.text._header import Header
from xda.readers.text._sheet import Sheet
from xda.readers.text._sources import Preamble
from xda.readers.text._variables import MAY_BE_FLAG, ColumnReader, named_columns
from xda.state._coords import meaning


def read(sheet: Sheet, options: ReadOptions) -> Table:
    """One row per line of values."""
    with sheet.advising_pandas():
        header = _preamble.with_units(sheet, Header.find(sheet, options), options)
        above = Preamble(sheet.head[: header.line], _preamble.facts(sheet, header))
        table = _parsed(sheet, header, options).table(above)
    table.attrs = {"format": "CSV"}
    table.names |= set(header.cells)
    return table


def _parsed(sheet: Sheet, header: Header, options: ReadOptions) -> ColumnReader:
    known, body = set(header.names), sheet.head[header.first :]
    names = [options.renamed(name, known) for name in header.names]
    texts = {column for column, name in enumerate(names) if names_an_identifier(name)}
    texts |= {column for column, name in enumerate(names) if name == "variable"}  # as in 00060
    # pandas would read -0 degrees as 0, and the minutes beside them would lose their sign.
    texts |= {
        column
        for column, (name, after) in enumerate(itertools.pairwise(names))
        if says(after, "min|minutes?") and meaning(name) in ("lat", "lon") and says(name, r"deg\w*")
    }
    sample = [cell for row in body for cell in row]
    mark = options.decimal or _cells.decimal_mark(sample)
    if mark is None and sheet.separator == ";" and any("," in cell for cell in sample):
        mark = ","
    plain = "," if mark == "," and sheet.separator != "," else options.decimal or "."
    flags = {column for column, name in enumerate(names) if MAY_BE_FLAG.search(name)}
    frame, lines = read_columns(sheet, header, texts, flags, plain, options.missing_words)
    return ColumnReader(named_columns(frame, header, body, options), lines, mark, options)
