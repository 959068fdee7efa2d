"""The axes along which distance counts, and where the values of a state lie on them.

Localization and correlation lengths both need distances. A :class:`Space` has one axis for each
key of a ``radius``, such as ``"horizontal"`` and ``"depth"``. A *point* is a row of coordinates in
it; on the sphere, latitude and longitude become three Cartesian columns in km. A *site* is a point
at which the state has values. All values at a site see the same observations, and so share one
local analysis. The taper itself is in ``_neighbours.py``.
"""

from __future__ import annotations

import math
from collections.abc import Collection, Hashable, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
import xarray as xr

from xda.backend._blocks import cut
from xda.state._axes import Lengths as Lengths
from xda.state._axes import as_km, axis_of, columns_of, in_units, plane_of, sizes_of
from xda.state._coords import VERTICAL, find, is_vertical, meaning, period, unit_vectors, values_as
from xda.state._layout import Layout
from xda.state._levels import COLUMNS, Levels, bare, is_parametric, is_soil, level_dim, varying
from xda.state._neighbours import EARTH_RADIUS, Metric
from xda.state._positions import PROJECTION
from xda.state._variables import at_the_surface, fills_the_column
from xda.state._vertical import Vertical, convert_vertical, declaring
from xda.state.conventions._builder import CAVEAT, OFFSET, WET

#: In the encoding of an operator's output: it has no levels, and nothing says it is at the surface.
LEVELLESS = "levelless"
_KEPT = ("coordinates", WET, OFFSET, CAVEAT, PROJECTION)  # of an encoding, in a grid


def _bare(coord: xr.DataArray) -> xr.DataArray:
    """The name, type and attributes of ``coord``, cheap to send to a worker."""
    attrs = dict(coord.attrs)
    if _is_physical(coord) and Vertical(coord).upward:  # which only its negative values may tell
        attrs["positive"] = "up"
    return xr.DataArray(np.zeros((), coord.dtype), name=coord.name, attrs=attrs)


def _is_physical(coord: xr.DataArray) -> bool:
    return meaning(coord.name, coord.attrs) in VERTICAL[:3] and not is_parametric(coord)


def _surface(grid: xr.Dataset, coord: xr.DataArray) -> float:
    if not is_vertical(coord):
        return math.nan
    columns = columns_of(grid)
    if columns and _is_physical(coord) and any(varying(v, coord) for v in grid.values()):
        return 0.0  # each variable has its own
    return Vertical(coord).surface


def _level(
    grid: xr.DataArray,
    coord: xr.DataArray,
    fixed: xr.Variable | None,
    surface: float | None,
    moment: int,
) -> xr.Variable | None:
    """Where the cells of ``grid`` lie along the vertical ``coord``, given its ``fixed`` own one.

    ``surface`` is None for a variable with no place at all, such as a parameter.
    """
    columns, dim = grid.encoding.get(COLUMNS), level_dim(grid)

    def converted(values: xr.Variable, levels: Levels) -> xr.Variable:
        return values.copy(data=convert_vertical(values.values, levels.coord, coord, None))

    if _is_physical(coord) and (levels := varying(grid, coord)) is not None:
        return converted(columns.mean(levels, grid.name, moment), levels)  # type: ignore[union-attr]
    if fixed is not None and (dim is None or dim in fixed.dims or grid.sizes[dim] == 1):
        return fixed
    if dim is not None and grid.sizes[dim] > 1 and not is_soil(grid, dim):
        raise ValueError(
            f"Distance counts along {coord.name!r}, but the levels of {grid.name!r} along {dim!r} "
            f"have no {coord.name}. Leave it out of the state, or out of the analysis with "
            f"variables=, or say where they lie with {declaring(coord)}."
        )
    if surface is None or math.isnan(surface) or grid.encoding.get(LEVELLESS):
        return None
    if fills_the_column(grid.name, grid):
        return None
    levels = columns.matching(coord) if columns and _is_physical(coord) else None
    if columns and levels is not None and not levels.problem and not surface:
        return converted(columns.surface(levels, grid.name, moment), levels)
    return xr.Variable((), surface)


