"""Many analyses of one prior, at the cost of one for each network of observations.

Where times share their network, a deterministic filter gives them all the same anomalies, and
means that differ by the Kalman gain times their innovations. So the analysis step runs once for
each network, with innovations of zero, and the gain is then applied to those of all its times.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import xarray as xr
from scipy import sparse

from xda.backend._arrays import Array, is_lazy, on_host
from xda.backend._blocks import blocks_of, later, opaque
from xda.backend._moments import anomalies_of, moments
from xda.filters._diagnostics import ObsIndex, Report, as_coordinates, spread_attrs
from xda.filters._guards import sign_checked
from xda.filters._innovations import Innovations
from xda.filters._obs_space import FilterState, ObsSpaceStep
from xda.filters._state_space import Correction, StateSpaceStep
from xda.filters._target import Target
from xda.filters._transforms import clipped
from xda.filters.auto._self_tuning import TuningEstimate
from xda.filters.offline._problem import OfflineProblem
from xda.filters.offline._run import checked_diagnostics, summarized
from xda.filters.update._formulas import METHODS, WhitenedInnovations
from xda.obs._operator import Batch
from xda.obs.timing._schedule import places_of
from xda.state._directions import turns_of
from xda.state._fields import Fields
from xda.state._layout import relabelled
from xda.state._space import GridPlaces, Places

_CHUNK = 2**23  # values of one block at many times
_VALUES = 2**22  # in the temporaries of one batch of columns


def has_fixed_gain(problem: OfflineProblem) -> bool:
    """Whether the gain and the anomalies of an analysis depend on its network alone."""
    prior, options = problem.setup.state, problem.setup.options
    if turns_of(prior) or any(observed.turn for observed in problem.observations.table):
        return False  # the way round the circle depends on the values
    if problem.observations.correlation is not None:
        return False  # times at the same places may still differ in their groups
    if problem.setup.placeless:
        return False  # the gain below is tapered by distance only
    if any(observed.heights for observed in problem.observations.table):
        return False  # stations at one place may differ in altitude, and each time has its rate
    update, method = options.update, options.update.method
    random = not isinstance(method, str) or METHODS[method].perturbed or update.rotate
    depends_on_values = (
        update.adapts or update.relaxation is None or update.screens or options.transform
    )
    several = (
        options.static is not None or options.iterations > 1 or isinstance(options.variables, dict)
    )
    masked = any(prior.wet(name) is not None for name in prior.names)
    host = on_host(prior.ds.variables[prior.names[0]].data)
    return host and not (random or depends_on_values or several or masked)


@dataclass(frozen=True)
class _SameNetwork:
    """Some of ``times`` that have one network. ``sites`` are its columns of the predictions."""

    times: np.ndarray
    batch: Batch
    sites: np.ndarray
    values: np.ndarray  # (times, observations)


def _networks(
    problem: OfflineProblem, sites: np.ndarray, start: int, end: int
) -> list[_SameNetwork]:
    observations, found = problem.observations, dict[bytes, list[int]]()
    for slot in range(start, end):
        span = observations.span(slot)
        key = sites[span].tobytes() + observations.error[span].tobytes()
        found.setdefault(key, []).append(slot)
    groups = []
    for slots in found.values():
        span = observations.span(slots[0])
        values = np.stack([observations.value[observations.span(slot)] for slot in slots])
        groups.append(
            _SameNetwork(np.array(slots) - start, observations.batch(span), sites[span], values)
        )
    return groups


@dataclass(frozen=True)
class _Networks:
    """A list that Dask does not look into."""

    groups: list[_SameNetwork]


def by_network(source: Fields, problem: OfflineProblem, summary: bool, dim: object) -> xr.Dataset:
    """The Dataset of ``source`` with the lazy analyses of ``problem`` along ``dim``."""
    import dask.array

    observations, prior, count = problem.observations, problem.prior, problem.observations.count
    places = observations.merge([places_of(observed) for observed in observations.table])
    keys = places * len(observations.table) + observations.variable
    _, firsts, sites = np.unique(keys, return_index=True, return_inverse=True)
    predicted = problem.sample(0, firsts)  # once for each place, whatever its times
    held = predicted if hasattr(predicted, "dask") else opaque(predicted)
    ds, step, rows = source.ds.copy(), problem.step(0), 2 if summary else prior.members.size
    non_negative = problem.setup.non_negative
    networks: dict[tuple[int, int], object] = {}
    priors = zip(problem.arrays(0), problem.arrays(0, inflated=False), strict=True)
    for name, target, pair in zip(problem.setup.names, step.targets, priors, strict=True):
        x = _as_lazy(pair[0])
        uninflated = x if prior is problem.uninflated else _as_lazy(pair[1]).rechunk(x.chunks)
        length = max(1, _CHUNK // (rows * math.prod(x.chunksize[1:])))
        spans = [(start, min(start + length, count)) for start in range(0, count, length)]
        # Not optimized, which would fuse the prior's tasks into a second copy of them.
        blocks, tasks = np.empty((len(spans), *x.numblocks), object), x.to_delayed(False)
        unobserved = tasks if uninflated is x else uninflated.to_delayed(False)
        for i, span in enumerate(spans):
            if span not in networks:
                networks[span] = opaque(_Networks(_networks(problem, sites, *span)))
            for index, block in blocks_of(x):
                own_target = target[block[1:]]
                work = partial(_analyses, own_target, step.obs_step, summary, name in non_negative)
                shape = span[1] - span[0], rows, *(side.stop - side.start for side in block[1:])
                task = later(work, tasks[index], unobserved[index], held, networks[span])
                blocks[(i, *index)] = dask.array.from_delayed(task, shape, x.dtype)
        data, dims = dask.array.block(blocks.tolist()), [dim, *prior.grid[name].dims]
        own = source.ds.variables[name]
        if summary:
            ds[name] = relabelled(data[:, 0], dims, own)
            ds[f"{name}_spread"] = dims, data[:, 1], spread_attrs(name, own.attrs)
        else:
            ds[name] = relabelled(data, [dim, prior.member, *dims[1:]], own)
    numbering = ObsIndex.of(observations)
    batch = Batch(observations.value, observations.error, None, observations.variable)
    reports = later(partial(_reports, numbering, step.obs_step, batch, sites), predicted)
    ds = ds.assign_coords(as_coordinates(checked_diagnostics(problem, reports), dim))
    rest = [name for name in source.names if name not in problem.setup.names]
    return summarized(ds, source, rest) if summary else ds


def _as_lazy(x: Array) -> Array:
    import dask.array

    return x if is_lazy(x) else dask.array.from_array(x, chunks=-1, name=False)


def _analyses(
    target: Target,
    obs_step: ObsSpaceStep,
    summary: bool,
    non_negative: bool,
    block: np.ndarray,
    uninflated: np.ndarray,
    predicted: np.ndarray,
    networks: _Networks,
) -> np.ndarray:
    """One block at many times: ``(times, members, ...)``, or a mean and a spread for each."""
    limits, count = target.limits, sum(group.times.size for group in networks.groups)
    state_step = StateSpaceStep([replace(target, limits=None)], threads=1)  # clipped once shifted
    x = block.reshape(len(block), -1).astype(float)
    x[:, ~np.isfinite(x).all(axis=0)] = np.nan
    result = np.empty((count, 2 if summary else len(x), x.shape[1]), block.dtype)
    for group in networks.groups:
        own = predicted[:, group.sites]
        mean, variance = moments(own)
        agreeing = group.batch._replace(value=mean)
        (correction,), _ = obs_step(agreeing, FilterState.unused(), own)
        prior = block if group.sites.size else uninflated
        (base,) = state_step([prior.astype(float)], correction, agreeing.network)
        base, shifts = base.reshape(x.shape), np.zeros((group.times.size, x.shape[1]))
        if correction.innovations is not None:
            each = Innovations.of(group.batch._replace(value=group.values), mean, variance)
            prior = target.inflated(np.nan_to_num(x), correction.inflation)
            scaled = each.normalized().T / math.sqrt(len(x) - 1)
            shifts = _mean_increments(prior, target.places, correction, scaled)
        if non_negative:
            sign_checked(target.name, base.min(axis=0) + shifts, x)
        if summary and limits is None:
            both = moments(base)
            result[group.times, 0], result[group.times, 1] = both[0] + shifts, np.sqrt(both[1])
            continue
        for time, shift in zip(group.times, shifts, strict=True):
            members = base + shift if limits is None else clipped(base + shift, limits)
            result[time] = [members.mean(0), members.std(0, ddof=1)] if summary else members
    return result.reshape(*result.shape[:2], *block.shape[1:])


def _gains(s: np.ndarray, a: np.ndarray) -> np.ndarray:
    """``S G a`` for stacks of ``S (observations, k)``. The SVD keeps the digits of sharp ones."""
    u, sigma, vt = np.linalg.svd(s, full_matrices=False)
    return (u * (sigma / (1 + sigma**2))[..., None, :]) @ (vt @ a)


def _mean_increments(
    x: np.ndarray,
    places: Places | GridPlaces | None,
    correction: Correction,
    innovations: np.ndarray,
) -> np.ndarray:
    """What the mean of ``x (k, columns)`` gains from each of ``innovations (observations, sets)``.

    They are scaled as ``d`` is in :mod:`xda.filters.update._formulas`. Returns ``(sets, columns)``.
    """
    whitened, network, anomalies = correction.innovations, correction.network, anomalies_of(x)
    assert isinstance(whitened, WhitenedInnovations)
    if network is None or places is None:
        return innovations.T @ _gains(whitened.anomalies, np.eye(len(x))) @ anomalies
    places, result = places.resolve(), np.zeros((innovations.shape[1], x.shape[1]))
    order = np.argsort(places.sites, kind="stable")
    size = max(1, _VALUES // (len(x) * network.most_candidates))
    for columns in (order[i : i + size] for i in range(0, order.size, size)):
        sites, own = np.unique(places.sites[columns], return_inverse=True)
        rows, taper = network.query(places.points[sites]).padded()
        root = np.sqrt(taper)
        s = root[..., None] * whitened.anomalies[rows]
        weights = (root[..., None] * _gains(s, np.eye(len(x))))[own] @ anomalies.T[columns, :, None]
        pointers = np.arange(columns.size + 1) * rows.shape[1]
        shape = columns.size, len(innovations)
        gain = sparse.csr_array((weights.ravel(), rows[own].ravel(), pointers), shape)
        result[:, columns] = (gain @ innovations).T
    return result


def _reports(
    index: ObsIndex, obs_step: ObsSpaceStep, batch: Batch, sites: np.ndarray, predicted: Array
) -> list[Report]:
    """The reports of all times, whose ``batch`` lies at the ``sites`` of ``predicted``."""
    factor, due = obs_step.fixed_inflation
    innovations = Innovations.of(batch, *moments(predicted)[:, sites]).inflated(due)
    cuts = np.searchsorted(index.slot, np.arange(1, index.offered.size))
    each = np.split(np.arange(sites.size), cuts)
    chosen = obs_step.chosen(TuningEstimate())
    return [
        Report(factor if rows.size else 1.0, innovations.subset(rows), chosen=chosen)
        for rows in each
    ]
