"""Bayesian ridge regression, with a ridge of its own for each group of terms.

For each output ``y (n,)`` and the terms ``X (n, k)``, the model is ``y = X w + e``. The noise ``e``
has the variance ``s2``, and the weights of group ``g`` the prior variance ``s2 / ridge[g]``. The
ridges maximize the marginal likelihood, by the fixed point of MacKay (1992)::

    A = X'X + diag(ridge)                    w = A^-1 X'y
    gamma[i] = 1 - ridge[i] A^-1[i, i]       (how far the data determine weight i)
    s2 = |y - X w|**2 / (n - sum(gamma))     ridge[g] = s2 sum(gamma[g]) / |w[g]|**2

A group that does not help is shrunk to nothing, so offering one does no harm.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

# Numerical guards, set by judgement.
_ROUNDS = 40  # the most of the fixed point
_OFF = 1e6  # ridge, relative to a term's own sum of squares, at which its group is switched off
_EXACT = 1e-13  # the least ridge, likewise


@dataclass(frozen=True)
class Regression:
    """``targets ~ terms @ weights``.

    Attributes
    ----------
    weights : (terms, outputs) array
    residuals : (n, outputs) array
        Of each row, had it been left out.
    marginal likelihood : (outputs,) array
        The logarithm of the marginal likelihood, up to a constant:
        ``-(n log((|y - X w|**2 + w' diag(ridge) w) / n) + log det A - sum(log ridge)) / 2``.
    """

    weights: np.ndarray
    residuals: np.ndarray
    log_marginal: np.ndarray


def seasonal_terms(x: np.ndarray, waves: np.ndarray) -> np.ndarray:
    """Each column of ``x (n, k)`` times each of ``waves (1 or n, w)``, as ``(n, w k)``."""
    return (waves[:, :, None] * x[:, None, :]).reshape(len(x), -1)


def bayesian_ridge(
    terms: np.ndarray, targets: np.ndarray, labels: np.ndarray, groups: int
) -> Regression:
    """Regress each output on the terms, with the ridges that suit it.

    Parameters
    ----------
    terms : (n, k) array
    targets : (n, outputs) array
    labels : (outputs, k) array of int
        The group of each term, from 0 to ``groups - 1``, or -1 to leave it out of that output.
    """
    (n, k), outputs = terms.shape, targets.shape[1]
    gram, sums = terms.T @ terms, terms.T @ targets
    weights, residuals = np.zeros((k, outputs)), targets.copy()
    log_marginal = np.zeros(outputs)
    for j in range(outputs):
        if not targets[:, j].any():
            continue
        ridges, use = _ridges(gram, sums[:, j], targets[:, j], labels[j], groups)
        penalty = ridges[labels[j, use]]
        matrix = gram[np.ix_(use, use)] + np.diag(penalty)
        inverse, own = np.linalg.inv(matrix), terms[:, use]
        weights[use, j] = w = np.linalg.solve(matrix, sums[use, j])
        rest = targets[:, j] - own @ w
        residuals[:, j] = rest / np.maximum(1 - np.sum(own @ inverse * own, axis=1), 1e-2)
        occam = np.linalg.slogdet(matrix)[1] - np.log(penalty).sum()
        log_marginal[j] = -0.5 * (n * np.log((rest @ rest + penalty @ w**2) / n + 1e-300) + occam)
    return Regression(weights, residuals, log_marginal)


def _ridges(
    gram: np.ndarray, sums: np.ndarray, target: np.ndarray, labels: np.ndarray, groups: int
) -> tuple[np.ndarray, np.ndarray]:
    """Each group's ridge (infinite if off), and the terms in use."""
    n, total = len(target), float(target @ target)
    use = np.flatnonzero((labels >= 0) & (np.diagonal(gram) > 0))
    counts = np.bincount(labels[use], minlength=groups)
    size = np.bincount(labels[use], np.diagonal(gram)[use], groups) / np.maximum(counts, 1)
    ridges = np.where(counts > 0, size / n, np.inf)
    for _ in range(_ROUNDS):
        use = use[np.isfinite(ridges[labels[use]])]
        own, block = labels[use], gram[np.ix_(use, use)]
        inverse = np.linalg.inv(block + np.diag(ridges[own]))
        w = inverse @ sums[use]
        determined = np.clip(1 - ridges[own] * np.diagonal(inverse), 1e-12, 1)
        squares = max(total - 2 * w @ sums[use] + w @ block @ w, 1e-14 * total)
        noise = squares / max(n - determined.sum(), 1.0)
        on, before = np.isfinite(ridges), ridges.copy()
        needed, norms = (np.bincount(own, part, groups)[on] for part in (determined, w**2))
        ridges[on] = np.maximum(noise * needed / (norms + 1e-200), _EXACT * size[on])
        ridges[on & (ridges > _OFF * size)] = np.inf
        # A ridge far above the terms' own size no longer matters, however it still moves.
        moved = np.abs(np.log(ridges[on] / before[on])) > 0.02
        if not (moved & (ridges[on] < 1e2 * size[on])).any():
            break
    ridges[ridges > 1e2 * size] = np.inf
    return ridges, use[np.isfinite(ridges[labels[use]])]
