"""Painting a field on its horizontal grid, on plain axes or in a projection."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr
from scipy.spatial import KDTree

from xda._checks import listed
from xda.backend._arrays import to_host
from xda.plot import _drawing as draw
from xda.plot import _globe as globe
from xda.state._coords import find, time_dim, unit_vectors, values_as

if TYPE_CHECKING:
    from cartopy.crs import Projection
    from matplotlib.axes import Axes
    from matplotlib.cm import ScalarMappable
    from matplotlib.figure import Figure

_MESH = 2000  # points, from which on they are cells that touch and not stations
_LAND = 0.05  # the share of missing cells from which on they are taken to show the land
_PIXELS = (720, 360)
_CELLS: dict[str, Any] = {"shading": "nearest", "rasterized": True}


@dataclass(frozen=True)
class Canvas:
    """A field on its two horizontal coordinates, with longitudes that do not jump."""

    field: xr.DataArray
    x: xr.DataArray
    y: xr.DataArray
    west: float | None  # where longitudes start, on the sphere
    projection: Projection | None = None
    land: np.ndarray | None = None  # the model's own, 1 on land

    @classmethod
    def of(cls, field: xr.DataArray) -> Canvas:
        """That of a field with no other long dimension."""
        names, sphere = map_axes(field)
        if len(names) < 2:
            raise ValueError(
                f"A map needs two dimensions of space, and {field.name!r} has "
                f"{listed(field.dims)}. Try plot.spacetime or plot.series."
            )
        dims = dict.fromkeys((*field[names[1]].dims, *field[names[0]].dims))
        field = draw.narrowed(field, dims, "A map")
        west = _western_edge(field[names[0]].values) if sphere else None
        if west is not None:
            lon = field[names[0]].variable.to_base_variable()
            field = field.assign_coords({names[0]: lon.copy(data=(lon.values - west) % 360 + west)})
        field = field.sortby([name for name in names if name in field.indexes])
        return cls(field, field[names[0]], field[names[1]], west)

    def projected(self, projection: object, ax: Axes | None, ds: xr.Dataset) -> Canvas:
        """This canvas in the projection of ``ax``, or else in the one asked for."""
        if ax is not None and projection is not None and globe.projection_of(ax) is None:
            raise ValueError(
                "Plain axes cannot take a projection. Leave out ax=, or make it with "
                "plt.subplots(subplot_kw={'projection': ...})."
            )
        if (projection := projection if ax is None else globe.projection_of(ax)) is None:
            return self
        if self.west is None:
            raise ValueError(
                f"A projection needs the latitude and longitude of {self.field.name!r}."
            )
        lon, lat = self._positions
        return replace(self, projection=globe.chosen(projection, lat, lon), land=self._land(ds))

    def _land(self, ds: xr.Dataset) -> np.ndarray | None:
        for name, variable in ds.variables.items():
            flag = variable.attrs.get("standard_name") == "land_binary_mask"
            flag = (flag or name in ("LANDMASK", "lsm")) and self.x.ndim == 2
            if flag and {*self.x.dims} <= {*variable.dims}:
                others = [dim for dim in variable.dims if dim not in self.field.dims]
                land = variable.isel(dict.fromkeys(others, 0)).transpose(*self.field.dims)
                return to_host(land.data)
        return None

    @property
    def _positions(self) -> tuple[np.ndarray, np.ndarray]:
        """The x and y of each cell."""
        x, y = (c.variable.set_dims(self.field.sizes).values for c in (self.x, self.y))
        return x.astype(float), y.astype(float)

    @property
    def _is_global(self) -> bool:
        lon, lat = (float(c.max() - c.min()) for c in (self.x, self.y))
        return lon > 300 and lat > 160

    def _on_page(self, x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if self.projection is None:
            return x, y
        points = self.projection.transform_points(globe.true_positions(), x.ravel(), y.ravel())
        points[~np.isfinite(points)] = np.nan
        return points[:, 0].reshape(x.shape), points[:, 1].reshape(x.shape)

    @property
    def height(self) -> float:
        """Of the map in inches, when it is 7 wide; thin strips are stretched to stay legible."""
        x, y = self._on_page(*self._positions)
        spans = [float(np.nanmax(c) - np.nanmin(c)) or 1.0 for c in (x, y)]
        plain = self.west is None or self.projection is not None
        shrink = 1.0 if plain else np.cos(np.deg2rad(float(self.y.mean())))
        return float(7 * spans[1] / (spans[0] * shrink))

    def figure(self, rows: int = 1, columns: int = 1) -> tuple[Figure, Sequence[Axes]]:
        """A figure of a size that suits so many maps, and its axes row by row."""
        natural = self.height
        height = float(np.clip(natural, 1.5, 4.2 if rows * columns == 1 else 3.2))
        width = 7.0 if self.projection is None else min(7.0, 7 * height / natural)
        options: dict[str, Any] = {"sharex": True, "sharey": True}
        if self.projection is not None:
            options = {"subplot_kw": {"projection": self.projection}}
        size = (
            columns * (width + (1.5 if self.projection is None else 2.1)),
            rows * (height + 0.3) + 0.6,
        )
        shrink = min(1.0, 13 / size[0])
        figure, axes = draw.subplots(
            rows, columns, figsize=(shrink * size[0], shrink * size[1]), squeeze=False, **options
        )
        return figure, list(axes.flat)

    def draw(self, ax: Axes, values: xr.DataArray, colours: dict[str, Any]) -> ScalarMappable:
        """Paint ``values``, which are on the field's grid."""
        data = values.transpose(*self.field.dims).values
        lon, lat = self._positions
        x, y = self._on_page(lon, lat)
        ax.set_facecolor("0.85")
        image: ScalarMappable
        if data.ndim == 1 and (self.west is None or data.size < _MESH):
            size = np.clip(2e5 / data.size, 1, 40)
            image = ax.scatter(x, y, size, data, marker="s", linewidths=0, **colours)
        elif data.ndim == 2 and self.x.ndim == 1 and self.projection is None:
            image = ax.pcolormesh(self.x, self.y, data, **_CELLS, **colours)
        elif data.ndim == 2 and (self.west is None or self._is_orderly(x, y)):
            image = ax.pcolormesh(*(_corners(c) for c in (x, y)), data, rasterized=True, **colours)
        else:
            image = ax.pcolormesh(*self._resampled(x, y, data), **_CELLS, **colours)
        if self.projection is None:
            ax.set(xlabel=draw.label(self.x), ylabel=draw.label(self.y))
            if self.west is not None:
                ax.set_ylim(*np.clip(ax.get_ylim(), -90, 90))
            return image
        if self._is_global:
            ax.set_global()  # type: ignore[attr-defined]
        # Where the model shows its own coast, a coarser one would only contradict it.
        own = self.land is not None or np.isnan(data).mean() > _LAND
        coast = globe.has_coastlines() or not own
        if not coast and self.land is not None and self.land.min() < 0.5 < self.land.max():
            ax.contour(x, y, self.land, [0.5], colors="0.15", linewidths=0.5)
        globe.finish(ax, float(np.nanmax(lat) - np.nanmin(lat)), coast)  # type: ignore[arg-type]
        return image

    def _is_orderly(self, x: np.ndarray, y: np.ndarray) -> bool:
        """Whether a grid has all its positions, and does not cross the map's edge."""
        if min(x.shape) < 2 or not np.isfinite(x + y).all():
            return False
        jump = 180.0 if self.projection is None else np.ptp(self.projection.x_limits) / 8
        return all((np.abs(np.diff(c, axis=axis)) < jump).all() for c in (x, y) for axis in (0, 1))

    def _resampled(self, x: np.ndarray, y: np.ndarray, data: np.ndarray) -> tuple[np.ndarray, ...]:
        """The value of the nearest cell in each pixel of the page, and NaN beyond the cells."""
        lon, lat = self._positions
        known = np.isfinite(lon + lat)
        limits = [(np.nanmin(c), np.nanmax(c)) for c in (x, y)]
        if self.projection is not None and self._is_global:
            limits = [self.projection.x_limits, self.projection.y_limits]
        axes = [np.linspace(*ends, count) for ends, count in zip(limits, _PIXELS, strict=True)]
        east, north = np.meshgrid(*axes)
        if self.projection is not None:
            points = globe.true_positions().transform_points(self.projection, east, north)
            east, north = points[..., 0], points[..., 1]
        seen = np.isfinite(east + north)
        tree = KDTree(unit_vectors(lat[known], lon[known]))
        distance, nearest = tree.query(unit_vectors(north[seen], east[seen]))
        size = _cell_sizes(lon, lat)[known] if data.ndim == 2 else None
        size = tree.query(tree.data, [min(5, tree.n)])[0][:, 0] if size is None else size
        pixels = np.full(seen.shape, np.nan)
        pixels[seen] = np.where(distance <= size[nearest], data[known][nearest], np.nan)
        return *axes, pixels

    def mark(self, ax: Axes, rows: xr.DataArray, colours: dict[str, Any]) -> None:
        """Draw observations as dots in the colours of the map, without widening it."""
        x, y = (values_as(rows, coord) for coord in (self.x, self.y))
        if x is None or y is None:
            raise ValueError(
                f"The observations have no {self.x.name!r} and {self.y.name!r} to be drawn at."
            )
        if self.west is not None:
            x = (x - self.west) % 360 + self.west
        size, limits = np.clip(1.2e4 / max(rows.size, 1), 3, 28), ax.axis()
        style = colours | {"edgecolors": "black", "linewidths": size / 50, "zorder": 3}
        ax.scatter(*self._on_page(x.values, y.values), size, rows.values, **style)
        ax.axis(limits)


