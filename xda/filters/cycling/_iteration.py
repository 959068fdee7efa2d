"""The iterative filter and smoother, for forecasts that are far from linear between analyses."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from xda.backend._arrays import Array, namespace
from xda.backend._moments import moments
from xda.filters._diagnostics import Report
from xda.filters._iterations import Iteration, iterated
from xda.filters._obs_space import FilterState
from xda.filters.cycling._cycler import prefixed
from xda.filters.cycling._ensemble import EnsembleCycler
from xda.filters.cycling._problem import CyclingProblem
from xda.filters.cycling._window import Prior
from xda.models._carried import memory_of
from xda.obs._operator import Batch
from xda.state._space import Places


class IterativeCycler(EnsembleCycler):
    """Corrects the ensemble at the start of the window, ``anchor``, and forecasts from it again.

    The window reaches ``lag`` analyses back, or one for a filter. The passes are those of
    :mod:`xda.filters._iterations`. The model's checkpoint is that of the anchor.
    """

    def __init__(self, problem: CyclingProblem, rng: np.random.Generator, lag: int = 0) -> None:
        super().__init__(problem, rng, lag)
        if self.window.spans_analyses or problem.options.noise_per is not None:
            raise ValueError(
                "iterations= runs the model again from an earlier analysis, so it takes neither "
                "noise_per= nor means whose intervals hold other analyses. Use noise=, or a window "
                "as long as the means."
            )
        if len(problem.setup.names) < len(problem.vector.layout.names):
            raise ValueError(
                "With a model, iterations= cannot be combined with variables=: each pass must "
                "change all that the forecast depends on, or the next would overshoot."
            )
        self.anchor, self._depth, self._elapsed = self.x, max(lag, 1), 0
        self._present: dict[str, Array] = {}  # the memory at ``x``, if that is not the anchor

    @property
    def memory(self) -> dict[str, Array]:
        """The model's memory at the latest analysis."""
        return self._present if self._depth > 1 else self.forecast.run.memory

    def _localize(self, places: Places | None) -> None:
        self._step = self._step_at(places, lag=0, residuals=False)  # the rerun gives both

    def _prior(self, analysis: int, batch: Batch) -> Prior:
        x = self._targets.inflated(self._with_noise(self.anchor)) if batch.variable.size else None
        start = max(analysis - self._depth, 0)
        return Prior(self.anchor if x is None else x, self.anchor, None, None, start)

    def _analysed(self, analysis: int, prior: Prior, batch: Batch) -> tuple[Array, Array, Report]:
        forecast, columns, self.anchor = self.forecast, self._targets.columns, prior.x
        legs = range(max(analysis - self._depth + 1, 0), analysis + 1)
        # Not the model's generator, which is wound back for every pass.
        rng = np.random.default_rng(forecast.run.rng.integers(2**63))
        state = FilterState(rng, tuning=self.tuning)

        def one_pass(iteration: Iteration) -> list[Report]:
            nonlocal state
            checkpoint, x = forecast.checkpoint(), self.anchor
            for leg in legs[:-1]:
                x = self.window.advance(x, leg)
            present = self.window.prior(x, analysis)
            if not iteration.number:
                self._first_forecast = present.forecast
            forecast.rewind(checkpoint)
            priors = [*columns.split(self.anchor), *self._memory()]
            arrays, outcome = self._step(
                priors,
                present.predicted,
                batch,
                state,
                iteration=iteration,
                hold=forecast.engine.hold,
            )
            report, state = forecast.engine.fetch(outcome)
            self._remember(arrays)
            (self.anchor,) = forecast.engine.hold(columns.merged(arrays, self.anchor))
            return [report]

        count = self.problem.options.iterations if batch.variable.size else 1
        (report,), corrected = iterated(count, one_pass), self.anchor
        (final, predicted), self.tuning = self._rerun(legs), state.tuning
        residual = report.innovations.residual(moments(forecast.engine.fetch(predicted))[0, :])
        if self.problem.setup.transforms:
            residual = residual * math.nan  # it is not in the terms of the innovations
        return corrected, final, report._replace(residual=residual)

    def _background(self, prior: Prior) -> Array:
        return self._first_forecast

    def _rerun(self, legs: range) -> tuple[Array, Array]:
        """Forecast from the corrected anchor, and move it on. Returns the final ensemble, and the
        present one at its observations."""
        forecast, states, checkpoints = self.forecast, [self.anchor], [self.forecast.checkpoint()]
        for leg in legs:
            if leg < legs[-1]:
                states.append(self.window.advance(states[-1], leg))
            else:
                present = self.window.prior(states[-1], leg)
                states.append(present.x)
            checkpoints.append(forecast.checkpoint())
        moves = len(legs) == self._depth
        self.x, self.anchor, self._elapsed = states[-1], states[moves], checkpoints[-1].elapsed
        forecast.rewind(checkpoints[moves])
        if self._depth > 1:
            keys = memory_of(self.problem.model)[1].values()
            self._present = {key: checkpoints[-1].memory[key] for key in keys}
        if self.lag:
            latest = ([self.x] * self.lag + states[1:])[-self.lag :]
            self.past = namespace(self.x).concat(latest, axis=1)
        return states[0] if self.lag else self.x, present.predicted

    def snapshot(self) -> tuple[dict[str, Array], dict[str, Any]]:
        """All that the next cycle depends on: arrays, and plain values."""
        arrays, values = super().snapshot()
        values |= {"elapsed": self._elapsed, "anchor": values["elapsed"]}
        arrays |= {f"present_{key}": array for key, array in self._present.items()}
        return arrays | {"anchor": self.anchor}, values

    def restore(self, arrays: dict[str, Array], values: dict[str, Any]) -> None:
        """Go on from a :meth:`snapshot`."""
        super().restore(arrays, values | {"elapsed": values["anchor"]})
        self.anchor, self._elapsed = arrays["anchor"], values["elapsed"]
        self._present = prefixed(arrays, "present_")
