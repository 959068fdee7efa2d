"""Time as numbers, datetime64 or cftime: steps, differences, labels, and matching two series."""

from __future__ import annotations

import datetime
import math
import re
from dataclasses import dataclass
from typing import Any, Literal, TypeAlias

import cftime
import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from xda._checks import positive
from xda.state._grids import label_tolerance, nearest_positions

#: A length of time as users give it: a number, a timedelta, or text such as ``"6h"``.
Duration: TypeAlias = float | str | datetime.timedelta | np.timedelta64

WITHOUT_ZONE = (
    "Convert times that have a time zone to plain UTC, with "
    "ds.assign_coords(time=ds.indexes['time'].tz_convert(None))."
)
DAY = 86400.0  # seconds
_SECOND = np.timedelta64(1, "s")
_MONTH = 365.2425 / 12 * DAY  # the mean Gregorian month
_MONTHS = r"\s*(\d*)\s*(months?|MS|ME|M|years?|YS|YE|Y)\s*"


def kind(times: ArrayLike) -> str:
    """``"numbers"``, ``"dates"`` or ``"durations"``."""
    times = np.asarray(times)
    if times.dtype.kind in "iuf":
        return "numbers"
    if times.dtype.kind == "m":
        return "durations"
    if times.dtype.kind == "M" or any(isinstance(t, cftime.datetime) for t in times.flat):
        return "dates"
    first, remedy = next(iter(times.flat), None), "Convert text with pandas.to_datetime."
    if isinstance(first, pd.Period):
        remedy = "Convert periods with ds.assign_coords(time=ds.indexes['time'].to_timestamp())."
    elif isinstance(first, int) or getattr(first, "tzinfo", None):  # xarray gives those as integers
        remedy = WITHOUT_ZONE
    elif isinstance(first, datetime.date):
        remedy = "Convert Python's dates with pandas.to_datetime."
    raise TypeError(f"Times must be numbers, datetime64 or cftime, not {times.dtype}. {remedy}")


def _date(time: Any) -> Any:
    """One time as an object with a year, a month and a day."""
    time = np.asarray(time)[()]
    return pd.Timestamp(time) if isinstance(time, np.datetime64) else time


def _month_length(date: Any) -> int:
    return date.days_in_month if isinstance(date, pd.Timestamp) else date.daysinmonth


def _in_month(origin: Any, year: int, month: int, day: int) -> Any:
    """``origin`` moved to a date of its own calendar; a day that the month lacks is its last."""
    first = origin.replace(year=year, month=month, day=1)
    return first.replace(day=min(day, _month_length(first)))


def _each(function: Any, times: np.ndarray) -> np.ndarray:
    """``function`` of each distinct time, NaN for a missing one."""
    codes, distinct = pd.factorize(times.ravel())
    values = np.array([*(function(_date(time)) for time in distinct), np.nan], dtype=float)
    return values[codes].reshape(times.shape)


def _seconds_apart(times: np.ndarray, origin: np.ndarray) -> np.ndarray:
    """``times - origin``. In nanoseconds a difference of over 292 years would wrap around."""
    unit = f"{times.dtype.kind}8[us]"
    coarse = (times.astype(unit) - origin.astype(unit)) / _SECOND
    return coarse if (abs(coarse) > 9e9).any() else (times - origin) / _SECOND


def elapsed(times: ArrayLike, origin: Any) -> np.ndarray:
    """``times - origin``, in seconds for dates. Another calendar's dates are matched by name."""
    times, origin = np.asarray(times), np.asarray(origin)
    if kind(times) != kind(origin):
        raise ValueError(
            f"Times that are {kind(times)} cannot be matched with times that are "
            f"{kind(origin)}. Give the state and the observations the same kind of time "
            "(for a file, open it with decode_times=True), or state the state's with "
            "ds.da.declare(time=name, units={name: 'days since ...'})."
        )
    if kind(origin) == "numbers":
        return times.astype(float) - float(origin)
    if "O" not in (times.dtype.kind, origin.dtype.kind):
        return _seconds_apart(times, origin)
    start = _date(origin)

    def clock(time: Any) -> float:
        return 3600 * time.hour + 60 * time.minute + time.second + 1e-6 * time.microsecond

    def seconds(time: Any) -> float:
        day = _in_month(start, time.year, time.month, time.day)
        return (day - start).total_seconds() + clock(time) - clock(start)

    return _each(seconds, times)


