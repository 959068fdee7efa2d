"""The axes along which distance counts, and where the values of a state lie on them."""

from __future__ import annotations

import math
import re
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TypeAlias

import numpy as np
import xarray as xr

from xda._checks import listed, positive, warn
from xda.backend._blocks import cut
from xda.state._coords import VERTICAL, find, is_vertical, meaning
from xda.state._layout import Layout
from xda.state._levels import (
    COLUMNS,
    Columns,
    Levels,
    bare,
    is_parametric,
    is_soil,
    level_dim,
    varying,
)
from xda.state._matching import (
    counterpart,
    is_numeric,
    period,
    plane_axis,
    unit_vectors,
    values_as,
)
from xda.state._media import fills_the_column
from xda.state._neighbours import EARTH_RADIUS, Metric
from xda.state._positions import PROJECTION
from xda.state._staggering import partner
from xda.state._units import convert, is_unit, measures
from xda.state._vertical import Vertical, convert_vertical
from xda.state.conventions._draft import DOUBT, OFFSET, WET

Lengths: TypeAlias = float | str | Mapping[str, float | str]
#: In the encoding of an operator's output: it has no levels, and nothing says it is at the surface.
LEVELLESS = "levelless"
_KEPT = ("coordinates", WET, OFFSET, DOUBT, PROJECTION)  # of an encoding, in a grid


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


def _columns(grid: xr.Dataset) -> Columns | None:
    return next((v.encoding[COLUMNS] for v in grid.values() if COLUMNS in v.encoding), None)


def _length(given: object, label: str) -> tuple[float, str | None]:
    """The number and the units of a size such as ``200`` or ``"200 hPa"``."""
    if not isinstance(given, str):
        return positive(given, label), None
    match = re.fullmatch(r"\s*([-+]?[\d.]+(?:[eE][-+]?\d+)?)\s*([^\d\s.].*?)\s*", given)
    if match is None or not is_unit(match[2]):
        raise TypeError(
            f"{label} must be a number, or one with units as in '200 hPa', not {given!r}."
        )
    return positive(float(match[1]), label), match[2]


def _sizes(lengths: Lengths, argument: str) -> dict[str, tuple[float, str | None]]:
    given = dict(lengths) if isinstance(lengths, Mapping) else {"horizontal": lengths}
    if not given:
        raise ValueError(f"{argument} is empty. Give a length, or leave {argument} out.")
    label = f"{argument}[{{!r}}]" if isinstance(lengths, Mapping) else argument
    return {key: _length(value, label.format(key)) for key, value in given.items()}


def _physical(grid: xr.Dataset, key: str, size: float, units: str | None) -> xr.DataArray | None:
    """The levels that ``key`` means, if they are not those of a fixed coordinate."""
    columns, fixed = _columns(grid), find(grid, *VERTICAL)
    if columns is None or not columns.known or (key in grid.coords and grid[key].ndim == 1):
        return None
    known = [k for k in columns.known if any(partner(k.dim, v.dims) for v in grid.values())]
    if named := [k for k in known if k.coord.name == key and key in columns.ds.coords]:
        return named[0].coord
    if key == "vertical" and units is None:
        if fixed is not None and grid[fixed].ndim == 1 and grid[fixed].size > 1:
            numbered = Vertical(grid[fixed]).quantity in (None, "level")
            if not is_parametric(grid[fixed]) or (numbered and size <= 1):
                return None
        asked = known[0].coord if known else None
    elif key == "vertical":
        asked = bare("pressure" if measures(units, "Pa") else "depth", {"units": str(units)})
        asked = asked if columns.matching(asked) else bare("altitude", {"units": str(units)})
    else:
        asked = bare(key, {"units": units} if units else {}) if meaning(key) in VERTICAL else None
    if asked is None or not any(varying(v, asked) for v in grid.values()):
        return None
    levels = columns.matching(asked)
    assert levels is not None
    coord, nominal = levels.coord.copy(), grid.coords.get(levels.dim)
    seen = nominal.attrs.get("units") if nominal is not None and is_parametric(nominal) else None
    if coord.name not in columns.ds.coords and measures(seen, str(coord.attrs.get("units"))):
        coord.attrs["units"] = seen  # such as the hPa in which hybrid levels are labelled
    return coord


def _named(grid: xr.Dataset, key: str, argument: str) -> xr.DataArray:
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
    return grid[name]


