"""RAFDA by smoothing: Gauss-Newton steps on all states and the weights together.

The model is ``x[t + 1] = persistence * x[t] + basis(x[t], drivers[t]) @ weights + noise``, so with
no weights it decays to the mean. Each step eliminates the states with a banded Cholesky factor and
solves for the weights by conjugate gradients. The variances of the noise and of the weights' prior
move towards the greatest marginal likelihood as it goes.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import fft
from scipy.ndimage import binary_opening
from scipy.sparse.linalg import LinearOperator, cg
from tqdm import tqdm

from xda.learn.features._expansion import Expansion, FeatureBasis, blocks, draw
from xda.learn.rafda._modes import Modes
from xda.learn.rafda._tracking import track
from xda.learn.rafda._trajectory import MisfitCovariance

# All of these are judgements.
_SCALES = (0.08, 0.25, 0.7, 2.0)  # of the inner weights: from nearly polynomial to sharply bent
# The most Gauss-Newton steps: of a trial, of a pass that fills long gaps, and of the last fit.
_ITERATIONS, _FILLING_ITERATIONS, _LAST_ITERATIONS = 16, 6, 4
_LONG_HOLE = 20  # times in a row at which a value is missing
_FAILURES = 3  # steps that lower the marginal likelihood, after which a climb ends
# What a real record's model leaves out is rarely white noise, and features can seem to explain
# some of it. So each weight must add this much to `log_marginal`, or the map stays affine.
_WEIGHT_PENALTY = 3.0
_CUT = 1e-7  # the least relative singular value of a function in the basis
_LEAST_NOISE = 2e-4  # of the error variance; below it the linearization fails
_PROBES = 2  # random vectors that estimate the diagonal of the information matrix
_FASTEST = 20  # the most by which a step of the noise is lengthened
# Smoothed states lie on the attractor and cannot say how a state beside it returns. Plain
# regression on noisy inputs can, so the weights lean this much on it: affine ones, and the rest.
_ANCHOR = (0.02, 0.2)


@dataclass(frozen=True)
class _Anchor:
    """The weights of plain regression, and the precision with which they are held."""

    weights: np.ndarray
    precision: np.ndarray


@dataclass(frozen=True)
class Iterate:
    """States ``(times, modes)``, weights ``(functions, modes)`` and the variances of both."""

    basis: FeatureBasis
    anchor: _Anchor
    states: np.ndarray
    weights: np.ndarray
    noise: np.ndarray
    prior: np.ndarray
    log_marginal: float = -math.inf  # twice the log marginal likelihood, up to a constant
    freedom: float = 0.0  # the effective number of nonlinear weights

    @property
    def penalized(self) -> float:
        """``log_marginal``, less what the nonlinear weights must gain to be believed."""
        return self.log_marginal - _WEIGHT_PENALTY * self.freedom

    def halfway(self, other: Iterate) -> Iterate:
        """The estimate between this one and ``other``."""
        states, weights = (self.states + other.states) / 2, (self.weights + other.weights) / 2
        variances = np.sqrt(self.noise * other.noise), np.sqrt(self.prior * other.prior)
        return Iterate(self.basis, self.anchor, states, weights, *variances)


@dataclass(frozen=True)
class _Problem:
    """A record, the ``drivers (times - 1, k)`` of its steps, and which of those count."""

    modes: Modes
    drivers: np.ndarray
    linked: np.ndarray

    def seen(self, states: np.ndarray, columns: int) -> np.ndarray:
        """What a map with so many inputs takes in at each step."""
        return np.hstack([states[:-1], self.drivers])[:, :columns]


@dataclass(frozen=True)
class _Linearization:
    """The problem near one estimate."""

    estimate: Iterate
    observed: np.ndarray
    seen: np.ndarray  # each state and its drivers
    design: np.ndarray  # the basis at each state
    misfits: np.ndarray
    covariance: MisfitCovariance
    probes: np.ndarray  # draws of the multipliers, whose spectrum is that of C^-1

    @classmethod
    def at(cls, estimate: Iterate, problem: _Problem, normal: np.ndarray) -> _Linearization:
        modes, basis = problem.modes, estimate.basis
        x, y = estimate.states[:-1], modes.observed(estimate.states)
        seen = problem.seen(estimate.states, len(basis.functions.inner))
        design = basis.functions(seen)
        jacobians = basis.combine(estimate.weights).jacobians(seen)[..., : x.shape[1]]
        jacobians = jacobians + np.diag(modes.persistence)
        carried = (jacobians @ (y[:-1] - x)[..., None])[..., 0]
        misfits = y[1:] - modes.persistence * x - design @ estimate.weights - carried
        covariance = MisfitCovariance(jacobians, modes.errors, estimate.noise, problem.linked)
        return cls(estimate, y, seen, design, misfits, covariance, covariance.sample(normal))

    @cached_property
    def information(self) -> np.ndarray:
        """The diagonal of ``design' C^-1 design``, as if C did not change with time."""
        pairs = len(self.design)
        length = fft.next_fast_len(pairs, real=True)
        power = np.abs(fft.rfft(self.design, length, axis=0)) ** 2
        spectrum = np.mean(np.abs(fft.rfft(self.probes, length, axis=1)) ** 2, axis=0)
        return 2 * power.T @ spectrum / (length * pairs)

    def log_marginal(self) -> float:
        """Twice the logarithm of the probability of the record, with the weights integrated out."""
        weights, prior = self.estimate.weights, self.estimate.prior
        fit = np.sum(self.misfits * self.covariance.solve(self.misfits))
        complexity = np.sum(weights**2 / prior + np.log1p(self.information * prior))
        return -(fit + self.covariance.log_determinant + complexity)

    def freedom(self) -> float:
        """The effective number of nonlinear weights."""
        determined = self.information / (self.information + 1 / self.estimate.prior)
        return determined[self.estimate.basis.level > 0].sum()

    def _gradient(self, products: np.ndarray) -> np.ndarray:
        """The gradient of the log-likelihood of the weights.

        Its second term, from the determinant of C, is what frees a noisy system's fit of bias.
        """
        functions, n = self.estimate.basis.functions, products.shape[1]
        bent = sum(
            functions.slopes(self.seen[rows]).T @ products[rows].reshape(-1, n * n)
            for rows in blocks(len(products))
        )
        bent = np.einsum("iw,wij->wj", functions.inner[:n], np.reshape(bent, (-1, n, n)))
        chance = functions.linear[:n].T @ products.sum(axis=0) + functions.outer.T @ bent
        return self.design.T @ self.covariance.solve(self.misfits) - chance

    def _solve(self, gradient: np.ndarray, penalty: np.ndarray, diagonal: np.ndarray) -> np.ndarray:
        """The Gauss-Newton step of the weights, roughly: the next one mends the rest."""
        root = np.sqrt(diagonal)

        def curvature(flat: np.ndarray) -> np.ndarray:
            step = flat.reshape(root.shape) / root
            fit = self.design.T @ self.covariance.solve(self.design @ step)
            return ((fit + penalty * step) / root).ravel()

        operator = LinearOperator((root.size, root.size), curvature, dtype=float)
        step, _ = cg(operator, (gradient / root).ravel(), rtol=0.03, maxiter=20)
        return step.reshape(root.shape) / root

    def improved(self, least_noise: np.ndarray) -> Iterate:
        """The estimate after one step."""
        old, anchor = self.estimate, self.estimate.anchor
        information = self.information + anchor.precision
        expected, products = self.covariance.chance()
        gradient = self._gradient(products) - old.weights / old.prior
        gradient += anchor.precision * (anchor.weights - old.weights)
        step = self._solve(gradient, anchor.precision + 1 / old.prior, information + 1 / old.prior)
        multipliers = self.covariance.solve(self.misfits - self.design @ step)
        states = self.observed + self.covariance.corrections(multipliers)
        surprise = np.sum(multipliers**2, axis=0) / np.sum(expected, axis=0)
        # On the way down the plain fixed-point step is slow, the more so the less of the misfits'
        # variance is noise.
        share = np.clip(old.noise * np.sum(expected, axis=0) / np.count_nonzero(expected, 0), 0, 1)
        power = np.where(surprise < 1, np.clip(0.5 / share, 2, _FASTEST), 1)
        noise = old.noise * np.clip(surprise**power, np.minimum(surprise**2, 0.3).clip(0.1), 10)
        weights, determined = old.weights + step, information / (information + 1 / old.prior)
        prior = old.basis.reestimate(old.prior, weights, determined)
        return Iterate(old.basis, anchor, states, weights, np.maximum(noise, least_noise), prior)


