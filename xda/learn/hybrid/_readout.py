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
from xda.learn._scorer import Scorer
from xda.learn.hybrid._model import HybridModel
from xda.models._clock import after
from xda.models._run import Run
from xda.state._layout import Layout

_BLOCK = 2048  # times whose features are held at once
_RIDGES = 10.0 ** np.arange(-1, -11, -1)  # per row
_STARTS, _HORIZON = 48, 600  # of the held-out forecasts
_NO_SKILL = 0.8  # mean capped error at which forecasts are worth following no further


@dataclass(frozen=True)
class Readout:
    """A fitted ``hybrid``, and the ``trial`` one that has not seen the times from ``split`` on.

    ``residuals (times, size)`` are the latter's errors in the step to each of those. A fit that is
    not ``healthy`` has been warned of.
    """

    hybrid: HybridModel
    trial: HybridModel
    split: int
    residuals: np.ndarray
    healthy: bool


@dataclass(frozen=True)
class Analyses:
    """The filter's mean at every step, (times, size), NaN where nothing was observed.

    ``run`` is that of the first time. The first ``spinup`` times are not fitted.
    """

    states: np.ndarray
    run: Run
    spinup: int

    def fit(
        self, uncorrected: HybridModel, ridge: float | None, progress: bool | None, *, final: bool
    ) -> Readout:
        """The hybrid ``uncorrected`` with its readout ``W`` fitted (Wikner et al. 2021).

        ``W`` minimizes ``sum(|analysis - guess - features @ W|**2) + ridge |W|**2``, where the
        guess is the base model's step from the analysis before. A ``ridge`` of None is chosen by
        held-out forecasts. A poor fit warns if it is the ``final`` one.
        """
        states, guesses = self._forecast_each(uncorrected, progress)
        size, end = states.shape[1], len(states)
        split = end - min(int(HELD_OUT * end), _STARTS * _HORIZON // 4)
        factor = RidgeFactor.empty(len(uncorrected._readout), size)
        for first, features, targets in self._blocks(uncorrected, states, guesses, split):
            if first == split:
                early = factor.copy()
            factor.add(features, targets)
        trial = _TuningForecasts(states, self.run, split)
        ridges = _RIDGES * early.rows if ridge is None else [ridge]
        best, chosen = math.inf, ridges[0]
        for candidate in bar(ridges, "choosing the ridge", progress):
            loss, _ = trial.score(replace(uncorrected, _readout=early.solve(candidate)), best)
            if loss < best:
                best, chosen = loss, float(candidate)
        # In C order, as a loaded model has it, so that the two round alike.
        hybrid = replace(
            uncorrected, _readout=np.ascontiguousarray(factor.solve(chosen)), ridge=chosen
        )
        healthy = not final or trial.review(hybrid, uncorrected, best)
        earlier = replace(uncorrected, _readout=early.solve(chosen))
        residuals = np.full(states.shape, np.nan)
        if final:
            for first, features, targets in self._blocks(uncorrected, states, guesses, split):
                if first >= split:
                    rows = first + np.flatnonzero(self._wanted[first:])[: len(targets)]
                    residuals[rows] = targets - features @ earlier._readout
        return Readout(hybrid, earlier, split, residuals, healthy)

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

    def _forecast_each(
        self, uncorrected: HybridModel, progress: bool | None
    ) -> tuple[np.ndarray, ...]:
        """The states with gaps bridged, and the base model's forecast of each from the last."""
        states, guesses = self.states.copy(), self.states.copy()
        run, gaps = replace(self.run, memory={}), np.isnan(self.states[:, 0])
        uncorrected._start_base(states[:1, None], run)
        for t in bar(range(1, len(states)), "one-step forecasts", progress):
            run.elapsed = t - 1
            guesses[t] = uncorrected._guess(states[t - 1 : t], run)[0]
            if gaps[t]:
                states[t] = guesses[t]
        if not np.isfinite(guesses).all():
            raise ValueError("The model diverged from an analysis. Shorten its step.")
        return states, guesses

    def _blocks(
        self, uncorrected: HybridModel, states: np.ndarray, guesses: np.ndarray, split: int
    ) -> Iterator[tuple[int, np.ndarray, np.ndarray]]:
        """The first time, features and targets of each block. One block begins at ``split``."""
        edges = sorted({*range(1, len(states), _BLOCK), split, len(states)})
        times = after(self.times, self.run.step)
        nodes = np.zeros((1, 1, uncorrected._reservoir.width))
        for first, stop in pairwise(edges):
            heard = uncorrected._standardized(states[first - 1 : stop - 1, None])
            nodes = uncorrected._reservoir.drive(nodes[-1], heard)
            rows = first + np.flatnonzero(self._wanted[first:stop])
            features = uncorrected._features(nodes[rows - first, 0], guesses[rows], times[rows - 1])
            yield first, features, states[rows] - guesses[rows]


@dataclass(frozen=True)
class _TuningForecasts:
    """Forecasts of the analyses from ``split`` on. One-step errors would favour unstable fits."""

    states: np.ndarray
    run: Run
    split: int

    def review(self, hybrid: HybridModel, uncorrected: HybridModel, loss: float) -> bool:
        """Whether ``hybrid``, whose held-out loss is ``loss``, is worth having. If not, warn."""
        if lost := self.score(hybrid, to_the_end=True)[1]:
            warn(
                f"The hybrid is unstable: {lost:.0%} of its trial forecasts diverged. "
                "Give a longer record, a larger ridge or a smaller width.",
                SkillWarning,
            )
        elif self.score(uncorrected, loss)[0] < loss:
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
        cells, states = np.arange(self.states.shape[1]), self.states
        scorer = Scorer(run.layout, states.min(axis=0), states.max(axis=0), hybrid._scale**2, cells)

        def steps() -> Iterator[np.ndarray]:
            x = hybrid._start(states[starts + before[:, None]], run)
            while True:
                yield (x := hybrid._integrate(x, run, 1))

        loss = 0.0
        for score in scorer.follow(steps(), range(1, horizon + 1), lambda k: states[starts + k]):
            loss += (capped := float(np.fmin(score.squares, 1.0).mean()))
            if not to_the_end and (capped > _NO_SKILL or loss > bound):
                break
        return loss + horizon - score.lead, float(score.blown_up.mean())
