"""Means, variances and anomalies over the members, which lie along the first axis.

All are exact where the members agree, since the first member is subtracted before any sum. A
small ensemble on the CPU takes one compiled pass: in a cycling run, NumPy's overhead for these
few lines would cost as much as the analysis.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from xda.backend._arrays import Array, is_lazy, namespace, on_host
from xda.backend._compile import kernel
from xda.backend._lanes import WIDTH, at, load, splat, store

_SMALL = 2048  # values, up to which a loop beats a call to BLAS; a rough figure


def _compiled(x: Array) -> bool:
    return type(x) is np.ndarray and x.ndim == 2 and x.dtype == float and x.flags.carray


def anomalies_of(x: Array) -> Array:
    """``x`` minus its mean."""
    shifted = x - x[0, ...]
    return shifted - namespace(x).mean(shifted, axis=0)


def moments(x: Array) -> Array:
    """The mean of ``x`` in row 0, and its unbiased variance in row 1."""
    if _compiled(x):
        _moments(x, result := np.empty((2, x.shape[1])))
        return result
    if is_lazy(x) and x.numblocks[0] == 1:
        return x.map_blocks(moments, chunks=((2,), *x.chunks[1:]), meta=x._meta)
    xp, shifted = namespace(x), x - x[0, ...]
    return xp.stack([x[0, ...] + xp.mean(shifted, axis=0), xp.var(shifted, axis=0, correction=1)])


def inflated(x: Array, factor: Any) -> Array:
    """``x`` with its anomalies multiplied by ``factor``: a number, or one for each column."""
    if isinstance(factor, float):
        if factor == 1:
            return x
        if _compiled(x):
            _inflate(x, factor - 1, result := np.empty(x.shape))
            return result
    return x + (factor - 1) * anomalies_of(x)


def mixed(x: Array, rotation: Array) -> Array:
    """``rotation @ x``, where its rows sum to one. Members that agree stay as they are."""
    if _compiled(x) and x.size <= _SMALL:
        _mix(x, rotation, result := np.empty(x.shape))
        return result
    return x[0, :] + rotation @ (x - x[0, :])


def whitened(
    x: Array, mean: Array, innovation: Array, error: Array, factor: Array
) -> tuple[Array, Array]:
    """``S (p, k)`` and ``d (p,)`` of an update: anomalies and innovations over their errors.

    ``S = factor (x - mean)^T / (error sqrt(k - 1))`` and ``d = innovation / (error sqrt(k - 1))``.

    Parameters
    ----------
    x : (k, p) array
        The members' predictions of the observations.
    mean, innovation, error : (p,) arrays
        Their mean, the observations minus it, and standard deviations. Where ``innovation`` is
        NaN, both results are zero.
    factor : number
        The inflation of the anomalies.
    """
    if _compiled(x):
        rows, scaled = np.zeros(x.shape[::-1]), np.zeros(x.shape[1])
        _whiten(x, mean, innovation, error, float(factor), rows, scaled)
        return rows, scaled
    xp, used = namespace(x), innovation == innovation
    scale = (x.shape[0] - 1) ** -0.5 / error
    weight = scale if isinstance(factor, float) and factor == 1 else scale * factor
    rows = xp.where(used, (x - mean) * weight, 0.0).T
    rows = rows.copy() if isinstance(rows, np.ndarray) else rows
    return rows, xp.where(used, innovation * scale, 0.0)


@kernel
def _moments(x: np.ndarray, result: np.ndarray) -> None:
    k, n = x.shape
    mean, variance = at(result, 0), at(result, n)
    for j in range(0, n - WIDTH + 1, WIDTH):
        first, sums, squares = load(x, j), splat(0.0), splat(0.0)
        for i in range(k):
            sums += load(x, i * n + j) - first
        centre = first + sums / k
        for i in range(k):
            anomaly = load(x, i * n + j) - centre
            squares += anomaly * anomaly
        store(mean, j, centre)
        store(variance, j, squares / (k - 1))
    for j in range(n - n % WIDTH, n):
        column, shift, square = at(x, j), 0.0, 0.0
        for i in range(k):
            shift += column[i * n] - column[0]
        mean[j] = column[0] + shift / k
        for i in range(k):
            gap = column[i * n] - mean[j]
            square += gap * gap
        variance[j] = square / (k - 1)


@kernel
def _inflate(x: np.ndarray, growth: float, result: np.ndarray) -> None:
    k, n = x.shape
    for j in range(0, n - WIDTH + 1, WIDTH):
        first, sums = load(x, j), splat(0.0)
        for i in range(k):
            sums += load(x, i * n + j) - first
        mean = first + sums / k
        for i in range(j, k * n, n):
            store(result, i, load(x, i) + growth * (load(x, i) - mean))
    for j in range(n - n % WIDTH, n):
        column, new, shift = at(x, j), at(result, j), 0.0
        for i in range(k):
            shift += column[i * n] - column[0]
        for i in range(k):
            new[i * n] = column[i * n] + growth * (column[i * n] - (column[0] + shift / k))


@kernel
def _mix(x: np.ndarray, rotation: np.ndarray, result: np.ndarray) -> None:
    k, n = x.shape
    for i in range(k):
        for j in range(0, n - WIDTH + 1, WIDTH):
            first, sums = load(x, j), splat(0.0)
            for m in range(1, k):
                sums += rotation[i, m] * (load(x, m * n + j) - first)
            store(result, i * n + j, first + sums)
        for j in range(n - n % WIDTH, n):
            column, shift = at(x, j), 0.0
            for m in range(1, k):
                shift += rotation[i, m] * (column[m * n] - column[0])
            result[i, j] = column[0] + shift


@kernel
def _whiten(
    x: np.ndarray,
    mean: np.ndarray,
    innovation: np.ndarray,
    error: np.ndarray,
    factor: float,
    rows: np.ndarray,
    scaled: np.ndarray,
) -> None:
    k, n = x.shape
    for j in range(n):
        if innovation[j] == innovation[j]:
            scale, column, row = 1 / (math.sqrt(k - 1) * error[j]), at(x, j), at(rows, j * k)
            scaled[j], centre = innovation[j] * scale, mean[j]
            for i in range(k):
                row[i] = (column[i * n] - centre) * (scale * factor)


def ensemble_mean(x: Array) -> Array:
    """The mean over the members of ``x (members, columns)``, of which there may be just one."""
    if on_host(x) and len(x) > 1:  # the compiled pass is quicker than NumPy's mean
        return moments(x)[0, :]
    return namespace(x).mean(x, axis=0)
