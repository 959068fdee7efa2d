"""The axes along which distance counts, and where the values of a state lie on them."""

from __future__ import annotations

import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
import xarray as xr

from xda._checks import listed, positive
from xda.backend._blocks import cut
from xda.state._coords import VERTICAL, find, is_vertical, meaning
from xda.state._layout import Layout
from xda.state._matching import (
    counterpart,
    is_numeric,
    period,
    plane_axis,
    unit_vectors,
    values_as,
)
from xda.state._neighbours import EARTH_RADIUS, Metric
from xda.state._vertical import Vertical

Lengths: TypeAlias = float | Mapping[str, float]


def _bare(coord: xr.DataArray) -> xr.DataArray:
    """The name, type and attributes of ``coord``, cheap to send to a worker."""
    return xr.DataArray(np.zeros((), coord.dtype), name=coord.name, attrs=coord.attrs)


def _horizontal(grid: xr.Dataset, taken: set[Hashable]) -> tuple[list[Hashable], bool]:
    """The coordinates of horizontal distance, and whether they are latitude and longitude."""
    lat, lon = find(grid, "lat"), find(grid, "lon")
    if lat is not None and lon is not None and (grid[lat].ndim or grid[lon].ndim):
        return [lat, lon], True
    usable = [c for n, c in grid.coords.items() if c.ndim and is_numeric(c) and n not in taken]
    usable = [c for c in usable if meaning(c.name, c.attrs) not in (*VERTICAL, "time")]
    usable.sort(key=lambda coord: coord.name in grid.dims)  # x(cell) says more than cell does
    planar = {plane_axis(c): c.name for c in reversed(usable) if plane_axis(c)}
    covered = {dim for c in usable if plane_axis(c) for dim in c.dims}
    others = [c for c in usable if c.name in grid.dims or meaning(c.name, c.attrs)]
    names = [*planar.values(), *(c.name for c in others if not covered & set(c.dims))]
    return sorted(names, key=str), False


def _named(grid: xr.Dataset, key: str, argument: str) -> Hashable:
    name = find(grid, *VERTICAL) if key == "vertical" else counterpart(grid, xr.DataArray(name=key))
    if name is None or not is_numeric(grid[name]):
        choices = [name for name, c in grid.coords.items() if c.ndim and is_numeric(c)]
        raise ValueError(
            f"{argument} names {key!r}, which is not a numeric coordinate of the state. Use "
            f"'horizontal' or one of {listed(choices)}, or add it with assign_coords."
        )
    if name != key and meaning(key) not in (None, "level", meaning(name, grid[name].attrs)):
        raise ValueError(
            f"{argument} names {key!r}, but the state's vertical coordinate is {name!r}. "
            f"Give the length in its units, as {argument}={{{name!r}: ...}}."
        )
    return name


@dataclass(frozen=True, eq=False)
class Space:
    """Coordinates, and the metric that a ``radius`` or ``length_scale`` sets on them."""

    coords: Sequence[xr.DataArray]
    metric: Metric
    surfaces: Sequence[float]  # where on each coordinate a field with no levels lies, or NaN

    @classmethod
    def of(cls, grid: xr.Dataset, lengths: Lengths, argument: str) -> Space:
        """The space of ``grid``, which has no member or time dimension."""
        given = dict(lengths) if isinstance(lengths, Mapping) else {"horizontal": lengths}
        if not given:
            raise ValueError(f"{argument} is empty. Give a length, or leave {argument} out.")
        label = f"{argument}[{{!r}}]" if isinstance(lengths, Mapping) else argument
        sizes = {key: positive(value, label.format(key)) for key, value in given.items()}
        axes = {key: [_named(grid, key, argument)] for key in sizes if key != "horizontal"}
        sphere = False
        if "horizontal" in sizes:
            names, sphere = _horizontal(grid, {name for (name,) in axes.values()})
            vertical = find(grid, *VERTICAL)
            if not names and not axes and vertical is not None and grid[vertical].ndim:
                names = [vertical]  # a single column
            if not names:
                raise ValueError(
                    f"{argument} needs coordinates to measure distance on, and the state has none "
                    f"(its dimensions: {listed(grid.dims)}). Add them with assign_coords, or "
                    f"leave {argument} out."
                )
            axes = {"horizontal": names, **axes}
        coords = [_bare(grid[name]) for names in axes.values() for name in names]
        periods = [period(coord) for coord in coords]
        widths = [len(names) for names in axes.values()]
        if sphere:
            periods[:2], widths[0] = [0.0] * 3, 3
        radii = np.array([sizes[key] for key in axes])
        metric = Metric(np.cumsum([0, *widths]), np.array(periods), radii, sphere)
        surfaces = [Vertical(grid[c.name]).surface if is_vertical(c) else math.nan for c in coords]
        return cls(coords, metric, surfaces)

    def coordinates(self, obj: xr.DataArray | xr.Dataset) -> list[xr.Variable | None]:
        """Each of ``coords`` as ``obj`` has it, or None where it has no place along it."""
        found = []
        for coord in self.coords:
            try:
                found.append(values_as(obj, coord))
            except ValueError:  # such as the height of a station against pressure levels
                found.append(None)
        return found

    def cell_coordinates(self, grid: xr.DataArray) -> list[xr.Variable | None]:
        """The same for a state variable. One with a place but no levels lies at the surface."""
        found = self.coordinates(grid)
        if all(coord is None or not coord.ndim for coord in found):
            return found
        return [
            xr.Variable((), surface) if coord is None and not math.isnan(surface) else coord
            for coord, surface in zip(found, self.surfaces, strict=True)
        ]

    def points(self, values: Sequence[np.ndarray]) -> np.ndarray:
        """The table ``(points, columns)`` of the broadcast ``values`` of ``coords``."""
        shape = np.broadcast_shapes(*(np.shape(value) for value in values))
        columns = [np.asarray(value, dtype=float)[..., None] for value in values]
        if self.metric.sphere:
            columns[:2] = [EARTH_RADIUS * unit_vectors(*values[:2])]
        table = np.concatenate([np.broadcast_to(c, (*shape, c.shape[-1])) for c in columns], -1)
        return table.reshape(-1, table.shape[-1])

    def places(self, grid: xr.DataArray) -> GridPlaces:
        """Where the cells of ``grid`` lie."""
        sizes = dict.fromkeys(grid.dims, 1)
        values = [
            np.full([1] * grid.ndim, np.nan)
            if c is None
            else c.set_dims(sizes | dict(c.sizes)).values
            for c in self.cell_coordinates(grid)
        ]
        return GridPlaces(self, values, grid.shape)

    def vector_places(self, layout: Layout, scalars: xr.Coordinates) -> Places:
        """Where the entries of the vectors of ``layout`` lie. Variables share equal sites."""
        tables: list[tuple[int, np.ndarray]] = []
        sites, count = [], 0
        for name, cells in layout.cells.items():
            own = self.places(layout.template[name].assign_coords(scalars)).resolve()
            start = next((s for s, t in tables if np.array_equal(t, own.points, True)), None)
            if start is None:
                tables.append((start := count, own.points))
                count += len(own.points)
            sites.append(start + own.sites[cells])
        return Places(np.concatenate([table for _, table in tables]), np.concatenate(sites))


