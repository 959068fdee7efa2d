"""The normal, or climatological value, from which anomalies are taken.

Every form of climatology becomes a table along parts of the date, such as ``month`` or
``dayofyear`` and ``hour``. Each time of a field then looks up its entry.
"""

from __future__ import annotations

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from xda._warnings import AssumptionWarning, warn
from xda.learn._calendar import Calendar, Cycle
from xda.learn._climatology import Coverage, gram_matrices, solved
from xda.state._coords import time_dim
from xda.state._directions import unwrapped_along
from xda.state._grids import take_along
from xda.state._time import DAY, elapsed
from xda.state._variables import full_turn
from xda.verify._alignment import time_of
from xda.verify._gridded import on_grid_of
from xda.verify._groups import date_part, is_dated

_ENTRY = "_entry"  # the entries of a table, end to end
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_INITIALS = "".join(month[0] for month in 2 * _MONTHS).upper()
#: The dimensions that a table may have, and how many labels each has in its cycle.
_PERIODS = {
    "season": 12,  # whose labels are looked up by month
    "quarter": 4,
    "month": 12,
    "week": 53,
    "dayofyear": 366,
    "day": 31,
    "hour": 24,
}
#: The dimensions of a table that is fitted, under names that no record has.
_FITTED: dict[Hashable, str] = {f"_{part}": part for part in ("month", "dayofyear", "hour")}
_HARMONICS = 6  # all that monthly values can show, so that these get the mean of each month
_CELLS = 4096  # that are fitted at once, since each with gaps needs a matrix of its own


