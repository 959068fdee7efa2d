"""Means and totals over time, as CF's ``cell_methods`` and bounds declare them."""

from __future__ import annotations

import re
from collections.abc import Hashable
from typing import NamedTuple

import numpy as np
import xarray as xr
from scipy import sparse

from xda._warnings import AssumptionWarning, warn
from xda.backend._arrays import Array
from xda.obs._observed import ObsError, Observed, errors_of
from xda.obs._quantities import candidates
from xda.obs.timing._schedule import SLACK, either, ranges
from xda.state._coords import find, meaning
from xda.state._time import DAY, Step, elapsed, kind, month_lengths, monthly_step
from xda.state._units import measures, standard_spelling

START, END = "time_start", "time_end"
UNCOVERED = "its interval is not covered"


def statistic(field: xr.DataArray) -> str | None:
    """What ``field`` is over time, such as ``"mean"`` or ``"sum"``; None for an instant."""
    text = re.sub(r"\(.*?\)", "", str(field.attrs.get("cell_methods", "")))
    methods = [
        method.lower()
        for names, method in re.findall(r"((?:\w+: *)+)(\w+)", text)
        if any(meaning(n) == "time" or n == find(field, "time") for n in re.findall(r"\w+", names))
    ]
    # A mean of daily maxima is no mean.
    methods = sorted(set(methods) - {"point"}, key=lambda method: (method == "mean", method))
    return methods[0] if methods else None


def bounds_of(ds: xr.Dataset, time: Hashable | None) -> tuple[xr.Variable, xr.Variable] | None:
    """The starts and the ends that CF's ``bounds`` give to the coordinate ``time``."""
    if time is None:
        return None
    coord = ds.variables[time]
    bounds = ds.variables.get(coord.attrs.get("bounds", coord.encoding.get("bounds")))
    sides = [] if bounds is None else [dim for dim in bounds.dims if dim not in coord.dims]
    if bounds is None or len(sides) != 1 or kind(bounds.values) != kind(coord.values):
        return None
    first, second = (xr.Variable(coord.dims, bounds.isel({sides[0]: i}).values) for i in (0, -1))
    return first.where(first <= second, second), second.where(first <= second, first)


def with_intervals(
    obs: xr.Dataset, grid: xr.Dataset, obs_error: ObsError
) -> tuple[xr.Dataset, ObsError]:
    """``obs`` with its time bounds as two coordinates, and totals of a rate as mean rates."""
    stated = (name for name in obs.data_vars if statistic(obs[name]))
    if not (names := [name for name in stated if name in grid or candidates(obs[name], grid)]):
        return obs, obs_error
    obs = obs.set_coords([name for name in (START, END) if name in obs])
    if START not in obs.coords and (bounds := bounds_of(obs, find(obs[names[0]], "time"))):
        obs = obs.assign_coords({START: bounds[0], END: bounds[1]})
    for name in (name for name in names if name in grid):
        total, start = obs[name], obs[name].coords.get(START)
        units = standard_spelling(total.attrs.get("units"))
        if start is None or statistic(total) != "sum" or kind(start.values) == "numbers":
            continue
        if units is None or not measures(grid[name].attrs.get("units"), f"({units})/s"):
            continue
        origin = start.values.flat[np.argmax(start.notnull().values)]
        seconds = elapsed(total[END].values, origin) - elapsed(start.values, origin)
        length, rate = xr.Variable(start.dims, seconds), {"units": f"({units})/s"}
        if obs_error is not None or f"{name}_error" in obs:
            # Only this variable's error changes its meaning, so all are now given by name.
            observed = [n for n in obs.data_vars if n in grid or candidates(obs[n], grid)]
            errors = errors_of(obs, observed, obs_error)
            errors[name] = errors[name] / length
            obs, obs_error = obs.drop_vars(f"{name}_error", errors="ignore"), errors
        attrs = total.attrs | rate | {"cell_methods": "time: mean"}
        attrs.pop("standard_name", None)
        obs = obs.assign({name: (total / length).assign_attrs(attrs)})
    return obs, obs_error


