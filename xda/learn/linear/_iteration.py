"""Learn a linear Gaussian system with latent variables from a standardized series.

Each iteration regresses every state on the one before, then smooths the observations with the
result. ``"sampling"`` (Tandeo et al. 2023) regresses on one draw per time from the smoother, and
``"em"`` (Shumway and Stoffer 1982) on its exact moments.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.linalg import eigh

from xda.learn._ridge import RidgeFactor
from xda.learn.linear._kalman import Gaussians, LinearSystem, square_root

_FLOOR = 1e-12  # variance that keeps constant or repeated components from making Q singular
_WINDOW = 10  # iterations over which the likelihood is averaged
_PATIENCE = 30  # iterations that a first guess may need before the likelihood moves
_TOLERANCE = 1e-4  # gain in log-likelihood per observation and window that counts as none


@dataclass(frozen=True)
class Stage:
    """The fit with one number of latent variables, and the log-likelihood of each iteration."""

    system: LinearSystem
    smoothed: Gaussians
    history: np.ndarray
    converged: bool


@dataclass(frozen=True)
class Learner:
    """``values`` (T, p), NaN where missing, with an error ``variance`` that broadcasts to them."""

    values: np.ndarray
    variance: np.ndarray
    method: str
    iterations: int
    rng: np.random.Generator
    tick: Callable[[], object]

    def grow(self, most: int, choose: bool) -> tuple[Stage, list[Stage]]:
        """Add up to ``most`` latent variables one by one; the chosen stage, and all that ran."""
        stages = [self._iterate(_bridge_gaps(self.values))]
        for _ in range(most):
            stages.append(self._iterate(self._augment(stages[-1])))
            if choose and not self._improves(*stages[-2:]):
                return stages[-2], stages
        return stages[-1], stages

    def _augment(self, stage: Stage) -> np.ndarray:
        """The states of ``stage`` beside a first guess of one more latent variable."""
        noise = self.rng.standard_normal(len(self.values))
        if self.method == "sampling":
            return np.c_[stage.smoothed.sample(self.rng), noise]
        # White noise is a saddle point, which EM does not leave if the observations are noisy.
        states = stage.smoothed.mean
        return np.c_[states, _persistent_forcing(states, stage.system) + 0.3 * noise]

    def _iterate(self, states: np.ndarray) -> Stage:
        update = self._regress_on_draws if self.method == "sampling" else _regress_on_moments
        hidden = states.shape[1] > self.values.shape[1] or np.isnan(self.values).any()
        patience = _PATIENCE if hidden else 4
        system, history = _regress(states), []
        while True:
            filtered, log_likelihood = system.filter(self.values, self.variance)
            history.append(log_likelihood)
            self.tick()
            spent = len(history) == self.iterations
            converged = (spent or len(history) >= patience) and self._is_flat(history)
            if converged or spent:
                return Stage(system, system.smooth(filtered)[0], np.array(history), converged)
            system = update(system, filtered)

    def _regress_on_draws(self, system: LinearSystem, filtered: Gaussians) -> LinearSystem:
        missing = np.isnan(self.values)
        if missing.any():
            # Independent draws across a gap would be far rougher than the record, and swell Q.
            path = system.sample_path(filtered, self.rng)[:, : missing.shape[1]]
            path += np.sqrt(self.variance) * self.rng.standard_normal(path.shape)
            filtered, _ = system.filter(np.where(missing, path, self.values), self.variance)
        return _regress(system.smooth(filtered)[0].sample(self.rng))

    def _is_flat(self, history: list[float]) -> bool:
        window = min(_WINDOW, len(history) // 2)
        if window == 0:
            return False
        gain = np.mean(history[-window:]) - np.mean(history[-2 * window : -window])
        return bool(gain < _TOLERANCE * self.values.size * window / _WINDOW)

    def _improves(self, fewer: Stage, more: Stage) -> bool:
        """Whether the gain exceeds the Bayesian information criterion and the sampling noise."""
        times, observed = self.values.shape
        penalty = observed * np.log(times)  # a latent variable has 2 p identifiable parameters
        before, after = (
            s.history[-min(_WINDOW, (len(s.history) + 1) // 2) :] for s in (fewer, more)
        )
        noise = np.sqrt(before.var() / len(before) + after.var() / len(after))
        return bool(after.mean() - before.mean() > penalty + 3 * noise)


def _bridge_gaps(values: np.ndarray) -> np.ndarray:
    """A first guess of the missing values, linear in time."""
    times = np.arange(len(values))
    columns = [(column, np.isfinite(column)) for column in values.T]
    return np.column_stack(
        [np.interp(times, times[seen], column[seen]) for column, seen in columns]
    )


def _persistent_forcing(states: np.ndarray, system: LinearSystem) -> np.ndarray:
    """The combination of the residuals whose memory Q explains least, with unit variance."""
    residual = states[1:] - states[:-1] @ system.transition.T
    lagged = residual[1:].T @ residual[:-1]
    memory, directions = eigh(lagged + lagged.T, system.noise)
    forcing = residual @ directions[:, np.abs(memory).argmax()]
    return np.append(forcing, 0.0) / max(forcing.std(), _FLOOR)


def _regress(states: np.ndarray, spread: np.ndarray | None = None) -> LinearSystem:
    """Regress each state on the one before. ``spread`` is further rows of [before, after]."""
    times, size = states.shape
    before, after = states[:-1], states[1:]
    if spread is not None:
        before, after = np.r_[before, spread[:, :size]], np.r_[after, spread[:, size:]]
    factor = RidgeFactor.empty(size, size)
    factor.add(before, after)
    weights = factor.solve(_FLOOR * times)
    residual, floor = after - before @ weights, _FLOOR * np.eye(size)
    noise, prior = residual.T @ residual / (times - 1), after.T @ after / (times - 1)
    return LinearSystem(weights.T.copy(), noise + floor, prior + floor)


def _regress_on_moments(system: LinearSystem, filtered: Gaussians) -> LinearSystem:
    smoothed, lagged = system.smooth(filtered)
    total = np.tensordot(np.bincount(smoothed.slot), smoothed.distinct, axes=1)
    first, last = smoothed.distinct[smoothed.slot[[0, -1]]]
    pairs = np.block([[total - last, lagged.T], [lagged, total - first]])
    return _regress(smoothed.mean, square_root(pairs).T)
