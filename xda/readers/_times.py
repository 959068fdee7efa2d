"""Dates from CF numbers, from text as people write it, and from spreadsheets' numbers."""

from __future__ import annotations

import datetime
import re
import warnings
from collections.abc import Callable, Mapping
from typing import Any

import cftime
import numpy as np
import pandas as pd

from xda.readers._table import row_blocks
from xda.state._units import convert

Place = Callable[[int], str]  # says where in the file an entry is

_REAL_CALENDARS = ("standard", "gregorian", "proleptic_gregorian")
_NO_TIME = np.iinfo(np.int64).min  # NaT
_NANOSECOND_YEARS = (np.datetime64("1678", "us"), np.datetime64("2262", "us"))
_NUMERIC_DATE = re.compile(r"(\d\d?)[./ -] ?(\d\d?)[./ -] ?(\d{4}|\d\d)(?![\d:])[T, ]*(.*)")
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
MONTH_NAME = re.compile(f"({'|'.join(_MONTHS)})[a-z]*", re.IGNORECASE)
_DIGITS = {6: "%Y%m", 8: "%Y%m%d", 10: "%Y%m%d%H", 12: "%Y%m%d%H%M", 14: "%Y%m%d%H%M%S"}
_SPREADSHEET_TIME = "seconds since 1899-12-30"


def in_nanoseconds(dates: np.ndarray) -> np.ndarray:
    """``dates`` in xarray's usual resolution, or microseconds if need be. May overwrite them."""
    dates = dates.astype("datetime64[us]", copy=False)
    ticks = dates.view(np.int64)
    earliest, latest = (year.view(np.int64) for year in _NANOSECOND_YEARS)
    if ticks.size and ticks.min() >= earliest and ticks.max() <= latest:
        out = ticks if ticks.flags.writeable else None  # the common case, without NumPy's checks
        return np.multiply(ticks, 1000, out=out).view("datetime64[ns]")
    outside = (dates < _NANOSECOND_YEARS[0]) | (dates > _NANOSECOND_YEARS[1])
    return dates if outside.any() else dates.astype("datetime64[ns]")


def from_cf(values: np.ndarray, units: str, calendar: object, name: str) -> np.ndarray:
    """Decode "<unit> since <date>". Model calendars give cftime dates, with NaN for none."""
    match = re.fullmatch(r"\s*(\w+)\s+(?:since|after|from)\s+(.+)", units, re.IGNORECASE)
    if match is None:
        return np.where(np.isinf(values), np.nan, values)
    unit, origin = match[1].lower(), f"seconds since {_with_full_offset(match[2])}"
    calendar = str(calendar or "standard").lower()
    calendar = f"{calendar}_day" if calendar.isdigit() else calendar
    try:
        start = cftime.num2date(0, origin, calendar)
        if unit.rstrip("s") in ("month", "year"):
            seconds = _months(values * (12 if unit[0] == "y" else 1), start, origin)
            return _decode(seconds, 1.0, origin, calendar)
        return _decode(values, float(convert(1.0, unit, "seconds", name=name)), origin, calendar)
    except (ValueError, TypeError, OverflowError) as error:
        raise ValueError(
            f"the times in {name!r} cannot be decoded from {units!r} in the calendar "
            f"{calendar!r} ({error})."
        ) from error


def _with_full_offset(date: str) -> str:
    """``date`` with a zone like -6:00 or UTC+2 as -06:00, as cftime ignores any other form."""
    zone = r"(:[\d.]+)\s*(?:UTC|GMT)?\s*([-+])(\d\d??):?(\d\d)?\s*$"
    return re.sub(zone, lambda m: f"{m[1]} {m[2]}{m[3]:0>2}:{m[4] or '00'}", date)


def _months(months: np.ndarray, start: Any, origin: str) -> np.ndarray:
    """Seconds after ``start``, counting calendar months as people mean them."""

    def first(count: float) -> float:
        years, month = divmod(start.month - 1 + int(count), 12)
        date = start.replace(year=start.year + years, month=month + 1, day=min(start.day, 28))
        return float(cftime.date2num(date, origin, start.calendar))

    def seconds(count: float) -> float:
        whole = np.floor(count)
        return first(whole) + (count - whole) * (first(whole + 1) - first(whole))

    distinct, codes = np.unique(months, return_inverse=True)
    found = [seconds(count) if np.isfinite(count) else np.nan for count in distinct.tolist()]
    return np.array(found)[codes].reshape(months.shape)


