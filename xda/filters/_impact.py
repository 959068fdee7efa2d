"""What each observed variable contributes to an analysis: counts and degrees of freedom.

The degrees of freedom for signal are the trace of ``H K`` (Cardinali et al. 2004). With ``S`` as
in :mod:`xda.filters.update._formulas`, that matrix is similar to ``S (I + S^T S)^-1 S^T``, whose
diagonal is each observation's share. A local filter has one such matrix at each site.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterator, Mapping
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import xarray as xr

from xda._warnings import DataWarning, XdaWarning, warn
from xda.backend._arrays import Array, like, memory_budget, namespace, take, to_host
from xda.backend._blocks import Block, Deferred, is_deferred, later, map_blocks
from xda.filters._obs_space import FilterState, ObsSpaceStep
from xda.filters._options import Options
from xda.filters.offline._problem import OfflineProblem
from xda.filters.oi._state import as_ensemble, one_member, prepared
from xda.filters.update._formulas import WhitenedInnovations
from xda.filters.update._tiles import Tiling
from xda.obs._network import Network
from xda.obs._observed import as_dataset
from xda.obs._operator import Batch
from xda.state._coords import MEMBER, ensemble_dim, find_member_dim, is_vertical
from xda.state._diagnostics import without_diagnostics
from xda.state._fields import Fields
from xda.state._levels import varying
from xda.state._neighbours import Neighbours
from xda.state._space import GridPlaces

_ABOUT = {"count": "observations", "dfs": "degrees of freedom for signal"}
_SHARP = 1e8  # the trace of S^T S from which on an inverse loses half its digits


class Signal(NamedTuple):
    """The observations that an analysis uses: ``S``, the number of their variable, their places."""

    anomalies: Array
    variable: np.ndarray
    network: Network | None


def _diagonals(s: Array) -> Array:
    """The diagonal of ``H K`` for each ``S`` of a stack ``(sites, observations, members)``."""
    xp, (count, k) = namespace(s), s.shape[1:]
    turned = xp.matrix_transpose(s)
    if to_host(xp.max(xp.sum(s * s, axis=(1, 2)))) > _SHARP:
        u, sizes, _ = xp.linalg.svd(s, full_matrices=False)
        return xp.sum(u * u * (sizes**2 / (1 + sizes**2))[:, None, :], axis=-1)
    if count < k:  # the same diagonal from the smaller matrix
        return 1 - xp.linalg.diagonal(xp.linalg.inv(s @ turned + like(np.eye(count), s)))
    return xp.sum(s @ xp.linalg.inv(turned @ s + like(np.eye(k), s)) * s, axis=-1)


def _shares(s: Array, neighbours: Neighbours) -> np.ndarray:
    """The diagonal of ``H K`` at each site, as a value for each of ``neighbours.nearby``."""
    xp, k, (starts, nearby, taper) = namespace(s), s.shape[1], neighbours
    counts, shares = np.diff(starts), np.empty(nearby.size)
    for count in np.unique(counts[counts > 0]).tolist():
        alike, size = np.flatnonzero(counts == count), memory_budget(s) // (128 * k * count) or 1
        for sites in (alike[i : i + size] for i in range(0, alike.size, size)):
            pairs = starts[sites, None] + np.arange(count)
            local = xp.reshape(take(s, nearby[pairs].ravel(), 0), (*pairs.shape, k))
            shares[pairs] = to_host(_diagonals(local * like(np.sqrt(taper[pairs])[..., None], s)))
    return np.maximum(shares, 0)


def _pairs(
    signal: Signal, points: np.ndarray
) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """Tile by tile: each pair of one of ``points`` and an observation in reach, and its share."""
    assert signal.network is not None
    tiling = Tiling(points, np.arange(len(points)), signal.network, host=True)
    for tile in map(tiling.tile, tiling.parts):
        sites = np.repeat(tile.columns, np.diff(tile.neighbours.starts))
        yield sites, tile.neighbours.nearby, _shares(signal.anomalies, tile.neighbours)


def _total(variable: int, signal: Signal) -> np.ndarray:
    """The count and the degrees of freedom of one observed variable.

    Each observation has the share that it has in the analysis at its own place.
    """
    own = np.flatnonzero(signal.variable == variable)
    if signal.network is None or not own.size:
        shares = _shares(signal.anomalies, Neighbours.everything(signal.variable.size))
        return np.array([own.size, shares[own].sum()])
    pairs = _pairs(signal, signal.network.points[own])
    return np.array([own.size, sum(shares[own[at] == rows].sum() for at, rows, shares in pairs)])


def _local_maps(variable: int, places: GridPlaces, land: Array, signal: Signal) -> Array:
    """The two maps of one block, added to ``land (2, *block)``, which is NaN there and else 0."""
    wet = np.flatnonzero(to_host(land[0, ...]) == 0)
    maps = np.zeros((2, land.size // 2))
    if wet.size and variable in signal.variable:
        for sites, rows, shares in _pairs(signal, places.points[wet]):
            own = signal.variable[rows] == variable
            np.add.at(maps[0], wet[sites[own]], 1.0)
            np.add.at(maps[1], wet[sites[own]], shares[own])
    return land + like(maps.reshape(land.shape), land)


def _level_maps(land: Array, total: np.ndarray) -> Array:
    """The same for a global analysis, which is alike everywhere."""
    return land + like(total.reshape(2, *[1] * (land.ndim - 1)), land)


def _changed(problem: OfflineProblem, variable: int) -> Hashable:
    """In whose analysis an observed ``variable`` counts: its own, if it may change that."""
    observations, rules = problem.observations, problem.setup.options.variables
    own, allowed = observations.quantities[variable], problem.setup.names
    if isinstance(rules, Mapping):
        allowed = list(rules.get(observations.names[variable], allowed))
    if own in allowed or not allowed:
        return own
    return max(allowed, key=lambda name: problem.prior.grid[name].ndim)


def _mapped(problem: OfflineProblem, variable: int) -> tuple[Fields, Hashable]:
    """The field on whose grid the maps of an observed ``variable`` lie."""
    seen, own = problem.compared[0], problem.observations.quantities[variable]
    by_row = not set(seen.grid[own].dims) <= set(problem.prior.grid.dims)  # of an operator
    if by_row and (changed := _changed(problem, variable)) in problem.setup.names:
        return problem.prior, changed
    return seen, own


def _maps(
    problem: OfflineProblem,
    slot: int,
    variable: int,
    signal: Deferred[Signal],
    total: Deferred[Array],
) -> xr.Variable:
    """The two maps of an observed ``variable``, along the dimension ``_map``."""
    seen, name = _mapped(problem, variable)
    moment = min(slot, seen.ds.sizes.get(seen.time, 1) - 1)
    x, grid = seen.array(name, moment), seen.grid[name]
    places = None if problem.setup.space is None else problem.setup.space.places(grid, moment)
    xp, shape = namespace(x), grid.shape if places is None else places.site_shape
    alike = tuple(axis for axis, size in enumerate(shape) if size < grid.shape[axis])
    wet = xp.any(xp.all(xp.isfinite(x), axis=0), axis=alike, keepdims=True)
    land = xp.broadcast_to(xp.where(wet, like(0.0, x), like(np.nan, x))[None, ...], (2, *shape))

    def work(block: Block) -> Callable[..., Array]:
        return _level_maps if places is None else partial(_local_maps, variable, places[block[1:]])

    maps = map_blocks(land, work, total if places is None else signal)
    return xr.Variable(["_map", *grid.dims], maps).isel({grid.dims[axis]: 0 for axis in alike})


def _signal(obs_step: ObsSpaceStep, batch: Batch, predicted: Array) -> Signal:
    """What the analysis step would use of ``batch``."""
    (correction,), (report, _) = obs_step(batch, FilterState.unused(), predicted)
    if not isinstance(correction.innovations, WhitenedInnovations):
        return Signal(np.empty((0, 1)), batch.variable, None)
    (group,), used = obs_step.groups, to_host(report.innovations.used)
    rows = np.flatnonzero(used if group is None else used & np.isin(batch.variable, list(group)))
    network = correction.network and correction.network.subset(rows)
    return Signal(take(correction.innovations.anomalies, rows, 0), batch.variable[rows], network)


def _prior(ds: xr.Dataset, options: Options) -> tuple[Fields, Options]:
    """The ensemble whose covariance an analysis of ``ds`` would use."""
    if options.update.adapts:
        raise ValueError("In impact, inflation must be a number, a dict or a field.")
    member = options.member_dim if options.member_dim in ds.dims else find_member_dim(ds, None)
    if member is None and options.static is None and options.member_dim is None:
        raise ValueError(
            "The Dataset has no member dimension, and impact needs a covariance. Name the "
            "dimension with member_dim=, or pass past states as static=."
        )
    if options.static is None or ds.sizes.get(member, 1) > 1:
        return Fields.of(ds, ensemble_dim(ds, options.member_dim)), options
    if options.static_weight is not None:
        warn(
            "static_weight= is ignored, as a single state has no covariance to blend static= with.",
            XdaWarning,
        )
    ds, options = one_member(ds, options)
    return as_ensemble(Fields.of(ds, MEMBER), options)


def impact(ds: xr.Dataset, obs: xr.Dataset, *, times: object, **given: object) -> xr.Dataset:
    """The maps and the totals of each observed variable, lazy if ``ds`` is."""
    prior, options = _prior(without_diagnostics(ds), Options.checked(**given))
    problem = prepared(prior, as_dataset(obs), options, times)
    if problem.setup.placeless and problem.setup.space is None:
        raise ValueError(
            "impact maps what observations do at each place, and with radius='auto' these have "
            "none. Leave radius out."
        )
    observations, time = problem.observations, problem.prior.time
    names, dims = observations.names, [time] if time is not None else []
    maps: list[list[xr.Variable]] = [[] for _ in names]
    totals, obs_step = [], problem.setup.obs_step(observations, {})
    for slot, (entries, predicted) in enumerate(problem.predictions()):
        for i in range(len(names)):
            own_step = replace(obs_step, groups=[options.observed_by(_changed(problem, i), names)])
            signal = later(partial(_signal, own_step, observations.batch(entries)), predicted)
            totals.append(later(partial(_total, i), signal))
            maps[i].append(_maps(problem, slot, i, signal, totals[-1]))
    taken = any("variable" in own[0].dims for own in maps) or "variable" in ds.dims
    along = "observed_variable" if taken else "variable"
    result = xr.Dataset(coords={along: [str(name) for name in names]})
    table = _table(totals).reshape(*[-1] * len(dims), len(names), 2)
    for row, (kind, about) in enumerate(_ABOUT.items()):
        attrs = {"long_name": about, "units": "1"}
        result[kind] = [*dims, along], table[..., row], attrs
        for name, own in zip(names, maps, strict=True):
            both = xr.Variable.concat(own, time) if dims else own[0]
            result[f"{name}_{kind}"] = both[{"_map": row}]
            result[f"{name}_{kind}"].attrs = attrs | {"long_name": f"{name}: local {about}"}
    result["count"] = result["count"].astype(int)
    return result.assign_coords(_coordinates(problem, result) | dict(_levels(problem)))


def _checked_table(*totals: np.ndarray) -> np.ndarray:
    if not (table := np.stack(totals))[:, 0].any():
        warn("No observation would be used. See why with ds.da.departures(obs).", DataWarning)
    return table


def _table(totals: list[Deferred[np.ndarray]]) -> Array:
    """``totals`` as rows, in a lazy array if they are tasks."""
    if not is_deferred(table := later(_checked_table, *totals)):
        return table
    import dask.array

    return dask.array.from_delayed(table, (len(totals), 2), float)


def _coordinates(problem: OfflineProblem, result: xr.Dataset) -> dict[Hashable, xr.Variable]:
    """The prior's coordinates that fit ``result``, with the true positions of its cells."""
    sources = problem.prior.ds, problem.prior.grid, problem.compared[0].grid
    known = {name: coord for source in sources for name, coord in source.coords.variables.items()}
    return {
        name: xr.Variable(coord.dims, coord.data, coord.attrs)
        for name, coord in known.items()
        if set(coord.dims) <= set(result.dims) and name not in result.variables
    }


def _levels(problem: OfflineProblem) -> Iterator[tuple[Hashable, xr.Variable]]:
    """The mean levels of the maps that follow the terrain, as the result lacks their terms."""
    if problem.setup.space is None or not problem.setup.space.moving:
        return
    for variable, observed in enumerate(problem.observations.names):
        seen, name = _mapped(problem, variable)
        found = (varying(seen.grid[name], c) for c in problem.setup.space.coords if is_vertical(c))
        for levels in filter(None, found):
            moments = range(seen.ds.sizes.get(seen.time, 1))
            means = [seen.columns.mean(levels, name, moment) for moment in moments]
            values = means[0] if seen.time is None else xr.Variable.concat(means, str(seen.time))
            values = values.transpose(..., *seen.grid[name].dims, missing_dims="ignore")
            values.attrs = levels.coord.attrs
            yield f"{observed}_{levels.coord.name}", values
