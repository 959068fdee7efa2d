"""The one loop over the cycles of a run, which writes to memory or to a store."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import xarray as xr

from xda._checks import Seed
from xda._files import PathLike
from xda._progress import bar
from xda._warnings import DataWarning, warn
from xda.filters._diagnostics import Report
from xda.filters._innovations import Innovations
from xda.filters.checks._review import Review, texts_of, warn_of
from xda.filters.cycling._cycler import Cycler
from xda.filters.cycling._output import Output, RunInMemory
from xda.filters.cycling._problem import CyclingProblem, StoredRun
from xda.models._base import Model
from xda.obs._land import fills_now


def run_cycles(
    cycler_of: Callable[[np.random.Generator, StoredRun], Cycler],
    call: tuple[xr.Dataset, xr.Dataset, Model],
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
    reviewed : bool
        Whether to seek faults of the data in the first departures.
    """
    with _output(store, seed) as output:
        cycler = cycler_of(output.rng, output.stored_run(*call))
        start, count = output.begin(cycler), cycler.problem.observations.count
        review = _RunReview(cycler.problem, start, reviewed)
        try:
            for analysis in bar(range(start, count), "enks" if cycler.lag else "enkf", progress):
                with np.errstate(over="ignore", invalid="ignore"):  # a failure is reported in words
                    cycle = cycler.cycle(analysis)
                output.add(analysis, cycle)
                review.add(analysis, cycle.report)
            cycler.forecast.check_failures()
        except (Exception, KeyboardInterrupt) as error:
            output.stopped(error)
            review.stopped(error)
            raise
        finally:
            if reviewed:
                cycler.inflation.warn_if_held_back()
        run = output.result(count)
    review.finished(run)
    return run


def _output(store: PathLike | None, seed: Seed) -> Output:
    if store is None:
        return RunInMemory(seed)
    from xda.filters.restart._store import Store  # which needs Zarr

    return Store(store, seed)


class _RunReview:
    """Warns of faults in the data, which show in the first innovations from ``start`` on."""

    def __init__(self, problem: CyclingProblem, start: int, wanted: bool) -> None:
        self._fills = fills_now(problem.first, problem.observations.table)
        review = Review.of(problem.observations, problem.setup.transforms)
        self._review, self._start, self._wanted = review.with_fills(self._fills), start, wanted
        self._opening = set(np.concatenate(review.opening(start)).tolist())
        self._first: dict[int, Innovations] = {}

    def add(self, analysis: int, report: Report) -> None:
        if analysis in self._opening:  # kept where they are, since reading would stall a device
            self._first[analysis] = report.innovations

    def stopped(self, error: BaseException) -> None:
        if isinstance(error, FloatingPointError):  # as observations in the wrong units bring about
            found = self._review.findings_of_failure(self._first, self._start)
            for text in texts_of(found if self._wanted else {}, self._fills):
                warn(text, DataWarning)

    def finished(self, run: xr.Dataset) -> None:
        found = {}
        if self._wanted:
            found = self._review.findings_of_run(self._first, self._start, run.coords)
        warn_of(texts_of(found, self._fills), run.coords)
