"""Smooth weights on the nearest of a cloud of points, some of which may repeat."""

from __future__ import annotations

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

_RESOLUTION = 1e-7  # of the cloud's extent: closer points differ only by rounding


def distinct(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """One row of ``points (count, size)`` for each place, and the place of every row."""
    cell = _RESOLUTION * np.ptp(points, axis=0).max() or 1.0
    cells = np.rint((points - points.min(axis=0)) / cell).astype(np.int64)
    _, first, group = np.unique(cells, axis=0, return_index=True, return_inverse=True)
    return first, group.ravel()


class Cloud:
    """Points whose weights fall to zero at the first place beyond the ``count`` nearest.

    Points in one place share a weight, however many they are.
    """

    def __init__(self, points: np.ndarray, count: int) -> None:
        first, group = distinct(points)
        self._tree, self._count = KDTree(points[first]), count
        self._sizes = np.bincount(group)
        self._rows = np.argsort(group, kind="stable")
        self._offsets = np.cumsum(self._sizes) - self._sizes
        self._shares = sparse.csr_array((1 / self._sizes[group], (group, np.arange(group.size))))

    def near(self, queries: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The nearest places ``(queries, k)``, and their weights, which sum to one."""
        ranks = np.arange(min(self._count + 1, self._tree.n)) + 1
        distances, places = self._tree.query(queries, ranks)
        sizes = self._sizes[places]
        inside = (np.cumsum(sizes, axis=1) - sizes < self._count).sum(axis=1, keepdims=True)
        reach = np.take_along_axis(distances, np.minimum(inside, ranks.size - 1), axis=1)
        ratios = distances / (reach * (1 + 1e-6) + 1e-300)  # the margin keeps ties in
        weights = sizes * (1 - np.minimum(ratios, 1) ** 2) ** 2
        return places, weights / weights.sum(axis=1, keepdims=True)

    def weights(self, queries: np.ndarray) -> sparse.csr_array:
        """The weight of each point for each query, ``(queries, points)``."""
        places, weights = self.near(queries)
        starts = np.arange(0, places.size + 1, places.shape[1])
        shape = (len(places), self._tree.n)
        return sparse.csr_array((weights.ravel(), places.ravel(), starts), shape) @ self._shares

    def pooled(self, values: np.ndarray) -> np.ndarray:
        """The mean of ``values (points, size)`` in each place."""
        return self._shares @ values

    def repeat_chance(self, places: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """For each query, the chance that two draws give the same point."""
        return (weights**2 / self._sizes[places]).sum(axis=1)

    def draw(self, places: np.ndarray, weights: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """One point for each query, with the probabilities that :meth:`near` gave."""
        luck = rng.random((2, len(places)))
        column = (np.cumsum(weights[:, :-1], axis=1) < luck[0, :, None]).sum(axis=1)
        place = places[np.arange(len(places)), column]
        return self._rows[self._offsets[place] + (luck[1] * self._sizes[place]).astype(int)]
