"""The times of many runs at once, and their place in the year, in any calendar."""

from __future__ import annotations

import datetime

import cftime
import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from xda.state._time import Step, elapsed, kind

_EPOCH = np.datetime64("1970-01-01")
_YEAR_DAYS = {"360_day": 360, "noleap": 365, "all_leap": 366}


def after(origins: ArrayLike, step: Step, count: int = 0) -> np.ndarray:
    """The times ``count`` steps after each of ``origins``. Months come as ``datetime64[M]``."""
    origins = np.atleast_1d(np.asarray(origins))
    if step.unit == "number":
        return origins + count * step.size
    if step.unit == "month":
        months = Step(1.0, "month").count(origins, _EPOCH) + count * step.size
        return np.rint(months).astype("int64").astype("datetime64[M]")
    if origins.dtype.kind != "O":
        return origins + count * np.timedelta64(round(step.size * 1e6), "us")
    codes, distinct = pd.factorize(origins)  # members share their time
    return (distinct + datetime.timedelta(seconds=count * step.size))[codes]


def seconds(times: np.ndarray) -> np.ndarray:
    """Dates as seconds since 1970 in their own calendar. Durations and numbers count from zero."""
    if times.dtype.kind == "O":
        codes, distinct = pd.factorize(times)
        since = cftime.date2num(distinct, "seconds since 1970-01-01", distinct[0].calendar)
        return np.asarray(since, dtype=float)[codes]
    zero = {"dates": _EPOCH, "durations": np.timedelta64(0, "s"), "numbers": 0.0}[kind(times)]
    return elapsed(times, zero)


def years(times: np.ndarray) -> np.ndarray:
    """Dates as the year and the part of it that has passed. A month counts from its middle."""
    if times.dtype == "datetime64[M]":
        return 1970 + (times.astype("int64") + 0.5) / 12
    if times.dtype.kind == "M":
        year = times.astype("datetime64[Y]")
        first, last = year.astype("datetime64[D]"), (year + 1).astype("datetime64[D]")
        return 1970 + year.astype("int64") + (times - first) / (last - first)
    codes, distinct = pd.factorize(times)
    return np.array([_year(date) for date in distinct])[codes]


def _year(date: cftime.datetime) -> float:
    days = _YEAR_DAYS.get(date.calendar) or 365 + cftime.is_leap_year(
        date.year, date.calendar, date.has_year_zero
    )
    day = date.dayofyr - 1 + (date.hour + date.minute / 60 + date.second / 3600) / 24
    return date.year + day / days
