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

_SMALL = 512  # values, up to which a loop beats a call to BLAS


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


def mixed(x: Array, turn: Array) -> Array:
    """``turn @ x`` for rows of ``turn`` that sum to one. Members that agree stay as they are."""
    if _compiled(x) and x.size <= _SMALL:
        return _mixed(x, turn)
    return x[0, :] + turn @ (x - x[0, :])


def whitened(
    x: Array, mean: Array, innovation: Array, error: Array, factor: Array
) -> tuple[Array, Array]:
    """The anomalies of ``x`` times ``factor``, a row for each column, and ``innovation``.

    Both are divided by ``error * sqrt(members - 1)``, and are zero where ``innovation`` is NaN.
    """
    if _compiled(x):
        return _whitened(x, mean, innovation, error, float(factor))
    xp, used = namespace(x), innovation == innovation
    scale = (x.shape[0] - 1) ** -0.5 / error
    rows = xp.where(used, (x - mean) * (scale * factor), 0.0).T
    rows = rows.copy() if isinstance(rows, np.ndarray) else rows
    return rows, xp.where(used, innovation * scale, 0.0)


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
def _mixed(x: np.ndarray, turn: np.ndarray) -> np.ndarray:
    shifted, result = x - x[0], np.zeros_like(x)
    for i in range(x.shape[0]):
        for m in range(1, x.shape[0]):
            weight = turn[i, m]
            for j in range(x.shape[1]):
                result[i, j] += weight * shifted[m, j]
    return result + x[0]


@njit(cache=True, nogil=True)
def _whitened(
    x: np.ndarray, mean: np.ndarray, innovation: np.ndarray, error: np.ndarray, factor: float
) -> tuple[np.ndarray, np.ndarray]:
    k, n = x.shape
    rows, scaled, root = np.zeros((n, k)), np.zeros(n), (k - 1) ** -0.5
    for j in range(n):
        if not np.isnan(innovation[j]):
            scaled[j], scale = innovation[j] * (root / error[j]), root / error[j] * factor
            for i in range(k):
                rows[j, i] = (x[i, j] - mean[j]) * scale
    return rows, scaled
