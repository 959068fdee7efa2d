"""The model's half of a cycle."""

from __future__ import annotations

import math
from collections.abc import Mapping
from functools import partial
from typing import NamedTuple

import numpy as np

from xda._checks import listed
from xda.backend._arrays import Array, is_lazy, namespace, on_host, to_host
from xda.filters._inflation import with_noise
from xda.filters.cycling._engines import engine_for
from xda.filters.cycling._problem import CyclingProblem
from xda.models._base import Model, Run
from xda.models._start import parameter_rows
from xda.models._stepping import begin

_HUGE = 1e100  # beyond this, squares overflow


class ModelFailure(ValueError, FloatingPointError):
    """A forecast that blew up, which a search over settings must tell from a user's mistake."""

    moment = 0  # that the forecast was on its way to


class Checkpoint(NamedTuple):
    """All but the ensemble that a forecast depends on."""

    memory: dict[str, Array]
    rng: Mapping[str, object]
    elapsed: int


def _integrate(steps: int, model: Model, x: Array, run: Run) -> Array:
    return model._integrate(x, run, steps)


class Forecast:
    """Takes ensembles from one moment to the next. From a checkpoint it does the same again."""

    def __init__(self, problem: CyclingProblem, x: Array, rng: np.random.Generator) -> None:
        vector, schedule, model = problem.vector, problem.schedule, problem.model
        layout, start = vector.layout, vector.first.ds
        self._problem, self._size = problem, vector.modelled.size
        self.estimated = {n: layout.slices[n].start for n in model.parameters if n in layout.cells}
        self.run = Run(
            vector.modelled,
            schedule.legs[0][0],
            rng,
            parameter_rows(model, start.drop_vars(list(self.estimated)), [vector.member]),
            problem.carried.arrays([-1], {vector.member: x.shape[0]}, x),
            origin=schedule.origin,
            source=start,
            member=vector.member,
            ensemble=True,
            inputs=problem.inputs,
        )
        noises = problem.options.noises(problem.setup.names, self.estimated)
        self.noise = vector.per_column(noises, 0.0) if noises else None
        self._read_parameters(x)
        self.engine = engine_for(x, model, self.run)
        self._failures: list[tuple[int, Array]] = []

    def _read_parameters(self, x: Array) -> None:
        for name, column in self.estimated.items():
            self.run.parameters[name] = x[:, column]

    def begin(self, history: Array) -> Array:
        """Warm the model up on ``history (times, members, size)``; return the first ensemble."""
        x = self.engine.run_model(begin, history[..., : self._size], self.run, history[-1, ...])
        return self._problem.vector.directions.unwrapped(x)

    def advance(self, x: Array, moment: int) -> Array:
        """The ensemble ``x`` of the moment before, at ``moment``."""
        run, schedule, per = self.run, self._problem.schedule, self._problem.options.noise_per
        run.step, steps = schedule.legs[moment]
        if steps == 0:
            return x
        if self._problem.model._step is None:  # each leg has a step of its own
            run.origin = schedule.stops[moment - 1] if moment else schedule.origin
            run.elapsed = 0
        if per is None or self.noise is None:
            return self._stepped(x, steps, moment)
        std = self.noise * math.sqrt(run.step.over(per, "noise_per"))
        for _ in range(steps):
            x = with_noise(self._stepped(x, 1, moment), std, run.rng)
        return x

    def _stepped(self, x: Array, steps: int, moment: int) -> Array:
        directions = self._problem.vector.directions
        return directions.unwrapped(self._integrated(directions.wrapped(x), steps, moment))

    def _integrated(self, x: Array, steps: int, moment: int) -> Array:
        self._read_parameters(x)
        try:
            x = self.engine.run_model(partial(_integrate, steps), x[:, : self._size], self.run, x)
        except Exception as error:
            error.add_note(
                f"The model was forecasting to time {self._problem.schedule.stops[moment]}."
            )
            raise
        if isinstance(x, np.ndarray) and abs(x).max() < _HUGE:
            return x
        xp = namespace(x)
        sound = xp.abs(x) < _HUGE
        self._failures.append((moment, xp.all(sound, axis=1)))
        if not (on_host(x) or is_lazy(x)):
            return xp.where(sound, x, 0.0)  # looking now would stall the device, so do no harm
        self.check_failures()
        return x

    def check_failures(self) -> None:
        """Raise for the first forecast in which a member failed."""
        failures, self._failures = self._failures, []
        for moment, flags in failures:
            if (failed := ~to_host(flags)).any():
                failure = ModelFailure(
                    f"The model returned NaN or overflowed for member "
                    f"{listed(self._problem.members.labels[failed])} on its way to time "
                    f"{self._problem.schedule.stops[moment]}. Shorten its step, or keep the "
                    "state in its range with bounds= or less inflation."
                )
                failure.moment = moment
                raise failure

    def checkpoint(self) -> Checkpoint:
        """Where the model stands. Arrays are replaced and never edited, so none is copied."""
        return Checkpoint(dict(self.run.memory), self.run.rng.bit_generator.state, self.run.elapsed)

    def rewind(self, checkpoint: Checkpoint) -> None:
        """Go on from a :meth:`checkpoint`."""
        self.run.memory, self.run.elapsed = dict(checkpoint.memory), checkpoint.elapsed
        self.run.rng.bit_generator.state = checkpoint.rng
