"""Lorenz-63 and Lorenz-96."""

from __future__ import annotations

from typing import ClassVar

import numpy as np
import xarray as xr

from xda._checks import integer, number
from xda.backend._arrays import Array, namespace, on_host
from xda.backend._compile import compiled
from xda.models._run import Run
from xda.models.systems._system import System, ring, runge_kutta

LORENZ63, LORENZ96 = 0, 1


class _Lorenz(System):
    """Stepped by RK4: compiled on the CPU, and from ``_tendency`` elsewhere."""

    _system: ClassVar[int]

    def _tendency(self, x: Array, *parameters: float | Array) -> Array:
        """``dx/dt (batch, size)``, for parameters that are floats or ``(batch, 1)``."""
        raise NotImplementedError

    def _flow(self, x: Array, run: Run, substeps: int) -> Array:
        dt = self._step.size / self._substeps
        values = [run.parameters[name] for name in self._parameter_names]
        if not on_host(x):
            columns = [v if isinstance(v, float) else v[:, None] for v in values]
            return runge_kutta(lambda u: self._tendency(u, *columns), x, dt, substeps)
        if all(isinstance(value, float) for value in values):
            table = np.array([values])
        else:
            table = np.stack(np.broadcast_arrays(*values), axis=1).astype(float)
        return lorenz(self._system, np.ascontiguousarray(x), table, dt, substeps)

    def _integrate(self, x: Array, run: Run, steps: int) -> Array:
        run.elapsed += steps
        return self._flow(x, run, steps * self._substeps)


class Lorenz63(_Lorenz):
    """The three-variable convection model of Lorenz (1963), with variables ``x``, ``y``, ``z``.

    Parameters
    ----------
    sigma, rho, beta : float
        The parameters of the equations, without units. A filter can estimate each.
    dt : float
        The time step, in model time units.
    substeps : int
        Fourth-order Runge-Kutta steps within each time step.

    Examples
    --------
    >>> import xda
    >>> list(xda.Lorenz63(dt=0.01).simulate(steps=100, seed=0))
    ['x', 'y', 'z']
    """

    _kind = "lorenz63"
    _system = LORENZ63
    _parameter_names = ("sigma", "rho", "beta")
    _spinup = 40.0

    def __init__(
        self,
        sigma: float = 10.0,
        rho: float = 28.0,
        beta: float = 8 / 3,
        dt: float = 0.01,
        substeps: int = 1,
    ) -> None:
        values = {"sigma": sigma, "rho": rho, "beta": beta}
        checked = {name: number(value, name) for name, value in values.items()}
        super().__init__(xr.Dataset(dict.fromkeys("xyz", True)), dt, substeps, **checked)

    def _initial(self, rng: np.random.Generator) -> np.ndarray:
        return rng.normal([0.0, 0.0, 25.0], 5.0)

    def _tendency(self, x: Array, *parameters: float | Array) -> Array:
        (sigma, rho, beta), (u, v, w) = parameters, (x[:, i : i + 1] for i in range(3))
        return namespace(x).concat([sigma * (v - u), u * (rho - w) - v, u * v - beta * w], axis=1)


class Lorenz96(_Lorenz):
    """The ring of Lorenz (1996), with the variable ``u(site)``.

    Parameters
    ----------
    size : int
        The number of sites, at least 4.
    forcing : float
        The constant forcing, without units. A filter can estimate it.
    dt : float
        The time step, in model time units (0.05 stands for six hours).
    substeps : int
        Fourth-order Runge-Kutta steps within each time step.

    Examples
    --------
    >>> import xda
    >>> xda.Lorenz96(size=40, forcing=8.0).simulate(steps=10, seed=0).u.dims
    ('time', 'site')
    """

    _kind = "lorenz96"
    _system = LORENZ96
    _parameter_names = ("forcing",)
    _spinup = 40.0

    def __init__(
        self, size: int = 40, forcing: float = 8.0, dt: float = 0.05, substeps: int = 1
    ) -> None:
        size = integer(size, "size", minimum=4)
        super().__init__(ring(size), dt, substeps, size=size, forcing=number(forcing, "forcing"))

    def _initial(self, rng: np.random.Generator) -> np.ndarray:
        return rng.normal(size=self._layout.size)

    def _tendency(self, x: Array, *parameters: float | Array) -> Array:
        ring = namespace(x).concat([x[:, -2:], x, x[:, :1]], axis=1)  # one copy for three shifts
        return (ring[:, 3:] - ring[:, :-3]) * ring[:, 1:-2] - x + parameters[0]


@compiled(inline="always")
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


@compiled()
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
