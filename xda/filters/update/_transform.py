"""The compiled update of sites with many values, which share one matrix of weights.

For the equations see :mod:`._formulas`. The inverse root comes from the iteration of
:mod:`._roots`. A site with fewer observations than members works on ``S S^T`` in place of C.
"""

from __future__ import annotations

import math

import numpy as np

from xda.backend._compile import inner, kernel
from xda.backend._lanes import (
    WIDTH,
    Pointer,
    at,
    load,
    padded,
    part,
    product,
    splat,
    store,
    symmetric_product,
    total,
    workspace,
)
from xda.filters.update._roots import TOLERANCE, newton_schulz
from xda.filters.update._sites import DENKF, ETKF, MAX_TRACE, STOCHASTIC, add_row, gather

_BATCH = 8  # sites that are read together, since they share lines of the cache


def workspace_for(k: int, observations: int, values: int) -> tuple[np.ndarray, ...]:
    """What :func:`update` needs for sites with up to so many observations and values."""
    n = padded(k)
    wide = workspace(2, n * (_BATCH * values + 3 * WIDTH))
    return workspace(6, n * n), workspace(3, n * padded(observations)), wide


@inner
def _affine(a: Pointer, scale: float, shift: float, n: int, out: Pointer) -> float:
    """``out = scale * a + shift * I``. Returns the Frobenius norm of ``a``."""
    squares = splat(0.0)
    for r in range(0, n * n, n):
        row = splat(0.0)
        for c in range(r, r + n, WIDTH):
            lanes = load(a, c)
            row += lanes * lanes
            store(out, c, scale * lanes)
        squares += row
    for i in range(0, n * n, n + 1):
        out[i] += shift
    return math.sqrt(total(squares))


@inner
def _invert(a: Pointer, n: int, column: Pointer) -> None:
    """Invert the positive definite ``a`` in place, by Gauss-Jordan elimination."""
    for j in range(n):
        for i in range(n):
            column[i], a[i * n + j] = a[i * n + j], 0.0
        a[j * n + j], pivot = 1.0, 1 / column[j]
        for c in range(0, n, WIDTH):
            row = pivot * load(a, j * n + c)
            for i in range(n):
                store(a, i * n + c, load(a, i * n + c) - column[i] * row)
            store(a, j * n + c, row)


@inner
def _inverse_root(
    a: Pointer, top: float, n: int, root: Pointer, m: Pointer, t: Pointer, spare: Pointer
) -> None:
    """``root = a^-1/2`` for eigenvalues from 1 to ``top``. The iterate ``m`` tends to ``I``."""
    z = root
    _affine(a, 1 / top, 0.0, n, m)
    linear, cubic, low = newton_schulz(1 / math.sqrt(top))
    _affine(m, -cubic, linear, n, t)
    _affine(t, 1.0, 0.0, n, z)
    while 1 - low > TOLERANCE:
        symmetric_product(t, m, n, n, spare)
        symmetric_product(spare, t, n, n, m)
        linear, cubic, low = newton_schulz(low)
        _affine(m, -cubic, linear, n, t)
        product(t, z, n, n, n, n, spare)
        z, spare = spare, z
    _affine(z, 1 / math.sqrt(top), 0.0, n, root)


