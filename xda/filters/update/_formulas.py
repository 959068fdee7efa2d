"""The built-in updates, as formulas.

With ``k`` members, let ``S (observations, k)`` be the anomalies in observation space and ``d``
the innovations, both divided by the error and by ``sqrt(k - 1)`` and multiplied by the root of
the taper, and let ``G = (I + C)^-1`` with ``C = S^T S``. In every method a value with anomalies
``a (k,)`` gains ``d^T S G a`` in its mean. They differ in what becomes of the anomalies.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from xda._warnings import warn
from xda.backend._arrays import Array, namespace, take

#: Above this trace of C, rounding may show in the analysis, however it is solved.
EXTREME = 1e10


class Formula(NamedTuple):
    """The anomalies become ``shrink(G) a``, plus ``E^T S G a`` if ``perturbed``.

    ``E`` holds centred normal draws over ``sqrt(k - 1)``, the perturbations of the observations.
    """

    shrink: Callable[[Array], Array]
    perturbed: bool = False


METHODS = {
    "etkf": Formula(lambda gain: gain**0.5),  # Hunt et al. (2007)
    "denkf": Formula(lambda gain: (1 + gain) / 2),  # Sakov and Oke (2008)
    "stochastic": Formula(lambda gain: gain, perturbed=True),  # Burgers et al. (1998)
}


class WhitenedInnovations(NamedTuple):
    """``S``, ``d`` and ``E`` before the taper. An unused observation has zeros in ``S``."""

    method: str
    anomalies: Array
    innovations: Array
    perturbations: Array | None = None

    @property
    def size(self) -> int:
        """The number of observations."""
        return self.innovations.shape[0]

    def subset(self, rows: np.ndarray) -> WhitenedInnovations:
        """The evidence of some observations."""
        return WhitenedInnovations(
            self.method, *(a if a is None else take(a, rows, 0) for a in self[1:])
        )


def increments(method: str, s: Array, d: Array, a: Array) -> Array:
    """What a batch of sites adds to its members, ``(sites, k, values)``.

    ``s`` is ``(sites, observations, k)`` and ``a`` is ``(sites, k, values)``. ``d`` has the
    innovations in its first column, and ``E`` in the others. The SVD never forms ``C``, so it
    keeps the digits that very sharp observations would cost.
    """
    xp = namespace(s)
    transposed = xp.matrix_transpose
    u, sigma, vt = xp.linalg.svd(s, full_matrices=False)
    gain, pull = 1 / (1 + sigma[..., None] ** 2), sigma[..., None] * (transposed(u) @ d)
    if xp.any(sigma**2 > EXTREME):
        check_digits(s, d[..., :1], transposed(vt) @ (gain * pull[..., :1]))
    formula = METHODS[method]
    pull = pull[..., :1] + pull[..., 1:] if formula.perturbed else pull
    return transposed((formula.shrink(gain) - 1) * vt + gain * pull) @ (vt @ a)


def check_digits(s: Array, d: Array, weights: Array) -> None:
    """Warn if rounding may move the mean by a thousandth of the spread. ``weights`` is ``G S^T d``.

    As in any least squares, the rounding errors of ``S`` are multiplied by the residual.
    """
    xp = namespace(s)
    size, residual = (xp.max(xp.abs(each), axis=(-2, -1)) for each in (s, d - s @ weights))
    if not float(xp.max(size * residual)) * np.finfo(float).eps < 1e-3:
        warn(
            "Some observations have errors far below the ensemble's spread, and it cannot fit them "
            "all, so rounding may spoil the analysis there. Raise obs_error, or average "
            "observations that lie together with obs.da.thin."
        )
