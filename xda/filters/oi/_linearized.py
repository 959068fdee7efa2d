"""Observations beside a single state, with the operator ``H`` as weights on its cells."""

from __future__ import annotations

import math
from collections.abc import Hashable, Mapping
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import xarray as xr
from scipy import sparse

from xda.backend._arrays import Array, like, to_host
from xda.backend._blocks import Deferred, later
from xda.filters._lapse_rate import Lapse, at_stations
from xda.filters.oi._covariance import ALTITUDE
from xda.obs._heights import pressure_ratio
from xda.obs._locate import Probe
from xda.obs._observed import Observed
from xda.obs._operator import Batch, Entries, Observations
from xda.obs._sampling import Members, interpolate, read_probe
from xda.obs._stencil import LEAST_WET, Stencil
from xda.state._coords import is_numeric, meaning, plane_axis, values_as
from xda.state._fields import Fields
from xda.state._staggering import partner


class Linearized(NamedTuple):
    """The observations of one variable in one analysis, with ``H`` as a sparse matrix.

    Attributes
    ----------
    where : numpy.ndarray
        Their indices among all observations of the analysis.
    batch, predicted : Batch and numpy.ndarray
        The observations, and the state at them, which is NaN on land.
    weights, cells : sparse array (observations, cells) and numpy.ndarray
        ``H``, on the cells with these flat indices.
    moved : dict
        For a state at a list of sites, the coordinates of the observation that each of ``cells``
        serves. Its error is that at the observation's own place, so the other sites have no say.
    lapse : Lapse
        That of all observations of the analysis.
    """

    where: np.ndarray
    batch: Batch
    predicted: np.ndarray
    weights: sparse.csr_array
    cells: np.ndarray
    moved: Mapping[Hashable, np.ndarray]
    lapse: Lapse


def linearized(
    state: Fields,
    moment: int,
    observations: Observations,
    entries: Entries,
    predicted: Deferred[Array],
) -> Deferred[dict[Hashable, Linearized]]:
    """The observations ``entries`` of each variable of ``state``, which has ``predicted`` them."""
    found: dict[Hashable, list[tuple[np.ndarray, Deferred[Stencil], dict]]] = {}
    for observed, rows, where in observations.by_variable(entries):
        if rows.size:
            stencil = _stencil(state, moment, observed, rows)
            found.setdefault(observed.grid.name, []).append(
                (where, stencil, _own_places(observed, rows))
            )
    each, batch = [], observations.batch(entries)
    carried = later(partial(at_stations, batch, members=1), predicted)
    for parts in found.values():
        wheres, stencils, places = zip(*parts, strict=True)
        where, shared = np.concatenate(wheres), set.intersection(*map(set, places))
        moved = {key: np.concatenate([own[key] for own in places]) for key in shared}
        work = partial(_of_variable, where, batch.subset(where), moved)
        each.append(later(work, carried, *stencils))
    return later(partial(_by_name, list(found)), *each)


def _own_places(observed: Observed, rows: np.ndarray) -> dict[Hashable, np.ndarray]:
    """The horizontal coordinates and the altitude of ``rows``, if they lie off the cells."""
    if not observed.forward.probes[0].off_cells:
        return {}
    found: dict[Hashable, np.ndarray] = {}
    if observed.heights is not None:
        found[ALTITUDE] = observed.heights.altitude
    for name, coord in observed.grid.coords.items():
        horizontal = meaning(name, coord.attrs) in ("lat", "lon") or plane_axis(coord)
        if (
            horizontal
            and is_numeric(coord)
            and (own := values_as(observed.rows, coord)) is not None
        ):
            found[name] = np.broadcast_to(own.values, observed.value.shape)
    return {name: values[rows].astype(float) for name, values in found.items()}


def _by_name(names: list[Hashable], *each: Linearized) -> dict[Hashable, Linearized]:
    return dict(zip(names, each, strict=True))


