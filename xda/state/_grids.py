"""Taking a field onto a grid by its labels, without interpolation.

Whatever a user gives beside a state comes through here: a truth, an inflation, a static ensemble,
a standard deviation. So all may have their dimensions and labels in any order, longitudes from
-180 or from 0, levels in other units, and coordinates that were rounded to single precision.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Hashable, Iterator
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr

from xda._checks import listed
from xda._warnings import DataWarning, warn
from xda.state._coords import (
    degrees,
    find,
    is_identifier,
    is_numeric,
    is_vertical,
    meaning,
    plane_axis,
)
from xda.state._vertical import convert_vertical

# Both are judgements: well above what rounding does, and well below the half cell of a stagger.
_SHARE_OF_SPACING = 1e-2
_SAME_PLACE = 1e-3  # degrees, or about 100 m
_SINGLE_PRECISION = 2 * float(np.finfo(np.float32).eps)


class GridMismatchError(ValueError):
    """A field is on another grid. The message says how, as a clause about the field."""


def label_tolerance(labels: np.ndarray) -> float:
    """How far rounding may have moved one of ``labels``: a small share of their least spacing."""
    labels = np.unique(labels[np.isfinite(labels)])
    if labels.size < 2:
        return 1e-6 * float(np.abs(labels).max(initial=0.0))
    return _SHARE_OF_SPACING * float(np.diff(labels).min())


def nearest_positions(have: np.ndarray, wanted: np.ndarray, tolerance: float) -> np.ndarray:
    """The index of the number in ``have`` nearest to each wanted one, or -1 if none is near."""
    distinct, first = np.unique(have, return_index=True)
    index = pd.Index(distinct[~np.isnan(distinct)])
    found = index.get_indexer(wanted.ravel(), method="nearest", tolerance=tolerance)
    return np.append(first, -1)[found].reshape(wanted.shape)


def _comparable(have: xr.DataArray, wanted: xr.DataArray) -> tuple[np.ndarray, np.ndarray, float]:
    """Two numeric coordinates in the same units, and how far apart equal labels may then lie."""
    meant = meaning(wanted.name, wanted.attrs)
    theirs, ours = (
        degrees(c) if meant in ("lat", "lon") else c.values.astype(float) for c in (have, wanted)
    )
    if is_vertical(have) and is_vertical(wanted):
        with suppress(ValueError):  # levels of unlike kinds are matched as they are labelled
            theirs = convert_vertical(theirs, have, wanted, None)
    if is_identifier(wanted):
        return theirs, ours, 0.0
    tolerance = label_tolerance(ours)
    # On a fine grid far from zero, single precision loses more. A quarter of a cell is the limit.
    largest = 360.0 if meant == "lon" else np.abs(ours[np.isfinite(ours)]).max(initial=0.0)
    rounding = min(_SINGLE_PRECISION * largest, 0.25 * tolerance / _SHARE_OF_SPACING)
    return theirs, ours, max(tolerance, rounding)


def label_positions(have: xr.DataArray, wanted: xr.DataArray) -> np.ndarray:
    """The index in the coordinate ``have`` of each label of ``wanted``, or -1. Both are 1-D."""
    units = {c.attrs["units"] for c in (have, wanted) if isinstance(c.attrs.get("units"), str)}
    if len(units) < 2 and xr.Variable("label", have.values).equals(
        xr.Variable("label", wanted.values)
    ):
        return np.arange(wanted.size)
    if not (is_numeric(have) and is_numeric(wanted)):
        labels, asked = (pd.Index(c.values, tupleize_cols=False) for c in (have, wanted))
        first = np.flatnonzero(~labels.duplicated())
        return np.append(first, -1)[labels[first].get_indexer(asked)]
    theirs, ours, tolerance = _comparable(have, wanted)
    if theirs.size == ours.size:  # by rank, which also pairs off labels that repeat
        ranked = np.argsort(theirs, kind="stable")[np.argsort(np.argsort(ours, kind="stable"))]
        if np.allclose(theirs[ranked], ours, rtol=0, atol=tolerance, equal_nan=True):
            return ranked
    found = nearest_positions(theirs, ours, tolerance)
    if meaning(wanted.name, wanted.attrs) == "lon":
        # The shift keeps 359.9999 beside 0.
        around = nearest_positions((theirs + tolerance) % 360, (ours + tolerance) % 360, tolerance)
        found = np.where(found < 0, around, found)
    return found


def take_along(source: xr.Variable, dim: Hashable, index: xr.Variable) -> xr.Variable:
    """``source`` at ``index`` along ``dim``, and NaN where that is -1.

    The dimensions of ``index`` take the place of ``dim``, and come last.
    """
    # Indexed flat and then reshaped, since Dask indexes quickly along one axis only.
    source = source.isel({dim: np.maximum(index.values.ravel(), 0)}).transpose(..., dim)
    data = source.data if index.ndim == 1 else source.data.reshape(source.shape[:-1] + index.shape)
    taken = xr.Variable((*source.dims[:-1], *index.dims), data)
    return taken.where(index >= 0) if (index < 0).any() else taken


@dataclass(frozen=True)
class GridMatch:
    """Where the cells of a grid lie in a field.

    Attributes
    ----------
    positions : dict
        For each matched dimension of the field, its index at each label of the grid, or -1 where
        it has no such label. Each is a Variable along the dimension of the *grid*.
    """

    field: xr.DataArray
    grid: xr.DataArray
    positions: dict[Hashable, xr.Variable]

    @classmethod
    def of(
        cls, field: xr.DataArray, grid: xr.DataArray, free: Collection[Hashable] = ()
    ) -> GridMatch:
        """Match each dimension of ``field`` but those in ``free`` to one of ``grid``.

        Dimensions pair by name, or else by meaning, as ``latitude`` does with ``lat``. One without
        labels on both sides is matched by position. Raises :class:`GridMismatchError`.
        """
        meant = {meaning(dim, grid[dim].attrs): dim for dim in grid.dims if dim not in field.dims}
        meant.pop(None, None)
        positions = {}
        for theirs in (dim for dim in field.dims if dim not in free):
            ours = theirs
            if theirs not in grid.dims:
                ours = meant.pop(meaning(theirs, field[theirs].attrs), None)
            if ours is None:
                raise GridMismatchError(
                    f"it has the dimension {theirs!r}, which is none of {listed(grid.dims)}"
                )
            if theirs in field.coords and ours in grid.coords:
                index = label_positions(field[theirs], grid[ours])
            elif field.sizes[theirs] == grid.sizes[ours]:
                index = np.arange(grid.sizes[ours])
            else:
                raise GridMismatchError(
                    f"{theirs!r} must have {grid.sizes[ours]} points, not {field.sizes[theirs]}, "
                    "or labels on both sides to match them by"
                )
            positions[theirs] = xr.Variable([ours], index)
        return cls(field, grid, positions)

    @property
    def nested(self) -> bool:
        """Whether, along each dimension, the labels of one side are all among the other's."""
        return all(
            (index.values >= 0).sum() >= min(index.size, self.field.sizes[dim])
            for dim, index in self.positions.items()
        )

    def take(self, values: xr.Variable) -> xr.Variable:
        """``values``, laid out as the field is, at the labels of the grid, or else NaN."""
        values = values.to_base_variable()
        for dim, index in self.positions.items():
            if dim not in values.dims:
                continue
            if index.dims != (dim,) or not np.array_equal(index, np.arange(values.sizes[dim])):
                values = take_along(values, dim, index)
        return values

    def check_labels(self, needed: Callable[[], xr.Variable] | None = None) -> None:
        """Raise if the field lacks a label of the grid, in a cell that is ``needed`` if given."""
        for dim, index in self.positions.items():
            if not (lacking := index < 0).any():
                continue
            if needed is not None:
                cells = needed()
                lacking = lacking & cells.any([d for d in cells.dims if d not in index.dims])
            if (labels := self.grid[index.dims[0]].values[lacking.values]).size:
                raise GridMismatchError(
                    f"its {dim!r} lacks {labels.size} of the {index.size} labels, "
                    f"such as {labels[0]}"
                )

    def check_places(self) -> None:
        """Raise if coordinates that are no dimension's own put the matched cells elsewhere."""
        for theirs, ours in self._place_coordinates():
            coord = self.grid[ours]
            taken = self.take(self.field[theirs].variable)
            if any(coord.sizes.get(dim, size) != size for dim, size in taken.sizes.items()):
                continue  # they move with time, and the times are not matched here
            other = xr.DataArray(taken, name=theirs).assign_attrs(self.field[theirs].attrs)
            if _differ(other, coord):
                raise GridMismatchError(f"it has other values of {theirs!r}")

    def _place_coordinates(self) -> Iterator[tuple[Hashable, Hashable]]:
        """The pairs of such coordinates, in the field and in the grid."""
        field, grid = self.field, self.grid
        shared = [name for name in field.coords if name in grid.coords and name not in field.dims]
        for axis in ("lat", "lon"):
            # Staggered grids may share dimensions, so a variable can carry several latitudes.
            if same := [name for name in shared if meaning(name, grid[name].attrs) == axis]:
                yield from zip(same, same, strict=True)
            elif None not in (pair := (find(field, axis), find(grid, axis))):
                yield from [] if pair[0] in field.dims else [pair]
        unlabelled = {d for d in self.positions if d not in field.coords or d not in grid.coords}
        for name in shared:
            coord = grid[name]
            if coord.ndim and coord.dims == field[name].dims and set(coord.dims) <= unlabelled:
                label = coord.ndim == 1 and (is_vertical(coord) or coord.dtype.kind in "OUS")
                yield from [(name, name)] if label or plane_axis(coord) else []