class Intervals(NamedTuple):
    """The span of each row in seconds (or numbers) after some origin; NaN for an instant."""

    start: np.ndarray
    end: np.ndarray
    total: bool

    @classmethod
    def of(cls, field: xr.DataArray | xr.Dataset, origin: Array, total: bool) -> Intervals:
        """Those in the coordinates of ``field``."""
        start, end = (np.ravel(elapsed(field[name].values, origin)) for name in (START, END))
        known = end > start
        return cls(np.where(known, start, np.nan), np.where(known, end, np.nan), total)

    @classmethod
    def of_rows(cls, observed: Observed, origin: Array, total: bool) -> Intervals:
        """Those of each row."""
        start, end, _ = cls.of(observed.rows, origin, total)
        shape = observed.value.shape
        return cls(np.broadcast_to(start, shape), np.broadcast_to(end, shape), total)


def intervals_of(observed: Observed, source: xr.DataArray, origin: Array) -> Intervals | None:
    """The intervals of the rows of ``source``. Warns of a statistic that cannot be formed."""
    method, name = statistic(source), observed.name
    if method is None or observed.value.size == 0:
        return None
    if method in ("mean", "sum") and START in observed.rows.coords:
        return Intervals.of_rows(observed, origin, method == "sum")
    if statistic(observed.grid) != method:
        remedy = "Compute that statistic in an operator"
        if method in ("mean", "sum"):
            remedy = f"Give their time CF bounds, or add the coordinates {START} and {END}"
        warn(
            f"The observations of {name!r} are a {method} over time, and are compared with the "
            f"state at one instant. {remedy}; or drop their cell_methods if that will do.",
            AssumptionWarning,
        )
    return None


def warn_of_coarse_times(observed: Observed, intervals: Intervals, unresolved: np.ndarray) -> None:
    """Warn of the ``unresolved`` rows, but for means so brief that they may pass for instants."""
    brief = 0 if kind(observed.rows[START].values) == "numbers" else 27 * DAY
    long = intervals.end - intervals.start > brief
    if count := int((unresolved & long & (observed.reason == 0)).sum()):
        warn(
            f"{count} observations of {observed.name!r} are over intervals for which the "
            "ensemble's times are too coarse, as a season is for yearly ones, so they are compared "
            "with the times nearest to them. Use times that lie within those intervals; or drop "
            "the observations' cell_methods if that will do.",
            AssumptionWarning,
        )


class Sums(NamedTuple):
    """Means or totals over intervals, as weighted sums over the ensemble's times.

    Attributes ---------- weights : sparse array (rows, times) A row that is covered and has no
    weights is an instant, or too brief to hold any of the times. covered : numpy.ndarray
    (rows,) Whether the ensemble's times span the row's interval without a gap.
    """

    weights: sparse.csr_array
    covered: np.ndarray

    @property
    def formed(self) -> np.ndarray:
        """The rows that are a sum over the ensemble's times."""
        return self.covered & (np.diff(self.weights.indptr) > 0)


def overlapping(low: np.ndarray, high: np.ndarray) -> bool:
    """Whether increasing spans overlap, as those of running means and running totals do."""
    return bool((high[:-1] - low[1:] > 0.1 * (high - low)[:-1]).any())


def over_cells(intervals: Intervals, low: np.ndarray, high: np.ndarray) -> Sums:
    """Sums over times that are themselves means or totals, from ``low[t]`` to ``high[t]``.

    With ``o[i, t]`` the overlap of interval ``i`` and span ``t``, a mean has the weights
    ``o[i, t] / sum_t o[i, t]``, and a total ``o[i, t] / (high[t] - low[t])``.
    """
    instant = np.isnan(intervals.start)
    start, end = (np.where(instant, low.min(), side) for side in intervals[:2])
    if overlapping(low, high):  # they do not add up, so each stands for its own span alone
        slack = 1e-3 * (end - start)
        own = np.minimum(np.searchsorted(high, end - slack), high.size - 1)
        same = np.maximum(abs(low[own] - start), abs(high[own] - end)) < slack
        return Sums(ranges(own, own + same, low.size), same | instant)
    weights = ranges(np.searchsorted(high, start, "right"), np.searchsorted(low, end), low.size)
    row, cell = np.repeat(np.arange(start.size), np.diff(weights.indptr)), weights.indices
    overlap = np.minimum(high[cell], end[row]) - np.maximum(low[cell], start[row])
    length = np.bincount(row, overlap, start.size)
    weights.data = overlap / ((high - low)[cell] if intervals.total else length[row])
    return Sums(weights, length >= 0.999 * (end - start))