def _decode(values: np.ndarray, seconds: float, origin: str, calendar: str) -> np.ndarray:
    if calendar not in _REAL_CALENDARS:
        codes, micro = pd.factorize(_microseconds(values.ravel(), seconds, 0))
        dates = cftime.num2date(np.where(micro == _NO_TIME, 0, micro), f"micro{origin}", calendar)
        dates[micro == _NO_TIME] = np.nan
        return dates[codes].reshape(values.shape)
    epoch = int(cftime.date2num(datetime.datetime(1970, 1, 1), f"micro{origin}", calendar))
    micro = _microseconds(values.ravel(), seconds, epoch)
    return in_nanoseconds(micro.view("datetime64[us]")).reshape(values.shape)


def _microseconds(values: np.ndarray, seconds: float, zero: int) -> np.ndarray:
    """Microseconds after ``zero``, from ``values`` in units of so many ``seconds``."""
    tick = 1000 if seconds >= 3600 else 1  # days as floats miss the full second by microseconds
    micro = np.empty(values.size, np.int64)
    for block in row_blocks(values.size):
        scaled = np.multiply(values[block], seconds * 1e6 / tick, dtype=np.float64)
        absent = ~(np.abs(scaled) < 3e17 / tick)  # ten thousand years away is a fill value
        scaled[absent] = 0
        micro[block] = np.rint(scaled).astype(np.int64) * tick - zero
        micro[block][absent] = _NO_TIME
    return micro


def from_plain_numbers(values: np.ndarray, *, dated: bool, located: bool) -> np.ndarray:
    """Dates from the numbers in a table's time column, where they can be nothing else.

    ``dated`` says that the column is called a date, ``located`` that the rows are on Earth.
    """
    known = values[np.isfinite(values)]
    if not known.size:
        return values
    low, high = known.min(), known.max()
    pattern = _DIGITS.get(len(f"{low:.0f}"))
    if pattern and f"{low:.0f}"[:2] in ("18", "19", "20") and not (known % 1).any():
        codes, distinct = pd.factorize(values)
        dates = pd.to_datetime(
            distinct.astype(np.int64).astype(str), format=pattern, errors="coerce"
        )
        if not dates.hasnans:
            return _spread(dates, codes)
    for units, start in (("seconds", 1e8), ("milliseconds", 1e11)):
        if start <= low and high < 50 * start and (dated or located or low >= 5 * start):
            return from_cf(values, f"{units} since 1970-01-01", None, "time")
    if (dated and 3000 < low <= high < 80_000) or (located and 30_000 < low <= high < 60_000):
        return from_cf(np.round(values * 86400), _SPREADSHEET_TIME, None, "time")
    return values


def from_parts(parts: Mapping[str, np.ndarray], place: Place) -> np.ndarray:
    """Dates from a "year" and, if given, a "month" and a "day", or a "day of year"."""
    year, ones = parts["year"], np.ones_like(parts["year"])
    month, day = parts.get("month", ones), parts.get("day", parts.get("day of year", ones))
    known = ~np.isnan(year + month + day)
    wrong = (year < 1000) | (year > 9999) | (month < 1) | (month > 12) | (day < 1) | (day >= 367)
    wrong |= (month % 1 > 0) | ((year % 1 > 0) & (len(parts) > 1))
    count = np.where(known & ~wrong, 12 * (np.floor(year) - 1970) + month - 1, 0).astype(np.int64)
    start, end = (
        (count + months).astype("datetime64[M]").astype("datetime64[s]")
        for months in (0, 1 if "month" in parts else 12)
    )
    seconds = 86400 * (day - 1) + year % 1 * (end - start).astype(float)  # 1997.5 is in July
    dates = start + np.where(wrong, np.nan, np.rint(seconds)).astype("timedelta64[s]")
    if (wrong := known & (wrong | (dates >= end))).any():
        row = int(wrong.argmax())
        said = ", ".join(f"{key} {values[row]:g}" for key, values in parts.items())
        raise ValueError(f"{place(row)}: {said} is not a date with a four-digit year.")
    return in_nanoseconds(dates)


def clock_seconds(values: np.ndarray, width: int) -> np.ndarray:
    """Seconds into the day from hours, from 0630 or 063015, or from a fraction of the day.

    ``width`` is the most digits written, which tells 000030 from 0030. What is no time is -1.
    """
    high = np.fmax.reduce(values)
    if width < 3 and high < 100:
        return values * (86400 if high < 1 else 3600)
    values = values if width > 4 or high > 2400 else values * 100
    hours, minutes, seconds = values // 10_000, values // 100 % 100, values % 100
    return np.where((minutes > 59) | (seconds > 60), -1, 3600 * hours + 60 * minutes + seconds)


