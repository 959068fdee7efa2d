"""The local ensemble update, compiled, with no eigendecomposition.

For the equations see :mod:`xda.kernels._update`. A value with anomalies ``a`` needs only
``(I + C)^-1 a`` and ``(I + C)^-1/2 a``. One Lanczos recurrence on ``I + C`` gives a small
tridiagonal ``T``; ``T^-1/2`` is a short sum of shifted inverses, and all shifts are solved
side by side in vector lanes. Vectors are padded with zeros to ``n``, a multiple of the lanes.
"""

from __future__ import annotations

import math

import numpy as np
from numba import njit
from scipy.special import ellipj, ellipkm1

from xda.kernels._lanes import WIDTH, inner, load, splat, store, total

ETKF, DENKF, STOCHASTIC = range(3)

#: Above this trace of C, forming C costs too many digits, and the site is left to the SVD.
SHARP = 1e6
_TOLERANCE = 1e-9  # of the residual, relative to the anomalies
_SHIFTS = 3 * WIDTH


def _quadrature(nodes: int, top: float) -> np.ndarray:
    """Shifts and weights with ``x^-1/2 = sum(weight / (x + shift))`` on ``1 <= x <= top``.

    Method 3 of Hale, Higham and Trefethen (2008). Entry 0 is the plain inverse, with no weight.
    """
    period = ellipkm1(1 / top)
    sn, cn, dn, _ = ellipj((np.arange(nodes) + 0.5) * period / nodes, 1 - 1 / top)
    return np.array([[0, *(sn / cn) ** 2], [0, *(2 * period / (np.pi * nodes) * dn / cn**2)]])


_RULE = _quadrature(_SHIFTS - 1, 1 + SHARP)


@njit(nogil=True)
def _aligned(size: int, zeros: bool = True) -> np.ndarray:
    """An array that starts on a cache line, so that no vector straddles two."""
    buffer = np.zeros(size + WIDTH) if zeros else np.empty(size + WIDTH)
    skip = WIDTH - np.intp(buffer.ctypes.data) // 8 % WIDTH
    return buffer[skip : skip + size]


@inner
def _dot(a: np.ndarray, i: int, b: np.ndarray, j: int, n: int) -> float:
    products = splat(0.0)
    for c in range(0, n, WIDTH):
        products += load(a, i + c) * load(b, j + c)
    return total(products)


@inner
def _combine(matrix: np.ndarray, rows: int, n: int, v: np.ndarray, out: np.ndarray) -> None:
    """``out = v[:rows] @ matrix``."""
    fours = rows - rows % 4
    for c in range(0, n, WIDTH):
        s0 = s1 = s2 = s3 = splat(0.0)
        for r in range(0, fours, 4):
            at, i = r * n + c, np.uintp(r)
            s0 += splat(v[i]) * load(matrix, at)
            s1 += splat(v[i + np.uintp(1)]) * load(matrix, at + n)
            s2 += splat(v[i + np.uintp(2)]) * load(matrix, at + 2 * n)
            s3 += splat(v[i + np.uintp(3)]) * load(matrix, at + 3 * n)
        for r in range(fours, rows):
            s0 += splat(v[r]) * load(matrix, r * n + c)
        store(out, c, (s0 + s1) + (s2 + s3))


@inner
def _gram(s: np.ndarray, p: int, n: int, gram: np.ndarray) -> None:
    """``gram = s[:p].T @ s[:p]``, from tiles on and above the diagonal."""
    for r in range(0, n, 4):
        for c in range(r - r % WIDTH, n, WIDTH):
            s0 = s1 = s2 = s3 = splat(0.0)
            for j in range(p):
                row, i = load(s, j * n + c), np.uintp(j * n + r)
                s0 += splat(s[i]) * row
                s1 += splat(s[i + np.uintp(1)]) * row
                s2 += splat(s[i + np.uintp(2)]) * row
                s3 += splat(s[i + np.uintp(3)]) * row
            store(gram, r * n + c, s0)
            store(gram, (r + 1) * n + c, s1)
            store(gram, (r + 2) * n + c, s2)
            store(gram, (r + 3) * n + c, s3)
    for r in range(WIDTH, n):
        for c in range(r - r % WIDTH):
            gram[np.uintp(r * n + c)] = gram[np.uintp(c * n + r)]


