"""Observations against the times that a prior holds."""

from __future__ import annotations

import datetime
from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr
from scipy import sparse

from xda._checks import warn
from xda.obs._observed import Observed
from xda.obs.timing._intervals import (
    START,
    UNCOVERED,
    Intervals,
    Sums,
    bounds_of,
    intervals_of,
    over_cells,
    over_instants,
    statistic,
)
from xda.obs.timing._schedule import (
    SLACK,
    Schedule,
    TimeRules,
    assign,
    between,
    either,
    monthly_step,
    offsets_of,
    places_of,
    plain_unit,
    ranges,
)
from xda.state._coords import clock, find, time_dim
from xda.state._fields import Fields
from xda.state._time import Step, elapsed, kind

_DAY = 86400.0  # seconds
_CALENDAR_DIMS = ("year", "month", "day", "age")


@dataclass(frozen=True)
class TimeAxis:
    """Distinct times, of which ``times[order]`` increase. ``bounds`` are in that order too."""

    times: np.ndarray
    order: np.ndarray
    bounds: tuple[np.ndarray, ...] | None = None

    @classmethod
    def labelled(cls, times: np.ndarray, owner: str) -> TimeAxis:
        """The axis of ``times``, which a message calls ``owner``."""
        if pd.isna(times).any() or not pd.Index(times).is_unique:
            raise ValueError(f"{owner} has missing or repeated times. Drop them.")
        return cls(times, np.argsort(times))

    @classmethod
    def of(cls, fields: Fields) -> TimeAxis:
        """The times of an ensemble."""
        if (name := clock(fields.cf, fields.time)) is None:
            raise ValueError(
                "The prior's times have no labels. Add them with assign_coords(time=...)."
            )
        axis = cls.labelled(np.atleast_1d(fields.cf[name].values), f"The prior's {name!r}")
        if (bounds := bounds_of(fields.cf, name)) is None:
            return axis
        return cls(axis.times, axis.order, tuple(np.ravel(b.values)[axis.order] for b in bounds))

    @classmethod
    def given(cls, times: object, prior: Fields) -> TimeAxis:
        """The user's ``times=`` for analyses of ``prior``."""
        if prior.time is not None:
            raise ValueError(
                f"times= is for a prior without time, and this one has {prior.time!r}. Select one "
                "time, or make its times the members with rename."
            )
        labels = np.atleast_1d(getattr(times, "values", times))  # type: ignore[call-overload]
        if labels.ndim > 1 or labels.size == 0:
            raise ValueError(
                f"times must be a list of times, not an array of shape {labels.shape}."
            )
        if isinstance(labels[0], str | datetime.date):
            labels = pd.to_datetime(labels).values
        return cls.labelled(labels, "times=")

    def seconds(self, origin: np.ndarray) -> np.ndarray:
        """The times in increasing order, as :func:`elapsed` counts them."""
        return elapsed(self.times[self.order], origin)

    def unsorted(self, weights: sparse.csr_array) -> sparse.csr_array:
        """Weights on the increasing times as weights on the times as they were given."""
        return weights[:, np.argsort(self.order)]

    def sums(self, intervals: Intervals, origin: np.ndarray, stated: bool) -> Sums:
        """``intervals`` on the increasing times. A ``stated`` statistic fills its time's bounds."""
        if self.bounds is not None and stated:
            return over_cells(intervals, *(elapsed(side, origin) for side in self.bounds))
        if self.times.size == 1:
            none = np.zeros(intervals.start.size, int)
            return Sums(ranges(none, none, 1), np.isnan(intervals.start) | stated)
        # Models stamp an amount at the end of its step, and a daily total bears its day's date.
        daily = kind(self.times) == "dates" and self.spacing >= _DAY
        return over_instants(
            intervals, self.times[self.order], origin, intervals.total and not daily
        )

    @property
    def spacing(self) -> float:
        """The usual time from one to the next; infinite if there is only one."""
        gaps = np.diff(self.seconds(self.times[0]))
        return float(np.median(gaps)) if gaps.size else np.inf

    def windows(self, window: Step | None) -> tuple[Step, np.ndarray, np.ndarray]:
        """A unit, where in it each time lies after the first, and how far each reaches."""
        unit = window or monthly_step(self.times[self.order]) or plain_unit(self.times[0])
        at = unit.count(self.times, self.times[0])
        if window is not None or at.size == 1:
            return unit, at, np.full(at.size, np.inf if window is None else 0.5)
        gaps = np.diff(at[self.order])
        reach = np.minimum(np.append(gaps[0], gaps), np.append(gaps, gaps[-1])) / 2
        return unit, at, reach[np.argsort(self.order)]


