"""Kalman filter and Rauch-Tung-Striebel smoother of a time-invariant linear system.

    x[t + 1] = M x[t] + noise of covariance Q
    y[t]     = x[t, :p] + independent errors

The covariances do not depend on the observed values and soon stop changing, so each distinct one
is computed and stored once. The recursions are sequential and small, and run on the CPU.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from xda.backend._compile import compiled

_SETTLED = 1e-13  # relative change below which a covariance has reached its steady state


@dataclass(frozen=True)
class Gaussians:
    """One Gaussian per time t: ``mean[t]`` (n,) and covariance ``distinct[slot[t]]`` (n, n)."""

    mean: np.ndarray
    distinct: np.ndarray
    slot: np.ndarray

    @property
    def variance(self) -> np.ndarray:
        """The diagonal of each covariance, (T, n)."""
        return np.maximum(np.diagonal(self.distinct, axis1=1, axis2=2), 0.0)[self.slot]

    def sample(self, rng: np.random.Generator) -> np.ndarray:
        """One draw per time, independent of the other times, (T, n)."""
        noise = rng.standard_normal(self.mean.shape)
        return self.mean + _multiply_each(square_root(self.distinct), self.slot, noise)


@dataclass(frozen=True)
class LinearSystem:
    """The transition M and the covariances of the noise (Q) and of the first state, all (n, n).

    The first state has mean zero.
    """

    transition: np.ndarray
    noise: np.ndarray
    prior: np.ndarray

    def filter(self, values: np.ndarray, variance: np.ndarray) -> tuple[Gaussians, float]:
        """Each state given the observations up to its time, and their log-likelihood.

        ``values`` is (T, p), NaN where not observed. Their error ``variance`` broadcasts to it.
        """
        values = _dense(values)
        variance = _dense(np.where(np.isnan(values), np.inf, variance))
        m, q, prior = map(_dense, (self.transition, self.noise, self.prior))
        mean, distinct, slot, log_likelihood = _forward(m, q, prior, values, variance)
        return Gaussians(mean, distinct, slot), log_likelihood

    def smooth(self, filtered: Gaussians) -> tuple[Gaussians, np.ndarray]:
        """Each state given all observations, and the sum over t of Cov(x[t + 1], x[t])."""
        predicted, gain = self._backward_gain(filtered)
        distinct, slot, lagged = _smooth_covariance(
            filtered.distinct, filtered.slot, predicted, gain
        )
        return Gaussians(self._carry_back(filtered, filtered.mean, gain), distinct, slot), lagged

    def sample_path(self, filtered: Gaussians, rng: np.random.Generator) -> np.ndarray:
        """One draw of the whole series (T, n), given all observations."""
        predicted, gain = self._backward_gain(filtered)
        given_next = filtered.distinct - gain @ predicted @ gain.mT
        distinct = np.concatenate([given_next, filtered.distinct[-1:]])
        slot = np.append(filtered.slot[:-1], len(given_next))
        draws = Gaussians(filtered.mean, distinct, slot).sample(rng)
        return self._carry_back(filtered, draws, gain)

    def _backward_gain(self, filtered: Gaussians) -> tuple[np.ndarray, np.ndarray]:
        """For each distinct P, the next covariance F = M P M' + Q and the gain J = P M' / F."""
        moved = self.transition @ filtered.distinct
        predicted = moved @ self.transition.T + self.noise
        return predicted, _dense(np.linalg.solve(predicted, moved).mT)

    def _carry_back(self, filtered: Gaussians, start: np.ndarray, gain: np.ndarray) -> np.ndarray:
        return _smooth_mean(start, filtered.mean @ self.transition.T, gain, filtered.slot)


def square_root(covariance: np.ndarray) -> np.ndarray:
    """L with L L' = covariance, for a stack of matrices that may be singular."""
    try:
        return np.linalg.cholesky(covariance)
    except np.linalg.LinAlgError:
        values, vectors = np.linalg.eigh(covariance)
        return vectors * np.sqrt(np.maximum(values, 0.0))[..., None, :]


def _dense(array: np.ndarray) -> np.ndarray:
    # One array type, so that each kernel is compiled once.
    return np.require(array, np.float64, ["C", "W"])


