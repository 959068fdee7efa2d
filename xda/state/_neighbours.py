"""Finding the observations within reach of each site, and their Gaspari-Cohn taper."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from numba import njit

from xda.backend._lanes import inner

EARTH_RADIUS = 6371.0  # km
_MOST_CELLS = 2**20  # along one coordinate, so that a cell's number fits 64 bits


class Metric(NamedTuple):
    """How the columns of a table of points make distances.

    Columns ``starts[a]:starts[a + 1]`` form the Euclidean axis ``a``, whose taper ends at
    ``radii[a]``; the tapers of all axes multiply. A column wraps if its period is not zero. With
    ``sphere``, axis 0 holds Cartesian km and distances follow the great circle. A NaN coordinate
    is at no distance from anything.
    """

    starts: np.ndarray
    periods: np.ndarray
    radii: np.ndarray
    sphere: bool

    @property
    def reach(self) -> np.ndarray:
        """For each axis, the straight-line distance at which the taper ends."""
        reach = self.radii.copy()
        if self.sphere and reach[0] < np.pi * EARTH_RADIUS:
            reach[0] = 2 * EARTH_RADIUS * math.sin(reach[0] / (2 * EARTH_RADIUS))
        return reach

    def near_box(self, points: np.ndarray, sites: np.ndarray) -> np.ndarray:
        """The indices of the ``points`` within reach of the bounding box of ``sites``."""
        low, high = sites.min(axis=0), sites.max(axis=0)
        offsets = np.abs(points - (low + high) / 2)
        for column in np.flatnonzero(self.periods):
            wrapped = offsets[:, column] % self.periods[column]
            offsets[:, column] = np.minimum(wrapped, self.periods[column] - wrapped)
        gaps = np.fmax(offsets - (high - low) / 2, 0)
        squares = np.add.reduceat(gaps**2, self.starts[:-1], axis=1)
        return np.flatnonzero((squares <= (1 + 1e-9) * self.reach**2).all(axis=1))


class Neighbours(NamedTuple):
    """Site ``i`` sees the observations ``nearby[starts[i]:starts[i + 1]]``, each with a taper."""

    starts: np.ndarray
    nearby: np.ndarray
    taper: np.ndarray

    @classmethod
    def everything(cls, count: int) -> Neighbours:
        """One site that sees ``count`` observations in full."""
        return cls(np.array([0, count]), np.arange(count), np.ones(count))


class Index:
    """Points sorted into cells, as wide as the reach, along up to three columns of axis 0."""

    def __init__(self, points: np.ndarray, metric: Metric) -> None:
        self.metric, self.reach = metric, metric.reach
        used = min(3, int(metric.starts[1]))
        placed = ~np.isnan(points[:, :used]).any(axis=1)
        known = points[placed, :used] if placed.any() else np.zeros((1, used))
        periods, self.low = metric.periods[:used], known.min(axis=0)
        extent = np.where(periods > 0, periods, np.maximum(np.ptp(known, axis=0), self.reach[0]))
        self.counts = np.ones(3, dtype=np.int64)
        self.counts[:used] = np.clip(extent // self.reach[0], 1, _MOST_CELLS)
        self.counts[self.counts < 3] = 1  # or a cell would be its own neighbour round a period
        self.width = extent / self.counts[:used]
        keys = _keys(points, self.low, self.width, self.counts, metric.periods)
        self.order = np.argsort(keys, kind="stable")
        self.keys, self.points = keys[self.order], points[self.order]
        fullest = np.unique(keys, return_counts=True)[1].max(initial=1)
        self.most_candidates = max(1, min(len(points), 3**used * int(fullest)))

    def query(self, sites: np.ndarray) -> Neighbours:
        """The neighbours of ``sites (count, columns)``."""
        metric = self.metric
        cells = _keys(sites, self.low, self.width, self.counts, metric.periods)
        found = _search(
            sites, cells, self.points, self.keys, self.order, self.counts, self.reach, *metric
        )
        return Neighbours(*found)


@njit(cache=True, nogil=True, error_model="numpy")
def _keys(
    points: np.ndarray, low: np.ndarray, width: np.ndarray, counts: np.ndarray, periods: np.ndarray
) -> np.ndarray:
    """The number of each point's cell, or -1 for a point with no place."""
    keys = np.zeros(len(points), np.int64)
    for i in range(len(points)):
        for c in range(low.size):
            cell = np.floor((points[i, c] - low[c]) / width[c])
            if math.isnan(cell):
                keys[i] = -1
                break
            cell = cell % counts[c] if periods[c] else min(max(cell, 0), counts[c] - 1)
            keys[i] += int(cell) * (counts[1] * counts[2], counts[2], 1)[c]
    return keys


@njit(nogil=True)
def _first_at_least(keys: np.ndarray, key: int) -> int:
    low, high = 0, keys.size
    while low < high:
        middle = (low + high) // 2
        low, high = (middle + 1, high) if keys[middle] < key else (low, middle)
    return low