@inner
def _weights(method: int, p: int, k: int, width: int, work: np.ndarray, tall: np.ndarray) -> None:
    """Leave in part 0 of ``work`` the transposed matrix that turns anomalies into increments.

    That matrix is ``shrink(G) - I + G S^T (d + E)``, ``(n, n)``. ``tall`` holds ``S (p, n)``, and
    ``d + E`` in ``width`` columns.
    """
    s, rhs, n = part(tall, 0), part(tall, 1), padded(k)
    out, u, v = part(work, 0), part(work, 1), part(work, 2)
    a, inverse, root = part(work, 3), part(work, 4), part(work, 5)
    q, tall_factor, depth = n, s, p
    if padded(p) < n:
        q, tall_factor, depth = padded(p), u, n
        for j in range(q):
            for i in range(n):
                u[i * q + j] = s[j * n + i] if j < p else 0.0
    symmetric_product(tall_factor, tall_factor, depth, q, a)
    top = 1 + _affine(a, 1.0, 1.0, q, a)  # the Frobenius norm bounds the eigenvalues
    if method == ETKF:
        _inverse_root(a, top, q, root, out, u, v)
        symmetric_product(root, root, q, q, inverse)
    else:
        _affine(a, 1.0, 0.0, q, inverse)
        _invert(inverse, q, u)
    share = 0.5 if method == DENKF else 1.0
    if q == n:
        _affine(root if method == ETKF else inverse, share, -share, n, out)
        product(s, rhs, p, n, width, width, u)
        product(inverse, u, n, n, width, width, v)
    else:  # G - I = -S^T A^-1 S and G^1/2 - I = -S^T (A + A^1/2)^-1 S, with A = I + S S^T
        if method == ETKF:
            _affine(root, 1.0, 1.0, q, root)
            _invert(root, q, u)
            product(inverse, root, q, q, q, q, a)
        product(a if method == ETKF else inverse, s, p, q, n, n, u)
        symmetric_product(s, u, p, n, out)
        _affine(out, -share, 0.0, n, out)
        product(inverse, rhs, p, q, width, width, u)
        product(s, u, p, n, width, width, v)
    for i in range(k):
        for c in range(0, n, WIDTH):
            added = load(v, i * width + (c if width == n else 0))
            store(out, i * n + c, load(out, i * n + c) + added)


@inner
def _read(x: np.ndarray, columns: Pointer, count: int, step: int, values: Pointer) -> None:
    """Put the anomalies of some ``columns`` of ``x`` in the rows of ``values``."""
    k = x.shape[0]
    for i in range(k):
        source, row = at(x, i * x.shape[1]), at(values, i * step)
        for j in range(count):
            row[j] = source[columns[j]]
        store(row, count, splat(0.0))
    for c in range(0, count, WIDTH):
        first, sums = load(values, c), splat(0.0)
        for i in range(c, k * step, step):
            sums += load(values, i) - first
        mean = first + sums / k  # exact where the members agree
        for i in range(c, k * step, step):
            store(values, i, load(values, i) - mean)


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
    work: np.ndarray,
    tall: np.ndarray,
    wide: np.ndarray,
) -> int:
    """Update a tile of ``x`` in place, but for ``skipped`` sites. See :mod:`._sites`."""
    k, n, sites, count = x.shape[0], padded(x.shape[0]), starts.size - 1, 0
    s, rhs, d, weights = part(tall, 0), part(tall, 1), part(tall, 2), part(work, 0)
    values, added, width = part(wide, 0), part(wide, 1), n if method == STOCHASTIC else WIDTH
    for first in range(0, sites, _BATCH):
        last = first + _BATCH if first + _BATCH < sites else sites
        if starts[first] == starts[last]:
            continue
        own, size = at(columns, firsts[first]), firsts[last] - firsts[first]
        step = padded(size + WIDTH) | WIDTH  # odd in vectors, to spread the rows over the cache
        _read(x, own, size, step, values)
        for site in range(first, last):
            rows, p, depth = at(nearby, starts[site]), starts[site + 1] - starts[site], 0
            tapers = at(taper, starts[site])
            if (
                not gather(at(anomalies, 0), at(innovations, 0), rows, tapers, p, k, s, d)
                <= MAX_TRACE
            ):
                skipped[count], count = site, count + 1
            elif p:
                for j in range(p):
                    for c in range(0, width, WIDTH):
                        store(rhs, j * width + c, splat(d[j]))
                    if method == STOCHASTIC:
                        add_row(1.0, at(perturbations, rows[j] * k), k, at(rhs, j * n))
                _weights(method, p, k, width, work, tall)
                depth = k
            # Whole vectors reach into the next site, which then writes over them.
            c, own_values = firsts[site] - firsts[first], firsts[site + 1] - firsts[site]
            product(weights, at(values, c), depth, n, own_values, step, at(added, c))
        for i in range(k):
            target, row = at(x, i * x.shape[1]), at(added, i * step)
            for j in range(size):
                target[own[j]] += row[j]
    return count
