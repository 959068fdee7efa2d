"""The diffusion forecast: the shift map of a series, in a basis of smooth functions.

A *window* is a value with its predecessors, ``(delays + 1, size)``, newest first. A density is
held as probabilities on the windows of the record, so the equilibrium density never appears.
"""

from __future__ import annotations

from dataclasses import dataclass, fields
from functools import cached_property

import numpy as np
from scipy import sparse

from xda.learn.diffusion._basis import diffusion_basis
from xda.learn.diffusion._cloud import Cloud


def _cloud_of(points: np.ndarray) -> Cloud:
    """``points``, of which a few stand for any other: 24, or fewer in a short record."""
    return Cloud(points, int(np.clip(np.sqrt(len(points)) / 2.5, 6, 24)))


def on_simplex(values: np.ndarray) -> np.ndarray:
    """The probabilities nearest to ``values (..., count)``.

    A truncated basis leaves ripples far from a density. Clipping would keep their positive half
    and widen the density; lowering all values by one level removes them.
    """
    descending = -np.sort(-values, axis=-1)
    levels = (np.cumsum(descending, axis=-1) - 1) / np.arange(1, values.shape[-1] + 1)
    return np.maximum(values - levels.max(axis=-1, keepdims=True), 0)


@dataclass(frozen=True, eq=False)
class ShiftMap:
    """How the windows of a record follow one another.

    Attributes
    ----------
    windows : (count, delays + 1, size)
    origins : (pairs,)
        The windows whose successor is the next one.
    scale : (size,)
        The unit in which each value enters distances.
    eigenvalues : (modes,)
    basis : (count, modes)
    """

    windows: np.ndarray
    origins: np.ndarray
    scale: np.ndarray
    eigenvalues: np.ndarray
    basis: np.ndarray

    @classmethod
    def fit(
        cls,
        windows: np.ndarray,
        origins: np.ndarray,
        scale: np.ndarray,
        modes: int,
        rng: np.random.Generator,
    ) -> ShiftMap:
        """Learn a basis of up to ``modes`` functions on ``windows``."""
        points = (windows / scale).reshape(len(windows), -1)
        return cls(windows, origins, scale, *diffusion_basis(points, modes, rng))

    @property
    def arrays(self) -> dict[str, np.ndarray]:
        """The arguments that make this map again."""
        return {field.name: getattr(self, field.name) for field in fields(self)}

    @property
    def delays(self) -> int:
        """The number of earlier values in a window."""
        return self.windows.shape[1] - 1

    def _points(self, windows: np.ndarray) -> np.ndarray:
        return (windows / self.scale).reshape(len(windows), -1)

    @cached_property
    def _cloud(self) -> Cloud:
        return _cloud_of(self._points(self.windows[self.origins]))

    @cached_property
    def _matrix(self) -> np.ndarray:
        """``A`` such that ``f(now) @ A`` best predicts ``f(next)``, kept from growing.

        But for the ends of the record, ``A[j, l]`` is the mean of ``f_j(now) f_l(next)``.
        """
        matrix = self._regression(self.basis[self.origins + 1])
        matrix[:, 0] = np.arange(len(matrix)) == 0  # conserves probability
        matrix[1:, 1:] /= np.abs(np.linalg.eigvals(matrix[1:, 1:])).max(initial=1)
        return matrix

    def _regression(self, following: np.ndarray) -> np.ndarray:
        """The coefficients that best predict ``following (pairs, k)`` from the origins."""
        basis = self.basis[self.origins]
        # The cut drops functions that live only on the last windows, which have no successor.
        return np.linalg.lstsq(basis.T @ basis, basis.T @ following, rcond=0.01)[0]

    def project(self, windows: np.ndarray) -> np.ndarray:
        """The coefficients ``(batch, modes)`` of a narrow density around each of ``windows``."""
        return self._weights(windows) @ self.basis

    def _weights(self, windows: np.ndarray) -> sparse.csr_array:
        near = self._cloud.weights(self._points(windows))
        shape = (len(windows), len(self.windows))
        return sparse.csr_array((near.data, self.origins[near.indices], near.indptr), shape)

    def shift(self, coefficients: np.ndarray) -> np.ndarray:
        """The coefficients of densities one step later."""
        return coefficients @ self._matrix

    def mean(self, coefficients: np.ndarray) -> np.ndarray:
        """The mean ``(batch, size)`` of the newest value under each density."""
        return coefficients @ self._newest

    @cached_property
    def _newest(self) -> np.ndarray:
        return self.basis.T @ self.windows[:, 0] / len(self.windows)

    def densities(self, windows: np.ndarray, steps: int) -> np.ndarray:
        """Probabilities ``(steps + 1, count)``, starting from the equal mixture of ``windows``."""
        result = np.empty((steps + 1, len(self.windows)))
        result[0] = self._weights(windows).mean(axis=0)
        coefficients = result[0] @ self.basis
        for step in range(1, steps + 1):
            coefficients = self.shift(coefficients)
            result[step] = on_simplex(self.basis @ coefficients / len(self.windows))
        return result

    @cached_property
    def _successors(self) -> tuple[np.ndarray, np.ndarray]:
        """Each next value's departure from its forecast mean, and both pooled by place."""
        following = self.windows[self.origins + 1, 0]
        centre = following.mean(axis=0)
        mean = centre + (self.basis @ self._regression(following - centre))[self.origins]
        errors = following - mean
        return errors, self._cloud.pooled(np.stack([mean, errors], 1).reshape(len(mean), -1))

    def advance(self, windows: np.ndarray, rng: np.random.Generator | None) -> np.ndarray:
        """A random successor of each of ``windows (batch, delays + 1, size)``.

        The new value is the mean of the diffusion forecast, plus the error that this forecast
        made at a random nearby window of the record (none without ``rng``). A window that is not
        finite gives NaN.
        """
        points = self._points(windows)
        lost = ~(np.abs(points) < 1e100).all(axis=1)
        points[lost] = 0
        (errors, pooled), cloud = self._successors, self._cloud
        places, weights = cloud.near(points)
        value, bias = np.split(np.einsum("bk,bkv->bv", weights, pooled[places]), 2, axis=1)
        if rng is not None:
            error = errors[cloud.draw(places, weights, rng)] - bias
            # Centring on a few neighbours shrinks the variance, as it does in a sample variance.
            kept = np.maximum(1 - cloud.repeat_chance(places, weights), 0.5)
            value = value + error / np.sqrt(kept)[:, None]
        value = np.clip(value, *self._range)
        value[lost] = np.nan
        return np.concatenate([value[:, None], windows[:, :-1]], axis=1)

    @cached_property
    def _range(self) -> tuple[np.ndarray, np.ndarray]:
        return self.windows.min(axis=(0, 1)), self.windows.max(axis=(0, 1))

    def completed(self, windows: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """``windows`` with each NaN drawn from the windows of the record that match the rest."""
        flat, record = windows.reshape(len(windows), -1).copy(), self._points(self.windows)
        patterns, kinds = np.unique(np.isnan(flat), axis=0, return_inverse=True)
        for kind, missing in enumerate(patterns):
            rows = np.flatnonzero(kinds.ravel() == kind)
            if missing.all():
                drawn = rng.integers(len(record), size=rows.size)
            elif missing.any():
                alike = _cloud_of(record[:, ~missing])
                drawn = alike.draw(*alike.near(self._points(windows[rows])[:, ~missing]), rng)
            else:
                continue
            flat[np.ix_(rows, missing)] = self.windows[drawn].reshape(rows.size, -1)[:, missing]
        return flat.reshape(windows.shape)
