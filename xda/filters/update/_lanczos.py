"""The compiled update of sites with few values, which needs no matrix function.

For the equations see :mod:`xda.filters.update._formulas`. A value with anomalies ``a`` needs only
``(I + C)^-1 a`` and ``(I + C)^-1/2 a``. One Lanczos recurrence on ``I + C`` gives a small
tridiagonal ``T``; ``T^-1/2`` is a short sum of shifted inverses, and all shifts are solved
side by side in vector lanes. With the Lanczos basis ``V (k, steps)`` that starts from ``a``::

    f(I + C) a = |a| V f(T) e_1
"""

from __future__ import annotations

import math

import numpy as np
from scipy.special import ellipj, ellipkm1

from xda.backend._compile import inner, kernel
from xda.backend._lanes import (
    WIDTH,
    Pointer,
    at,
    load,
    padded,
    part,
    splat,
    store,
    symmetric_product,
    total,
    workspace,
)
from xda.filters.update._sites import DENKF, MAX_TRACE, STOCHASTIC, add_row, gather

TOLERANCE = 1e-9  # of the residual, relative to the anomalies
SHIFTS = 3 * WIDTH  # enough for ten digits of the inverse root up to MAX_TRACE
_STEPS = 250  # after which a site is left to the SVD; a judgement


def _quadrature(nodes: int, top: float) -> np.ndarray:
    """Shifts and weights with ``x^-1/2 = sum(weight / (x + shift))`` on ``1 <= x <= top``.

    Method 3 of Hale, Higham and Trefethen (2008). Entry 0 is the plain inverse, with no weight.
    """
    period = ellipkm1(1 / top)
    sn, cn, dn, _ = ellipj((np.arange(nodes) + 0.5) * period / nodes, 1 - 1 / top)
    return np.array([[0, *(sn / cn) ** 2], [0, *(2 * period / (np.pi * nodes) * dn / cn**2)]])


RULE = _quadrature(SHIFTS - 1, 1 + MAX_TRACE)


def workspace_for(k: int, observations: int, values: int) -> tuple[np.ndarray, ...]:
    """What :func:`update` needs for sites with up to so many observations and values."""
    n = padded(k)
    small = max(observations + 2 * values, n * n, values * _STEPS, (_STEPS + 1) * SHIFTS)
    return RULE, workspace(9, small), workspace(2, n * max(observations, (_STEPS + 1) * values))


@inner
def _dot(a: Pointer, b: Pointer, n: int) -> float:
    products = splat(0.0)
    for c in range(0, n, WIDTH):
        products += load(a, c) * load(b, c)
    return total(products)


@inner
def _combine(matrix: Pointer, rows: int, step: int, n: int, v: Pointer, out: Pointer) -> None:
    """``out = v @ matrix``, whose rows lie ``step`` apart."""
    fours = rows & -4
    for c in range(0, n, WIDTH):
        s0 = s1 = s2 = s3 = splat(0.0)
        for r in range(0, fours, 4):
            row = at(matrix, r * step + c)
            s0 += v[r] * load(row, 0)
            s1 += v[r + 1] * load(row, step)
            s2 += v[r + 2] * load(row, 2 * step)
            s3 += v[r + 3] * load(row, 3 * step)
        for r in range(fours, rows):
            s0 += v[r] * load(matrix, r * step + c)
        store(out, c, (s0 + s1) + (s2 + s3))


@inner
def _tridiagonalize(
    matrix: Pointer,
    p: int,
    n: int,
    values: int,
    basis: Pointer,
    alpha: Pointer,
    beta: Pointer,
    spare: Pointer,
) -> int:
    """Extend ``basis (steps, values, n)`` from its unit vectors; return the steps, or 0.

    ``matrix`` is C if ``p`` is 0, and otherwise the ``p`` rows of S. The values take each step
    in turn, so that none waits for its own root and division.
    """
    pivots, residuals, along, size = spare, at(spare, values), at(spare, 2 * values), values * n
    for m in range(_STEPS):
        done = True
        for value in range(values):
            v, t = at(basis, m * size + value * n), value * _STEPS + m
            w, before, last, pivot, residual = at(v, size), v, 0.0, 1.0, 1.0
            if m:
                before, last, pivot, residual = (
                    at(v, -size),
                    beta[t - 1],
                    pivots[value],
                    residuals[value],
                )
            for j in range(p):
                along[j] = _dot(at(matrix, j * n), v, n)
            _combine(matrix, p if p else n, n, n, along if p else v, w)
            diagonal, squares = _dot(v, w, n), splat(0.0)
            for c in range(0, n, WIDTH):
                new = load(w, c) - last * load(before, c) - diagonal * load(v, c)
                store(w, c, new)
                squares += new * new
            alpha[t], beta[t] = 1 + diagonal, math.sqrt(total(squares))
            scale = 1 / (beta[t] + 1e-150)  # keeps a vector that is finished at zero
            for c in range(0, n, WIDTH):
                store(w, c, load(w, c) * scale)
            # The residual of conjugate gradients bounds that of every shift.
            pivots[value] = alpha[t] - last * last / pivot
            residuals[value] = residual * beta[t] / pivots[value]
            done &= residuals[value] < TOLERANCE
        if done:
            return m + 1
    return 0


