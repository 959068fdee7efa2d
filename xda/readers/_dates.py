"""Dates and times of day from text, as people write them.

Cells that differ only in their digits share a shape, such as ``00-Jan-0000 0:00 PM``. Each shape
is parsed once, and the digits of all its cells are then read as columns of an array.
"""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Callable
from contextlib import suppress

import numpy as np
import pandas as pd

from xda._warnings import AssumptionWarning, warn
from xda.readers._times import Place, in_nanoseconds

MONTHS = "january february march april may june july august september october november december"
MONTH_NAME = re.compile(f"({'|'.join(m[:3] for m in MONTHS.split())})[a-z]*", re.IGNORECASE)
#: Words of a date that name no zone: whole ones, and the letters in P.M., 31T12 and 12H30M15S.
_NO_ZONE = re.compile(
    rf"(?<![A-Z])({'|'.join(f'{m[:3]}({m[3:]})?' for m in MONTHS.upper().split())}|SEPT"
    r"|MON|TUE|WED|THU|FRI|SAT|SUN|[AP]\.?M|AT|ON|OF|AD|ST|ND|RD|TH)(?![A-Z])"
    r"|(?<=\d)(T(?=\d)|(?<!:\d\d)[HMS](?![A-Z]))"
)
#: The parser of pandas takes any other short word in capitals for a zone.
_ZONE_NAME = re.compile(r"(?<![A-Za-z])(?!(UTC|Z)\b)[A-Z]{1,5}(?![A-Za-z]|[+-]\d)")
_ZEROED = bytes.maketrans(b"123456789", b"0" * 9)
_CLOCK = (
    r"(?P<hour>00?)[:.h](?P<minute>00)(?:[:.](?P<second>00)(?:[.,](?P<fraction>0+))?)?"
    r" ?(?:(?P<half>[ap])\.?m\.?)? ?(?:Z|UTC|GMT|UT)?"
    r" ?(?:(?P<sign>[-+])(?P<zone_hour>00?)(?::?(?P<zone_minute>00))?)?"
)
_NAME = r"(?P<name>[a-z]{3,9})\.?"
_SHAPES = [
    re.compile(
        rf"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?{date}"
        rf"(?:[T_ ,:-]+{_CLOCK}| ?(?:UTC|GMT|Z))?",
        re.IGNORECASE,
    )
    for date in (
        r"(?P<year>0000)[-./ :] ?(?P<month>00?)[-./ :] ?(?P<day>00?)",
        r"(?P<first>00?)[-./ :] ?(?P<other>00?)[-./ :] ?(?P<year>0000|00)",
        rf"(?P<day>00?)(?:st|nd|rd|th)?[-./ ]* ?{_NAME}[-./, ]*(?P<year>0000|00)",
        rf"{_NAME}[-./ ]*(?P<day>00?)(?:st|nd|rd|th)?[-./, ]+(?P<year>0000)",
        rf"(?P<year>0000)[-./ ]{_NAME}[-./ ](?P<day>00?)",
    )
]
_SHAPES.append(
    re.compile(
        r"(?P<year>0000)(?P<month>00)(?P<day>00)[T:_ ]"
        r"(?P<hour>00):?(?P<minute>00):?(?P<second>00)?Z?"
    )
)
#: "first" and "other" are day and month in either order, and "last" is a two-digit year after them.
_FIELDS = ("year", "month", "day", "first", "other", "last", "seconds")


