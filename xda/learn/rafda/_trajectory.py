"""The smoother of a whole record, linearized about a trajectory, as one banded system.

    x[t + 1] = J[t] x[t] + c[t] + noise of variances Q,     y[t] = x[t] + error of covariance R[t]

The misfits e[t] = y[t + 1] - J[t] y[t] - c[t] have a block tridiagonal covariance C. With the
multipliers C^-1 e known, the smoothed states and the likelihood follow at no further cost.
"""

from __future__ import annotations

import numpy as np
from numpy.lib.stride_tricks import as_strided
from scipy.linalg import cho_solve_banded, cholesky_banded
from scipy.linalg.lapack import dtbtrs


def _band(rows: np.ndarray) -> np.ndarray:
    """A view of ``rows (blocks, n, 3 n)`` in which each row starts at its diagonal entry."""
    (blocks, n, _), (block, row, item) = rows.shape, rows.strides
    return as_strided(rows, (blocks, n, 2 * n), (block, row + item, item))


class MisfitCovariance:
    """C, factorized.

    Parameters
    ----------
    jacobians : (T - 1, n, n) array
    errors : (T, n, n) array
        R.
    noise : (n,) array
        Q.
    linked : (T - 1,) array of bool
        False where a time does not follow from the one before. Misfits there count for nothing.
    """

    def __init__(
        self, jacobians: np.ndarray, errors: np.ndarray, noise: np.ndarray, linked: np.ndarray
    ) -> None:
        self._jacobians, self._errors, self._linked = jacobians, errors, linked[:, None]
        pairs, n = len(linked), len(noise)
        carried = jacobians @ errors[:-1]
        rows = np.zeros((pairs, n, 3 * n))  # of C, from its diagonal block on
        rows[:, :, :n] = carried @ jacobians.mT + errors[1:] + np.diag(noise)
        rows[:-1, :, n : 2 * n] = -carried[1:].mT
        rows[:-1][~linked[1:], :, n:] = 0
        rows[~linked] = np.eye(n, 3 * n)
        band = _band(rows).reshape(-1, 2 * n)
        self._factor = cholesky_banded(band.T, overwrite_ab=True, lower=True, check_finite=False)

    @property
    def log_determinant(self) -> float:
        """The logarithm of the determinant of C."""
        return 2 * np.log(self._factor[0]).sum()

    def solve(self, misfits: np.ndarray) -> np.ndarray:
        """The multipliers ``C^-1 misfits``, ``(T - 1, n)``."""
        flat = (misfits * self._linked).ravel()
        solved = cho_solve_banded((self._factor, True), flat, overwrite_b=True, check_finite=False)
        return solved.reshape(misfits.shape)

    def sample(self, normal: np.ndarray) -> np.ndarray:
        """Multipliers as chance alone would make them, from ``normal (draws, T - 1, n)``."""
        solved, _ = dtbtrs(self._factor, normal.reshape(len(normal), -1).T, "L", "T")
        return solved.T.reshape(normal.shape) * self._linked

    def corrections(self, multipliers: np.ndarray) -> np.ndarray:
        """What the smoother adds to the observations, ``(T, n)``."""
        force = np.zeros(self._errors.shape[:2])
        force[:-1] = (multipliers[:, None] @ self._jacobians)[:, 0]
        force[1:] -= multipliers
        return (self._errors @ force[..., None])[..., 0]

    def chance(self) -> tuple[np.ndarray, np.ndarray]:
        """What chance alone gives at each time, from the blocks of ``C^-1`` by its diagonal.

        These are the variances of the multipliers ``(T - 1, n)``, and the covariances
        ``(T - 1, n, n)`` of the corrections with them.
        """
        pairs, n, _ = self._jacobians.shape
        upper = np.zeros((pairs, n, 3 * n))
        _band(upper)[...] = self._factor.T.reshape(pairs, n, 2 * n)
        inverse = np.linalg.inv(upper[:, :, :n])
        gain, own = inverse @ upper[:, :, n : 2 * n], inverse @ inverse.mT
        del upper, inverse
        own *= self._linked[..., None]
        earlier = np.zeros_like(own)  # minus the block above each diagonal one
        for t in range(pairs - 1, 0, -1):
            own[t - 1] += np.dot(np.dot(gain[t - 1], own[t], earlier[t]), gain[t - 1].T)
        products = self._errors[:-1] @ (self._jacobians.mT @ own + earlier)
        return np.einsum("tii->ti", own), products
