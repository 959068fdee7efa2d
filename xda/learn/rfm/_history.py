"""Standing in for earlier states that a map would use, and that a start does not have."""

from __future__ import annotations

import numpy as np

from xda.learn.features._map import FeatureMap
from xda.learn.rfm._damped import sample
from xda.learn.rfm._layers import Training


def covariance(work: Training, feature_map: FeatureMap) -> np.ndarray:
    """Of the scaled states at the lags of a map that has one patch, in the order of the state."""
    size, lags = feature_map.mean.size, len(feature_map.lags)
    inputs = sample(work, feature_map, np.r_[work.trained, work.held]).inputs[:, : size * lags]
    order = np.argsort(feature_map.patches.reads[0])
    window = inputs.reshape(-1, lags, size)[:, :, order].reshape(-1, lags * size)
    return window.T @ window / len(window)


def completed(window: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    """``window (rows, values)`` with each NaN replaced by its mean given the rest of its row.

    From that, a linear map makes the best forecast that the values which are there allow.
    """
    window, missing = window.copy(), np.isnan(window)
    patterns, which = np.unique(missing, axis=0, return_inverse=True)
    for index, gaps in enumerate(patterns):
        rows, known = which.ravel() == index, ~gaps
        among = covariance[np.ix_(known, known)] + 1e-9 * np.eye(known.sum())
        weights = np.linalg.solve(among, covariance[np.ix_(known, gaps)])
        window[np.ix_(rows, gaps)] = window[np.ix_(rows, known)] @ weights
    return window