def month_lengths(times: np.ndarray) -> np.ndarray:
    """The length in seconds of the calendar month of each date."""
    return DAY * _each(_month_length, times)


def month_number(times: ArrayLike) -> np.ndarray:
    """The calendar month of each date, counted from January of the year 0."""
    times = np.asarray(times)
    if times.dtype.kind == "M":
        months = times.astype("datetime64[M]").astype(np.int64) + 12.0 * 1970
        return np.where(np.isnat(times), np.nan, months)
    return _each(lambda time: 12 * time.year + time.month - 1, times)


def _is_monthly(times: np.ndarray, gaps: np.ndarray) -> bool:
    if kind(times) != "dates" or gaps.min() < 27 * DAY or np.diff(month_number(times)).min() < 1:
        return False
    days = _each(lambda time: time.day, times)
    return np.ptp(days) == 0 or (np.ptp(days) <= 3 and (np.ptp(gaps) > 0 or gaps.size == 1))


@dataclass(frozen=True)
class Step:
    """A constant time step: a number, so many seconds, or so many calendar months."""

    size: float
    unit: Literal["number", "second", "month"] = "number"

    @classmethod
    def parse(cls, value: Any, name: str = "dt") -> Step:
        """The step given as a number, a timedelta, or text such as ``"6h"`` or ``"1 month"``."""
        if isinstance(value, Step):
            return value
        if isinstance(value, np.timedelta64) and np.datetime_data(value.dtype)[0] in ("M", "Y"):
            return cls(positive(value.astype("timedelta64[M]").astype(int), name), "month")
        if isinstance(value, str) and (match := re.fullmatch(_MONTHS, value)):
            months = int(match[1] or 1) * (12 if match[2][0] in "yY" else 1)
            return cls(positive(months, name), "month")
        if not isinstance(value, str | np.timedelta64 | datetime.timedelta):
            return cls(positive(value, name))
        try:
            seconds = pd.Timedelta(value).total_seconds()
        except ValueError as error:
            raise ValueError(
                f"{name}={value!r} is not a length of time. Write it like '6h', '10D' or '1 month'."
            ) from error
        return cls(positive(seconds, name), "second")

    @classmethod
    def infer(cls, times: ArrayLike) -> Step:
        """The step of increasing ``times``. Whole steps may be missing; others are an error."""
        times = np.asarray(times)
        if times.size < 2:
            raise ValueError(f"A time step needs at least two times, and there is {times.size}.")
        offsets = elapsed(times, times[0])
        gaps = np.diff(offsets)
        if not (gaps > 0).all():
            raise ValueError(
                f"Times must increase, but {times[np.argmin(gaps > 0) + 1]} does not. Use "
                "ds.sortby('time') and ds.drop_duplicates('time')."
            )
        unit: Any = "number" if kind(times) == "numbers" else "second"
        if _is_monthly(times, gaps):
            unit, gaps = "month", np.diff(month_number(times))
        # The typical gap, so that one stray time is reported and not taken for the step.
        typical = np.quantile(gaps, 0.25, method="lower")
        ratios = gaps / typical
        rounding = np.spacing(np.abs(times).max()) / typical if times.dtype.kind == "f" else 0
        counts = np.rint(ratios)
        odd = (np.abs(ratios - counts) > (1e-3 + 2 * rounding) * counts) | (counts == 0)
        if odd.any():
            at = np.argmax(odd)
            raise ValueError(
                f"The time steps are irregular: from {times[at]} to {times[at + 1]} is not a "
                f"whole number of steps of {cls(float(typical), unit)}. Resample or interpolate "
                "to a constant step first."
            )
        return cls(float(f"{gaps.sum() / counts.sum():.12g}"), unit)

    @property
    def value(self) -> Any:
        """The step as users see it: a float, or a ``numpy.timedelta64``."""
        if self.unit == "number":
            return self.size
        if self.unit == "month":
            return np.timedelta64(round(self.size), "M")
        return np.timedelta64(round(self.size * 1e9), "ns")

    def __str__(self) -> str:
        if self.unit == "second":
            return str(pd.Timedelta(self.value)).removeprefix("0 days ").removesuffix(" 00:00:00")
        return f"{self.size:g}" + (" month" if self.unit == "month" else "")

    def over(self, other: Step, name: str) -> float:
        """This step in units of ``other``, the argument ``name``. A month has its mean length."""
        if (self.unit == "number") != (other.unit == "number"):
            raise ValueError(
                f"{name}={other} does not fit a time step of {self}. Give both as numbers, or both "
                "as lengths of time such as '6h'."
            )
        ours, theirs = (s.size * (_MONTH if s.unit == "month" else 1) for s in (self, other))
        return ours / theirs

    def _check(self, origin: Any) -> None:
        fits = {"number": ["numbers"], "second": ["dates", "durations"], "month": ["dates"]}
        if kind(origin) not in fits[self.unit]:
            raise ValueError(
                f"A time step of {self} does not fit times that are {kind(origin)}. Use a "
                "number with numeric times, and a timedelta such as '6h' with dates."
            )

    def count(self, times: ArrayLike, origin: Any) -> np.ndarray:
        """Steps from ``origin`` to ``times``, as floats. Months count by calendar month."""
        self._check(origin)
        if self.unit == "month" and kind(times) == "dates":
            return (month_number(times) - month_number(origin)) / self.size
        return elapsed(times, origin) / self.size

    def times(self, origin: Any, counts: ArrayLike) -> np.ndarray:
        """The labels that lie whole ``counts`` of steps after ``origin``."""
        self._check(origin)
        origin, counts = np.asarray(origin), np.asarray(counts)
        if self.unit == "number":
            return self._numbers(origin, counts)
        if self.unit == "second" and origin.dtype.kind != "O":
            return origin + counts * np.timedelta64(round(self.size * 1e6), "us")
        start = _date(origin)
        if self.unit == "second":
            dates = [start + datetime.timedelta(seconds=self.size * n) for n in counts.flat]
        else:
            day = 31 if start.day == _month_length(start) else start.day
            months = (month_number(origin) + counts.ravel() * self.size).astype(int).tolist()
            dates = [_in_month(start, month // 12, month % 12 + 1, day) for month in months]
        return np.array(dates, dtype=origin.dtype).reshape(counts.shape)

    def _numbers(self, origin: np.ndarray, counts: np.ndarray) -> np.ndarray:
        """Labels that do not depend on the start, so that a forecast aligns with its truth."""
        if origin.dtype.kind in "iu" and float(self.size).is_integer():
            return origin + counts * int(self.size)
        before = float(origin) / self.size
        if abs(before - round(before)) < 1e-7:
            labels = (round(before) + counts) * self.size
        else:
            labels = float(origin) + counts * self.size
        return np.round(labels, 9 - math.floor(math.log10(self.size)))


def monthly_step(times: np.ndarray) -> Step | None:
    """The step of ``times``, if they are so many calendar months apart."""
    try:
        step = Step.infer(times) if kind(times) == "dates" else None
    except ValueError:  # they are irregular
        return None
    return step if step and step.unit == "month" else None


def plain_unit(origin: Any) -> Step:
    """The unit in which :func:`elapsed` counts from ``origin``."""
    return Step(1.0, "number" if kind(origin) == "numbers" else "second")


def time_positions(have: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """The index in ``have`` of each wanted time, or -1, in the shape of ``wanted``.

    Times match but for rounding, in any two calendars. Two monthly series match by month, on
    whichever day each is stamped.
    """
    offsets, targets = elapsed(have, have[0]), elapsed(wanted, have[0])
    if (step := monthly_step(have)) is not None:
        counts = step.count(wanted, have[0])
        if np.diff(np.atleast_1d(counts), axis=-1).all():  # no month is wanted twice in a row
            offsets, targets = step.count(have, have[0]), counts
    targets = np.asarray(targets)
    tolerance = min(
        label_tolerance(offsets) if offsets.size > 1 else np.inf, label_tolerance(targets)
    )
    return nearest_positions(offsets, targets, max(tolerance, 1e-9))
