"""Cross-validation of a localization: each station is predicted from the others.

A local analysis is solved site by site, so leaving out one station at a time costs no more than
leaving out a fifth of them at once. A *station* is a place on the first axis of the localization:
all levels of a sounding go out together.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from xda.backend._arrays import to_host
from xda.filters._innovations import Innovations
from xda.filters.update._formulas import WhitenedInnovations
from xda.filters.update._kalman import tile_update
from xda.filters.update._tiles import Tile
from xda.obs._network import Network
from xda.state._neighbours import EARTH_RADIUS, Neighbours

#: A radius for each axis of the localization.
Radii: TypeAlias = tuple[float, ...]

_PROBES = 256  # places between two stations, at which the holes of a network are measured
_USUAL = 1.8  # times the distance that holds as many stations as members; judged on Lorenz-96


class Stations:
    """The lie of a ``network`` along its first axis.

    Attributes
    ----------
    count : int
        The number of stations.
    gap : float
        The distance within which other stations go out with the one that is tested.
    bounds : array (3, axes)
        The logarithms of the least, the usual and the largest radius. The usual one holds somewhat
        more stations than there are ``members``, and none is below the ``least`` of the state.
    """

    def __init__(self, network: Network, members: int, least: np.ndarray) -> None:
        from scipy.spatial import KDTree

        self.network, metric = network, network.space.metric
        width = metric.starts[1]
        self._at, self._periods = network.points[:, :width], metric.periods[:width]
        self.placed = ~np.isnan(self._at).any(axis=1)
        distinct = np.unique(self._at[self.placed], axis=0)
        self.count, self.gap = len(distinct), 0.0
        self._last: tuple[object, Tile] | None = None
        # At eight times the extent, of the state or of the stations, the taper is flat.
        sizes = np.array([least, metric.radii / 2, 8 * metric.radii])
        if self.count > 1:
            probes = distinct[
                np.random.default_rng(0).integers(self.count, size=(2, _PROBES))
            ].mean(0)
            if metric.sphere:
                probes *= EARTH_RADIUS / np.maximum(np.linalg.norm(probes, axis=1), 1.0)[:, None]
            distances, _ = KDTree(distinct).query(probes, [1, 2, min(members, self.count)])
            first, second, last = np.median(distances, axis=0).tolist()
            # A point of a track has neighbours that a cell between the tracks lacks. So a test
            # must bridge half the usual distance from a place amid the network to a station.
            self.gap = first / 2
            sizes[:, 0] = (
                max(least[0], second),
                _USUAL * last,
                8 * np.linalg.norm(np.ptp(distinct, axis=0)),
            )
        self.bounds = np.log(np.maximum.accumulate(sizes))

    def tile(self, rows: np.ndarray, candidates: Sequence[Radii]) -> Tile:
        """A site for each of ``rows`` and each of the ``candidates``, blind to its own station."""
        key, last = (rows.tobytes(), tuple(candidates)), self._last
        if last is None or last[0] != key:
            found = [self._others(rows, radii) for radii in candidates]
            counts, nearby, taper = (np.concatenate(each) for each in zip(*found, strict=True))
            neighbours = Neighbours(np.append(0, np.cumsum(counts)), nearby, taper)
            sites = np.arange(counts.size + 1)
            last = self._last = key, Tile(sites, sites[:-1], neighbours)
        return last[1]

    def _others(self, rows: np.ndarray, radii: Radii) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """How many observations beyond the gap reach each of ``rows``; which; and their tapers."""
        starts, nearby, taper = self.network.with_radii(radii).query(self.network.points[rows])
        counts, squares = np.diff(starts), np.zeros(nearby.size)
        for column, period in zip(self._at.T, self._periods, strict=True):
            offsets = column[nearby] - np.repeat(column[rows], counts)
            squares += (offsets - period * np.rint(offsets / period) if period else offsets) ** 2
        kept = ~(squares <= self.gap**2)
        return np.diff(np.append(0, np.cumsum(kept))[starts]), nearby[kept], taper[kept]


class Trial(NamedTuple):
    """The observations of one analysis, of which the ``rows`` are tested.

    ``weights`` turn their whitened errors into shares of what is usual for their variable, so that
    neither a variable's units nor a few very sharp observations decide.
    """

    stations: Stations
    whitened: WhitenedInnovations
    rows: np.ndarray
    weights: np.ndarray

    @classmethod
    def of(
        cls,
        stations: Stations,
        innovations: Innovations,
        whitened: Sequence[np.ndarray],
        most: int,
        seed: int,
    ) -> Trial:
        """That of up to ``most`` of the ``innovations``; ``whitened`` has their ``S`` and ``d``."""
        rows = np.flatnonzero(to_host(innovations.used) & stations.placed)
        if rows.size > most:
            rows = np.sort(np.random.default_rng(seed).choice(rows, most, replace=False))
        error, expected = to_host(innovations.error)[rows], to_host(innovations.expected)[rows]
        kind = innovations.batch.variable[rows]
        background = np.bincount(kind, expected - error**2)[kind] / np.bincount(kind)[kind]
        # Only the mean is wanted, which all methods share. This one needs no square root.
        update = WhitenedInnovations("denkf", *map(to_host, whitened))
        return cls(stations, update, rows, error / np.sqrt(error**2 + background))

    @property
    def places(self) -> int:
        """At most so many stations are tested."""
        return min(self.stations.count, self.rows.size)

    def errors(self, candidates: Sequence[Radii]) -> np.ndarray:
        """Each tested observation less its analysis from other stations, ``(candidates, rows)``."""
        anomalies, departures = self.whitened.anomalies[self.rows], self.whitened.innovations
        x = np.concatenate([anomalies] * len(candidates)).T
        x = tile_update(x, self.stations.tile(self.rows, candidates), self.whitened, True)
        increments = x.sum(axis=0).reshape(len(candidates), -1) / len(x)
        return self.weights * (departures[self.rows] - increments)
