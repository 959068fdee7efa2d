"""The covariance ``B`` of a deviation and a length, and what observations ``H`` see of it.

Cells lie at points whose coordinates are in units of the length scales, so that the correlation
of two is ``exp(-distance**2 / 2)``. No matrix is as large as state by observations.
"""

from __future__ import annotations

import math
from collections.abc import Hashable, Mapping
from dataclasses import dataclass

import numpy as np
import xarray as xr
from scipy import sparse

from xda.backend._blocks import Block, cut
from xda.filters._synthetic import scaled_points
from xda.state._space import GridPlaces, Space

#: The key of the length over which errors decorrelate with the altitude of the ground.
ALTITUDE = "surface_altitude"
#: The distance at which the correlation is lost in rounding.
REACH = 8.0
_LEAST_EXPONENT = -60.0  # products of smaller correlations would be subnormal, which is slow
_WIDE = 1e4  # length scales between points, beyond which no origin is near enough to all
_BATCH = 2**18  # correlations at once, which stay in the cache
_HELD = 2**23  # covariances of observations with cells that are held at once


@dataclass(frozen=True, eq=False)
class Cells:
    """Where the cells of a variable lie.

    Along the dimensions that no length covers, errors are independent. ``layers`` numbers the
    entries of those, and sets them out of each other's reach on one more axis. Before that comes
    the altitude of the ``ground``, if it has a length.
    """

    places: GridPlaces
    layers: np.ndarray
    ground: np.ndarray | None = None

    @classmethod
    def of(cls, grid: xr.DataArray, space: Space, ground: np.ndarray | None = None) -> Cells:
        """The cells of ``grid``, in a ``space`` whose radii are the length scales."""
        places = space.places(grid)
        shape = [n // covered for n, covered in zip(grid.shape, places.site_shape, strict=True)]
        return cls(places, np.arange(math.prod(shape)).reshape(shape), ground)

    def __getitem__(self, block: Block) -> Cells:
        ground = None if self.ground is None else cut(self.ground, block)
        return Cells(self.places[block], cut(self.layers, block), ground)

    def points(
        self, cells: np.ndarray, moved: Mapping[Hashable, np.ndarray] | None = None
    ) -> np.ndarray:
        """The table ``(cells, columns)`` of the cells with these flat indices.

        ``moved`` has other values for them of some coordinates, or NaN where they stay.
        """

        def at(value: np.ndarray, name: Hashable = None) -> np.ndarray:
            own = np.broadcast_to(value, self.places.shape).flat[cells]
            return (
                np.where(np.isnan(moved[name]), own, moved[name])
                if moved and name in moved
                else own
            )

        space = self.places.space
        values = [
            at(value, c.name) for value, c in zip(self.places.values, space.coords, strict=True)
        ]
        ground = [] if self.ground is None else [at(self.ground, ALTITUDE)]
        points = scaled_points(GridPlaces(space, values, cells.shape))
        return np.column_stack([points, *ground, 2.5 * REACH * at(self.layers)])


def correlation(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """That of each of the points ``first (..., m, columns)`` with each of ``second``."""
    # One product gives a.b - a.a/2 - b.b/2. An origin nearby keeps its digits.
    a, b = first - first[..., :1, :], second - first[..., :1, :]
    half_a, half_b = (np.einsum("...i,...i", p, p)[..., None] / -2 for p in (a, b))
    if half_a.min(initial=0) < -(_WIDE**2):
        exponent = np.square(a[..., :, None, :] - b[..., None, :, :]).sum(axis=-1) / -2
    else:
        a = np.concatenate([a, half_a, np.ones_like(half_a)], axis=-1)
        b = np.concatenate([b, np.ones_like(half_b), half_b], axis=-1)
        exponent = a @ np.swapaxes(b, -1, -2)
    return np.exp(np.clip(exponent, _LEAST_EXPONENT, 0.0, out=exponent), out=exponent)


@dataclass(frozen=True, eq=False)
class Footprints:
    """Observations as sums over cells.

    Attributes
    ----------
    nodes : (cells, columns) array
        The points of the cells that any of them takes.
    weights : sparse array (observations, cells)
        ``H`` times the standard deviation of each cell.
    """

    nodes: np.ndarray
    weights: sparse.csr_array

    @property
    def batch(self) -> int:
        """How many points to pass to :meth:`towards` at once."""
        return max(64, _BATCH // len(self.nodes))

    def subset(self, rows: np.ndarray) -> Footprints:
        """Those of some observations."""
        chosen = self.weights[rows]
        used, columns = np.unique(chosen.indices, return_inverse=True)
        weights = sparse.csr_array((chosen.data, columns, chosen.indptr), (len(rows), used.size))
        return Footprints(self.nodes[used], weights)

    def towards(self, points: np.ndarray) -> np.ndarray:
        """``H B`` as ``(observations, points)``, for cells at ``points`` whose deviation is 1."""
        return self.weights @ correlation(self.nodes, points)

    def between(self) -> np.ndarray:
        """``H B H^T``."""
        count = self.weights.shape[0]
        if (groups := math.ceil(count * len(self.nodes) / _HELD)) <= 1:
            return self._with(self)
        parts = np.array_split(np.arange(count), min(groups, count))
        return np.concatenate([self._with(self.subset(rows)) for rows in parts])

    def among(self, rows: np.ndarray) -> np.ndarray:
        """``H B H^T`` of some observations."""
        return self.subset(rows).between()

    def places(self, rows: np.ndarray) -> np.ndarray:
        """A point for each of some observations."""
        return self.nodes[self.weights.indices[self.weights.indptr[rows]]]

    def _with(self, other: Footprints) -> np.ndarray:
        """The covariance of each of ``other`` with each of these."""
        starts = range(0, len(other.nodes), self.batch)
        parts = [self.towards(other.nodes[start : start + self.batch]).T for start in starts]
        return other.weights @ np.concatenate(parts)

    def variances(self) -> np.ndarray:
        """The diagonal of ``H B H^T``."""
        weights, sizes = self.weights, np.diff(self.weights.indptr)
        variances = np.zeros(sizes.size)
        for size in np.unique(sizes[sizes > 0]):
            alike = np.flatnonzero(sizes == size)
            for rows in np.array_split(alike, math.ceil(alike.size * size**2 / _BATCH)):
                terms = weights.indptr[rows, None] + np.arange(size)
                w, points = weights.data[terms], self.nodes[weights.indices[terms]]
                variances[rows] = np.einsum("oi,oij,oj->o", w, correlation(points, points), w)
        return variances

    def boxes(self) -> tuple[np.ndarray, np.ndarray]:
        """The lowest and highest corner of the box around the cells of each observation."""
        points, starts = self.nodes[self.weights.indices], self.weights.indptr[:-1]
        return np.minimum.reduceat(points, starts), np.maximum.reduceat(points, starts)