@compiled()
def _forward(
    m: np.ndarray, q: np.ndarray, prior: np.ndarray, y: np.ndarray, r: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray, float]:
    (times, p), n = y.shape, len(m)
    mean, slot = np.zeros((times, n)), np.empty(times, np.int64)
    distinct = np.empty((times, n, n))  # pages that are never written take no memory
    gain, spread = np.empty((p, n)), np.empty(p)
    predicted, work = prior.copy(), np.empty((n, n))
    k, settled, log_likelihood = -1, False, 0.0
    for t in range(times):
        for j in range(p):
            settled = settled and r[t, j] == r[t - 1, j]
        if not settled:
            k += 1
            _condition(predicted, r[t], distinct[k], gain, spread)
            following = _sandwich(m, distinct[k], q, work)
            settled, predicted = _same(following, predicted), following
        slot[t] = k
        if t > 0:
            _add_product(m, mean[t - 1], mean[t])
        for j in range(p):
            if r[t, j] < np.inf:
                innovation = y[t, j] - mean[t, j]
                log_likelihood -= 0.5 * (np.log(2 * np.pi * spread[j]) + innovation**2 / spread[j])
                for i in range(n):
                    mean[t, i] += gain[j, i] * innovation
    return mean, distinct[: k + 1], slot, log_likelihood


@compiled()
def _smooth_mean(
    start: np.ndarray, following: np.ndarray, gain: np.ndarray, slot: np.ndarray
) -> np.ndarray:
    """x[t] = start[t] + J[t] (x[t + 1] - following[t]), from the last time back."""
    out, surprise = start.copy(), np.empty(start.shape[1])
    for t in range(len(out) - 2, -1, -1):
        for i in range(len(surprise)):
            surprise[i] = out[t + 1, i] - following[t, i]
        _add_product(gain[slot[t]], surprise, out[t])
    return out


@compiled()
def _smooth_covariance(
    filtered: np.ndarray, filtered_slot: np.ndarray, predicted: np.ndarray, gain: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    times, n = len(filtered_slot), filtered.shape[1]
    distinct, slot = np.empty((times, n, n)), np.zeros(times, np.int64)
    lag, lagged, work = np.empty((n, n)), np.zeros((n, n)), np.empty((n, n))
    _assign(distinct[0], filtered[filtered_slot[-1]])
    k, settled = 0, False
    for t in range(times - 2, -1, -1):
        f = filtered_slot[t]
        if not (settled and f == filtered_slot[t + 1]):
            np.dot(distinct[k], gain[f].T, lag)
            earlier = _sandwich(gain[f], distinct[k] - predicted[f], filtered[f], work)
            settled = _same(earlier, distinct[k])
            k += 1
            _assign(distinct[k], earlier)
        slot[t] = k
        for i in range(n):
            for j in range(n):
                lagged[i, j] += lag[i, j]
    return distinct[: k + 1], slot, lagged


@compiled()
def _condition(
    prior: np.ndarray, r: np.ndarray, out: np.ndarray, gain: np.ndarray, spread: np.ndarray
) -> None:
    """Observe one component after another, which needs no inverse and lets any be missing."""
    _assign(out, prior)
    for j in range(len(r)):
        if r[j] < np.inf:
            spread[j] = out[j, j] + r[j]
            for a in range(len(out)):
                gain[j, a] = out[j, a] / spread[j]
            for a in range(len(out)):
                for b in range(len(out)):
                    out[a, b] -= gain[j, a] * gain[j, b] * spread[j]
            for a in range(len(out)):  # the same, without the cancellation of a sharp observation
                out[a, j] = out[j, a] = gain[j, a] * r[j]


@compiled()
def _sandwich(a: np.ndarray, b: np.ndarray, c: np.ndarray, work: np.ndarray) -> np.ndarray:
    """a b a' + c, exactly symmetric."""
    out = np.dot(np.dot(a, b, work), a.T)
    for i in range(len(out)):
        for j in range(i + 1):
            out[i, j] = out[j, i] = 0.5 * (out[i, j] + out[j, i]) + c[i, j]
    return out


@compiled()
def _same(a: np.ndarray, b: np.ndarray) -> bool:
    for i in range(len(a)):
        for j in range(i + 1):
            if not (a[i, j] - b[i, j]) ** 2 <= _SETTLED**2 * a[i, i] * a[j, j]:
                return False
    return True


@compiled()
def _assign(out: np.ndarray, source: np.ndarray) -> None:
    # Slice assignment takes seconds to compile.
    for i in range(len(out)):
        for j in range(len(out)):
            out[i, j] = source[i, j]


@compiled(inline="always")
def _add_product(matrix: np.ndarray, vector: np.ndarray, out: np.ndarray) -> None:
    for i in range(len(out)):
        total = 0.0
        for j in range(len(vector)):
            total += matrix[i, j] * vector[j]
        out[i] += total


@compiled()
def _multiply_each(matrices: np.ndarray, slot: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    out = np.zeros(vectors.shape)
    for t in range(len(out)):
        _add_product(matrices[slot[t]], vectors[t], out[t])
    return out
