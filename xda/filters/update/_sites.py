"""What the two compiled updates share. For the equations see :mod:`._formulas`.

Rows of members are padded with zeros to ``n``, a whole number of vectors. Both kernels ``update``
take these arguments, and then their own workspace.

x : (k, columns) array
    The ensemble, which is updated in place.
firsts, columns : arrays
    Site ``i`` holds the ``columns[firsts[i]:firsts[i + 1]]`` of ``x``.
starts, nearby, taper : arrays
    It sees the observations ``nearby[starts[i]:starts[i + 1]]``, with these ``taper`` values.
anomalies, innovations, perturbations : arrays
    ``S``, ``d`` and ``E`` of all observations, before the taper.
method : int
    ``ETKF``, ``DENKF`` or ``STOCHASTIC``.
skipped : (sites,) array
    Receives the sites that are too ill-conditioned for the kernel. Their count is returned.
"""

from __future__ import annotations

import math

from xda.backend._compile import inner
from xda.backend._lanes import WIDTH, Pointer, at, load, splat, store, total

ETKF, DENKF, STOCHASTIC = range(3)

#: The largest trace of C that a kernel takes. Forming C then costs up to 6 of the 16 digits.
MAX_TRACE = 1e6


@inner
def gather(
    anomalies: Pointer,
    innovations: Pointer,
    nearby: Pointer,
    taper: Pointer,
    p: int,
    k: int,
    s: Pointer,
    d: Pointer,
) -> float:
    """Fill ``S`` and ``d`` of a site with ``p`` observations, and return the trace of C."""
    n, whole, squares, tails = (k + WIDTH - 1) & -WIDTH, k & -WIDTH, splat(0.0), 0.0
    for j in range(p):
        source, row, weight = at(anomalies, nearby[j] * k), at(s, j * n), math.sqrt(taper[j])
        store(row, n - WIDTH, splat(0.0))
        for c in range(0, whole, WIDTH):
            lanes = weight * load(source, c)
            store(row, c, lanes)
            squares += lanes * lanes
        tail = 0.0
        for c in range(whole, k):
            row[c] = weight * source[c]
            tail += source[c] * source[c]
        tails += taper[j] * tail
        d[j] = weight * innovations[nearby[j]]
    return total(squares) + tails


@inner
def add_row(scale: float, row: Pointer, k: int, out: Pointer) -> None:
    """Add ``scale`` times a ``row`` of ``k`` members, which has no padding, to ``out``."""
    whole = k & -WIDTH
    for c in range(0, whole, WIDTH):
        store(out, c, load(out, c) + scale * load(row, c))
    for c in range(whole, k):
        out[c] += scale * row[c]
