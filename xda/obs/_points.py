"""Where observations lie in the space of a radius. What a row does not say, its cells do."""

from __future__ import annotations

import math

import numpy as np
import xarray as xr

from xda.obs._locate import Probe
from xda.state._coords import is_vertical, unit_vectors
from xda.state._levels import COLUMNS, is_parametric
from xda.state._positions import from_vectors
from xda.state._space import Space
from xda.state._staggering import partner
from xda.state._vertical import Vertical


def points(
    space: Space, rows: xr.Dataset, grid: xr.DataArray, probe: Probe, moments: np.ndarray
) -> np.ndarray:
    """The table of places of ``rows``, which observe ``grid`` at the times ``moments``."""
    own = space.coordinates(
        rows.drop_vars(_other_levels(space, rows, grid)) if space.moving else rows
    )
    values = [np.broadcast_to(np.nan if c is None else c.values, moments.shape) for c in own]
    if not (lacking := [i for i, coord in enumerate(own) if coord is None]):
        return space.points(values)
    values, moments = [value.astype(float) for value in values], moments * space.moving
    for moment in np.unique(moments).tolist():
        which = np.flatnonzero(moments == moment)
        found = _of_cells(space, grid, probe, which, moment)
        for i in lacking:
            values[i][which] = found[i]
    return space.points(values)


def _other_levels(space: Space, rows: xr.Dataset, grid: xr.DataArray) -> list[str]:
    """The rows' levels that only the state can relate to the space, such as a model level."""
    axes = [Vertical(coord) for coord in space.coords if is_vertical(coord)]

    def differs(coord: xr.DataArray) -> bool:
        own, theirs = Vertical(coord), grid.coords.get(coord.name, coord)
        if own.kind == "level" or is_parametric(theirs):
            return all(axis.name != own.name for axis in axes)
        return own.kind == "height" and all(axis.above_ground != own.above_ground for axis in axes)

    return [str(name) for name, c in rows.coords.items() if is_vertical(c) and differs(c)]


def _of_cells(
    space: Space, grid: xr.DataArray, probe: Probe, which: np.ndarray, moment: int
) -> list[np.ndarray]:
    """Where the rows ``which`` lie along each coordinate, from the cells around them."""
    cells, (index, weights) = space.cell_coordinates(grid, moment), probe.stencil.rows(which)
    nearest = np.take_along_axis(index, weights.argmax(1)[:, None], 1)[:, 0]
    flat = [xr.Variable((), np.nan) if c is None else c for c in cells]
    tables = [coord.set_dims(grid.sizes).values.flat for coord in flat]
    found = [table[nearest] for table in tables]
    if space.metric.sphere and cells[0] is not None and cells[1] is not None:
        corners = np.nan_to_num(unit_vectors(tables[0][index], tables[1][index]))
        found[:2] = from_vectors((corners * weights[..., None]).sum(axis=1))
    if probe.coord is None or probe.level is None:
        return found
    # The rows were placed by one quantity, say a height, and distance counts in another.
    columns = grid.encoding[COLUMNS]
    levels = columns.matching(probe.coord, grid)
    dim = partner(levels.dim, grid.dims)
    stride = math.prod(grid.shape[grid.dims.index(dim) + 1 :])
    column = nearest[:, None] + stride * np.arange(grid.sizes[dim])
    nodes = columns.mean(levels, grid.name, moment).set_dims(grid.sizes).values.flat[column]
    for i in (i for i, coord in enumerate(flat) if dim in coord.dims):
        found[i] = _across(nodes, tables[i][column], probe.level[which])
    return found


def _across(nodes: np.ndarray, values: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Linear interpolation in each row of monotonic ``nodes``, whose ends hold beyond them."""
    if nodes.shape[1] == 1:
        return values[:, 0]
    shares = (points[:, None] - nodes[:, :-1]) / np.diff(nodes)
    outside = (np.abs(shares - 0.5) - 0.5) * np.abs(np.diff(nodes))  # negative within a pair
    rows, first = np.arange(len(points)), np.nan_to_num(outside, nan=np.inf).argmin(axis=1)
    share = np.clip(shares[rows, first], 0, 1)
    return (1 - share) * values[rows, first] + share * values[rows, first + 1]
