"""One cycle after another: a forecast, and then the analysis step."""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from xda.backend._arrays import Array, like, namespace, to_host
from xda.backend._blocks import later
from xda.backend._moments import moments
from xda.filters._correction import Corrector, Target
from xda.filters._inflation import Belief, with_noise
from xda.filters._report import Outcome
from xda.filters._step import analyse
from xda.filters._treatment import Treatment
from xda.filters.cycling._forecast import Checkpoint, Forecast
from xda.filters.cycling._problem import Problem
from xda.obs._operator import Batch
from xda.state._space import Places


class Cycler:
    """The state of a cycling filter, or with ``lag`` of a fixed-lag smoother.

    Attributes
    ----------
    x : array (members, size)
        The latest analysis.
    past : array (members, lag * size) or None
        The latest ``lag`` analyses, oldest first, each corrected by the observations since.
    """

    def __init__(self, problem: Problem, lag: int, rng: np.random.Generator) -> None:
        self.problem, self.lag, self.belief = problem, lag, Belief()
        vector, observations, history = problem.vector, problem.observations, problem.history()
        if not problem.model._accepts_gaps:
            vector.check(history[-1, ...])
        self.forecast = Forecast(problem, history[-1, ...], rng)
        self.x = self.forecast.begin(history)
        self.past = namespace(self.x).concat([self.x] * lag, axis=1) if lag else None
        self._value, self._error = (
            like(observations.value, self.x),
            like(observations.error, self.x),
        )
        noises = problem.options.noises(vector.layout.names, self.forecast.estimated)
        self._noise = vector.per_column(noises, 0.0) if noises else None
        memory = self.forecast.run.memory
        self._remembered = [name for name in problem.model._roles if memory[name].size]
        self._corrector = Corrector(
            [*self._state_targets(), *map(self._memory_target, self._remembered)]
        )

    def _state_targets(self) -> list[Target]:
        """The present ensemble and, for a smoother, the past ones."""
        problem, lag, places = self.problem, self.lag, self.problem.places
        limits, past_limits = None, None
        if named := problem.options.limits(problem.vector.layout.names):
            low, high = problem.vector.per_column(named, (-math.inf, math.inf)).T
            limits, past_limits = (low, high), (np.tile(low, lag), np.tile(high, lag))
        present = Target(places, Treatment(limits, problem.options.rules.relaxation))
        past = Target(places and places.repeated(lag), Treatment(past_limits, present=False))
        return [present, past] if lag else [present]

    def _memory_target(self, name: str) -> Target:
        problem, role = self.problem, self.problem.model._roles[name]
        if role == "mixed":
            return Target(treatment=Treatment(present=False), updated=False)
        places, size = problem.places if role == "state" else None, problem.vector.modelled.size
        if places is not None:
            copies = math.prod(self.forecast.run.memory[name].shape[1:]) // size
            places = Places(places.points, places.sites[:size]).repeated(copies)
        return Target(places, Treatment(relaxation=problem.options.rules.relaxation))

    def cycle(self, analysis: int) -> tuple[Outcome, Array]:
        """Do one cycle. Returns its outcome, and the ensemble of ``lag`` cycles ago, now final."""
        problem, engine, run = self.problem, self.forecast.engine, self.forecast.run
        observations = problem.observations
        x = self.forecast.advance(self.x, analysis)
        if self._noise is not None:
            x = with_noise(x, self._noise, run.rng)
        span = observations.span(analysis)
        batch = Batch(self._value[span], self._error[span], observations.network(analysis))
        predicted = observations.predict(analysis, partial(problem.sample, x))
        priors = [x] if self.past is None else [x, self.past]
        priors += [_flat(run.memory[name]) for name in self._remembered]
        arrays, report = analyse(
            priors,
            self._corrector,
            predicted,
            batch,
            problem.options,
            run.rng,
            self.belief,
            engine.hold,
        )
        report, final = engine.fetch(report), self._keep(arrays)
        self.belief = report.belief
        if report.rng is not run.rng:  # a task drew from a copy
            run.rng.bit_generator.state = report.rng.bit_generator.state
        mean = later(_mean, observations.predict(analysis, partial(problem.sample, self.x)))
        residual = batch.value - engine.fetch(mean)
        return Outcome(report.inflation, report.innovation, report.variance, residual), final

    def _keep(self, arrays: list[Array]) -> Array:
        """Take the analyses of the targets as the new state. Returns the ensemble that is final."""
        engine, memory = self.forecast.engine, self.forecast.run.memory
        for name in reversed(self._remembered):
            flat = engine.fetch(arrays.pop())
            memory[name] = namespace(flat).reshape(flat, memory[name].shape)
        if not self.lag:
            (self.x,) = engine.hold(*arrays)
            return self.x
        (x, past), size = arrays, self.x.shape[1]
        kept = [past[:, size:]] if self.lag > 1 else []
        self.x, self.past, final = engine.hold(
            x, namespace(x).concat([*kept, x], axis=1), past[:, :size]
        )
        return final

    def provisional(self, done: int) -> Iterator[tuple[int, Array]]:
        """After ``done`` cycles, the analyses that later observations could still smooth."""
        size = self.x.shape[1]
        for i in range(max(0, self.lag - done), self.lag):
            assert self.past is not None
            yield done - self.lag + i, self.past[:, i * size : (i + 1) * size]

    def snapshot(self) -> tuple[dict[str, Array], dict[str, Any]]:
        """All that the next cycle depends on: arrays, and plain values."""
        memory, rng, elapsed = self.forecast.checkpoint()
        arrays = {"x": self.x} | {f"memory_{name}": array for name, array in memory.items()}
        if self.past is not None:
            arrays["past"] = self.past
        belief = [float(to_host(value)) for value in self.belief]
        return arrays, {"rng": rng, "belief": belief, "elapsed": elapsed}

    def restore(self, arrays: dict[str, Array], values: dict[str, Any]) -> None:
        """Go on from a :meth:`snapshot`."""
        self.x, self.past, self.belief = arrays["x"], arrays.get("past"), Belief(*values["belief"])
        memory = {
            n.removeprefix("memory_"): a for n, a in arrays.items() if n.startswith("memory_")
        }
        self.forecast.rewind(Checkpoint(memory, values["rng"], values["elapsed"]))


def _flat(array: Array) -> Array:
    return namespace(array).reshape(array, (array.shape[0], -1))


def _mean(predicted: Array) -> Array:
    return moments(predicted)[0, :]
