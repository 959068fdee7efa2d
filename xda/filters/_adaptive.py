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

If a site sees more independent observations than there are members, its analysis takes away
spread and leaves the error. Inflation would then give ever more weight to noise. So where the
forecasts are poor, the factor is limited by how much the analyses have left *unfitted*.
"""

from __future__ import annotations

import math
from collections.abc import Hashable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from xda._warnings import FilterWarning, warn
from xda.backend._arrays import Array, like, namespace, take, to_host
from xda.backend._moments import moments
from xda.filters._adaptive_sums import SiteSums, scores
from xda.filters._inflation import Factor, FactorTable
from xda.filters._innovations import Innovations
from xda.obs._operator import Batch

# These are judgements, made on Lorenz-96. The drift sets the memory of an estimate.
_DRIFT = 0.003**2  # variance that a factor or an offset gains from one analysis to the next
_OFFSET_VARIANCE = 0.1**2  # of an offset at first, and at most
_CEILING = 1.5  # times the first spread
_MOST_LOST = 10.0  # the largest factor that inflation may owe a cell
# These were judged on Lorenz-96 and the sparse atmosphere of benchmarks/untuned.py.
_UNFITTED = 0.11  # the share at which the factor is limited to 2; sound runs have 0.08 or less
_UNFITTED_KEPT, _UNFITTED_DOUBT = 0.9, 10.0  # its memory, and the evidence that it takes
_POOR = 0.15  # innovations over the scatter of the observations, in variance, for a poor forecast
_MOST_SITES = 2**21  # that get offsets, which only bounds memory

_STORED_KEYS = "factor", "variance", "offsets", "doubts", "reference", "first", "room", "unfitted"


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
    unfitted : array (1,) or None
        The share of the correction that the spread promised, and recent analyses did not make.
    """

    factor: Factor = 1.0
    variance: Factor = 1.0
    offsets: Array | None = None
    offset_variances: Array | None = None
    reference: Array | None = None
    first_spread: Array | None = None
    lost_spread: Array | None = None
    unfitted: Array | None = None

    def after(self, before: Array, after: Array) -> InflationEstimate:
        """That after an analysis which took the uninflated spread ``before`` to ``after``."""
        xp, lost = namespace(before), 1.0 if self.lost_spread is None else self.lost_spread
        lost = xp.clip(lost * before / xp.where(after > 0, after, math.inf), 1.0, _MOST_LOST)
        first = before if self.first_spread is None else self.first_spread
        return self._replace(first_spread=first, lost_spread=lost)

    def having_left(self, innovations: Innovations, residual: Array) -> InflationEstimate:
        """That after an analysis which left this ``residual`` of its ``innovations``."""
        unfitted = _unfitted(innovations, residual)
        if self.unfitted is not None:
            unfitted = unfitted + _UNFITTED_KEPT * (self.unfitted - unfitted)
        return self._replace(unfitted=unfitted)

    @property
    def most(self) -> Array | None:
        """The largest factor on the covariance that the members can put to use, if it is known."""
        if self.unfitted is None:
            return None
        return 1 + (_UNFITTED / namespace(self.unfitted).clip(self.unfitted[0], 1e-6, None)) ** 4

    def warn_if_held_back(self) -> None:
        """Say so if the limit :attr:`most` keeps the inflation small."""
        if self.unfitted is not None and (share := to_host(self.unfitted)[0]) > _UNFITTED:
            warn(
                "Adaptive inflation is held back, since it would feed a divergence: the forecasts "
                f"are poor, and the analyses miss {share:.0%} of the correction that the spread "
                "promises. The members are too few for the observations in reach, or obs_error is "
                "too small. Use radius='auto', a shorter or a vertical radius, or more members.",
                FilterWarning,
            )

    def stored(self) -> dict[str, Array]:
        """What it has, under the keys of stores and inflation files."""
        pairs = zip(_STORED_KEYS, self, strict=True)
        return {key: value for key, value in pairs if value is not None}

    @classmethod
    def from_stored(cls, stored: Mapping[str, Array]) -> InflationEstimate:
        """The inverse of :meth:`stored`."""
        pairs = zip(cls._fields, _STORED_KEYS, strict=True)
        return cls(**{name: stored[key] for name, key in pairs if key in stored})


