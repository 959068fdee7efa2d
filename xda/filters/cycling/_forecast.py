"""The model's half of a cycle."""

from __future__ import annotations

import math
from collections.abc import Mapping
from functools import partial
from typing import NamedTuple

import numpy as np
import xarray as xr

from xda.backend._arrays import Array, is_lazy, like, namespace, on_host, to_host
from xda.filters._noise import drawn, picked, with_draws, with_white_noise
from xda.filters.cycling._engines import engine_for
from xda.filters.cycling._failures import RAISED, FailureLog, Replacement, integrated_apart
from xda.filters.cycling._incremental import Increment, shares_of
from xda.filters.cycling._problem import CyclingProblem
from xda.models._base import Model, Run
from xda.models._start import parameter_rows
from xda.models._stepping import begin

_HUGE = 1e100  # beyond this, squares overflow


class Checkpoint(NamedTuple):
    """All but the ensemble that a forecast depends on."""

    memory: dict[str, Array]
    rng: Mapping[str, object]
    elapsed: int
    increment: Increment | None = None


def _integrate(steps: int, model: Model, x: Array, run: Run) -> Array:
    return model._integrate(x, run, steps)


class Forecast:
    """Takes ensembles from one moment to the next. From a checkpoint it does the same again.

    Attributes
    ----------
    increment : Increment or None
        With ``iau=``, that of the latest analysis. Ensembles come and go with all of it in them.
    failures : FailureLog
        What has become of members that failed.
    """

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
        self._std, self._samples = _packed_noise(problem, x)
        shares = shares_of(problem)
        self.increment = Increment(namespace(x).zeros_like(x), shares, 0) if shares else None
        replaces = problem.options.failed == "replace"
        self.failures = FailureLog(problem.members.labels, schedule.stops, replaces)
        self._read_parameters(x)
        self.engine = engine_for(x, model, self.run)
        self._unread: list[tuple[int, Array]] = []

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
        noisy = per is not None and (self._std is not None or self._samples is not None)
        while steps:
            count = 1 if noisy or (self.increment and self.increment.left) else steps
            x, steps = self._stepped(x, count, moment), steps - count
            if noisy and per is not None:
                x = self.perturbed(x, math.sqrt(run.step.over(per, "noise_per")))
        return x

    def perturbed(self, x: Array, scale: float = 1.0) -> Array:
        """``x`` plus ``scale`` times the additive noise."""
        if self._samples is not None:
            picks = picked(self.run.rng, self._samples.shape[0], x.shape[0])
            return with_draws(x, scale * drawn(self._samples, picks))
        return x if self._std is None else with_white_noise(x, scale * self._std, self.run.rng)

    def withhold(self, analysis: Array, forecast: Array) -> None:
        """With ``iau=``, keep the increment of ``analysis`` from the model, to add it in shares."""
        if self.increment is not None:
            increment = self.increment.renewed(analysis - forecast)
            self.increment = increment._replace(whole=self.engine.hold(increment.whole)[0])

    def _stepped(self, x: Array, steps: int, moment: int) -> Array:
        """``x`` after so many steps: just one, while the increment has shares left."""
        directions = self._problem.vector.directions
        if self.increment and self.increment.left:
            self.increment = self.increment._replace(left=self.increment.left - 1)
            x = self._problem.clipped(x - self.increment.withheld)
        x, replacement = self._integrated(directions.wrapped(x), steps, moment)
        if replacement is None:
            x = directions.unwrapped(x)
        else:  # directions can be blended only once they are unwrapped, which NaN would spoil
            x = replacement.blended(directions.unwrapped(replacement.copied(x)))
            self.replace_hidden(replacement)
        return x + self.increment.withheld if self.increment and self.increment.left else x

    def replace_hidden(self, replacement: Replacement) -> None:
        """Apply ``replacement`` to what the members have here, beside their state."""
        self.run.memory = replacement.remembered(self.run)
        if self.increment is not None:
            self.increment = self.increment._replace(
                whole=replacement.blended(self.increment.whole)
            )

    def _integrated(self, x: Array, steps: int, moment: int) -> tuple[Array, Replacement | None]:
        """The model's result, and the replacement of any members that have failed in it."""
        self._read_parameters(x)
        work = partial(integrated_apart if self.failures.replaces else _integrate, steps)
        try:
            x = self.engine.run_model(work, x[:, : self._size], self.run, x)
        except Exception as error:
            error.add_note(
                f"The model was forecasting to time {self._problem.schedule.stops[moment]}."
            )
            raise
        raised = self.run.memory.pop(RAISED, ())
        if isinstance(x, np.ndarray) and abs(x).max() < _HUGE:
            return x, None
        xp = namespace(x)
        sound = xp.abs(x) < _HUGE
        whole = xp.all(sound, axis=1)
        if not (on_host(x) or is_lazy(x) or self.failures.replaces):
            self._unread.append((moment, whole))
            return xp.where(sound, x, 0.0), None  # looking now would stall the device: do no harm
        if not (failed := ~to_host(whole)).any():
            return x, None
        return x, self.failures.replacement(
            failed, next(filter(None, raised), ""), moment, self.run.rng
        )

    def check_failures(self) -> None:
        """Raise for the first forecast on a device in which a member failed."""
        unread, self._unread = self._unread, []
        for moment, whole in unread:
            if (failed := ~to_host(whole)).any():
                raise self.failures.error(failed, moment)

    def checkpoint(self) -> Checkpoint:
        """Where the model stands. Arrays are replaced and never edited, so none is copied."""
        run = self.run
        return Checkpoint(
            dict(run.memory), run.rng.bit_generator.state, run.elapsed, self.increment
        )

    def rewind(self, checkpoint: Checkpoint) -> None:
        """Go on from a :meth:`checkpoint`."""
        self.run.memory, self.run.elapsed = dict(checkpoint.memory), checkpoint.elapsed
        self.run.rng.bit_generator.state, self.increment = checkpoint.rng, checkpoint.increment


def _packed_noise(problem: CyclingProblem, x: Array) -> tuple[np.ndarray | None, Array | None]:
    """The deviations ``(size,)`` and the samples ``(count, size)`` of the noise; 0 on land."""
    stds, samples, grid = problem.noise.stds, problem.noise.samples, problem.first.grid
    if not (stds or samples):
        return None, None
    at_sea = problem.vector.per_column(dict.fromkeys([*stds, *samples], 1.0), 0.0)
    if stds:
        return problem.packed(stds, 1, 0.0)[0] * at_sea, None
    fields = {name: xr.Variable(["_row", *grid[name].dims], own) for name, own in samples.items()}
    packed = problem.packed(fields, next(iter(samples.values())).shape[0], 0.0, x)
    return None, packed * like(at_sea, packed)