@dataclass(frozen=True, eq=False)
class Space:
    """Coordinates, and the metric that a ``radius`` or ``length_scale`` sets on them.

    Attributes
    ----------
    coords : sequence of xarray.DataArray
        The name and attributes of each coordinate, without values.
    metric : Metric
        Which columns of a point form each axis, and the radius along it.
    surfaces : sequence of float
        Where on each coordinate a field with no levels lies, or NaN.
    moving : bool
        Whether the places of cells depend on the state, and so on the time.
    """

    coords: Sequence[xr.DataArray]
    metric: Metric
    surfaces: Sequence[float]
    moving: bool = False
    _radii: Mapping[str, np.ndarray] = field(default_factory=dict)

    @classmethod
    def of(cls, grid: xr.Dataset, lengths: Lengths, argument: str) -> Space:
        """The space of ``grid``, which has no member or time dimension."""
        return cls.spanning(grid, [lengths], argument)

    @classmethod
    def spanning(cls, grid: xr.Dataset, several: Sequence[Lengths], argument: str) -> Space:
        """The space with every axis of ``several`` lengths, such as one radius per variable.

        Its own metric has the widest radius on each axis, and :meth:`metric_of` gives the others.
        ``argument`` is what the user called the lengths, for messages.
        """
        sizes = [sizes_of(lengths, argument) for lengths in several]
        found = [
            {k: axis_of(grid, k, *size, argument) for k, size in own.items() if k != "horizontal"}
            for own in sizes
        ]
        axes: dict[Hashable, list[xr.DataArray]] = {
            c.name: [c] for own in found for c in own.values()
        }
        sphere = False
        if any("horizontal" in own for own in sizes):
            names, sphere = plane_of(grid, set(axes), argument)
            axes = {"horizontal": [grid[name] for name in names], **axes}
        radii = np.full((len(several), len(axes)), np.inf)
        for row, own, named in zip(radii, sizes, found, strict=True):
            for key, (size, units) in own.items():
                axis, label = named[key].name if key in named else key, f"{argument}[{key!r}]"
                first, on_sphere = axes[axis][0], sphere and key == "horizontal"
                size = as_km(first, grid, size, argument) if on_sphere and not units else size
                target = "km" if on_sphere else Vertical(first).units
                row[list(axes).index(axis)] = in_units(size, units, target, label)
        coords = [coord for own in axes.values() for coord in own]
        periods, widths = [period(coord) for coord in coords], [len(own) for own in axes.values()]
        if sphere:
            periods[:2], widths[0] = [0.0] * 3, 3
        metric = Metric(np.cumsum([0, *widths]), np.array(periods), radii.max(axis=0), sphere)
        return cls(
            [_bare(coord) for coord in coords],
            metric,
            [_surface(grid, coord) for coord in coords],
            any(_is_physical(c) and varying(v, c) for c in coords for v in grid.values()),
            {repr(lengths): row for lengths, row in zip(several, radii, strict=True)},
        )

    @property
    def units(self) -> list[str | None]:
        """Those of the radius on each axis."""
        firsts = [self.coords[0], *self.coords[len(self.coords) + 1 - self.metric.radii.size :]]
        units = [Vertical(coord).units for coord in firsts]
        return ["km", *units[1:]] if self.metric.sphere else units

    def metric_of(self, lengths: Lengths) -> Metric:
        """The metric of one of the lengths that it spans: infinite on an axis that is not named."""
        return self.metric._replace(radii=self._radii[repr(lengths)])

    def coordinates(self, obj: xr.DataArray | xr.Dataset) -> list[xr.Variable | None]:
        """Each of ``coords`` as ``obj`` has it, or None where it has no place along it."""
        found = []
        for coord in self.coords:
            try:
                found.append(values_as(obj, coord))
            except ValueError:  # such as the height of a station against pressure levels
                found.append(None)
        return found

    def cell_coordinates(self, grid: xr.DataArray, moment: int = 0) -> list[xr.Variable | None]:
        """The same for a state variable, at the time with the index ``moment``."""
        found = self.coordinates(grid)
        spread = any(c is not None and c.ndim for c in found) or grid.ndim > 1
        placed = spread or at_the_surface(grid.name, grid) or bool(grid.ndim and find(grid, "lat"))
        for i, coord in enumerate(self.coords):
            if is_vertical(coord):
                found[i] = _level(
                    grid, coord, found[i], self.surfaces[i] if placed else None, moment
                )
        return found

    def points(self, values: Sequence[np.ndarray]) -> np.ndarray:
        """The table ``(points, columns)`` of the broadcast ``values`` of ``coords``."""
        shape = np.broadcast_shapes(*(np.shape(value) for value in values))
        columns = [np.asarray(value, dtype=float)[..., None] for value in values]
        if self.metric.sphere:
            columns[:2] = [EARTH_RADIUS * unit_vectors(*values[:2])]
        table = np.concatenate([np.broadcast_to(c, (*shape, c.shape[-1])) for c in columns], -1)
        return table.reshape(-1, table.shape[-1])

    def places(self, grid: xr.DataArray, moment: int = 0) -> GridPlaces:
        """Where the cells of ``grid`` lie, at the time with the index ``moment``."""
        return self.laid_out(self.cell_coordinates(grid, moment), grid.sizes)

    def laid_out(
        self, coords: Sequence[xr.Variable | None], sizes: Mapping[Hashable, int]
    ) -> GridPlaces:
        """The places of an array with ``sizes``, from its :meth:`cell_coordinates`."""
        ones = dict.fromkeys(sizes, 1)
        values = [
            np.full([1] * len(sizes), np.nan)
            if c is None
            else c.set_dims(ones | dict(c.sizes)).values
            for c in coords
        ]
        return GridPlaces(self, values, tuple(sizes.values()))

    def vector_places(
        self, layout: Layout, grid: xr.Dataset, names: Collection[Hashable]
    ) -> Places:
        """Where the entries of the vectors of ``layout`` lie. Variables share equal sites.

        A variable that is not among ``names`` gets no place.
        """
        tables: list[tuple[int, np.ndarray]] = []
        sites, count = [], 0
        for name, cells in layout.cells.items():
            template = layout.template[name]
            if name in names:
                own = self.places(grid.get(name, template).transpose(*template.dims)).resolve()
            else:
                own = self.laid_out([None] * len(self.coords), template.sizes).resolve()
            start = next((s for s, t in tables if np.array_equal(t, own.points, True)), None)
            if start is None:
                tables.append((start := count, own.points))
                count += len(own.points)
            sites.append(start + own.sites[cells])
        return Places(np.concatenate([table for _, table in tables]), np.concatenate(sites))


