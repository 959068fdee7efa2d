"""The buddy check: each observation against what all the others of its variable predict for it.

With the departures ``d`` and the inverse ``P`` of their covariance ``H B H^T + R``, observation
``i`` differs from that prediction by ``(P d)[i] / sqrt(P[i, i])`` standard deviations (Rasmussen
and Williams 2006, section 5.4.2). A gross error makes its neighbours look bad too, so only the
worst is taken out before all are judged again.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple, Protocol

import numpy as np
from scipy.spatial import KDTree

from xda.backend._arrays import Array, take, to_host
from xda.filters._lapse_rate import MEDIAN_DEVIATION
from xda.obs._network import Network

FAILED = "failed the buddy check"
# These are judgements, which keep the cost in proportion to the number of observations.
_AT_ONCE = 500  # observations that are judged as one group, which is exact
_CORE, _BUDDIES = 200, 40  # of more: those judged together, and the nearest that each brings along
_MEDIAN_ERROR = 1.17  # the relative standard error of a scale from a median, times sqrt(count)


class Background(Protocol):
    """The background's error at some observations."""

    def among(self, rows: np.ndarray) -> np.ndarray:
        """``H B H^T`` of the observations ``rows``."""

    def places(self, rows: np.ndarray) -> np.ndarray | None:
        """Points ``(rows, columns)`` that lie close if errors correlate; None if unknown."""


class EnsembleBackground(NamedTuple):
    """That of the ``members (k, p)``, tapered as their analysis would be."""

    members: Array
    network: Network | None

    def among(self, rows: np.ndarray) -> np.ndarray:
        """``H B H^T`` of the observations ``rows``."""
        x = to_host(take(self.members, rows)).astype(float)
        x -= x.mean(axis=0)
        covariance = x.T @ x / (len(x) - 1)
        if self.network is None:
            return covariance
        own, taper = self.network.subset(rows), np.zeros_like(covariance)
        starts, nearby, values = own.query(own.points)
        taper[np.repeat(np.arange(rows.size), np.diff(starts)), nearby] = values
        return covariance * taper

    def places(self, rows: np.ndarray) -> np.ndarray | None:
        """Those of the observations ``rows``, in units of the radius."""
        if self.network is None:
            return None
        metric = self.network.space.metric
        radii = np.repeat(metric.radii, np.diff(metric.starts))
        return np.nan_to_num(self.network.points[rows] / radii)


def buddy_failures(
    departure: np.ndarray,
    variable: np.ndarray,
    background: Background,
    with_errors: Callable[[np.ndarray, np.ndarray], np.ndarray],
    limit: float,
    least_scale: float = 1.0,
) -> np.ndarray:
    """Which observations are more than ``limit`` deviations from what the others predict.

    Parameters
    ----------
    departure, variable : (p,) arrays
        ``d``, which is NaN where an observation is not used, and the index of each one's variable.
    with_errors : callable
        Adds ``R`` to ``H B H^T``, given that and its rows.
    least_scale : float
        Deviations are scaled to the size that most of them have, but by no less than this.
    """
    failed, used = np.zeros(departure.size, dtype=bool), ~np.isnan(departure)
    for i in np.unique(variable[used]):
        own = np.flatnonzero(used & (variable == i))
        for core, group in _groups(own, background):
            covariance = with_errors(background.among(group), group)
            worst = group[_worst_first(departure[group], covariance, limit, least_scale)]
            failed[np.intersect1d(worst, core)] = True
    return failed


def _groups(rows: np.ndarray, background: Background) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Parts of ``rows``, each alone and with its buddies."""
    if rows.size <= _AT_ONCE:
        yield rows, rows
        return
    # Without a radius, any few hundred observations tell what the members can tell.
    points = background.places(rows)
    tree = KDTree(rows[:, None] if points is None else points)
    for core in np.array_split(tree.indices, math.ceil(rows.size / _CORE)):
        yield rows[core], rows[np.union1d(core, tree.query(tree.data[core], _BUDDIES)[1])]


def _worst_first(
    departure: np.ndarray, covariance: np.ndarray, limit: float, least_scale: float
) -> np.ndarray:
    """Which of one group fail."""
    precision, kept = np.linalg.inv(covariance), np.ones(departure.size, dtype=bool)
    while (rows := np.flatnonzero(kept)).size:
        sizes = np.abs(precision @ (departure * kept))[rows] / np.abs(precision[rows, rows]) ** 0.5
        # If the stated errors are too small, all deviations are large. A median shows by how much
        # whatever the gross errors, and counts for two standard errors less than it says.
        scale = np.median(sizes) / MEDIAN_DEVIATION * (1 - 2 * _MEDIAN_ERROR / math.sqrt(rows.size))
        if sizes.max() <= limit * max(scale, least_scale):
            break
        kept[worst := rows[sizes.argmax()]] = False
        column = precision[:, worst]  # the inverse for the others is a Schur complement
        precision = precision - np.outer(column, column / column[worst])
    return ~kept
