"""Changes of variable under which a skewed or bounded quantity is nearer to Gaussian.

All work on ``(members, ...)`` arrays, cell by cell, and keep NaN.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from xda._checks import choice
from xda.backend._arrays import Array, like, namespace, to_host
from xda.backend._moments import moments

_NODES = np.linspace(-6, 6, 401)  # normal quantiles, over which a likelihood is summed


@dataclass(frozen=True)
class Transform:
    """The logarithm, of values within ``limits``. The other transforms derive from it."""

    name: Hashable
    limits: tuple[float, float]

    def forward(self, x: Array) -> Array:
        """The transformed members."""
        self._check(x, "members")
        return self._formula(x)

    def inverse(self, z: Array, prior: Array) -> Array:
        """The members whose transform is ``z``, an update of that of ``prior``."""
        return namespace(z).exp(z)

    def observed(self, value: Array, error: Array, predicted: Array) -> tuple[Array, Array]:
        """Observations and their errors in transformed terms, by the slope at each value."""
        self._check(value, "observations")
        return self._formula(value), error * self._slope(value)

    def _formula(self, x: Array) -> Array:
        return namespace(x).log(x)

    def _slope(self, x: Array) -> Array:
        return 1 / x

    def _check(self, x: Array, what: str) -> None:
        low, high = self.limits
        if count := int(to_host(namespace(x).count_nonzero((x <= low) | (x >= high)))):
            domain = f"above {low:g}" if high == math.inf else f"between {low:g} and {high:g}"
            raise ValueError(
                f"The transform of {self.name!r} needs values strictly {domain}, and {count} of "
                f"its {what} are not. Use 'ranks' for a quantity that reaches its bounds."
            )


class Logit(Transform):
    """The logarithm of the odds between both ``limits``."""

    def inverse(self, z: Array, prior: Array) -> Array:
        low, high = self.limits
        return low + (high - low) / (1 + namespace(z).exp(-z))

    def _formula(self, x: Array) -> Array:
        return namespace(x).log((x - self.limits[0]) / (self.limits[1] - x))

    def _slope(self, x: Array) -> Array:
        return 1 / (x - self.limits[0]) + 1 / (self.limits[1] - x)


class Ranks(Transform):
    """Each member becomes the normal quantile of its rank in its cell (Gaussian anamorphosis).

    Equal members, such as the zeros of rain, share the mean of their quantiles.
    """

    def forward(self, x: Array) -> Array:
        xp, k = namespace(x), x.shape[0]
        ordered, total, count = xp.sort(x, axis=0), xp.zeros_like(x), xp.zeros_like(x)
        for i, quantile in enumerate(_quantiles(k)):
            same = xp.astype(x == ordered[i, ...], x.dtype)
            total, count = total + quantile * same, count + same
        return total / xp.where(xp.all(x == x, axis=0), count, math.nan)

    def inverse(self, z: Array, prior: Array) -> Array:
        return _values_at(z, namespace(z).sort(prior, axis=0))

    def observed(self, value: Array, error: Array, predicted: Array) -> tuple[Array, Array]:
        """The Gaussian observation that moves the quantiles as the real one does by Bayes' rule.

        The mean and variance of the quantile before and after the real observation are sums over
        ``_NODES``. A Kalman update with ``sharpness = variance / error**2`` divides the variance by
        ``1 + sharpness``, and moves the mean by ``sharpness / (1 + sharpness)`` of the innovation.
        Both are solved for the observation.
        """
        xp, ordered = namespace(value), namespace(value).sort(predicted, axis=0)
        members = self.forward(ordered)
        x, z = xp.clip(_at_nodes(ordered), *self.limits), _at_nodes(members)
        prior = like(-(_NODES[:, None] ** 2) / 2, x)
        (before, wide), (after, narrow) = (
            _moments(z, log) for log in (prior + 0 * x, prior - ((x - value) / error) ** 2 / 2)
        )
        wide = xp.where(wide > 0, wide, 1.0)  # members that agree say nothing
        # A likelihood that shifts without narrowing would need a value infinitely far away. This
        # floor keeps it within about five deviations of what spread and error explain.
        least = xp.clip((after - before) ** 2 / wide / 25, 1e-9, None)
        sharpness = xp.maximum(wide / xp.clip(narrow, 1e-4, None) - 1, least)
        own = moments(members)
        shifted = own[0, :] + (after - before) * (1 + sharpness) / sharpness
        return shifted, xp.sqrt(xp.where(own[1, :] > 0, own[1, :], 1.0) / sharpness)


def _moments(z: Array, log_weights: Array) -> tuple[Array, Array]:
    xp = namespace(z)
    weights = xp.exp(log_weights - xp.max(log_weights, axis=0))
    weights = weights / xp.sum(weights, axis=0)
    mean = xp.sum(weights * z, axis=0)
    return mean, xp.sum(weights * (z - mean) ** 2, axis=0)


def _at_nodes(ordered: Array) -> Array:
    """What :func:`_values_at` gives for ``_NODES`` in every column, as one product."""
    knots = _quantiles(ordered.shape[0])
    weights = np.stack([np.interp(_NODES, knots, row) for row in np.eye(len(knots))], axis=1)
    return like(weights, ordered) @ ordered + _tails(like(_NODES[:, None], ordered), ordered)


def _quantiles(k: int) -> list[float]:
    return ndtri((np.arange(k) + 0.5) / k).tolist()


def _values_at(z: Array, ordered: Array) -> Array:
    """The line through the sorted members, each at its own quantile, at the quantiles ``z``."""
    xp, knots, result = namespace(z), _quantiles(ordered.shape[0]), ordered[0, ...]
    for i, (low, high) in enumerate(itertools.pairwise(knots)):
        share = xp.clip((z - low) / (high - low), 0.0, 1.0)
        result = result + share * (ordered[i + 1, ...] - ordered[i, ...])
    return result + _tails(z, ordered)


def _tails(z: Array, ordered: Array) -> Array:
    """Beyond an end the line goes on at its mean slope, unless several members share that end."""
    xp, end = namespace(z), _quantiles(ordered.shape[0])[-1]
    below = xp.where(ordered[1, ...] > ordered[0, ...], xp.clip(z + end, None, 0.0), 0.0)
    above = xp.where(ordered[-1, ...] > ordered[-2, ...], xp.clip(z - end, 0.0, None), 0.0)
    return (ordered[-1, ...] - ordered[0, ...]) / (2 * end) * (below + above)


def clipped(x: Array, limits: tuple[Array, Array]) -> Array:
    """``x`` within its ``limits``. A missing value stays so."""
    xp = namespace(x)
    low, high = (xp.astype(like(limit, x), x.dtype, copy=False) for limit in limits)
    return xp.minimum(xp.maximum(x, low), high)


def transform_of(name: Hashable, kind: str, limits: tuple[float, float] | None) -> Transform:
    """The transform ``kind`` of the variable ``name``, whose ``bounds=`` are ``limits``."""
    low, high = limits or (-math.inf, math.inf)
    if choice(kind, f"transform[{name!r}]", ["log", "logit", "ranks"]) == "ranks":
        return Ranks(name, (low, high))
    if kind == "log":
        return Transform(name, (0.0, math.inf))
    return Logit(name, (low if low > -math.inf else 0.0, high if high < math.inf else 1.0))
