"""Functions of ``I + C`` on a vector, compiled, with no eigendecomposition.

For the equations see :mod:`xda.filters.update._formulas`. A value with anomalies ``a`` needs only
``(I + C)^-1 a`` and ``(I + C)^-1/2 a``. One Lanczos recurrence on ``I + C`` gives a small
tridiagonal ``T``; ``T^-1/2`` is a short sum of shifted inverses, and all shifts are solved
side by side in vector lanes. Vectors are padded with zeros to ``n``, a multiple of the lanes.
"""

from __future__ import annotations

import math

import numpy as np
from scipy.special import ellipj, ellipkm1

from xda.backend._lanes import WIDTH, inner, load, splat, store, total

#: Above this trace of C, forming C costs too many digits, and the site is left to the SVD.
SHARP = 1e6
TOLERANCE = 1e-9  # of the residual, relative to the anomalies
SHIFTS = 3 * WIDTH


def _quadrature(nodes: int, top: float) -> np.ndarray:
    """Shifts and weights with ``x^-1/2 = sum(weight / (x + shift))`` on ``1 <= x <= top``.

    Method 3 of Hale, Higham and Trefethen (2008). Entry 0 is the plain inverse, with no weight.
    """
    period = ellipkm1(1 / top)
    sn, cn, dn, _ = ellipj((np.arange(nodes) + 0.5) * period / nodes, 1 - 1 / top)
    return np.array([[0, *(sn / cn) ** 2], [0, *(2 * period / (np.pi * nodes) * dn / cn**2)]])


RULE = _quadrature(SHIFTS - 1, 1 + SHARP)


@inner
def dot(a: np.ndarray, i: int, b: np.ndarray, j: int, n: int) -> float:
    products = splat(0.0)
    for c in range(0, n, WIDTH):
        products += load(a, i + c) * load(b, j + c)
    return total(products)


@inner
def combine(matrix: np.ndarray, rows: int, n: int, v: np.ndarray, out: np.ndarray) -> None:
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
def form_gram(s: np.ndarray, p: int, n: int, gram: np.ndarray) -> None:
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
def tridiagonalize(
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
                work[j] = dot(matrix, j * n, v, 0, n)
            combine(matrix, p, n, work, w)
        else:
            combine(matrix, n, n, v, w)
        diagonal, squares, before = dot(v, 0, w, 0, n), splat(0.0), max(m - 1, 0) * n
        for c in range(0, n, WIDTH):
            store(basis, m * n + c, load(v, c))
            new = load(w, c) - splat(diagonal) * load(v, c) - splat(last) * load(basis, before + c)
            store(w, c, new)
            squares += new * new
        pivot = 1 + diagonal - last * last / pivot
        last = math.sqrt(total(squares))
        alpha[m], beta[m] = 1 + diagonal, last
        residual *= last / pivot  # that of conjugate gradients, which bounds every shift's
        if residual < TOLERANCE:
            return m + 1
        for c in range(0, n, WIDTH):
            store(v, c, load(w, c) * splat(1 / last))
    return 0


@inner
def first_columns(
    alpha: np.ndarray,
    beta: np.ndarray,
    m: int,
    rule: np.ndarray,
    table: np.ndarray,
    inverse: np.ndarray,
    root: np.ndarray,
) -> None:
    """The first columns of ``T^-1`` and ``T^-1/2``, by elimination from the last row up."""
    for c in range(0, SHIFTS, WIDTH):
        store(table, m * SHIFTS + c, splat(0.0))
    for i in range(m - 1, -1, -1):
        for c in range(0, SHIFTS, WIDTH):
            below = splat(beta[i] * beta[i]) * load(table, (i + 1) * SHIFTS + c)
            store(table, i * SHIFTS + c, splat(1.0) / (splat(alpha[i]) + load(rule, c) - below))
    for i in range(m):
        weighted = splat(0.0)
        for c in range(0, SHIFTS, WIDTH):
            y = load(table, i * SHIFTS + c)
            if i:
                y = y * splat(-beta[i - 1]) * load(table, (i - 1) * SHIFTS + c)
                store(table, i * SHIFTS + c, y)
            weighted += y * load(rule, SHIFTS + c)
        inverse[i], root[i] = table[i * SHIFTS], total(weighted)
