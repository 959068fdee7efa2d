"""The times of a prior, or of ``times=``, and the span that each stands for."""

from __future__ import annotations

import datetime
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import sparse

from xda.obs.timing._intervals import (
    Intervals,
    Sums,
    bounds_of,
    over_cells,
    over_instants,
    overlapping,
)
from xda.obs.timing._schedule import ranges
from xda.state._coords import clock
from xda.state._fields import Fields
from xda.state._time import DAY, Step, elapsed, kind, monthly_step, plain_unit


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
                "The prior's times have no labels. Add them with ds.da.declare(time=...)."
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
        daily = kind(self.times) == "dates" and self.spacing >= DAY
        return over_instants(
            intervals, self.times[self.order], origin, intervals.total and not daily
        )

    def unresolved(self, intervals: Intervals, sums: Sums, stated: bool) -> np.ndarray:
        """Which ``intervals`` hold none of the times, or are much shorter than their bounds."""
        if self.bounds is None or not stated:
            return ~sums.formed & (self.times.size > 1)
        low, high = (elapsed(side, self.times[0]) for side in self.bounds)
        return 1.5 * (intervals.end - intervals.start) < np.median(high - low)

    def holding(self, rows: np.ndarray, monthly: bool) -> tuple[np.ndarray, np.ndarray]:
        """The index of the time whose bounds hold each row, or -1; and the rows beyond all bounds.

        ``rows`` count as :meth:`seconds` does from the first time. One that bears a time's own
        label is neither, since it may be the same mean.
        """
        assert self.bounds is not None
        low, high = (elapsed(side, self.times[0]) for side in self.bounds)
        free = ~np.isin(rows, self.seconds(self.times[0]))
        free &= (high > low).all() and not overlapping(low, high)
        # A tie goes to the earlier time, but the first instant of a month belongs to that month.
        cell = np.searchsorted(high, np.nan_to_num(rows), "right" if monthly else "left")
        beyond, cell = (rows < low[0]) | (cell == high.size), np.minimum(cell, high.size - 1)
        held = free & ~beyond & (rows >= low[cell])
        return np.where(held, self.order[cell], -1), free & beyond & ~np.isnan(rows)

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
