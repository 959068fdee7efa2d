"""What ``obs_correlation=`` means for the rows at hand: their points, and their groups.

The terms are those of ``_correlation.py``. Errors are independent between analyses, between the
values of a key whose length is 0, and along a dimension on which the points do not change. A table
has no dimension that tells its profiles or stations apart, so :func:`_same_platform` does that.
"""

from __future__ import annotations

import math
from collections.abc import Hashable, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr

from xda._checks import listed
from xda._warnings import DataWarning, warn
from xda.backend._arrays import to_host
from xda.backend._digest import digest
from xda.obs._correlation import CorrelationModel, ErrorCorrelation
from xda.obs._observed import Observed
from xda.obs._operator import Observations
from xda.state._coords import VERTICAL, counterpart, find, meaning, plane_axis
from xda.state._grids import label_positions
from xda.state._neighbours import EARTH_RADIUS
from xda.state._space import Space, in_lengths
from xda.state._time import Step, elapsed, plain_unit

ObsCorrelation: TypeAlias = float | str | xr.DataArray | pd.DataFrame | Mapping[str, Any]

_SHARED_AT_ONE_POINT = 0.5  # of the variance of observations that coincide; a judgement
_TOLERANCE = 1e-5  # of a matrix's diagonal and symmetry, which may have been stored as float32


def correlations(
    given: ObsCorrelation, table: Sequence[Observed], grid: xr.Dataset
) -> dict[int, ErrorCorrelation]:
    """By the index in ``table``, that of the usable rows of each variable that has one.

    ``grid`` is that of the state.
    """
    names = [(observed.name, observed.grid.name) for observed in table]
    entries, found = given if isinstance(given, Mapping) else {}, {}
    known = {*grid.data_vars, *(name for pair in names for name in pair)}
    others = {key: value for key, value in entries.items() if key not in known}
    if others and all(entries.keys() & set(pair) for pair in names):
        observed = listed(name for name, _ in names)
        raise ValueError(f"obs_correlation names {listed(others)}. Use the names {observed}.")
    for i, pair in enumerate(names):
        own = next((entries[str(n)] for n in pair if n in entries), others if entries else given)
        independent = own is None or (isinstance(own, Mapping | int | float) and not own)
        if not independent and (rows := _UsableRows(table[i])).rows.size:
            model, *arrays = _of_variable(own, rows, grid)
            found[i] = ErrorCorrelation({i: model}, *arrays)
    return found


def error_correlation(
    given: ObsCorrelation, observations: Observations, grid: xr.Dataset
) -> ErrorCorrelation | None:
    """Those :func:`correlations` as one, for all entries of ``observations``."""
    if not (found := correlations(given, observations.table, grid)):
        return None
    models, count = {i: own.models[i] for i, own in found.items()}, observations.value.size
    points = np.zeros((count, max(model.width for model in models.values())))
    whole = ErrorCorrelation(models, np.zeros(count, np.intp), points, np.ones(count))
    for i, own in found.items():
        entries = np.flatnonzero(observations.variable == i)
        entries = entries[np.argsort(observations.row[entries])]  # in the order of its rows
        whole.group[entries], whole.shared[entries] = own.group, own.shared
        points[entries, : models[i].width] = own.points
    return whole


def stored_form(given: Any) -> Any:
    """``obs_correlation`` as plain values, by which a store knows its run."""
    if isinstance(given, Mapping):
        return {str(key): stored_form(value) for key, value in given.items()}
    if isinstance(given, xr.DataArray | pd.DataFrame) and given.ndim:
        return digest(*_checked_matrix(given, "obs_correlation")[1:])
    return given if given is None else str(float(given) if _is_number(given) else given)


