"""Time stepping of the two-scale Lorenz-96 system. A state is the slow ring, then the fast one."""

from __future__ import annotations

import numpy as np
from numba import njit

from xda.backend._arrays import Array, namespace


def tendency(x: Array, size: int, forcing: Array, h: Array, b: float, c: float) -> Array:
    """``dx/dt (batch, values)`` on any device, for ``size`` slow sites."""
    xp, u, v = namespace(x), x[:, :size], x[:, size:]
    coupling, fast = h * c / b, v.shape[1] // size
    total = xp.sum(xp.reshape(v, (-1, size, fast)), axis=2)
    du = (xp.roll(u, -1, axis=1) - xp.roll(u, 2, axis=1)) * xp.roll(u, 1, axis=1) - u + forcing
    dv = b * (xp.roll(v, 1, axis=1) - xp.roll(v, -2, axis=1)) * xp.roll(v, -1, axis=1) - v
    return xp.concat(
        [du - coupling * total, c * dv + coupling * xp.repeat(u, fast, axis=1)], axis=1
    )


@njit(cache=True, nogil=True)
def _tendency(
    x: np.ndarray, size: int, forcing: float, h: float, b: float, c: float, out: np.ndarray
) -> None:
    u, v, dv = x[:size], x[size:], out[size:]
    n, coupling = v.size, h * c / b
    for j in range(n - 3):
        dv[j + 1] = c * (b * (v[j] - v[j + 3]) * v[j + 2] - v[j + 1])
    for j in (0, n - 2, n - 1):
        dv[j] = c * (b * (v[j - 1] - v[(j + 2) % n]) * v[(j + 1) % n] - v[j])
    fast = n // size
    for k in range(size):
        total, drive = 0.0, coupling * u[k]
        for j in range(k * fast, (k + 1) * fast):
            total += v[j]
            dv[j] += drive
        out[k] = (u[(k + 1) % size] - u[k - 2]) * u[k - 1] - u[k] + forcing - coupling * total


@njit(cache=True, nogil=True)
def integrate(
    x: np.ndarray, size: int, parameters: np.ndarray, b: float, c: float, dt: float, steps: int
) -> np.ndarray:
    """Compiled RK4 steps of :func:`tendency`, with forcing and h in ``parameters (batch, 2)``."""
    result, n = x.copy(), x.shape[1]
    slope, total, stage = np.empty(n), np.empty(n), np.empty(n)
    for row in range(x.shape[0]):
        u = result[row]
        for _ in range(steps):
            for i in range(n):
                stage[i], total[i] = u[i], 0.0
            for weight, reach in ((1.0, 0.5), (2.0, 0.5), (2.0, 1.0), (1.0, 0.0)):
                _tendency(stage, size, parameters[row, 0], parameters[row, 1], b, c, slope)
                for i in range(n):
                    total[i] += weight * slope[i]
                    stage[i] = u[i] + reach * dt * slope[i]
            for i in range(n):
                u[i] += dt / 6 * total[i]
    return result