@inner
def _lanczos(
    matrix: np.ndarray,
    p: int,
    n: int,
    v: np.ndarray,
    basis: np.ndarray,
    alpha: np.ndarray,
    beta: np.ndarray,
    work: np.ndarray,
    w: np.ndarray,
) -> int:
    """Tridiagonalize ``I + C`` from the unit vector ``v``; return the steps, or 0 on failure.

    ``matrix`` is C if ``p`` is 0, and otherwise the ``p`` rows of S, which are then fewer.
    """
    pivot, residual, last = 1.0, 1.0, 0.0
    for m in range(alpha.size):
        if p:
            for j in range(p):
                work[j] = _dot(matrix, j * n, v, 0, n)
            _combine(matrix, p, n, work, w)
        else:
            _combine(matrix, n, n, v, w)
        diagonal, squares, before = _dot(v, 0, w, 0, n), splat(0.0), max(m - 1, 0) * n
        for c in range(0, n, WIDTH):
            store(basis, m * n + c, load(v, c))
            new = load(w, c) - splat(diagonal) * load(v, c) - splat(last) * load(basis, before + c)
            store(w, c, new)
            squares += new * new
        pivot = 1 + diagonal - last * last / pivot
        last = math.sqrt(total(squares))
        alpha[m], beta[m] = 1 + diagonal, last
        residual *= last / pivot  # that of conjugate gradients, which bounds every shift's
        if residual < _TOLERANCE:
            return m + 1
        for c in range(0, n, WIDTH):
            store(v, c, load(w, c) * splat(1 / last))
    return 0


@inner
def _first_columns(
    alpha: np.ndarray,
    beta: np.ndarray,
    m: int,
    rule: np.ndarray,
    table: np.ndarray,
    inverse: np.ndarray,
    root: np.ndarray,
) -> None:
    """The first columns of ``T^-1`` and ``T^-1/2``, by elimination from the last row up."""
    for c in range(0, _SHIFTS, WIDTH):
        store(table, m * _SHIFTS + c, splat(0.0))
    for i in range(m - 1, -1, -1):
        for c in range(0, _SHIFTS, WIDTH):
            below = splat(beta[i] * beta[i]) * load(table, (i + 1) * _SHIFTS + c)
            store(table, i * _SHIFTS + c, splat(1.0) / (splat(alpha[i]) + load(rule, c) - below))
    for i in range(m):
        weighted = splat(0.0)
        for c in range(0, _SHIFTS, WIDTH):
            y = load(table, i * _SHIFTS + c)
            if i:
                y = y * splat(-beta[i - 1]) * load(table, (i - 1) * _SHIFTS + c)
                store(table, i * _SHIFTS + c, y)
            weighted += y * load(rule, _SHIFTS + c)
        inverse[i], root[i] = table[i * _SHIFTS], total(weighted)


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
    _combine(s, nearby.size, n, work, b)
    return total(squares)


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
    very sharp observations, or with many values to share its cost.
    """
    k, sites = x.shape[0], starts.size - 1
    n, limit, most = -(-k // WIDTH) * WIDTH, 6 * min(k, 100) + 20, 0
    for site in range(sites):
        most = max(most, starts[site + 1] - starts[site])
    s, gram = _aligned(most * n), _aligned(n * n if 3 * most > k else 0)
    basis, table = _aligned(limit * n, False), _aligned((limit + 1) * _SHIFTS, False)
    v, w, b, solved = _aligned(n), _aligned(n), _aligned(n), _aligned(n)
    alpha, beta, inverse, root = np.empty(limit), np.empty(limit), np.empty(limit), np.empty(limit)
    work, updated = np.empty(most), np.empty((min(2 * k, 128), k))
    left, n_left = np.empty(sites, np.intp), 0
    for site in range(sites):
        first, p = starts[site], starts[site + 1] - starts[site]
        start, count = column_starts[site], column_starts[site + 1] - column_starts[site]
        if p == 0:
            continue
        rows = nearby[first : first + p]
        done = count <= len(updated)
        done = done and _gather(anomalies, innovations, rows, taper[first:], n, s, work, b) <= SHARP
        if done and 3 * p > k:
            _gram(s, p, n, gram)
        for value in range(count if done else 0):
            column, new, mean = columns[start + value], updated[value], 0.0
            for i in range(k):
                new[i] = x[i, column]
                mean += new[i] - new[0]
            mean = new[0] + mean / k  # exact where the members agree
            for i in range(n):
                v[i] = new[i] - mean if i < k else 0.0
            norm = math.sqrt(_dot(v, 0, v, 0, n))
            if not 0 < norm < np.inf:
                continue
            for c in range(0, n, WIDTH):
                store(v, c, load(v, c) * splat(1 / norm))
            if 3 * p > k:
                m = _lanczos(gram, 0, n, v, basis, alpha, beta, work, w)
            else:
                m = _lanczos(s, p, n, v, basis, alpha, beta, work, w)
            if m == 0:
                done = False
                break
            _first_columns(alpha, beta, m, _RULE, table, inverse, root)
            _combine(basis, m, n, inverse, solved)
            mean += norm * _dot(b, 0, solved, 0, n)
            if method == ETKF:
                _combine(basis, m, n, root, w)
            elif method == DENKF:
                for i in range(k):
                    w[i] = (basis[i] + solved[i]) / 2
            else:
                for i in range(k):
                    w[i] = solved[i]
                for j in range(p):
                    gain = _dot(s, j * n, solved, 0, n)
                    for i in range(k):
                        w[i] += gain * perturbations[rows[j], i]
            for i in range(k):
                new[i] = mean + norm * w[i]
        if not done:
            left[n_left] = site
            n_left += 1
            continue
        for value in range(count):
            for i in range(k):
                x[i, columns[start + value]] = updated[value, i]
    return left[:n_left]
