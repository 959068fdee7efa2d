"""Inflation estimated from the innovations, by place and variable, and kept from running away.

The factor ``f`` on the covariance is that of Miyoshi (2011), a scalar Kalman filter. An innovation
``d`` has the variance ``v = f b + R``, for the ensemble's variance ``b``. Its log-likelihood has
the slope ``s = b (d**2 - v) / 2 v**2`` in ``f``, and the information ``I = (b / v)**2 / 2``. So an
estimate with the variance ``P`` becomes ``f + P' sum(s)``, with ``1 / P' = 1 / P + sum(I)``.

One factor is estimated from all observations. In a localized filter each site of each variable
adds an offset, estimated in the same way from the observations within reach, each by its taper.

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
from xda.filters._innovations import Innovations
from xda.obs._network import Network

# These are judgements, made on Lorenz-96. The drift sets the memory of an estimate.
_DRIFT = 0.003**2  # variance that a factor or an offset gains from one analysis to the next
_OFFSET_VARIANCE = 0.1**2  # of an offset at first, and at most
_CEILING = 1.5  # times the first spread
_MOST_LOST = 10.0  # the largest factor that inflation may owe a cell
# These only bound memory: sites in a tile, pairs of site and observation kept, sites with offsets.
_TILE, _KEPT_PAIRS, _MOST_SITES = 2048, 2**22, 2**21

_STORED_KEYS = "factor", "variance", "offsets", "doubts", "reference", "first", "room"


class InflationEstimate(NamedTuple):
    """What the adaptive inflation has learned from the analyses so far.

    Attributes
    ----------
    factor, variance
        The mean and variance of the overall factor on the covariance.
    offsets, offset_variances : array (sites,) or None
        The same for what each site adds to it.
    reference : array (variables,) or None
        The variance at each variable's observations when it was first observed; 0 until then.
    first_spread, lost_spread : array (cells,) or None
        Each cell's first spread, and the factor that analyses have taken from it and that
        inflation has not given back.
    """

    factor: Factor = 1.0
    variance: Factor = 1.0
    offsets: Array | None = None
    offset_variances: Array | None = None
    reference: Array | None = None
    first_spread: Array | None = None
    lost_spread: Array | None = None

    def after(self, before: Array, after: Array) -> InflationEstimate:
        """That after an analysis which took the uninflated spread ``before`` to ``after``."""
        xp, lost = namespace(before), 1.0 if self.lost_spread is None else self.lost_spread
        lost = xp.clip(lost * before / xp.where(after > 0, after, math.inf), 1.0, _MOST_LOST)
        first = before if self.first_spread is None else self.first_spread
        return self._replace(first_spread=first, lost_spread=lost)

    def stored(self) -> dict[str, Array]:
        """What it has, under the keys of stores and inflation files."""
        pairs = zip(_STORED_KEYS, self, strict=True)
        return {key: value for key, value in pairs if value is not None}

    @classmethod
    def from_stored(cls, stored: Mapping[str, Array]) -> InflationEstimate:
        """The inverse of :meth:`stored`."""
        pairs = zip(cls._fields, _STORED_KEYS, strict=True)
        return cls(**{name: stored[key] for name, key in pairs if key in stored})


def _scores(factor: Array, squares: Array, variance: Array, error: Array) -> tuple[Array, Array]:
    """The score and the information of each innovation about ``factor``."""
    expected = factor * variance + error
    return variance * (squares - expected) / expected**2 / 2, (variance / expected) ** 2 / 2


class _Neighbourhoods(NamedTuple):
    """The observations that sites learn from, in padded tiles, and the site nearest to each."""

    tiles: Iterable[tuple[slice, np.ndarray, np.ndarray, np.ndarray | None]]
    nearest: np.ndarray


def _tile(
    part: slice, nearby: np.ndarray, taper: np.ndarray, own: np.ndarray
) -> tuple[slice, np.ndarray, np.ndarray, np.ndarray | None]:
    """A tile, without the marks of each site's ``own`` observations if it sees no others."""
    mixed = own.any(axis=1) & (~own & (taper > 0)).any(axis=1)
    return part, nearby, taper, own if mixed.any() else None


