"""Inflation estimated from the innovations, by place and variable, and kept from running away.

The factor on the covariance is that of Miyoshi (2011): a scalar Kalman filter, in which each
observation counts by what it can tell. One is estimated from all observations. In a localized
filter each site of each variable adds an offset, estimated from the observations within reach.

Innovations say nothing of what is not observed, where any factor above one would compound for
ever. So a cell is inflated only by what analyses have taken from it, or up to a ceiling that its
first spread sets.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from xda.backend._arrays import Array, like, namespace, take
from xda.backend._moments import moments
from xda.filters._inflation import Factor, FactorTable
from xda.obs._network import Network
from xda.obs._operator import Batch

_DRIFT = 0.003**2  # variance that the overall factor gains from one analysis to the next
_DOUBT, _LOCAL_DRIFT = 0.1**2, 0.003**2  # the first variance of an offset, and its gain
_CEILING = 1.5  # times the first spread
_MOST_ROOM = 10.0
_TILE, _KEPT_PAIRS, _MOST_SITES = 2048, 2**22, 2**21


class Belief(NamedTuple):
    """What analyses have learned.

    Attributes
    ----------
    factor, variance
        The mean and variance of the overall factor on the covariance.
    offsets, doubts : array (sites,) or None
        The same for what each site adds to it.
    reference : array (variables,) or None
        The variance at each variable's observations when it was first observed; 0 until then.
    first, room : array (cells,) or None
        Each cell's first spread, and the factor that analyses have taken from it and that
        inflation has not given back.
    """

    factor: Factor = 1.0
    variance: Factor = 1.0
    offsets: Array | None = None
    doubts: Array | None = None
    reference: Array | None = None
    first: Array | None = None
    room: Array | None = None

    def after(self, before: Array, after: Array) -> Belief:
        """The belief after an analysis that took the uninflated spread ``before`` to ``after``."""
        xp, room = namespace(before), 1.0 if self.room is None else self.room
        room = xp.clip(room * before / xp.where(after > 0, after, math.inf), 1.0, _MOST_ROOM)
        return self._replace(first=before if self.first is None else self.first, room=room)


def _scores(factor: Array, squares: Array, variance: Array, error: Array) -> tuple[Array, Array]:
    """The score and the information of each innovation about ``factor``."""
    expected = factor * variance + error
    return variance * (squares - expected) / expected**2 / 2, (variance / expected) ** 2 / 2


class _Reach(NamedTuple):
    """The observations that sites learn from, in padded tiles, and the site nearest to each."""

    tiles: Iterable[tuple[slice, np.ndarray, np.ndarray]]
    nearest: np.ndarray


def _tile(
    part: slice, nearby: np.ndarray, taper: np.ndarray, own: np.ndarray
) -> tuple[slice, np.ndarray, np.ndarray]:
    """A variable learns from its ``own`` observations where it has any, and else from all."""
    return part, nearby, taper * (own | ~own.any(axis=1, keepdims=True))


class Adaptive:
    """The estimate for a state whose variables lie at ``points``: a table each, or None.

    A site is one point of one variable, or a whole variable in a global filter.
    """

    def __init__(
        self, points: Mapping[Hashable, np.ndarray | None], observed: Sequence[Hashable]
    ) -> None:
        tables = [table for table in points.values() if table is not None]
        self.local = bool(tables) and sum(map(len, tables)) <= _MOST_SITES
        self._points = np.concatenate(tables) if self.local else np.empty((0, 0))
        counts = [len(table) for table in tables] if self.local else [1] * len(points)
        self.starts = dict(zip(points, np.cumsum([0, *counts]).tolist(), strict=False))
        self._variable = np.repeat(np.arange(len(points)), counts)
        self._own = np.array([list(observed).index(n) if n in observed else -1 for n in points])
        self._cached: tuple[Network, bytes, _Reach] | None = None

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_cached": None}

    def estimate(
        self,
        belief: Belief,
        innovation: Array,
        variance: Array,
        error: Array,
        batch: Batch,
        cells: tuple[np.ndarray, Array] | None,
    ) -> tuple[Belief, FactorTable, Factor]:
        """The new belief, its factors on the anomalies, and those at the observations.

        The table is by site, or by cell if ``cells`` gives the site and the spread of each.
        """
        xp, used = namespace(innovation), innovation == innovation
        data = xp.where(used, innovation, 0.0) ** 2, xp.where(used, variance, 0.0), error**2
        score, information = map(xp.sum, _scores(belief.factor, *data))
        doubt = 1 / (1 / belief.variance + information)
        factor = xp.clip(belief.factor + doubt * score, 1.0, None)
        belief, overall = belief._replace(factor=factor, variance=doubt + _DRIFT), xp.sqrt(factor)
        wanted, at_observations = overall * like(np.ones(self._variable.size), innovation), overall
        if self.local and batch.network is not None:
            reach = self._reach(batch.network, batch.variable)
            belief, wanted = _by_site(belief, reach, self._variable.size, *data)
            at_observations = take(wanted, reach.nearest)
        belief, ceiling = self._ceilings(belief, data[1], used, batch.variable)
        limit = take(ceiling, self._variable)
        if cells is not None:
            sites, spread = cells
            wanted, limit = take(wanted, sites), take(limit, sites)
            if belief.first is not None and belief.room is not None:
                limit = limit * belief.first / xp.where(spread > 0, spread, math.inf)
                limit = xp.maximum(limit, belief.room)
        return belief, FactorTable(overall, xp.minimum(wanted, limit)), at_observations

    def _ceilings(
        self, belief: Belief, variance: Array, used: Array, variable: np.ndarray
    ) -> tuple[Belief, Array]:
        """By variable, in first spreads. Observations can show that those were too small."""
        xp = namespace(variance)
        # Where an operator hides which variables are observed, any may be.
        own = (self._own[:, None] == variable) | (self._own.max() < 0)
        sums = like(own * 1.0, variance) @ xp.stack([variance, xp.astype(used, xp.float64)], axis=1)
        now = sums[:, 0] / xp.clip(sums[:, 1], 1.0, None)
        first = (
            now
            if belief.reference is None
            else xp.where(belief.reference > 0, belief.reference, now)
        )
        needed = belief.factor * now / xp.where(first > 0, first, math.inf)
        return belief._replace(reference=first), _CEILING * xp.sqrt(xp.clip(needed, 1.0, None))

    def _reach(self, network: Network, variable: np.ndarray) -> _Reach:
        if self._cached and self._cached[0] is network and self._cached[1] == variable.tobytes():
            return self._cached[2]
        kept, pairs = [], 0
        nearest, best = np.zeros(variable.size, int), np.zeros(variable.size)
        for part, nearby, taper, own in self._neighbours(network, variable):
            rank = taper + own
            np.maximum.at(best, nearby, rank)
            sites, places = np.nonzero((rank == best[nearby]) & (rank > 0))
            nearest[nearby[sites, places]] = part.start + sites
            if (pairs := pairs + nearby.size) <= _KEPT_PAIRS:
                kept.append(_tile(part, nearby, taper, own))
        if pairs > _KEPT_PAIRS:  # search again, and never hold all pairs at once
            return _Reach(itertools.starmap(_tile, self._neighbours(network, variable)), nearest)
        self._cached = network, variable.tobytes(), _Reach(kept, nearest)
        return self._cached[2]

    def _neighbours(
        self, network: Network, variable: np.ndarray
    ) -> Iterator[tuple[slice, np.ndarray, np.ndarray, np.ndarray]]:
        """Tiles of sites with their observations and tapers, and which are of their variable."""
        for start in range(0, len(self._points), _TILE):
            part = slice(start, min(start + _TILE, len(self._points)))
            rows, tapers = network.query(self._points[part]).padded()
            own = variable[rows] == self._own[self._variable[part], None]
            yield part, rows, tapers, own & (tapers > 0)


def _by_site(belief: Belief, reach: _Reach, count: int, *data: Array) -> tuple[Belief, Array]:
    """The belief with new offsets, and the factor of each site: one where nothing is in reach."""
    xp, offsets, doubts = namespace(data[0]), belief.offsets, belief.doubts
    if offsets is None or doubts is None:
        offsets, doubts = like(np.zeros(count), data[0]), like(np.full(count, _DOUBT), data[0])
    factors, table, sums = xp.clip(belief.factor + offsets, 1.0, None), xp.stack(data), []
    for part, nearby, taper in reach.tiles:
        near = xp.reshape(take(table, nearby.ravel()), (3, *nearby.shape))
        terms = xp.stack(_scores(factors[part, None], near[0, ...], near[1, ...], near[2, ...]))
        sums.append(xp.sum(terms * like(taper, terms), axis=2))
    both = xp.concat(sums, axis=1)
    doubts = 1 / (1 / doubts + both[1, :])
    factors = xp.clip(factors + doubts * both[0, :], 1.0, None)
    seen = both[1, :] > 0
    belief = belief._replace(
        offsets=xp.where(seen, factors - belief.factor, offsets),
        doubts=xp.clip(doubts + _LOCAL_DRIFT, None, _DOUBT),
    )
    return belief, xp.where(seen, xp.sqrt(factors), 1.0)


def spread_of(x: Array) -> Array:
    """The spread of each cell of ``x (members, ...)``, flat, and zero where it is missing."""
    xp = namespace(x)
    variance = xp.reshape(moments(xp.astype(x, xp.float64, copy=False))[1, ...], (-1,))
    return xp.sqrt(xp.where(variance > 0, variance, 0.0))
