"""The axes along which ``radius="auto"`` localizes, and the sizes that a state allows on them."""

from __future__ import annotations

import math
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import replace

import numpy as np
import xarray as xr

from xda._warnings import AssumptionWarning, warn
from xda.state._coords import VERTICAL, is_numeric, meaning
from xda.state._levels import level_dim
from xda.state._space import GridPlaces, Space

_ANY = 1e30  # a size that is replaced, and that no check takes for one in other units
_VERTICALS: dict[str, float | str] = {
    "vertical": _ANY,
    "pressure": f"{_ANY} Pa",
    "depth": f"{_ANY} m",
    "height": f"{_ANY} m",
}
_SAMPLE = 2048  # cells of each variable, from which the sizes of the state are judged
# The least radius, in cells. The analysis is made at the cells, so an observation must reach all
# that it is interpolated from, which lie up to a diagonal away.
_LEAST_CELLS = 1.5


def automatic_space(
    grid: xr.Dataset, obs: xr.Dataset, names: Sequence[Hashable], began: Sequence[str | None] = ()
) -> tuple[Space, np.ndarray]:
    """The space of the variables ``names``, and the least radius on each of its axes.

    Its own radii are the extents of the state. It has a vertical axis if the observations lie at
    several levels, for only then can they tell how far their influence should reach. But a stored
    run keeps the axes that it ``began`` with, which are given by their units.
    """
    variables = [grid[name] for name in names if name in grid]
    keys = [*_verticals(grid, obs), *(_VERTICALS.items() if len(began) == 2 else ())]
    for key, size in keys:
        try:
            space = Space.of(grid, {"horizontal": _ANY, key: size}, "radius")
            places = [space.places(variable) for variable in variables]
        except ValueError:  # the state has no such levels, or is a single column
            continue
        if space.metric.radii.size != 2 or not (layer := max(map(_layer, places))):
            continue
        if not began or space.units == list(began):
            return _measured(space, places, [layer])
        if len(began) == 1:
            warn(
                "The stored run began without observations at several levels, so radius='auto' "
                "has no vertical radius in it. For one, go on from its last analysis in another "
                "store.",
                AssumptionWarning,
            )
            break
    space = Space.of(grid, _ANY, "radius")
    return _measured(space, [space.places(variable) for variable in variables], [])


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
                yield kind, _VERTICALS[kind]
            yield "vertical", _ANY


def _measured(
    space: Space, places: list[GridPlaces], layer: list[float]
) -> tuple[Space, np.ndarray]:
    """``space`` with the diagonals of the box around ``places`` as radii, and the least radii."""
    table = np.concatenate(
        [space.points([_sample(v, p.site_shape) for v in p.values]) for p in places]
    )
    sides = np.nan_to_num(np.fmax.reduce(table) - np.fmin.reduce(table))
    extents = np.sqrt(np.add.reduceat(sides**2, space.metric.starts[:-1]))
    largest = max(places, key=lambda each: math.prod(each.site_shape))
    least = np.array([_cell(largest, len(layer)), *layer]) * _LEAST_CELLS
    extents = np.where(extents > 0, extents, 1.0)  # a single site, which any radius serves
    return replace(space, metric=space.metric._replace(radii=extents)), np.maximum(
        least, extents / 1e9
    )


def _sample(values: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    cells = np.random.default_rng(0).integers(math.prod(shape), size=_SAMPLE)
    return np.broadcast_to(values, shape).flat[cells]


def _layer(places: GridPlaces) -> float:
    """The usual step between levels, which is along the dimension on which they change most."""
    levels = places.values[-1]
    steps = (abs(np.diff(levels, axis=axis)) for axis in range(levels.ndim))
    known = [sample[sample > 0] for sample in (_sample(s, s.shape) for s in steps if s.size)]
    return max((float(np.median(each)) for each in known if each.size), default=0.0)


def _cell(places: GridPlaces, verticals: int) -> float:
    """The usual distance from a cell to the farthest of its neighbours, on any grid or mesh."""
    from scipy.spatial import KDTree

    across = places.values[: len(places.values) - verticals]
    points = places.space.points(across)
    if len(points := points[np.isfinite(points).all(axis=1)]) < 2:
        return 0.0
    tree = KDTree(points, balanced_tree=False, compact_nodes=False)  # the quickest to build
    some = points[np.random.default_rng(0).integers(len(points), size=256)]
    return float(np.median(tree.query(some, [min(2 * len(across) + 1, len(points))])[0]))