def _of_variable(
    where: np.ndarray,
    batch: Batch,
    moved: dict[Hashable, np.ndarray],
    carried: tuple[Array, Lapse],
    *stencils: Stencil,
) -> Linearized:
    counts = np.concatenate([np.count_nonzero(each.weights, axis=1) for each in stencils])
    terms, cells = (np.concatenate([s[i][s.weights != 0] for s in stencils]) for i in (1, 0))
    if moved:  # each term gets a cell of its own
        moved, columns = {k: np.repeat(v, counts) for k, v in moved.items()}, np.arange(cells.size)
    else:
        cells, columns = np.unique(cells, return_inverse=True)
    starts = np.append(0, np.cumsum(counts))
    weights = sparse.csr_array((terms, columns, starts), (where.size, cells.size))
    predicted = np.where(counts > 0, to_host(carried[0])[0, where], np.nan)
    return Linearized(where, batch, predicted, weights, cells, moved, carried[1])


def _stencil(state: Fields, moment: int, observed: Observed, rows: np.ndarray) -> Deferred[Stencil]:
    """How ``rows`` change with the cells of their variable, given its land and its levels."""
    probe, grid = observed.forward.probes[0], observed.grid
    if "across" in observed.forward.known:
        raise ValueError(
            f"The observations of {observed.name!r} point another way than the grid, so they take "
            "two variables, which std= treats one by one. Turn them to the grid, or pass static=."
        )
    stencil, x = probe.stencil.rows(rows), state.array(probe.name, moment)
    corners = Stencil(stencil.cells.reshape(-1, 1), np.ones((stencil.cells.size, 1)))
    if probe.level is None:
        stride, found = 0, interpolate(x, corners, Members(probe.name, state.members))
    else:  # reading the numbers of the levels tells between which two each corner lies
        assert probe.coord is not None
        levels = state.columns.matching(probe.coord, grid)
        assert levels is not None
        axis = grid.dims.index(partner(levels.dim, grid.dims))
        stride = math.prod(grid.shape[axis + 1 :])
        numbers = np.arange(1.0, grid.shape[axis] + 1).reshape(-1, *[1] * (grid.ndim - axis - 1))
        at = np.repeat(probe.level[rows], stencil.cells.shape[1])
        each = Probe(probe.name, corners, probe.coord, at)
        numbered = _holding(state, probe.name, 0 * x + like(numbers, x))
        found = read_probe(numbered, each, np.arange(at.size), moment)
    ends = []
    if probe.exner:  # a kelvin of potential temperature is not one of temperature
        ends = [read_probe(_holding(state, probe.name, x + k), probe, rows, moment) for k in (0, 1)]
    return later(partial(_weights, stencil, stride, pressure_ratio(observed)[rows]), found, *ends)


def _holding(state: Fields, name: Hashable, x: Array) -> Fields:
    """``state`` with the same levels, and with ``x`` as the variable ``name`` at every time."""
    variable = xr.Variable([state.member, *state.grid[name].dims], x)
    changed = replace(state, ds=state.ds.assign({name: variable}))
    vars(changed)["columns"] = state.columns
    return changed


def _weights(
    stencil: Stencil, stride: int, ratio: np.ndarray, found: Array, *ends: Array
) -> Stencil:
    """``stencil`` on the corners at which a value was ``found``: with a ``stride``, a level."""
    values = to_host(found).reshape(stencil.cells.shape)
    weights = np.where(np.isnan(values), 0.0, stencil.weights)
    weights /= np.maximum(weights.sum(axis=1, keepdims=True), LEAST_WET)
    weights *= ratio[:, None]
    if ends:
        weights *= np.nan_to_num(to_host(ends[1] - ends[0])).T
    if not stride:
        return Stencil(stencil.cells, weights)
    share, level = np.modf(np.nan_to_num(values - 1).round(9))
    cells = stencil.cells + stride * level.astype(int)
    return Stencil(
        np.hstack([cells, cells + stride]), np.hstack([weights * (1 - share), weights * share])
    )