class _UsableRows:
    """The usable ``rows`` of an ``observed`` variable, and what is known of each."""

    def __init__(self, observed: Observed) -> None:
        rows = np.flatnonzero(observed.reason == 0)
        self.observed, self.rows, self.coords = observed, rows, observed.rows
        self.dims = {dim: index[rows] for dim, (_, index) in observed.origins.items()}
        self.label = f"obs_correlation of {observed.name!r}"
        self.time = find(self.coords, "time")
        known = {name: self.coords[name] for name in self.coords.coords}
        meant = {name: meaning(name, coord.attrs) for name, coord in known.items()}
        self.horizontal = [
            n for n, c in known.items() if meant[n] in ("lat", "lon") or plane_axis(c)
        ]
        #: With the dimensions of the state that have no meaning, such as its stations.
        self.place = self.horizontal + [n for n in observed.grid.dims if meant.get(n, "") is None]

    def __getitem__(self, name: Hashable) -> np.ndarray:
        """A coordinate, or the index along a dimension that has none."""
        if name not in self.coords.coords:
            return self.dims[name]
        return np.broadcast_to(self.coords[name].values, self.observed.value.shape)[self.rows]

    def named(self, key: Hashable) -> list[Hashable]:
        """The coordinates or the dimension that ``key`` stands for; none if the rows lack it."""
        if key in self.dims:
            return [key]
        if key == "horizontal":
            return self.place
        asked = xr.DataArray(name=key)
        name = (
            find(self.coords, *VERTICAL) if key == "vertical" else counterpart(self.coords, asked)
        )
        return [] if name is None else [name]

    def unknown(self, key: Hashable) -> ValueError:
        """The error for a ``key`` that they lack."""
        choices = dict.fromkeys([*self.dims, *self.coords.coords])
        return ValueError(
            f"obs_correlation names {key!r}, which is neither an observed variable nor one of the "
            f"coordinates of {self.observed.name!r} ({listed(choices)}). Give each variable its "
            "own entry, and make a column a coordinate with set_coords."
        )

    def numbered(self, columns: Sequence[np.ndarray]) -> np.ndarray:
        """For each row a number, which it shares with those that agree in all ``columns``."""
        table = pd.DataFrame(dict(enumerate([np.zeros(self.rows.size, int), *columns])))
        return table.groupby(list(table), dropna=False).ngroup().to_numpy()


def _in_company(numbers: np.ndarray) -> np.ndarray:
    return np.bincount(numbers)[numbers] > 1


def _is_number(value: Any) -> bool:
    return isinstance(value, int | float | np.integer | np.floating) and not isinstance(value, bool)


def _of_variable(
    given: Any, rows: _UsableRows, grid: xr.Dataset
) -> tuple[CorrelationModel, np.ndarray, np.ndarray, np.ndarray]:
    """The model of one variable, and the ``group``, ``points`` and ``shared`` of its rows."""
    lengths = dict(given) if isinstance(given, Mapping) else {"horizontal": given}
    if matrices := [size for size in lengths.values() if np.ndim(size)]:
        if len(lengths) > 1:
            raise ValueError(f"The {rows.label} can be a matrix or lengths, not both. Choose one.")
        model, points, apart = _from_matrix(matrices[0], rows)
        remedy = "Give the observations a dimension or a place that tells their sets apart."
    else:
        model, points, apart = _from_lengths(lengths, rows, grid)
        remedy = (
            "Add a length along what tells them apart, or 0 if their errors are independent, as "
            "in {'horizontal': 50, 'time': 0}."
        )
    point = rows.numbered([*points.round(9).T])
    columns = [rows.observed.slot[rows.rows], *(rows[name] for name in apart)]
    for dim, index in rows.dims.items():  # one along which the points stay as they are
        line = rows.numbered([own for name, own in rows.dims.items() if name != dim])
        if _in_company(line).any() and rows.numbered([line, point]).max() == line.max():
            columns.append(index)
    group = rows.numbered(columns)
    if group.size > 1 and not _in_company(group).any():
        warn(
            f"The {rows.label} has no effect, as no two observations of one analysis belong "
            "together. If an instrument moves, name the coordinate that tells it from the others "
            "with a length of 0, as in {'depth': 50, 'profile': 0}. A correlation in time needs "
            "several times in one analysis, as with window=.",
            DataWarning,
        )
    tied = _in_company(rows.numbered([group, point]))
    text = (
        f"{tied.sum():,} of {tied.size:,} observations are at no distance from another in the "
        f"{rows.label}, which would make their errors equal."
    )
    if tied.mean() > 0.5:
        raise ValueError(f"{text} {remedy}")
    if tied.any():
        warn(f"{text} Half of their variance is taken to be independent. {remedy}", DataWarning)
    return model, group, points, np.where(tied, _SHARED_AT_ONE_POINT, 1.0)