def to_states(
    table: list[Observed],
    obs: xr.Dataset,
    *,
    prior: Fields,
    seen: Fields,
    rules: TimeRules,
    joint: bool = False,
) -> Schedule:
    """Give rows to the times of ``prior``, or all to one ``joint`` analysis.

    ``seen`` is what they are compared with, which an operator may have given other times.
    """
    if prior.time is None and seen.ds.sizes.get(seen.time, 1) > 1:  # parameters, and a response
        prior, joint, rules = seen, True, rules._replace(exact=True)
    if prior.ds.sizes.get(prior.time, 1) == 1:
        _against_one_time(table, obs, prior, rules)
        if rules.window is None:
            return Schedule(np.zeros(1))
    axis = TimeAxis.of(prior)
    read = axis if seen is prior or seen.time is None else TimeAxis.of(seen)
    placed = [
        _placed(observed, obs[observed.name], axis, read, rules)
        if observed.times is not None or not joint or seen.time in seen.ds[observed.grid.name].dims
        else _timeless(observed, read)
        for observed in table
    ]
    offsets, timings, serves = map(list, zip(*placed, strict=True))
    simple = not joint and all(each is None for each in timings)
    for i, observed in enumerate(table):
        own = ranges(observed.slot, observed.slot + 1, axis.times.size)
        observed.timing = None if simple else own if timings[i] is None else timings[i]
        serves[i] = own if serves[i] is None else serves[i]
        observed.slot = observed.slot * (not joint)
    if joint:
        return Schedule(axis.times[:1], offsets)
    return Schedule(
        axis.times, offsets if axis.times.size > 1 else None, None if simple else serves
    )


def _timeless(observed: Observed, read: TimeAxis) -> tuple[np.ndarray, sparse.csr_array, None]:
    """Rows of a variable that has no time, such as a parameter: any moment will do."""
    zero = np.zeros(observed.value.size, int)
    return zero.astype(float), ranges(zero, zero + 1, read.times.size), None


