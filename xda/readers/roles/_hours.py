"""Columns that may or may not tell the time of day: ``HR``, ``min``, 12.30, AM and PM."""

from __future__ import annotations

import re
from collections.abc import Collection

import numpy as np

from xda._warnings import AssumptionWarning, warn
from xda.readers import _times
from xda.readers.roles._declarations import Declarations
from xda.readers.roles._names import says, words
from xda.state._units import is_unit, measures

_HALF = re.compile(r"[ap]\.? ?(m\.?)?", re.IGNORECASE)
_HALF_NAME = r"a ?m (or )?p ?m|meridi[ae][mn]|half( of)? day"
_HOUR = np.timedelta64(1, "h")


def is_ambiguous(file: Declarations, name: str) -> bool:
    """Whether it is called HR, which is also a relative humidity or a heart rate."""
    return words(file.name(name)) == ("hr",) and file.is_numeric(name)


def could_be_part(file: Declarations, name: str) -> bool:
    """Whether a variable named like a part of the time is no measurement."""
    said = words(file.name(name))
    if said == ("min",) and file.is_numeric(name):
        return not _is_minimum(file, name)
    if said in (("mm",), ("mn",), ("mo",)) and file.is_numeric(name):  # rain, or a metal
        values = file.stored.numbers(name)
        return not (values[np.isfinite(values)] % 1).any()
    return not is_ambiguous(file, name) or _could_be_hour(file, name)


def _is_minimum(file: Declarations, name: str) -> bool:
    """Whether a variable called ``max`` stands beside it, and is never below it."""
    stored = file.stored
    return any(
        words(file.name(other)) == ("max",)
        and file.is_numeric(other)
        and stored.dims(other) == stored.dims(name)
        and not (stored.numbers(other) < stored.numbers(name)).any()
        for other in file.attrs
    )


def _could_be_hour(file: Declarations, name: str) -> bool:
    if is_unit(units := file.units(name)) and (measures(units, "1") or measures(units, "Hz")):
        return False
    values = file.stored.numbers(name).astype(float).ravel()
    if not (values := values[np.isfinite(values)]).size:
        return True
    digits = file.stored.variables[name].encoding.get("digits", 0)
    hhmm = digits > 3 or values.max() > 100
    seconds = _times.clock_seconds(values, digits) if hhmm else 3600 * values
    return bool(((seconds >= 0) & (seconds <= 86400)).mean() >= 0.9)  # the rest are mistakes


def warn_if_doubtful(
    file: Declarations, name: str, date: Collection[str], dates: np.ndarray, times: np.ndarray
) -> None:
    """Tell if only its range shows ``name`` as the hour that makes ``times`` of ``dates``."""
    if not is_ambiguous(file, name) or measures(file.units(name), "s"):
        return
    order = list(file.stored.variables)
    beside = any(abs(order.index(name) - order.index(other)) == 1 for other in date)
    same_day = dates[1:] == dates[:-1]
    runs = same_day.any() and (times[1:] > times[:-1])[same_day].all()
    if not (runs or (beside and (len(date) > 1 or name != "HR"))):
        warn(
            f"{name!r} is taken as the hour, but could be a measurement such as relative humidity. "
            f"Say which with rename={{{name!r}: 'hour'}} or rename={{{name!r}: 'humidity'}}.",
            AssumptionWarning,
        )


def may_be_rain(file: Declarations, name: str) -> bool:
    """Whether it is called mm, and has no units that make it minutes."""
    timed = says(f"{name} {file.units(name)}", "mn|min|minutes?") or measures(file.units(name), "s")
    return words(file.name(name))[:1] == ("mm",) and file.is_numeric(name) and not timed


def warn_if_rain(file: Declarations, name: str, hour: str, times: np.ndarray) -> None:
    """Tell if only its name shows ``name`` as the minute of ``times``."""
    if not may_be_rain(file, name):
        return
    order, minutes = list(file.stored.variables), file.stored.numbers(name)
    paired = words(hour)[:1] == ("hh",) and order[order.index(hour) + 1 : -1][:1] == [name]
    hours = times.astype("datetime64[h]")
    steps = np.diff(times)[hours[1:] == hours[:-1]]
    runs = abs(np.sign(steps / _HOUR).sum()) == np.count_nonzero(steps) > 0  # forwards or back
    fixed = minutes.size > 1 and np.nanmin(minutes, initial=60) == np.nanmax(minutes, initial=0) > 0
    if not (paired or runs or fixed):
        warn(
            f"{name!r} is taken as the minute, but could be a measurement such as rainfall. "
            f"Say which with rename={{{name!r}: 'minute'}} or rename={{{name!r}: 'rain'}}.",
            AssumptionWarning,
        )


def warn_of_fractions(name: str, values: np.ndarray, *, is_hour: bool) -> None:
    """Tell if a clock without units could be read in two ways, as 0.25 or 12.30 can."""
    known = values[np.isfinite(values)]
    hundredths = np.round(100 * (known % 1), 3)
    if not hundredths.any() or known.max() > 24:
        return
    if known.max() < 1:
        if is_hour:
            warn(
                f"{name!r} stays below 1, and is taken as a fraction of the day. If it counts "
                f"hours, pass units={{{name!r}: 'h'}}.",
                AssumptionWarning,
            )
    elif np.isin(hundredths, range(60)).all() and (odd := hundredths % 25 > 0).any():
        warn(
            f"{known[odd][0]:.2f} in {name!r} is taken as decimal hours, but could be hours and "
            f"minutes. Write those with a colon, or confirm it with units={{{name!r}: 'h'}}.",
            AssumptionWarning,
        )


def with_half_of_day(
    file: Declarations, times: np.ndarray, *, clocked: bool
) -> tuple[np.ndarray, list[str]]:
    """``times`` on the 24-hour clock, and the column of AM and PM that went into them, if any."""
    stored = file.stored
    for name in (name for name in file.attrs if stored.dims(name) and stored.looks(name, _HALF)):
        cells = np.char.lower(stored.text(name).ravel().astype(str))
        am, pm = (np.char.startswith(cells, letter) for letter in "ap")
        spelled = all("m" in cell for cell in set(cells) - {""})
        named = says(file.name(name), _HALF_NAME) or (spelled and name.startswith("column_"))
        if not (named or (spelled and am.any() and pm.any() and clocked)):
            continue  # AM is also a country, and PM a pollutant
        hours = np.floor((times - times.astype("datetime64[D]")) / _HOUR)
        shift = 12 * (pm & (hours < 12)) - 12 * (am & (hours == 12))
        fits = (
            clocked and not (am & (hours > 12)).any() and not (shift.any() and (hours > 12).any())
        )
        if named and fits:
            if (unsaid := ~am & ~pm & (hours <= 12)).any() and (am | pm).any():
                warn(
                    f"{unsaid.sum():,} rows say neither AM nor PM, and keep their time as written. "
                    f"The first is {stored.place(name)(int(unsaid.argmax()))}.",
                    AssumptionWarning,
                )
            return times + shift * _HOUR, [name]
        if shift.any() or (named and am.any()):
            remedy = "If it belongs to the clock, rename it to 'am_pm'."
            warn(
                f"{name!r} holds AM and PM, but is not used for the time. "
                + (remedy if fits else "That needs a clock with hours from 1 to 12."),
                AssumptionWarning,
            )
    return times, []