@dataclass(frozen=True, eq=False)
class Places:
    """Column ``j`` of an ensemble lies at ``points[sites[j]]``."""

    points: np.ndarray
    sites: np.ndarray

    def __getitem__(self, block: tuple[slice, ...]) -> Places:
        used, sites = np.unique(self.sites[block], return_inverse=True)
        return Places(self.points[used], sites)

    def repeated(self, times: int) -> Places:
        """The places of so many vectors end to end."""
        return Places(self.points, np.tile(self.sites, times))

    def resolve(self) -> Places:
        """Itself, as :meth:`GridPlaces.resolve` would give."""
        return self


@dataclass(frozen=True, eq=False)
class GridPlaces:
    """The places of a grid's cells, kept as small as its coordinates until they are needed."""

    space: Space
    values: Sequence[np.ndarray]  # each broadcasts to `shape`
    shape: tuple[int, ...]

    def __getitem__(self, block: tuple[slice, ...]) -> GridPlaces:
        shape = tuple(part.stop - part.start for part in block)
        return GridPlaces(self.space, [cut(value, block) for value in self.values], shape)

    @property
    def site_shape(self) -> tuple[int, ...]:
        """``shape``, with 1 where the place does not change."""
        return np.broadcast_shapes(*(np.shape(value) for value in self.values))

    @property
    def points(self) -> np.ndarray:
        """The distinct places, in the C order of ``site_shape``."""
        return self.space.points(self.values)

    def resolve(self) -> Places:
        """The places of the cells in C order."""
        sites = np.arange(math.prod(self.site_shape)).reshape(self.site_shape)
        return Places(self.points, np.broadcast_to(sites, self.shape).ravel())


def grid_of(ds: xr.Dataset, names: Sequence[Hashable], batch: Sequence[Hashable]) -> xr.Dataset:
    """The variables ``names`` without their data or the dimensions ``batch``."""
    variables = {}
    for name in names:
        source = ds.variables[name]
        sizes = {dim: size for dim, size in source.sizes.items() if dim not in batch}
        empty = np.broadcast_to(True, tuple(sizes.values()))
        named = {key: value for key, value in source.encoding.items() if key == "coordinates"}
        variables[name] = xr.Variable(list(sizes), empty, source.attrs, named)
    dims = {dim for variable in variables.values() for dim in variable.dims}
    coords = {}
    for name, coord in ds.coords.variables.items():
        if meaning(name, coord.attrs) in ("lat", "lon") and set(coord.dims) - set(batch):
            coord = _fixed(name, coord, batch)
        if set(coord.dims) <= dims:
            coords[name] = xr.Variable(coord.dims, coord.values, coord.attrs)
    return xr.Dataset(variables, coords)


def _fixed(name: Hashable, coord: xr.Variable, batch: Sequence[Hashable]) -> xr.Variable:
    """A position that a file repeats for each time or member, taken once."""
    first = coord.isel(dict.fromkeys(batch, 0), missing_dims="ignore")
    if first.ndim < coord.ndim and not first.broadcast_equals(coord):
        raise ValueError(
            f"The coordinate {name!r} differs between times or members, and the grid must be "
            "fixed. Analyse one time at once, or bring the members to one grid."
        )
    return first
