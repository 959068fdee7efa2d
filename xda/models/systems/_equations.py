"""Time stepping of the test systems."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numba import njit

from xda.backend._arrays import Array, like, namespace

LORENZ63, LORENZ96 = 0, 1


def runge_kutta(tendency: Callable[[Array], Array], x: Array, dt: float, steps: int) -> Array:
    """``steps`` classical fourth-order steps of ``dx/dt = tendency(x)``, on any device."""
    for _ in range(steps):
        k1 = tendency(x)
        k2 = tendency(x + dt / 2 * k1)
        k3 = tendency(x + dt / 2 * k2)
        k4 = tendency(x + dt * k3)
        x = x + dt / 6 * (k1 + 2 * k2 + 2 * k3 + k4)
    return x


@njit(cache=True, nogil=True, inline="always")
def _tendency(system: int, u: np.ndarray, p: np.ndarray, out: np.ndarray) -> None:
    if system == LORENZ63:
        out[0] = p[0] * (u[1] - u[0])
        out[1] = u[0] * (p[1] - u[2]) - u[1]
        out[2] = u[0] * u[1] - p[2] * u[2]
        return
    n, forcing = u.size, p[0]
    out[0] = (u[1] - u[n - 2]) * u[n - 1] - u[0] + forcing
    out[1] = (u[2] - u[n - 1]) * u[0] - u[1] + forcing
    for i in range(n - 3):
        out[i + 2] = (u[i + 3] - u[i]) * u[i + 1] - u[i + 2] + forcing
    out[n - 1] = (u[0] - u[n - 3]) * u[n - 2] - u[n - 1] + forcing


@njit(cache=True, nogil=True)
def lorenz(system: int, x: np.ndarray, parameters: np.ndarray, dt: float, steps: int) -> np.ndarray:
    """:func:`runge_kutta` compiled for a Lorenz system, with ``parameters (batch or 1, count)``."""
    result, n = x.copy(), x.shape[1]
    slope, total, stage = np.empty(n), np.empty(n), np.empty(n)
    for row in range(x.shape[0]):
        u, p = result[row], parameters[min(row, len(parameters) - 1)]
        for _ in range(steps):
            for i in range(n):
                stage[i], total[i] = u[i], 0.0
            for weight, reach in ((1.0, 0.5), (2.0, 0.5), (2.0, 1.0), (1.0, 0.0)):
                _tendency(system, stage, p, slope)
                for i in range(n):
                    total[i] += weight * slope[i]
                    stage[i] = u[i] + reach * dt * slope[i]
            for i in range(n):
                u[i] += dt / 6 * total[i]
    return result


@dataclass(frozen=True)
class Etdrk4:
    """Exponential fourth-order steps of ``u_t = -u u_x - c u_xx - u_xxxx`` on a periodic line.

    The scheme of Cox and Matthews, with its coefficients evaluated on a contour as Kassam and
    Trefethen (2005) propose, since their formulas cancel badly near zero.
    """

    coefficients: Array  # (8, modes), complex

    @classmethod
    def design(cls, length: float, size: int, dt: float, c: float) -> Etdrk4:
        """The scheme for ``size`` points over ``length``, with steps of ``dt``."""
        k = 2 * np.pi * np.fft.rfftfreq(size, length / size)
        linear = dt * (c * k**2 - k**4)
        z = linear[:, None] + np.exp(1j * np.pi * (np.arange(32) + 0.5) / 32)
        integrands = [
            (np.exp(z / 2) - 1) / z,
            (-4 - z + np.exp(z) * (4 - 3 * z + z**2)) / z**3,
            2 * (2 + z + np.exp(z) * (z - 2)) / z**3,
            (-4 - 3 * z - z**2 + np.exp(z) * (4 - z)) / z**3,
        ]
        advection = -0.5j * k
        if size % 2 == 0:
            advection[-1] = 0  # an odd derivative of the Nyquist mode is not real
        weights = [dt * integrand.mean(axis=1).real for integrand in integrands]
        return cls(np.array([np.exp(linear), np.exp(linear / 2), *weights, advection, k**2]))

    def __call__(self, u: Array, steps: int, excess: Array | None = None) -> Array:
        """``u (batch, size)`` after ``steps`` steps, with ``excess (batch, 1)`` added to ``c``."""
        fft, size, table = namespace(u).fft, u.shape[-1], like(self.coefficients, u)
        full, half, q, f1, f2, f3, advection, k2 = (table[i, :] for i in range(8))

        def nonlinear(v: Array) -> Array:
            term = advection * fft.rfft(fft.irfft(v, n=size) ** 2)
            return term if excess is None else term + excess * k2 * v

        v = fft.rfft(u)
        for _ in range(steps):
            nv, decayed = nonlinear(v), half * v
            a = decayed + q * nv
            na = nonlinear(a)
            nb = nonlinear(decayed + q * na)
            nc = nonlinear(half * a + q * (2 * nb - nv))
            v = full * v + f1 * nv + f2 * (na + nb) + f3 * nc
        return fft.irfft(v, n=size)
