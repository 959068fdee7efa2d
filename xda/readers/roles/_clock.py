"""One time from the parts that a file keeps apart: date, day of the year, clock and time zone."""

from __future__ import annotations

import re
from collections.abc import Collection
from dataclasses import dataclass, field, replace

import numpy as np
import xarray as xr

from xda._checks import listed
from xda._warnings import AssumptionWarning, warn
from xda.readers import _dates, _times, _zones
from xda.readers._options import ReadOptions
from xda.readers._raw import RawFile
from xda.readers._table import INTERVAL
from xda.readers.roles import _hours, _places
from xda.readers.roles._declarations import Declarations
from xda.readers.roles._names import says, words
from xda.state._units import convert, measures

_DAY_OF_YEAR = "day of year"
_DAY, _HOUR = "day|dy|dd|da|day month|tag", "hour|hr|hh|stunde"
#: Each part, its names, and the part without which such a name means something else.
#: In this order, the first "mm" is the month and the second the minute.
_PARTS = (
    ("year", "year|yr|yyyy|yy|jahr", None),
    ("month", "month|mon|mo|mnth|mm|monat", "year"),
    ("day", _DAY, "month"),
    (_DAY_OF_YEAR, "doy|day ?year|dayofyear|y ?day|year ?day|j ?day|julian ?day|day|jd", "year"),
    ("hour", _HOUR, None),
    ("minute", "minute|min|mn|mm|mi", "hour"),
    ("second", "second|sec|ss", "minute"),
)
_SECONDS = {"hour": 3600, "minute": 60, "second": 1}
_CLOCK = re.compile(r"\d\d?:\d\d.*")
_CLOCKS = ("time", "uhrzeit", "hour minute", "time day")
_NO_DATE = re.compile(r"\d\d?:\d\d(:\d\d(\.\d+)?)? ?[A-Za-z.]{0,4} ?([-+][\d:]+)?")


def with_whole_time(stored: RawFile, options: ReadOptions) -> RawFile:
    """``stored`` with its time in one variable, and without the parts that went into it."""
    file = Declarations(stored, options)
    clock = _Clock.of(file)
    if clock is None or (times := clock.times()) is None:
        if stored.is_table:
            _warn_of_unused(file, (), "the rows have no time")
        return stored
    if times.dtype.kind == "M" and not _has_clock(times):
        _warn_of_unused(file, clock.used, "the rows are put at 00:00")
    name = clock.date or "time"
    dims = max((stored.dims(part) for part in clock.used), key=len)
    end = clock.end(times)
    variables = {n: v for n, v in stored.variables.items() if n not in clock.consumed}
    shape = [stored.sizes[dim] for dim in dims]
    variables[name] = xr.Variable(dims, np.require(times.reshape(shape), None, "W"))
    variables[name].attrs["standard_name"] = "time"
    if options.timezone is not None:
        zoned = np.zeros(shape, bool)
        for part in clock.used:
            zoned |= _zones.carry_offset(stored, part)
        variables[name].encoding["zoned"] = zoned
    if end is not None:
        for key, values in zip(INTERVAL, (times.copy(), end), strict=True):
            variables[key] = xr.Variable(dims, values.reshape(shape))
    return replace(stored, variables=variables, derived=stored.derived | {name: clock.reason()})


def _warn_of_unused(file: Declarations, used: Collection[str], outcome: str) -> None:
    """Tell of variables that look like a part of the time, and did not go into it."""
    pattern = "hours?|hhmm|clock" if used else "doy|day of year|julian day|date"
    names = [
        name
        for name in file.attrs
        if name not in used
        and says(file.name(name).partition("(")[0], pattern)
        and len(words(file.name(name).partition("(")[0])) < 4
        and not says(name, r"\d+|per|sun\w*|day ?light")
        and _places.evidence_for(file, name, "time").own
        and file.varies(name)
    ]
    if names:
        warn(
            f"{listed(names[:4])} looks like a part of the time, but is not used, and {outcome}. "
            "If it is one, rename it to 'year', 'month', 'day', 'doy' or 'hour'.",
            AssumptionWarning,
        )


def has_date(stored: RawFile, options: ReadOptions) -> bool:
    """Whether any variable tells the day."""
    file = Declarations(stored, options)
    names = _places.time_candidates(file, file.attrs)
    dated = any(
        _places.evidence_for(file, n, "time").dated and not stored.looks(n, _NO_DATE) for n in names
    )
    return dated or "year" in _parts(file)


