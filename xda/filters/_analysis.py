"""Analyses without a model: one, or an independent one for each time."""

from __future__ import annotations

import copy
import operator
from collections.abc import Hashable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from xda._progress import bar
from xda.backend._arrays import Array, is_lazy, namespace, to_host
from xda.backend._blocks import after, is_deferred, later, members_together
from xda.backend._moments import inflated
from xda.filters._batches import Batches, as_coordinates, check_health
from xda.filters._correction import Corrector, Report, shareable, weigh
from xda.filters._inflation import Belief, with_noise
from xda.filters._options import Options
from xda.obs._observed import tabulate, with_coordinates
from xda.obs._operator import Ensemble, apply_operator, census, interpolate, joined
from xda.obs._windows import to_states
from xda.state._coords import ensemble_dim, field_names, promote, time_dim
from xda.state._diagnostics import DIAGNOSTICS, without_diagnostics
from xda.state._layout import arranged, chunked_like, relabelled
from xda.state._space import grid_of


@dataclass(frozen=True)
class Fields:
    """The variables of an ensemble as arrays, members first, one time at once."""

    ds: xr.Dataset
    member: Hashable | None
    time: Hashable | None
    grid: xr.Dataset

    @classmethod
    def of(cls, ds: xr.Dataset, member: Hashable | None, time: Hashable | None) -> Fields:
        """The fields of ``ds`` that lie on ``member``, if there is one."""
        located = promote(ds)
        grid = grid_of(located, field_names(located, member), [member, time])
        return cls(ds, member, time, grid)

    def array(self, name: Hashable, slot: int) -> Array:
        """One variable at one time, as ``(members, *grid)``."""
        variable = self.ds.variables[name]
        if self.time in variable.dims:
            variable = variable.isel({self.time: slot})
        dims = self.grid.variables[name].dims
        if self.member is None:
            return arranged(variable, dims)[None, ...]
        return members_together(arranged(variable, [self.member, *dims]))

    def ensemble(self, name: Hashable) -> Ensemble:
        """How messages name the members of one variable."""
        return Ensemble(name, [0] if self.member is None else self.ds[self.member].values)

    def predict(self, batches: Batches, analysis: int, slot: int) -> Any:
        """The ensemble of time ``slot`` at the observations of one analysis."""
        return joined(
            [
                interpolate(self.array(name, slot), stencil, self.ensemble(name))
                for name, stencil in batches.stencils(analysis)
            ]
        )

    def mapped(self, functions: dict[Hashable, Any]) -> Fields:
        """These fields with some passed through a function of ``(members, ...)`` arrays."""
        changed = {}
        for name, function in functions.items():
            source = self.ds.variables[name]
            dims = [self.member, *sorted((d for d in source.dims if d != self.member), key=str)]
            data = function(members_together(arranged(source, dims)))
            changed[name] = relabelled(data, dims, source)
        return Fields(self.ds.assign(changed), self.member, self.time, self.grid)

    def seen_through(self, options: Options) -> tuple[Fields, float]:
        """The fields that are observed, and the inflation that they have had."""
        if options.operator is None:
            return self, 1.0
        factor = options.rules.inflation or 1.0
        ds = self.mapped(dict.fromkeys(self.grid.data_vars, partial(inflated, factor=factor))).ds
        derived = apply_operator(options.operator, ds, self.member)
        return Fields.of(derived, self.member, self.time), factor


def analyse(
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
    time = time_dim(ds)
    time = None if time == member else time
    prior = Fields.of(ds, member, time)
    names, count = list(prior.grid.data_vars), ds.sizes.get(time, 1)
    space, limits = options.space(prior.grid), options.limits(names)
    noises = sorted(options.noises(names).items(), key=str)
    prior = prior.mapped({name: partial(with_noise, std=std, rng=rng) for name, std in noises})
    seen, already = prior.seen_through(options)
    obs = with_coordinates(obs, seen.grid)
    table = tabulate(obs, seen.grid, options.obs_error)
    to_states(table, obs, ds, time, options.window)
    batches = Batches(table, count, space)
    correctors = {
        name: Corrector(
            None if space is None else space.places(prior.grid[name]),
            limits.get(name),
            options.rules.relaxation,
            name=str(name),
        )
        for name in names
    }
    results: dict[Hashable, list[Array]] = {name: [] for name in names}
    reports, key = [], int(rng.integers(2**63))
    for slot in bar(range(count), "enkf", progress if count > 1 else False):
        span, network = batches.span(slot), batches.network(slot)
        arguments = batches.value[span], batches.error[span], network, (key, slot), already
        weighed = later(
            partial(_weigh, options.rules, *arguments), seen.predict(batches, slot, slot)
        )
        correction, report = (later(operator.itemgetter(i), weighed) for i in range(2))
        reports.append(report)
        for name in names:
            x = prior.array(name, slot)
            if not is_lazy(x):
                prior.ensemble(name).check(census(x))
            results[name].append(correctors[name](after(x, correction), correction, network))
    variables = {name: _variable(ds, prior, name, arrays) for name, arrays in results.items()}
    result = ds.assign(variables).assign_coords(
        as_coordinates(_diagnostics(batches, reports), time)
    )
    if unlimited := ds.encoding.get("unlimited_dims"):  # stale once times are renamed to members
        result.encoding = ds.encoding | {"unlimited_dims": set(unlimited) & set(ds.dims)}
    return _summarized(result, names, member) if summary else result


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


def spread_attrs(name: Hashable, attrs: dict[Any, Any]) -> dict[Any, Any]:
    """The attributes of the spread of a variable."""
    about = f"ensemble standard deviation of {attrs.get('long_name', name)}"
    return {k: v for k, v in attrs.items() if k in ("units", "grid_mapping")} | {"long_name": about}


def _weigh(
    rules: Any,
    value: Array,
    error: Array,
    network: Any,
    seed: Any,
    already: float,
    predicted: Array,
) -> Any:
    """A task that gives the same whenever and wherever it is run."""
    rng = np.random.default_rng(seed)
    correction, report = weigh(rules, value, error, network, rng, Belief(), already, predicted)
    return shareable(correction), report


def _variable(ds: xr.Dataset, prior: Fields, name: Hashable, arrays: list[Array]) -> xr.Variable:
    source, dims = ds.variables[name], [prior.member, *prior.grid.variables[name].dims]
    if prior.time is None:
        variable = relabelled(arrays[0], dims, source)
    else:
        variable = relabelled(namespace(arrays[0]).stack(arrays), [prior.time, *dims], source)
    return chunked_like(variable, source)


def _summary(batches: Batches, *reports: Report) -> dict[str, np.ndarray]:
    innovation, variance = (np.concatenate([to_host(r[i]) for r in reports]) for i in range(2))
    inflation = np.array([float(to_host(report.inflation)) for report in reports])
    diagnostics = batches.diagnostics(0, inflation, innovation, variance)
    check_health(diagnostics)
    return diagnostics


def _diagnostics(batches: Batches, reports: list[Any]) -> dict[str, Any]:
    if batches.value.size == 0:  # known before anything is computed
        nothing = np.empty(0)
        diagnostics = batches.diagnostics(0, np.ones(batches.count), nothing, nothing)
        check_health(diagnostics)
        return diagnostics
    light = copy.copy(batches)
    light.table = []  # no task needs the grids
    summary = later(partial(_summary, light), *reports)
    if not is_deferred(summary):
        return summary
    import dask.array

    return {
        name: dask.array.from_delayed(
            summary[name], (batches.count,), int if "obs" in name else float
        )
        for name in DIAGNOSTICS
        if name != "error_ratio"
    }