class Smoother:
    """The estimation of a map of ``modes``, with ``width`` features.

    The map always sees the ``inputs (times, k)``, and the ``waves (times, w)`` if they pay.
    """

    def __init__(
        self,
        modes: Modes,
        inputs: np.ndarray,
        waves: np.ndarray,
        width: int,
        rng: np.random.Generator,
        counter: tqdm,
    ) -> None:
        record, n = modes.record, len(modes.patterns)
        early = record.linked & (np.arange(1, len(record.values)) < record.held)
        self._trial = _Problem(modes, np.hstack([inputs, waves])[:-1], early)
        self._inner, self._bias = draw(n, width, 1.0, rng)
        self._normal = rng.standard_normal((_PROBES, len(early), n))  # once, so that steps settle
        drivers = self._trial.drivers.shape[1]
        self._inner = np.r_[self._inner, draw(drivers, width, max(drivers, 2) ** -0.5, rng)[0]]
        self._errors = record.error**2 @ modes.projection**2
        self._always, self._counter = n + inputs.shape[1], counter

    def trial(self) -> Iterate:
        """The estimate without the held-out times. Sharper features are tried while they help."""
        start = None if self._trial.modes.record.observed.all() else self._filled()
        chosen, best = _SCALES[0], self._attempt(_SCALES[0], start, -math.inf)
        for scale in _SCALES[1:]:
            sharper = self._attempt(scale, best, best.log_marginal)
            if sharper.log_marginal <= best.log_marginal:
                break
            chosen, best = scale, sharper
        if len(self._inner) > self._always:
            seasonal = self._attempt(chosen, best, best.log_marginal, seasonal=True)
            best = max(best, seasonal, key=lambda estimate: estimate.penalized)
        affine = self._attempt(0.0, start, best.penalized)
        best = affine if affine.log_marginal > best.penalized else best
        if best.log_marginal == -math.inf:
            raise ValueError(
                "The smoother broke down. Check that obs_error is not far too small, and that "
                "the record has no wild values."
            )
        return best

    def completed(self, trial: Iterate, analyses: np.ndarray) -> Iterate:
        """``trial`` after it has also learned from the held-out times, with their ``analyses``."""
        record = self._trial.modes.record
        late = (np.arange(len(analyses)) >= record.held) & np.isfinite(analyses).all(axis=1)
        estimate = replace(trial, states=np.where(late[:, None], analyses, trial.states))
        whole = replace(self._trial, linked=record.linked)
        best, peak = trial, -math.inf
        for left in reversed(range(_LAST_ITERATIONS)):
            near, log_marginal = self._linearized(whole, estimate)
            # The marginal likelihood counts the weights as independent, which charges a model of
            # little noise too much. So these last steps stand unless they lose more than that.
            if near is None or not log_marginal > peak - trial.freedom:
                break
            best, peak = replace(estimate, freedom=near.freedom()), max(peak, log_marginal)
            estimate = near.improved(_LEAST_NOISE * self._errors) if left else best
            del near
        return best

    def step(self, estimate: Iterate) -> Expansion:
        """From the amplitudes and the drivers to the next amplitudes."""
        change = estimate.basis.combine(estimate.weights)
        damped = np.eye(*change.linear.shape) * self._trial.modes.persistence
        return change._replace(linear=change.linear + damped)

    def _filled(self) -> Iterate:
        """A rough estimate, whose states replace the interpolated values.

        Across a long hole in a variable, interpolation is too far off for Gauss-Newton steps to
        mend. So the map is learned elsewhere, and a filter follows it through the hole.
        """
        problem, modes = self._trial, self._trial.modes
        holes = binary_opening(~modes.record.observed, np.ones((_LONG_HOLE, 1))).any(axis=1)
        elsewhere = problem.linked & ~holes[:-1] & ~holes[1:]
        if skipped := holes.any() and elsewhere.sum() >= problem.linked.sum() / 3:
            problem = replace(problem, linked=elsewhere)
        first = self._first(problem, _SCALES[1] * self._inner[: self._always], self._bias, None)
        rough = self._climb(problem, first, -math.inf, _FILLING_ITERATIONS)
        if not skipped:
            return rough
        drivers = problem.drivers[:, : self._always - len(rough.noise)]
        path = track(modes, self.step(rough), rough.noise, drivers, modes.record.runs)
        return replace(rough, states=np.where(holes[:, None], path.analyses, rough.states))

    def _attempt(
        self, scale: float, start: Iterate | None, rival: float, *, seasonal: bool = False
    ) -> Iterate:
        """The best estimate with features of one scale."""
        inner = self._inner if seasonal else self._inner[: self._always]
        kept = slice(None if scale else 1)  # at scale zero every feature is constant
        first = self._first(self._trial, scale * inner[:, kept], self._bias[kept], start)
        return self._climb(self._trial, first, rival, _ITERATIONS)

    def _climb(self, problem: _Problem, trial: Iterate, rival: float, iterations: int) -> Iterate:
        """The best estimate from ``trial`` on, unless it cannot catch up with a rival."""
        best, failures = replace(trial, log_marginal=-math.inf), 0
        for left in reversed(range(iterations)):
            near, log_marginal = self._linearized(problem, trial)
            if near is None or not log_marginal > best.log_marginal:
                del near
                trial, failures = best.halfway(trial), failures + 1
                if failures == _FAILURES:
                    break
                continue
            gain = log_marginal - best.log_marginal
            best = replace(trial, log_marginal=log_marginal, freedom=near.freedom())
            if not left or gain < 1 or log_marginal + 3 * gain < rival:
                break
            trial = near.improved(_LEAST_NOISE * self._errors)
            del near  # so that two are never in memory
        return best

    def _linearized(
        self, problem: _Problem, estimate: Iterate
    ) -> tuple[_Linearization | None, float]:
        """The problem near ``estimate`` and its ``log_marginal``, or None if that breaks down."""
        self._counter.update()
        try:
            near = _Linearization.at(estimate, problem, self._normal)
            return near, near.log_marginal()
        except np.linalg.LinAlgError:
            return None, -math.inf

    def _first(
        self, problem: _Problem, inner: np.ndarray, bias: np.ndarray, start: Iterate | None
    ) -> Iterate:
        """Weights from plain regression, with the states and the noise of ``start``."""
        modes, linked = problem.modes, problem.linked
        x = modes.first_guess() if start is None else start.states
        y = modes.observed(x)
        inputs = problem.seen(y, len(inner))[linked]
        change = (y[1:] - modes.persistence * y[:-1])[linked]
        basis = FeatureBasis.of(inputs, inner, bias, _CUT)
        design, pairs = basis.functions(inputs), len(change)
        plain = design.T @ change / pairs
        squares = np.sum((change - design @ plain) ** 2, axis=0)
        unexplained = np.maximum(squares / max(pairs - len(plain), 1), self._errors)
        prior = basis.strength[:, None] * np.maximum(np.mean(change**2, axis=0), self._errors)
        weights = plain * prior / (prior + unexplained / pairs)
        anchor = _Anchor(plain, np.where(basis.level[:, None] == 0, *_ANCHOR) * pairs / unexplained)
        noise = unexplained - 2 * self._errors if start is None else start.noise
        noise = np.maximum(noise, 0.3 * self._errors if start is None else 0)
        return Iterate(basis, anchor, x, weights, noise, prior)
