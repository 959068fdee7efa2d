"""Linear dynamics by Bayesian regression: on plain lags, on the season and on inputs."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from xda.backend._arrays import Array, like, namespace
from xda.learn._bayesian_ridge import Regression, bayesian_ridge, seasonal_terms
from xda.learn._learned import Drivers
from xda.learn._noise import Noise
from xda.learn.linear._kalman import LinearSystem

_ORDERS = (0, 1, 2, 3, 5, 8, 12, 17, 24, 36)  # numbers of lags to try: about geometric
_BLOCKS = (1, 2, 4, 7, 13, 25)  # the first lag of each group that shares a prior variance
_MOST_TERMS = 160  # of a regression on lags; a judgement that bounds the cost
_WORTH = 3.0  # gain in log marginal likelihood for each output that more terms must bring
_CLEARLY, _LEADS = 0.05, 12  # share of the squared error that lags must save, within these leads
_NEUTRAL = 1.001  # growth below which a mode, such as a tide, is neutral but for chance
_FLOOR = 1e-12  # added to variances, so that none is zero


@dataclass(frozen=True)
class Dynamics:
    """One step of the state ``z``, whose first entries are the components ``c``.

    ``z @ transition.T + (waves x c) @ seasonal + inputs @ response``, plus ``noise``.
    ``seasonal`` has no rows if the dynamics are the same all year.
    """

    transition: np.ndarray
    seasonal: np.ndarray
    response: np.ndarray
    noise: Noise

    def step(self, z: Array, drivers: Drivers) -> Array:
        """The mean of the states one step after ``z (rows, n)``."""
        following = z @ like(self.transition.T, z)
        if len(self.seasonal):
            p = len(self.seasonal) // drivers.waves.shape[1]
            terms = drivers.waves[:, :, None] * z[:, None, :p]
            terms = namespace(z).reshape(terms, (z.shape[0], -1))
            following = following + terms @ like(self.seasonal, z)
        if len(self.response):
            following = following + drivers.inputs @ like(self.response, z)
        return following

    def spread(self, covariance: np.ndarray, waves: np.ndarray) -> np.ndarray:
        """The covariance one step later, at the ``waves (1, w)``."""
        still = Drivers(waves, np.zeros((1, len(self.response))))
        m = self.step(np.eye(len(covariance)), still)
        noise = self.noise.scaled(np.ravel(self.noise.amplitude(waves)))
        return m.T @ covariance @ m + noise.factor.T @ noise.factor + np.diag(noise.rest**2)


@dataclass(frozen=True)
class Steps:
    """The steps from ``rows`` of a series of states ``(times, n)``, and their drivers."""

    states: np.ndarray
    rows: np.ndarray
    drivers: Drivers

    def past(self, lags: int) -> np.ndarray:
        """Each state before its step, and ``lags`` earlier ones; zero before the record."""
        padded = np.r_[np.zeros((lags, self.states.shape[1])), self.states]
        return np.hstack([padded[self.rows + lags - lag] for lag in range(lags + 1)])

    def after(self, first: int) -> Steps:
        """Those from the row ``first`` on."""
        keep = self.rows >= first
        return Steps(self.states, self.rows[keep], self.drivers.at(keep))

    def regress(
        self, terms: np.ndarray, labels: np.ndarray, target: np.ndarray, p: int, seasonal: bool
    ) -> Regression:
        """Regress on ``terms``, then on the first ``p`` times the waves, then on the inputs."""
        waves, inputs = self.drivers
        extra = [seasonal_terms(terms[:, :p], waves if seasonal else waves[:, :0]), inputs]
        first = labels.max() + 1
        # Inputs differ too much to share a prior, unless they are the cells of a field.
        count = inputs.shape[1] // 2
        own = np.tile(np.arange(count) * (count <= 8), 2)
        growth = np.tile(np.eye(len(labels), p, dtype=int), extra[0].shape[1] // p)  # or coupling
        labels = np.c_[labels, first + growth, np.tile(first + 2 + own, (len(labels), 1))]
        return bayesian_ridge(np.hstack([terms, *extra]), target, labels, labels.max() + 1)

    def with_season(
        self, terms: np.ndarray, labels: np.ndarray, target: np.ndarray, p: int
    ) -> tuple[Regression, bool]:
        """The regression with seasonal terms if they are worth having, and whether they are."""
        plain = self.regress(terms, labels, target, p, False)
        if self.drivers.waves.size:
            seasonal = self.regress(terms, labels, target, p, True)
            if np.sum(seasonal.log_marginal - plain.log_marginal) > _WORTH + 0.5 * target.shape[1]:
                return seasonal, True
        return plain, False

    def dynamics(self, transition: np.ndarray, weights: np.ndarray, noise: Noise) -> Dynamics:
        """``transition`` plus the ``weights`` of a regression on the whole state."""
        n, inputs = len(transition), self.drivers.inputs.shape[1]
        weights = np.pad(weights, [(0, 0), (0, n - weights.shape[1])])
        own, seasonal, response = np.split(weights, [n, len(weights) - inputs])
        # In C order, as a loaded model has them, so that the two round alike.
        return Dynamics((transition + own.T).copy(), seasonal.copy(), response.copy(), noise)


@dataclass(frozen=True)
class Candidate:
    """A linear model, with the residuals of its components had each step been left out.

    ``system`` filters a history. It knows no drivers, and counts their effect as noise.
    """

    system: LinearSystem
    dynamics: Dynamics | None
    residuals: np.ndarray
    lags: int | None = None


def _lag_labels(p: int, lags: int) -> np.ndarray:
    """The present is one group. Each block of lags is two: an output's own, and the others'."""
    block = np.repeat(np.searchsorted(_BLOCKS, np.arange(lags + 1), side="right"), p)
    return np.where(block == 0, 0, 2 * block - np.tile(np.eye(p, dtype=int), lags + 1))


def best_lags(steps: Steps, weights: np.ndarray) -> int:
    """The number of lags of greatest marginal likelihood, if they forecast clearly better.

    ``weights (p,)`` say how much the error of each component counts.
    """
    n, p = steps.rows.size, steps.states.shape[1]
    orders = [k for k in _ORDERS if p * (k + 1) <= min(_MOST_TERMS, n / 4) and k <= n / 8] or [0]
    steps = steps.after(steps.rows[0] + orders[-1])
    target, best, lead, misses = steps.states[steps.rows + 1], 0, -np.inf, 0
    fits = {}
    for lags in orders:
        fit = fits[lags] = steps.regress(steps.past(lags), _lag_labels(p, lags), target, p, False)
        if fit.log_marginal.sum() > lead + _WORTH + 0.5 * p:
            best, lead, misses = lags, fit.log_marginal.sum(), 0
        elif (misses := misses + 1) >= 2 and p > 3:  # with few components all are cheap
            break
    if best:
        longer, plain = (_errors_by_lead(steps, fits[k], k) for k in (best, 0))
        if (longer @ weights > (1 - _CLEARLY) * (plain @ weights)).all():
            return 0
    return best


def _errors_by_lead(steps: Steps, fit: Regression, lags: int) -> np.ndarray:
    """The mean squared errors ``(leads, p)`` of a regression without seasonal terms."""
    past, p, weights, errors = steps.past(lags), steps.states.shape[1], fit.weights, []
    inputs = steps.drivers.inputs @ weights[past.shape[1] :]
    for lead in range(min(_LEADS, len(past) // 4)):
        following = past @ weights[: past.shape[1]] + inputs[lead:]
        unbroken = steps.rows[lead:] - steps.rows[: len(past)] == lead
        if not unbroken.any():
            break
        errors.append(np.mean((following - steps.states[steps.rows[lead:] + 1])[unbroken] ** 2, 0))
        past = np.c_[following, past[:, :-p]][:-1]
    # These steps were fitted. Leaving each out says how much that flatters.
    return np.array(errors) * np.mean(fit.residuals**2, axis=0) / (errors[0] + _FLOOR)


def lagged(steps: Steps, lags: int) -> Candidate:
    """The regression on the present and ``lags`` earlier states, which are its latent variables."""
    steps, p = steps.after(steps.rows[0] + lags), steps.states.shape[1]
    terms, target, n = steps.past(lags), steps.states[steps.rows + 1], p * (lags + 1)
    fit, _ = steps.with_season(terms, _lag_labels(p, lags), target, p)
    noise = Noise.of_residuals(fit.residuals, steps.drivers.waves)
    pad = [(0, 0), (0, n - p)]
    noise = Noise(
        np.pad(noise.factor, pad), np.pad(noise.rest, pad[1]), np.pad(noise.seasonal, pad)
    )
    dynamics = steps.dynamics(np.eye(n, k=-p), fit.weights, noise)
    growth = np.abs(np.linalg.eigvals(dynamics.transition)).max()
    if 1 < growth < _NEUTRAL:  # this divides every eigenvalue by the largest
        dynamics.transition[:p] /= (growth + 1e-7) ** np.repeat(np.arange(lags + 1) + 1, p)
    rest = np.pad(target - terms @ fit.weights[:n], pad)
    covariances = (part.T @ part / len(part) + _FLOOR * np.eye(n) for part in (rest, terms))
    return Candidate(LinearSystem(dynamics.transition, *covariances), dynamics, fit.residuals, lags)


def driven(steps: Steps, system: LinearSystem, p: int) -> Candidate:
    """``system`` with what the drivers explain of the surprises in its filtered states."""
    before, n = steps.states[steps.rows], len(system.transition)
    surprise = steps.states[steps.rows + 1] - before @ system.transition.T
    optimism = 1 + (2 * n - p) / max(len(before), 1)  # as for left-out steps, by Akaike's argument
    plain = Candidate(system, None, surprise[:, :p] * optimism)
    if len(before) < 10 or not (steps.drivers.waves.size or steps.drivers.inputs.size):
        return plain
    fit, seasonal = steps.with_season(before, np.zeros((n, n), dtype=int), surprise, p)
    if not (seasonal or steps.drivers.inputs.size):
        return plain
    explained = (surprise.T @ surprise - fit.residuals.T @ fit.residuals) / len(before)
    noise = Noise.of_covariance(system.noise - explained)
    noise = Noise(
        noise.factor, noise.rest, Noise.of_residuals(fit.residuals, steps.drivers.waves).seasonal
    )
    dynamics = steps.dynamics(system.transition, fit.weights, noise)
    return Candidate(system, dynamics, fit.residuals[:, :p] * optimism)
