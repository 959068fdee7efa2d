"""Fit the correction of a hybrid model to a series of analyses."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise

import numpy as np
import xarray as xr

from xda._progress import bar
from xda._warnings import SkillWarning, warn
from xda.learn._held_out import HELD_OUT
from xda.learn._ridge import RidgeFactor
from xda.learn.hybrid._model import HybridModel
from xda.models._clock import after
from xda.models._run import Run
from xda.state._layout import Layout

_BLOCK = 2048  # times whose features are held at once
_RIDGES = 10.0 ** np.arange(-1, -11, -1)  # per row
_STARTS, _HORIZON = 48, 600  # of the held-out forecasts
_LOST = 0.8  # mean capped error at which forecasts are worth following no further


@dataclass(frozen=True)
class Readout:
    """A fitted ``hybrid``, and the ``trial`` one that has not seen the times from ``split`` on.

    ``residuals (times, size)`` are the latter's errors in the step to each of those. A fit that is
    not ``sound`` has been warned of.
    """

    hybrid: HybridModel
    trial: HybridModel
    split: int
    residuals: np.ndarray
    sound: bool


@dataclass(frozen=True)
class Analyses:
    """The filter's mean at every step, (times, size), NaN where nothing was observed.

    ``run`` is that of the first time. The first ``spinup`` times are not fitted.
    """

    states: np.ndarray
    run: Run
    spinup: int

    def fit(
        self, blank: HybridModel, ridge: float | None, progress: bool | None, *, final: bool
    ) -> Readout:
        """``blank`` with a readout. A ``ridge`` of None is chosen; a poor ``final`` fit warns."""
        states, guesses = self._forecast_each(blank, progress)
        size, end = states.shape[1], len(states)
        split = end - min(int(HELD_OUT * end), _STARTS * _HORIZON // 4)
        factor = RidgeFactor.empty(len(blank._readout), size)
        for first, features, targets in self._blocks(blank, states, guesses, split):
            if first == split:
                early = factor.copy()
            factor.add(features, targets)
        trial = _HeldOutForecasts(states, self.run, split)
        ridges = _RIDGES * early.rows if ridge is None else [ridge]
        best, chosen = math.inf, ridges[0]
        for candidate in bar(ridges, "choosing the ridge", progress):
            loss, _ = trial.score(replace(blank, _readout=early.solve(candidate)), best)
            if loss < best:
                best, chosen = loss, float(candidate)
        # In C order, as a loaded model has it, so that the two round alike.
        hybrid = replace(blank, _readout=np.ascontiguousarray(factor.solve(chosen)), ridge=chosen)
        sound = not final or trial.review(hybrid, blank, best)
        earlier = replace(blank, _readout=early.solve(chosen))
        residuals = np.full(states.shape, np.nan)
        if final:
            for first, features, targets in self._blocks(blank, states, guesses, split):
                if first >= split:
                    rows = first + np.flatnonzero(self._wanted[first:])[: len(targets)]
                    residuals[rows] = targets - features @ earlier._readout
        return Readout(hybrid, earlier, split, residuals, sound)

    @cached_property
    def times(self) -> np.ndarray:
        """The time of each state."""
        return self.run.step.times(self.run.origin, np.arange(len(self.states)))

    def labelled(self, layout: Layout) -> xr.Dataset:
        """The states as a record."""
        return layout.unpack(self.states, ["time"]).assign_coords(time=self.times)

    @cached_property
    def _wanted(self) -> np.ndarray:
        return ~np.isnan(self.states[:, 0]) & (np.arange(len(self.states)) >= self.spinup)

    def _forecast_each(self, blank: HybridModel, progress: bool | None) -> tuple[np.ndarray, ...]:
        """The states with gaps bridged, and the base model's forecast of each from the last."""
        states, guesses = self.states.copy(), self.states.copy()
        run, gaps = replace(self.run, memory={}), np.isnan(self.states[:, 0])
        blank._start_base(states[:1, None], run)
        for t in bar(range(1, len(states)), "one-step forecasts", progress):
            run.elapsed = t - 1
            guesses[t] = blank._guess(states[t - 1 : t], run)[0]
            if gaps[t]:
                states[t] = guesses[t]
        if not np.isfinite(guesses).all():
            raise ValueError("The model diverged from an analysis. Shorten its step.")
        return states, guesses

    def _blocks(
        self, blank: HybridModel, states: np.ndarray, guesses: np.ndarray, split: int
    ) -> Iterator[tuple[int, np.ndarray, np.ndarray]]:
        """The first time, features and targets of each block. One block begins at ``split``."""
        edges = sorted({*range(1, len(states), _BLOCK), split, len(states)})
        times = after(self.times, self.run.step)
        nodes = np.zeros((1, 1, blank._reservoir.width))
        for first, stop in pairwise(edges):
            heard = blank._standardized(states[first - 1 : stop - 1, None])
            nodes = blank._reservoir.drive(nodes[-1], heard)
            rows = first + np.flatnonzero(self._wanted[first:stop])
            features = blank._features(nodes[rows - first, 0], guesses[rows], times[rows - 1])
            yield first, features, states[rows] - guesses[rows]


@dataclass(frozen=True)
class _HeldOutForecasts:
    """Forecasts of the analyses from ``split`` on. One-step errors would favour unstable fits."""

    states: np.ndarray
    run: Run
    split: int

    def review(self, hybrid: HybridModel, blank: HybridModel, loss: float) -> bool:
        """Whether ``hybrid``, whose held-out loss is ``loss``, is worth having. If not, warn."""
        if lost := self.score(hybrid, to_the_end=True)[1]:
            warn(
                f"The hybrid is unstable: {lost:.0%} of its trial forecasts diverged. "
                "Give a longer record, a larger ridge or a smaller width.",
                SkillWarning,
            )
        elif self.score(blank, loss)[0] < loss:
            warn(
                "The hybrid forecasts held-out analyses no better than the model alone. Unless "
                "that is nearly perfect, give a longer record, or try another inflation.",
                SkillWarning,
            )
        else:
            return True
        return False

    def score(
        self, hybrid: HybridModel, bound: float = math.inf, *, to_the_end: bool = False
    ) -> tuple[float, float]:
        """The loss, given up at ``bound``, and the share of the forecasts that diverged.

        The loss sums over leads the squared error relative to the variance, capped at one. For a
        chaotic system that is the horizon less the valid time.
        """
        horizon = min(_HORIZON, (len(self.states) - self.split) // 2)
        starts = np.unique(np.linspace(self.split, len(self.states) - horizon - 1, _STARTS).round())
        starts = starts.astype(int)
        origins = self.run.step.times(self.run.origin, starts)
        run = replace(self.run, memory={}, origin=origins, rng=np.random.default_rng(0))
        before = np.arange(1 - min(hybrid._warmup, self.split), 1)
        x, loss = hybrid._start(self.states[starts + before[:, None]], run), 0.0
        with np.errstate(over="ignore", invalid="ignore"):
            for lead in range(1, horizon + 1):
                x = hybrid._integrate(x, run, 1)
                error = np.mean(((x - self.states[starts + lead]) / hybrid._scale) ** 2, axis=1)
                loss += (capped := float(np.fmin(error, 1.0).mean()))
                if not to_the_end and (capped > _LOST or loss > bound):
                    break
            return loss + horizon - lead, float(hybrid._diverged(x).any(axis=1).mean())
