"""Vertical sections, at the physical levels of the cells."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from itertools import pairwise
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr
from scipy.spatial import KDTree

from xda._checks import listed
from xda.plot import _drawing as draw
from xda.plot._maps import before_and_after, prior_beside
from xda.plot._selection import At, Selection
from xda.state._coords import VERTICAL, find, unit_vectors
from xda.state._levels import bare, level_dim
from xda.state._neighbours import EARTH_RADIUS
from xda.state._vertical import Vertical

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_SAMPLES = 600  # along each leg of a path


def section(
    ds: xr.Dataset,
    variable: Hashable | None,
    path: Sequence[tuple[float, float]] | None,
    vertical: str | None,
    at: At | None,
    prior: xr.Dataset | None,
    spread: bool,
    ax: Axes | None,
    member_dim: Hashable | None,
) -> Axes:
    """The mean, the spread or the increment against distance and level."""
    if prior is None:
        shown = Selection.of(ds, variable, at, member_dim)
        field, name = shown.field(spread), "spread" if spread else None
    elif spread:
        raise ValueError("A section shows the spread or the increment. Pass spread= or prior=.")
    else:
        before, shown = before_and_after(ds, prior, variable, at, member_dim)
        field, name = shown.mean - prior_beside(before, shown.mean), "increment"
    levels, dim = _levels(shown, vertical)
    index: dict[Hashable, xr.Variable]
    if path is None:
        along = [d for d in field.dims if d != dim and field.sizes[d] > 1][-1:]
        if not along:
            raise ValueError(f"{field.name!r} has no horizontal dimension. Try plot.spacetime.")
        x, index = field[along[0]], {}
    else:
        x, index = _along(field, path)
    what = "A section without path=" if path is None else "A section"
    values, levels = (draw.narrowed(a.isel(index), [*x.dims, dim], what) for a in (field, levels))
    ax = draw.axes(ax, 8.5, 4.0)
    colours = draw.colours(
        values, difference=prior is not None, whole=prior is not None, spread=spread
    )
    image = ax.pcolormesh(
        *_mesh(x.values, levels.values, values.values), rasterized=True, **colours
    )
    ax.set(xlabel=draw.label(x), ylabel=draw.label(levels), facecolor="0.85")
    ax.yaxis.set_inverted(Vertical(levels).drawn_downward and not Vertical(levels).upward)
    ends = [" to ".join(_place(*point) for point in path)] if path is not None else []
    title = ", ".join(filter(None, [*ends, draw.place_of(values)]))
    ax.set_title(title, loc="left", fontsize="medium")
    name = name and f"{name} of {draw.name_of(shown.mean)}"
    draw.colour_bar(ax, image, draw.label(shown.mean, name), values)
    return ax


def _place(lat: float, lon: float) -> str:
    return f"{abs(lat):g}°{'NS'[bool(lat < 0)]} {abs(lon):g}°{'EW'[bool(lon < 0)]}"


def _levels(shown: Selection, vertical: str | None) -> tuple[xr.DataArray, Hashable]:
    """The level of each cell, and the dimension along which they lie."""
    field = shown.mean
    if (found := shown.levels(None if vertical is None else bare(vertical, {}))) is not None:
        levels, dim = found
        if levels.attrs.get("units") == "Pa":
            levels = (levels / 100).assign_attrs(levels.attrs | {"units": "hPa"})
        return levels, dim
    name = find(field, *VERTICAL) if vertical is None else find(field, vertical) or vertical
    name = level_dim(field) if name is None else name
    if name not in (*field.coords, *field.dims) or field[name].ndim != 1:
        raise ValueError(
            f"{field.name!r} has no levels{f' of {vertical}' if vertical else ''} along its "
            f"dimensions {listed(field.dims)}. Name their coordinate with vertical=."
        )
    fixed = field[name].variable.to_base_variable()
    data = fixed.set_dims(field.sizes).values.astype(float)
    return xr.DataArray(data, field.coords, field.dims, name, fixed.attrs), fixed.dims[0]


def _along(
    field: xr.DataArray, path: Sequence[tuple[float, float]]
) -> tuple[xr.DataArray, dict[Hashable, xr.Variable]]:
    """The distance along great circles through ``path`` of the cells on it, and their indices."""
    corners = np.asarray(path, dtype=float)
    if corners.shape[1:] != (2,) or len(corners) < 2 or not (abs(corners[:, 0]) <= 90).all():
        raise ValueError(
            "path must be two or more (latitude, longitude), as in [(60, 5), (62, 0)]."
        )
    lat, lon = find(field, "lat"), find(field, "lon")
    if lat is None or lon is None:
        raise ValueError(f"{field.name!r} has no latitude and longitude. Select a row, not a path.")
    share = np.linspace(0, 1, _SAMPLES)[:, None]
    points = np.concatenate([a + share * (b - a) for a, b in pairwise(unit_vectors(*corners.T))])
    points /= np.linalg.norm(points, axis=1, keepdims=True)
    steps = np.linalg.norm(np.diff(points, axis=0, prepend=points[:1]), axis=1)
    north, east = xr.broadcast(field[lat], field[lon])
    known = np.flatnonzero(np.isfinite(north.values + east.values))
    tree = KDTree(unit_vectors(north.values.flat[known], east.values.flat[known]))
    distance, nearest = tree.query(points)
    inside = distance <= tree.query(tree.data[nearest], [min(5, tree.n)])[0][:, 0]
    if np.unique(nearest[inside]).size < 2:
        raise ValueError(
            "The path does not cross the grid. Give each end as (latitude, longitude)."
        )
    # Each run of samples in one cell becomes one column, and so does each run outside the grid.
    runs = np.cumsum(np.diff(np.where(inside, nearest, -1), prepend=-2) != 0) - 1
    first = np.unique(runs, return_index=True)[1]
    km = np.bincount(runs, EARTH_RADIUS * np.cumsum(steps)) / np.bincount(runs)
    km, first = km[inside[first]], first[inside[first]]
    cells = np.unravel_index(known[nearest[first]], north.shape)
    index = {d: xr.Variable("distance", i) for d, i in zip(north.dims, cells, strict=True)}
    return xr.DataArray(km, dims="distance", name="distance", attrs={"units": "km"}), index


def _mesh(x: np.ndarray, levels: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, ...]:
    """Corners and values such that each column keeps its own levels, with no slant between."""
    tops = draw.edges(levels)
    if (levels >= 0).all():  # no cell reaches above the sea, or beyond the atmosphere
        tops = np.maximum(tops, 0)
    placed = np.isfinite(tops).all(axis=1, keepdims=True)
    tops = np.where(placed, tops, np.nanmean(tops))
    sides = np.repeat(draw.edges(x.astype(float)), 2)[1:-1]
    cells = np.repeat(np.where(placed, values, np.nan), 2, axis=0)[:-1]
    return (
        np.broadcast_to(sides[:, None], (sides.size, tops.shape[1])),
        np.repeat(tops, 2, 0),
        cells,
    )