def _unfitted(innovations: Innovations, residual: Array) -> Array:
    """The share ``(1,)`` of the promised increments that an analysis did not make.

    At an observation the increment should be ``d b / v`` on average. Both that and the actual one
    are weighted by ``d / v``. The share counts in full only if the forecast is poor.
    """
    xp, (batch, d, b), v = namespace(residual), innovations, innovations.expected
    terms = [d * (d * b / v - (d - residual)) / v, d * d * b / v**2, d * d, 1 + 0 * d]
    table = xp.where(terms[0] == terms[0], xp.stack([*terms, batch.value, batch.value**2]), 0.0)
    sums = table @ like((batch.variable[:, None] == np.unique(batch.variable)) * 1.0, d)
    missed, promised, squares, count, total, power = (sums[i, :] for i in range(6))
    # The innovations of each variable, against what the mean of its observations would leave.
    scatter = xp.maximum(power - total**2 / xp.clip(count, 1.0, None), squares)
    poor = xp.sum(count * squares / xp.clip(scatter, 1e-300, None))
    poor = xp.clip(poor / xp.clip(xp.sum(count), 1.0, None) / _POOR, None, 1.0)
    return xp.reshape(poor * xp.sum(missed) / (xp.sum(promised) + _UNFITTED_DOUBT), (1,))


class AdaptiveInflation:
    """The estimate for a state whose variables lie at ``points``: a table each, or None.

    A site is one point of one variable, or a whole variable in a global filter.
    """

    def __init__(
        self, points: Mapping[Hashable, np.ndarray | None], observed: Sequence[Hashable]
    ) -> None:
        tables = [table for table in points.values() if table is not None]
        self.local = bool(tables) and sum(map(len, tables)) <= _MOST_SITES
        counts = [len(table) for table in tables] if self.local else [1] * len(points)
        self._starts = dict(zip(points, np.cumsum([0, *counts]).tolist(), strict=False))
        self._variable = np.repeat(np.arange(len(points)), counts)
        self._own = np.array([list(observed).index(n) if n in observed else -1 for n in points])
        self._sums = SiteSums(tables if self.local else [], self._own)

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
        score, information = map(xp.sum, scores(estimate.factor, *data))
        posterior = 1 / (1 / estimate.variance + information)
        factor = xp.clip(estimate.factor + posterior * score, 1.0, estimate.most)
        estimate, overall = (
            estimate._replace(factor=factor, variance=posterior + _DRIFT),
            xp.sqrt(factor),
        )
        wanted, at_observations = overall * like(np.ones(self._variable.size), innovation), overall
        if self.local and batch.network is not None:
            estimate, wanted, nearest = self._by_site(estimate, batch, xp.stack(data))
            at_observations = take(wanted, nearest)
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

    def _by_site(
        self, estimate: InflationEstimate, batch: Batch, data: Array
    ) -> tuple[InflationEstimate, Array, np.ndarray]:
        """The estimate with new offsets, each site's factor, and each observation's nearest site.

        The factor is on the anomalies, and is one where nothing is in reach.
        """
        assert batch.network is not None
        xp, offsets, variances = namespace(data), estimate.offsets, estimate.offset_variances
        if offsets is None or variances is None:
            offsets = like(np.zeros(self._variable.size), data)
            variances = offsets + _OFFSET_VARIANCE
        factors = xp.clip(estimate.factor + offsets, 1.0, None)
        sums, nearest = self._sums(batch.network, batch.variable, factors, data)
        variances = 1 / (1 / variances + sums[1, :])
        factors = xp.clip(factors + variances * sums[0, :], 1.0, estimate.most)
        seen = sums[1, :] > 0
        estimate = estimate._replace(
            offsets=xp.where(seen, factors - estimate.factor, offsets),
            offset_variances=xp.clip(variances + _DRIFT, None, _OFFSET_VARIANCE),
        )
        return estimate, xp.where(seen, xp.sqrt(factors), 1.0), nearest


def spread_of(x: Array) -> Array:
    """The spread of each cell of ``x (members, ...)``, flat, and zero where it is missing."""
    xp = namespace(x)
    variance = xp.reshape(moments(xp.astype(x, xp.float64, copy=False))[1, ...], (-1,))
    return xp.sqrt(xp.where(variance > 0, variance, 0.0))