def month_numbers(names: np.ndarray) -> np.ndarray:
    """English months as the text of their numbers. Other cells stay as they are."""
    numbers = {name: str(number) for number, name in enumerate(_MONTHS, start=1)}
    return np.array([numbers.get(str(name).strip()[:3].lower(), name) for name in names], object)


def from_text(
    words: np.ndarray,
    dayfirst: bool | None,
    place: Place,
    is_missing: Callable[[str], bool] = "".__eq__,
) -> np.ndarray:
    """UTC dates from text. Empty text and NaN mean no date; anything unreadable is an error."""
    codes, distinct = pd.factorize(words)
    dates = _parse(distinct, "ISO8601")
    if not dates.hasnans:
        return _spread(dates, codes)

    def where(entry: int) -> str:
        return f"{place(int(np.argmax(codes == entry)))}: {distinct[entry]!r}"

    tidy = ["" if is_missing(word.strip()) else _tidied(word) for word in distinct]
    tidy = _year_first(tidy, dayfirst, where)
    found = _parse(np.array(tidy, object), "ISO8601").to_numpy("datetime64[us]").copy()
    for entry in np.flatnonzero(np.isnat(found)):
        if tidy[entry]:
            found[entry] = _spelled(tidy[entry])
            if np.isnat(found[entry]):
                raise ValueError(
                    f"{where(int(entry))} is not a date. Write it like 2024-01-31 12:00, with an "
                    "offset such as +01:00 if it is not UTC, or name it in missing=."
                )
    return _spread(found, codes)


def _parse(words: np.ndarray, form: str) -> pd.DatetimeIndex:
    with warnings.catch_warnings():
        warnings.simplefilter("error")  # pandas only warns of a time zone that it ignores
        dates = pd.to_datetime(words, format=form, utc=True, errors="coerce", cache=False)
    recent = np.flatnonzero(dates > pd.Timestamp.now("UTC") - pd.Timedelta(days=2))
    if relative := [entry for entry in recent if words[entry] in ("now", "today")]:
        dates = dates.where(~np.isin(np.arange(dates.size), relative))  # pandas reads the clock
    return dates.tz_localize(None)


def _spread(dates: Any, codes: np.ndarray) -> np.ndarray:
    return in_nanoseconds(np.append(np.asarray(dates), np.datetime64("NaT", "us"))[codes])


def _tidied(word: str) -> str:
    word = re.sub(r"\s*(UTC|GMT|UT)$", "", word.strip(), flags=re.IGNORECASE)
    word = re.sub(r"\s*(UTC|GMT)(?=[+-]\d)", " ", word)  # dateutil would reverse the sign
    return re.sub(r"^(\d{4}-\d\d-\d\d)_", r"\1 ", word)


def _year_first(words: list[str], dayfirst: bool | None, where: Place) -> list[str]:
    """Rewrite dates like 31/01/2024, with one order of day and month for the whole column."""
    matches = {i: m for i, word in enumerate(words) if (m := _NUMERIC_DATE.fullmatch(word))}
    if dayfirst is None:
        proofs = [next((i for i, m in matches.items() if int(m[k]) > 12), None) for k in (1, 2)]
        unclear = next((i for i, m in matches.items() if int(m[1]) != int(m[2])), None)
        if proofs == [None, None] and unclear is not None:
            raise ValueError(
                f"{where(unclear)} is ambiguous, as no date shows whether the day or the month "
                "comes first. Pass dayfirst=True or dayfirst=False."
            )
        dayfirst = proofs[0] is not None
    words = list(words)
    for entry, match in matches.items():
        day, month = (match[1], match[2]) if dayfirst else (match[2], match[1])
        if int(month) > 12:
            order = "day" if dayfirst else "month"
            raise ValueError(
                f"{where(entry)} is not a date with the {order} first. Check dayfirst=."
            )
        year = match[3] if len(match[3]) == 4 else ("19" if match[3] >= "69" else "20") + match[3]
        words[entry] = f"{year}-{month:0>2}-{day:0>2} {match[4]}".strip()
    return words


def _spelled(word: str) -> np.datetime64:
    """One date with a month's name or a 12-hour clock. A part left out is never made up."""
    named = MONTH_NAME.search(word) and re.search(r"\d{4}|^\d\d?\W?[A-Za-z]+\W?\d\d\b", word)
    if named or re.match(r"\d{4}[./-]\d\d?[./-]\d", word):
        try:
            return _parse(np.array([word], object), "mixed").to_numpy("datetime64[us]")[0]
        except (ValueError, Warning):
            pass
    return np.datetime64("NaT", "us")
