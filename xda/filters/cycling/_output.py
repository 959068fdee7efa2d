"""Where the cycles of a run go: the part that memory and stores share, and the one in memory."""

from __future__ import annotations

from typing import Self

import numpy as np
import xarray as xr

from xda._checks import Seed, generator
from xda.backend._arrays import Array, namespace, on_host
from xda.filters._diagnostics import ObsIndex, Report
from xda.filters._keep import as_priors
from xda.filters._kept_departures import AtObservations
from xda.filters.cycling._cycler import Cycler, CycleResult
from xda.filters.cycling._failures import ModelFailure
from xda.filters.cycling._problem import StoredRun
from xda.filters.cycling._vector import frame
from xda.models._base import Model


class Output:
    """Receives the cycles of one run. It is a context, in which ``begin`` comes first.

    Attributes
    ----------
    rng : numpy.random.Generator
        The run's generator.
    """

    rng: np.random.Generator
    _cycler: Cycler

    def __enter__(self) -> Self:
        return self

    def __exit__(self, failure: object, *_: object) -> None:
        pass

    def stored_run(self, ds: xr.Dataset, obs: xr.Dataset, model: Model) -> StoredRun:
        """What is known of earlier calls."""
        return StoredRun()

    def begin(self, cycler: Cycler) -> int:
        """Make room for the run of ``cycler``. Returns the cycles that are done."""
        raise NotImplementedError

    def add(self, analysis: int, cycle: CycleResult) -> None:
        """Keep what one cycle gave."""
        if cycle.prior is not None:
            self._write(analysis, cycle.prior, prior=True)
        if analysis >= self._cycler.lag:
            self._write(analysis - self._cycler.lag, cycle.final)
        self._commit(analysis, cycle)

    def result(self, done: int) -> xr.Dataset:
        """The run after ``done`` cycles, with the analyses that a smoother has not finished."""
        for analysis, x in self._cycler.provisional(done):
            self._write(analysis, x)
        return self._cycler.finished(self._dataset(done))

    def stopped(self, error: BaseException) -> None:
        """Add to the ``error`` that ends a run how to get at its cycles so far, and go on."""
        raise NotImplementedError

    def _write(self, analysis: int, x: Array, prior: bool = False) -> None:
        """Keep the final ensemble of one analysis, or its ``prior``."""
        raise NotImplementedError

    def _commit(self, analysis: int, cycle: CycleResult) -> None:
        """Record that the cycles up to ``analysis`` are complete."""
        raise NotImplementedError

    def _dataset(self, done: int) -> xr.Dataset:
        """The first ``done`` analyses, with their diagnostics."""
        raise NotImplementedError


class RunInMemory(Output):
    """Holds a run as a store does. Lazy analyses stay on the workers, and the result is lazy."""

    def __init__(self, seed: Seed) -> None:
        self.rng = generator(seed)
        self._reports, self._departures = list[Report](), list[AtObservations]()

    def begin(self, cycler: Cycler) -> int:
        self._cycler, self._keep = cycler, cycler.problem.options.keep
        self._analyses = self._room()
        self._priors: Array = self._room() if self._keep.prior else None
        self._last = 0, cycler.x, cycler.past, cycler.forecast.checkpoint()
        return 0

    def _room(self) -> Array:
        """A place for one frame of each analysis."""
        x, problem, summary = self._cycler.x, self._cycler.problem, self._keep.summary
        if not isinstance(x, np.ndarray):
            return [None] * problem.observations.count
        ds, names = problem.vector.record.ds, problem.vector.layout.names
        dtype = float if summary else np.result_type(*(ds[name].dtype for name in names))
        # It is filled in place, at half the memory of a stack.
        return np.empty((problem.observations.count, *frame(x, summary).shape), dtype)

    def _write(self, analysis: int, x: Array, prior: bool = False) -> None:
        (self._priors if prior else self._analyses)[analysis] = frame(x, self._keep.summary)

    def _commit(self, analysis: int, cycle: CycleResult) -> None:
        cycler = self._cycler
        self._reports.append(cycle.report)
        if cycle.departures is not None:
            self._departures.append(cycle.departures)
        # In one assignment, which an interrupt cannot split.
        self._last = analysis + 1, cycler.x, cycler.past, cycler.forecast.checkpoint()

    def _dataset(self, done: int) -> xr.Dataset:
        vector, summary = self._cycler.problem.vector, self._keep.summary
        run = self._labelled(self._stacked(self._analyses[:done]), 0, summary)
        if self._priors is not None:
            fields = vector.fields(self._stacked(self._priors[:done]), summary)
            run = run.assign(as_priors(fields, vector.layout.names, summary))
        if (table := self._cycler.table) is not None:
            run = run.assign_coords(table.coordinates(self._departures[:done]))
        return run

    def _stacked(self, frames: Array) -> Array:
        return namespace(self._cycler.x).stack(frames) if isinstance(frames, list) else frames

    def _labelled(self, frames: Array, start: int, summary: bool) -> xr.Dataset:
        """The ``frames`` of the analyses from ``start`` on, with their diagnostics."""
        problem, end = self._cycler.problem, start + frames.shape[0]
        index = ObsIndex.of(problem.observations, start, end)
        diagnostics = index.diagnostics(self._reports[start:end])
        return problem.vector.result(
            frames, problem.schedule.times[start:end], summary, diagnostics
        )

    def stopped(self, error: BaseException) -> None:
        cycler, schedule = self._cycler, self._cycler.problem.schedule
        done, cycler.x, cycler.past, checkpoint = self._last
        cycler.forecast.rewind(checkpoint)
        if late := isinstance(error, ModelFailure) and not on_host(cycler.x):
            # A device is asked only at the end. A look-ahead may have spoilt the analysis before.
            spoilt = cycler.lag + (cycler.problem.observations.timing is not None)
            done = min(done, int(np.searchsorted(schedule.moments, error.moment)) - spoilt)
        if done <= 0:
            return
        kept = {"run": self._dataset(done) if late else self.result(done)}
        note = f"The analyses up to time {schedule.times[done - 1]} are in this exception's .run"
        if self._keep.summary and cycler.x.shape[0] > 1 and not late:
            kept["ensemble"] = cycler.finished(self._labelled(cycler.x[None, ...], done - 1, False))
            note += ", and the members of the last in its .ensemble"
        vars(error).update(kept)
        error.add_note(f"{note}. In a notebook, that is sys.last_value.run.")
