"""What the test systems share."""

from __future__ import annotations

import inspect
import math
from collections.abc import Callable
from typing import Any, ClassVar, Self

import numpy as np
import xarray as xr

from xda._checks import Seed, generator, integer, positive
from xda.backend._arrays import Array
from xda.models._base import Model
from xda.models._run import Run
from xda.models._stepping import trajectory
from xda.models._storage import Stored
from xda.state._layout import Layout
from xda.state._time import Step


class System(Model):
    """A test system, which its constructor's arguments describe in full.

    Each argument can be read back as an attribute.
    """

    _layout: Layout
    _step: Step
    _spinup: float  # time that it takes to reach the attractor
    _separable = True
    _portable = True
    _parameter_names: ClassVar[tuple[str, ...]] = ()

    def __init__(
        self, template: xr.Dataset, dt: float, substeps: int, **settings: float | str
    ) -> None:
        self._layout = Layout.from_template(template)
        self._step = Step(positive(dt, "dt"))
        self._substeps = integer(substeps, "substeps")
        self._settings: dict[str, Any] = settings | {
            "dt": self._step.size,
            "substeps": self._substeps,
        }

    def __getattr__(self, name: str) -> Any:
        if name in self.__dict__.get("_settings", ()):
            return self._settings[name]
        raise AttributeError(f"{type(self).__name__} has no attribute {name!r}.")

    def __setattr__(self, name: str, value: object) -> None:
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

    def _initial(self, rng: np.random.Generator) -> np.ndarray:
        """A random state ``(size,)`` in the basin of the attractor."""
        raise NotImplementedError

    def simulate(self, steps: int, *, seed: Seed = None) -> xr.Dataset:
        """Run the system from a random point on its attractor.

        Parameters
        ----------
        steps : int
            Steps of ``dt`` to take.
        seed : int or numpy.random.Generator, optional
            Chooses the starting point.

        Returns
        -------
        xarray.Dataset
            ``steps + 1`` times from 0, in the system's own units.

        Examples
        --------
        >>> import xda
        >>> dict(xda.Lorenz96(size=40).simulate(steps=100, seed=0).sizes)
        {'time': 101, 'site': 40}
        """
        steps, rng = integer(steps, "steps", minimum=0), generator(seed)
        run = Run(self._layout, self._step, rng, self.parameters)
        x = self._start(self._initial(rng)[None, None], run)
        with np.errstate(over="ignore", invalid="ignore"):
            x = self._integrate(x, run, math.ceil(self._spinup / self._step.size))
        if not np.isfinite(x).all():
            raise ValueError(f"{self!r} is unstable. Lower dt, or raise substeps.")
        run.elapsed = 0
        ds = self._layout.unpack(trajectory(self, x, run, steps, False)[:, 0], ["time"])
        return ds.assign_coords(time=self._step.times(0.0, np.arange(steps + 1))).copy()


def ring(size: int, name: str = "u", dim: str = "site") -> xr.Dataset:
    """The template of one variable on ``size`` sites round a circle."""
    sites = (dim, np.arange(size), {"period": size})
    return xr.Dataset({name: (dim, np.ones(size, dtype=bool))}, {dim: sites})


def runge_kutta(tendency: Callable[[Array], Array], x: Array, dt: float, steps: int) -> Array:
    """``steps`` classical fourth-order steps of ``dx/dt = tendency(x)``, on any device."""
    for _ in range(steps):
        k1 = tendency(x)
        k2 = tendency(x + dt / 2 * k1)
        k3 = tendency(x + dt / 2 * k2)
        k4 = tendency(x + dt * k3)
        x = x + dt / 6 * (k1 + 2 * k2 + 2 * k3 + k4)
    return x
