"""``times=``: one fixed prior, analysed at each of many times."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np
import xarray as xr

from xda.backend._arrays import is_lazy, on_host
from xda.filters._options import Options
from xda.filters.offline._fixed_gain import by_network, has_fixed_gain
from xda.filters.offline._problem import OfflineProblem
from xda.filters.offline._run import result_of, with_priors
from xda.obs.timing._states import TimeAxis, timed_by, to_times
from xda.state._coords import clock, meaning
from xda.state._fields import Fields

_ENOUGH, _MOST_TIMES = 2000, 40  # observations and times from which one radius is estimated


def reconstruct(
    prior: Fields,
    obs: xr.Dataset,
    times: object,
    options: Options,
    rng: np.random.Generator,
    summary: bool,
    progress: bool | None,
) -> xr.Dataset:
    """The lazy analyses of ``prior`` at ``times``."""
    axis = TimeAxis.given(times, prior)
    labels = axis.times
    if (stale := clock(prior.ds, None)) is not None:
        prior = Fields.of(prior.ds.drop_vars([stale]), prior.member)
    obs = timed_by(obs, times)
    dim = (
        times.dims[0] if isinstance(times, xr.DataArray) and times.dims == (times.name,) else "time"
    )
    attrs = {} if meaning(dim) == "time" else {"axis": "T"}
    timeline = partial(to_times, axis=axis, rules=options.time_rules)
    if options.iterations == 1:
        problem = OfflineProblem.of(prior, obs, options, lambda _: timeline, rng)
        problem = _with_one_radius(problem)
        if has_fixed_gain(problem) and not options.keep.departures:
            result = problem.setup.with_units(by_network(prior, problem, summary, dim))
            return with_priors(result, prior, options).assign_coords({dim: (dim, labels, attrs)})
    names = prior.names if options.iterations > 1 else options.analysed(prior.names)
    repeated = {n: _as_lazy(prior.ds[n]).expand_dims({dim: labels}).chunk({dim: 1}) for n in names}
    source = Fields.of(
        prior.ds.assign(repeated).assign_coords({dim: (dim, labels, attrs)}), prior.member
    )
    if options.iterations > 1:  # each time has members of its own to run
        problem = OfflineProblem.of(source, obs, options, lambda _: timeline, rng)
    else:
        uninflated, inflated = (
            replace(each, ds=each.ds.assign({name: _as_lazy(each.ds[name]) for name in names}))
            for each in (problem.uninflated, problem.prior)
        )
        problem = replace(problem, uninflated=uninflated, prior=inflated)
    return with_priors(result_of(source, problem, rng, summary, progress), prior, options)


def _with_one_radius(problem: OfflineProblem) -> OfflineProblem:
    """``problem`` with ``radius="auto"`` estimated once, from some of its times together.

    The prior is the same at all of them, and one time's observations are often too few.
    """
    import dask

    setup, observations = problem.setup, problem.observations
    if setup.tuning is None or setup.tuning.space is None or not observations.slot.size:
        return problem
    slots = np.unique(observations.slot)
    count = min(slots.size, _MOST_TIMES, -(-_ENOUGH * slots.size // observations.slot.size))
    slots = slots[np.linspace(0, slots.size - 1, count).astype(int)].tolist()
    predictions = dask.compute(*(observations.predict(slot, problem.sample) for slot in slots))
    step, batches = problem.step(0).obs_step, map(observations.batch, map(observations.span, slots))
    radii = setup.tuning.first_radii([*map(step.trial, batches, predictions)])
    return replace(problem, setup=replace(setup, tuning=replace(setup.tuning, settled=radii)))


def _as_lazy(field: xr.DataArray) -> xr.DataArray:
    return field if is_lazy(field.data) or not on_host(field.data) else field.chunk()
