"""The earlier states that a map takes unasked, and what stands in where a start lacks them."""

from __future__ import annotations

import numpy as np

from xda.learn._prepared_record import PreparedRecord
from xda.learn._training_record import TrainingRecord
from xda.learn._validation import MOST_LAGS
from xda.learn.features._map import FeatureMap
from xda.learn.linear._regression import Steps, best_lags
from xda.learn.rfm._damped import sample
from xda.learn.rfm._layers import Training

#: In standard deviations. Lags that are trusted beyond it extrapolate a smooth series with weights
#: so large that an estimated or analysed history would upset them.
PRECISION = 1e-3
_LARGEST = 64  # values in a state that may have lags
_STEPS = 10_000  # that choose them


def useful_lags(prepared: PreparedRecord, series: TrainingRecord) -> tuple[int, ...]:
    """The lags from which a linear map forecasts best, without losing most pairs to gaps."""
    size, moments, deepest = series.layout.size, series.moments, MOST_LAGS
    if size > _LARGEST:
        return (0,)
    while series.starts(before=deepest).size < min(series.starts().size / 2, _STEPS):
        deepest -= 1
    rows = series.starts(before=deepest)[:_STEPS]
    scale = np.where(moments.upper > moments.lower, np.sqrt(moments.variance), np.inf)
    states = (series.columns(np.arange(size), int(rows[-1]) + 2) - moments.mean) / scale
    steps = Steps(np.nan_to_num(states), rows, prepared.drivers(rows))
    return tuple(range(1 + min(best_lags(steps, np.ones(size)), deepest)))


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
        among = covariance[np.ix_(known, known)] + PRECISION**2 * np.eye(known.sum())
        weights = np.linalg.solve(among, covariance[np.ix_(known, gaps)])
        window[np.ix_(rows, gaps)] = window[np.ix_(rows, known)] @ weights
    return window
