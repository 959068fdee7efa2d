"""Finding the observations within reach of each site, and their Gaspari-Cohn taper.

With ``z = 2 distance / radius``, the taper is eq. 4.10 of Gaspari and Cohn (1999):

    1 - 5/3 z^2 + 5/8 z^3 + 1/2 z^4 - 1/4 z^5       for z < 1
    (2 - z)^4 (2 z^2 + 4 z - 1) / (24 z)            for 1 <= z < 2

and 0 beyond. So ``radius`` is where it ends: twice the half-width ``c`` of that paper.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from xda.backend._compile import inner, kernel
from xda.backend._lanes import (
    WIDTH,
    Pointer,
    at,
    if_below,
    load,
    part,
    rint,
    splat,
    sqrt,
    store,
    workspace,
)

EARTH_RADIUS = 6371.0  # km
_MOST_CELLS = 2**20  # along one coordinate, so that a cell's number fits 64 bits


class Metric(NamedTuple):
    """How the columns of a table of points make distances.

    Columns ``starts[a]:starts[a + 1]`` form the Euclidean axis ``a``, whose taper ends at
    ``radii[a]``; the tapers of all axes multiply, and that of an infinite radius is one. A column
    wraps if its period is not zero. With ``sphere``, axis 0 holds Cartesian km and distances
    follow the great circle. A NaN coordinate is at no distance from anything.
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
        return np.flatnonzero((np.sqrt(squares) <= (1 + 1e-9) * self.reach).all(axis=1))


class Neighbours(NamedTuple):
    """Site ``i`` sees the observations ``nearby[starts[i]:starts[i + 1]]``, each with a taper."""

    starts: np.ndarray
    nearby: np.ndarray
    taper: np.ndarray

    @classmethod
    def everything(cls, count: int) -> Neighbours:
        """One site that sees ``count`` observations in full."""
        return cls(np.array([0, count]), np.arange(count), np.ones(count))

    def padded(self) -> tuple[np.ndarray, np.ndarray]:
        """The observations and the tapers as ``(sites, most)``, filled up with tapers of zero."""
        counts = np.diff(self.starts)
        real = np.arange(counts.max(initial=1)) < counts[:, None]
        nearby, taper = np.zeros(real.shape, int), np.zeros(real.shape)
        nearby[real], taper[real] = self.nearby, self.taper
        return nearby, taper


