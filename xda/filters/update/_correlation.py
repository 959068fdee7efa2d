"""Localization without distances: each value of the state is tapered by the members' correlations.

With ``k`` members, a value that has nothing to do with the observations still correlates with them
by chance. A global update takes the share ``trace(I - G) / (k - 1)`` of its variance on average
(:func:`spurious_loss`), and adds as much to its error. So each value becomes a site of its own, and
sees an observation only as far as the members show that the two are related. The notation is that
of :mod:`._formulas`: ``a`` holds the anomalies of a value, and ``s`` is a row of ``S``.

1. The *evidence* for a pair is the larger of two t statistics, as standard normal deviates. One is
   that of the correlation of ``a`` with ``s``. The other is that of the Kalman gain ``s^T G a``,
   which is a regression coefficient. It finds observations that matter only beside others: of
   ``x + z`` and ``z``, the second is needed for ``x``, and does not correlate with it.
2. The pair keeps a share of its gain, which rises from 0 to 1 around a threshold of the evidence.
3. A taper divides the error variance, so a small one hardly holds a sharp observation back. With
   ``v`` the ratio of prior to error variance, the taper ``share / (1 + (1 - share) v)`` leaves that
   share of the gain ``v / (1 + v)``.
4. A few values can afford some chance, so their taper has a floor. It lets a parameter learn from
   many weak correlations, and makes a small problem with enough members the global one.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from scipy.special import chdtri

from xda.backend._arrays import Array, like, namespace, take, to_host
from xda.backend._moments import anomalies_of
from xda.filters.update._tiles import Tile
from xda.state._neighbours import Neighbours

# These are judgements, made on linear problems like DEVELOPED in benchmarks/_parameter_cases.py.
# Thresholds from 3 to 3.6 differed there by about 1% in the error at most.
_THRESHOLD = 3.3  # the evidence at which a pair keeps half of its gain
_RAMP = 2.0  # the width in evidence over which that share rises from 0 to 1
_CHANCE_LOSS = 0.02  # of a value's variance to pairs that pass by chance; more raise the threshold
# The floor may cost each value this share of its variance, and all together that much of one's.
_FLOOR_LOSS, _FLOOR_LOSSES = 0.15, 0.5
_FEW = 50  # values, above which the floor is not worth giving each of them every observation

_PAIRS = 2**18  # of value and observation in a tile, which bounds the memory; a judgement
_EXPONENTS = np.linspace(-1, 0, 64)
_TINY = 1e-300
_EPS = float(np.finfo(float).eps)


def spurious_loss(eigenvalues: np.ndarray, members: float) -> np.ndarray:
    """The mean share of its variance that a global update takes from an unrelated value.

    It is the degrees of freedom for signal over those of the ensemble. The last axis of
    ``eigenvalues`` holds those of ``C``.
    """
    return np.sum(eigenvalues / (1 + eigenvalues), axis=-1) / (members - 1)


def global_loss(s: Array, share: float) -> float:
    """The :func:`spurious_loss` of all passes together, from ``S`` of one with that ``share``."""
    p, k = s.shape
    gram = to_host(s @ s.T if p < k else s.T @ s) / share  # the smaller of two with one spectrum
    if not np.isfinite(gram).all():
        return math.nan
    return float(spurious_loss(np.linalg.eigvalsh(gram).clip(0)[1 - k :], k))


def correlation_taper(s: Array, values: int, samples: float) -> CorrelationTaper | None:
    """The taper of one analysis, or None if every value may see every observation in full.

    Parameters
    ----------
    s : (p, k) array
        ``S``, with the observations' full weight even in one pass of several.
    values : int
        How many values of the whole state are tapered.
    samples : float
        ``k``, or what a blend of members and static ones is worth.
    """
    xp, k = namespace(s), s.shape[1]
    u, sigma, vt = xp.linalg.svd(s, full_matrices=False)
    eigenvalues = to_host(sigma) ** 2
    if (floor := _floor(eigenvalues, values, samples)) == 1:
        return None
    # Observations that repeat each other act as one sharper one. To each variance are added
    # those of the others times their squared correlations, less what chance gives.
    variance = xp.sum(s * s, axis=1)
    repeated = xp.sum((u * sigma**2) ** 2, axis=1) / (variance + _TINY)
    sharpness = xp.maximum(variance, ((k - 1) * repeated - xp.sum(variance)) / max(k - 2, 1))
    independent = float(xp.sum(variance / (1 + sharpness)))
    # A pair that passes by chance costs z^2 / (k - 1), and E[z^2; |z| > c] = P(chi^2_3 > c^2).
    passing = min(1.0, _CHANCE_LOSS * (samples - 1) / (independent + _TINY))
    g = 1 / (1 + np.pad(eigenvalues, (0, k))[: k - 1])  # of G, but for that of the members' mean
    return CorrelationTaper(
        directions=_unit_rows(s),
        gains=_unit_rows((u * (sigma / (1 + sigma**2))) @ vt),
        explained=vt * (sigma / xp.sqrt(1 + sigma**2))[:, None],
        sharpness=sharpness,
        remaining=float(g.sum()) * samples / k,
        freedom=(max(samples - 2, 1), float(g.sum() ** 2 / (g @ g))),
        threshold=max(_THRESHOLD, math.sqrt(chdtri(3, passing))),
        floor=floor,
    )


def _floor(eigenvalues: np.ndarray, values: int, samples: float) -> float:
    """The largest taper that all observations may have, within the loss that is allowed."""
    if values > _FEW:
        return 0.0
    tapers = (1 + 1e4 * eigenvalues[0]) ** _EXPONENTS  # from next to no loss up to the full one
    losses = spurious_loss(tapers[:, None] * eigenvalues, samples)
    return float(np.interp(min(_FLOOR_LOSS, _FLOOR_LOSSES / values), losses, tapers))


def _unit_rows(x: Array) -> Array:
    """``x`` with rows of length one, or of zeros."""
    xp = namespace(x)
    return x / (xp.sqrt(xp.sum(x * x, axis=1, keepdims=True)) + _TINY)


def _deviates(squared: Array, freedom: float) -> Array:
    """The normal deviates that are about as unlikely as t statistics with these squares."""
    xp = namespace(squared)
    return xp.sqrt((freedom - 0.5) * xp.log1p(squared / freedom))


class CorrelationTaper(NamedTuple):
    """The taper between any values and the ``p`` observations of one analysis.

    Attributes
    ----------
    directions, gains : (p, k) arrays
        The rows of ``S`` and of ``S G``, of length one.
    explained : (min(p, k), k) array
        A square root of ``I - G``.
    sharpness : (p,) array
        Each observation's ``v``, with the others that repeat it.
    remaining : float
        The trace of ``G``: how many directions of the ensemble the observations leave open.
    freedom : pair of floats
        The degrees of freedom of the two t statistics. The second is Satterthwaite's.
    threshold, floor : float
        The evidence that keeps half the gain, and the least taper.
    """

    directions: Array
    gains: Array
    explained: Array
    sharpness: Array
    remaining: float
    freedom: tuple[float, float]
    threshold: float
    floor: float

    def of(self, x: Array) -> Array:
        """The taper ``(columns, p)`` of the values ``x (k, columns)``."""
        xp = namespace(x)
        a, least = _unit_rows(anomalies_of(x).T), like(_EPS, x)
        r2 = (a @ self.directions.T) ** 2
        alone = self.freedom[0] * r2 / xp.maximum(1 - r2, least)
        # a^T G a over the trace of G estimates the variance that no observation explains.
        rest = xp.maximum(1 - xp.sum((a @ self.explained.T) ** 2, axis=1, keepdims=True), least)
        jointly = (a @ self.gains.T) ** 2 * (self.remaining / rest)
        evidence = xp.maximum(*map(_deviates, (alone, jointly), self.freedom))
        share = xp.clip((evidence - self.threshold) / _RAMP + 0.5, 0.0, 1.0)
        return xp.maximum(share / (1 + (1 - share) * self.sharpness), like(self.floor, x))


class CorrelationTiling:
    """Some ``columns`` of ``x (k, columns)``, each a site of its own. These are ``Tiles``.

    A tile finds its neighbours when it is worked, from columns that no other tile changes.
    """

    def __init__(self, x: Array, columns: np.ndarray, taper: CorrelationTaper) -> None:
        self._x, self._columns, self._taper = x, columns, taper
        size = max(1, _PAIRS // taper.directions.shape[0])
        self.parts = [(i, min(i + size, columns.size)) for i in range(0, columns.size, size)]

    def tile(self, part: tuple[int, int]) -> Tile:
        """The tile of one of ``parts``."""
        columns = self._columns[slice(*part)]
        taper = to_host(self._taper.of(take(self._x, columns)))
        sites, nearby = np.nonzero(taper)
        starts = np.searchsorted(sites, each := np.arange(columns.size + 1))
        return Tile(each, columns, Neighbours(starts, nearby.copy(), taper[sites, nearby]))

    def describe(self, site: int) -> str:
        """A site, for messages."""
        return "a value that has no place"
