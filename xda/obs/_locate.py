"""Where observations lie on the grid of a state variable, from coordinates alone."""

from __future__ import annotations

import math
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from xda._checks import listed
from xda._warnings import AssumptionWarning, DataWarning, warn
from xda.obs._faces import Faces
from xda.obs._labels import NEW_DIMS, entries, labels
from xda.obs._on_levels import (
    check_nominal,
    check_the_count,
    check_the_origin,
    check_the_terms,
    check_used_alike,
    level_values,
    off_the_selected,
    remedy_for_levels,
    varying_levels,
)
from xda.obs._packed import down_the_columns, packed_columns
from xda.obs._stencil import Stencil, cell_sizes, is_global, on_line, on_mesh, unrolled
from xda.state._coords import (
    VERTICAL,
    counterpart,
    degrees,
    find,
    is_identifier,
    is_numeric,
    is_vertical,
    meaning,
    period,
    plane_axis,
    unit_vectors,
    values_as,
)
from xda.state._levels import COLUMNS, level_dim
from xda.state._positions import PROJECTION, projection_of
from xda.state._staggering import partner
from xda.state._variables import in_the_ground
from xda.state._vertical import Vertical
from xda.state.conventions._ugrid import MESH

ROW = "_row"
#: In the encoding of a variable at a list of sites, which has a value wherever it is observed:
#: ``"uniform"`` if that is the same at all sites, or else ``"varied"``.
SITES = "sites"
#: In m above the ground, up to which a level is near the surface.
SCREEN = 20.0
_NEARBY = 2.0  # degrees


class Probe(NamedTuple):
    """Where the rows of some observations lie on the state's variable ``name``.

    Attributes
    ----------
    coord, level : xarray.DataArray and numpy.ndarray, or None
        Where the levels vary: which quantity places the rows, and its value for each. The stencil
        is then on the first level, and the rest is found when the ensemble is read.
    exner : int
        The power of Exner's function by which the variable is multiplied first.
    off_cells : bool
        Whether the rows lie at places of their own, and the stencil only lends them a value.
    """

    name: Hashable
    stencil: Stencil
    coord: xr.DataArray | None = None
    level: np.ndarray | None = None
    exner: int = 0
    off_cells: bool = False