def _parts(file: Declarations) -> dict[str, str]:
    """The variables that hold a year, a month and so on."""
    spoken = {
        name: " ".join(w for w in words(file.name(name).partition("(")[0]) if _is_telling(w))
        for name in file.attrs
        if file.stored.dims(name) != (name,) and not _times.has_origin(file.units(name))
    }
    columns = {name: column for column, name in enumerate(spoken)}
    # Straight after the hour, "mm" is no month, unless the day follows it.
    row = [*spoken.values(), ""]
    late = {
        name
        for name, i in columns.items()
        if row[i] == "mm" and row[i - 1] in _HOUR.split("|") and row[i + 1] not in _DAY.split("|")
    }
    found: dict[str, str] = {}
    for part, pattern, needs in _PARTS:
        if needs is None or needs in found:
            fitting = [
                n
                for n, said in spoken.items()
                if re.fullmatch(pattern, said)
                and n not in found.values()
                and not (part == "month" and n in late)
                and _hours.could_be_part(file, n)
            ]
            # "tag" and "dd" may mean other things: take the full name, or the nearest column.
            anchor = columns[found[needs]] if needs else 0
            if fitting:
                found[part] = min(
                    fitting, key=lambda n: (spoken[n] != part, abs(columns[n] - anchor))
                )
    return found


def _is_telling(word: str) -> bool:
    return word == "dd" or word not in (*_places.PLAIN, "lst") or word in ("n", "e", "z", "dec")


