"""Whole runs of a filter or smoother, kept in memory or in a store."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from xda._checks import Seed, choice, generator, integer
from xda._files import PathLike
from xda._progress import bar
from xda.backend._arrays import Array, is_lazy, namespace, to_host
from xda.backend._moments import moments
from xda.filters._analysis import analyse
from xda.filters._batches import check_health
from xda.filters._cycler import Cycler, Outcome
from xda.filters._options import Options
from xda.filters._problem import Problem
from xda.models._base import ModelLike, as_model
from xda.obs._observed import as_dataset


def assimilate(
    ds: xr.Dataset,
    obs: xr.Dataset,
    *,
    model: ModelLike | None = None,
    lag: int = 0,
    estimate: Mapping[str, float] | None = None,
    keep: str = "members",
    store: PathLike | None = None,
    seed: Seed = None,
    progress: bool | None = None,
    **rest: Any,
) -> xr.Dataset:
    """``enkf``, or with ``lag`` ``enks``."""
    options = Options.checked(**rest)
    summary = choice(keep, "keep", ["members", "summary"]) == "summary"
    obs, rng, lag = as_dataset(obs), generator(seed), integer(lag, "lag", minimum=0)
    if model is None:
        if needless := [
            k for k, v in {"lag": lag, "estimate": estimate, "store": store}.items() if v
        ]:
            raise ValueError(
                f"{needless[0]}= is for a cycling run. Pass model= too, or leave it out."
            )
        return analyse(ds, obs, options, rng, summary, progress)
    if store is None:
        problem = Problem.of(ds, obs, as_model(model), options, estimate, rng)
        return _in_memory(Cycler(problem, min(lag, problem.batches.count), rng), summary, progress)
    from xda.filters.restart._store import Store

    with Store(store, seed) as opened:
        problem = Problem.of(ds, obs, as_model(model), options, estimate, opened.rng)
        return _stored(Cycler(problem, lag, opened.rng), opened, summary, progress)


def _frame(x: Array, summary: bool) -> Array:
    """What is kept of an analysis: its members, or a row of means and a row of variances."""
    if not summary:
        return x
    frame = moments(x)
    return frame.persist() if is_lazy(frame) else frame


def _diagnostics(
    problem: Problem, start: int, outcomes: Sequence[Outcome]
) -> dict[str, np.ndarray]:
    inflations, *rest = zip(*outcomes, strict=True)
    inflation = np.array([v if isinstance(v, float) else float(to_host(v)) for v in inflations])
    arrays = [to_host(namespace(parts[0]).concat(parts)) for parts in rest]
    return problem.batches.diagnostics(start, inflation, *arrays)


def _in_memory(cycler: Cycler, summary: bool, progress: bool | None) -> xr.Dataset:
    problem, count, outcomes = cycler.problem, cycler.problem.batches.count, []
    frames: Any = [None] * count
    if isinstance(cycler.x, np.ndarray):  # filled in place, at half the memory of a stack
        dtype = np.result_type(*(problem.record.ds[name].dtype for name in problem.layout.names))
        frames = np.empty((count, *_frame(cycler.x, summary).shape), float if summary else dtype)
    with np.errstate(over="ignore", invalid="ignore"):  # a failed member is reported in words
        for analysis in bar(range(count), "enks" if cycler.lag else "enkf", progress):
            outcome, final = cycler.cycle(analysis)
            outcomes.append(outcome)
            if analysis >= cycler.lag:
                frames[analysis - cycler.lag] = _frame(final, summary)
    cycler.check_failures()
    for analysis, x in cycler.provisional(count):
        frames[analysis] = _frame(x, summary)
    diagnostics = _diagnostics(problem, 0, outcomes)
    check_health(diagnostics)
    frames = namespace(cycler.x).stack(frames) if isinstance(frames, list) else frames
    return problem.result(frames, summary, diagnostics)


def _stored(cycler: Cycler, store: Any, summary: bool, progress: bool | None) -> xr.Dataset:
    problem, count = cycler.problem, cycler.problem.batches.count
    done = store.resume(cycler, summary)
    with np.errstate(over="ignore", invalid="ignore"):
        for analysis in bar(range(done, count), "enks" if cycler.lag else "enkf", progress):
            outcome, final = cycler.cycle(analysis)
            cycler.check_failures()
            if analysis >= cycler.lag:
                store.write(analysis - cycler.lag, _frame(final, summary))
            store.commit(analysis + 1, _diagnostics(problem, analysis, [outcome]))
    for analysis, x in cycler.provisional(count):
        store.write(analysis, _frame(x, summary))
    result = store.result()
    check_health({name: coord.values for name, coord in result.coords.items() if coord.ndim == 1})
    return result