def from_text(
    words: np.ndarray,
    dayfirst: bool | None,
    heading: str,
    place: Place,
    is_missing: Callable[[str], bool],
) -> np.ndarray:
    """UTC dates from text. Empty text and NaN mean no date; anything unreadable is an error."""
    codes, distinct = _distinct(words)

    def where(entry: int) -> str:
        return f"{place(int(np.argmax(codes == entry)))}: {distinct[entry]!r}"

    dates = np.full(distinct.size + 1, np.datetime64("NaT", "us"))
    if distinct.size and re.match(r"\d{4}-\d\d-", distinct[0]):
        dates[:-1] = _by_pandas(distinct, "ISO8601")
    if (rest := np.flatnonzero(np.isnat(dates[:-1]))).size:
        fields = _fields(distinct[rest])
        _settle_order(fields, dayfirst, heading, lambda entry: where(rest[entry]))
        dates[rest] = _from_fields(fields)
    rest = np.flatnonzero(np.isnat(dates[:-1]))
    if (rest := np.array([i for i in rest if not is_missing(distinct[i].strip())], int)).size:
        dates[rest] = _by_pandas(np.array([_tidied(w) for w in distinct[rest]], object), "ISO8601")
    for entry in rest[np.isnat(dates[rest])]:
        dates[entry] = _spelled(_tidied(distinct[entry]))
        if np.isnat(dates[entry]):
            raise ValueError(
                f"{where(int(entry))} is not a date. Write it like 2024-01-31 12:00, with an "
                "offset such as +01:00 if it is not UTC. If it means no date, name it in missing=."
            )
    future = np.flatnonzero(dates[:-1] > np.datetime64("now") + np.timedelta64(3653, "D"))
    if future.size and not re.search(r"\d{4}", distinct[future[0]]):
        warn(
            f"{where(int(future[0]))} is taken to be in {dates[future[0]].astype('M8[Y]')}, as "
            "years of two digits mean 1969 to 2068. If it is a century earlier, give the dates "
            "their full years with pandas, and pass the DataFrame.",
            AssumptionWarning,
        )
    return in_nanoseconds(dates[codes])


