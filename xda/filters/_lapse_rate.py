"""Near-surface temperature at the altitude of each station: ``H(x) - rate * gap``.

With ``lapse_rate="auto"`` each analysis estimates the rate from its own departures, since a winter
night may have an inversion. The background's errors are much alike at neighbouring stations, so
they drop out of the *contrast* of a station, its value minus the mean of its neighbours'. The rate
is the slope of the contrasts of the departures against those of the gaps.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from xda.backend._arrays import Array, like, namespace, to_host
from xda.obs._heights import STANDARD_RATE
from xda.obs._operator import Batch

# These are judgements, checked on the stations of benchmarks/mountain_stations.py in Colorado.
_FEWEST = 15  # stations from which a rate is estimated
_NEIGHBOURS = 8
_PRIOR_STD = 0.006  # K/m, by which the rate is expected to differ from the standard
_RANGE = -0.03, 0.015  # K/m, from a sharp inversion to well beyond the dry adiabat
_RESOLUTION = 0.01  # K, the least scatter that is believed
_HUBER = 1.345  # deviations beyond which a residual loses weight: 95% efficient if Gaussian
#: The median of the absolute value of a standard Gaussian.
MEDIAN_DEVIATION = 0.6745


class Lapse(NamedTuple):
    """The ``rates`` in K/m by their diagnostics, and the ``shift (p,)`` of ``H(x)``."""

    rates: Mapping[str, float] = {}
    shift: np.ndarray | None = None

    def applied(self, predicted: Array) -> Array:
        """``predicted (..., p)`` at the stations. Its columns may be only the first of them."""
        if self.shift is None:
            return predicted
        return predicted + like(self.shift[: predicted.shape[-1]], predicted)


def at_stations(
    batch: Batch, predicted: Array, members: int, recorded: Mapping[str, float] | None = None
) -> tuple[Array, Lapse]:
    """``predicted (rows, p)`` at the altitudes of the stations, and what brought it there.

    The first ``members`` rows are the prior. ``recorded`` rates are taken in place of estimates.
    """
    if (stations := batch.stations) is None:
        return predicted, Lapse()
    shift, rates = np.zeros(batch.variable.size), {}
    for i, (name, kelvin) in stations.variables.items():
        own = np.flatnonzero(batch.variable == i)
        rate = stations.rate if stations.rate != "auto" else (recorded or {}).get(name, np.nan)
        if np.isnan(rate):
            mean = to_host(namespace(predicted).mean(predicted[:members, :], axis=0))
            rate = estimated_rate((to_host(batch.value) - mean)[own] / kelvin, stations.table[own])
        rates[name], shift[own] = rate, -rate * kelvin * np.nan_to_num(stations.table[own, 0])
    lapse = Lapse(rates, shift)
    return lapse.applied(predicted), lapse


def estimated_rate(departure: np.ndarray, table: np.ndarray) -> float:
    """The lapse rate from ``departure (p,)`` at the model's ground in K, and their ``table``.

    It is Huber's robust regression, drawn towards the standard rate as far as the stations leave
    it in doubt. The ground's altitude is a second predictor, since a background may itself cool
    too fast with height, and valleys lie where the ground is high.
    """
    known = np.isfinite(departure) & np.isfinite(table).all(axis=1)
    table, station = np.unique(table[known], axis=0, return_inverse=True)
    if len(table) < _FEWEST:
        return STANDARD_RATE
    # A station that reports many times counts once.
    departure = np.bincount(station.ravel(), departure[known]) / np.bincount(station.ravel())
    columns = np.column_stack([departure + STANDARD_RATE * table[:, 0], table[:, :2]])
    near = KDTree(table[:, 2:]).query(table[:, 2:], _NEIGHBOURS + 1)[1]
    contrasts = columns - columns[near].mean(axis=1)
    y, x, slopes = contrasts[:, 0], contrasts[:, 1:], np.zeros(2)
    for _ in range(10):
        residual = np.abs(y - x @ slopes)
        scatter = max(np.median(residual) / MEDIAN_DEVIATION, _RESOLUTION)
        weighted = x.T / np.maximum(residual / (_HUBER * scatter), 1) / scatter**2
        slopes = np.linalg.solve(weighted @ x + np.eye(2) / _PRIOR_STD**2, weighted @ y)
    return float(np.clip(STANDARD_RATE - slopes[0], *_RANGE))