@dataclass(frozen=True, eq=False)
class Places:
    """The sites of a flat state: its value ``j`` lies at ``points[sites[j]]``.

    ``points`` is ``(sites, columns)``, and NaN along an axis on which a site has no place.
    """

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


def in_lengths(points: np.ndarray, metric: Metric) -> np.ndarray:
    """``points`` in units of the radii of ``metric``, with each period bent into a circle."""
    columns = []
    scales = np.repeat(metric.radii, np.diff(metric.starts))
    for values, scale, around in zip(np.nan_to_num(points).T, scales, metric.periods, strict=True):
        if around:
            radius = around / (2 * np.pi)
            columns += [radius / scale * wave(values / radius) for wave in (np.cos, np.sin)]
        else:
            columns.append(values / scale)
    return np.stack(columns, axis=1)


def grid_of(ds: xr.Dataset, names: Sequence[Hashable], batch: Sequence[Hashable]) -> xr.Dataset:
    """The variables ``names`` without their data or the dimensions ``batch``."""
    variables = {}
    for name in names:
        source = ds.variables[name]
        sizes = {dim: size for dim, size in source.sizes.items() if dim not in batch}
        empty = np.broadcast_to(True, tuple(sizes.values()))
        named = (
            {"coordinates": source.attrs["coordinates"]} if "coordinates" in source.attrs else {}
        )
        variables[name] = xr.Variable(list(sizes), empty, source.attrs, named | _kept(source))
    dims = {dim for variable in variables.values() for dim in variable.dims}
    coords = {}
    for name, coord in ds.coords.variables.items():
        if meaning(name, coord.attrs) in ("lat", "lon") and set(coord.dims) - set(batch):
            coord = _fixed(name, coord, batch)
        unread = coord.ndim > 2 and coord.chunks and _is_physical(bare(name, coord.attrs))
        if set(coord.dims) <= dims and not unread:
            coords[name] = xr.Variable(coord.dims, coord.values, coord.attrs, _kept(coord))
    return xr.Dataset(variables, coords)


def _kept(variable: xr.Variable) -> dict[Hashable, object]:
    return {key: variable.encoding[key] for key in _KEPT if key in variable.encoding}


def _fixed(name: Hashable, coord: xr.Variable, batch: Sequence[Hashable]) -> xr.Variable:
    """A position that a file repeats for each time or member, taken once."""
    first = coord.isel(dict.fromkeys(batch, 0), missing_dims="ignore")
    if first.ndim < coord.ndim and not first.broadcast_equals(coord):
        raise ValueError(
            f"The coordinate {name!r} differs between times or members, and the grid must be "
            "fixed. Analyse one time at once, or bring the members to one grid."
        )
    return first