def _distinct(words: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """As ``pandas.factorize``, without its search where few cells seem to repeat."""
    if len(set(words[:1000])) < 900 or pd.isna(words).any():
        return pd.factorize(words)
    return np.arange(words.size), words


def seconds_of_day(words: np.ndarray, place: Place) -> np.ndarray:
    """Seconds after midnight UTC from text like ``6:30 PM``. Empty text gives NaN."""
    codes, distinct = pd.factorize(words)
    fields = _fields(np.array([f"2000-01-01 {word}" for word in distinct], object))
    if (wrong := np.isnan(fields["seconds"]) & (distinct != "")).any():
        raise ValueError(
            f"{place(int(np.argmax(codes == wrong.argmax())))}: {distinct[wrong][0]!r} is not a "
            "time of day. Write it like 18:30, with an offset such as +01:00 if it is not UTC."
        )
    return np.where(distinct == "", np.nan, fields["seconds"])[codes]


def part_numbers(words: np.ndarray, place: Place, *, months: bool = False) -> np.ndarray:
    """A year, a month or another part of a date from text, with English ``months`` by name."""
    codes, distinct = pd.factorize(words)
    numbers = np.full(distinct.size, np.nan)
    for entry, word in enumerate(distinct):
        try:
            numbers[entry] = (months and _month(word)) or float(word or "nan")
        except ValueError:
            row = int(np.argmax(codes == entry))
            raise ValueError(f"{place(row)}: {word!r} is not a part of a date.") from None
    return numbers[codes]


def full_years(years: np.ndarray) -> np.ndarray:
    """Years of two digits as 1969 to 2068, as POSIX reads them."""
    return years + np.where(years >= 69, 1900, 2000)


def _month(name: str) -> int:
    """The number of an English month from its first letters, or 0."""
    fitting = (i for i, month in enumerate(MONTHS.split(), 1) if month.startswith(name.lower()))
    return next(fitting, 0) if len(name) > 2 else 0


def _fields(words: np.ndarray) -> dict[str, np.ndarray]:
    """_FIELDS for each cell, NaN where its shape has no such field or is unknown."""
    text = "\n".join(words)
    fields = {key: np.full(words.size, np.nan) for key in _FIELDS}
    if not text.isascii() or text.count("\n") != words.size - 1:
        text = "\n".join(" ".join(word.split()) for word in words)
    characters = np.frombuffer(f"{text}\n".encode("ascii", "replace"), np.uint8)
    starts = np.append(0, np.flatnonzero(characters == ord("\n"))[:-1] + 1)
    codes, shapes = _shapes(characters, starts)
    groups = np.split(np.argsort(codes, kind="stable"), np.cumsum(np.bincount(codes))[:-1])
    for shape, rows in zip(shapes, groups, strict=True):
        lead = len(shape) - len(shape.lstrip())
        matches = (pattern.fullmatch(shape.strip()) for pattern in _SHAPES)
        if (match := next(filter(None, matches), None)) is not None:
            for key, values in _read_shape(match, characters, starts[rows] + lead).items():
                fields[key][rows] = values
    return fields


def _shapes(characters: np.ndarray, starts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The number of each cell's shape, and the shapes."""
    zeroed, lengths = (
        characters.tobytes().translate(_ZEROED),
        np.diff(starts, append=characters.size),
    )
    if (lengths != lengths[0]).any():
        return pd.factorize(np.array(zeroed.decode().split("\n")[:-1], object))
    # Cells of one width need no splitting, and most have the shape of the one before.
    cells = np.frombuffer(zeroed, f"S{lengths[0]}")
    new = np.append(True, cells[1:] != cells[:-1])
    codes, shapes = pd.factorize(cells[new].astype(str).astype(object))
    return codes[np.cumsum(new) - 1], shapes


def _read_shape(
    match: re.Match[str], characters: np.ndarray, starts: np.ndarray
) -> dict[str, np.ndarray]:
    """The fields of the cells that begin at ``starts`` and share the shape ``match``."""
    said = defaultdict(str, match.groupdict(""))

    def number(key: str) -> np.ndarray:
        value = np.zeros(starts.size)
        for position in range(*match.span(key)) if said[key] else ():
            value = 10 * value + (characters[starts + position] - ord("0"))
        return value

    fields = {key: number(key) for key in _FIELDS if said.get(key)}
    if said.get("name"):
        fields["month"] = np.full(starts.size, _month(said["name"]))
    if len(said["year"]) == 2:
        if said["first"]:
            fields["last"] = fields["year"]
        fields["year"] = full_years(fields["year"])
    hour, minute, second = number("hour"), number("minute"), number("second")
    valid = (minute < 60) & (second <= 60) & (hour + minute / 60 <= (12.99 if said["half"] else 24))
    if said["half"]:
        hour = hour % 12 + 12 * (said["half"].lower() == "p")
    zone = (3600 * number("zone_hour") + 60 * number("zone_minute")) * (
        1 - 2 * (said["sign"] == "-")
    )
    second = second + number("fraction") / 10 ** len(said["fraction"])
    fields["seconds"] = np.where(valid, 3600 * hour + 60 * minute + second - zone, np.nan)
    return fields


def _settle_order(
    fields: dict[str, np.ndarray], dayfirst: bool | None, heading: str, where: Place
) -> None:
    """Fill in the day and the month of dates like 01/02/24, in one order for all cells."""
    first, other, last = fields["first"], fields["other"], fields["last"]
    short, heading = ~np.isnan(last), heading.lower()
    if stated := re.search(r"(?<![a-z])(dd\W?mm|mm\W?dd)\W?yy", heading):
        dayfirst = stated[1].startswith("d") if dayfirst is None else dayfirst
    elif re.search(r"(?<![a-z])yy\W?mm\W?dd", heading):
        for key, values in (("year", full_years(first)), ("month", other), ("day", last)):
            fields[key][short] = values[short]
        first[short] = other[short] = np.nan
    elif _ends_like_days(first[short], other[short], last[short]):
        warn(
            f"{where(int(short.argmax()))} is taken to end with its year, but that number changes "
            "like a day. Put the order in the heading: 'date (yy/mm/dd)' or 'date (dd/mm/yy)'.",
            AssumptionWarning,
        )
    if dayfirst is None:
        unclear = np.abs(first - other) > 0
        if unclear.any() and not (first > 12).any() and not (other > 12).any():
            raise ValueError(
                f"{where(int(unclear.argmax()))} is ambiguous, as no date shows whether the day or "
                "the month comes first. Pass dayfirst=True or dayfirst=False."
            )
        dayfirst = bool((first > 12).any())
    day, month = (first, other) if dayfirst else (other, first)
    if (month > 12).any():
        raise ValueError(
            f"{where(int(np.argmax(month > 12)))} is not a date with the "
            f"{'day' if dayfirst else 'month'} first. Check dayfirst=, and that all dates agree."
        )
    fields["day"], fields["month"] = np.fmax(day, fields["day"]), np.fmax(month, fields["month"])


def _ends_like_days(first: np.ndarray, other: np.ndarray, last: np.ndarray) -> bool:
    """Whether dates can be year, month and day, and their last number changes the most by far."""
    changes = [np.count_nonzero(np.diff(part)) for part in (first, other, last)]
    possible = ((other <= 12) & (last >= 1) & (last <= 31)).all()
    return bool(possible and changes[2] > 2 * max(changes[:2]))


def _from_fields(fields: dict[str, np.ndarray]) -> np.ndarray:
    """Dates, with NaT for impossible ones and for cells of no known shape."""
    day, month = fields["day"], fields["month"]
    valid = (month >= 1) & (month <= 12) & (day >= 1) & ~np.isnan(fields["seconds"])
    months = np.where(valid, 12 * (fields["year"] - 1970) + month - 1, 0).astype(np.int64)
    days = months.astype("datetime64[M]") + np.where(valid, day - 1, 0).astype("timedelta64[D]")
    valid &= days < (months + 1).astype("datetime64[M]")
    return days + np.rint(np.where(valid, fields["seconds"], np.nan) * 1e6).astype(
        "timedelta64[us]"
    )


def _by_pandas(words: np.ndarray, form: str) -> np.ndarray:
    if pd.__version__.startswith("2."):  # which gives a time without offset that of the one before
        offset = np.array(["+" in word or "-" in word[10:] for word in words], bool)
        if offset.any() and not offset.all():
            parsed = np.empty(offset.size, "datetime64[us]")
            for part in (offset, ~offset):
                parsed[part] = _by_pandas(words[part], form)
            return parsed
    dates = pd.to_datetime(words, format=form, utc=True, errors="coerce", cache=False)
    recent = np.flatnonzero(dates > pd.Timestamp.now("UTC") - pd.Timedelta(days=2))
    if relative := [entry for entry in recent if words[entry] in ("now", "today")]:
        dates = dates.where(~np.isin(np.arange(dates.size), relative))  # pandas reads the clock
    return dates.tz_localize(None).to_numpy("datetime64[us]")


def _tidied(word: str) -> str:
    word = re.sub(r"\s*(UTC|GMT|UT)$", "", word.strip(), flags=re.IGNORECASE)
    word = re.sub(r"\s*(UTC|GMT)(?=[+-]\d)", " ", word)  # dateutil would reverse the sign
    return re.sub(r"^(\d{4}-\d\d-\d\d)_", r"\1 ", word)


def _spelled(word: str) -> np.datetime64:
    """One date of a rare shape. A part left out is never made up."""
    named = MONTH_NAME.search(word) and re.search(r"\d{4}|^\d\d?\W?[A-Za-z]+\W?\d\d\b", word)
    word = re.sub(r"([+-]\d[\d:]*) \([A-Z]{3,5}\)", r"\1", word)  # the offset says it all
    word = re.sub(r"(?<![A-Za-z])GMT\b", "UTC", word)  # or pandas 2 may take it for the local zone
    word = _NO_ZONE.sub(lambda match: match[0].lower(), word)
    # pandas 2 would ignore a zone such as EST, with a mere warning.
    if (named or re.match(r"\d{4}[./-]\d\d?[./-]\d", word)) and not _ZONE_NAME.search(word):
        with suppress(ValueError):
            return _by_pandas(np.array([word], object), "mixed")[0]
    return np.datetime64("NaT", "us")
