"""Giving each observation to one analysis time.

An observation goes to the nearest analysis time, the earlier of two equally near, and is used if
it lies within half the window of it. Monthly times take the observations of their calendar month.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xda._checks import warn
from xda.obs._observed import Observed
from xda.state._coords import clock, find, time_dim
from xda.state._fields import Fields
from xda.state._time import Step, elapsed, kind

_SLACK = 1e-6  # of a step, for rounding


def _monthly_step(times: np.ndarray) -> Step | None:
    try:
        step = Step.infer(times) if kind(times) == "dates" else None
    except ValueError:
        return None
    return step if step and step.unit == "month" else None


def _unit(origin: Any) -> Step:
    return Step(1.0, "number" if kind(origin) == "numbers" else "second")


def _assign(table: list[Observed], origin: Any, unit: Step, at: np.ndarray, reach: Any) -> None:
    """Give rows to the analyses that lie ``at`` so many ``unit`` after ``origin``."""
    order = np.argsort(at)
    borders = at[order][:-1] + np.diff(at[order]) * (0.5 + _SLACK)
    for observed in table:
        if (times := observed.times) is None:
            raise ValueError(
                f"The observations of {observed.name!r} have no time, so they cannot be matched "
                "with the times of the analysis. Add one with obs.assign_coords(time=...)."
            )
        if times.size == 0:
            continue
        offsets = unit.count(times, origin)
        observed.slot = order[np.searchsorted(borders, np.nan_to_num(offsets, nan=at.min()))]
        observed.leave_out(np.isnan(offsets), "no time")
        within = np.broadcast_to(reach, at.shape)[observed.slot] * (1 + 4 * _SLACK)
        observed.leave_out(np.abs(offsets - at[observed.slot]) > within, "outside the time window")


def _in_units(window: Step, unit: Step) -> float:
    if window.unit != unit.unit:
        raise ValueError(
            f"window={window} does not fit a time step of {unit}. Give both as numbers, both as "
            "timedeltas such as '6h', or both in months."
        )
    return window.size / unit.size


def _other_times(table: list[Observed], obs: xr.Dataset, time: Any) -> bool:
    """Whether ``obs`` is a series, or has dates that not even a monthly mean would stand for."""
    if obs.sizes.get(time_dim(obs), 1) > 1:
        return True
    dated = [
        o.times[o.reason == 0] for o in table if o.times is not None and o.times.dtype.kind in "MO"
    ]
    return np.asarray(time).dtype.kind in "MO" and any(
        (np.abs(elapsed(times, time)) > 31 * 86400).any() for times in dated if times.size
    )


def to_states(
    table: list[Observed], obs: xr.Dataset, *, prior: Fields, window: Step | None
) -> Schedule:
    """Give rows to the times of ``prior``. One time takes them all, unless there is a window."""
    state, dim = prior.ds, prior.time
    name = clock(state, dim)
    if window is None and state.sizes.get(dim, 1) == 1:
        if name is not None and _other_times(table, obs, state[name].values.flat[0]):
            warn(
                "The observations are of other times than the prior, and all are used at once. "
                "Select some, pass window= to choose them, or pass model= to cycle."
            )
        return Schedule(None, np.zeros(1), [])
    if name is None:
        raise ValueError("The prior's times have no labels. Add them with assign_coords(time=...).")
    times = np.atleast_1d(state[name].values)
    if pd.isna(times).any() or not pd.Index(times).is_unique:
        raise ValueError(f"The prior's {name!r} has missing or repeated times. Drop them.")
    unit = window or _monthly_step(np.sort(times)) or _unit(times[0])
    at = unit.count(times, times[0])
    reach: Any = 0.5
    if window is None:
        gaps = np.diff(np.sort(at))
        reach = np.minimum(np.append(gaps[0], gaps), np.append(gaps, gaps[-1])) / 2
        reach = reach[np.argsort(np.argsort(at))]
    _assign(table, times[0], unit, at, reach)
    return Schedule(None, times, [])


@dataclass(frozen=True)
class Schedule:
    """The analyses of a call.

    Attributes
    ----------
    times : numpy.ndarray
        When each one is.
    legs : list of (Step, int)
        The model steps that lead to each, from the one before or from ``origin``. Without a
        model there are none.
    """

    origin: Any
    times: np.ndarray
    legs: list[tuple[Step, int]]

    @classmethod
    def of(
        cls,
        table: list[Observed],
        obs: xr.Dataset,
        *,
        origin: Any,
        step: Step | None,
        window: Step | None,
        analysed: bool,
    ) -> Schedule:
        """Analyses wherever there are observations from ``origin`` on; the rows are given to them.

        ``step`` is None for a function that takes any step. A time at which every value is NaN
        has an analysis too, which uses nothing. If the ensemble is ``analysed`` already, the
        observations of its own time are taken to be in it.
        """
        times = _observed_times(table, obs)
        origin = times[0] if origin is None else origin
        if step is None and window is None:
            return cls._free(table, times, origin, analysed)
        step = step or window
        assert step is not None
        offsets = step.count(times, origin)
        width = 1.0 if window is None else _in_units(window, step)
        stride = max(1, round(width))
        if width > 1 and abs(width - stride) > _SLACK * stride:
            raise ValueError(f"window={window} must be a whole number of model steps of {step}.")
        nearest = np.ceil(offsets / stride - 0.5 - _SLACK).astype(int) * stride
        wanted = nearest >= int(analysed and nearest.max() > 0)
        counts = np.unique(nearest[wanted])
        _require_some(counts.size, origin, times)
        labels = step.times(origin, counts)
        # Keep the observations' own spelling of a time, so that the two align exactly.
        exact = (np.abs(offsets - nearest) < 1e-3) & wanted
        exact &= ~pd.Index(np.where(exact, nearest, -1)).duplicated(keep=False)
        if _same_calendar(times[0], labels[0]):
            labels[np.searchsorted(counts, nearest[exact])] = times[exact]
        _assign(table, origin, step, counts.astype(float), width / 2)
        return cls(origin, labels, [(step, n) for n in np.diff(counts, prepend=0).tolist()])

    @classmethod
    def _free(
        cls, table: list[Observed], times: np.ndarray, origin: Any, analysed: bool
    ) -> Schedule:
        offsets = elapsed(times, origin)
        rounding = _SLACK * np.ptp(offsets) / times.size
        offsets[np.abs(offsets) < rounding] = 0
        offsets, firsts = np.unique(offsets, return_index=True)
        wanted = offsets > 0 if analysed and offsets[-1] > 0 else offsets >= 0
        _require_some(int(wanted.sum()), origin, times)
        unit, offsets, labels = _unit(origin), offsets[wanted], times[firsts[wanted]]
        if kind(origin) != "numbers" and not _same_calendar(labels[0], origin):
            labels = unit.times(origin, offsets)
        if _monthly_step(np.append([origin], labels[offsets > 0])):
            unit = Step(1.0, "month")
        at = np.where(offsets > 0, unit.count(labels, origin), 0.0)
        _assign(table, origin, unit, at, 0.0 if unit.unit == "month" else rounding)
        gaps = [float(f"{gap:.12g}") for gap in np.diff(at, prepend=0)]
        return cls(origin, labels, [(Step(gap or 1.0, unit.unit), int(gap > 0)) for gap in gaps])


def _same_calendar(first: Any, second: Any) -> bool:
    kinds = [(np.asarray(t).dtype.kind, getattr(t, "calendar", None)) for t in (first, second)]
    return kinds[0] == kinds[1]


def _observed_times(table: list[Observed], obs: xr.Dataset) -> np.ndarray:
    """The distinct times at which the variables of ``table`` have entries, in order."""
    parts = []
    for observed in table:
        if (name := find(obs[observed.name], "time")) is not None:
            parts.append(obs[name].values.ravel())
    times = pd.unique(np.concatenate(parts)) if parts else np.empty(0)
    if (times := times[~pd.isna(times)]).size == 0:
        raise ValueError(
            "Cycling with a model needs observations that have times. "
            "Add them with obs.assign_coords(time=...)."
        )
    return np.sort(times)


def _require_some(count: int, origin: Any, times: np.ndarray) -> None:
    if count == 0:
        raise ValueError(
            f"The observations end at {times[-1]}, before the ensemble starts at {origin}. "
            "Start from an earlier state, or correct its time with assign_coords."
        )