@dataclass
class _Clock:
    """The variables from which the time is put together."""

    file: Declarations
    date: str | None
    why: str
    parts: dict[str, str]
    others: list[str]  # further candidates for the time
    used: list[str] = field(default_factory=list)  # what went into the time
    consumed: set[str] = field(default_factory=set)  # that, and what would only repeat it
    timed: bool = False  # whether numbers give a time of day, even if that is always midnight

    @classmethod
    def of(cls, file: Declarations) -> _Clock | None:
        """None if there is nothing to put together, as CF units say all."""
        stored = file.stored
        names = _places.time_candidates(file, file.attrs)
        if not stored.is_table and any(_is_whole(file, name) for name in names):
            return None
        parts = _parts(file)
        clocks = [name for name in names if stored.looks(name, _NO_DATE)]
        dates = [name for name in names if name not in clocks]
        evidence = {name: _places.evidence_for(file, name, "time") for name in dates}
        daily = "day" in parts or _DAY_OF_YEAR in parts
        if daily and not any(c.given or (c.dated and c.own and c.named) for c in evidence.values()):
            dates = []
        if dates:
            date, why, warning = _places.choose(file, "time", dates, file.declared)
            if warning:
                warn(warning, AssumptionWarning)
            return cls(file, date, why, parts, [name for name in names if name != date])
        if daily or ("year" in parts and stored.is_table):
            return cls(file, None, "", parts, names)
        if clocks and stored.is_table:
            raise ValueError(
                f"column {clocks[0]!r} holds times of day, but no column holds the date."
            )
        return None

    def reason(self) -> str:
        """Where the time comes from."""
        return self.why if len(self.used) == 1 and self.date else f"made of {listed(self.used)}"

    def times(self) -> np.ndarray | None:
        """The time of each element, in UTC, or None to leave the variables as they are."""
        file, stored = self.file, self.file.stored
        if self.date is None:
            times = self._from_parts()
        else:
            times = stored.times(self.date, file.options.dayfirst, file.name(self.date)).ravel()
            self.used.append(self.date)
            if stored.is_table and file.is_numeric(self.date):
                self.timed = "%H" in str(stored.number_format(self.date, file.name(self.date)))
        if times is None or (times.dtype.kind != "M" and not stored.is_table):
            return None
        if times.dtype.kind == "M":
            if not _has_clock(times):
                times = self._with_time_of_day(times)
            if stored.is_table:
                times, halves = _hours.with_half_of_day(file, times, clocked=_has_clock(times))
                self.used += halves
                self.consumed |= {n for n in self.parts.values() if not self._is_other(n, times)}
            times = times - self._zone(times)
        self.consumed |= set(self.used) | {
            name
            for name in self.others
            if file.role(name) == "time" and not _places.is_offset(file, name)
        }
        return times

    def _is_other(self, name: str, times: np.ndarray) -> bool:
        """Whether ``name`` is only named like a part, as it differs from that of ``times``."""
        if name in self.used:
            return False
        if name == self.parts.get("minute") and _hours.may_be_rain(self.file, name):
            minutes = (times - times.astype("datetime64[h]")) / np.timedelta64(1, "m")
            return bool((np.abs(self._numbers(name) - minutes) >= 1).any())
        if not _hours.is_ambiguous(self.file, name):
            return False
        hours = (times - times.astype("datetime64[D]")) / np.timedelta64(1, "h")
        return bool((np.abs(self._numbers(name) - hours) >= 1).any())

    def _beside(self, name: str) -> bool:
        """Whether ``name`` has one value for each date, or is one for all."""
        shapes = {self.file.stored.dims(other) for other in (name, *self.used)}
        return len(shapes - {()}) < 2

    def _from_parts(self) -> np.ndarray | None:
        parts, stored = self.parts, self.file.stored
        by_month = "month" in parts and ("day" in parts or _DAY_OF_YEAR not in parts)
        numbers: dict[str, np.ndarray] = {}
        for part in ("year", "month", "day") if by_month else ("year", _DAY_OF_YEAR):
            if part in parts:
                if not self._beside(parts[part]):
                    return None
                numbers[part] = self._numbers(parts[part], months=part == "month")
                self.used.append(parts[part])
        if np.fmax.reduce(numbers["year"]) < 100 and "day" in numbers:
            warn(
                f"The years in {parts['year']!r} have two digits, and are taken as 1969 to 2068.",
                AssumptionWarning,
            )
            numbers["year"] = _dates.full_years(numbers["year"])
        numbers = dict(zip(numbers, np.broadcast_arrays(*numbers.values()), strict=True))
        return _times.from_parts(numbers, stored.place(parts["year"]))

    def _numbers(self, name: str, *, months: bool = False) -> np.ndarray:
        stored = self.file.stored
        if self.file.is_numeric(name):
            return stored.numbers(name).astype(float).ravel()
        return _dates.part_numbers(stored.text(name).ravel(), stored.place(name), months=months)

    def _clock_column(self) -> str | None:
        """The variable that holds the time of day in one piece."""
        file, stored = self.file, self.file.stored
        names = [
            name
            for name in file.attrs
            if name not in (*self.used, *self.parts.values())
            and self._beside(name)
            and (stored.looks(name, _CLOCK) or self._is_numeric_clock(name))
            and (
                file.given(name) == "time"
                or _places.evidence_for(file, name, "time").own
                or words(name)[:1] == words(self.date or "")[:1]  # as "peak time" by "peak date"
            )
        ]
        if "hour" in self.parts and not any(stored.looks(name, _CLOCK) for name in names):
            return None
        ranks = {n: (not file.is_numeric(n), _places.evidence_for(file, n, "time")) for n in names}
        best = max(names, key=ranks.__getitem__, default=None)
        if best and (rivals := [n for n in names if n != best and ranks[n] == ranks[best]]):
            warn(
                f"{best!r} is taken as the time of day, but {listed(rivals)} could be it too. "
                f"Choose with rename, as in rename={{{rivals[0]!r}: 'time'}}.",
                AssumptionWarning,
            )
        return best

    def _is_numeric_clock(self, name: str) -> bool:
        file = self.file
        if not file.is_numeric(name):
            return False
        if file.role(name) == "time":
            return not _places.evidence_for(file, name, "time").dated or self._digits(name) > 0
        spelled = re.search("hh:?mm|hrmn|hrmin|hourmin", f"{name} {file.units(name)}".lower())
        heading = file.name(name).partition("(")[0].strip()
        said = " ".join(word for word in words(heading) if word not in (*_places.PLAIN, "lst"))
        return (
            bool(spelled and "yy" not in name.lower()) or said in _CLOCKS or _zones.is_zone(heading)
        )

    def _digits(self, name: str) -> int:
        """How many digits a clock is written with, if its name, its units or the text show."""
        spelled = re.search("hh_?mm(_?ss)?|hrmn", f"{name} {self.file.units(name)}", re.IGNORECASE)
        digits = self.file.stored.variables[name].encoding.get("digits", 0)
        if spelled:
            return 6 if spelled[1] or digits > 4 else 4
        return digits if digits <= 6 else 0

    def _with_time_of_day(self, dates: np.ndarray) -> np.ndarray:
        """``dates``, which have no time of day, with the one that other variables give."""
        stored = self.file.stored
        if (clock := self._clock_column()) is not None:
            parts = {"hour": clock}
        else:
            parts = {p: n for p, n in self.parts.items() if p in _SECONDS and self._beside(n)}
        if not parts:
            return self._same_day(dates)
        seconds = sum(
            self._seconds(name, part, alone=len(parts) == 1) for part, name in parts.items()
        )
        times = dates + np.rint(np.nan_to_num(seconds) * 1e6).astype("timedelta64[us]")
        if len(parts) == 1 and "hour" in parts:
            _hours.warn_if_doubtful(self.file, parts["hour"], self.used, dates, times)
        if "minute" in parts and "second" not in parts:
            _hours.warn_if_rain(self.file, parts["minute"], parts["hour"], times)
        self.used += parts.values()
        self.timed |= not np.isnan(seconds).all()
        lacking = np.isnan(seconds) & ~np.isnat(dates)
        if lacking.any() and not np.isnan(seconds).all():
            warn(
                f"{lacking.sum():,} rows have a date but no time of day, and are put at 00:00. "
                f"The first is {stored.place(parts['hour'])(int(lacking.argmax()))}.",
                AssumptionWarning,
            )
        return times

    def _seconds(self, name: str, part: str, *, alone: bool) -> np.ndarray:
        file, stored = self.file, self.file.stored
        if stored.looks(name, _CLOCK):
            return _dates.seconds_of_day(stored.text(name).ravel(), stored.place(name))
        values = self._numbers(name)
        small = not np.fmax.reduce(values) > 24  # 0630 stands under the units "hr" too
        if measures(file.units(name), "s") and (
            name not in self.parts.values() or (part == "hour" and small and self._digits(name) < 3)
        ):
            seconds = convert(values, file.units(name), "s", name=name)
        elif part == "hour" and alone:
            seconds = _times.clock_seconds(values, self._digits(name))
            _hours.warn_of_fractions(name, values, is_hour=name in self.parts.values())
        else:
            seconds = values * _SECONDS[part]
        if (
            wrong := (seconds < 0) | (seconds > (24 if part == "hour" else 60) * _SECONDS[part])
        ).any():
            row = int(wrong.argmax())
            what = "time of day" if alone else part
            raise ValueError(
                f"{stored.place(name)(row)}: {values[row]:g} is no {what}. Correct it, or name it "
                "in missing=. If the column is a measurement, give it another name with rename=."
            )
        return seconds

    def _same_day(self, dates: np.ndarray) -> np.ndarray:
        """Another candidate's times, if they lie within these days: the date again, in full."""
        file = self.file
        for name in self.others:
            found = _places.evidence_for(file, name, "time")
            if found.dated and found.own and found.named >= 1.75 and self._beside(name):
                times = file.stored.times(name, file.options.dayfirst, file.name(name)).ravel()
                if times.dtype.kind == "M" and (times.astype("datetime64[D]") == dates).all():
                    self.used.append(name)
                    return times
        return dates

    def _zone(self, times: np.ndarray) -> np.ndarray | np.timedelta64:
        """How far the times are ahead of UTC, by their heading or a variable that says."""
        stored = self.file.stored
        written = any(stored.variables[name].encoding.get("colon") for name in self.used)
        stated = self.file.options.timezone is not None  # which is applied to the finished rows
        if stated or not stored.is_table or not (written or self.timed or _has_clock(times)):
            return np.timedelta64(0, "s")
        longitudes = (n for n in self.file.attrs if self.file.role(n) == "lon")
        return _zones.offsets(stored, self.used, next(longitudes, None))

    def end(self, starts: np.ndarray) -> np.ndarray | None:
        """When each row's interval ends, if the time is the start of one."""
        file, date = self.file, self.date
        if date is None or starts.dtype.kind != "M" or not says(date, "start|begin"):
            return None
        wanted = [re.sub("start|begin", "end", word) for word in words(date)]
        for name in self.others:
            if [word.replace("stop", "end") for word in words(name)] == wanted and self._beside(
                name
            ):
                first, last = (file.stored.times(n, file.options.dayfirst) for n in (date, name))
                if last.dtype.kind == "M" and len(self.used) == 1:
                    self.consumed |= {name} if file.is_numeric(name) else set()
                    return starts + (last - first).ravel()
        return None


def _is_whole(file: Declarations, name: str) -> bool:
    stored = file.stored
    decoded = stored.variables[name].dtype.kind == "M" or stored.has_dates(name)
    return decoded or _times.has_origin(stored.time_units(name))


def _has_clock(times: np.ndarray) -> bool:
    return any((part > part.astype("datetime64[D]")).any() for part in (times[:100], times))
