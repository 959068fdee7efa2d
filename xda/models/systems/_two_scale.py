"""The two-scale Lorenz-96 system, a test bed for closures."""

from __future__ import annotations

import numpy as np

from xda._checks import integer, number, positive
from xda.backend._arrays import Array, on_host
from xda.models._base import Run
from xda.models.systems import _two_scale_equations as _two_scale
from xda.models.systems._classic import Equations, ring
from xda.models.systems._equations import runge_kutta


class TwoScaleLorenz96(Equations):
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
                lambda u: _two_scale.tendency(u, self.size, forcing, h, *ratios), x, dt, substeps
            )
        table = np.empty((len(x), 2))
        table[:, 0], table[:, 1] = values
        x = np.ascontiguousarray(x)
        return _two_scale.integrate(x, self.size, table, *ratios, dt, substeps)
