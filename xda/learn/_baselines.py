"""Climatology, damped persistence and an autoregression, each of one cell at a time."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.linalg import solve_triangular

MOST_LAGS = 24


@dataclass(frozen=True)
class Baselines:
    """The three simple forecasts of some cells.

    Attributes
    ----------
    mean, damping : (cells,) arrays
        The climatology, and the correlation from one step to the next.
    weights : (lags, cells) array
        Of the autoregression, newest first. Each cell has the order with the best AIC.
    """

    mean: np.ndarray
    damping: np.ndarray
    weights: np.ndarray

    @classmethod
    def fit(cls, past: np.ndarray, following: np.ndarray, mean: np.ndarray) -> Baselines:
        """From ``past (lags, n, cells)``, newest first, and ``following (n, cells)`` with NaN."""
        lags, _, cells = past.shape
        damping, weights = np.zeros(cells), np.zeros((lags, cells))
        for cell in range(cells):
            table = np.r_[past[:, :, cell], following[None, :, cell]] - mean[cell]
            table = table[:, ~np.isnan(table[-1])]
            gram, n = table @ table.T, table.shape[1]
            if n < 3 or not gram[0, 0] * gram[-1, -1] > 0:
                continue
            damping[cell] = gram[0, -1] / np.sqrt(gram[0, 0] * gram[-1, -1])
            # The last row of one Cholesky factor holds the residual of every order.
            root = np.linalg.cholesky(gram + 1e-11 * np.trace(gram) * np.eye(lags + 1))
            squares = np.cumsum(root[-1, ::-1] ** 2)[::-1]
            aic = n * np.log(squares) + 2 * np.arange(lags + 1)
            if order := int(aic[: max(2, n // 10 + 1)].argmin()):
                weights[:order, cell] = solve_triangular(root[:order, :order].T, root[-1, :order])
        return cls(mean, damping, weights)

    def forecasts(self, past: np.ndarray) -> Iterator[np.ndarray]:
        """From ``past (lags, starts, cells)``, all three ``(3, starts, cells)`` at each step."""
        past = past - self.mean
        damped = past[0]
        while True:
            damped = damped * self.damping
            step = np.einsum("lsc,lc->sc", past, self.weights).clip(-1e100, 1e100)
            past = np.concatenate([step[None], past[:-1]])
            yield self.mean + np.stack([np.zeros_like(step), damped, step])