def _from_lengths(
    lengths: dict[str, Any], rows: _UsableRows, grid: xr.Dataset
) -> tuple[CorrelationModel, np.ndarray, list[Hashable]]:
    """The model, the points, and the coordinates whose values set errors apart."""
    columns, spatial, named, apart = [np.empty((rows.rows.size, 0))], {}, [], []
    for key, size in lengths.items():
        names, label = rows.named(key), f"{rows.label} along {key!r}"
        named += names
        if _is_number(size) and size in (0, math.inf):
            if not names:
                raise rows.unknown(key)
            apart += names * bool(size == 0)
        elif key == "horizontal" or not names:
            spatial[key] = size
        elif names == [rows.time] or (values := rows[names[0]]).dtype.kind in "Mm":
            times = rows[names[0]]
            origin = times[np.argmax(pd.notna(times))]
            scale = Step.parse(size, label).over(plain_unit(origin), label)
            columns.append(elapsed(times, origin) / scale)
        elif key in rows.dims and not (key in rows.coords.coords and values.dtype.kind in "iuf"):
            columns.append(rows.dims[key] / Step.parse(size, label).over(Step(1.0), label))
        else:
            spatial[key] = size
    arcs: list[tuple[range, float]] = []
    if spatial:
        columns[0], arcs = _in_space(spatial, rows, grid)
    points = np.column_stack(columns)
    if (lacking := np.isnan(points).any(axis=1)).any():
        raise ValueError(
            f"{lacking.sum():,} observations have no value of {listed(lengths)}, which the "
            f"{rows.label} needs. Fill it in, or drop them."
        )
    if "horizontal" not in lengths and set(named).isdisjoint(rows.horizontal):
        apart += _same_platform(rows, named, apart)
    return CorrelationModel(points.shape[1], arcs), points, apart


def _same_platform(
    rows: _UsableRows, named: list[Hashable], apart: list[Hashable]
) -> list[Hashable]:
    """The coordinates that one profile or station keeps, for lengths along those ``named``."""
    place = [name for name in rows.place if name not in named]
    if any(name in rows.dims and name not in apart for name in named):
        return []  # the other dimensions tell them apart
    if rows.time in named and rows.time not in apart:
        fixed = _in_company(rows.numbered([rows[name] for name in place])).mean() > 0.5
        return place if fixed else []  # stations, or a track
    if set(apart) - {rows.time}:
        return []  # the user has said what does
    return place + [rows.time] * (rows.time is not None)


def _in_space(
    lengths: dict[str, Any], rows: _UsableRows, state: xr.Dataset
) -> tuple[np.ndarray, list[tuple[range, float]]]:
    """The points and their arcs. A key means what it does in a radius, if the state has it."""
    observed, refusals = rows.observed, []
    for grid in (state, observed.grid.to_dataset(), rows.coords):
        try:
            space = Space.of(grid, lengths, "obs_correlation")
        except ValueError as error:
            refusals.append(error)
            continue
        if not np.isnan(table := observed.points(space)[rows.rows]).all(axis=0).any():
            break
    else:
        lacking = [key for key in lengths if key != "horizontal" and not rows.named(key)]
        raise refusals[0] if refusals and not lacking else rows.unknown([*lacking, *lengths][0])
    metric, arcs = space.metric, []
    if metric.sphere:
        arcs.append((range(3), 2 * EARTH_RADIUS / metric.radii[0]))
    scales = np.repeat(metric.radii, np.diff(metric.starts))
    for before, column in enumerate(np.flatnonzero(metric.periods).tolist()):
        first = column + before  # each earlier period has become two columns
        arcs.append((range(first, first + 2), metric.periods[column] / np.pi / scales[column]))
    return np.where(np.isnan(table).any(axis=1)[:, None], np.nan, in_lengths(table, metric)), arcs


