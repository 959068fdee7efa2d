"""The loop over the cycles of a run."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import xarray as xr

from xda._progress import bar
from xda.backend._arrays import Array, is_lazy, namespace
from xda.backend._cluster import persisted
from xda.backend._moments import moments
from xda.filters._report import Outcome, Tally, check_health
from xda.filters.cycling._filter import Cycler


def cycles(
    cycler: Cycler, done: int, progress: bool | None
) -> Iterator[tuple[int, Outcome, Array]]:
    """Each analysis from ``done`` on, with what :meth:`Cycler.cycle` returns for it."""
    analyses = range(done, cycler.problem.observations.count)
    for analysis in bar(analyses, "enks" if cycler.lag else "enkf", progress):
        with np.errstate(over="ignore", invalid="ignore"):  # a failed member is reported in words
            outcome, final = cycler.cycle(analysis)
        yield analysis, outcome, final


def frame(x: Array, summary: bool) -> Array:
    """What is kept of an analysis: its members, or a row of means and a row of variances."""
    if not summary:
        return x
    kept = moments(x)
    return persisted(kept)[0] if is_lazy(kept) else kept


def run_in_memory(cycler: Cycler, summary: bool, progress: bool | None) -> xr.Dataset:
    """The whole run, which is lazy if the ensemble is: its analyses then stay on the workers."""
    problem, vector, outcomes = cycler.problem, cycler.problem.vector, []
    count = problem.observations.count
    frames: Array = [None] * count
    if isinstance(cycler.x, np.ndarray):  # filled in place, at half the memory of a stack
        dtype = np.result_type(*(vector.record.ds[name].dtype for name in vector.layout.names))
        frames = np.empty((count, *frame(cycler.x, summary).shape), float if summary else dtype)
    for analysis, outcome, final in cycles(cycler, 0, progress):
        outcomes.append(outcome)
        if analysis >= cycler.lag:
            frames[analysis - cycler.lag] = frame(final, summary)
    cycler.forecast.check_failures()
    for analysis, x in cycler.provisional(count):
        frames[analysis] = frame(x, summary)
    diagnostics = Tally.of(problem.observations, 0, count).diagnostics(outcomes)
    check_health(diagnostics)
    frames = namespace(cycler.x).stack(frames) if isinstance(frames, list) else frames
    return vector.result(frames, problem.schedule.times, summary, diagnostics)