class RecordCycles(NamedTuple):
    """What the normals of a record follow, beside its mean.

    Attributes
    ----------
    harmonics : int
        How many harmonics of the year.
    hourly : bool
        Whether each hour of the day has a mean and harmonics of its own.
    monthly : bool
        Whether the times are a month or more apart, so that the normals are those of months.
    samples : int
        How many times there are for each hour of the day, or in all.
    """

    harmonics: int = 0
    hourly: bool = False
    monthly: bool = False
    samples: int = 1

    @classmethod
    def of(
        cls, record: xr.DataArray, *, stated: bool = False, hinted: bool = False
    ) -> RecordCycles:
        """Those that the dates of ``record`` are enough to tell from its anomalies.

        A record that was ``stated`` to be the climatology may be one year of normals. With
        ``hinted``, a cycle is included as soon as it could show at all. The limits are judgements,
        which keep the terms few beside the times: all that they fit by chance lowers the score.
        """
        dates, dim = time_of(record), time_dim(record)
        if dates is None or not is_dated(dates) or dates.dims != (dim,) or dates.isnull().any():
            return cls()
        if (times := np.unique(elapsed(dates.values, dates.values.min()) / DAY)).size < 2:
            return cls()
        step, days = np.median(np.diff(times)), np.unique(np.floor(times))
        gaps = np.diff(days) if days.size > 1 else np.ones(1)
        years = (days[-1] + np.median(gaps)) / 365
        per_hour = min(days.size, times.size // np.unique(date_part(dates, "hour")).size)
        hourly = bool(step < 0.9 and per_hour >= (2 if hinted else 8))
        samples, monthly = per_hour if hourly else days.size, bool(gaps.min() >= 27)
        months = np.unique(date_part(dates, "month")).size
        harmonics = min(_HARMONICS, months // 2 if monthly else max(months // 2, 1))
        if years < 0.9:
            harmonics = int(hinted and days[-1] >= 27 and samples >= 6)
        elif years > 1.1 or not stated:
            harmonics = min(harmonics, round(2 * years), samples // 6)
        return cls(harmonics, hourly, monthly, samples)

    @property
    def chance(self) -> float:
        """The share of the variance of white noise that the fit would take out."""
        return (1 + 2 * self.harmonics) / self.samples

    @property
    def names(self) -> list[str]:
        """The cycles in words."""
        return ["annual cycle"] * (self.harmonics > 0) + ["daily cycle"] * self.hourly


def _year_length(dates: xr.DataArray) -> float:
    calendar = getattr(dates.values.flat[0], "calendar", None)
    return {"360_day": 360, "noleap": 365, "all_leap": 366}.get(str(calendar), 365.25)


def _table(record: xr.DataArray, dim: Hashable, cycles: RecordCycles) -> xr.DataArray:
    """The normals of ``record``, at the months or days of the year and the hours that it has.

    In each cell, and for each hour, they are the least-squares fit of

        x(t) = c + sum_k a_k sin(2 pi k t / year) + b_k cos(2 pi k t / year)
    """
    record = unwrapped_along(record.astype(float), dim, full_turn(record))
    if not cycles.names:
        return record.mean([dim], keep_attrs=True)
    dates, key = time_of(record), "_month" if cycles.monthly else "_dayofyear"
    assert dates is not None
    year = Cycle(12 if cycles.monthly else _year_length(dates), "number")
    calendar = Calendar((year,), (cycles.harmonics,))
    place = date_part(dates, _FITTED[key]).values * (cycles.harmonics > 0)
    hour = date_part(dates, "hour").values * cycles.hourly
    labels = {key: np.unique(place), "_hour": np.unique(hour)}
    sizes = {name: own.size for name, own in labels.items()}

    def fit(values: np.ndarray) -> np.ndarray:
        cells = values.reshape(-1, place.size)
        table = np.empty((len(cells), *sizes.values()))
        for i, own in enumerate(hour == each for each in labels["_hour"]):
            for part in (slice(start, start + _CELLS) for start in range(0, len(cells), _CELLS)):
                table[part, :, i] = _fitted(cells[part, own], calendar, place[own], labels[key])
        return table.reshape(*values.shape[:-1], *sizes.values())

    if record.chunks:
        record = record.chunk({other: -1 if other == dim else "auto" for other in record.dims})
    table = xr.apply_ufunc(
        fit,
        record,
        input_core_dims=[[dim]],
        output_core_dims=[list(labels)],
        keep_attrs=True,
        dask="parallelized",
        output_dtypes=[float],
        dask_gufunc_kwargs={"output_sizes": sizes},
    )
    idle = [name for name, used in ((key, cycles.harmonics), ("_hour", cycles.hourly)) if not used]
    return table.assign_coords(labels).squeeze(idle, drop=True)


def _fitted(
    values: np.ndarray, calendar: Calendar, times: np.ndarray, wanted: np.ndarray
) -> np.ndarray:
    """The fit of ``calendar`` to ``values (cells, times)``, as ``(cells, wanted)``."""
    terms, at = (np.c_[calendar.terms(t), np.ones(t.size)] for t in (times, wanted))
    present = np.isfinite(values)
    count = present.sum(axis=1, keepdims=True)
    mean = np.where(present, values, 0.0).sum(axis=1, keepdims=True) / np.where(
        count, count, np.nan
    )
    sums = np.where(present, values - mean, 0.0) @ terms
    weights = solved(terms.T @ terms, sums)
    if (gappy := ((count > 0) & (count < times.size)).ravel()).any():
        grams = Coverage.of(calendar, times).restrained(gram_matrices(terms, present[gappy].T))
        weights[gappy] = solved(grams, sums[gappy])
    return mean + weights @ at.T


def _numbered(labels: xr.DataArray, part: str) -> tuple[np.ndarray, np.ndarray]:
    """The months, days or hours that the ``labels`` of a table stand for, and the index of each."""
    values, index = labels.values, np.arange(labels.size)
    if part == "season":  # the initials of any run of months, such as "DJF" or "JJAS"
        starts = [_INITIALS.find(str(label).upper()) for label in values]
        lengths = [len(str(label)) for label in values]
        index = index.repeat(lengths)
        months = [
            (start + i) % 12 + 1 for start, n in zip(starts, lengths, strict=True) for i in range(n)
        ]
        values = np.array(months if min(starts) >= 0 else [np.nan])
    elif values.dtype.kind in "OUS":
        values = 1 + pd.Index(_MONTHS).get_indexer(pd.Index(values.astype(str)).str[:3].str.lower())
        values = np.where(values > 0, values, np.nan)
    elif values.dtype.kind == "m":
        values = values / np.timedelta64(1, "h")
    elif part != "hour" and values.min() < 1:  # counted from 0, or without labels
        values = np.floor(values) + 1
    if not ((values >= 0) & (values < _PERIODS[part] + 1)).all():
        usual = "such as 'DJF'" if part == "season" else f"numbers up to {_PERIODS[part]}"
        raise ValueError(
            f"The climatology's {labels.name!r} has labels such as {labels.values[-1]}, and they "
            f"must be {usual}. Give it those with assign_coords."
        )
    return values, index


def _entries(labels: xr.DataArray, part: str, field: xr.DataArray, stated: bool) -> xr.Variable:
    """For each time of ``field``, the index of the nearest of ``labels``, which are of ``part``."""
    (have, index), period, dates = _numbered(labels, part), _PERIODS[part], time_of(field)
    if dates is None or not is_dated(dates):
        if labels.name not in field.coords:
            raise ValueError(f"A climatology by {part} needs a Dataset whose times are dates.")
        own = field[labels.name].variable
        return own.copy(data=labels.to_index().get_indexer(own.values.ravel()).reshape(own.shape))
    wanted = date_part(dates, "month" if part == "season" else part)
    if part == "dayofyear" and stated:
        theirs, ours = 360 if have.max() == 360 and have.size == 360 else 365, _year_length(dates)
        if abs(theirs - ours) > 2:
            wanted = np.rint(wanted * theirs / ours)  # type: ignore[assignment]
    distinct, inverse = np.unique(wanted.values.ravel(), return_inverse=True)
    distance = abs((distinct[:, None] - have + period / 2) % period - period / 2)
    spacing = np.median(np.diff(np.unique(have))) if np.ptp(have) else 1
    reach = {"dayofyear": max(spacing, 2), "week": 1}.get(
        part, spacing / 2
    )  # years differ in length
    if stated and (lacking := distinct[distance.min(axis=1) > reach]).size:
        warn(
            f"The climatology of {field.name!r} lacks the {'month' if part == 'season' else part} "
            f"{lacking[0]:g}, so the nearest stands in for it. Give one that covers all times.",
            AssumptionWarning,
        )
    return xr.Variable(wanted.dims, index[distance.argmin(axis=1)][inverse].reshape(wanted.shape))


def normal_of(
    climatology: xr.DataArray, field: xr.DataArray, cycles: RecordCycles | None = None
) -> xr.DataArray:
    """The normal at each cell and time of ``field``; lazy if the ``climatology`` is.

    ``cycles`` are given if the truth stands in for a climatology, and are those to fit to it.
    """
    stated, dated = cycles is None, is_dated(time_of(field))
    dim, undated = time_dim(climatology), not is_dated(time_of(climatology))
    parts: dict[Hashable, str]
    parts = {d: str(d) for d in climatology.dims if d in _PERIODS and d not in field.dims}
    if dim is not None and not (undated and dim in parts):  # renamed months may still say "time"
        parts.pop(dim, None)
        if stated and dated and undated and climatology.sizes[dim] > 1:
            warn(
                f"The times of the climatology of {field.name!r} are no dates, so only its mean "
                f"is used. If they are the months or days of a year, rename {dim!r} to 'month' or "
                "'dayofyear'.",
                AssumptionWarning,
            )
        if parts or not dated:
            cycles = RecordCycles()
        climatology = _table(climatology, dim, cycles or RecordCycles.of(climatology, stated=True))
        parts |= {d: part for d, part in _FITTED.items() if d in climatology.dims}
    if "day" in parts and "month" not in parts:
        parts["day"] = "dayofyear"
    entry = xr.Variable((), 0)
    for dim, part in parts.items():
        entry = entry * climatology.sizes[dim] + _entries(climatology[dim], part, field, stated)
    stamps = [] if (stamp := time_of(climatology)) is None else [stamp.name]  # normals hold always
    coords = {
        name: coord.variable
        for name, coord in climatology.coords.items()
        if name not in stamps and parts.keys().isdisjoint(coord.dims)
    }
    if not parts:
        return on_grid_of(field, climatology.drop_vars(stamps), "climatology")
    entries = climatology.variable.stack({_ENTRY: list(parts)})
    table = xr.DataArray(entries, coords, name=climatology.name, attrs=climatology.attrs)
    table = on_grid_of(field.expand_dims({_ENTRY: table.sizes[_ENTRY]}), table, "climatology")
    if set(entry.dims) & set(table.dims):  # normals by lead, as of a model that drifts
        return xr.DataArray(table.variable.isel({_ENTRY: entry}))
    return xr.DataArray(take_along(table.variable, _ENTRY, entry))
