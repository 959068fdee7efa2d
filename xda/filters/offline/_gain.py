"""The Kalman gain of one network, applied to many sets of innovations."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from xda.backend._moments import anomalies_of
from xda.filters._correction import Correction
from xda.filters.update._formulas import WhitenedInnovations
from xda.state._space import GridPlaces, Places

_VALUES = 2**22  # in the temporaries of one batch of columns


def _gains(s: np.ndarray, a: np.ndarray) -> np.ndarray:
    """``S G a`` for stacks of ``S (observations, k)``. The SVD keeps the digits of sharp ones."""
    u, sigma, vt = np.linalg.svd(s, full_matrices=False)
    return (u * (sigma / (1 + sigma**2))[..., None, :]) @ (vt @ a)


def mean_increments(
    x: np.ndarray,
    places: Places | GridPlaces | None,
    correction: Correction,
    innovations: np.ndarray,
) -> np.ndarray:
    """What the mean of ``x (k, columns)`` gains from each of ``innovations (observations, sets)``.

    They are scaled as ``d`` is in :mod:`xda.filters.update._formulas`. Returns ``(sets, columns)``.
    """
    evidence, network, anomalies = correction.evidence, correction.network, anomalies_of(x)
    assert isinstance(evidence, WhitenedInnovations)
    if network is None or places is None:
        return innovations.T @ _gains(evidence.anomalies, np.eye(len(x))) @ anomalies
    places, result = places.resolve(), np.zeros((innovations.shape[1], x.shape[1]))
    order = np.argsort(places.sites, kind="stable")
    size = max(1, _VALUES // (len(x) * network.most_candidates))
    for columns in (order[i : i + size] for i in range(0, order.size, size)):
        sites, own = np.unique(places.sites[columns], return_inverse=True)
        rows, taper = network.query(places.points[sites]).padded()
        root = np.sqrt(taper)
        s = root[..., None] * evidence.anomalies[rows]
        weights = (root[..., None] * _gains(s, np.eye(len(x))))[own] @ anomalies.T[columns, :, None]
        pointers = np.arange(columns.size + 1) * rows.shape[1]
        shape = columns.size, len(innovations)
        gain = sparse.csr_array((weights.ravel(), rows[own].ravel(), pointers), shape)
        result[:, columns] = (gain @ innovations).T
    return result
