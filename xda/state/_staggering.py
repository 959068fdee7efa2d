"""Carrying a mask, a height or a position from one grid of a model to another of its grids."""

from __future__ import annotations

import re
from collections.abc import Collection, Hashable, Mapping

import numpy as np
import xarray as xr

from xda._checks import listed
from xda._warnings import DataWarning, warn
from xda.state._coords import degrees, find, unit_vectors


def _stem(dim: Hashable) -> str:
    return re.sub(r"^i(?=lev)|(_(stag|rho|psi|[uvwcgfl])|p1)$", "", str(dim).lower())


def partner(dim: Hashable, dims: Collection[Hashable]) -> Hashable | None:
    """``dim`` if it is among ``dims``, or else the one that runs along the same axis."""
    return dim if dim in dims else next((d for d in dims if _stem(d) == _stem(dim)), None)


def shifted(
    variable: xr.Variable, dim: Hashable, to: Hashable, size: int, extrapolate: bool = False
) -> xr.Variable:
    """``variable`` at the ``size`` points between its own along ``dim``, or around them."""

    def part(index: slice) -> xr.Variable:
        return variable.isel({dim: index})

    result = 0.5 * (part(slice(None, -1)) + part(slice(1, None)))
    if size > variable.sizes[dim]:
        first, last = part(slice(1)), part(slice(-1, None))
        if extrapolate and size > 2:
            first, last = (
                1.5 * first - 0.5 * part(slice(1, 2)),
                1.5 * last - 0.5 * part(slice(-2, -1)),
            )
        result = xr.Variable.concat([first, result, last], dim)
    return xr.Variable([to if d == dim else d for d in result.dims], result.data)


def by_size(
    variable: xr.Variable,
    dims: Collection[Hashable],
    sizes: Mapping[Hashable, int],
    extrapolate: bool = False,
) -> xr.Variable | None:
    """``variable`` with ``dims`` moved to their partners in ``sizes``, if the sizes tell how."""
    partners = {dim: partner(dim, sizes) for dim in dims}
    if None in partners.values():
        return None
    gaps = {dim: abs(sizes[to] - variable.sizes[dim]) for dim, to in partners.items()}
    if max(gaps.values(), default=1) != 1:
        return None
    for dim, to in partners.items():
        if gaps[dim]:
            variable = shifted(variable, dim, to, sizes[to], extrapolate)
    return xr.Variable([partners.get(dim, dim) for dim in variable.dims], variable.data)


def _start_together(
    ds: xr.Dataset, first: Collection[Hashable], second: Collection[Hashable]
) -> bool:
    """Whether two grids begin within a cell of each other, as far as their positions tell."""
    ours, theirs = (_vectors(ds, dims, slice(2)) for dims in (first, second))
    if ours is None or theirs is None:
        return True
    cell, start = ours.values.reshape(-1, 3), theirs.values.reshape(-1, 3)[0]
    return not np.linalg.norm(start - cell[0]) > np.linalg.norm(cell[-1] - cell[0]) > 0


def _vectors(
    ds: xr.Dataset, dims: Collection[Hashable], part: slice = slice(None)
) -> xr.Variable | None:
    """The places ``(..., 3)`` on the unit sphere of ``part`` of the grid with these dimensions."""
    coords = {n: c for n, c in ds.coords.variables.items() if c.ndim and set(c.dims) <= set(dims)}
    own = xr.Dataset(coords={name: c[(part,) * c.ndim] for name, c in coords.items()})
    if (lat := find(own, "lat")) is None or (lon := find(own, "lon")) is None:
        return None
    lats, lons = xr.broadcast(own[lat], own[lon])
    return xr.Variable([*lats.dims, "_xyz"], unit_vectors(degrees(lats), degrees(lons)))


def onto(
    variable: xr.Variable, ds: xr.Dataset, name: Hashable, batch: Collection[Hashable]
) -> xr.Variable | None:
    """``variable`` at the horizontal places of ``ds[name]``, or None if they cannot be related."""
    sizes = ds.variables[name].sizes
    foreign = [dim for dim in variable.dims if dim not in sizes and dim not in batch]
    moved = by_size(variable, foreign, sizes)
    if moved is not None and (not foreign or _start_together(ds, variable.dims, list(sizes))):
        return moved
    source, target = _vectors(ds, variable.dims), _vectors(ds, list(sizes))
    if source is None or target is None or not set(foreign) <= set(source.dims):
        return None
    from scipy.spatial import KDTree

    # The two cells that share a face, or the four at a corner, are about equally near it.
    nodes = np.nan_to_num(source.values.reshape(-1, 3), nan=9.0)
    tree = KDTree(nodes)
    distance, nearest = tree.query(np.nan_to_num(target.values), k=[1, 2, 3, 4])
    gaps = np.where(np.isnan(target.values[..., 0]), 0, distance[..., 0])
    cell = nodes[nearest[..., 0].flat[gaps.argmax()]]
    if gaps.max() > tree.query(cell, k=4)[0][-1] > 0:
        warn(
            f"{name!r} reaches beyond the grid along {listed(foreign)}, which gives it its levels, "
            "mask or angle, so those are wrong there. Select the same region on all of the grids, "
            "or give it its own with ds.da.declare(depth=..., valid=..., angle=...).",
            DataWarning,
        )
    near = distance <= 1.2 * distance[..., :1]
    nearest = np.where(near, nearest, nearest[..., :1])
    dims = [*(f"_{dim}" for dim in target.dims[:-1]), "_near"]
    cells = np.unravel_index(nearest, source.shape[:-1])
    index = {d: xr.Variable(dims, i) for d, i in zip(source.dims, cells, strict=False)}
    weights = xr.Variable(dims, near / near.sum(axis=-1, keepdims=True))
    mean = (variable.isel(index) * weights).sum("_near", skipna=False)
    names: dict[Hashable, Hashable] = dict(zip(dims, target.dims, strict=True))
    return xr.Variable([names.get(dim, dim) for dim in mean.dims], mean.data)
