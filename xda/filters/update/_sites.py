"""The local update on the CPU. For the equations see :mod:`xda.filters.update._formulas`."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from numba import njit

from xda.backend._lanes import WIDTH, inner, load, splat, store, total
from xda.filters.update import _eightfold as several
from xda.filters.update import _lanczos as single
from xda.filters.update._lanczos import RULE, SHARP, SHIFTS, TOLERANCE

ETKF, DENKF, STOCHASTIC = range(3)

_FEWEST_IN_LANES = 3  # values


class _Site(NamedTuple):
    """``S``, ``C`` and ``b = S^T d`` in rows of length ``n``, and the ``rows`` of ``E`` to use."""

    method: int
    k: int
    n: int
    s: np.ndarray
    gram: np.ndarray  # not formed if `thin`: products with S are then cheaper
    thin: bool
    b: np.ndarray
    rows: np.ndarray
    perturbations: np.ndarray


class _Scratch(NamedTuple):
    basis: np.ndarray
    table: np.ndarray
    alpha: np.ndarray
    beta: np.ndarray
    inverse: np.ndarray
    root: np.ndarray
    v: np.ndarray
    w: np.ndarray
    solved: np.ndarray
    work: np.ndarray


@njit(nogil=True)
def _aligned(size: int, zeros: bool = True) -> np.ndarray:
    """An array that starts on a cache line, so that no vector straddles two."""
    buffer = np.zeros(size + WIDTH) if zeros else np.empty(size + WIDTH)
    skip = WIDTH - np.intp(buffer.ctypes.data) // 8 % WIDTH
    return buffer[skip : skip + size]


@inner
def _gather(
    anomalies: np.ndarray,
    innovations: np.ndarray,
    nearby: np.ndarray,
    taper: np.ndarray,
    n: int,
    s: np.ndarray,
    work: np.ndarray,
    b: np.ndarray,
) -> float:
    """Fill the local ``S`` and ``b = S^T d``, and return the trace of C."""
    k, squares = anomalies.shape[1], splat(0.0)
    whole = k - k % WIDTH
    for j in range(nearby.size):
        row, weight = nearby[j], math.sqrt(taper[j])
        for c in range(0, whole, WIDTH):
            store(s, j * n + c, splat(weight) * load(anomalies, row * k + c))
        for c in range(whole, k):
            s[j * n + c] = weight * anomalies[row, c]
        work[j] = weight * innovations[row]
    for c in range(0, nearby.size * n, WIDTH):
        squares += load(s, c) * load(s, c)
    single.combine(s, nearby.size, n, work, b)
    return total(squares)


@inner
def _update_one(site: _Site, scratch: _Scratch, values: np.ndarray) -> bool:
    """Update the ``k`` members of one value in place. False if the recurrence failed."""
    method, k, n, s, gram, thin, b, rows, perturbations = site
    basis, table, alpha, beta, inverse, root, v, w, solved, work = scratch
    shifted = 0.0
    for i in range(k):
        shifted += values[i] - values[0]
    mean = values[0] + shifted / k  # exact where the members agree
    for i in range(n):
        v[i] = values[i] - mean if i < k else 0.0
    norm = math.sqrt(single.dot(v, 0, v, 0, n))
    if norm == 0:
        return True
    for c in range(0, n, WIDTH):
        store(v, c, load(v, c) * splat(1 / norm))
    m = single.tridiagonalize(
        s if thin else gram, rows.size if thin else 0, n, v, basis, alpha, beta, work, w
    )
    if m == 0:
        return False
    single.first_columns(alpha, beta, m, RULE, table, inverse, root)
    single.combine(basis, m, n, inverse, solved)
    mean += norm * single.dot(b, 0, solved, 0, n)
    if method == ETKF:
        single.combine(basis, m, n, root, w)
    else:
        for i in range(k):
            w[i] = (basis[i] + solved[i]) / 2 if method == DENKF else solved[i]
    for j in range(rows.size if method == STOCHASTIC else 0):
        gain = single.dot(s, j * n, solved, 0, n)
        for i in range(k):
            w[i] += gain * perturbations[rows[j], i]
    for i in range(k):
        values[i] = mean + norm * w[i]
    return True


@inner
def _dot_lanes(row: np.ndarray, at: int, lanes: np.ndarray, k: int) -> object:
    products = splat(0.0)
    for i in range(k):
        products += splat(row[at + i]) * load(lanes, i * WIDTH)
    return products


@inner
def _update_eight(site: _Site, scratch: _Scratch, values: np.ndarray) -> bool:
    """The same for ``values (k, WIDTH)``."""
    method, k, n, s, gram, _, b, rows, perturbations = site
    basis, table, alpha, beta, inverse, root, _, w, solved, _ = scratch
    mean, norm = several.normalize(values, k, basis)
    m = several.tridiagonalize(gram, k, n, TOLERANCE, basis, alpha, beta, w)
    if m == 0:
        return False
    several.first_columns(alpha, beta, m, RULE, table, inverse, root)
    several.combine(basis, m, k, inverse, solved)
    mean += norm * _dot_lanes(b, 0, solved, k)
    if method == ETKF:
        several.combine(basis, m, k, root, w)
    else:
        share = splat(0.5 if method == DENKF else 0.0)
        for c in range(0, k * WIDTH, WIDTH):
            store(w, c, load(solved, c) + share * (load(basis, c) - load(solved, c)))
    for j in range(rows.size if method == STOCHASTIC else 0):
        gain = _dot_lanes(s, j * n, solved, k)
        for i in range(k):
            store(w, i * WIDTH, load(w, i * WIDTH) + gain * splat(perturbations[rows[j], i]))
    for c in range(0, k * WIDTH, WIDTH):
        store(values, c, mean + norm * load(w, c))
    return True


@inner
def _update_site(
    site: _Site, scratch: _Scratch, x: np.ndarray, columns: np.ndarray, new: np.ndarray
) -> bool:
    """Update the ``columns`` of ``x``: all of them or, returning False, none."""
    k, done = site.k, 0
    in_lanes = 0 if site.thin else (columns.size + WIDTH - _FEWEST_IN_LANES) // WIDTH * WIDTH
    while done < columns.size:
        width, values = WIDTH if done < in_lanes else 1, new[done * k :]
        for lane in range(width):
            column = columns[min(done + lane, columns.size - 1)]
            for i in range(k):
                values[i * width + lane] = x[i, column]
        if not (
            _update_one(site, scratch, values)
            if width == 1
            else _update_eight(site, scratch, values)
        ):
            return False
        done += width
    for value in range(columns.size):
        width = WIDTH if value < in_lanes else 1
        at, column = (value - value % width) * k + value % width, columns[value]
        for i in range(k):
            x[i, column] = new[at + i * width]
    return True


@njit(cache=True, nogil=True, error_model="numpy")
def update_sites(
    x: np.ndarray,
    column_starts: np.ndarray,
    columns: np.ndarray,
    starts: np.ndarray,
    nearby: np.ndarray,
    taper: np.ndarray,
    anomalies: np.ndarray,
    innovations: np.ndarray,
    perturbations: np.ndarray,
    method: int,
) -> np.ndarray:
    """Update the sites of one tile of ``x (members, values)`` in place.

    Returns the sites that are untouched since a factorization serves them better: those with
    very sharp observations, or with very many values to share its cost.
    """
    k, sites, most = x.shape[0], starts.size - 1, 0
    for i in range(sites):
        most = max(most, starts[i + 1] - starts[i])
    n, most_values, steps = -(-k // WIDTH) * WIDTH, min(5 * k, 256), WIDTH * several.MOST_STEPS
    s, gram, b = _aligned(most * n), _aligned(n * n if 3 * most > k else 0), _aligned(n)
    short, long = _aligned(4 * steps, False).reshape(4, -1), _aligned(3 * n * WIDTH).reshape(3, -1)
    basis, table = _aligned(steps * n, False), _aligned((steps + 1) * SHIFTS, False)
    work, new = np.empty(most), _aligned((most_values + WIDTH) * k, False)
    scratch = _Scratch(
        basis, table, short[0], short[1], short[2], short[3], long[0], long[1], long[2], work
    )
    left, count = np.empty(sites, np.intp), 0
    for i in range(sites):
        rows, own = (
            nearby[starts[i] : starts[i + 1]],
            columns[column_starts[i] : column_starts[i + 1]],
        )
        if rows.size == 0:
            continue
        if (
            own.size <= most_values
            and _gather(anomalies, innovations, rows, taper[starts[i] :], n, s, work, b) <= SHARP
        ):
            site = _Site(method, k, n, s, gram, 3 * rows.size <= k, b, rows, perturbations)
            if not site.thin:
                single.form_gram(s, rows.size, n, gram)
            if _update_site(site, scratch, x, own, new):
                continue
        left[count] = i
        count += 1
    return left[:count]
