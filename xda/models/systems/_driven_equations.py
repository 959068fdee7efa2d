"""Time stepping of a Lorenz-96 ring whose advection has a varying coefficient."""

from __future__ import annotations

import numpy as np
from numba import njit


@njit(cache=True, nogil=True)
def driven_ring(x: np.ndarray, theta: np.ndarray, forcing: float, dt: float) -> np.ndarray:
    """RK4 steps of ``du_i/dt = theta u_(i-1) u_(i+1) - u_(i-1) u_(i-2) - u_i + forcing``.

    ``x`` is ``(batch, size)``. ``theta (2 steps + 1, batch, sectors)`` holds the coefficient of
    each equal sector of the ring at every half step.
    """
    result, n, sectors = x.copy(), x.shape[1], theta.shape[2]
    slope, total, padded, width = np.zeros(n), np.empty(n), np.empty(n + 3), n // sectors
    for row in range(x.shape[0]):
        u = result[row]
        for step in range(theta.shape[0] // 2):
            total[:], slope[:] = 0.0, 0.0
            for weight, halves in ((1.0, 0), (2.0, 1), (2.0, 1), (1.0, 2)):
                for i in range(n):
                    padded[i + 2] = u[i] + halves * dt / 2 * slope[i]
                padded[0], padded[1], padded[n + 2] = padded[n], padded[n + 1], padded[2]
                for sector in range(sectors):
                    coefficient = theta[2 * step + halves, row, sector]
                    v, out = padded[sector * width :], slope[sector * width :]
                    for i in range(width):
                        out[i] = v[i + 1] * (coefficient * v[i + 3] - v[i]) - v[i + 2] + forcing
                for i in range(n):
                    total[i] += weight * slope[i]
            for i in range(n):
                u[i] += dt / 6 * total[i]
    return result
