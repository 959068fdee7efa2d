"""The two-scale Lorenz-96 system, a test bed for closures."""

from __future__ import annotations

import numpy as np

from xda._checks import integer, number, positive
from xda.backend._arrays import Array, namespace, on_host
from xda.backend._compile import compiled
from xda.models._run import Run
from xda.models.systems._system import System, ring, runge_kutta


class TwoScaleLorenz96(System):
    """A slow ring ``u(site)`` coupled to a fast one, ``v(site, subsite)`` (Lorenz 1996).

    Without ``v`` it is :class:`Lorenz96`, so that model lacks exactly the coupling term. The
    defaults are the setting of Gottwald and Reich (2021). No parameter has units.

    Parameters
    ----------
    size : int
        The number of slow sites, at least 4.
    fast : int
        The number of fast values per site.
    forcing : float
        The constant forcing of ``u``. A filter can estimate it.
    coupling : float
        The strength of the coupling, h. A filter can estimate it.
    amplitude_ratio, time_ratio : float
        How many times smaller (b) and faster (c) ``v`` is than ``u``.
    dt : float
        The time step, in model time units.
    substeps : int
        Fourth-order Runge-Kutta steps within each time step.

    Examples
    --------
    >>> import xda
    >>> dict(xda.TwoScaleLorenz96().simulate(steps=10, seed=0).sizes)
    {'time': 11, 'site': 8, 'subsite': 32}
    """

    _kind = "two_scale_lorenz96"
    _parameter_names = ("forcing", "coupling")
    _spinup = 10.0

    def __init__(
        self,
        size: int = 8,
        fast: int = 32,
        forcing: float = 20.0,
        coupling: float = 1.0,
        amplitude_ratio: float = 10.0,
        time_ratio: float = 10.0,
        dt: float = 0.005,
        substeps: int = 5,
    ) -> None:
        size, fast = integer(size, "size", minimum=4), integer(fast, "fast")
        template = ring(size).assign(v=(("site", "subsite"), np.ones((size, fast), dtype=bool)))
        super().__init__(
            template.assign_coords(subsite=np.arange(fast)),
            dt,
            substeps,
            size=size,
            fast=fast,
            forcing=number(forcing, "forcing"),
            coupling=number(coupling, "coupling"),
            amplitude_ratio=positive(amplitude_ratio, "amplitude_ratio"),
            time_ratio=positive(time_ratio, "time_ratio"),
        )

    def _initial(self, rng: np.random.Generator) -> np.ndarray:
        x = rng.normal(size=self._layout.size)
        x[self.size :] /= self.amplitude_ratio
        return x

    def _flow(self, x: Array, run: Run, substeps: int) -> Array:
        dt, ratios = self._step.size / self._substeps, (self.amplitude_ratio, self.time_ratio)
        values = [run.parameters[name] for name in self._parameter_names]
        if not on_host(x):
            forcing, h = (v if isinstance(v, float) else v[:, None] for v in values)
            return runge_kutta(
                lambda u: _tendency(u, self.size, forcing, h, *ratios), x, dt, substeps
            )
        table = np.empty((len(x), 2))
        table[:, 0], table[:, 1] = values
        x = np.ascontiguousarray(x)
        return _compiled_flow(x, self.size, table, *ratios, dt, substeps)


def _tendency(x: Array, size: int, forcing: Array, h: Array, b: float, c: float) -> Array:
    """``dx/dt (batch, values)`` on any device, of ``size`` slow sites and then the fast ones."""
    xp, u, v = namespace(x), x[:, :size], x[:, size:]
    coupling, fast = h * c / b, v.shape[1] // size
    total = xp.sum(xp.reshape(v, (-1, size, fast)), axis=2)
    du = (xp.roll(u, -1, axis=1) - xp.roll(u, 2, axis=1)) * xp.roll(u, 1, axis=1) - u + forcing
    dv = b * (xp.roll(v, 1, axis=1) - xp.roll(v, -2, axis=1)) * xp.roll(v, -1, axis=1) - v
    return xp.concat(
        [du - coupling * total, c * dv + coupling * xp.repeat(u, fast, axis=1)], axis=1
    )


@compiled()
def _compiled_tendency(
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


@compiled()
def _compiled_flow(
    x: np.ndarray, size: int, parameters: np.ndarray, b: float, c: float, dt: float, steps: int
) -> np.ndarray:
    """Compiled RK4 steps of ``_tendency``, with forcing and h in ``parameters (batch, 2)``."""
    result, n = x.copy(), x.shape[1]
    slope, total, stage = np.empty(n), np.empty(n), np.empty(n)
    for row in range(x.shape[0]):
        u = result[row]
        for _ in range(steps):
            for i in range(n):
                stage[i], total[i] = u[i], 0.0
            for weight, reach in ((1.0, 0.5), (2.0, 0.5), (2.0, 1.0), (1.0, 0.0)):
                _compiled_tendency(stage, size, parameters[row, 0], parameters[row, 1], b, c, slope)
                for i in range(n):
                    total[i] += weight * slope[i]
                    stage[i] = u[i] + reach * dt * slope[i]
            for i in range(n):
                u[i] += dt / 6 * total[i]
    return result
