"""The classic test systems: Lorenz-63, Lorenz-96 and Kuramoto-Sivashinsky."""

from __future__ import annotations

import inspect
import math
from typing import Any, ClassVar, Self

import numpy as np
import xarray as xr

from xda._checks import integer, number, positive
from xda.backend._arrays import Array, namespace, on_host
from xda.models._base import Run, Stored, System
from xda.models.systems import _equations
from xda.state._layout import Layout
from xda.state._time import Step


class Equations(System):
    """A deterministic system that its constructor's arguments describe in full.

    Each argument can be read back as an attribute.
    """

    _separable = True
    _portable = True
    _parameter_names: ClassVar[tuple[str, ...]] = ()

    def __init__(self, template: xr.Dataset, dt: float, substeps: int, **settings: Any) -> None:
        self._layout = Layout.from_template(template)
        self._step = Step(positive(dt, "dt"))
        self._substeps = integer(substeps, "substeps")
        self._settings = settings | {"dt": self._step.size, "substeps": self._substeps}

    def __getattr__(self, name: str) -> Any:
        if name in self.__dict__.get("_settings", ()):
            return self._settings[name]
        raise AttributeError(f"{type(self).__name__} has no attribute {name!r}.")

    def __setattr__(self, name: str, value: Any) -> None:
        if not name.startswith("_"):
            raise AttributeError(f"A model never changes. Make another with {name}={value!r}.")
        super().__setattr__(name, value)

    def __repr__(self) -> str:
        names = inspect.signature(type(self)).parameters
        return f"{type(self).__name__}({', '.join(f'{n}={self._settings[n]}' for n in names)})"

    @property
    def parameters(self) -> dict[str, float]:
        """The named parameters, which a filter can estimate, with their values."""
        return {name: self._settings[name] for name in self._parameter_names}

    def _store(self) -> Stored:
        return Stored(self._settings)

    @classmethod
    def _restore(cls, stored: Stored) -> Self:
        return cls(**stored.settings)

    def _flow(self, x: Array, run: Run, substeps: int) -> Array:
        """The states ``substeps`` inner steps after ``x``."""
        raise NotImplementedError

    def _advance(self, x: Array, run: Run) -> Array:
        return self._flow(x, run, self._substeps)


class _Lorenz(Equations):
    """Stepped by RK4: compiled on the CPU, and from ``_tendency`` elsewhere."""

    _system: ClassVar[int]

    def _tendency(self, x: Array, *parameters: Any) -> Array:
        """``dx/dt (batch, size)``, for parameters that are floats or ``(batch, 1)``."""
        raise NotImplementedError

    def _flow(self, x: Array, run: Run, substeps: int) -> Array:
        dt = self._step.size / self._substeps
        values = [run.parameters[name] for name in self._parameter_names]
        if not on_host(x):
            columns = [v if isinstance(v, float) else v[:, None] for v in values]
            return _equations.runge_kutta(lambda u: self._tendency(u, *columns), x, dt, substeps)
        if all(isinstance(value, float) for value in values):
            table = np.array([values])
        else:
            table = np.stack(np.broadcast_arrays(*values), axis=1).astype(float)
        return _equations.lorenz(self._system, np.ascontiguousarray(x), table, dt, substeps)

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
    _system = _equations.LORENZ63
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

    def _tendency(self, x: Array, *parameters: Any) -> Array:
        (sigma, rho, beta), (u, v, w) = parameters, (x[:, i : i + 1] for i in range(3))
        return namespace(x).concat([sigma * (v - u), u * (rho - w) - v, u * v - beta * w], axis=1)


def ring(size: int, name: str = "u", dim: str = "site") -> xr.Dataset:
    """The template of one variable on ``size`` sites round a circle."""
    sites = (dim, np.arange(size), {"period": size})
    return xr.Dataset({name: (dim, np.ones(size, dtype=bool))}, {dim: sites})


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
    _system = _equations.LORENZ96
    _parameter_names = ("forcing",)
    _spinup = 40.0

    def __init__(
        self, size: int = 40, forcing: float = 8.0, dt: float = 0.05, substeps: int = 1
    ) -> None:
        size = integer(size, "size", minimum=4)
        super().__init__(ring(size), dt, substeps, size=size, forcing=number(forcing, "forcing"))

    def _initial(self, rng: np.random.Generator) -> np.ndarray:
        return rng.normal(size=self._layout.size)

    def _tendency(self, x: Array, *parameters: Any) -> Array:
        roll = namespace(x).roll
        return (roll(x, -1, axis=1) - roll(x, 2, axis=1)) * roll(x, 1, axis=1) - x + parameters[0]


class KuramotoSivashinsky(Equations):
    """The equation ``u_t + u u_x + c u_xx + u_xxxx = 0`` on a periodic line, for ``u(x)``.

    Parameters
    ----------
    length : float
        The period, in model length units.
    size : int
        The number of grid points.
    dt : float
        The time step, in model time units.
    substeps : int
        Spectral ETDRK4 steps within each time step.
    instability : float
        The coefficient ``c``, without units. A filter can estimate it.

    Examples
    --------
    >>> import xda
    >>> xda.KuramotoSivashinsky(length=22, size=64).simulate(steps=10, seed=0).u.shape
    (11, 64)
    """

    _kind = "kuramoto_sivashinsky"
    _parameter_names = ("instability",)
    _spinup = 300.0

    def __init__(
        self,
        length: float = 32 * math.pi,
        size: int = 128,
        dt: float = 0.25,
        substeps: int = 1,
        *,
        instability: float = 1.0,
    ) -> None:
        length, size = positive(length, "length"), integer(size, "size", minimum=4)
        points = ("x", np.arange(size) * length / size, {"period": length})
        template = ring(size, dim="x").assign_coords(x=points)
        c = number(instability, "instability")
        super().__init__(template, dt, substeps, length=length, size=size, instability=c)
        self._scheme = _equations.Etdrk4.design(length, size, self._step.size / self._substeps, c)

    def _initial(self, rng: np.random.Generator) -> np.ndarray:
        u = rng.normal(scale=0.1, size=self._layout.size)
        return u - u.mean()  # the mean is conserved, and any other would drift the pattern

    def _flow(self, x: Array, run: Run, substeps: int) -> Array:
        excess = run.parameters["instability"] - self._settings["instability"]
        if isinstance(excess, float):
            return self._scheme(x, substeps, excess or None)
        return self._scheme(x, substeps, excess[:, None])
