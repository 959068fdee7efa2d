"""The one loop over the cycles of a run, which writes to memory or to a store."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import nullcontext

import numpy as np
import xarray as xr

from xda._checks import Seed, generator
from xda._files import PathLike
from xda._progress import bar
from xda._warnings import DataWarning, warn
from xda.backend._arrays import Array, namespace
from xda.filters._diagnostics import ObsIndex, Report
from xda.filters.checks._review import Review, texts_of, warn_of
from xda.filters.cycling._cycler import Cycler
from xda.filters.cycling._problem import StoredRun
from xda.filters.cycling._vector import frame
from xda.models._base import Model
from xda.obs._land import fills_now


def run_cycles(
    cycler_of: Callable[[np.random.Generator, StoredRun], Cycler],
    call: tuple[xr.Dataset, xr.Dataset, Model],
    summary: bool,
    store: PathLike | None,
    seed: Seed,
    progress: bool | None,
    reviewed: bool = True,
) -> xr.Dataset:
    """The whole run. With a ``store``, only the cycles that it lacks are done.

    Parameters
    ----------
    cycler_of : callable
        Makes the filter, from its generator and what the store knows.
    call : tuple
        The first ensemble, the observations and the model, by which a store knows where it stands.
    summary : bool
        Whether to keep a mean and a spread in place of the members.
    reviewed : bool
        Whether to seek faults of the data in the first departures.
    """
    if store is not None:
        from xda.filters.restart._store import Store
    with nullcontext(RunInMemory(seed)) if store is None else Store(store, seed) as output:
        cycler = cycler_of(output.rng, output.stored_run(*call))
        count, lag = cycler.problem.observations.count, cycler.lag
        analyses = range(output.begin(cycler, summary), count)
        problem, first = cycler.problem, {}
        fills = fills_now(problem.first, problem.observations.table)
        review = Review.of(problem.observations, problem.setup.transforms).with_fills(fills)
        opening = set(np.concatenate(review.opening(analyses.start)).tolist())
        try:
            for analysis in bar(analyses, "enks" if lag else "enkf", progress):
                with np.errstate(over="ignore", invalid="ignore"):  # a failure is reported in words
                    report, final = cycler.cycle(analysis)
                if analysis >= lag:
                    output.write(analysis - lag, final)
                output.commit(analysis, report)
                if analysis in opening:  # kept where they are, since reading would stall a device
                    first[analysis] = report.innovations
            cycler.forecast.check_failures()
        except FloatingPointError:  # which observations in the wrong units soon bring about
            findings = review.findings_of_failure(first, analyses.start) if reviewed else {}
            for text in texts_of(findings, fills):
                warn(text, DataWarning)
            raise
        for analysis, x in cycler.provisional(count):
            output.write(analysis, x)
        run = output.result()
    findings = review.findings_of_run(first, analyses.start, run.coords) if reviewed else {}
    warn_of(texts_of(findings, fills), run.coords)
    return cycler.finished(run)


class RunInMemory:
    """Holds a run as a store does. Lazy analyses stay on the workers, and the result is lazy."""

    def __init__(self, seed: Seed) -> None:
        self.rng, self._reports = generator(seed), list[Report]()

    def stored_run(self, *_: object) -> StoredRun:
        """What is known of earlier calls: nothing."""
        return StoredRun()

    def begin(self, cycler: Cycler, summary: bool) -> int:
        """Make room for the run of ``cycler``. Returns the cycles that are done."""
        self._cycler, self._summary, vector = cycler, summary, cycler.problem.vector
        count = cycler.problem.observations.count
        self._frames: Array = [None] * count
        if isinstance(cycler.x, np.ndarray):  # filled in place, at half the memory of a stack
            dtype = np.result_type(*(vector.record.ds[name].dtype for name in vector.layout.names))
            shape = count, *frame(cycler.x, summary).shape
            self._frames = np.empty(shape, float if summary else dtype)
        return 0

    def write(self, analysis: int, x: Array) -> None:
        """Keep the final ensemble of one analysis."""
        self._frames[analysis] = frame(x, self._summary)

    def commit(self, analysis: int, report: Report) -> None:
        """Record that one cycle is complete."""
        self._reports.append(report)

    def result(self) -> xr.Dataset:
        """The analyses with their diagnostics."""
        problem, frames = self._cycler.problem, self._frames
        diagnostics = ObsIndex.of(problem.observations).diagnostics(self._reports)
        frames = namespace(self._cycler.x).stack(frames) if isinstance(frames, list) else frames
        return problem.vector.result(frames, problem.schedule.times, self._summary, diagnostics)
