"""The noise that a learned model leaves unexplained, which its members are given."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

# Both are judgements. The first bounds the size of a stored model.
_RANK = 200  # patterns of the covariance that are kept; the rest is independent between cells
_LEAST = 0.1  # of its mean, to which the season may lower a variance


@dataclass(frozen=True)
class Noise:
    """Gaussian noise of covariance ``factor.T @ factor + diag(rest**2)``.

    The variance of each entry is multiplied by ``1 + waves @ seasonal``.

    Attributes
    ----------
    factor : (rank, size) array
    rest : (size,) array
    seasonal : (waves, size) array
        With no rows if the noise is the same all year.
    """

    factor: np.ndarray
    rest: np.ndarray
    seasonal: np.ndarray

    @classmethod
    def of_covariance(cls, covariance: np.ndarray) -> Noise:
        """The noise nearest to ``covariance (size, size)``, which need not be positive definite."""
        scale = np.sqrt(np.abs(np.diagonal(covariance)))
        scale = np.where(scale > 0, scale, 1.0)
        values, vectors = np.linalg.eigh(covariance / np.outer(scale, scale))
        factor = (vectors * np.sqrt(values.clip(0))).T[::-1] * scale
        return cls._truncated(factor, np.sum(factor**2, axis=0))

    @classmethod
    def of_residuals(
        cls, residuals: np.ndarray, waves: np.ndarray, known: np.ndarray | None = None
    ) -> Noise:
        """The noise of ``residuals (n, size)``, which may have NaN, at the ``waves (n, w)``.

        ``known``, a covariance or its diagonal, is the part of them that is not the model's.
        """
        present = ~np.isnan(residuals)
        residuals, count = np.where(present, residuals, 0.0), np.maximum(present.sum(axis=0), 1)
        seasonal = _seasonal(residuals, present, waves)
        noise = cls(np.empty(0), np.empty(0), seasonal)
        scaled = residuals / noise.amplitude(waves) / np.sqrt(count)
        variance = np.sum(scaled**2, axis=0)
        if known is not None and known.ndim == 2:
            noise = cls.of_covariance(scaled.T @ scaled - known)
        elif scaled.shape[1] <= min(len(scaled), 10 * _RANK):
            noise = cls.of_covariance(scaled.T @ scaled - (0 if known is None else np.diag(known)))
        else:  # more cells than times: the patterns come from the times
            unit = scaled / np.where(variance > 0, np.sqrt(variance), 1.0)
            factor = np.linalg.eigh(unit @ unit.T)[1][:, : -_RANK - 1 : -1].T @ scaled
            noise = cls._truncated(factor, variance)
            if known is not None:
                left = np.clip(1 - known / np.where(variance > 0, variance, 1.0), 0, 1)
                noise = noise.scaled(np.sqrt(left))
        return replace(noise, seasonal=seasonal)

    @classmethod
    def _truncated(cls, factor: np.ndarray, variance: np.ndarray) -> Noise:
        factor = np.ascontiguousarray(factor[:_RANK])
        rest = np.sqrt(np.clip(variance - np.sum(factor**2, axis=0), 0, None))
        return cls(factor, rest, np.empty((0, variance.size)))

    @property
    def variance(self) -> np.ndarray:
        """Of each entry, over the year."""
        return np.sum(self.factor**2, axis=0) + self.rest**2

    def scaled(self, by: float | np.ndarray) -> Noise:
        """This noise with its standard deviation multiplied."""
        return replace(self, factor=self.factor * by, rest=self.rest * by)

    def amplitude(self, waves: np.ndarray) -> np.ndarray | float:
        """What the season multiplies the standard deviation by."""
        if not len(self.seasonal):
            return 1.0
        return np.sqrt(np.maximum(1 + waves @ self.seasonal, _LEAST))

    def draw(self, rng: np.random.Generator, rows: int, waves: np.ndarray) -> np.ndarray:
        """``(rows, size)``, at the ``waves (1 or rows, w)``."""
        noise = rng.standard_normal((rows, len(self.factor))) @ self.factor
        if self.rest.any():
            noise += rng.standard_normal(noise.shape) * self.rest
        return noise * self.amplitude(waves)


def _seasonal(residuals: np.ndarray, present: np.ndarray, waves: np.ndarray) -> np.ndarray:
    """How each entry's variance follows the waves, shrunk by how well that is known.

    ``residual**2 / variance - 1`` is regressed on ``waves (n, w)``. The weights ``(w, size)`` of
    each cycle are then multiplied by ``max(0, 1 - 3 chance / amplitude**2)``, in the manner of
    James and Stein. The 3 is a judgement: chance alone exceeds it once in 20 times.
    """
    size, count = residuals.shape[1], np.maximum(present.sum(axis=0), 1)
    if not waves.shape[1]:
        return np.empty((0, size))
    variance = np.sum(residuals**2, axis=0) / count
    excess = (residuals**2 / np.where(variance > 0, variance, 1.0) - 1) * present
    weights = np.linalg.lstsq(waves, excess, rcond=0.1)[0] * len(waves) / count
    chance = 4 * np.sum(excess**2, axis=0) / count**2  # the squared amplitude that noise gives
    power = np.repeat(weights[::2] ** 2 + weights[1::2] ** 2, 2, axis=0)
    weights *= np.clip(1 - 3 * chance / np.maximum(power, 1e-300), 0, 1)
    return np.ascontiguousarray(weights) if weights.any() else np.empty((0, size))
