"""A text file as rows of cells, whatever separates them."""

from __future__ import annotations

import csv
import io
import re
import shlex
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from xda.readers.text._cells import NotANumber, is_datum
from xda.readers.text._encoding import first_lines

HEAD = 500  # lines in which the table must start
SPACES = " "
_SEPARATORS = ("\t", ";", "|", ",")  # the comma last, as it may be a decimal mark


@dataclass(frozen=True)
class Sheet:
    """``head`` holds the cells of the first lines, one row per line."""

    data: bytes
    separator: str
    head: list[list[str]]

    @classmethod
    def of(cls, data: bytes) -> Sheet:
        """Find the separator that yields the most numbers and dates."""
        lines = first_lines(data, HEAD)
        sample = lines[:: len(lines) // 100 + 1]

        def score(separator: str) -> float:
            rows = (_split(line, separator) for line in sample if separator in line)
            found = sum(is_datum(cell) for row in rows if len(row) > 1 for cell in row)
            return found / 2.5 if separator == SPACES else found + 0.1 * (separator in lines[0])

        separator = max((*_SEPARATORS, SPACES), key=score)
        if separator == "\t" and _names_have_spaces(lines):
            separator = SPACES
        return cls(data, separator, [_split(line, separator) for line in lines])

    @contextmanager
    def advising_pandas(self) -> Iterator[None]:
        """End each refusal that no argument mends with the way in that any layout has."""
        try:
            yield
        except ValueError as error:
            if type(error) in (ValueError, NotANumber) and not re.search(r"Pass \w+=", str(error)):
                found = self._last_separator()
                separator = "r'\\s+'" if found == SPACES else repr(found)
                fixed = ", or pandas.read_fwf for fixed widths" * (found == SPACES)
                error.args = (
                    f"{error} For any layout, read it with pandas and pass the DataFrame: "
                    f"xda.open_obs(pandas.read_csv(path, sep={separator}, skiprows=..., "
                    f"names=[...])){fixed}.",
                )
            raise

    def _last_separator(self) -> str:
        """What parts the cells at the end of the file, which a long preamble cannot disguise."""
        lines = self.data[-(2**16) :].decode(errors="ignore").strip().split("\n")[-20:]
        tail = Sheet.of("\n".join(lines).encode())
        mixed = any(sum(map(is_datum, cell.split())) > 2 for cell in tail.head[-1])
        return SPACES if mixed else tail.separator

    def offset(self, line: int) -> int:
        """The byte at which ``line`` starts, counting lines from zero."""
        position = 0
        for _ in range(line):
            position = self.data.find(b"\n", position) + 1 or len(self.data)
        return position

    def rows(self, first: int = 0) -> Iterator[tuple[int, list[str]]]:
        """Line numbers, counted from one, and cells of all rows but empty ones and comments."""
        number, unpaired = first, self.data.count(b'"') % 2

        def lines() -> Iterator[str]:
            nonlocal number
            for line in io.StringIO(self.data[self.offset(first) :].decode(), newline="\n"):
                number += 1
                if not is_comment(line):
                    yield line

        rows: Iterator[list[str]] = (_split(line, SPACES) for line in lines())
        if self.separator != SPACES:
            rows = csv.reader(lines(), delimiter=self.separator, skipinitialspace=True)
        try:
            for row in rows:
                if row and "\n" in row[-1] and unpaired:
                    raise csv.Error(f"it opens {row[-1][:20]!r}")
                if any(cells := [cell.strip() for cell in row]):
                    yield number, cells
        except csv.Error as error:
            raise ValueError(
                f"line {number}: a quotation mark is never closed ({error})."
            ) from None


def _names_have_spaces(lines: list[str]) -> bool:
    """Whether tabs part only the values, and spaces part as many names above them."""
    rows = [(line, line.split()) for line in lines if line.strip()]
    wordy = [(line, row) for line, row in rows if not any(map(is_datum, row))]
    if not rows or "\t" not in rows[-1][0] or any("\t" in line.strip() for line, _ in wordy):
        return False
    return any(len(row) == len(rows[-1][1]) > 1 for _, row in wordy)


def is_comment(line: str) -> bool:
    """Whether ``line`` is a rule or starts with // or #, but not as in #N/A or #DIV/0!."""
    return line.startswith(("#", "//", "-" * 10)) and not re.match(
        r"#(N/A|NV\b|[A-Z/0]+[!?])", line
    )


def _split(line: str, separator: str) -> list[str]:
    try:
        if separator == SPACES:
            return shlex.split(line) if '"' in line else line.split()
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
    except (csv.Error, ValueError):
        return [line]
    return [cell.strip() for cell in cells]