def over_instants(intervals: Intervals, times: np.ndarray, origin: Array, late: bool) -> Sums:
    """Sums over those of the increasing ``times`` that lie in each interval.

    A time on the border belongs to the interval that it starts or, if ``late``, to the one that it
    ends. Where only the other choice is covered, that is taken.
    """
    axis, real = _with_absent(times, origin, monthly := monthly_step(times))
    # The step that each time stands for: the one after it, or if late the one before.
    steps = [np.diff(axis)[np.flatnonzero(real) - side] for side in (0, 1)]
    if monthly is not None and monthly.size == 1:  # whichever of its days labels a month
        steps[0] = month_lengths(times)
    first, second = (_inside(intervals, axis, real, steps[side], side) for side in (late, not late))
    return Sums(
        either(first.covered, first.weights, second.weights), first.covered | second.covered
    )


def _with_absent(
    times: np.ndarray, origin: Array, step: Step | None
) -> tuple[np.ndarray, np.ndarray]:
    """``times`` with those that would come before, after and in their gaps; and which are real."""
    if step is not None:  # of calendar months
        counts = np.rint(step.count(times, times[0])).astype(int)
        every = np.arange(-1, counts[-1] + 2)
        return elapsed(step.times(times[0], every), origin), np.isin(every, counts)
    at = elapsed(times, origin)
    gaps = np.diff(at)
    around = np.pad(gaps, 1, mode="reflect")
    usual = np.maximum(around[:-2], around[2:])
    if np.isclose(gaps, median := np.median(gaps), rtol=0.01).mean() > 0.5:  # a regular series
        usual = np.full(gaps.size, median)
    holes = np.flatnonzero(gaps > 1.5 * usual)
    inner = at[holes] + usual[holes], at[holes + 1] - usual[holes]
    ends = np.minimum(gaps, usual)
    axis = np.unique(np.concatenate([[at[0] - ends[0], at[-1] + ends[-1]], at, *inner]))
    return axis, np.isin(axis, at)


def _inside(
    intervals: Intervals, axis: np.ndarray, real: np.ndarray, steps: np.ndarray, late: bool
) -> Sums:
    """Sums over the ``real`` times of ``axis`` in each interval, if it holds no absent one.

    A mean weights each time by the length in ``steps`` that it stands for. A total adds them up.
    """
    gaps, known = np.diff(axis), ~np.isnan(intervals.start)
    nudge = (1 if late else -1) * 100 * SLACK * gaps.min()
    start, end = (np.where(known, a, axis[1]) for a in intervals[:2])
    first, last = np.searchsorted(axis, start + nudge), np.searchsorted(axis, end + nudge)
    absent = np.concatenate([[0], np.cumsum(~real)])
    covered = (absent[first] == absent[last]) & (first > 0) & (last < axis.size)
    sums = ranges(first, np.where(covered, last, first), axis.size)[:, np.flatnonzero(real)]
    row = np.repeat(np.arange(start.size), np.diff(sums.indptr))
    lengths = steps[sums.indices]
    length = np.bincount(row, lengths, start.size)
    if intervals.total:  # amounts add up only to an interval that their steps fill
        return Sums(sums, ~known | (covered & np.isclose(length, end - start, rtol=0.1)))
    sums.data = lengths / length[row]
    return Sums(sums, covered | ~known)
