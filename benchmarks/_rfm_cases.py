"""The systems, records and scores of the random feature benchmarks."""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
import xarray as xr
from scipy.integrate import odeint

import xda
from xda.models.systems._system import runge_kutta


@dataclass(frozen=True)
class Case:
    """A record's recipe, the arguments of the fit, and how its forecasts are scored."""

    simulate: Callable[..., xr.Dataset]
    lyapunov: Callable[[], float]
    options: dict = field(default_factory=dict)
    length: int = 50_000
    threshold: float = 0.3
    seeds: int = 5
    starts: int = 50
    horizon: float = 40  # Lyapunov times, as is `free`
    free: float = 500
    free_runs: int = 20

    def records(self, seed: int) -> tuple[xr.Dataset, xr.Dataset]:
        """Independent records to train on and to test on."""
        unseen = self.steps(self.horizon + 5 * self.starts)
        return self.simulate(self.length, seed=seed), self.simulate(unseen, seed=1000 + seed)

    @functools.cached_property
    def dt(self) -> float:
        return float(self.simulate(1, seed=0).time[1])

    def steps(self, lyapunov_times: float) -> int:
        return round(lyapunov_times / self.lyapunov() / self.dt)

    def valid_time(self, model: xda.Model, train: xr.Dataset, test: xr.Dataset) -> float:
        """The mean valid prediction time, in Lyapunov times."""
        hindcast = test.da.hindcast(
            model, self.steps(self.horizon), starts=self.starts, progress=False
        )
        scale = train.isel(time=slice(None, None, 5)).std("time")
        scores = hindcast.da.verify(test, threshold=self.threshold, scale=scale)
        return float(scores.valid_prediction_time.mean()) * self.lyapunov()


def labelled(states: np.ndarray, dt: float) -> xr.Dataset:
    fields = {name: ("time", values) for name, values in zip("xyz", states.T, strict=True)}
    return xr.Dataset(fields, {"time": dt * np.arange(len(states))})


def lorenz63_by_odeint(steps: int, seed: int) -> xr.Dataset:
    """As the authors made their data: at the default tolerance, whose errors limit all skill."""

    def tendency(u, _time):
        x, y, z = u.tolist()
        return 10 * (y - x), x * (28 - z) - y, x * y - 8 / 3 * z

    start = xda.Lorenz63().simulate(0, seed=seed).to_dataarray().values.ravel()
    return labelled(odeint(tendency, start, 0.01 * np.arange(steps + 1)), 0.01)


def flow(tendency: Callable, start: list[float], dt: float) -> Case:
    """A system of three variables, stepped by RK4. Its Lyapunov exponent is measured."""

    def advance(u, steps=1):
        return runge_kutta(lambda u: np.array(tendency(*u)), u, dt, steps)

    def simulate(steps, seed):
        states = [advance(np.random.default_rng(seed).normal(start, 0.01), 2000)]
        for _ in range(steps):
            states.append(advance(states[-1]))
        return labelled(np.array(states), dt)

    @functools.cache
    def lyapunov():
        rng = np.random.default_rng(0)
        u = advance(rng.normal(start, 0.01, (50, 3)).T, 2000)
        direction, growth = rng.normal(size=u.shape), []
        for _ in range(200):
            u, near = advance(np.stack([u, u + 1e-8 * direction], axis=1), 50).swapaxes(0, 1)
            distance = np.linalg.norm(near - u, axis=0)
            direction = (near - u) / distance
            growth.append(np.log(distance / 1e-8))
        return float(np.mean(growth[20:])) / (50 * dt)

    return Case(simulate, lyapunov, seeds=3, starts=30, free=200)


def roessler(x, y, z):
    return -y - z, x + 0.2 * y, 0.2 + z * (x - 5.7)


def thomas(x, y, z):
    return np.sin(y) - 0.18 * x, np.sin(z) - 0.18 * y, np.sin(x) - 0.18 * z


def chua(x, y, z):
    diode = -5 / 7 * x - 3 / 14 * (abs(x + 1) - abs(x - 1))
    return 15.6 * (y - x - diode), x - y + z, -28 * y


WIDE = {"length": 100_000, "threshold": 0.5, "seeds": 3, "free": 100}
CASES = {
    "lorenz63-odeint": Case(lorenz63_by_odeint, lambda: 0.91, seeds=10, free=200),
    "lorenz63": Case(xda.Lorenz63(dt=0.01).simulate, lambda: 0.91),
    "lorenz96": Case(
        xda.Lorenz96(size=40, forcing=10.0, dt=0.01).simulate,
        lambda: 2.27,
        {"local": {"site": (1, 5)}},
        horizon=14,
        free_runs=10,
        **WIDE,
    ),
    "ks": Case(
        xda.KuramotoSivashinsky(length=200, size=512, dt=0.25, substeps=5).simulate,
        lambda: 0.094,
        {"local": {"x": (4, 12)}, "width": 3072, "noise": 1e-4},
        starts=40,
        horizon=11,
        free_runs=6,
        **WIDE,
    ),
    # These three had no part in choosing the defaults.
    "roessler": flow(roessler, [1.0, -5.0, 0.1], dt=0.1),
    "thomas": flow(thomas, [1.0, 0.0, -1.5], dt=0.25),
    "chua": flow(chua, [0.7, 0.0, 0.0], dt=0.02),
}
