"""The test systems of Berry and Harlim: Lorenz-96 with a hidden process in its advection."""

from __future__ import annotations

import math

import numpy as np

from xda._checks import choice, positive
from xda.backend._compile import compiled
from xda.models._base import Model
from xda.models._run import Run
from xda.models.systems._lorenz import LORENZ63, lorenz
from xda.models.systems._system import System, ring

_SIZE = 40
_FORCING = {"chaotic": 8.0, "stochastic": 6.0}
_THETAS = {"chaotic": ("theta",), "stochastic": ("theta1", "theta2", "theta3", "theta4")}
_HIDDEN = {"chaotic": ("a1", "a2", "a3"), "stochastic": ("gamma",)}
_LORENZ63 = np.array([[10.0, 28.0, 8 / 3]])


class ParametricLorenz96(System):
    """The ring of :class:`DrivenLorenz96` alone, with its coefficients as parameters."""

    _kind = "parametric_lorenz96"
    _portable = False
    _spinup = 40.0

    def __init__(self, driver: str, dt: float, substeps: int) -> None:
        super().__init__(ring(_SIZE), dt, substeps, driver=driver)

    @property
    def parameters(self) -> dict[str, float]:
        """The coefficients of advection, which are 1 in the usual Lorenz-96."""
        return dict.fromkeys(_THETAS[self.driver], 1.0)

    def _initial(self, rng: np.random.Generator) -> np.ndarray:
        return rng.normal(size=_SIZE)

    def _flow(self, x: np.ndarray, run: Run, substeps: int) -> np.ndarray:
        names = _THETAS[self.driver]
        theta = np.empty((2 * substeps + 1, len(x), len(names)))
        for sector, name in enumerate(names):
            theta[..., sector] = run.parameters[name]
        dt = self._step.size / self._substeps
        return _driven_ring(np.ascontiguousarray(x), theta, _FORCING[self.driver], dt)


class DrivenLorenz96(System):
    """Lorenz-96 on 40 sites, with a coefficient of advection that a hidden process drives.

    ``du_i/dt = theta u_(i-1) u_(i+1) - u_(i-1) u_(i-2) - u_i + F``. These are the two test
    systems for model error of Berry and Harlim, "Semiparametric forecasting and filtering".

    Parameters
    ----------
    driver : {"chaotic", "stochastic"}
        ``"chaotic"`` (their eq. 10): ``F = 8`` and ``theta = 1 + a1 / 40``, where ``a1``, ``a2``,
        ``a3`` follow Lorenz-63. ``"stochastic"`` (eq. 18): ``F = 6``, and each quarter of the ring
        has its own ``theta1`` to ``theta4``, sines of an angle ``gamma`` that drifts and diffuses.
        All these are variables of the state, beside ``u(site)``.
    epsilon : float
        The time scale of the driver relative to the ring; larger is slower.
    dt : float
        The time step, in model time units.
    substeps : int
        Fourth-order Runge-Kutta steps within each time step.

    Examples
    --------
    >>> import xda
    >>> system = xda.DrivenLorenz96("chaotic", epsilon=1.0)
    >>> list(system.simulate(steps=10, seed=0))
    ['u', 'theta', 'a1', 'a2', 'a3']
    >>> system.parametric.parameters
    {'theta': 1.0}
    """

    _kind = "driven_lorenz96"
    _portable = False
    _separable = False
    _spinup = 40.0

    def __init__(
        self, driver: str = "chaotic", epsilon: float = 1.0, dt: float = 0.1, substeps: int = 10
    ) -> None:
        choice(driver, "driver", _FORCING)
        template = ring(_SIZE).assign(dict.fromkeys(_THETAS[driver] + _HIDDEN[driver], True))
        super().__init__(
            template, dt, substeps, driver=driver, epsilon=positive(epsilon, "epsilon")
        )

    @property
    def parametric(self) -> Model:
        """The ring alone, as a modeller knows it, with each ``theta`` a parameter equal to 1."""
        return ParametricLorenz96(self.driver, self._step.size, math.ceil(self._step.size / 0.034))

    def _initial(self, rng: np.random.Generator) -> np.ndarray:
        return rng.normal(size=self._layout.size)

    def _theta(self, hidden: np.ndarray) -> np.ndarray:
        if self.driver == "chaotic":
            return 1 + hidden[..., :1] / 40
        return 1 + 0.3 * np.sin(hidden + np.pi / 4 * np.arange(1, 5))

    def _drive(self, hidden: np.ndarray, dt: float, rng: np.random.Generator) -> np.ndarray:
        """The hidden process after ``dt`` of its own time."""
        if self.driver == "chaotic":
            return lorenz(LORENZ63, hidden, _LORENZ63, dt, 1)
        kick = rng.normal(scale=math.sqrt(0.1 * dt), size=hidden.shape)
        return hidden - (2 - np.sin(2 * hidden)) * dt + kick

    def _flow(self, x: np.ndarray, run: Run, substeps: int) -> np.ndarray:
        dt = self._step.size / self._substeps
        path = [x[:, -len(_HIDDEN[self.driver]) :].copy()]
        for _ in range(2 * substeps):
            path.append(self._drive(path[-1], dt / 2 / self.epsilon, run.rng))
        theta = self._theta(np.array(path))
        u = _driven_ring(x[:, :_SIZE].copy(), theta, _FORCING[self.driver], dt)
        return np.concatenate([u, theta[-1], path[-1]], axis=1)


@compiled()
def _driven_ring(x: np.ndarray, theta: np.ndarray, forcing: float, dt: float) -> np.ndarray:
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