class AdaptiveInflation:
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
        self._starts = dict(zip(points, np.cumsum([0, *counts]).tolist(), strict=False))
        self._variable = np.repeat(np.arange(len(points)), counts)
        self._own = np.array([list(observed).index(n) if n in observed else -1 for n in points])
        self._cached: tuple[Network, bytes, _Neighbourhoods] | None = None

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_cached": None}

    def sites(self, name: Hashable, rows: np.ndarray) -> np.ndarray:
        """The sites of the cells of one variable, from their ``rows`` in its table of points."""
        return self._starts[name] + rows * self.local

    def updated(
        self,
        estimate: InflationEstimate,
        innovations: Innovations,
        cells: tuple[np.ndarray, Array] | None,
    ) -> tuple[InflationEstimate, FactorTable, Factor]:
        """The new estimate, its factors on the anomalies, and those at the observations.

        The table is by site, or by cell if ``cells`` gives the site and the spread of each.
        """
        batch, innovation, variance = innovations
        xp, used = namespace(innovation), innovations.used
        squares, error = xp.where(used, innovation, 0.0) ** 2, xp.where(used, batch.error, 1.0)
        data = squares, xp.where(used, variance, 0.0), error**2
        score, information = map(xp.sum, _scores(estimate.factor, *data))
        posterior = 1 / (1 / estimate.variance + information)
        factor = xp.clip(estimate.factor + posterior * score, 1.0, None)
        estimate, overall = (
            estimate._replace(factor=factor, variance=posterior + _DRIFT),
            xp.sqrt(factor),
        )
        wanted, at_observations = overall * like(np.ones(self._variable.size), innovation), overall
        if self.local and batch.network is not None:
            reach = self._reach(batch.network, batch.variable)
            estimate, wanted = _by_site(estimate, reach, self._variable.size, *data)
            at_observations = take(wanted, reach.nearest)
        estimate, ceiling = self._ceilings(estimate, data[1], used, batch.variable)
        limit = take(ceiling, self._variable)
        if cells is not None:
            sites, spread = cells
            wanted, limit = take(wanted, sites), take(limit, sites)
            if estimate.first_spread is not None and estimate.lost_spread is not None:
                limit = limit * estimate.first_spread / xp.where(spread > 0, spread, math.inf)
                limit = xp.maximum(limit, estimate.lost_spread)
        return estimate, FactorTable(overall, xp.minimum(wanted, limit)), at_observations

    def _ceilings(
        self, estimate: InflationEstimate, variance: Array, used: Array, variable: np.ndarray
    ) -> tuple[InflationEstimate, Array]:
        """By variable, in first spreads. Observations can show that those were too small."""
        xp = namespace(variance)
        # Where an operator hides which variables are observed, any may be.
        own = (self._own[:, None] == variable) | (self._own.max() < 0)
        sums = like(own * 1.0, variance) @ xp.stack([variance, xp.astype(used, xp.float64)], axis=1)
        now = sums[:, 0] / xp.clip(sums[:, 1], 1.0, None)
        first = (
            now
            if estimate.reference is None
            else xp.where(estimate.reference > 0, estimate.reference, now)
        )
        needed = estimate.factor * now / xp.where(first > 0, first, math.inf)
        return estimate._replace(reference=first), _CEILING * xp.sqrt(xp.clip(needed, 1.0, None))

    def _reach(self, network: Network, variable: np.ndarray) -> _Neighbourhoods:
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
            return _Neighbourhoods(
                itertools.starmap(_tile, self._neighbours(network, variable)), nearest
            )
        self._cached = network, variable.tobytes(), _Neighbourhoods(kept, nearest)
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


def _by_site(
    estimate: InflationEstimate, reach: _Neighbourhoods, count: int, *data: Array
) -> tuple[InflationEstimate, Array]:
    """The estimate with new offsets, and the factor of each site: one where nothing is in reach."""
    xp, offsets, variances = namespace(data[0]), estimate.offsets, estimate.offset_variances
    if offsets is None or variances is None:
        offsets, variances = (
            like(np.zeros(count), data[0]),
            like(np.full(count, _OFFSET_VARIANCE), data[0]),
        )
    factors, table, sums = xp.clip(estimate.factor + offsets, 1.0, None), xp.stack(data), []
    for part, nearby, taper, own in reach.tiles:
        near = xp.reshape(take(table, nearby.ravel()), (3, *nearby.shape))
        terms = xp.stack(_scores(factors[part, None], near[0, ...], near[1, ...], near[2, ...]))
        weights = like(taper, terms)
        if own is not None:  # a variable learns from its own observations if any is used, else all
            own = like(own, terms)
            some = xp.any(own & (near[1, ...] > 0), axis=1, keepdims=True)
            weights = xp.where(own | ~some, weights, 0.0)
        sums.append(xp.sum(terms * weights, axis=2))
    both = xp.concat(sums, axis=1)
    variances = 1 / (1 / variances + both[1, :])
    factors = xp.clip(factors + variances * both[0, :], 1.0, None)
    seen = both[1, :] > 0
    estimate = estimate._replace(
        offsets=xp.where(seen, factors - estimate.factor, offsets),
        offset_variances=xp.clip(variances + _DRIFT, None, _OFFSET_VARIANCE),
    )
    return estimate, xp.where(seen, xp.sqrt(factors), 1.0)


def spread_of(x: Array) -> Array:
    """The spread of each cell of ``x (members, ...)``, flat, and zero where it is missing."""
    xp = namespace(x)
    variance = xp.reshape(moments(xp.astype(x, xp.float64, copy=False))[1, ...], (-1,))
    return xp.sqrt(xp.where(variance > 0, variance, 0.0))