class Index:
    """Points sorted into cells, as wide as the reach, along up to three columns of axis 0."""

    def __init__(self, points: np.ndarray, metric: Metric) -> None:
        self.metric, self.reach = metric, metric.reach
        used = min(3, int(metric.starts[1]))
        placed = ~np.isnan(points[:, :used]).any(axis=1)
        known = points[placed, :used] if placed.any() else np.zeros((1, used))
        periods, self.low = metric.periods[:used], known.min(axis=0)
        cell = min(self.reach[0], 1e300)
        extent = np.where(periods > 0, periods, np.maximum(np.ptp(known, axis=0), cell))
        self.counts = np.ones(3, dtype=np.int64)
        self.counts[:used] = np.clip(extent // cell, 1, _MOST_CELLS)
        self.counts[self.counts < 3] = 1  # or a cell would be its own neighbour round a period
        self.width = extent / self.counts[:used]
        keys = self._cells(points)
        self.order = np.argsort(keys, kind="stable")
        self.keys, self.points = keys[self.order], points[self.order]
        fullest = np.unique(keys, return_counts=True)[1].max(initial=1)
        self.most_candidates = max(1, min(len(points), 3**used * int(fullest)))

    def _cells(self, points: np.ndarray) -> np.ndarray:
        keys = np.empty(len(points), np.int64)
        _keys(
            np.ascontiguousarray(points),
            self.low,
            self.width,
            self.counts,
            self.metric.periods,
            keys,
        )
        return keys

    def query(self, sites: np.ndarray) -> Neighbours:
        """The neighbours of ``sites (count, columns)``.

        It is quickest if sites that differ only past axis 0, as levels do, follow each other.
        """
        sites = np.ascontiguousarray(sites)
        cells, size = self._cells(sites), len(self.points)
        if cells.min(initial=0) >= 0:  # a site with no place sees them all
            size = min(size, 2 * self.most_candidates)
        room, lists = workspace(2 * sites.shape[1] + 4, size), np.empty((3, size + 1), np.intp)
        index = cells, self.points, self.keys, self.order, self.counts, self.reach
        starts, done = np.zeros(len(sites) + 1, np.intp), 0
        length = len(sites) * (self.most_candidates // 8 + 8)
        found = Neighbours(starts, np.empty(length, np.intp), np.empty(length))
        while (done := _search(sites, done, *index, *self.metric, room, lists, *found)) < len(
            sites
        ):
            length = 2 * length + size
            found = Neighbours(starts, *(_grown(a[: starts[done]], length) for a in found[1:]))
        return Neighbours(starts, found.nearby[: starts[-1]], found.taper[: starts[-1]])


def _grown(array: np.ndarray, length: int) -> np.ndarray:
    longer = np.empty(length, array.dtype)
    longer[: array.size] = array
    return longer


@kernel
def _keys(
    points: np.ndarray,
    low: np.ndarray,
    width: np.ndarray,
    counts: np.ndarray,
    periods: np.ndarray,
    keys: np.ndarray,
) -> None:
    """The number of each point's cell, or -1 for a point with no place."""
    for i in range(keys.size):
        point, key = at(points, i * points.shape[1]), 0
        for c in range(3):
            cell = (point[c] - low[c]) / width[c] if c < low.size else 0.0
            if cell != cell:
                key = -1
                break
            if counts[c] > 1:
                if periods[c]:
                    cell -= counts[c] * math.floor(cell / counts[c])
                key = key * counts[c] + (
                    counts[c] - 1 if cell >= counts[c] else int(cell) * (cell > 0)
                )
        keys[i] = key


@inner
def _candidates(
    cell: int, keys: Pointer, size: int, counts: Pointer, periods: Pointer, found: Pointer
) -> int:
    """List the points with no place and those in the 27 cells around ``cell``; return how many."""
    count = 0
    while count < size and (cell < 0 or keys[count] < 0):
        found[count] = count
        count += 1
    for around in range(0 if cell < 0 else 27):
        key, stride, rest, steps = 0, 1, cell, around
        for c in range(2, -1, -1):
            index = rest % counts[c] + steps % 3 - 1
            if (index < 0 or index == counts[c]) and (counts[c] == 1 or periods[c] == 0):
                break
            key += stride * (index % counts[c])
            stride, rest, steps = stride * counts[c], rest // counts[c], steps // 3
        else:
            i, span = 0, size
            while span > 1:  # bisection without a branch to guess
                i += (span >> 1) * (keys[i + (span >> 1) - 1] < key)
                span -= span >> 1
            while i < size and keys[i] == key:
                found[count] = i
                count, i = count + 1, i + 1
    return count


@inner
def _squares(
    table: Pointer,
    step: int,
    count: int,
    site: Pointer,
    periods: Pointer,
    first: int,
    last: int,
    squares: Pointer,
) -> None:
    """The squared distances from ``site`` along some columns, which lie ``step`` apart."""
    for i in range(0, count, WIDTH):
        sums = splat(0.0)
        for c in range(first, last):
            gap = load(table, c * step + i) - site[c]
            if periods[c] > 0:
                gap = gap - periods[c] * rint(gap / periods[c])
            sums = if_below(gap * gap, math.inf, sums + gap * gap, sums)
        store(squares, i, sums)


@inner
def _taper(
    squares: Pointer, count: int, radius: float, sphere: bool, before: Pointer, after: Pointer
) -> None:
    """``before`` times the taper, eq. 4.10 of Gaspari and Cohn (1999), of straight distances."""
    diameter = 2 * EARTH_RADIUS
    series = sphere and radius < 0.2 * diameter  # the arcsine's is exact to 1e-13 there
    for i in range(count if sphere and not series else 0):
        sine = math.sqrt(squares[i]) / diameter
        arc = diameter * math.asin(sine if sine < 1 else 1.0)
        squares[i] = arc * arc
    for i in range(0, count, WIDTH):
        z = sqrt(load(squares, i)) * (2 / radius)
        if series:
            q = load(squares, i) * (1 / (diameter * diameter))
            tail = 35 / 1152 + q * (63 / 2816 + q * (231 / 13312 + q * (143 / 10240)))
            z = z * (1 + q * (1 / 6 + q * (3 / 40 + q * (5 / 112 + q * tail))))
        near = 1 + z * z * (-5 / 3 + z * (5 / 8 + z * (1 / 2 - z * 0.25)))
        rest = if_below(z, 2.0, (2 - z) * (2 - z), splat(0.0))
        far = rest * rest * (z * (2 * z + 4) - 1) / (24 * z)  # in factors, so never below zero
        store(after, i, load(before, i) * if_below(z, 1.0, near, far))


@kernel
def _search(
    sites: np.ndarray,
    done: int,
    cells: np.ndarray,
    points: np.ndarray,
    keys: np.ndarray,
    order: np.ndarray,
    counts: np.ndarray,
    reach: np.ndarray,
    axes: np.ndarray,
    periods: np.ndarray,
    radii: np.ndarray,
    sphere: bool,
    room: np.ndarray,
    lists: np.ndarray,
    starts: np.ndarray,
    nearby: np.ndarray,
    taper: np.ndarray,
) -> int:
    """Fill in the neighbours of the sites from ``done`` on. Returns the first that has no room."""
    columns, step, flat, wraps = sites.shape[1], room.shape[1], axes[1], at(periods, 0)
    found, kept, rows = at(lists, 0), at(lists, lists.shape[1]), at(lists, 2 * lists.shape[1])
    squares, level, weights = part(room, 0), part(room, 1), part(room, 2)
    around, within, count, near = part(room, 3), part(room, 3 + columns), 0, 0
    for s in range(done, starts.size - 1):
        site, moved = at(sites, s * columns), s == done
        if moved or cells[s] != cells[s - 1]:
            count = _candidates(cells[s], at(keys, 0), keys.size, at(counts, 0), wraps, found)
            for i in range(count):
                for c in range(columns):
                    around[c * step + i] = at(points, found[i] * columns)[c]
        for c in range(flat):
            moved = moved or site[c] != site[c - columns]
        if moved:  # or else axis 0 gives what it gave for the site before
            _squares(around, step, count, site, wraps, 0, flat, squares)
            near, limit = 0, reach[0] * reach[0]
            for i in range(count):
                kept[near] = i
                near += squares[i] < limit
            for i in range(near):
                rows[i], squares[i], level[i] = at(order, 0)[found[kept[i]]], squares[kept[i]], 1.0
            for c in range(flat, columns):
                for i in range(near):
                    within[c * step + i] = around[c * step + kept[i]]
            _taper(squares, near, radii[0], sphere, level, level)
        if starts[s] + near > nearby.size:
            return s
        product, seen = level, 0
        for axis in range(1, radii.size):
            _squares(within, step, near, site, wraps, axes[axis], axes[axis + 1], squares)
            _taper(squares, near, radii[axis], False, product, weights)
            product = weights
        own, tapers = at(nearby, starts[s]), at(taper, starts[s])
        for i in range(near):
            own[seen], tapers[seen] = rows[i], product[i]
            seen += product[i] > 0
        starts[s + 1] = starts[s] + seen
    return starts.size - 1