def _in_units(size: float, units: str | None, target: str | None, label: str) -> float:
    if units is None:
        return size
    if target is None or not measures(units, target):
        raise ValueError(
            f"{label} is in {units}, but its coordinate is in {target or 'no stated units'}. "
            "Give a plain number in the coordinate's terms, or set its attribute 'units'."
        )
    return float(convert(size, units, target, name=label, difference=True))


def _as_km(lat: xr.DataArray, grid: xr.Dataset, size: float, label: str) -> float:
    """A plain number is km, unless it only makes sense in the units of a projection."""
    if (projection := lat.encoding.get(PROJECTION)) is None or (x := grid[projection.x]).size < 2:
        return size
    km = math.radians(EARTH_RADIUS) if projection.rotated else projection.scale / 1000
    step, span = (
        float(abs(x[1] - x[0])),
        math.hypot(np.ptp(x.values), np.ptp(grid[projection.y].values)),
    )
    if not (step <= size <= 10 * span) or step * km <= size <= 10 * span * km:
        return size
    warn(
        f"{label}={size:g} would be km, which does not fit this grid, so it is taken in the units "
        f"of {projection.x!r}. Write it as '{size * km:g} km'."
    )
    return size * km


def _axis(
    grid: xr.Dataset, key: str, size: float, units: str | None, argument: str
) -> xr.DataArray:
    """The coordinate that a key of a radius stands for."""
    if (coord := _physical(grid, key, size, units)) is None:
        return _named(grid, key, argument)
    if units is None and Vertical(coord).units == "Pa" and size <= 1100:
        warn(f"{argument}[{key!r}]={size:g} is in Pa, as the state is. Do you mean '{size:g} hPa'?")
    return coord


def _plane(grid: xr.Dataset, taken: set[Hashable], argument: str) -> tuple[list[Hashable], bool]:
    names, sphere = _horizontal(grid, taken)
    vertical = find(grid, *VERTICAL)
    if not names and not taken and vertical is not None and grid[vertical].ndim:
        names = [vertical]  # a single column
    if not names:
        raise ValueError(
            f"{argument} needs coordinates to measure distance on, and the state has none "
            f"(its dimensions: {listed(grid.dims)}). Add them with assign_coords, or "
            f"leave {argument} out."
        )
    return names, sphere


def _is_physical(coord: xr.DataArray) -> bool:
    return meaning(coord.name, coord.attrs) in VERTICAL[:3] and not is_parametric(coord)


def _surface(grid: xr.Dataset, coord: xr.DataArray) -> float:
    if not is_vertical(coord):
        return math.nan
    columns = _columns(grid)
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
            f"have no {coord.name}. Give it one as a coordinate with units, or leave it out of "
            "the state, or out of the analysis with variables=."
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
        """The space with every axis of ``several`` lengths. Its own metric is the widest."""
        sizes = [_sizes(lengths, argument) for lengths in several]
        found = [
            {k: _axis(grid, k, *size, argument) for k, size in own.items() if k != "horizontal"}
            for own in sizes
        ]
        axes: dict[Hashable, list[xr.DataArray]] = {
            c.name: [c] for own in found for c in own.values()
        }
        sphere = False
        if any("horizontal" in own for own in sizes):
            names, sphere = _plane(grid, set(axes), argument)
            axes = {"horizontal": [grid[name] for name in names], **axes}
        radii = np.full((len(several), len(axes)), np.inf)
        for row, own, named in zip(radii, sizes, found, strict=True):
            for key, (size, units) in own.items():
                axis, label = named[key].name if key in named else key, f"{argument}[{key!r}]"
                first, on_sphere = axes[axis][0], sphere and key == "horizontal"
                size = _as_km(first, grid, size, argument) if on_sphere and not units else size
                target = "km" if on_sphere else Vertical(first).units
                row[list(axes).index(axis)] = _in_units(size, units, target, label)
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
        placed = any(coord is not None and coord.ndim for coord in found)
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

    def vector_places(self, layout: Layout, grid: xr.Dataset) -> Places:
        """Where the entries of the vectors of ``layout`` lie. Variables share equal sites."""
        tables: list[tuple[int, np.ndarray]] = []
        sites, count = [], 0
        for name, cells in layout.cells.items():
            template = layout.template[name]
            own = self.places(grid.get(name, template).transpose(*template.dims)).resolve()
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
