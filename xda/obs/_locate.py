"""Where observations lie on the grid of a state variable, from coordinates alone."""

from __future__ import annotations

import math
from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr

from xda._checks import listed, warn
from xda.obs._stencil import Stencil, on_line, on_mesh
from xda.state._coords import VERTICAL, find, is_vertical, meaning
from xda.state._matching import (
    counterpart,
    degrees,
    is_identifier,
    is_numeric,
    period,
    plane_axis,
    unit_vectors,
    values_as,
)
from xda.state._vertical import LAYER, Vertical

ROW = "_row"
_NEARBY = 2.0  # degrees


@dataclass
class Locator:
    """Finds ``rows`` of observations on ``grid``, one state variable at one time.

    Attributes
    ----------
    unplaced : numpy.ndarray
        After :meth:`stencil`, the rows whose position is missing or impossible.
    """

    grid: xr.DataArray
    rows: xr.Dataset
    count: int

    def __post_init__(self) -> None:
        self.unplaced = np.zeros(self.count, dtype=bool)
        shape = self.grid.shape
        self._strides = {dim: math.prod(shape[i + 1 :]) for i, dim in enumerate(self.grid.dims)}

    def stencil(self) -> Stencil:
        """The weights of each row on the flat cells of the grid."""
        stencil = Stencil(np.zeros((self.count, 1), dtype=np.intp), np.ones((self.count, 1)))
        dims = sorted(self.grid.dims, key=str)
        self._check_the_place()
        if (pair := self._horizontal_pair()) is not None:
            first, second = pair
            covered = {*first.dims, *second.dims}
            separable = first.ndim == second.ndim == 1 and len(covered) == 2
            part = self._on_lat_lon(*pair) if separable else self._on_mesh(*pair)
            stencil, dims = part.compact(), [dim for dim in dims if dim not in covered]
        for dim in dims:
            if (coord := self._coordinate_of(dim)) is not None:
                part = self._on_axis(coord, self._values(coord))
                stencil = stencil.across(part.compact())
        return Stencil(stencil.cells, stencil.weights * self._at_the_level()[:, None])

    def _values(self, coord: xr.DataArray) -> np.ndarray:
        """The position of each row along ``coord``."""
        variable = values_as(self.rows, coord)
        assert variable is not None
        values = np.broadcast_to(variable.values, self.count)
        if not is_numeric(coord):
            return values
        meant, values = meaning(coord.name, coord.attrs), values.astype(float)
        low, high = {"lat": (-90.0001, 90.0001), "lon": (-360, 720)}.get(str(meant), (-1e30, 1e30))
        possible = (values >= low) & (values <= high)
        self.unplaced |= ~possible
        return np.where(possible, values, 0.0)

    def _horizontal_pair(self) -> tuple[xr.DataArray, xr.DataArray] | None:
        """Latitude and longitude, or else the x and y of a mesh."""
        grid = self.grid
        names = [find(grid, "lat"), find(grid, "lon")]
        spread = [c for name, c in grid.coords.items() if name not in grid.dims and is_numeric(c)]
        planar = [next((c.name for c in spread if plane_axis(c) == axis), None) for axis in "xy"]
        for pair in (names, planar):
            coords = [grid[name] for name in pair if name is not None and grid[name].ndim]
            found = len(coords) == 2 and all(counterpart(self.rows, c) is not None for c in coords)
            if found and (pair is names or set(coords[0].dims) & set(coords[1].dims)):
                return coords[0], coords[1]
        return None

    def _coordinate_of(self, dim: Hashable) -> xr.DataArray | None:
        """The coordinate by which rows are found along ``dim``; None if it has one entry."""
        own = [c for c in self.grid.coords.values() if c.dims == (dim,)]
        distinct = [c for c in own if c.name == dim or pd.Index(c.values).is_unique]
        usable = [c for c in distinct if counterpart(self.rows, c) is not None]
        # One of a station's latitude and longitude does not say which station is meant.
        if sum(meaning(c.name, c.attrs) in ("lat", "lon") for c in own) > 1:
            usable = [c for c in usable if meaning(c.name, c.attrs) not in ("lat", "lon")]
        if usable:
            physical = [c for c in usable if meaning(c.name, c.attrs) not in (None, "level")]
            exact = [c for c in physical or usable if c.name in self.rows.coords]
            return min(exact or physical or usable, key=lambda c: c.name != dim)
        if self.grid.sizes[dim] == 1:
            return None
        along = [name for name, c in self.grid.coords.items() if dim in c.dims]
        remedy = (
            f"Give them {listed(along)} with rename or assign_coords"
            if along
            else f"Label both with assign_coords({dim}=...), as nothing is matched by position"
        )
        vertical = [n for n in along if is_vertical(self.grid[n])]
        if vertical and find(self.rows, *VERTICAL) is not None:
            remedy = f"Give {vertical[0]!r} its units, or interpolate model levels in an operator"
        elif not vertical and find(self.rows, "lat") and not find(self.grid, "lat"):
            remedy = "Add the latitude and longitude of each cell to the state with assign_coords"
        raise ValueError(
            f"The observations of {self.grid.name!r} have no coordinate that matches the state's "
            f"dimension {dim!r} (they have {listed(self.rows.coords)}). {remedy}, or select one "
            f"{dim} of the state."
        )

    def _on_axis(self, coord: xr.DataArray, points: np.ndarray) -> Stencil:
        stride = self._strides[coord.dims[0]]
        if is_identifier(coord):
            if not (labels := pd.Index(coord.values)).is_unique:
                raise ValueError(f"The labels of {coord.name!r} repeat. Use drop_duplicates.")
            cells = labels.get_indexer(pd.Index(points))[:, None]
            return Stencil(np.maximum(cells, 0) * stride, (cells >= 0).astype(float))
        meant = meaning(coord.name, coord.attrs)
        values = degrees(coord) if meant in ("lat", "lon") else coord.values.astype(float)
        if not np.isfinite(values).all():
            raise ValueError(f"The state's coordinate {coord.name!r} has NaN. Drop those entries.")
        if length := period(coord):
            nodes, order, points = _unrolled(values, points, length, "period" in coord.attrs)
        else:
            nodes, order = np.unique(values, return_index=True)
        cells, weights = on_line(nodes, points, _margins(nodes, coord))
        return Stencil(order[cells] * stride, weights)

    def _on_lat_lon(self, lat: xr.DataArray, lon: xr.DataArray) -> Stencil:
        """Bilinear weights. Beyond the last row of a global grid, the next lies over the pole."""
        lats, lons = self._values(lat), self._values(lon)
        north_south, east_west = self._on_axis(lat, lats), self._on_axis(lon, lons)
        stencil, nodes = north_south.across(east_west), degrees(lat)
        if nodes.size < 2 or not _is_global(np.unique(degrees(lon) % 360), 360):
            return stencil
        for sign in (1, -1):
            before, last = np.argsort(sign * nodes)[-2:]
            gap, beyond = 90 - sign * nodes[last], np.flatnonzero(sign * (lats - nodes[last]) > 0)
            if beyond.size and 0 < gap <= 1.01 * abs(nodes[last] - nodes[before]):
                over = (sign * (lats[beyond] - nodes[last]) / (2 * gap))[:, None]
                near, far = east_west.rows(beyond), self._on_axis(lon, lons[beyond] + 180)
                row = last * self._strides[lat.dims[0]]
                stencil.cells[beyond] = row + np.hstack([near.cells, far.cells])
                stencil.weights[beyond] = np.hstack([(1 - over) * near.weights, over * far.weights])
        return stencil

    def _on_mesh(self, first: xr.DataArray, second: xr.DataArray) -> Stencil:
        sphere = meaning(first.name, first.attrs) == "lat"
        dims = sorted({*first.dims, *second.dims}, key=str)
        sizes = {dim: self.grid.sizes[dim] for dim in dims}
        pair = [
            xr.Variable(c.dims, degrees(c) if sphere else c.values.astype(float))
            .set_dims(sizes)
            .values
            for c in (first, second)
        ]
        targets = [self._values(first), self._values(second)]
        if sphere:
            nodes, points = unit_vectors(*pair), unit_vectors(*targets)
        else:
            nodes, points = np.stack(pair, axis=-1), np.stack(targets, axis=-1)
        spacing = _cell_sizes(nodes).ravel()
        nodes = nodes.reshape(-1, nodes.shape[-1])
        # Distinct nodes in an order of their own, so that the grid's order has no say.
        order = np.lexsort(nodes.T)
        order = order[np.isfinite(nodes[order]).all(axis=1)]
        if order.size == 0:
            raise ValueError(
                f"The state's {first.name!r} and {second.name!r} are all NaN. Fill them."
            )
        order = order[np.append(True, np.diff(nodes[order], axis=0).any(axis=1))]
        cells, weights = on_mesh(nodes[order], points, spacing[order])
        index = np.unravel_index(order[cells], tuple(sizes.values()))
        return Stencil(sum(i * self._strides[d] for i, d in zip(index, dims, strict=True)), weights)  # type: ignore[arg-type]

    def _at_the_level(self) -> np.ndarray:
        """For a state with no levels or a scalar one, which rows it stands for."""
        everywhere = np.ones(self.count, dtype=bool)
        level, theirs = find(self.grid, *VERTICAL), find(self.rows, "pressure", "depth", "level")
        if theirs is None or not is_numeric(self.rows[theirs]) or (level and self.grid[level].ndim):
            return everywhere
        depths = self.rows[theirs]
        if level and (within := Vertical(self.grid[level]).tolerance(Vertical(depths))):
            return np.isclose(self._values(self.grid[level]), float(self.grid[level]), *within)
        if (
            Vertical(depths).in_the_sea
            and depths.count()
            and depths.max() - depths.min() > 2 * LAYER
        ):
            warn(
                f"The observations of {self.grid.name!r} lie at many values of {theirs!r}, but "
                "the state has no levels, so all are used alike. Select those that it stands for."
            )
        return everywhere

    def _check_the_place(self) -> None:
        """Warn of rows far from a state at one latitude or longitude, whose extent is unknown."""
        for name in filter(None, (find(self.grid, "lat"), find(self.grid, "lon"))):
            coord = self.grid[name]
            if coord.ndim or (theirs := values_as(self.rows, coord)) is None:
                continue
            if (np.abs((theirs.values - degrees(coord) + 180) % 360 - 180) > _NEARBY).any():
                warn(
                    f"The state lies at {name}={float(coord):g} alone, and observations from "
                    "far away are used as if they lay there. Select those that it stands for."
                )


