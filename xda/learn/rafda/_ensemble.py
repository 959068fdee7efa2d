"""RAFDA as published: a stochastic ensemble Kalman filter on the state and the outer weights."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from xda._progress import bar
from xda.filters.update._formulas import increments
from xda.learn._noisy_record import NoisyRecord
from xda.learn._ridge import RidgeFactor
from xda.learn.features._expansion import Expansion, blocks
from xda.learn.features._sampling import tanh_features

# The settings of the paper for Lorenz-63, in the units of a state of unit total variance,
# except that the prior variance of the weights is about ten times theirs.
_INNER, _BIAS, _RIDGE, _PRIOR = 0.075, 4.0, 4e-5, 40.0
_MOST_VALUES = 2**28  # in the ensemble of weights


@dataclass(frozen=True)
class EnsembleFilter:
    """Each member is ``(size, 1 + width)``: for each entry, its value and its row of weights."""

    width: int
    members: int
    inflation: float
    localize: bool

    def fit(
        self,
        record: NoisyRecord,
        scale: np.ndarray,
        rng: np.random.Generator,
        progress: bool | None,
    ) -> Expansion:
        """The next value of ``(state - record.mean) / scale``."""
        y, error = (record.filled - record.mean) / scale, np.sqrt(record.variance) / scale
        size = y.shape[1]
        if self.members * size * self.width > _MOST_VALUES:
            raise ValueError(
                f"{self.members} members with {self.width} weights for each of {size} values take "
                "too much memory. Lower members and width, or use method='smoother'."
            )
        inner = rng.uniform(-_INNER, _INNER, (size, self.width))
        bias = rng.uniform(-_BIAS, _BIAS, self.width)
        z = np.sqrt(_PRIOR) * rng.standard_normal((self.members, size, 1 + self.width))
        z[..., 1:] += _regression(y, record.linked, inner, bias).T - z[..., 1:].mean(axis=0)
        for t in bar(range(len(y)), "filtering", progress):
            if t and record.linked[t - 1]:
                features = np.ascontiguousarray(tanh_features(z[..., 0], inner, bias))
                z[..., 0] = (z[..., 1:] @ features[..., None])[..., 0]
                self._analyse(z, y[t], error[t], rng)
            else:
                spread = np.minimum(error[t], record.scale / scale)
                z[..., 0] = rng.normal(y[t], spread, (self.members, size))
        outer = z[..., 1:].mean(axis=0).T
        return Expansion(np.zeros(size), np.zeros((size, size)), inner, bias, outer)

    def _analyse(
        self, z: np.ndarray, y: np.ndarray, error: np.ndarray, rng: np.random.Generator
    ) -> None:
        if np.isinf(error).all():
            return
        anomalies, root = z - z.mean(axis=0), np.sqrt(self.members - 1)
        if self.inflation != 1:
            z += (self.inflation - 1) * anomalies
            anomalies *= self.inflation
        if not np.abs(z[..., 0]).max() < 1e12:
            raise ValueError("The filter diverged. Lower inflation, or use method='smoother'.")
        s = anomalies[..., 0].T / error[:, None] / root
        draws = rng.standard_normal(s.shape)
        innovation = (y - z[..., 0].mean(axis=0)) / error
        d = np.column_stack([innovation, draws - draws.mean(axis=1, keepdims=True)]) / root
        if self.localize:
            rows = anomalies.swapaxes(0, 1)
            z += increments("stochastic", s[:, None], d[:, None], rows, True).swapaxes(0, 1)
        else:
            flat = anomalies.reshape(self.members, -1)
            z += increments("stochastic", s, d, flat, True).reshape(z.shape)


def _regression(
    y: np.ndarray, linked: np.ndarray, inner: np.ndarray, bias: np.ndarray
) -> np.ndarray:
    """The outer weights that ridge regression gives."""
    factor, starts = RidgeFactor.empty(len(bias), y.shape[1]), np.flatnonzero(linked)
    for rows in blocks(len(starts)):
        factor.add(tanh_features(y[starts[rows]], inner, bias), y[starts[rows] + 1])
    return factor.solve(_RIDGE)
