"""One cycle: a forecast to the next observations, and the analysis step."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from xda.backend._arrays import Array, like, namespace, to_host
from xda.backend._blocks import later
from xda.backend._moments import ensemble_mean
from xda.filters._adaptive import InflationEstimate
from xda.filters._diagnostics import Report
from xda.filters._guards import check_signs
from xda.filters._kept_departures import AtObservations, DepartureTable, why_missing
from xda.filters._observing import as_observed
from xda.filters.auto._self_tuning import TuningEstimate
from xda.filters.cycling._forecast import Checkpoint, Forecast
from xda.filters.cycling._problem import CyclingProblem
from xda.filters.cycling._window import Prior, Window
from xda.models._carried import upgraded
from xda.obs._operator import Batch
from xda.state._space import Places


class CycleResult(NamedTuple):
    """What one cycle gives. ``final`` is the ensemble of ``lag`` cycles ago, now that it is final.

    The ``prior`` and the ``departures`` are None unless they are to be kept.
    """

    report: Report
    final: Array
    prior: Array | None
    departures: AtObservations | None


class Cycler:
    """A filter between two cycles. A subclass says how a prior is formed and analysed.

    Attributes
    ----------
    x : array (members, size)
        The latest analysis.
    lag, past : int, and array (members, lag * size) or None
        For a smoother, the latest ``lag`` analyses, oldest first, each corrected by the
        observations since.
    inflation : InflationEstimate
        What an adaptive inflation has learned.
    table : DepartureTable or None
        The rows of the observations, if the departures are to be kept.
    tuning : TuningEstimate
        What the settings that are ``"auto"`` have learned.
    """

    def __init__(self, problem: CyclingProblem, rng: np.random.Generator, lag: int = 0) -> None:
        self.problem, self.lag, self.inflation = problem, lag, InflationEstimate()
        self.tuning = TuningEstimate()
        vector, observations, history = problem.vector, problem.observations, problem.history()
        if not problem.model._accepts_gaps:
            vector.check(history[-1, ...])
        self.forecast = Forecast(problem, history[-1, ...], rng)
        self.x = self.forecast.begin(history)
        if problem.analysed and problem.options.iterations == 1:  # which may have had no bounds
            self.x = problem.clipped(self.x)
        self.past = namespace(self.x).concat([self.x] * lag, axis=1) if lag else None
        self.window = Window(problem, self.forecast)
        self._value = like(observations.value, self.x)  # uploaded once for the whole run
        self._error = like(observations.error, self.x)
        self._non_negative = {n: vector.layout.slices[n] for n in problem.setup.non_negative}
        self.table = None
        if problem.options.keep.departures:
            times = xr.Variable([vector.record.dim], problem.schedule.times)
            seen = as_observed(problem.first, problem.options)
            self.table = DepartureTable(observations, seen, times)

    def cycle(self, analysis: int) -> CycleResult:
        """Forecast to the analysis with this index, and do it."""
        problem, span = self.problem, self.problem.observations.span(analysis)
        batch = Batch(self._value[span], self._error[span], *problem.observations.batch(span)[2:])
        failures = self.forecast.failures
        failures.replacements.clear()
        prior = self._prior(analysis, batch)
        for replacement in failures.replacements if self.lag else ():
            self.past = replacement.blended(self.past)
        if (places := problem.places_of(prior.x, prior.analysis)) is not None:
            self._localize(places)
        corrected, final, report = self._analysed(analysis, prior, batch)
        check_signs(self._non_negative, corrected, prior.uninflated)
        if report.residual is None:
            mean = report.lapse.applied(self._mean_at_observations(self.x, analysis, span))
            report = report._replace(residual=report.innovations.residual(mean))
        if failures.replaces:
            count = {"members_replaced": int(failures.replaced.sum())}
            report = report._replace(chosen={**report.chosen, **count})
        if problem.options.update.adapts and batch.variable.size:
            self.inflation = self.inflation.having_left(report.innovations, report.residual)
        background, keep = self._background(prior), problem.options.keep
        self.forecast.withhold(self.x, background)
        departures = self._departures(analysis, report, background) if keep.departures else None
        return CycleResult(report, final, background if keep.prior else None, departures)

    def _background(self, prior: Prior) -> Array:
        """The model's own forecast to the analysis that has just corrected ``prior``."""
        return prior.forecast

    def _departures(self, analysis: int, report: Report, background: Array) -> AtObservations:
        problem, observations = self.problem, self.problem.observations
        span, missing = observations.span(analysis), report.missing
        if observations.timing is None:
            mean = report.lapse.applied(self._mean_at_observations(self.x, analysis, span))
        else:  # the analysis exists at one time, so only the update knows it at the others
            mean = observations.value[span] - to_host(report.residual)
            transformed = [name in problem.setup.transforms for name in observations.quantities]
            mean[np.array(transformed)[observations.variable[span]]] = np.nan
        if_missing = np.full(missing.size, "", object)
        if missing.any():
            state = problem.vector.labelled(background, problem.schedule.times[analysis])
            seen = as_observed(state, problem.options)
            if_missing[missing] = why_missing(seen, observations, np.r_[span][missing])
        return AtObservations.of(report, mean, if_missing)

    def _prior(self, analysis: int, batch: Batch) -> Prior:
        """The ensemble that the observations ``batch`` will correct."""
        return self.window.prior(self.x, analysis)

    def _localize(self, places: Places) -> None:
        """Take the columns to lie at ``places`` from now on, for levels that move."""

    def _analysed(self, analysis: int, prior: Prior, batch: Batch) -> tuple[Array, Array, Report]:
        """Set ``x``. Returns the corrected prior, the ensemble that is now final, and a report."""
        raise NotImplementedError

    def _mean_at_observations(self, x: Array, moment: int, span: slice) -> Array:
        return self.forecast.engine.fetch(
            later(ensemble_mean, self.problem.sample([x], moment, span))
        )

    def provisional(self, done: int) -> Iterator[tuple[int, Array]]:
        """After ``done`` cycles, the analyses that later observations could still smooth."""
        size = self.x.shape[1]
        for i in range(max(0, self.lag - done), self.lag):
            assert self.past is not None
            yield done - self.lag + i, self.past[:, i * size : (i + 1) * size]

    @property
    def memory(self) -> dict[str, Array]:
        """The model's memory at the latest analysis."""
        return self.forecast.run.memory

    def finished(self, run: xr.Dataset) -> xr.Dataset:
        """The result: all analyses, and the model's memory from which a later call can go on."""
        vector, members = self.problem.vector, self.x.shape[0]
        run = self.problem.setup.with_units(run)
        if vector.member not in run.dims and members > 1:  # a summary
            return run
        batch = {vector.member: members} if vector.member in run.dims else {}
        return self.problem.carried.onto(run, self.memory, batch)

    def settings(self) -> dict[str, object]:
        """What a resumed run must share with the first, besides its problem."""
        return {}

    def snapshot(self) -> tuple[dict[str, Array], dict[str, Any]]:
        """All that the next cycle depends on, under its stored keys: arrays, and plain values."""
        memory, rng, elapsed, increment = self.forecast.checkpoint()
        inflation = self.inflation.stored()
        overall = [float(to_host(inflation.pop(key))) for key in ("factor", "variance")]
        arrays = {"x": self.x} | {f"memory_{name}": array for name, array in memory.items()}
        arrays |= {f"belief_{key}": array for key, array in inflation.items()}
        arrays |= {"past": self.past, "pending": self.window.pending}
        arrays["increment"] = None if increment is None else increment.whole
        values = {"rng": rng, "belief": overall, "elapsed": elapsed}
        values |= {"tuning": self.tuning.stored()} if self.tuning.analyses else {}
        return {name: array for name, array in arrays.items() if array is not None}, values

    def restore(self, arrays: dict[str, Array], values: dict[str, Any]) -> None:
        """Go on from a :meth:`snapshot`."""
        self.x, self.past = arrays["x"], arrays.get("past")
        self.window.pending = arrays.get("pending")
        overall = dict(zip(("factor", "variance"), values["belief"], strict=True))
        self.inflation = InflationEstimate.from_stored(overall | prefixed(arrays, "belief_"))
        self.tuning = TuningEstimate.from_stored(values.get("tuning", {}))
        memory = upgraded(self.problem.model, prefixed(arrays, "memory_"))
        if (increment := self.forecast.increment) is not None and "increment" in arrays:
            increment = increment._replace(whole=arrays["increment"], left=increment.shares)
        self.forecast.rewind(Checkpoint(memory, values["rng"], values["elapsed"], increment))


def prefixed(arrays: dict[str, Array], prefix: str) -> dict[str, Array]:
    """The ``arrays`` whose keys begin with ``prefix``, by the rest of their keys."""
    return {key.removeprefix(prefix): a for key, a in arrays.items() if key.startswith(prefix)}
