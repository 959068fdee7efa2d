"""What a closure leaves unexplained, as red noise."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.optimize import nnls

from xda.backend._arrays import Array, like

_LAGS = np.array([1, 2, 3, 4, 6, 8, 12, 16, 24, 32])  # in steps of the record


class RedNoise(NamedTuple):
    """An AR(1) kick at every step, independent between entries. Both arrays are ``(size,)``."""

    deviation: np.ndarray
    persistence: np.ndarray

    def first(self, x: Array, rng: np.random.Generator) -> Array:
        """Kicks for the states ``x``, from the stationary distribution."""
        return like(self.deviation * rng.standard_normal(x.shape), x)

    def following(self, kick: Array, rng: np.random.Generator) -> Array:
        """The kicks one step after ``kick``."""
        kept, fresh = like(self.persistence, kick), like(np.sqrt(1 - self.persistence**2), kick)
        return kept * kick + fresh * self.first(kick, rng)


def fit_kicks(drift: np.ndarray, substeps: int) -> tuple[float, float]:
    """The deviation and persistence of kicks whose running sum is ``drift (times, ...)``.

    The drift is seen every ``substeps`` kicks, with gaps and with independent errors. Those errors
    add the same to its mean square change at every lag, while the share of the kicks grows.
    """
    changes = ((lag, (drift[lag:] - drift[:-lag]) ** 2) for lag in _LAGS)
    squares = {lag: np.nanmean(square) for lag, square in changes if np.any(square > 0)}
    if not squares:
        return 0.0, 0.0
    kicks, seen = substeps * np.array(list(squares)), np.array(list(squares.values()))
    fits = []
    for rho in np.exp(-1 / np.geomspace(0.1, kicks[-1], 50)):
        growth = kicks + 2 * rho * (kicks * (1 - rho) - 1 + rho**kicks) / (1 - rho) ** 2
        design = np.column_stack([growth, np.ones(len(seen))]) / (seen / seen[0])[:, None]
        (variance, _), misfit = nnls(design, np.ones(len(seen)))
        fits.append((misfit, np.sqrt(variance * seen[0]), rho))
    return min(fits)[1:]
