"""Validation by hindcasts of the end of a record.

A fit first trains a *trial* model, which has not seen the last, *held-out* times. That model and
the baselines then forecast those times from the same starts.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from xda.backend._arrays import Array, like, to_host
from xda.learn._learned import Drivers, LearnedModel
from xda.learn._scorer import Scorer, at_leads
from xda.learn._training_record import Rows, TrainingRecord
from xda.learn._validation import MOST_LAGS, Baselines, Validation
from xda.models._run import Run

# All of these are judgements. The sizes bound the cost, so that validation is cheap beside a fit.
HELD_OUT = 0.2  # share of a record, at its end
_CELLS = 64  # on which forecasts are compared
_FITTED = 4000  # the most steps to which the baselines are fitted
_VALUES = 2**23  # the most numbers in the histories of all starts: 64 MB
_BOUNDED_STEPS = 24  # for which forecasts are followed even if they have no skill
_NO_SKILL = 0.9  # of climatology's squared error


@dataclass(frozen=True)
class HeldOut:
    """The rows of ``series`` from ``first`` on, which a trial model has not seen.

    Attributes
    ----------
    series : TrainingRecord
        The whole record, without its cycles and trend.
    step_numbers : (rows,) array of int
        The number of each row's step, which leaps from one trajectory to the next.
    first : int
        The first held-out row. The baselines too are fitted to the rows before it.
    drivers : callable
        Gives the drivers of the steps from some rows, or from absent times so many steps later.
    has_inputs : (rows,) array of bool, optional
        For a model with inputs, the rows at which they are known.
    run, offsets : optional
        For a model of unadjusted values: its run at the first row, and what the calendar adds to
        some rows.
    """

    series: TrainingRecord
    step_numbers: np.ndarray
    first: int
    drivers: Callable[[np.ndarray, np.ndarray], Drivers]
    has_inputs: np.ndarray | None = None
    run: Run | None = None
    offsets: Callable[[np.ndarray], np.ndarray | float] = lambda rows: 0.0

    @cached_property
    def _cells(self) -> np.ndarray:
        """A fixed sample of the entries that vary."""
        varying = np.flatnonzero(self.series.moments.upper > self.series.moments.lower)
        picks = np.random.default_rng(0).permutation(varying.size)[:_CELLS]
        return varying[np.sort(picks)]

    @cached_property
    def _values(self) -> np.ndarray:
        return self.series.columns(self._cells)

    @cached_property
    def _input_steps(self) -> np.ndarray:
        """For each row, the steps for which the inputs last. Later errors are not the model's."""
        rows = np.arange(len(self.step_numbers))
        if self.has_inputs is None:
            return np.full(rows.size, math.inf)
        goes_on = (np.diff(self.step_numbers) == 1) & self.has_inputs[:-1] & self.has_inputs[1:]
        ends = np.flatnonzero(~np.append(goes_on, False))
        return ends[np.searchsorted(ends, rows)] - rows

    def _rows_at(self, rows: np.ndarray, shifts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """``(shifts, rows)``: the row so many steps on, or the last before, and if it is exact."""
        wanted = self.step_numbers[rows] + shifts[:, None]
        found = np.searchsorted(self.step_numbers, wanted, side="right") - 1
        times = self.series.rows.ds.sizes[self.series.rows.time]
        found = np.maximum(found, rows // times * times)  # never another trajectory
        return found, self.step_numbers[found] == wanted

    def _ends(self, rows: np.ndarray) -> np.ndarray:
        """The last row of the trajectory of each of ``rows``."""
        times = self.series.rows.ds.sizes[self.series.rows.time]
        return (rows // times + 1) * times - 1

    def _truth(self, rows: np.ndarray, lead: int) -> np.ndarray:
        """``(rows, cells)``: the record ``lead`` steps later, or NaN if it lacks that time."""
        found, exact = self._rows_at(rows, np.array([lead]))
        return np.where(exact[0, :, None], self._values[found[0]], np.nan)

    def starts(self, most: int, history: int) -> np.ndarray:
        """Rows to start from: with a whole history and no gap, if there are enough of those."""
        rows = np.arange(self.first, len(self.step_numbers) - 1)
        rows = rows[~np.isnan(self._values[rows]).all(axis=1)]
        whole = self._rows_at(rows, np.array([1 - history, 1]))[1].all(axis=0)
        for better in (whole & self.series.complete[rows], whole):
            if better.sum() >= max(min(16, rows.size), rows.size / 4):
                rows = rows[better]
                break
        return rows[np.unique(np.linspace(0, rows.size - 1, min(most, rows.size)).astype(int))]

    def _baselines(self, starts: np.ndarray) -> Iterator[np.ndarray]:
        """The baselines' forecasts ``(3, starts, cells)`` after each step."""
        early = self._values[: self.first]
        seen = ~np.isnan(early)
        mean = np.where(seen, early, 0.0).sum(axis=0) / np.maximum(seen.sum(axis=0), 1)
        mean = np.where(seen.any(axis=0), mean, self.series.moments.mean[self._cells])
        filled = _carried_forward(self._values, mean)
        lags = -np.arange(np.clip(self.first // 10, 1, MOST_LAGS))
        rows = np.arange(max(0, self.first - 1 - _FITTED), self.first - 1)
        past = filled[self._rows_at(rows, lags)[0]]
        baselines = Baselines.fit(past, self._truth(rows, 1), mean)
        return baselines.forecasts(filled[self._rows_at(starts, lags)[0]])

    def _forecasts(self, trial: LearnedModel, starts: np.ndarray, rows: Rows) -> Iterator[Array]:
        """The forecasts ``(starts, size)`` after each step, from the states in ``rows``."""
        series = self.series
        found, exact = self._rows_at(starts, np.arange(1 - _warmup(trial), 1))
        states = rows.take(found)
        history = np.where(exact[..., None], to_host(states), np.nan)
        if not trial._accepts_gaps:
            history = _carried_forward(history, series.moments.mean)
        run = Run(series.layout, series.step, np.random.default_rng(0), trial.parameters)
        if self.run is not None:
            origins = self.run.step.times(self.run.origin, self.step_numbers[starts])
            run = replace(self.run, memory={}, origin=origins, rng=run.rng)
        history = history + self.offsets(found)
        x = trial._begin(like(history, states) if trial._portable else history, run)
        ends = self._ends(starts)
        while True:
            now = self._rows_at(starts, np.array([run.elapsed]))[0][0]
            late = np.where(
                now < ends, self.step_numbers[starts] + run.elapsed - self.step_numbers[now], 0
            )
            x = trial._evolve(x, run, self.drivers(now, late).on(x))
            run.elapsed += 1
            if self.run is None:
                yield x
            else:
                yield x - self.offsets(self._rows_at(starts, np.array([run.elapsed]))[0][0])

    def validate(
        self, trial: LearnedModel, horizon: int, most: int, analyses: Rows | None = None
    ) -> Validation:
        """Forecast until no skill is left, and as long again to see whether any blows up.

        Parameters
        ----------
        trial : LearnedModel
            A model that has seen only the rows before ``first``.
        horizon, most : int
            The most steps of a forecast, and the most forecasts.
        analyses : Rows, optional
            The states to start from, if not those of the record itself.
        """
        series = self.series
        most = min(most, max(8, _VALUES // (_warmup(trial) * series.layout.size)))
        starts = self.starts(most, trial._history)
        if not (starts.size and self._cells.size):
            return Validation(np.empty(0, dtype=int), np.empty((4, 0)), np.empty(0))
        room = self.step_numbers[self._ends(starts)] - self.step_numbers[starts]
        horizon = min(
            horizon, max(1, math.ceil(min(np.median(room), self._input_steps[starts].max())))
        )
        if self.run is not None and self.run.inputs is not None:  # they end with the record
            starts = starts[room >= horizon]
        leads = np.geomspace(1, horizon, 40).round().astype(int)
        leads = np.union1d(leads, np.arange(1, min(horizon, 12) + 1))
        moments = series.moments
        scorer = Scorer(series.layout, moments.lower, moments.upper, moments.variance, self._cells)

        def truth(lead: int) -> np.ndarray:
            return np.where(
                lead <= self._input_steps[starts, None], self._truth(starts, lead), np.nan
            )

        scores = scorer.follow(
            self._forecasts(trial, starts, analyses or series.rows), leads, truth
        )
        baselines = at_leads(self._baselines(starts), leads)
        squares, diverged, enough = [], [], horizon
        for (lead, own, blown_up), (_, simple) in zip(scores, baselines, strict=True):
            squares.append(np.r_[own[None], scorer.squared_errors(simple, truth(lead))])
            diverged.append(blown_up.mean())
            if np.nansum(own) > _NO_SKILL * np.nansum(squares[-1][1]):
                enough = min(enough, max(2 * lead, _BOUNDED_STEPS))
            if lead >= enough:
                break
        return Validation.of(leads[: len(squares)], np.stack(squares, axis=1), np.array(diverged))


def _warmup(model: LearnedModel) -> int:
    return max(model._history, model._warmup)


def _carried_forward(values: np.ndarray, first: np.ndarray) -> np.ndarray:
    """``values (times, ...)`` with each NaN replaced by the last value before it, or ``first``."""
    missing = np.isnan(values)
    if not missing.any():
        return values
    times = np.arange(len(values)).reshape(-1, *[1] * (values.ndim - 1))
    filled = np.take_along_axis(values, np.maximum.accumulate(times * ~missing, axis=0), axis=0)
    return np.where(np.isnan(filled), first, filled)
