"""The inverse square root from products alone: the scaled Newton-Schulz iteration.

Each step maps singular values from ``[low, 1]`` into a narrower range by the best odd cubic
(Chen and Chow 2014). It lifts the least by a factor of 2.6, and at last doubles its digits.
For the notation see :mod:`._formulas`.
"""

from __future__ import annotations

import math
from functools import lru_cache

import numpy as np

from xda.backend._arrays import Array, constant, namespace
from xda.backend._compile import inner
from xda.filters.update._formulas import ROUNDING_TRACE, check_rounding
from xda.filters.update._sites import MAX_TRACE

TOLERANCE = 1e-10  # of the singular values from 1
# Multiplications that should take a GPU less time than the launch of a kernel. It is an estimate.
_SMALL = 2**21


def newton_schulz(low: float) -> tuple[float, float, float]:
    """``linear`` and ``cubic`` of the step ``x (linear - cubic x^2)``, and the next ``low``."""
    # The best step would send the largest value down to the least, where it would lose digits.
    least = low if low > 0.05 else 0.05
    scale = math.sqrt(3 / (1 + least + least * least))
    linear, cubic = 1.5 * scale, 0.5 * scale * scale * scale
    return linear, cubic, low * (linear - cubic * low * low)


inner(newton_schulz)


@lru_cache(maxsize=64)
def _schedule(top: float, k: int) -> tuple[float, np.ndarray]:
    """A first factor, and for each step a multiple ``c`` of ``I``: the step is ``x (c - x^T x)``.

    A step's own factor is moved ahead of it, and so on back to the first, which saves a GPU
    the launch of a kernel in each.
    """
    steps: list[list[float]] = []
    low = top**-0.5
    while not steps or 1 - low > TOLERANCE:
        *step, low = newton_schulz(low)
        steps.append(step)
    scale, shifts = 1.0, []
    for linear, cubic in reversed(steps):
        scale = (cubic * scale) ** (1 / 3)
        shifts.append(linear / cubic * scale**2)
    return scale / top**0.5, np.multiply.outer(shifts[::-1], np.eye(k))


def inverse_root(s: Array, d: Array) -> tuple[Array, Array]:
    """``Z = (I + S^T S)^-1/2`` and ``Z S^T d`` for a batch of sites, on any device.

    ``s`` is ``(sites, p, k)`` and ``d`` is ``(sites, p, columns)``.
    One number is read from the device: the largest trace, which sets the number of steps.
    """
    xp, (sites, p, k) = namespace(s), s.shape
    transposed, identity = xp.matrix_transpose, constant(np.eye(k), s)
    trace = float(xp.max(xp.sum(s * s, axis=(1, 2))))
    # A bound on the eigenvalues of I + C, rounded up so that few schedules are ever uploaded.
    top = 4.0 ** math.ceil(math.log(1 + trace, 4)) if trace < 1e300 else 1e300
    scale, table = _schedule(top, k)
    shifts = constant(table, s)
    # The polar factor of [S; I] is [S Z; Z]. It takes more arithmetic but fewer operations,
    # and keeps the digits that S^T S would lose.
    if trace > MAX_TRACE or sites * (p + k) * k * k < _SMALL:
        u = scale * xp.concat([s, xp.broadcast_to(identity, (sites, k, k))], axis=1)
        for step in range(len(table)):
            u = u @ (shifts[step, ...] - transposed(u) @ u)
        z, projected = transposed(u[:, p:, :]), transposed(u[:, :p, :]) @ d
        if trace > ROUNDING_TRACE:
            check_rounding(s, d, transposed(z) @ projected)
        return z, projected
    m = scale**2 * (transposed(s) @ s + identity)
    z = scale * (t := shifts[0, ...] - m)
    for step in range(1, len(table)):
        m = t @ m @ t
        z = (t := shifts[step, ...] - m) @ z
    return z, z @ (transposed(s) @ d)