def _from_matrix(
    given: Any, rows: _UsableRows
) -> tuple[CorrelationModel, np.ndarray, list[Hashable]]:
    """The same as :func:`_from_lengths`, for a matrix."""
    dims, matrix, labels = _checked_matrix(given, f"The {rows.label}")
    if (name := next((n for dim in dims for n in rows.named(dim)), None)) is None:
        raise ValueError(
            f"The {rows.label} is a matrix along {listed(dims)}, but those observations have "
            f"{listed(dict.fromkeys([*rows.dims, *rows.coords.coords]))}. Name one of its "
            "dimensions like theirs."
        )
    if labels.size:
        index = label_positions(
            xr.DataArray(labels, name=name), xr.DataArray(rows[name], name=name)
        )
        if (index < 0).any():
            lacking = pd.unique(rows[name][index < 0])[:5].tolist()
            raise ValueError(
                f"The {rows.label} has no row for the {name} {listed(lacking)}. Label the matrix "
                "like the observations."
            )
    elif name in rows.dims and rows.observed.origins[name][0] == len(matrix):
        index = rows.dims[name]
    else:
        raise ValueError(
            f"The {rows.label} has {len(matrix)} rows without labels, which do not match the "
            f"observations' {name!r}. Label the matrix like them."
        )
    apart = _same_platform(rows, [name], [])
    place = rows.numbered([rows[n] for n in apart if n != rows.time])
    if rows.numbered([index, place]).max() == rows.numbered([index]).max():
        apart = [n for n in apart if n == rows.time]  # its labels are stations, each in its place
    return CorrelationModel(1, matrix=matrix), index[:, None].astype(float), apart


def _checked_matrix(given: Any, subject: str) -> tuple[list[Hashable], np.ndarray, np.ndarray]:
    """The names of its dimensions, the matrix in the order of its labels, and those, if any."""
    if isinstance(given, pd.DataFrame):
        dims, axes = [given.index.name, given.columns.name], [given.index, given.columns]
    elif isinstance(given, xr.DataArray):
        dims, axes = list(given.dims), [given.indexes[d] for d in given.dims if d in given.indexes]
    else:
        raise TypeError(
            f"{subject} needs labels. Pass it as "
            "xr.DataArray(matrix, {'channel': labels, 'other': labels})."
        )
    matrix = to_host(given.values if isinstance(given, pd.DataFrame) else given.data).astype(float)
    if matrix.ndim != 2 or len(matrix) != matrix.shape[1]:
        raise ValueError(f"{subject} must be a length or a square matrix, not {matrix.shape}.")
    labels = np.empty(0)
    if axes:
        (first, down), (second, across) = (
            axes[i].sort_values(return_indexer=True) for i in (0, -1)
        )
        if not (first.is_unique and first.equals(second)):
            raise ValueError(f"{subject} must have the same labels, once each, on both its sides.")
        matrix, labels = matrix[np.ix_(down, across)], first.to_numpy()
    tidy = np.where(np.eye(len(matrix)), 1.0, (matrix + matrix.T) / 2)
    if not np.isfinite(matrix).all():
        fault = "it has missing values. Fill them in"
    elif np.abs(matrix - matrix.T).max() > _TOLERANCE:
        fault = "it is not symmetric. Average it with its transpose"
    elif np.abs(np.diag(matrix) - 1).max() > _TOLERANCE:
        fault = (
            "its diagonal is not 1. Of a covariance, pass the roots of the diagonal as obs_error=, "
            "and divide its rows and columns by them"
        )
    elif (least := np.linalg.eigvalsh(tidy)[0]) < 1e-10:
        fault = (
            f"it is not positive definite (its least eigenvalue is {least:.2g}). Blend it with "
            "the identity matrix"
        )
    else:
        return dims, tidy, labels
    raise ValueError(f"{subject} is not a correlation: {fault}.")
