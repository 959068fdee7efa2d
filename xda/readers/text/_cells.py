"""Numbers in the cells of a text table, as people and spreadsheets write them."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Iterable

import numpy as np
import pandas as pd

from xda._checks import listed
from xda._warnings import DataWarning, warn
from xda.readers._options import ReadOptions
from xda.readers._times import DATE, Place

MISSING_WORDS = (
    *("", "NA", "N/A", "n/a", "N.A.", "NaN", "nan", "NaT", "<NA>", "NULL", "null", "None", "nil"),
    *("missing", "no data", "nodata", "ND", "n.d.", "k.A.", "unknown", "M", "MM", ".", "?", "-"),
    *("--", "---", "\N{EN DASH}", "\N{EM DASH}", "#N/A", "#NV", "#DIV/0!", "#VALUE!", "#NUM!"),
    *("#REF!", "#NAME?", "#NULL!"),
)
_MISSING = {word.lower() for word in MISSING_WORDS}
NUMBER = re.compile(r"[-+\N{MINUS SIGN}]?(\d[\d.,]*|[.,]\d+)([eEdD][-+]?\d+)?")
_NUMBER_AND_UNIT = re.compile(r"[(<>~]?[-+]?\d[\d., ]*[^\d]*")
#: Degrees and minutes run together, as in 5030.00 for 50°30'. A letter for the side must follow.
NMEA = re.compile(r"\d{2,3}[0-5]\d\.\d+")
_PART = r"(\d+\.?\d*)"
_DEGREES = re.compile(
    rf"(-?){_PART}(?:[°º ] *(?:{_PART}(?:['\u2032 ] *(?:{_PART}[\"\u2033']*)?)?)?)? *([NSEWnsew]?)"
)


class NotANumber(ValueError):
    """A word stands in a column of numbers."""


def is_number(cell: str) -> bool:
    """Whether ``cell`` looks like a number, with either decimal mark."""
    return NUMBER.fullmatch(cell) is not None


def is_datum(cell: str) -> bool:
    """Whether ``cell`` is a number or a date in digits, and so no heading."""
    return is_number(cell) or (cell[:1].isdigit() and DATE.fullmatch(cell) is not None)


def is_missing(cell: str, options: ReadOptions) -> bool:
    """Whether ``cell`` is a word for "no value"."""
    return cell.lower() in _MISSING or cell in options.missing_words or set(cell) == {"*"}


def decimal_mark(cells: Iterable[str]) -> str | None:
    """The decimal mark that some cell proves. 1,234 and 1.234 prove nothing."""
    for cell in cells:
        match = re.fullmatch(r"[-+]?([\d., ]*)([.,])(\d+)([eE][-+]?\d+)?", cell)
        if match is None or match[2] in match[1]:
            continue
        if len(match[3]) != 3 or match[4] or not re.fullmatch(r"[1-9]\d{0,2}", match[1]):
            return match[2]
    return None


def to_numbers(
    cells: np.ndarray,
    mark: str | None,
    options: ReadOptions,
    place: Place,
    *,
    required: bool = True,
) -> np.ndarray | None:
    """The column ``cells`` as floats. If not ``required``, None for a column of words.

    ``mark`` is the decimal mark of the rest of the file, if it is known.
    """
    codes, distinct = pd.factorize(cells)
    words = [_plain(str(cell)) for cell in distinct]
    words = ["" if is_missing(word, options) else word for word in words]

    def where(entry: int) -> str:
        return f"{place(int(np.argmax(codes == entry)))}: {distinct[entry]!r}"

    if not required and not _mostly_numbers(words, np.bincount(codes[codes >= 0])):
        _warn_of_measurements(words, where)
        return None
    proven = options.decimal or decimal_mark(words)
    if proven == "," and (entry := _packed(words)) is not None:
        raise ValueError(
            f"{where(entry)} looks like a value and its flag in one cell, not a decimal comma. "
            "Split the column in two, and scale the values as the provider says."
        )
    if proven is None:
        other = {",": r"\.", ".": ",", None: ","}[mark]
        doubts = (
            i for i, word in enumerate(words) if re.fullmatch(rf"[-+]?\d+{other}\d{{3}}", word)
        )
        if (entry := next(doubts, None)) is not None:
            raise ValueError(
                f"{where(entry)} is ambiguous, as the mark may set off decimals or thousands. "
                "Pass decimal=',' or decimal='.'."
            )
    values = np.full(len(words) + 1, np.nan)
    for entry, word in enumerate(words):
        try:
            values[entry] = _number(word, proven or mark or ".") if word else np.nan
        except ValueError:
            raise NotANumber(
                f"{where(entry)} is not a number. Correct it or, if it means no value, name it in "
                "missing=. A column of names is read as text if it is renamed to end in _id."
            ) from None
    return values[codes]


def _packed(words: list[str]) -> int | None:
    """A cell like ``+0260,1``, if all have its width and form. No one pads a decimal number so."""
    filled = [word for word in words if word]
    if len(set(map(len, filled))) > 1 or not all(
        re.fullmatch(r"[-+]?\d{4,},\d", w) for w in filled
    ):
        return None
    return next((i for i, word in enumerate(words) if re.match(r"[-+]?0", word)), None)


def _mostly_numbers(words: list[str], counts: np.ndarray) -> bool:
    """Whether a column is meant as numbers: half are, or nearly all but for a unit or a sign."""

    def share(pattern: re.Pattern[str]) -> int:
        return sum(n for word, n in zip(words, counts, strict=True) if pattern.fullmatch(word))

    filled = share(re.compile(".+", re.DOTALL))
    return share(NUMBER) >= 0.5 * filled or share(_NUMBER_AND_UNIT) >= 0.9 * filled


def _warn_of_measurements(words: list[str], where: Place) -> None:
    """Decimal numbers among a word or two, such as "trace", are measurements and no names."""
    others = [word for word in words if word and not is_number(word)]
    decimals = (i for i, word in enumerate(words) if re.fullmatch(r"-?\d*[.,]\d+", word))
    if len(others) <= 3 and (entry := next(decimals, None)) is not None:
        warn(
            f"{where(entry)} is a number, but its column is read as text, as it mostly holds "
            f"{listed(others)}. If that means no value, name it in missing=.",
            DataWarning,
        )


def _plain(cell: str) -> str:
    cell = unicodedata.normalize("NFKC", cell).strip()
    return cell.replace("\N{MINUS SIGN}", "-").replace("\N{EN DASH}", "-")


def _number(word: str, mark: str) -> float:
    groups = re.escape(" '" + {".": ",", ",": "."}[mark])
    if re.fullmatch(rf"[-+]?\d{{1,3}}([{groups}]\d{{3}})+({re.escape(mark)}\d*)?", word):
        word = re.sub(f"[{groups}]", "", word)
    if "_" in word or (mark == "," and "." in word):
        raise ValueError(word)
    return float(word.replace(mark, "."))


def signed_degrees(cell: object) -> object:
    """``54,2°S``, ``54°12'S`` or ``5412.0S`` as ``-54.2``. Either mark is the decimal one."""
    if not isinstance(cell, str):
        return cell
    cell = cell.replace(",", ".").strip()
    if (match := _DEGREES.fullmatch(cell)) is None:
        return cell
    sign, *parts, side = match.groups("")
    degrees, minutes, seconds = (float(part or 0) for part in parts)
    if side and not parts[1] and NMEA.fullmatch(parts[0]):
        degrees, minutes = divmod(degrees, 100)
    if max(minutes, seconds) > 60:
        return cell
    return "-" * bool(sign or side in tuple("SWsw")) + str(degrees + minutes / 60 + seconds / 3600)
