"""One cycle after another, on arrays: forecast, weigh the observations, correct."""

from __future__ import annotations

import copy
import math
import operator
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from xda._checks import listed
from xda.backend._arrays import Array, is_lazy, like, namespace, on_host, to_host
from xda.backend._blocks import later
from xda.filters._correction import Correction, Corrector, Report, rotated, shareable, weigh
from xda.filters._inflation import Belief, with_noise
from xda.filters._problem import Problem
from xda.models._base import Model, Run
from xda.models._parallel import Workers
from xda.models._start import parameter_rows
from xda.models._stepping import begin
from xda.state._space import Places

_HUGE = 1e100  # beyond this, squares overflow


class ModelFailure(ValueError, FloatingPointError):
    """A forecast that blew up, which a search over settings must tell from a user's mistake."""


class Outcome(NamedTuple):
    """The arguments of :meth:`Batches.diagnostics` for one cycle."""

    inflation: Any
    innovation: Array
    variance: Array
    residual: Array


def _integrate(steps: int, model: Model, x: Array, run: Run) -> Array:
    return model._integrate(x, run, steps)


def _settled(*values: Any) -> Any:
    """Lazy ``values`` computed where they are, so that the next cycle does not repeat them."""
    import dask

    return dask.persist(*values)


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
        model, options, layout = problem.model, problem.options, problem.layout
        history, start = problem.history(), problem.record.at(-1)
        self._size, self._lazy = problem.modelled.size, is_lazy(history)
        self._estimated = {n: layout.slices[n].start for n in model.parameters if n in layout.cells}
        known = parameter_rows(model, start.drop_vars(list(self._estimated)), [problem.member])
        step, origin = problem.schedule.legs[0][0], problem.schedule.origin
        self.run = Run(
            problem.modelled,
            step,
            rng,
            known,
            origin=origin,
            source=start,
            member=problem.member,
            ensemble=True,
        )
        self.x = history[-1, ...]
        if not model._accepts_gaps:
            problem.check(self.x)
        self._read_parameters()
        self._workers = Workers(model, self.run, history.shape[1]) if self._lazy else None
        if self._workers is not None:
            self._workers.persist()
        self._run_model(begin, history[..., : self._size])
        self.past = namespace(self.x).concat([self.x] * lag, axis=1) if lag else None
        self._value, self._error = (
            like(a, self.x) for a in (problem.batches.value, problem.batches.error)
        )
        self._failures: list[tuple[int, Array]] = []
        noises = options.noises(layout.names, self._estimated)
        self._noise = problem.per_column(noises, 0.0) if noises else None
        self._prepare_correctors()

    def _prepare_correctors(self) -> None:
        problem, lag = self.problem, self.lag
        places, relaxation = problem.places, problem.options.rules.relaxation
        limits, past_limits = None, None
        if named := problem.options.limits(problem.layout.names):
            low, high = problem.per_column(named, (-math.inf, math.inf)).T
            limits, past_limits = (low, high), (np.tile(low, lag), np.tile(high, lag))
        self._correct = Corrector(places, limits, relaxation)
        self._correct_past = Corrector(places and places.repeated(lag), past_limits, present=False)
        self._correct_memory = {}
        for name, role in problem.model._roles.items():
            if role == "latent":
                self._correct_memory[name] = Corrector(relaxation=relaxation)
            elif role == "state":
                copies = math.prod(self.run.memory[name].shape[1:]) // self._size
                own = places and Places(places.points, places.sites[: self._size]).repeated(copies)
                self._correct_memory[name] = Corrector(own, relaxation=relaxation)

    def _read_parameters(self) -> None:
        for name, column in self._estimated.items():
            self.run.parameters[name] = self.x[:, column]

    def _run_model(self, work: Any, states: Array) -> None:
        """Replace the model's part of ``x`` by ``work(model, states, run)``."""
        if self._workers is None:
            x = work(self.problem.model, states, self.run)
        else:
            x = self._workers.apply(work, states, self.run)
        if self._size < self.x.shape[1]:
            x = namespace(x).concat([x, self.x[:, self._size :]], axis=1)
        self.x = x.rechunk(self.x.chunks) if self._lazy else x

    def cycle(self, analysis: int) -> tuple[Outcome, Array]:
        """Do one cycle. Returns its outcome, and the ensemble of ``lag`` cycles ago, now final."""
        self._forecast(analysis)
        if self._noise is not None:
            self.x = with_noise(self.x, self._noise, self.run.rng)
        span, network = self.problem.batches.span(analysis), self.problem.batches.network(analysis)
        correction, report = self._weigh(analysis, span, network)
        self.belief = report.belief
        final = self.x = self._correct(self.x, correction, network)
        if self.past is not None:
            past, size = self._correct_past(self.past, correction, network), self.x.shape[1]
            final = past[:, :size]
            kept = [past[:, size:]] if self.lag > 1 else []
            self.past = namespace(past).concat([*kept, self.x], axis=1)
        if self._lazy:
            self.x, self.past, final = _settled(self.x, self.past, final)
        if self.problem.model._roles:
            self._correct_the_memory(correction.compute() if self._lazy else correction)
        mean = self.problem.mean_at_observations(self.x, analysis)
        residual = self._value[span] - (mean.compute() if self._lazy else mean)
        return Outcome(report.inflation, report.innovation, report.variance, residual), final

    def _forecast(self, analysis: int) -> None:
        run, schedule = self.run, self.problem.schedule
        run.step, steps = schedule.legs[analysis]
        if steps == 0:
            return
        if self.problem.model._step is None:  # each leg has a step of its own
            run.origin = schedule.times[analysis - 1] if analysis else schedule.origin
            run.elapsed = 0
        self._read_parameters()
        try:
            self._run_model(partial(_integrate, steps), self.x[:, : self._size])
        except Exception as error:
            error.add_note(f"The model was forecasting to time {schedule.times[analysis]}.")
            raise
        xp = namespace(self.x)
        if isinstance(self.x, np.ndarray) and abs(self.x).max() < _HUGE:
            return
        sound = xp.abs(self.x) < _HUGE
        self._failures.append((analysis, ~xp.all(sound, axis=1)))
        if on_host(self.x) or self._lazy:
            self.check_failures()
        else:  # looking now would stall the device, so carry on with numbers that do no harm
            self.x = xp.where(sound, self.x, 0.0)

    def check_failures(self) -> None:
        """Raise for the first forecast in which a member failed."""
        failures, self._failures = self._failures, []
        for analysis, flags in failures:
            if (failed := to_host(flags)).any():
                raise ModelFailure(
                    f"The model returned NaN or overflowed for member "
                    f"{listed(self.problem.members[failed])} on its way to time "
                    f"{self.problem.schedule.times[analysis]}. Shorten its step, or keep the "
                    "state in its range with bounds= or less inflation."
                )

    def _weigh(self, analysis: int, span: slice, network: Any) -> tuple[Any, Report]:
        predicted, already = self.problem.predict(self.x, analysis)
        rules = self.problem.options.rules
        weighing = partial(weigh, rules, self._value[span], self._error[span], network)
        if not self._lazy:
            return weighing(self.run.rng, self.belief, already, predicted)
        task = later(partial(_weigh_away, weighing, self.run.rng, self.belief, already), predicted)
        correction, rest = _settled(*(later(operator.itemgetter(i), task) for i in range(2)))
        report, self.run.rng.bit_generator.state = rest.compute()
        return correction, report

    def _correct_the_memory(self, correction: Correction) -> None:
        memory = self.run.memory
        for name in self.problem.model._roles:
            xp, shape = namespace(memory[name]), memory[name].shape
            flat = xp.reshape(memory[name], (shape[0], -1))
            if name in self._correct_memory and flat.shape[1]:
                flat = self._correct_memory[name](flat, correction)
            elif correction.rotation is not None:
                flat = rotated(flat, correction.rotation)
            memory[name] = xp.reshape(flat, shape)

    def provisional(self, done: int) -> Iterator[tuple[int, Array]]:
        """After ``done`` cycles, the analyses that later observations could still smooth."""
        size = self.x.shape[1]
        for i in range(max(0, self.lag - done), self.lag):
            assert self.past is not None
            yield done - self.lag + i, self.past[:, i * size : (i + 1) * size]

    def snapshot(self) -> tuple[dict[str, Array], dict[str, Any]]:
        """All that the next cycle depends on: arrays, and plain values."""
        arrays = {"x": self.x} | {f"memory_{name}": a for name, a in self.run.memory.items()}
        if self.past is not None:
            arrays["past"] = self.past
        belief = [float(to_host(value)) for value in self.belief]
        return arrays, {
            "rng": self.run.rng.bit_generator.state,
            "belief": belief,
            "elapsed": self.run.elapsed,
        }

    def restore(self, arrays: dict[str, Array], values: dict[str, Any]) -> None:
        """Go on from a :meth:`snapshot`."""
        self.x, self.past = arrays["x"], arrays.get("past")
        memory = {
            name.removeprefix("memory_"): a
            for name, a in arrays.items()
            if name.startswith("memory_")
        }
        self.run = replace(self.run, memory=memory, elapsed=values["elapsed"])
        self.run.rng.bit_generator.state, self.belief = values["rng"], Belief(*values["belief"])


def _weigh_away(
    weighing: Any, rng: np.random.Generator, belief: Belief, already: float, predicted: Array
) -> Any:
    """:func:`weigh` as a task, which may be run twice and so must not advance ``rng``."""
    rng = copy.deepcopy(rng)
    correction, report = weighing(rng, belief, already, predicted)
    return shareable(correction), (report, rng.bit_generator.state)