@njit(nogil=True)
def _candidates(
    cell: int, keys: np.ndarray, counts: np.ndarray, periods: np.ndarray, found: np.ndarray
) -> int:
    """List the points with no place and those in the 27 cells around ``cell``; return how many."""
    count = keys.size if cell < 0 else _first_at_least(keys, 0)
    for i in range(count):
        found[i] = i
    centre = (cell // (counts[1] * counts[2]), cell // counts[2] % counts[1], cell % counts[2])
    for around in range(0 if cell < 0 else 27):
        key = 0
        for c, offset in enumerate((around // 9 - 1, around // 3 % 3 - 1, around % 3 - 1)):
            index = centre[c] + offset
            if not (0 <= index < counts[c] or (counts[c] > 1 and periods[c] > 0)):
                break
            key = key * counts[c] + index % counts[c]
        else:
            i = _first_at_least(keys, key)
            while i < keys.size and keys[i] == key:
                found[count] = i
                count, i = count + 1, i + 1
    return count


@njit(nogil=True, error_model="numpy", inline="always")
def _gaspari_cohn(z: float) -> float:
    """Eq. 4.10 of Gaspari and Cohn (1999), for ``z`` in half-widths."""
    near = 1 + z * z * (-5 / 3 + z * (5 / 8 + z * (1 / 2 - z / 4)))
    rest = max(2 - z, 0.0)  # the outer branch in factors, which cannot round below zero
    return near if z <= 1 else (rest * rest) * (rest * rest) * (2 * z * z + 4 * z - 1) / (24 * z)


@inner
def _taper(squares: np.ndarray, radius: float, sphere: bool, taper: np.ndarray) -> None:
    """Multiply ``taper`` by that of the straight-line distances whose ``squares`` are given."""
    scale, diameter = 2 / radius, 2 * EARTH_RADIUS
    if not sphere:
        for i in range(taper.size):
            taper[i] *= _gaspari_cohn(scale * math.sqrt(squares[i]))
    elif radius < 0.2 * diameter:  # the arcsine's series is exact to 1e-13 here, and vectorizes
        for i in range(taper.size):
            q, series = squares[i] * (1 / diameter**2), 143 / 10240
            for term in (231 / 13312, 63 / 2816, 35 / 1152, 5 / 112, 3 / 40, 1 / 6, 1.0):
                series = series * q + term
            taper[i] *= _gaspari_cohn(scale * math.sqrt(squares[i]) * series)
    else:
        for i in range(taper.size):
            arc = diameter * math.asin(min(math.sqrt(squares[i]) / diameter, 1.0))
            taper[i] *= _gaspari_cohn(scale * arc)


@inner
def _add_squares(values: np.ndarray, origin: float, period: float, squares: np.ndarray) -> None:
    for i in range(squares.size):
        gap = values[i] - origin
        if period > 0:
            gap -= period * np.rint(gap / period)
        squares[i] += 0.0 if math.isnan(gap) else gap * gap


@njit(cache=True, nogil=True, error_model="numpy")
def _search(
    sites: np.ndarray,
    cells: np.ndarray,
    points: np.ndarray,
    keys: np.ndarray,
    order: np.ndarray,
    counts: np.ndarray,
    reach: np.ndarray,
    axis_starts: np.ndarray,
    periods: np.ndarray,
    radii: np.ndarray,
    sphere: bool,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    size, axes = len(points), radii.size
    found, kept = np.empty(size, np.intp), np.empty(size, np.intp)
    local, squares, gathered = (
        np.empty((periods.size, size)),
        np.empty((axes, size)),
        np.empty(size),
    )
    starts, end = np.zeros(len(sites) + 1, np.intp), 0
    nearby, taper = np.empty(64 * len(sites), np.intp), np.empty(64 * len(sites))
    cell, count = -2, 0
    for site in range(len(sites)):
        if cells[site] != cell:
            cell = cells[site]
            count = _candidates(cell, keys, counts, periods, found)
            for c in range(periods.size):
                for i in range(count):
                    local[c, i] = points[found[i], c]
        for axis in range(axes):
            squares[axis, :count] = 0.0
            for c in range(axis_starts[axis], axis_starts[axis + 1]):
                _add_squares(local[c], sites[site, c], periods[c], squares[axis, :count])
        near = 0
        for i in range(count):
            kept[near] = i
            near += squares[0, i] < reach[0] ** 2
        for axis in range(1, axes):
            before, near = near, 0
            for i in range(before):
                kept[near] = kept[i]
                near += squares[axis, kept[i]] < reach[axis] ** 2
        if end + near > nearby.size:
            wider, longer = np.empty(2 * (end + near), np.intp), np.empty(2 * (end + near))
            for i in range(end):
                wider[i], longer[i] = nearby[i], taper[i]
            nearby, taper = wider, longer
        for i in range(near):
            nearby[end + i], taper[end + i] = order[found[kept[i]]], 1.0
        for axis in range(axes):
            for i in range(near):
                gathered[i] = squares[axis, kept[i]]
            _taper(gathered, radii[axis], sphere and axis == 0, taper[end : end + near])
        end += near
        starts[site + 1] = end
    return starts, nearby[:end], taper[:end]
