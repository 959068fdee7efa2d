"""RAFDA by smoothing: Gauss-Newton steps on all states and the weights together.

The model is ``x[t + 1] = x[t] + basis(x[t]) @ weights + noise``. Each step eliminates the states
with a banded Cholesky factor and solves for the weights by conjugate gradients. The variances of
the noise and of the weights' prior move towards the greatest evidence as it goes.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import fft
from scipy.sparse.linalg import LinearOperator, cg
from tqdm import tqdm

from xda._progress import bar
from xda.learn.features._expansion import Expansion, FeatureBasis, blocks, draw
from xda.learn.rafda._modes import Modes
from xda.learn.rafda._trajectory import MisfitCovariance

_SCALES = (0.08, 0.25, 0.7, 2.0)  # of the inner weights: from nearly polynomial to sharply bent
_ITERATIONS, _FILLING_ITERATIONS = 16, 6
_FAILURES = 3  # steps that lower the evidence, after which a climb ends
# What a real record's model leaves out is rarely white noise, and features can seem to explain
# some of it. So they must gain this much evidence per weight, or the map stays affine.
_PROOF = 3.0
_CUT = 1e-7
_LEAST_NOISE = 2e-4  # of the error variance; below it the linearization fails
_PROBES = 2
# Smoothed states lie on the attractor and cannot say how a state beside it returns. Plain
# regression on noisy inputs can, so the weights lean this much on it: affine ones, and the rest.
_ANCHOR = (0.02, 0.2)


@dataclass(frozen=True)
class Iterate:
    """States ``(times, modes)``, weights ``(functions, modes)`` and the variances of both."""

    basis: FeatureBasis
    states: np.ndarray
    weights: np.ndarray
    noise: np.ndarray
    prior: np.ndarray
    evidence: float = -math.inf  # twice its logarithm, up to a constant
    freedom: float = 0.0  # the effective number of nonlinear weights

    def halfway(self, other: Iterate) -> Iterate:
        """The estimate between this one and ``other``."""
        states, weights = (self.states + other.states) / 2, (self.weights + other.weights) / 2
        variances = np.sqrt(self.noise * other.noise), np.sqrt(self.prior * other.prior)
        return Iterate(self.basis, states, weights, *variances)


@dataclass(frozen=True)
class _Anchor:
    """The weights of plain regression, and the precision with which they are held."""

    weights: np.ndarray
    precision: np.ndarray


@dataclass(frozen=True)
class _Linearization:
    """The problem near one estimate."""

    estimate: Iterate
    observed: np.ndarray
    design: np.ndarray  # the basis at each state
    misfits: np.ndarray
    covariance: MisfitCovariance
    probes: np.ndarray  # draws of the multipliers, whose spectrum is that of C^-1

    @classmethod
    def at(cls, estimate: Iterate, modes: Modes, normal: np.ndarray) -> _Linearization:
        x, y = estimate.states[:-1], modes.observed(estimate.states)
        design = estimate.basis.functions(x)
        jacobians = estimate.basis.combine(estimate.weights).jacobians(x) + np.eye(x.shape[1])
        carried = (jacobians @ (y[:-1] - x)[..., None])[..., 0]
        misfits = y[1:] - x - design @ estimate.weights - carried
        covariance = MisfitCovariance(jacobians, modes.errors, estimate.noise, modes.record.linked)
        return cls(estimate, y, design, misfits, covariance, covariance.sample(normal))

    @cached_property
    def information(self) -> np.ndarray:
        """The diagonal of ``design' C^-1 design``, as if C did not change with time."""
        pairs = len(self.design)
        length = fft.next_fast_len(pairs, real=True)
        power = np.abs(fft.rfft(self.design, length, axis=0)) ** 2
        spectrum = np.mean(np.abs(fft.rfft(self.probes, length, axis=1)) ** 2, axis=0)
        return 2 * power.T @ spectrum / (length * pairs)

    def evidence(self) -> float:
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
        functions, x = self.estimate.basis.functions, self.estimate.states[:-1]
        bent = sum(
            functions.slopes(x[rows]).T @ products[rows].reshape(-1, x.shape[1] ** 2)
            for rows in blocks(len(x))
        )
        bent = np.einsum("iw,wij->wj", functions.inner, np.reshape(bent, (-1, *products.shape[1:])))
        chance = functions.linear.T @ products.sum(axis=0) + functions.outer.T @ bent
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

    def improved(self, anchor: _Anchor, least_noise: np.ndarray) -> Iterate:
        """The estimate after one step."""
        old, information = self.estimate, self.information + anchor.precision
        expected, products = self.covariance.chance()
        gradient = self._gradient(products) - old.weights / old.prior
        gradient += anchor.precision * (anchor.weights - old.weights)
        step = self._solve(gradient, anchor.precision + 1 / old.prior, information + 1 / old.prior)
        multipliers = self.covariance.solve(self.misfits - self.design @ step)
        states = self.observed + self.covariance.corrections(multipliers)
        surprise = np.sum(multipliers**2, axis=0) / np.sum(expected, axis=0)
        # Squared on the way down, where the plain fixed-point step is slow.
        noise = old.noise * np.clip(np.minimum(surprise, surprise**2), 0.1, 10)
        weights, determined = old.weights + step, information / (information + 1 / old.prior)
        prior = old.basis.reestimate(old.prior, weights, determined)
        return Iterate(old.basis, states, weights, np.maximum(noise, least_noise), prior)


