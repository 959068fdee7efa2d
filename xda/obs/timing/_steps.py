"""Observations against the steps of a model: the analyses of a cycling run, and its other stops."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from scipy import sparse

from xda._warnings import AssumptionWarning, XdaWarning, warn
from xda.backend._arrays import Array
from xda.obs._observed import Observed
from xda.obs.timing._intervals import (
    END,
    START,
    UNCOVERED,
    Intervals,
    Sums,
    intervals_of,
    over_instants,
    statistic,
    warn_of_coarse_times,
)
from xda.obs.timing._schedule import (
    SLACK,
    Schedule,
    TimeRules,
    assign,
    between,
    either,
    offsets_of,
    ranges,
)
from xda.state._coords import find
from xda.state._time import DAY, Step, elapsed, kind, monthly_step, plain_unit


class Start(NamedTuple):
    """Where a run starts.

    ``origin`` is None if the ensemble has no time. If it is ``analysed`` already, the observations
    of its own time are taken to be in it. A store has done analyses at the ``earlier`` times.
    """

    origin: Array
    analysed: bool = False
    earlier: np.ndarray | None = None


def to_steps(
    table: list[Observed], obs: xr.Dataset, *, start: Start, step: Step | None, rules: TimeRules
) -> Schedule:
    """Analyses wherever there are observations from the start on; the rows are given to them.

    ``step`` is None for a function that takes any step. A time at which every value is NaN has
    an analysis too, which uses nothing.
    """
    fields = [obs[observed.name] for observed in table]
    times = _distinct([f[name].values for f in fields if (name := find(f, "time")) is not None])
    if times.size == 0:
        raise ValueError(
            "Cycling with a model needs observations that have times. "
            "Add them with obs.assign_coords(time=...)."
        )
    origin = times[0] if start.origin is None else start.origin
    pairs = zip(table, fields, strict=True)
    means = [rules.means and intervals_of(*pair, origin) is not None for pair in pairs]
    if step is None and any(means):
        warn(
            "Means over time are compared with the state at one instant, as the model has no step "
            "to average over. Give it one with xda.Model.from_function(function, dt=...).",
            AssumptionWarning,
        )
        means = [False] * len(table)
    if start.origin is None and step is not None:  # begin where the first mean of many steps does
        for field in (f for f, mean in zip(fields, means, strict=True) if mean):
            begins, ends = (step.count(field[side].values.ravel(), origin) for side in (START, END))
            origin = _distinct(
                [np.array([origin]), field[START].values.ravel()[ends - begins > 1.5]]
            )[0]
    if rules.exact and step is not None and step.unit == "month":
        warn(
            "obs_time='exact' is ignored: a monthly model takes the observations of each month.",
            XdaWarning,
        )
    start = start._replace(origin=origin)
    if step is None and rules.window is None:
        return _free(table, times, start)
    return _StepCounter(start, step, rules).schedule(table, fields, means)


def _distinct(parts: list[np.ndarray]) -> np.ndarray:
    times = pd.unique(np.concatenate([part.ravel() for part in parts])) if parts else np.empty(0)
    return np.sort(times[~pd.isna(times)])


class _StepCounter:
    """Counts in steps from the origin. Analyses lie at multiples of ``stride``."""

    def __init__(self, start: Start, step: Step | None, rules: TimeRules) -> None:
        self.start, self.origin, self.free = start, start.origin, step is None
        step, window = step or rules.window, rules.window
        assert step is not None
        if window is not None and window.unit != step.unit:
            raise ValueError(
                f"window={window} does not fit a time step of {step}. Give both as numbers, both "
                "as timedeltas such as '6h', or both in months."
            )
        self.step, self.width = step, 1.0 if window is None else window.size / step.size
        self.stride, self.exact = max(1, round(self.width)), rules.exact and step.unit != "month"
        if self.width > 1 and abs(self.width - self.stride) > SLACK * self.stride:
            raise ValueError(f"window={window} must be a whole number of model steps of {step}.")

    def nearest(self, offsets: np.ndarray) -> np.ndarray:
        """The analysis nearest to each of ``offsets``."""
        return np.ceil(offsets / self.stride - 0.5 - SLACK).astype(int) * self.stride

    def sums(self, intervals: Intervals) -> tuple[Sums, np.ndarray]:
        """``intervals`` as sums over steps, and the first analysis by which each is complete."""
        length = self.step.size * (28 * DAY if self.step.unit == "month" else 1)
        last = int(np.nanmax(intervals.end, initial=0) / length) + 2
        labels = self.step.times(self.origin, np.arange(last + 1))
        # An amount that a model returns is that of the step which it has just taken.
        late = intervals.total and self.step.unit != "month"
        sums = over_instants(intervals, labels, self.origin, late)
        end = intervals.end + 100 * SLACK * length
        done = np.searchsorted(elapsed(labels, self.origin), np.nan_to_num(end)) - 1
        single = np.diff(sums.weights.indptr) == 1  # a mean of one step is that step
        done[single] = sums.weights.indices[sums.weights.indptr[:-1][single]]
        return sums, -(-done // self.stride) * self.stride

    def schedule(
        self, table: list[Observed], fields: list[xr.DataArray], means: list[bool]
    ) -> Schedule:
        """The analyses, with the rows of ``table`` given to them."""
        counts, labels, given = self._analyses(fields, means)
        at, distances, terms = counts.astype(float), [], []
        for observed, field, mean in zip(table, fields, means, strict=True):
            offsets, sums = offsets_of(observed, self.origin, self.step), None
            if mean and (intervals := intervals_of(observed, field, self.origin)) is not None:
                sums, due = self.sums(intervals)
                observed.leave_out(~sums.covered, UNCOVERED)
                warn_of_coarse_times(observed, intervals, ~sums.formed)
                offsets[sums.formed] = due[sums.formed]
            distances.append(assign(observed, offsets, at, self.width / 2) / self.stride)
            if self.exact:
                observed.leave_out(offsets < -1e-4, "before the start of the run")
                distances[-1][:] = 0
            own = np.where(
                observed.reason == 0, offsets if self.exact else at[observed.slot], at[0]
            )
            terms.append((np.maximum(own, 0), sums))
        stops = self._stops(table, terms, at) if self.exact or any(means) else at
        moments = np.searchsorted(stops, at)
        if self.free and stops is not at:
            gaps = np.diff(stops, prepend=0) * self.step.size
            legs = [(Step(gap or 1.0, self.step.unit), int(gap > 0)) for gap in gaps.tolist()]
            names = plain_unit(self.origin).times(self.origin, stops * self.step.size)
        else:
            legs = [(self.step, n) for n in np.diff(stops, prepend=0).astype(int).tolist()]
            names = labels if stops is at else self.step.times(self.origin, stops.astype(int))
        return Schedule(labels, distances, None, self.origin, names, legs, moments, given)

    def _analyses(
        self, fields: list[xr.DataArray], means: list[bool]
    ) -> tuple[np.ndarray, np.ndarray, int]:
        """The steps at which there is an analysis, their times, and how many a store has done."""
        instants, due = [], [np.empty(0, int)]
        for field, mean in zip(fields, means, strict=True):
            if (name := find(field, "time")) is None:
                continue
            if not mean:
                instants.append(field[name].values)
                continue
            time, *sides = xr.broadcast(field[name], field[START], field[END])
            spans = xr.Dataset({side.name: side.variable for side in sides})
            intervals = Intervals.of(spans, self.origin, statistic(field) == "sum")
            sums, complete = self.sums(intervals)
            single = np.diff(sums.weights.indptr) == 1
            brief = sums.covered & ~sums.formed
            own = self.step.count(time.values.ravel(), self.origin) == complete
            instants.append(time.values.ravel()[brief | (single & own)])
            due.append(complete[~brief])
        times = _distinct(instants)
        offsets = self.step.count(times, self.origin) if times.size else np.empty(0)
        nearest = self.nearest(offsets)
        counts = np.concatenate([nearest, *due])
        first = counts.min()
        if self.start.earlier is not None:
            earlier = self.nearest(self.step.count(self.start.earlier, self.origin))
            counts = np.append(counts, earlier[earlier < first])
        counts = np.unique(counts[counts >= int(self.start.analysed and counts.max() > 0)])
        _require_some(counts.size, self.origin, fields)
        labels = self.step.times(self.origin, counts)
        # Keep the observations' own spelling of a time, so that the two align exactly.
        exact = (np.abs(offsets - nearest) < 1e-3) & (nearest >= counts[0])
        exact &= ~pd.Index(np.where(exact, nearest, -1)).duplicated(keep=False)
        if times.size and _same_calendar(times[0], labels[0]):
            labels[np.searchsorted(counts, nearest[exact])] = times[exact]
        return counts, labels, int((counts < first).sum())

    def _stops(
        self, table: list[Observed], terms: list[tuple[np.ndarray, Sums | None]], at: np.ndarray
    ) -> np.ndarray:
        """The steps at which the ensemble is read. Gives each row its weights on them."""
        wanted = [at]
        for observed, (own, sums) in zip(table, terms, strict=True):
            wanted += [own.round(9)] if self.free else [np.floor(own + 1e-4), np.ceil(own - 1e-4)]
            if sums is not None:
                wanted.append(sums.weights[np.flatnonzero(observed.reason == 0)].indices)
        stops = np.unique(np.concatenate(wanted))
        for observed, (own, sums) in zip(table, terms, strict=True):
            observed.timing = between(stops, own.round(9) if self.free else own)
            if sums is not None:
                steps = np.arange(sums.weights.shape[1])
                where = np.searchsorted(stops, steps)
                onto: sparse.csr_array = ranges(where, where + np.isin(steps, stops), stops.size)
                observed.timing = either(sums.formed, sums.weights @ onto, observed.timing)
        return stops


def _free(table: list[Observed], times: np.ndarray, start: Start) -> Schedule:
    """An analysis at each of ``times``, for a function that steps straight from one to the next."""
    origin, given = start.origin, 0
    if start.earlier is not None:
        before = elapsed(start.earlier, times[0]) < -SLACK * abs(elapsed(times[0], origin))
        times, given = np.concatenate([start.earlier[before], times]), int(before.sum())
    offsets = elapsed(times, origin)
    rounding = SLACK * np.ptp(offsets) / times.size
    offsets[np.abs(offsets) < rounding] = 0
    offsets, firsts = np.unique(offsets, return_index=True)
    wanted = offsets > 0 if start.analysed and offsets[-1] > 0 else offsets >= 0
    _require_some(int(wanted.sum()), origin, [xr.DataArray(0, {"time": times[-1]})])
    unit, offsets, labels = plain_unit(origin), offsets[wanted], times[firsts[wanted]]
    if kind(origin) != "numbers" and not _same_calendar(labels[0], origin):
        labels = unit.times(origin, offsets)
    if monthly_step(np.append([origin], labels[offsets > 0])):
        unit = Step(1.0, "month")
    at = np.where(offsets > 0, unit.count(labels, origin), 0.0)
    for observed in table:
        reach = 0.0 if unit.unit == "month" else rounding
        assign(observed, offsets_of(observed, origin, unit), at, reach)
    gaps = [float(f"{gap:.12g}") for gap in np.diff(at, prepend=0)]
    legs = [(Step(gap or 1.0, unit.unit), int(gap > 0)) for gap in gaps]
    none = [np.zeros(observed.value.size) for observed in table]
    return Schedule(labels, none, None, origin, labels, legs, np.arange(at.size), given)


def _same_calendar(first: Array, second: Array) -> bool:
    kinds = [(np.asarray(t).dtype.kind, getattr(t, "calendar", None)) for t in (first, second)]
    return kinds[0] == kinds[1]


def _require_some(count: int, origin: Array, fields: list[xr.DataArray]) -> None:
    if count == 0:
        last = _distinct([f[name].values for f in fields if (name := find(f, "time"))])[-1]
        raise ValueError(
            f"The observations end at {last}, before the ensemble starts at {origin}. "
            "Start from an earlier state, or correct its time with assign_coords."
        )