def _is_global(nodes: np.ndarray, length: float) -> bool:
    """Whether sorted ``nodes`` go all the way round."""
    gaps = np.sort(np.diff(nodes, append=nodes[0] + length))
    return nodes.size > 1 and gaps[-1] <= 1.25 * gaps[-2]


def _unrolled(
    values: np.ndarray, points: np.ndarray, length: float, closed: bool
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A circle cut open: increasing nodes, the index of each in ``values``, and the points."""
    nodes, order = np.unique(values % length, return_index=True)
    if closed or _is_global(nodes, length):
        points = nodes[0] + (points - nodes[0]) % length
        return np.append(nodes, nodes[0] + length), np.append(order, order[0]), points
    gaps = np.diff(nodes, append=nodes[0] + length)
    cut = nodes[gaps.argmax()] + gaps.max() / 2 - length
    nodes = cut + (nodes - cut) % length
    return np.sort(nodes), order[np.argsort(nodes)], cut + (points - cut) % length


def _margins(nodes: np.ndarray, coord: xr.DataArray) -> tuple[float, float]:
    """How far a grid reaches past its ends: half a cell, and vertically up to the sea surface."""
    if is_vertical(coord):
        return Vertical(coord).margins(nodes)
    first, last = np.diff(nodes)[[0, -1]] if nodes.size > 1 else (0.0, 0.0)
    return first / 2, last / 2


def _cell_sizes(nodes: np.ndarray) -> np.ndarray:
    """The diagonal of the cells of a curvilinear grid, which may be far from square."""
    if nodes.ndim != 3 or min(nodes.shape[:2]) < 2:
        return np.zeros(nodes.shape[:-1])
    steps = np.gradient(nodes, axis=(0, 1))
    return np.nan_to_num(np.sqrt(sum((step**2).sum(axis=-1) for step in steps)))