class Smoother:
    """The estimation of a map of ``modes``, with ``width`` features."""

    def __init__(self, modes: Modes, width: int, rng: np.random.Generator) -> None:
        self._modes, self._linked = modes, modes.record.linked
        shape = len(self._linked), len(modes.patterns)
        self._inner, self._bias = draw(shape[1], width, 1.0, rng)
        self._normal = rng.standard_normal((_PROBES, *shape))  # drawn once, so that steps settle
        self._errors = modes.record.error**2 @ modes.projection**2

    def fit(self, progress: bool | None) -> Expansion:
        """The change over one step. Sharper features are tried for as long as they do better."""
        with bar(None, "smoothing", progress) as counter:
            start = None
            if not self._modes.record.observed.all():  # first replace the interpolated values
                start = self._climb(_SCALES[1], None, -math.inf, counter, _FILLING_ITERATIONS)
            best = self._climb(_SCALES[0], start, -math.inf, counter)
            for scale in _SCALES[1:]:
                sharper = self._climb(scale, best, best.evidence, counter)
                if sharper.evidence <= best.evidence:
                    break
                best = sharper
            needed = best.evidence - _PROOF * best.freedom
            affine = self._climb(0.0, start, needed, counter)
            best = affine if affine.evidence > needed else best
        if best.evidence == -math.inf:
            raise ValueError(
                "The smoother broke down. Check that obs_error is not far too small, and that "
                "the record has no wild values."
            )
        return best.basis.combine(best.weights)

    def _climb(
        self,
        scale: float,
        start: Iterate | None,
        rival: float,
        counter: tqdm,
        iterations: int = _ITERATIONS,
    ) -> Iterate:
        """The best estimate with features of one scale, unless it cannot catch up with a rival."""
        trial, anchor = self._first(scale, start)
        best, failures = trial, 0
        for left in reversed(range(iterations)):
            counter.update()
            try:
                near = _Linearization.at(trial, self._modes, self._normal)
                evidence = near.evidence()
            except np.linalg.LinAlgError:
                evidence = -math.inf
            if not evidence > best.evidence:
                trial, failures = best.halfway(trial), failures + 1
                if failures == _FAILURES:
                    break
                continue
            gain = evidence - best.evidence
            best = replace(trial, evidence=evidence, freedom=near.freedom())
            if not left or gain < 1 or evidence + 3 * gain < rival:
                break
            trial = near.improved(anchor, _LEAST_NOISE * self._errors)
            del near  # so that two are never in memory
        return best

    def _first(self, scale: float, start: Iterate | None) -> tuple[Iterate, _Anchor]:
        """Weights from plain regression, with the states and the noise of ``start``."""
        x = self._modes.first_guess() if start is None else start.states
        y = self._modes.observed(x)
        inputs, change = y[:-1][self._linked], np.diff(y, axis=0)[self._linked]
        kept = slice(None if scale else 1)  # at scale zero every feature is constant
        basis = FeatureBasis.of(inputs, scale * self._inner[:, kept], self._bias[kept], _CUT)
        design, pairs = basis.functions(inputs), len(change)
        plain = design.T @ change / pairs
        squares = np.sum((change - design @ plain) ** 2, axis=0)
        unexplained = np.maximum(squares / max(pairs - len(plain), 1), self._errors)
        prior = basis.strength[:, None] * np.maximum(np.mean(change**2, axis=0), self._errors)
        weights = plain * prior / (prior + unexplained / pairs)
        anchor = _Anchor(plain, np.where(basis.level[:, None] == 0, *_ANCHOR) * pairs / unexplained)
        noise = unexplained - 2 * self._errors if start is None else start.noise
        noise = np.maximum(noise, 0.3 * self._errors if start is None else 0)
        return Iterate(basis, x, weights, noise, prior), anchor
