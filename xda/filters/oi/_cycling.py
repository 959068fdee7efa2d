"""Cycling a single state: the model runs once, and the covariance is the same at every analysis."""

from __future__ import annotations

import math
from collections.abc import Hashable
from dataclasses import replace
from functools import partial

import numpy as np
import xarray as xr

from xda.backend._arrays import Array, is_lazy, namespace, to_host
from xda.backend._blocks import Deferred, later, members_together
from xda.backend._digest import digest
from xda.backend._moments import moments
from xda.filters._diagnostics import Report
from xda.filters._innovations import departure
from xda.filters._obs_space import FilterState
from xda.filters._step import EnsembleStep
from xda.filters._synthetic import Sizes
from xda.filters._transforms import clipped
from xda.filters.cycling._cycler import Cycler
from xda.filters.cycling._problem import CyclingProblem
from xda.filters.cycling._targets import VectorTargets
from xda.filters.cycling._window import Prior
from xda.filters.oi._gaussian import GaussianCovariance, GaussianStep, Scales
from xda.filters.oi._linearized import linearized
from xda.filters.oi._state import described, scaled
from xda.obs._operator import Batch
from xda.state._space import Places


class SingleCycler(Cycler):
    """A cycler whose ``x`` has one member. A model's memory is carried, and not corrected."""

    #: The variables that have an error.
    names: list[Hashable]

    def _interpolated(
        self, analysis: int, prior: Prior, batch: Batch
    ) -> tuple[Array, Array, Deferred[tuple[Report, FilterState]]]:
        """The analysis and its error, each as one row, and what the step reported."""
        raise NotImplementedError

    def _analysed(self, analysis: int, prior: Prior, batch: Batch) -> tuple[Array, Array, Report]:
        problem, engine = self.problem, self.forecast.engine
        self.x, spread, outcome = engine.hold(*self._interpolated(analysis, prior, batch))
        report, (*_, self.tuning) = engine.fetch(outcome)
        if problem.observations.timing is not None:  # the increment holds throughout the window
            at = problem.schedule.moments[analysis], problem.observations.span(analysis)
            after, before = (to_host(self._mean_at_observations(x, *at)) for x in (self.x, prior.x))
            residual = to_host(report.innovations.departure) - departure(after, before)
            report = report._replace(residual=residual)
        # Runs keep the mean and the spread of an ensemble, which for this pair are those wanted.
        pair = [self.x + sign * spread / math.sqrt(2) for sign in (-1, 1)]
        return self.x, members_together(namespace(spread).concat(pair)), report

    def finished(self, run: xr.Dataset) -> xr.Dataset:
        """``run`` with no spread on land, or for variables of which nothing is known."""
        first, run = self.problem.first, super().finished(run)
        for name in (name for name in self.names if name in first.names):
            if (wet := first.wet(name)) is not None:
                run[f"{name}_spread"] = run.variables[f"{name}_spread"].where(wet)
        others = [f"{n}_spread" for n in self.problem.vector.layout.names if n not in self.names]
        return described(run.drop_vars(others), self.names)


class StaticCycler(SingleCycler):
    """Ensemble optimal interpolation (EnOI): updates the static anomalies around each forecast."""

    def __init__(self, problem: CyclingProblem, rng: np.random.Generator) -> None:
        setup = problem.setup
        assert setup.static is not None
        static = scaled(setup.static, problem.first, problem.options)
        super().__init__(replace(problem, setup=replace(setup, static=static)), rng)
        self.names = list(static.anomalies)
        self._limits = tuple(problem.vector.per_column(setup.limits, (-math.inf, math.inf)).T)
        # The anomalies only stand for a covariance, so the bounds are for their mean alone.
        unbounded = replace(self.problem, setup=replace(self.problem.setup, limits={}))
        self._targets = VectorTargets(unbounded, self.x)
        self._obs_step = replace(self._targets.obs_step, members=static.count, hybrid=None)
        self._localize(problem.places)

    def _localize(self, places: Places | None) -> None:
        self._step = EnsembleStep(self._obs_step, self._targets.of_state(places))

    def _prior(self, analysis: int, batch: Batch) -> Prior:
        return self.window.prior(self.x, analysis, lambda x: [x, self._targets.static])

    def _interpolated(
        self, analysis: int, prior: Prior, batch: Batch
    ) -> tuple[Array, Array, Deferred[tuple[Report, FilterState]]]:
        problem, columns, x = self.problem, self._targets.columns, prior.x
        members = members_together(x + self._targets.static)
        predicted = later(partial(_around, problem.stencil is not None), prior.predicted)
        state = FilterState.unused()._replace(tuning=self.tuning)
        arrays, outcome = self._step(columns.split(members), predicted, batch, state)
        both = moments(columns.merged(arrays, members))
        mean = clipped(both[:1, :], self._limits) if problem.setup.limits else both[:1, :]
        spread = problem.vector.with_land(namespace(both).sqrt(both[1:, :]), 0 * x)
        return problem.vector.with_land(mean, x), spread, outcome


def _around(linear: bool, predicted: Array) -> Array:
    """The static ensemble around the state, from rows for the state and for the static one."""
    return predicted[:1, :] + predicted[1:, :] if linear else predicted[1:, :]


class GaussianCycler(SingleCycler):
    """Analyses each forecast with the covariance of a deviation and a length."""

    def __init__(
        self,
        problem: CyclingProblem,
        rng: np.random.Generator,
        std: Sizes | str,
        length_scale: Scales,
    ) -> None:
        settings = problem.observations, problem.options, std, length_scale
        self._covariance = GaussianCovariance.of(problem.first, *settings)
        if self._covariance.wanted:
            raise ValueError(
                "A cycling run needs static=, or std= and length_scale= for each observed "
                "variable. To estimate them, call oi without a model on some of its forecasts."
            )
        super().__init__(problem, rng)
        self.names = self._covariance.analysed
        self._step = GaussianStep(self._covariance, problem.setup, 0)

    def settings(self) -> dict[str, object]:
        errors = self._covariance.errors
        return {
            "length_scale": {str(name): repr(error.lengths) for name, error in errors.items()},
            "background std": digest(*(error.std.values for error in errors.values())),
        }

    def _interpolated(
        self, analysis: int, prior: Prior, batch: Batch
    ) -> tuple[Array, Array, Deferred[tuple[Report, FilterState]]]:
        first, vector, x = self.problem.first, self.problem.vector, prior.x
        observations = self.problem.observations
        fields = vector.layout.unpack(x, [vector.member], first.ds).data_vars.variables
        state = replace(first, ds=first.ds.assign(fields))
        predicted = linearized(state, 0, observations, observations.span(analysis), prior.predicted)
        priors = [state.array(name, 0) for name in self.names]
        arrays, outcome = self._step(priors, predicted, batch, FilterState.unused())
        means, spreads = {}, {}
        for name, both in zip(self.names, arrays, strict=True):
            means[name] = state.variable(name, [both[:1, ...]])
            spreads[name] = xr.Variable(["_row", *first.grid[name].dims], both[1:, ...])
        mean = vector.layout.pack(state.ds.assign(means), [vector.member])
        spread = self.problem.packed(spreads, 1, 0.0, x)
        xp = namespace(spread)
        spread = xp.where(xp.isnan(spread), 0.0, spread)  # land that the model stores as a number
        return mean.rechunk(x.chunks) if is_lazy(x) else mean, spread, outcome