@inner
def _first_columns(
    alpha: Pointer,
    beta: Pointer,
    m: int,
    rule: Pointer,
    table: Pointer,
    inverse: Pointer,
    root: Pointer,
) -> None:
    """The first columns of ``T^-1`` and ``T^-1/2``, by elimination from the last row up."""
    for c in range(0, SHIFTS, WIDTH):
        store(table, m * SHIFTS + c, splat(0.0))
    for i in range(m - 1, -1, -1):
        row = at(table, i * SHIFTS)
        for c in range(0, SHIFTS, WIDTH):
            store(
                row, c, 1 / (alpha[i] + load(rule, c) - beta[i] * beta[i] * load(row, SHIFTS + c))
            )
    for i in range(m):
        row, weighted = at(table, i * SHIFTS), splat(0.0)
        for c in range(0, SHIFTS, WIDTH):
            y = load(row, c)
            if i:
                y = y * -beta[i - 1] * load(row, c - SHIFTS)
                store(row, c, y)
            weighted += y * load(rule, SHIFTS + c)
        inverse[i], root[i] = row[0], total(weighted)


@inner
def _normalize(column: Pointer, step: int, k: int, n: int, v: Pointer, moments: Pointer) -> None:
    """Put the unit anomalies of a value in ``v``, and their mean and norm in ``moments``."""
    shifted = squares = 0.0
    for i in range(k):
        shifted += column[i * step] - column[0]
    mean = column[0] + shifted / k  # exact where the members agree
    store(v, n - WIDTH, splat(0.0))
    for i in range(k):
        v[i] = column[i * step] - mean
        squares += v[i] * v[i]
    moments[0], moments[1] = mean, math.sqrt(squares)
    for c in range(0, n if squares else 0, WIDTH):
        store(v, c, load(v, c) * (1 / moments[1]))


@kernel
def update(
    x: np.ndarray,
    firsts: np.ndarray,
    columns: np.ndarray,
    starts: np.ndarray,
    nearby: np.ndarray,
    taper: np.ndarray,
    anomalies: np.ndarray,
    innovations: np.ndarray,
    perturbations: np.ndarray,
    method: int,
    skipped: np.ndarray,
    rule: np.ndarray,
    work: np.ndarray,
    tall: np.ndarray,
) -> int:
    """Update a tile of ``x`` in place, but for ``skipped`` sites. See :mod:`._sites`."""
    (k, step), n, count = x.shape, padded(x.shape[0]), 0
    s, basis, alphas, betas = part(tall, 0), part(tall, 1), part(work, 0), part(work, 1)
    spare, d, gram, b = part(work, 2), part(work, 3), part(work, 4), part(work, 5)
    moments, inverse, root = part(work, 6), part(work, 7), part(work, 8)
    solved, w = spare, d  # which are free by then
    for site in range(starts.size - 1):
        seen, held = at(starts, site), at(firsts, site)
        rows, p = at(nearby, seen[0]), seen[1] - seen[0]
        own, values, m = at(columns, held[0]), held[1] - held[0], 0
        if p == 0:
            continue
        if (
            gather(at(anomalies, 0), at(innovations, 0), rows, at(taper, seen[0]), p, k, s, d)
            <= MAX_TRACE
        ):
            _combine(s, p, n, n, d, b)  # b = S^T d
            for value in range(values):
                _normalize(
                    at(x, own[value]), step, k, n, at(basis, value * n), at(moments, 2 * value)
                )
            # Products with S itself cost less than forming C, while S is short or wide.
            # 120 and 40 are a rough model of the costs, and 2**16 doubles are to fit the cache.
            thin = p * (120 * values - n) <= 40 * values * n and p * n <= 2**16
            if not thin:
                symmetric_product(s, s, p, n, gram)
            m = _tridiagonalize(
                s if thin else gram, p * thin, n, values, basis, alphas, betas, spare
            )
        if m == 0:
            skipped[count], count = site, count + 1
            continue
        for value in range(values):
            alpha, beta = at(alphas, value * _STEPS), at(betas, value * _STEPS)
            _first_columns(alpha, beta, m, at(rule, 0), spare, inverse, root)
            v, column, norm = at(basis, value * n), at(x, own[value]), moments[2 * value + 1]
            _combine(v, m, values * n, n, inverse, solved)  # G a / |a|
            if method == DENKF:
                for i in range(m):
                    root[i] = (inverse[i] + (i == 0)) / 2
            _combine(v, m, values * n, n, inverse if method == STOCHASTIC else root, w)
            for j in range(p if method == STOCHASTIC else 0):  # E^T S G a
                add_row(_dot(at(s, j * n), solved, n), at(perturbations, rows[j] * k), k, w)
            mean = moments[2 * value] + norm * _dot(b, solved, n)  # plus d^T S G a
            for i in range(k):
                column[i * step] = mean + norm * w[i]
    return count