def map_axes(field: xr.DataArray) -> tuple[list[Hashable], bool]:
    """The x and y of a map of ``field``, or fewer, and whether they lie on the sphere."""
    names = [find(field, "lon"), find(field, "lat")]
    if all(name is not None and field[name].ndim for name in names):
        return names, True
    return [dim for dim in field.dims if dim != time_dim(field)][:-3:-1], False


def _corners(centres: np.ndarray) -> np.ndarray:
    return draw.edges(draw.edges(centres).T).T


def _cell_sizes(lon: np.ndarray, lat: np.ndarray) -> np.ndarray:
    """The longer side of each cell of a grid of rows and columns, on the unit sphere."""
    cells, sides = unit_vectors(lat, lon), [np.zeros(lat.shape)]
    for axis in (0, 1):
        steps = (np.linalg.norm(cells - np.roll(cells, by, axis), axis=-1) for by in (1, -1))
        sides.append(np.fmin(*steps))
    return np.fmax.reduce(sides)


def _western_edge(lon: np.ndarray) -> float:
    """Where to cut the circle: where the data do, unless that splits a region."""
    nodes = np.unique(lon[np.isfinite(lon)]).astype(float)
    gaps = np.diff(nodes, append=nodes[0] + 360)
    widest = gaps.argmax() if gaps.max() > max(1.5 * gaps[-1], 20) else -1
    edge = nodes[widest] + gaps[widest] / 2
    return float(edge - 360 * (widest == -1 or edge > 180))