@dataclass
class Locator:
    """Finds ``rows`` of observations on ``grid``, one state variable at one time.

    Attributes
    ----------
    origins : mapping
        The size of each dimension of the observations, and the index of each row along it.
    unplaced : numpy.ndarray
        After :meth:`probe`, the rows whose position is missing or impossible.
    off_level : numpy.ndarray
        After :meth:`probe`, the rows far from the one parametric level that was selected.
    """

    grid: xr.DataArray
    rows: xr.Dataset
    count: int
    origins: Mapping[Hashable, tuple[int, np.ndarray]] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self.unplaced, self.off_level = np.zeros((2, self.count), dtype=bool)
        shape = self.grid.shape
        self._strides = {dim: math.prod(shape[i + 1 :]) for i, dim in enumerate(self.grid.dims)}

    def on(self, grid: xr.DataArray) -> Locator:
        """Finds the same rows on another variable."""
        return replace(self, grid=grid)

    def probe(self) -> Probe:
        """The weights of each row on the flat cells of the grid. Labels go before positions."""
        stencil = Stencil(np.zeros((self.count, 1), dtype=np.intp), np.ones((self.count, 1)))
        self._check_the_place()
        labelled = entries(self.grid, self.rows, self.origins, self.count)
        pair, off_cells = self._horizontal_pair(), False
        if pair is not None and SITES in self.grid.encoding:
            (dim,) = pair[0].dims
            if off_cells := dim not in labelled or bool((labelled[dim] < 0).any()):
                labelled.pop(dim, None)  # a station need not be one of the sites
        covered = set(labelled)
        for dim, index in labelled.items():
            stencil = stencil.across(self._on_entries(dim, index))
        if pair is not None and covered.isdisjoint(flat := {*pair[0].dims, *pair[1].dims}):
            separable = pair[0].ndim == pair[1].ndim == 1 and len(flat) == 2
            on_grid = self._on_plane if PROJECTION in pair[0].encoding else self._on_mesh
            part = (self._on_lat_lon if separable else on_grid)(*pair).compact()
            part = self._in_packed_columns(part, *pair) if len(flat) == 1 else part
            stencil, covered = stencil.across(part) if covered else part, covered | flat
        if (found := varying_levels(self.grid, self.rows, covered)) is not None:
            covered.add(partner(found[1].dim, self.grid.dims))
        for dim in sorted(set(self.grid.dims) - covered, key=str):
            if (coord := self._coordinate_of(dim)) is not None:
                part = self._on_axis(coord, points := self._values(coord))
                check_the_terms(self.rows, coord, points)
                check_the_count(self.rows, coord)
                check_the_origin(self.rows, coord)
                check_nominal(self.grid, self.rows, coord)
                stencil = stencil.across(part.compact())
        if found is not None:
            level = np.broadcast_to(level_values(self.rows, *found), self.count)
            self.unplaced |= ~np.isfinite(level)
            return Probe(self.grid.name, stencil, found[1].coord, np.nan_to_num(level))
        at_the_level = (
            True if labelled and self.grid.encoding.get(NEW_DIMS) else self._at_the_level(stencil)
        )
        weights = stencil.weights * np.reshape(at_the_level, (-1, 1))
        return Probe(self.grid.name, Stencil(stencil.cells, weights), off_cells=off_cells)

    def _in_packed_columns(
        self, flat: Stencil, first: xr.DataArray, second: xr.DataArray
    ) -> Stencil:
        """``flat`` at the rows' levels, if the one dimension of the positions has levels too."""
        name = find(self.grid, *VERTICAL[:3])
        if name is None or self.grid[name].dims != first.dims or not find(self.rows, *VERTICAL[:3]):
            return flat
        coord, stride = self.grid[name], self._strides[first.dims[0]]
        if (column := packed_columns(first.values, second.values, coord.values)) is None:
            return flat
        flat, vertical = flat._replace(cells=flat.cells // stride), Vertical(self._described(coord))
        cells, weights = down_the_columns(flat, column, vertical, self._values(coord))
        return Stencil(cells * stride, weights)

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
        for pair in (names, _planar(grid)):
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
        axes = {"lat", "lon"} & {meaning(c.name, c.attrs) for c in own}
        sole = find(self.grid, *axes) if len(axes) == 1 else None
        usable = [c for c in usable if c.name == sole or meaning(c.name, c.attrs) not in axes]
        usable = [c for c in usable if not self._is_screen(c)]
        if usable:
            physical = [c for c in usable if meaning(c.name, c.attrs) not in (None, "level")]
            exact = [c for c in physical or usable if c.name in self.rows.coords]
            return min(exact or physical or usable, key=lambda c: c.name != dim)
        if self.grid.sizes[dim] == 1:
            return None
        raise ValueError(
            f"The observations of {self.grid.name!r} have no coordinate that matches the state's "
            f"dimension {dim!r} (they have {listed(self.rows.coords)}). {self._remedy(dim)}."
        )

    def _is_screen(self, coord: xr.DataArray) -> bool:
        """Whether ``coord`` is one level such as 2 m, and the rows give only an altitude."""
        if coord.size > 1 or meaning(coord.name, coord.attrs) != "height" or not is_numeric(coord):
            return False
        theirs = Vertical(self.rows[counterpart(self.rows, coord)])
        return 0 < coord.item() <= SCREEN and theirs.above_sea and not Vertical(coord).above_sea

    def _remedy(self, dim: Hashable) -> str:
        """How rows that cannot be found along ``dim`` could be, ending with any statement."""
        grid, rows = self.grid, self.rows
        along = [
            n for n, c in grid.coords.items() if dim in c.dims and "flag_values" not in c.attrs
        ]
        vertical = [n for n in along if is_vertical(grid[n])]
        levels, aloft = remedy_for_levels(grid, rows, dim), find(rows, *VERTICAL) is not None
        if vertical and aloft:
            return (
                f"Give {vertical[0]!r} its units if its levels are fixed, or else say where each "
                f"cell lies with {levels}"
            )
        if dim == level_dim(grid):
            lacking = f"Select one {dim} of the state, or give them a depth, height or pressure. "
            lacking = "" if aloft else lacking
            return (
                f"{lacking}Unless the model is recognized, say where its levels lie with {levels}"
            )
        if dim in grid.encoding.get(NEW_DIMS, ()):
            return (
                "So the operator's output fits no observation. Give it the observations' own "
                "dimension, their labels, or a latitude and longitude"
            )
        if not vertical and find(rows, "lat") and not find(grid, "lat"):
            mapping = grid.attrs.get("grid_mapping")
            start = f"Either keep its grid mapping {mapping!r} in the Dataset, or add"
            if not mapping:
                start = "Add"
            elif COLUMNS in grid.encoding and mapping in grid.encoding[COLUMNS].ds:
                start = f"Give {mapping!r} the attributes of pyproj.CRS(...).to_cf(), or add"
            return (
                f"{start} the latitude and longitude of each cell to the state with "
                "ds.da.declare(lat=..., lon=...)"
            )
        remedy = (
            f"Give them {listed(along)} with rename or assign_coords"
            if along
            else f"Label both with assign_coords({dim}=...), as nothing is matched by position"
        )
        remedy += f", or select one {dim} of the state"
        if any(meaning(n, grid[n].attrs) for n in along):
            return remedy
        # What the rows have, and the state lacks, tells what the dimension most likely is.
        if None not in _planar(rows) and None in _planar(grid):
            return f"{remedy}. If it counts cells, use ds.da.declare(x=..., y=...)"
        if aloft and level_dim(grid) is None:
            return f"{remedy}. If it counts levels, use {levels}"
        return (
            f"{remedy}. If it counts members or times, use ds.da.declare(member={dim!r}) or time="
        )

    def _on_axis(self, coord: xr.DataArray, points: np.ndarray) -> Stencil:
        stride = self._strides[coord.dims[0]]
        if is_identifier(coord):
            if not (own := labels(coord.values)).is_unique:
                raise ValueError(f"The labels of {coord.name!r} repeat. Use drop_duplicates.")
            return self._on_entries(coord.dims[0], own.get_indexer(labels(points)))
        meant = meaning(coord.name, coord.attrs)
        values = degrees(coord) if meant in ("lat", "lon") else coord.values.astype(float)
        if not np.isfinite(values).all():
            raise ValueError(f"The state's coordinate {coord.name!r} has NaN. Drop those entries.")
        if length := period(coord):
            nodes, order, points = unrolled(values, points, length, "period" in coord.attrs)
        else:
            nodes, order = np.unique(values, return_index=True)
        cells, weights = on_line(nodes, points, _margins(nodes, self._described(coord)))
        return Stencil(order[cells] * stride, weights)

    def _on_entries(self, dim: Hashable, index: np.ndarray) -> Stencil:
        index = index[:, None]
        return Stencil(np.maximum(index, 0) * self._strides[dim], (index >= 0).astype(float))

    def _described(self, coord: xr.DataArray) -> xr.DataArray:
        """``coord``, which says so if its depths are those of the soil."""
        soil = is_vertical(coord) and in_the_ground(self.grid.name, self.grid)
        return coord.assign_attrs(description="soil") if soil else coord

    def _on_plane(self, lat: xr.DataArray, lon: xr.DataArray) -> Stencil:
        """Bilinear weights in the coordinates of a grid mapping."""
        projection = lat.encoding[PROJECTION]
        x, y = np.nan_to_num(projection.to_plane(self._values(lat), self._values(lon)), nan=np.inf)
        east = self.grid[projection.x]
        if projection.rotated or east.attrs.get("standard_name") == "grid_longitude":
            east = east.copy(data=east.values).assign_attrs(standard_name="longitude")
        return self._on_axis(self.grid[projection.y], y).across(self._on_axis(east, x))

    def _on_lat_lon(self, lat: xr.DataArray, lon: xr.DataArray) -> Stencil:
        """Bilinear weights. Beyond the last row of a global grid, the next lies over the pole."""
        lats, lons = self._values(lat), self._values(lon)
        north_south, east_west = self._on_axis(lat, lats), self._on_axis(lon, lons)
        stencil, nodes = north_south.across(east_west), degrees(lat)
        if nodes.size < 2 or not is_global(np.unique(degrees(lon) % 360), 360):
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
        nodes = _places(first, second, sizes)
        targets = [self._values(first), self._values(second)]
        points = unit_vectors(*targets) if sphere else np.stack(targets, axis=-1)
        faces, place = self._faces(dims, sphere)
        if faces is None:
            cells, weights = self._triangulated(first, second, nodes, points)
        else:
            face, (cells, weights) = faces.located(points)
            if place != "node":
                free = self._triangulated(first, second, nodes, points)
                masked = Stencil(free.cells, free.weights * (face >= 0)[:, None])
                cells, weights = faces.confined(free, face) if place == "face" else masked
        index = np.unravel_index(cells, tuple(sizes.values()))
        return Stencil(sum(i * self._strides[d] for i, d in zip(index, dims, strict=True)), weights)  # type: ignore[arg-type]

    def _faces(self, dims: list[Hashable], sphere: bool) -> tuple[Faces | None, str]:
        """The faces of the UGRID mesh along ``dims``, and which of its parts lie along them."""
        if len(dims) > 1 or (columns := self.grid.encoding.get(COLUMNS)) is None:
            return None, ""
        cf = columns.ds
        for mesh in (v.encoding[MESH] for v in cf.variables.values() if MESH in v.encoding):
            places = {mesh.node: "node", mesh.face: "face", mesh.edge: "edge"}
            if dims[0] not in places or not {mesh.node, mesh.face} <= set(cf.dims):
                continue
            along = cf[mesh.node]
            names = [find(along, "lat"), find(along, "lon")] if sphere else _planar(along)
            if None in names:
                continue
            nodes = _places(along[names[0]], along[names[1]], along.sizes)
            corners = mesh.corners(cf.variables[mesh.table], len(nodes))
            if corners is not None and not (faces := Faces(nodes, corners)).overlap():
                return faces, places[dims[0]]
            warn(
                f"The faces in {mesh.table!r} do not fit the nodes along {mesh.node!r}, so "
                "observations are interpolated across any holes in the mesh. Check its attribute "
                "'start_index'. If nodes were selected or reordered, renumber it or drop it.",
                DataWarning,
            )
        return None, ""

    def _triangulated(
        self, first: xr.DataArray, second: xr.DataArray, nodes: np.ndarray, points: np.ndarray
    ) -> Stencil:
        """Weights on the flattened ``nodes``, in triangles that are made up from them."""
        is_grid, spacing = nodes.ndim > 2, cell_sizes(nodes).ravel()
        nodes = nodes.reshape(-1, nodes.shape[-1])
        # Distinct nodes in an order of their own, so that the grid's order has no say.
        order = np.lexsort(nodes.T)
        order = order[np.isfinite(nodes[order]).all(axis=1)]
        if order.size == 0:
            raise ValueError(
                f"The state's {first.name!r} and {second.name!r} are all NaN. Give the "
                "positions with ds.da.declare(lat=..., lon=...)."
            )
        order = order[np.append(True, np.diff(nodes[order], axis=0).any(axis=1))]
        if order.size == 1 < len(nodes) and is_grid:
            warn(
                f"The state's {first.name!r} and {second.name!r} never change. Give the "
                "positions with ds.da.declare(lat=..., lon=...).",
                DataWarning,
            )
        cells, weights = on_mesh(nodes[order], points, spacing[order])
        if SITES in self.grid.encoding and (beyond := ~weights.any(axis=1)).any():
            weights[beyond, 0] = 1  # of the nearest
            if self.grid.encoding[SITES] != "uniform":
                warn(
                    f"{beyond.sum():,} observations of {self.grid.name!r} lie outside the state's "
                    "sites, so their background is that of the nearest. To give them their own, "
                    "add their places to the state.",
                    AssumptionWarning,
                )
        return Stencil(order[cells], weights)

    def _at_the_level(self, stencil: Stencil) -> np.ndarray:
        """For a state with no levels or a scalar one, which rows it stands for."""
        if (far := off_the_selected(self.grid, self.rows, stencil)) is not None:
            self.off_level = far
            return ~far
        level, theirs = find(self.grid, *VERTICAL), find(self.rows, "pressure", "depth", "level")
        if level and self.grid[level].ndim:
            return np.ones(self.count, dtype=bool)
        if level and theirs and is_numeric(self.rows[theirs]):
            own = self.grid[level]
            if within := Vertical(self._described(own)).tolerance(Vertical(self.rows[theirs])):
                return np.isclose(self._values(own), float(own), *within)
        check_used_alike(self.grid, self.rows)
        return np.ones(self.count, dtype=bool)

    def _check_the_place(self) -> None:
        """Warn of rows far from a state at one latitude or longitude, whose extent is unknown."""
        for name in filter(None, (find(self.grid, "lat"), find(self.grid, "lon"))):
            coord = self.grid[name]
            if coord.ndim or (theirs := values_as(self.rows, coord)) is None:
                continue
            if (np.abs((theirs.values - degrees(coord) + 180) % 360 - 180) > _NEARBY).any():
                warn(
                    f"The state lies at {name}={float(coord):g} alone, and observations from "
                    "far away are used as if they lay there. Select those that it stands for.",
                    DataWarning,
                )


def _planar(grid: xr.DataArray | xr.Dataset) -> list[Hashable | None]:
    """The names of the x and y that are no dimensions of ``grid``, as those of a mesh."""
    spread = [c for name, c in grid.coords.items() if name not in grid.dims and is_numeric(c)]
    return [next((c.name for c in spread if plane_axis(c) == axis), None) for axis in "xy"]


def _places(first: xr.DataArray, second: xr.DataArray, sizes: Mapping[Hashable, int]) -> np.ndarray:
    """Unit vectors ``(*sizes, 3)`` from latitude and longitude, or ``(*sizes, 2)`` from x and y."""
    sphere = meaning(first.name, first.attrs) == "lat"
    pair = [
        xr.Variable(c.dims, degrees(c) if sphere else c.values.astype(float)).set_dims(sizes).values
        for c in (first, second)
    ]
    return unit_vectors(*pair) if sphere else np.stack(pair, axis=-1)


def projected(rows: xr.Dataset, grid: xr.DataArray) -> xr.Dataset:
    """``rows`` with the x and y of a projected mesh, if they have only latitudes and longitudes."""
    lat, lon, columns = find(rows, "lat"), find(rows, "lon"), grid.encoding.get(COLUMNS)
    if lat is None or lon is None or columns is None or find(grid, "lat") is not None:
        return rows
    x, y = _planar(grid)
    if x is None or y is None or counterpart(rows, grid[x]) is not None:
        return rows
    variables = columns.ds.variables
    if (projection := projection_of(variables[grid.name], variables, x, y)) is None:
        return rows
    north, east = xr.broadcast(rows[lat], rows[lon])
    plane = projection.to_plane(degrees(north), degrees(east))
    own = zip((x, y), plane, strict=True)
    return rows.assign_coords({n: (north.dims, values, grid[n].attrs) for n, values in own})


def _margins(nodes: np.ndarray, coord: xr.DataArray) -> tuple[float, float]:
    """How far a grid reaches past its ends: half a cell, and vertically up to the sea surface."""
    if is_vertical(coord):
        return Vertical(coord).margins(nodes)
    first, last = np.diff(nodes)[[0, -1]] if nodes.size > 1 else (0.0, 0.0)
    return first / 2, last / 2
