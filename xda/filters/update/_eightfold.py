"""The recurrence of :mod:`xda.filters.update._lanczos` for eight values of one site at once.

The levels of a column share C. With one value in each lane, an entry of C is read once for all
eight, which is about three times as fast. Row ``i`` of each array here is one vector of lanes.
"""

from __future__ import annotations

import numpy as np

from xda.backend._lanes import WIDTH, inner, load, splat, sqrt, store, total

MOST_STEPS = 64
_TINY = 1e-150  # keeps a lane that is finished, or empty, at zero


@inner
def _product(gram: np.ndarray, k: int, n: int, basis: np.ndarray, at: int, out: np.ndarray) -> None:
    """``out = gram @ basis[at:]``, where ``gram`` has rows of length ``n``."""
    for r in range(0, k, 4):
        s0 = s1 = s2 = s3 = splat(0.0)
        for c in range(k):
            v, i = load(basis, at + c * WIDTH), np.uintp(c * n + r)
            s0 += splat(gram[i]) * v
            s1 += splat(gram[i + np.uintp(1)]) * v
            s2 += splat(gram[i + np.uintp(2)]) * v
            s3 += splat(gram[i + np.uintp(3)]) * v
        store(out, r * WIDTH, s0)
        store(out, (r + 1) * WIDTH, s1)
        store(out, (r + 2) * WIDTH, s2)
        store(out, (r + 3) * WIDTH, s3)


@inner
def tridiagonalize(
    gram: np.ndarray,
    k: int,
    n: int,
    tolerance: float,
    basis: np.ndarray,
    alpha: np.ndarray,
    beta: np.ndarray,
    w: np.ndarray,
) -> int:
    """Extend ``basis``, whose first ``k`` rows are unit vectors; return the steps, or 0."""
    one, size = splat(1.0), k * WIDTH
    pivot, residual, last = one, one, splat(0.0)
    for m in range(MOST_STEPS - 1):
        at, before = m * size, max(m - 1, 0) * size
        _product(gram, k, n, basis, at, w)
        diagonal = squares = splat(0.0)
        for c in range(0, size, WIDTH):
            diagonal += load(basis, at + c) * load(w, c)
        for c in range(0, size, WIDTH):
            new = load(w, c) - diagonal * load(basis, at + c) - last * load(basis, before + c)
            store(w, c, new)
            squares += new * new
        pivot = one + diagonal - last * last / pivot
        last = sqrt(squares)
        store(alpha, m * WIDTH, one + diagonal)
        store(beta, m * WIDTH, last)
        residual = residual * last / pivot
        if total(residual * residual) < tolerance**2:
            return m + 1
        scale = one / (last + splat(_TINY))
        for c in range(0, size, WIDTH):
            store(basis, at + size + c, load(w, c) * scale)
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
    shifts, zero = rule.shape[1], splat(0.0)
    row = shifts * WIDTH
    for i in range(m - 1, -1, -1):
        diagonal, off = load(alpha, i * WIDTH), load(beta, i * WIDTH)
        for j in range(shifts):
            below = off * off * load(table, (i + 1) * row + j * WIDTH) if i < m - 1 else zero
            store(table, i * row + j * WIDTH, splat(1.0) / (diagonal + splat(rule[0, j]) - below))
    for i in range(m):
        weighted = zero
        for j in range(shifts):
            y = load(table, i * row + j * WIDTH)
            if i:
                y = zero - y * load(beta, (i - 1) * WIDTH) * load(table, (i - 1) * row + j * WIDTH)
                store(table, i * row + j * WIDTH, y)
            weighted += y * splat(rule[1, j])
        store(inverse, i * WIDTH, load(table, i * row))
        store(root, i * WIDTH, weighted)


@inner
def combine(basis: np.ndarray, m: int, k: int, weights: np.ndarray, out: np.ndarray) -> None:
    """The sum of the first ``m`` vectors of ``basis``, with ``weights`` by lane."""
    for c in range(0, k * WIDTH, WIDTH):
        combined = splat(0.0)
        for i in range(m):
            combined += load(weights, i * WIDTH) * load(basis, i * k * WIDTH + c)
        store(out, c, combined)


@inner
def normalize(values: np.ndarray, k: int, basis: np.ndarray) -> tuple:
    """Start ``basis`` with the unit anomalies of ``values``; return their means and norms."""
    first, shifted, squares = load(values, 0), splat(0.0), splat(0.0)
    for c in range(0, k * WIDTH, WIDTH):
        shifted += load(values, c) - first
    mean = first + shifted / splat(k)
    for c in range(0, k * WIDTH, WIDTH):
        squares += (load(values, c) - mean) * (load(values, c) - mean)
    norm = sqrt(squares)
    scale = splat(1.0) / (norm + splat(_TINY))
    for c in range(0, k * WIDTH, WIDTH):
        store(basis, c, (load(values, c) - mean) * scale)
    return mean, norm
