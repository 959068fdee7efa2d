"""The cycle of an ensemble Kalman filter, or with a lag of a fixed-lag smoother."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from xda.backend._arrays import Array, namespace
from xda.filters._adaptive import spread_of
from xda.filters._diagnostics import Report
from xda.filters._obs_space import FilterState
from xda.filters._step import EnsembleStep
from xda.filters.cycling._cycler import Cycler
from xda.filters.cycling._problem import CyclingProblem
from xda.filters.cycling._targets import ColumnGroups, VectorTargets
from xda.filters.cycling._window import Prior
from xda.models._memory import as_matrix, from_matrix
from xda.obs._operator import Batch
from xda.state._space import Places


class EnsembleCycler(Cycler):
    """Each analysis corrects the forecast, the past states, and what the model remembers."""

    def __init__(self, problem: CyclingProblem, rng: np.random.Generator, lag: int = 0) -> None:
        super().__init__(problem, rng, lag)
        self._targets = targets = VectorTargets(problem, self.x)
        memory, roles = self.forecast.run.memory, problem.model._roles
        changed = [
            name for name in roles if roles[name] != "mixed" or problem.options.update.rotate
        ]
        self._remembered = [name for name in changed if memory[name].size]
        self._statics = [] if targets.static is None else targets.columns.split(targets.static)
        self._past_columns = targets.columns.repeated(lag)
        self._localize(problem.places)

    def _localize(self, places: Places | None) -> None:
        problem = self.problem
        # The analysis is read at the observations only where that is cheap and means the same.
        plain = problem.observations.timing is None and not problem.setup.transforms
        residuals = problem.stencil is None or not plain
        self._step = self._step_at(places, self.lag, residuals)

    def _step_at(self, places: Places | None, lag: int, residuals: bool) -> EnsembleStep:
        """The step of the present ensemble, ``lag`` past ones, and the model's memory."""
        targets, memory = self._targets, self.forecast.run.memory
        past = targets.of_state(places, lag) if lag else []
        remembered = [targets.of_memory(name, memory[name], places) for name in self._remembered]
        obs_step = replace(targets.obs_step, residuals=residuals)
        return EnsembleStep(obs_step, [*targets.of_state(places), *past, *remembered])

    def _with_noise(self, x: Array) -> Array:
        return self.forecast.perturbed(x) if self.problem.options.noise_per is None else x

    def _compared(self, x: Array) -> list[Array]:
        return self.problem.setup.compared(self._targets.inflated(x), self._targets.static, x)

    def _prior(self, analysis: int, batch: Batch) -> Prior:
        if batch.variable.size:
            return self.window.prior(self.x, analysis, self._compared, self._with_noise)
        # Only observations call for inflation, but means that are under way still add it up.
        compared = self._compared if self.window.spans_analyses else None
        prior = self.window.prior(self.x, analysis, compared, self._with_noise)
        return prior._replace(x=prior.uninflated)

    def _analysed(self, analysis: int, prior: Prior, batch: Batch) -> tuple[Array, Array, Report]:
        engine, rng, k = self.forecast.engine, self.forecast.run.rng, prior.x.shape[0]
        sites = self._targets.inflation_sites
        cells = None if sites is None else (sites, engine.fetch(spread_of(prior.x)))
        priors = self._targets.priors(prior.x, prior.uninflated)
        priors += self._past_columns.split(self.past) if self.lag else []
        (step, groups), sums = self._with_pending(analysis), self.window.pending
        pending = groups.split(sums[:k, :]) if groups and sums is not None else []
        arrays, outcome = step(
            [*priors, *self._memory(), *pending],
            prior.predicted,
            batch,
            FilterState(rng, self.inflation, cells, self.tuning),
            statics=self._statics,
            hold=engine.hold,
        )
        report, (drawn, self.inflation, _, self.tuning) = engine.fetch(outcome)
        if drawn is not rng:  # a task drew from a copy
            rng.bit_generator.state = drawn.bit_generator.state
        if groups and sums is not None:
            corrected = groups.merged([engine.fetch(arrays.pop()) for _ in pending][::-1], sums)
            self.window.pending = namespace(sums).concat([corrected, sums[k:, :]])
        self._remember(arrays)
        final = self._keep(arrays, prior.uninflated)
        if cells is not None:
            self.inflation = self.inflation.after(cells[1], engine.fetch(spread_of(self.x)))
        return self.x, final, report

    def _with_pending(self, analysis: int) -> tuple[EnsembleStep, ColumnGroups | None]:
        """The step, with more targets if there are sums that wait for a later analysis."""
        if self.window.pending is None:
            return self._step, None
        targets, columns = self._targets.of_sums(self.window.waiting(analysis))
        return EnsembleStep(self._step.obs_step, [*self._step.targets, *targets]), columns

    def _memory(self) -> list[Array]:
        """What the model remembers, each entry as ``(members, values)``."""
        return [as_matrix(self.forecast.run.memory[name]) for name in self._remembered]

    def _remember(self, arrays: list[Array]) -> None:
        """Take the analyses of the model's memory off the end of ``arrays``."""
        memory = self.forecast.run.memory
        for name in reversed(self._remembered):
            memory[name] = from_matrix(self.forecast.engine.fetch(arrays.pop()), memory[name])

    def _keep(self, arrays: list[Array], prior: Array) -> Array:
        """Take ``arrays`` as the present and the past. Returns the ensemble that is now final."""
        hold, columns = self.forecast.engine.hold, self._targets.columns
        count = len(columns.groups)
        x = self.problem.vector.with_land(columns.merged(arrays[:count], self.x), prior)
        if not self.lag:
            (self.x,) = hold(x)
            return self.x
        past, size = self._past_columns.merged(arrays[count:], self.past), x.shape[1]
        kept = [past[:, size:]] if self.lag > 1 else []
        self.x, self.past, final = hold(x, namespace(x).concat([*kept, x], axis=1), past[:, :size])
        return final
