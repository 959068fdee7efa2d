"""Means, variances and anomalies over the members, which lie along the first axis.

All are exact where the members agree, since the first member is subtracted before any sum. A
small ensemble on the CPU takes one compiled pass: in a cycling run, NumPy's overhead for these
few lines would cost as much as the analysis.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from numba import njit

from xda.backend._arrays import Array, namespace


def _compiled(x: Array) -> bool:
    return type(x) is np.ndarray and x.ndim == 2 and x.dtype == float and x.flags.carray


def anomalies_of(x: Array) -> Array:
    """``x`` minus its mean."""
    shifted = x - x[0, ...]
    return shifted - namespace(x).sum(shifted, axis=0) / x.shape[0]


def moments(x: Array) -> Array:
    """The mean of ``x`` in row 0, and its unbiased variance in row 1."""
    if _compiled(x):
        return _moments(x)
    xp, anomalies = namespace(x), anomalies_of(x)
    variance = xp.sum(anomalies * anomalies, axis=0) / (x.shape[0] - 1)
    return xp.stack([x[0, ...] - anomalies[0, ...], variance])


def inflated(x: Array, factor: Any) -> Array:
    """``x`` with its anomalies multiplied by ``factor``: a number, or one for each column."""
    if isinstance(factor, float):
        if factor == 1:
            return x
        if _compiled(x):
            return _inflated(x, factor)
    return x + (factor - 1) * anomalies_of(x)


def scaled_rows(x: Array, mean: Array, scale: Array) -> Array:
    """``(x - mean) * scale`` with a row for each column of ``x``; zeros where ``scale`` is zero."""
    if _compiled(x):
        return _scaled_rows(x, mean, scale)
    rows = namespace(x).where(scale > 0, (x - mean) * scale, 0.0).T
    return rows.copy() if isinstance(rows, np.ndarray) else rows


@njit(cache=True, nogil=True)
def _moments(x: np.ndarray) -> np.ndarray:
    k, n = x.shape
    result = np.zeros((2, n))
    for i in range(1, k):
        for j in range(n):
            result[0, j] += x[i, j] - x[0, j]
    for j in range(n):
        result[0, j] = x[0, j] + result[0, j] / k
    for i in range(k):
        for j in range(n):
            result[1, j] += (x[i, j] - result[0, j]) ** 2
    for j in range(n):
        result[1, j] /= k - 1
    return result


@njit(cache=True, nogil=True)
def _inflated(x: np.ndarray, factor: float) -> np.ndarray:
    mean, result = _moments(x)[0], np.empty_like(x)
    for i in range(x.shape[0]):
        for j in range(x.shape[1]):
            result[i, j] = x[i, j] + (factor - 1) * (x[i, j] - mean[j])
    return result


@njit(cache=True, nogil=True)
def _scaled_rows(x: np.ndarray, mean: np.ndarray, scale: np.ndarray) -> np.ndarray:
    rows = np.zeros((x.shape[1], x.shape[0]))
    for j in range(x.shape[1]):
        for i in range(x.shape[0] if scale[j] > 0 else 0):
            rows[j, i] = (x[i, j] - mean[j]) * scale[j]
    return rows