def _differ(theirs: xr.DataArray, ours: xr.DataArray) -> bool:
    """Whether two coordinates disagree in a cell where both have a value."""
    if not (is_numeric(theirs) and is_numeric(ours)):
        a, b = (coord.variable.astype(str) for coord in (theirs, ours))
        return bool(((a != b) & theirs.variable.notnull()).any())
    x, y, tolerance = _comparable(theirs, ours)
    gap = xr.Variable(theirs.dims, x) - xr.Variable(ours.dims, y)
    if meaning(ours.name, ours.attrs) in ("lat", "lon"):
        gap, tolerance = (gap + 180) % 360 - 180, _SAME_PLACE
    else:  # on a curved grid the least spacing can be far below the rounding
        tolerance = max(tolerance, 1e-6 * float(np.nanmax(np.abs(y), initial=0.0)))
    return bool((abs(gap) > tolerance).any())


def onto_grid(
    field: xr.DataArray,
    grid: xr.DataArray,
    subject: str,
    *,
    samples: Hashable | None = None,
    needed: Callable[[], xr.Variable] | None = None,
) -> xr.Variable:
    """The values of ``field`` at the labels of ``grid``, or an error that says why there are none.

    Parameters
    ----------
    field : xarray.DataArray
        It may reach beyond the grid, and may lack dimensions of the grid.
    grid : xarray.DataArray
        Only its name, dimensions and coordinates are read.
    subject : str
        What the user calls the field, such as ``"inflation"``, for the error.
    samples : hashable, optional
        A dimension of the field that is not the grid's, and is kept.
    needed : callable, optional
        Gives a mask of the cells that need a value, so that the field may lack labels elsewhere
        (on land) and is NaN there. It is called only if labels are lacking. By default all do.

    Returns
    -------
    xarray.Variable
        On the dimensions of the grid along which the field varies, and ``samples``, in any order.
    """
    one = field if samples is None else field.isel({samples: 0})
    # A scalar coordinate only tells where the field was selected from. It applies everywhere.
    one = one.drop_vars([name for name, coord in one.coords.items() if not coord.ndim])
    try:
        match = GridMatch.of(one, grid)
        match.check_labels(needed)
    except GridMismatchError as error:
        raise other_grid(subject, grid.name, str(error)) from None
    dims = {index.dims[0] for index in match.positions.values()}
    beyond = [name for name, coord in grid.coords.items() if not set(coord.dims) <= dims]
    try:
        GridMatch(one, grid.drop_vars(beyond), match.positions).check_places()
    except GridMismatchError as error:
        refusal = other_grid(subject, grid.name, str(error))
        if samples is not None:
            raise refusal from None
        # A size from a cell nearby may well serve, where a covariance would not.
        warn(f"{refusal} Its cells are taken in their order.", DataWarning)
    values = match.take(field.variable)
    return xr.Variable(values.dims, values.data, field.attrs)


def reindexed(ds: xr.Dataset, like: xr.Dataset) -> xr.Dataset:
    """``ds.reindex_like(like)``, with labels matched as by :func:`label_positions`."""
    for dim, labels in like.indexes.items():
        if dim in ds.dims and dim in ds.indexes and not ds.indexes[dim].equals(labels):
            index = label_positions(ds[dim], like[dim])
            found = ds.isel({dim: index[index >= 0]}).assign_coords({dim: labels[index >= 0]})
            ds = found.reindex({dim: labels})
    return ds


def other_grid(subject: str, name: Hashable, reason: str) -> ValueError:
    """The error for a field, ``subject``, that does not fit the variable ``name``."""
    return ValueError(
        f"{subject} is on another grid than {name!r}: {reason}. Give each variable a field on its "
        "own grid, for example with interp_like."
    )
