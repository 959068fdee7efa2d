"""The axes along which ``radius="auto"`` localizes."""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import replace

import numpy as np
import xarray as xr

from xda.state._coords import VERTICAL, is_numeric, meaning
from xda.state._levels import level_dim
from xda.state._space import Space

_CELLS = 4096  # of each variable, from which the extent of the state is judged


def automatic_space(grid: xr.Dataset, obs: xr.Dataset, names: Sequence[Hashable]) -> Space:
    """The space of the variables ``names``, with the extent of the state as each radius.

    It has a vertical axis if the observations lie at several levels, for only then can they
    tell how far their influence should reach.
    """
    for key, size in _verticals(grid, obs):
        try:
            space = _measured(
                Space.of(grid, {"horizontal": 1e30, key: size}, "radius"), grid, names
            )
        except ValueError:  # the state has no such levels, or is a single column
            continue
        if len(space.units) == 2 and space.metric.radii.all():
            return space
    return _measured(Space.of(grid, 1e30, "radius"), grid, names)


def _verticals(grid: xr.Dataset, obs: xr.Dataset) -> Iterator[tuple[str, float | str]]:
    """Keys of a radius, with any size, that may serve as the vertical of ``obs``; best first."""
    layered = {n for n, v in grid.items() if (dim := level_dim(v)) and v.sizes[dim] > 1}
    observed = set(obs.data_vars) & set(grid.data_vars)
    if not (layered & observed if observed else layered):  # a station's height is no level
        return
    for name, variable in obs.variables.items():
        kind = meaning(name, variable.attrs)
        if kind in VERTICAL and is_numeric(obs[name]) and variable.min() < variable.max():
            if kind != "level":
                yield kind, "1e30 Pa" if kind == "pressure" else "1e30 m"
            yield "vertical", 1e30


def _measured(space: Space, grid: xr.Dataset, names: Sequence[Hashable]) -> Space:
    """``space`` with the diagonal of the box around the cells as the radius on each axis."""
    points = []
    for places in (space.places(grid[name]) for name in names if name in grid):
        cells = np.random.default_rng(0).integers(
            np.prod(places.site_shape, dtype=int), size=_CELLS
        )
        values = (np.broadcast_to(each, places.site_shape).flat[cells] for each in places.values)
        points.append(space.points(list(values)))
    table = np.concatenate(points)
    sides = np.nan_to_num(np.fmax.reduce(table) - np.fmin.reduce(table))
    extents = np.sqrt(np.add.reduceat(sides**2, space.metric.starts[:-1]))
    return replace(space, metric=space.metric._replace(radii=extents))
