"""Observations against the times that a prior holds."""

from __future__ import annotations

import numpy as np
import xarray as xr
from scipy import sparse

from xda.obs._observed import Observed
from xda.obs.timing._axis import TimeAxis
from xda.obs.timing._intervals import (
    START,
    UNCOVERED,
    Intervals,
    intervals_of,
    statistic,
    warn_of_coarse_times,
)
from xda.obs.timing._one_time import against_one_time
from xda.obs.timing._schedule import (
    SLACK,
    Schedule,
    TimeRules,
    assign,
    between,
    either,
    offsets_of,
    ranges,
    series_step,
)
from xda.state._coords import find
from xda.state._fields import Fields
from xda.state._time import DAY, plain_unit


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
        against_one_time(table, obs, prior, rules)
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
    """Give each row of one variable its analysis, and say at which times it is predicted.

    Parameters
    ----------
    source : xarray.DataArray
        The observations as given, whose ``cell_methods`` may make them means or totals.
    axis, read : TimeAxis
        The times of the analyses, and those of what is observed. They differ if an operator
        resamples, as from days to months.

    Returns
    -------
    offsets : numpy.ndarray (rows,)
        How far each row is from the time that it is compared at, as a share of the window.
    timing, serves : sparse arrays (rows, times of read) and (rows, analyses), or None
        Its weights in time, and the analyses that use it. None if both are just its own slot.
    """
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
        if not resampled:
            warn_of_coarse_times(observed, intervals, read.unresolved(intervals, sums, stated))
    exact = rules.exact and many
    if same and axis.bounds and statistic(observed.grid) and not exact and rules.window is None:
        # A mean may be stamped at either end of its bounds, so the nearest need not hold a row.
        holder, beyond = axis.holding(np.where(formed, np.nan, own), unit.unit == "month")
        offsets = np.where(holder < 0, offsets, at[holder])
        observed.leave_out(beyond, "outside the time window")
    distance = assign(observed, offsets, at, reach)
    distance = distance / (2 * reach[observed.slot] if rules.window is None else 1)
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
    elif coarse[-1] >= fine[-1] - DAY and np.diff(coarse).min(initial=np.inf) > 2 * DAY:
        borders = coarse[:-1] + DAY  # by their last days, as by resample(time="ME")
    else:
        borders = (coarse[:-1] + coarse[1:]) / 2
    theirs, ours = (np.searchsorted(borders, np.nan_to_num(t), "right") for t in (rows, fine))
    serves = ranges(np.searchsorted(ours, theirs), np.searchsorted(ours, theirs + 1), fine.size)
    longest = 1.11 * np.diff(coarse).max(initial=0) if coarse.size > 1 else np.inf  # months differ
    starts = coarse[0] <= fine[0]
    known = (rows < coarse[-1] + longest) & (rows >= coarse[0] - (0 if starts else longest))
    return ranges(theirs, theirs + known, coarse.size), serves


def to_times(
    table: list[Observed], obs: xr.Dataset, *, axis: TimeAxis, rules: TimeRules
) -> Schedule:
    """Give rows to analyses of one fixed prior, which stands for whatever mean they are."""
    origin, (unit, at, reach) = axis.times[0], axis.windows(rules.window)
    if rules.window is None:  # times that are far apart must not pool a series
        reach = np.fmin(reach, series_step(table, origin, unit)[0] / 2)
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
                warn_of_coarse_times(observed, intervals, counts == 0)
        assign(observed, offsets, at, reach)
    return Schedule(axis.times)


def timed_by(obs: xr.Dataset, times: object) -> xr.Dataset:
    """``obs`` with the coordinate that ``times`` is named after, such as a year, as its time."""
    name = getattr(times, "name", None)
    if name not in obs.coords or find(obs, "time") is not None:
        return obs
    return obs.assign_coords({name: obs[name].assign_attrs(standard_name="time")})
