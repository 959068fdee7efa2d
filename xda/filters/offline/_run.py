"""A call without a model, from its Dataset to its result."""

from __future__ import annotations

import operator
from collections.abc import Hashable
from dataclasses import replace
from functools import partial

import numpy as np
import xarray as xr

from xda._files import PathLike
from xda.backend._arrays import Array, namespace, to_host
from xda.backend._blocks import Deferred, later
from xda.backend._cluster import persisted
from xda.filters._options import Options
from xda.filters._report import (
    Diagnostics,
    Outcome,
    Tally,
    as_coordinates,
    check_health,
    check_progress,
    spread_attrs,
)
from xda.filters._views import as_observed
from xda.filters._weighing import Carried
from xda.filters.offline._analysis import Offline
from xda.filters.offline._carrying import analysed_with_store
from xda.obs._operator import Timeline
from xda.obs.timing._states import to_states
from xda.state._diagnostics import is_count
from xda.state._fields import Fields
from xda.state._layout import arranged, relabelled


def analyse_offline(
    prior: Fields,
    obs: xr.Dataset,
    options: Options,
    rng: np.random.Generator,
    *,
    joint: bool,
    summary: bool,
    store: PathLike | None,
    progress: bool | None,
) -> xr.Dataset:
    """The analysis of ``prior``, lazy if it is. A ``joint`` one changes all its times at once."""

    def timeline(seen: Fields) -> Timeline:
        return partial(to_states, prior=prior, seen=seen, rules=options.time_rules, joint=joint)

    offline = Offline.of(prior, obs, options, timeline, rng)
    offline.warn_of_split_constants()
    return finished(prior, offline, int(rng.integers(2**63)), summary, store, progress)


def finished(
    source: Fields,
    offline: Offline,
    key: int,
    summary: bool,
    store: PathLike | None,
    progress: bool | None,
) -> xr.Dataset:
    """The Dataset of ``source`` with the analyses of ``offline`` in it."""
    observations = offline.observations
    if store is not None:
        arrays, reports = analysed_with_store(offline, key, store)
    elif offline.options.iterations > 1:
        arrays, reports = _iterated(offline, key, progress)
    else:
        arrays, reports = offline.analysed((key,), progress)
    diagnostics = diagnostics_of(Tally.of(observations, 0, observations.count), reports)
    along = source.time if observations.count == source.ds.sizes.get(source.time) else None
    ds = _assigned(source, arrays).assign_coords(as_coordinates(diagnostics, along))
    if unlimited := source.ds.encoding.get("unlimited_dims"):  # stale once times are members
        ds.encoding = source.ds.encoding | {"unlimited_dims": set(unlimited) & set(ds.dims)}
    return summarized(ds, source, source.names) if summary else ds


def _assigned(source: Fields, arrays: dict[Hashable, list[Array]]) -> xr.Dataset:
    """The Dataset of ``source`` with ``arrays``. A joint analysis leaves constants timeless."""
    timeless, times = replace(source, time=None), source.ds.sizes.get(source.time)
    return source.ds.assign(
        {n: (source if len(a) == times else timeless).variable(n, a) for n, a in arrays.items()}
    )


def _iterated(
    offline: Offline, key: int, progress: bool | None
) -> tuple[dict[Hashable, list[Array]], list[Deferred[tuple[Outcome, Carried]]]]:
    """The ensemble smoother with multiple data assimilation (Emerick and Reynolds 2013).

    Each pass runs the operator again, and uses every observation with its share of the weight.
    """
    import dask

    options, observations, passes = offline.options, offline.observations, []
    for number, weigher in enumerate(offline.weigher.passes(options.iterations)):
        offline = replace(offline, weigher=weigher)
        ((arrays, reports),) = persisted(offline.analysed((key, number), progress))
        passes.append(dask.compute(*reports))
        if number + 1 == options.iterations:
            break
        if number == 0:  # what was left out stays so
            unused = np.isnan(
                np.concatenate([to_host(report[0].innovation) for report in passes[0]])
            )
            observations.value = np.where(unused, np.nan, observations.value)
        prior = replace(offline.prior, ds=_assigned(offline.prior, arrays))
        offline = replace(offline, prior=prior, views=[as_observed(prior, options)])
    misfits = [sum(report[0].misfit() for report in each) for each in (passes[0], passes[-1])]
    check_progress(misfits[0], misfits[1], observations.value.size)
    return {name: arrays[name] for name in options.analysed(offline.names)}, list(passes[0])


def summarized(ds: xr.Dataset, source: Fields, names: list[Hashable]) -> xr.Dataset:
    """``ds`` with the mean and spread of ``names`` in place of their members."""
    result, member = source.without_members(ds), source.member
    for name in names:
        own = ds.variables[name]
        dims = [dim for dim in own.dims if dim != member]
        x = arranged(own, [member, *dims])
        mean, spread = namespace(x).mean(x, axis=0), namespace(x).std(x, axis=0, correction=1)
        result[name] = relabelled(mean, dims, own)
        result[f"{name}_spread"] = dims, spread, spread_attrs(name, own.attrs)
    return result


def _reported(tally: Tally, *reports: tuple[Outcome, Carried]) -> Diagnostics:
    diagnostics = tally.diagnostics([outcome for outcome, _ in reports])
    check_health(diagnostics)
    return diagnostics


def diagnostics_of(tally: Tally, reports: list[Deferred[tuple[Outcome, Carried]]]) -> Diagnostics:
    """The diagnostics of the analyses that gave ``reports``, lazy if those are."""
    if tally.slot.size == 0:  # known before anything is computed
        nothing = Outcome(1.0, *[np.empty(0)] * 3), Carried(np.random.default_rng(0))
        reports = [nothing] * len(reports)
    return as_arrays(later(partial(_reported, tally), *reports), tally)


def as_arrays(diagnostics: Deferred[Diagnostics], tally: Tally) -> Diagnostics:
    """``diagnostics``, each as a lazy array if they are still a task."""
    if isinstance(diagnostics, dict):
        return diagnostics
    import dask.array

    return {
        name: dask.array.from_delayed(
            later(operator.itemgetter(name), diagnostics),
            tally.offered.shape,
            int if is_count(name) else float,
        )
        for name in tally.names(residuals=False)
    }
