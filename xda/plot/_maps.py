"""Maps of a field, with observations on them."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr
from scipy.spatial import KDTree

from xda._checks import listed
from xda.plot import _drawing as draw
from xda.plot._nearby import observations_near
from xda.state._coords import find, time_dim
from xda.state._matching import unit_vectors, values_as
from xda.verify._gridded import beside, checked_dataset
from xda.verify._points import compared

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.cm import ScalarMappable
    from matplotlib.figure import Figure


@dataclass(frozen=True)
class _Canvas:
    """A field on its two horizontal coordinates, with longitudes that do not jump."""

    field: xr.DataArray
    x: xr.DataArray
    y: xr.DataArray
    west: float | None  # where longitudes start, on the sphere

    @classmethod
    def of(cls, field: xr.DataArray) -> _Canvas:
        names = [find(field, "lon"), find(field, "lat")]
        sphere = all(name is not None and field[name].ndim for name in names)
        if not sphere:
            names = [dim for dim in field.dims if dim != time_dim(field)][:-3:-1]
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

    @property
    def height(self) -> float:
        """Of the map in inches, when it is 7 wide; thin strips are stretched to stay legible."""
        spans = [float(c.max() - c.min()) or 1.0 for c in (self.x, self.y)]
        shrink = 1.0 if self.west is None else np.cos(np.deg2rad(float(self.y.mean())))
        return float(np.clip(7 * spans[1] / (spans[0] * shrink), 1.5, 4.2))

    def draw(self, ax: Axes, values: xr.DataArray, colours: dict[str, Any]) -> ScalarMappable:
        """Paint ``values``, which are on the field's grid."""
        x, y = self.x, self.y
        values = values.transpose(*self.field.dims)
        ax.set(facecolor="0.85", xlabel=draw.label(x), ylabel=draw.label(y))
        if values.ndim == 1:
            size = np.clip(2e5 / values.size, 1, 40)
            return ax.scatter(x, y, size, values.values, marker="s", linewidths=0, **colours)
        mesh: tuple[xr.DataArray | np.ndarray, ...] = x, y, values
        if x.ndim == 2 and self.west is not None and not _is_orderly(x.values):
            mesh = _resampled(
                x.values, y.transpose(*x.dims).values, values.transpose(*x.dims).values
            )
        return ax.pcolormesh(*mesh, shading="nearest", rasterized=True, **colours)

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
        style = colours | {"edgecolors": "black", "linewidths": size / 50}
        ax.scatter(x.values, y.values, size, rows.values, **style)
        ax.axis(limits)


def _is_orderly(lon: np.ndarray) -> bool:
    """Whether a curvilinear grid has all its positions, and does not cross the map's edge."""
    return all((np.abs(np.diff(lon, axis=axis)) < 180).all() for axis in (0, 1))


def _resampled(lon: np.ndarray, lat: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, ...]:
    """The nearest value in each pixel of a regular grid, and NaN beyond the cells."""
    known = np.isfinite(lon + lat)
    x, y = (np.linspace(c[known].min(), c[known].max(), n) for c, n in ((lon, 720), (lat, 360)))
    tree = KDTree(unit_vectors(lat[known], lon[known]))
    distance, nearest = tree.query(unit_vectors(*np.meshgrid(y, x, indexing="ij")))
    cell = tree.query(tree.data, [9])[0][nearest, 0]
    return x, y, np.where(distance <= cell, values[known][nearest], np.nan)


def _western_edge(lon: np.ndarray) -> float:
    """Where to cut the circle: where the data do, unless that splits a region."""
    nodes = np.unique(lon[np.isfinite(lon)]).astype(float)
    gaps = np.diff(nodes, append=nodes[0] + 360)
    widest = gaps.argmax() if gaps.max() > max(1.5 * gaps[-1], 20) else -1
    edge = nodes[widest] + gaps[widest] / 2
    return float(edge - 360 * (widest == -1 or edge > 180))


def _finish(ax: Axes, image: ScalarMappable, title: str, label: str) -> None:
    ax.set_title(title, loc="left", fontsize="medium")
    ax.figure.colorbar(image, ax=ax, label=label, pad=0.015, aspect=14)


def field_map(
    ds: xr.Dataset,
    variable: Hashable | None,
    obs: xr.Dataset | None,
    spread: bool,
    ax: Axes | None,
    member_dim: Hashable | None,
) -> Axes:
    """The mean or the spread of one variable."""
    estimate = draw.estimate_of(ds, variable, member_dim)
    field = estimate.spread if spread else estimate.mean
    if field is None:
        raise ValueError("spread=True needs members, or a variable named '<name>_spread'.")
    canvas = _Canvas.of(field)
    ax = draw.axes(ax, 8.5, canvas.height + 0.9)
    colours = draw.colours(canvas.field)
    if spread:
        colours |= {"cmap": "magma_r", "vmin": 0.0}
    image = canvas.draw(ax, canvas.field, colours)
    if obs is not None:
        rows = observations_near(obs, canvas.field.rename(estimate.mean.name))
        hollow = {"cmap": "gray", "vmin": -1, "vmax": 0}
        canvas.mark(ax, rows * 0 if spread else rows, hollow if spread else colours)
    label = draw.label(estimate.mean, "spread" if spread else None)
    _finish(ax, image, draw.place_of(canvas.field), label)
    return ax


def increment_maps(
    ds: xr.Dataset,
    prior: xr.Dataset,
    variable: Hashable | None,
    obs: xr.Dataset | None,
    member_dim: Hashable | None,
) -> Figure:
    """The prior mean, the analysis mean and their difference, one above another."""
    prior = checked_dataset(prior, "prior")
    # Either may be a summary or a mean, which has no members.
    ours = None if member_dim in prior.dims and member_dim not in ds.dims else member_dim
    canvas = _Canvas.of(draw.estimate_of(ds, variable, ours).mean)
    after = canvas.field
    earlier = draw.estimate_of(
        prior, after.name, member_dim if member_dim in prior.dims else None
    ).mean
    if (before := beside(earlier, after)) is None:
        raise ValueError("The prior is on another grid than the analysis. Select both alike.")
    before = after.copy(data=before.transpose(*after.dims).values)
    rows = innovations = None
    if obs is not None:
        rows = observations_near(obs, after)
        (found,) = compared(before.to_dataset(), rows.to_dataset())
        innovations = rows.copy(data=found.observed.value - found.ensemble[0]).dropna("obs")
    shared, signed = draw.colours(before, after), draw.colours(after - before, difference=True)
    panels = [
        ("Prior", before, rows, shared, "observations"),
        ("Analysis", after, rows, shared, "observations"),
        ("Increment", after - before, innovations, signed, "observation minus prior"),
    ]
    size = (8.5, 3 * min(canvas.height, 3.2) + 1.5)
    figure, axes = draw.subplots(3, figsize=size, sharex=True, sharey=True)
    for ax, (title, values, dots, colours, meaning) in zip(axes, panels, strict=True):
        image = canvas.draw(ax, values, colours)
        if dots is not None:
            canvas.mark(ax, dots, colours)
            title = f"{title} (dots: {meaning})"
        _finish(ax, image, title, draw.escaped(after.attrs.get("units", "")))
        ax.label_outer()
    figure.suptitle(", ".join(filter(None, [draw.name_of(after), draw.place_of(after)])))
    return figure