def _placed(
    observed: Observed, source: xr.DataArray, axis: TimeAxis, read: TimeAxis, rules: TimeRules
) -> tuple[np.ndarray, sparse.csr_array | None, sparse.csr_array | None]:
    """Assign rows to ``axis``. Returns their offsets, weights on ``read``, and analyses served."""
    origin, (unit, at, reach) = axis.times[0], axis.windows(rules.window)
    offsets, own = (offsets_of(observed, origin, each) for each in (unit, plain_unit(origin)))
    many, same = axis.times.size > 1, np.array_equal(read.times, axis.times)
    resampled = not same and read.spacing > 1.01 * axis.spacing
    ours, formed, intervals = axis.seconds(origin), np.zeros(offsets.size, bool), None
    if resampled and START in observed.rows.coords:  # the operator forms whichever statistic it is
        intervals = Intervals.of_rows(observed, origin, total=False)
        own = np.where(np.isnan(intervals.start), own, (intervals.start + intervals.end) / 2)
        observed.leave_out(
            ~axis.sums(intervals, origin, statistic(observed.grid) is not None).covered, UNCOVERED
        )
        intervals = intervals._replace(total=statistic(source) == "sum")
    elif many and rules.means and not resampled:
        intervals = intervals_of(observed, source, origin)
    if intervals is not None:
        stated = statistic(observed.grid) is not None or resampled or intervals.total
        sums = read.sums(intervals, origin, stated)
        observed.leave_out(~sums.covered, UNCOVERED)
        span = _within(ours, intervals) if resampled else _onto(sums.weights, read, ours, origin)
        formed = sums.formed & (np.diff(span.indptr) > 0)
        middle = span.indices[(span.indptr[:-1] + span.indptr[1:] - 1)[formed] // 2]
        offsets[formed] = at[axis.order[middle]]
    distance = assign(observed, offsets, at, reach)
    distance = distance / (2 * reach[observed.slot] if rules.window is None else 1)
    exact = rules.exact and many
    if same and not exact and not formed.any():
        return distance, None, None
    rank = np.argsort(axis.order)[observed.slot]
    serves = ranges(rank, rank + 1, at.size)
    if resampled:
        timing, serves = _by_period(own, ours, read.seconds(origin))
    else:
        timing = between(read.seconds(origin), own if exact else ours[rank])
    if exact and rules.window is not None and not resampled:
        half = 0.5 + SLACK
        serves = ranges(*np.searchsorted(at[axis.order], [offsets - half, offsets + half]), at.size)  # type: ignore[call-arg]
    whose = "prior" if same else "operator"
    observed.leave_out((np.diff(timing.indptr) == 0) & ~formed, f"outside the {whose}'s times")
    if formed.any():
        timing, serves = either(formed, sums.weights, timing), either(formed, span, serves)
    return distance * (not (exact or resampled)), read.unsorted(timing), axis.unsorted(serves)


def _onto(
    weights: sparse.csr_array, read: TimeAxis, at: np.ndarray, origin: np.ndarray
) -> sparse.csr_array:
    """``weights`` on the increasing times of ``read`` as weights on the increasing ``at``."""
    return (weights @ between(at, read.seconds(origin))).sorted_indices()


def _within(at: np.ndarray, intervals: Intervals) -> sparse.csr_array:
    first, end = (np.searchsorted(at, np.nan_to_num(side)) for side in intervals[:2])
    return ranges(first, end, at.size)


def _by_period(
    rows: np.ndarray, fine: np.ndarray, coarse: np.ndarray
) -> tuple[sparse.csr_array, sparse.csr_array]:
    """The period of a resampled series that each row lies in, and the fine times that do too."""
    if coarse[0] <= fine[0]:  # labelled by their starts, as by resample(time="1D")
        borders = coarse[1:]
    elif coarse[-1] >= fine[-1] - _DAY and np.diff(coarse).min(initial=np.inf) > 2 * _DAY:
        borders = coarse[:-1] + _DAY  # by their last days, as by resample(time="ME")
    else:
        borders = (coarse[:-1] + coarse[1:]) / 2
    theirs, ours = (np.searchsorted(borders, np.nan_to_num(t), "right") for t in (rows, fine))
    serves = ranges(np.searchsorted(ours, theirs), np.searchsorted(ours, theirs + 1), fine.size)
    longest = 1.11 * np.diff(coarse).max(initial=0) if coarse.size > 1 else np.inf  # months differ
    starts = coarse[0] <= fine[0]
    known = (rows < coarse[-1] + longest) & (rows >= coarse[0] - (0 if starts else longest))
    return ranges(theirs, theirs + known, coarse.size), serves


def _series_step(table: list[Observed], origin: np.ndarray, unit: Step) -> tuple[float, float]:
    """The usual and the longest time between observations of one place; NaN if none repeats."""
    gaps, spans = [np.empty(0)], [np.empty(0)]
    for observed in (o for o in table if o.times is not None and o.value.size):
        used = observed.reason == 0
        places, at = places_of(observed)[used], offsets_of(observed, origin, unit)[used]
        order = np.lexsort((at, places))
        steps = np.where(np.diff(places[order]) == 0, np.nan_to_num(np.diff(at[order])), 0)
        gaps.append(steps[steps > 0])
        spans.append(np.bincount(places[order][1:], steps).astype(float))
    if not (known := np.concatenate(gaps)).size:
        return np.nan, np.nan
    return float(np.median(known)), float(np.concatenate(spans).max())


def _against_one_time(
    table: list[Observed], obs: xr.Dataset, prior: Fields, rules: TimeRules
) -> None:
    """Leave out the means that one time cannot give, and warn of rows from other times."""
    if rules.exact:
        warn("obs_time='exact' is ignored, as the prior has one time. Give it more, or a model.")
    name, series = clock(prior.cf, prior.time), obs.sizes.get(time_dim(obs), 1) > 1
    known = {dim for observed in table for dim in observed.grid.dims}
    years = [d for d, size in obs.sizes.items() if size > 1 and str(d).lower() in _CALENDAR_DIMS]
    if name is None and (unused := [dim for dim in years if dim not in known]):
        warn(
            f"The prior has no time, and the observations of every {unused[0]} are all used at "
            f"once. Pass times=obs.{unused[0]} for an analysis of each, or select one."
        )
        return
    dated = [o.times[(o.reason == 0) & ~pd.isna(o.times)] for o in table if o.times is not None]
    if not (dated := [times for times in dated if times.size]):
        return
    if name is None:
        if series or (_countable(dated) and _repeats_places(table, dated)):
            warn(
                "The prior has no time, and observations of the same places at many times are "
                "all used at once. Pass times= for an analysis at each time, or select one."
            )
        return
    time = prior.cf[name].values.flat[0]
    comparable = _countable([*dated, np.array([time])])
    for observed in table if comparable and rules.means else []:
        if (intervals := intervals_of(observed, obs[observed.name], time)) is not None:
            observed.leave_out(~_held(intervals, observed, obs, TimeAxis.of(prior)), UNCOVERED)
    far = comparable and kind(time) == "dates"
    far = far and any((np.abs(elapsed(times, time)) > 31 * _DAY).any() for times in dated)
    if rules.window is None and (series or far):
        warn(
            "The observations are of other times than the prior, and all are used at once. Select "
            "some, pass window= to choose them, times= for an analysis at each, or model= to cycle."
        )


def _held(intervals: Intervals, observed: Observed, obs: xr.Dataset, axis: TimeAxis) -> np.ndarray:
    """Which rows a prior of one time stands for: instants, and the statistic that it is itself."""
    if statistic(observed.grid) != statistic(obs[observed.name]):
        return np.isnan(intervals.start)
    sums = axis.sums(intervals, axis.times[0], stated=True)
    whole = np.isclose(sums.weights.sum(axis=1), 1, rtol=0.01)  # a part of a total is not the total
    return sums.covered & (whole | ~sums.formed)


def _repeats_places(table: list[Observed], dated: list[np.ndarray]) -> bool:
    """Whether some place is observed again at another time: with dates, over a day later."""
    origin = dated[0][0]
    limit = 0 if kind(origin) == "numbers" else _DAY
    span = np.ptp(np.concatenate([elapsed(times, origin) for times in dated]))
    return span > limit and _series_step(table, origin, plain_unit(origin))[1] > limit


def _countable(series: list[np.ndarray]) -> bool:
    """Whether all are times of one kind, and not text."""
    try:
        return len({kind(times) for times in series}) == 1
    except TypeError:
        return False


def to_times(
    table: list[Observed], obs: xr.Dataset, *, axis: TimeAxis, rules: TimeRules
) -> Schedule:
    """Give rows to analyses of one fixed prior, which stands for whatever mean they are."""
    origin, (unit, at, reach) = axis.times[0], axis.windows(rules.window)
    if rules.window is None:  # times that are far apart must not pool a series
        reach = np.fmin(reach, _series_step(table, origin, unit)[0] / 2)
    for observed in table:
        offsets, source = offsets_of(observed, origin, unit), obs[observed.name]
        bounded = START in observed.rows.coords and statistic(source) in ("mean", "sum")
        labelled = np.isin(offsets[~np.isnan(offsets)], at).all()  # as in times=obs.time
        if bounded and (intervals := intervals_of(observed, source, origin)) is not None:
            span = _within(axis.seconds(origin), intervals)
            counts = np.diff(span.indptr)
            observed.leave_out(counts > 1, "its interval holds several of the times")
            if not labelled:
                offsets[counts > 0] = at[axis.order[span.indices[span.indptr[:-1][counts > 0]]]]
                taken = np.isin(np.arange(at.size), span.indices)[np.argsort(axis.order)]
                assign(observed, offsets, at, reach)
                beside = (counts == 0) & ~np.isnan(intervals.start) & taken[observed.slot]
                observed.leave_out(beside, "outside the time window")  # that time has its own mean
        assign(observed, offsets, at, reach)
    return Schedule(axis.times)


def timed_by(obs: xr.Dataset, times: object) -> xr.Dataset:
    """``obs`` with the coordinate that ``times`` is named after, such as a year, as its time."""
    name = getattr(times, "name", None)
    if name not in obs.coords or find(obs, "time") is not None:
        return obs
    return obs.assign_coords({name: obs[name].assign_attrs(standard_name="time")})
