"""The components that a linear model works on: standardized values, or their leading EOFs."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse.linalg import svds

from xda.backend._arrays import Array, like
from xda.learn._training_record import Moments
from xda.state._coords import find
from xda.state._layout import Layout

_SHARP = 1e-6  # error variance of an observation with no stated error, relative to its own
_REFILLS = 5  # rounds of filling gaps from the EOFs and finding the EOFs again


@dataclass(frozen=True)
class Components:
    """A state is ``mean + scale * (components * amplitude) @ patterns``, plus a residual.

    ``patterns`` (components, size) are orthonormal; with none, each entry is a component.
    ``residual`` (size,) is the variance that they leave out, in units of ``scale``.
    """

    mean: np.ndarray
    scale: np.ndarray
    patterns: np.ndarray | None = None
    amplitude: np.ndarray | float = 1.0
    residual: np.ndarray | float = 0.0

    @classmethod
    def standardizing(cls, moments: Moments) -> Components:
        """Each entry by itself."""
        return cls(moments.mean, _spread(moments.variance, moments.upper > moments.lower))

    @classmethod
    def of_eofs(
        cls, values: np.ndarray, moments: Moments, layout: Layout, count: int
    ) -> Components:
        """The leading EOFs of ``values`` (T, size), with equal weight per variable and area."""
        scale, varies = 1 / np.sqrt(_area(layout)), moments.upper > moments.lower
        for part in layout.slices.values():
            scale[part] *= _spread(np.mean(moments.variance[part]), varies[part].any())
        values = values[~np.isnan(values).all(axis=1)]
        missing = np.isnan(values)
        anomalies = np.where(missing, 0.0, (values - moments.mean) / scale)
        basis = cls(moments.mean, scale)._fitted(anomalies, missing, count)
        for _ in range(_REFILLS if missing.any() else 0):
            filled = basis._expand(basis._estimate(anomalies, missing)[0])
            basis = basis._fitted(np.where(missing, filled, anomalies), missing, count)
        return basis

    def _fitted(self, anomalies: np.ndarray, missing: np.ndarray, count: int) -> Components:
        if count < min(anomalies.shape) // 2:
            start = np.random.default_rng(0).standard_normal(min(anomalies.shape))
            _, singular, patterns = svds(anomalies, count, v0=start, tol=1e-9)
        else:
            _, singular, patterns = np.linalg.svd(anomalies, full_matrices=False)
        leading = np.argsort(-singular)[:count]
        leading = leading[singular[leading] > 1e-6 * singular.max()]
        patterns = np.ascontiguousarray(patterns[leading])
        amplitude = singular[leading] / np.sqrt(len(anomalies))
        rest = anomalies @ patterns.T @ patterns
        rest -= anomalies
        residual = np.mean(np.square(rest, out=rest), axis=0, where=~missing)
        return replace(self, patterns=patterns, amplitude=amplitude, residual=residual)

    @property
    def size(self) -> int:
        """The number of components."""
        return len(self.mean if self.patterns is None else self.patterns)

    def encode(self, x: Array) -> Array:
        """The components (..., components) of complete states (..., size)."""
        anomalies = (x - like(self.mean, x)) / like(self.scale, x)
        if self.patterns is None:
            return anomalies
        return anomalies @ like(self.patterns.T, x) / like(self.amplitude, x)

    def decode(self, components: Array) -> Array:
        """The states (..., size) that have these components and no residual."""
        anomalies = self._expand(components)
        return like(self.mean, components) + like(self.scale, components) * anomalies

    def _expand(self, components: Array) -> Array:
        if self.patterns is None:
            return components
        return components * like(self.amplitude, components) @ like(self.patterns, components)

    def variance(self, covariance: np.ndarray, left: np.ndarray | float) -> np.ndarray:
        """The variance (size,) of a state with this covariance, and ``left`` of the residual's."""
        if self.patterns is None:
            return self.scale**2 * np.diagonal(covariance)
        loadings = self.patterns.T * self.amplitude
        resolved = np.sum(loadings @ covariance * loadings, axis=1)
        return self.scale**2 * (resolved + left * self.residual)

    def observe(self, values: np.ndarray, error: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The components of ``values`` (T, size) that have gaps, and their error variances.

        ``error`` is the variance of the values, (size,) or (T, size), and zero where unknown.
        """
        error = error / self.scale**2
        if self.patterns is None:
            return self.encode(values), np.where(error > 0, error, _SHARP) + np.zeros(values.shape)
        components, missing = self.encode(values), np.isnan(values)
        error = error @ self.patterns.T**2 / self.amplitude**2
        error = np.where(error > 0, error, _SHARP) + np.zeros(components.shape)
        rows = missing.any(axis=1) & ~missing.all(axis=1)
        if rows.any():
            mean, unknown = self._estimate((values[rows] - self.mean) / self.scale, missing[rows])
            # Take the climatological prior out again, since the filter has a better one.
            known = np.maximum(1 - unknown, _SHARP)
            components[rows] = mean / known
            error[rows] += unknown / known
        return components, error

    def _estimate(self, anomalies: np.ndarray, missing: np.ndarray) -> tuple[np.ndarray, ...]:
        """Mean and variance of the components of each row, given its entries that are present."""
        assert self.patterns is not None
        loadings = self.patterns.T * self.amplitude
        noise = max(float(np.mean(self.residual)), _SHARP)
        whole = np.diag(np.square(self.amplitude) + noise)
        mean = np.where(missing, 0.0, anomalies) @ loadings
        variance = np.empty_like(mean)
        for t, gaps in enumerate(missing):
            inverse = np.linalg.inv(whole - loadings[gaps].T @ loadings[gaps])
            mean[t], variance[t] = inverse @ mean[t], noise * np.diagonal(inverse)
        return mean, variance


def _spread(variance: np.ndarray, varies: np.ndarray | np.bool_) -> np.ndarray:
    return np.where(varies, np.sqrt(variance), 1.0)


def _area(layout: Layout) -> np.ndarray:
    """The cosine of each entry's latitude on a regular grid, and one on any other."""
    area = np.ones(layout.size)
    for name, part in layout.slices.items():
        field = layout.template[name]
        if (lat := find(field, "lat")) in field.dims:
            degrees = field[lat].variable.set_dims(field.sizes).values.flat[layout.cells[name]]
            area[part] = np.maximum(np.cos(np.deg2rad(degrees.astype(float))), 1e-3)
    return area
