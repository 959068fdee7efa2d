"""The built-in ensemble Kalman filters, each as one formula.

This notation serves the whole folder. There are ``k`` members, and ``p`` observations ``y`` with
error variances ``R`` and a localization taper ``rho``.
``Y (p, k)`` holds the anomalies of the members' predictions of them, whose mean is ``ym``::

    S = sqrt(rho / R) Y / sqrt(k - 1)           (p, k)  whitened anomalies
    d = sqrt(rho / R) (y - ym) / sqrt(k - 1)    (p,)    whitened innovations
    C = S^T S                                   (k, k)
    G = (I + C)^-1                              (k, k)  analysis covariance in ensemble space

In every filter, a value of the state with anomalies ``a (k,)`` gains ``d^T S G a`` in its mean,
which is the Kalman gain times the innovations. Filters differ in what becomes of the anomalies.
A *site* is a place whose values, such as the levels of a column, share one taper and so one ``G``.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from xda._warnings import FilterWarning, warn
from xda.backend._arrays import Array, like, namespace, take, to_host

#: The trace of C above which :func:`check_rounding` is worth its cost. A judgement.
ROUNDING_TRACE = 1e10


class Formula(NamedTuple):
    """A filter in which the anomalies ``a`` become ``shrink(G) a``.

    Attributes
    ----------
    shrink : callable
        The matrix function, as it acts on each eigenvalue of ``G``. It gets a NumPy array of values
        in (0, 1], and must leave 1 as it is, for that is a direction that nothing observes.
    perturbed : bool
        Whether the observations are perturbed, which adds ``E^T S G a`` to the anomalies.
        ``E (p, k)`` holds centred standard normal draws over ``sqrt(k - 1)``.
    """

    shrink: Callable[[np.ndarray], np.ndarray]
    perturbed: bool = False


#: The choices of ``method=``. An entry is all that a filter needs: :func:`increments` then serves
#: it on every device. ``_kalman._COMPILED`` and ``_batched._BY_PRODUCTS`` list faster paths.
METHODS = {
    "etkf": Formula(lambda g: g**0.5),  # Hunt et al. (2007)
    "denkf": Formula(lambda g: (1 + g) / 2),  # Sakov and Oke (2008)
    "stochastic": Formula(lambda g: g, perturbed=True),  # Burgers et al. (1998)
}


class WhitenedInnovations(NamedTuple):
    """All that an update needs of the observations, before the taper.

    Attributes
    ----------
    method : str
        A key of ``METHODS``.
    anomalies : (p, k) array
        ``S``. An observation that is not used has zeros.
    innovations : (p,) array
        ``d``.
    perturbations : (p, k) array or None
        ``E``, if the method is perturbed.
    """

    method: str
    anomalies: Array
    innovations: Array
    perturbations: Array | None = None

    @property
    def size(self) -> int:
        """The number of observations."""
        return self.innovations.shape[0]

    def subset(self, rows: np.ndarray) -> WhitenedInnovations:
        """The same for the observations ``rows``."""
        arrays = (a if a is None else take(a, rows, 0) for a in self[1:])
        return WhitenedInnovations(self.method, *arrays)


def increments(method: str, s: Array, d: Array, a: Array) -> Array:
    """The analysis minus the prior at a batch of sites, for any of ``METHODS`` on any device.

    With ``S = U diag(sigma) V^T``, the eigenvalues of ``G`` are ``g = 1 / (1 + sigma^2)`` along
    ``V``, and 1 elsewhere. The SVD never forms ``C``, so it keeps the digits that very sharp
    observations would cost.

    Parameters
    ----------
    method : str
        A key of ``METHODS``.
    s : (sites, p, k) array
        ``S``, tapered.
    d : (sites, p, 1) array
        ``d``, tapered. For a perturbed method, ``E`` follows in ``k`` more columns.
    a : (sites, k, values) array
        The anomalies of the state.

    Returns
    -------
    (sites, k, values) array
    """
    xp, (shrink, perturbed) = namespace(s), METHODS[method]
    transposed = xp.matrix_transpose
    if not abs(shrink(np.ones(1))[0] - 1) < 1e-12:
        raise ValueError(f"The formula of {method!r} must leave the eigenvalue 1 as it is.")
    u, sigma, vt = xp.linalg.svd(s, full_matrices=False)
    g = 1 / (1 + sigma[..., None] ** 2)
    projected = sigma[..., None] * (transposed(u) @ d)  # V^T S^T d
    if xp.any(sigma**2 > ROUNDING_TRACE):
        check_rounding(s, d[..., :1], transposed(vt) @ (g * projected[..., :1]))
    if perturbed:
        projected = projected[..., :1] + projected[..., 1:]
    shrunk = like(shrink(to_host(g)), g)  # on the host, so that a formula may use NumPy
    return transposed((shrunk - 1) * vt + g * projected) @ (vt @ a)


def check_rounding(s: Array, d: Array, weights: Array) -> None:
    """Warn if rounding may move the mean by a thousandth of the spread. ``weights`` is ``G S^T d``.

    As in any least squares, the rounding errors of ``S`` are multiplied by the residual.
    """
    xp = namespace(s)
    size, residual = (xp.max(xp.abs(each), axis=(-2, -1)) for each in (s, d - s @ weights))
    if not float(xp.max(size * residual)) * np.finfo(float).eps < 1e-3:
        warn(
            "Some observations have errors far below the ensemble's spread, and it cannot fit them "
            "all, so rounding may spoil the analysis there. Raise obs_error, or average "
            "observations that lie together with obs.da.thin.",
            FilterWarning,
        )
