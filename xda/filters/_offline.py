"""Analyses without a model: one, or an independent one for each time."""

from __future__ import annotations

from collections.abc import Hashable
from functools import partial

import numpy as np
import xarray as xr

from xda._progress import bar
from xda.backend._arrays import Array, is_lazy, namespace
from xda.backend._blocks import Deferred, is_deferred, later
from xda.filters._correction import Corrector, Target
from xda.filters._inflation import Belief, with_noise
from xda.filters._options import Options
from xda.filters._report import (
    Diagnostics,
    Outcome,
    Tally,
    as_coordinates,
    check_health,
    spread_attrs,
)
from xda.filters._step import Report, analyse, as_observed
from xda.filters._treatment import Treatment
from xda.obs._operator import Observations
from xda.obs._sampling import FieldSampler, Members, census
from xda.obs._windows import to_states
from xda.state._coords import ensemble_dim
from xda.state._diagnostics import DIAGNOSTICS, without_diagnostics
from xda.state._fields import Fields
from xda.state._layout import arranged, relabelled
from xda.state._space import Space


def analyse_offline(
    ds: xr.Dataset,
    obs: xr.Dataset,
    options: Options,
    rng: np.random.Generator,
    summary: bool,
    progress: bool | None,
) -> xr.Dataset:
    """The analysis of the ensemble ``ds``, lazy if it is."""
    ds = without_diagnostics(ds)
    member = ensemble_dim(ds, options.member_dim)
    prior = Fields.of(ds, member)
    names, space = prior.names, options.space(prior.grid)
    corrector = _corrector(prior, space, options)
    noises = sorted(options.noises(names).items(), key=str)
    prior = prior.mapped({name: partial(with_noise, std=std, rng=rng) for name, std in noises})
    seen = as_observed(prior, options)
    timeline = partial(to_states, prior=prior, window=options.window)
    observations = Observations.prepare(obs, seen.grid, timeline, options.obs_error, space=space)
    sample, key = FieldSampler(seen, observations), int(rng.integers(2**63))
    results, reports, count = [], [], observations.count
    for slot in bar(range(count), "enkf", progress if count > 1 else False):
        predicted, batch = observations.predict(slot, sample), observations.batch(slot)
        priors = [_checked(prior, name, slot) for name in names]
        rng = np.random.default_rng((key, slot))  # so that no time waits for another
        arrays, report = analyse(priors, corrector, predicted, batch, options, rng, Belief())
        results.append(arrays)
        reports.append(report)
    variables = {n: prior.variable(n, [each[i] for each in results]) for i, n in enumerate(names)}
    diagnostics = _diagnostics(Tally.of(observations, 0, count), reports)
    result = ds.assign(variables).assign_coords(as_coordinates(diagnostics, prior.time))
    if unlimited := ds.encoding.get("unlimited_dims"):  # stale once times are renamed to members
        result.encoding = ds.encoding | {"unlimited_dims": set(unlimited) & set(ds.dims)}
    return _summarized(result, names, member) if summary else result


def _corrector(prior: Fields, space: Space | None, options: Options) -> Corrector:
    limits, targets = options.limits(prior.names), []
    for name in prior.names:
        places = None if space is None else space.places(prior.grid[name])
        targets.append(
            Target(places, Treatment(limits.get(name), options.rules.relaxation), str(name))
        )
    return Corrector(targets)


def _checked(prior: Fields, name: Hashable, slot: int) -> Array:
    """One variable at one time, in which no member has failed as far as can be seen now."""
    x = prior.array(name, slot)
    if not is_lazy(x):
        Members(name, prior.members).check(census(x))
    return x


def _summarized(ds: xr.Dataset, names: list[Hashable], member: Hashable) -> xr.Dataset:
    """``ds`` with the mean and spread of ``names`` in place of their members."""
    result = ds.drop_dims([member])
    for name in names:
        source = ds.variables[name]
        dims = [dim for dim in source.dims if dim != member]
        x = arranged(source, [member, *dims])
        mean, spread = namespace(x).mean(x, axis=0), namespace(x).std(x, axis=0, correction=1)
        result[name] = relabelled(mean, dims, source)
        result[f"{name}_spread"] = dims, spread, spread_attrs(name, source.attrs)
    return result


def _reported(tally: Tally, *reports: Report) -> Diagnostics:
    diagnostics = tally.diagnostics(
        [Outcome(r.inflation, r.innovation, r.variance) for r in reports]
    )
    check_health(diagnostics)
    return diagnostics


def _diagnostics(tally: Tally, reports: list[Deferred[Report]]) -> Diagnostics:
    if tally.slot.size == 0:  # known before anything is computed
        nothing = Report(np.empty(0), np.empty(0), 1.0, Belief(), np.random.default_rng(0))
        reports = [nothing] * len(reports)
    diagnostics = later(partial(_reported, tally), *reports)
    if not is_deferred(diagnostics):
        return diagnostics
    import dask.array

    return {
        name: dask.array.from_delayed(
            diagnostics[name], (len(reports),), int if "obs" in name else float
        )
        for name in DIAGNOSTICS
        if name != "error_ratio"
    }
