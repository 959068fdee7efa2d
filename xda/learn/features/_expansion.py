"""An affine map plus random features, and an orthonormal basis in which to estimate one."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from xda.backend._arrays import Array, like, on_host
from xda.learn._ridge import RidgeFactor
from xda.learn.features._map import Unit
from xda.learn.features._sampling import tanh_features

_BIAS = 1.5  # biases up to here give tanh even and odd terms of every order
_BLOCK = 2048  # rows of features held at once
_LEVELS_PER_DECADE = 2  # groups that share a prior, per factor of 10 in singular value


def draw(inputs: int, width: int, scale: float, rng: np.random.Generator) -> tuple[Array, Array]:
    """Normal inner weights ``(inputs, width)`` of deviation ``scale``, and uniform biases."""
    return scale * rng.standard_normal((inputs, width)), rng.uniform(-_BIAS, _BIAS, width)


def blocks(rows: int) -> list[slice]:
    """``rows`` in pieces whose features take little memory."""
    return [slice(i, i + _BLOCK) for i in range(0, rows, _BLOCK)]


class Expansion(NamedTuple):
    """``constant + x @ linear + tanh(x @ inner + bias) @ outer``."""

    constant: Array
    linear: Array
    inner: Array
    bias: Array
    outer: Array

    def __call__(self, x: Array) -> Array:
        constant, linear, *unit = self if on_host(x) else (like(part, x) for part in self)
        return constant + x @ linear + Unit(*unit)(x)

    def contiguous(self) -> Expansion:
        """With arrays in the order that a file has, so that a loaded copy rounds alike."""
        return Expansion(*map(np.ascontiguousarray, self))

    def slopes(self, x: np.ndarray) -> np.ndarray:
        """The derivative of each tanh at ``x (rows, inputs)``."""
        return 1 - tanh_features(x, self.inner, self.bias) ** 2

    def jacobians(self, x: np.ndarray) -> np.ndarray:
        """The derivatives ``(rows, outputs, inputs)`` at ``x (rows, inputs)``."""
        products = (self.outer[:, :, None] * self.inner.T[:, None, :]).reshape(len(self.bias), -1)
        flat = np.concatenate([self.slopes(x[rows]) @ products for rows in blocks(len(x))])
        return flat.reshape(len(x), *self.linear.T.shape) + self.linear.T


@dataclass(frozen=True)
class FeatureBasis:
    """Functions that are orthonormal over some data: affine ones, then ever finer features.

    Random features are nearly collinear. Their singular directions sort them roughly by
    polynomial degree, so one prior variance per *level* of singular value lets the data say how
    much detail they support.

    Attributes
    ----------
    functions : Expansion
        With one output per function.
    strength : (functions,) array
        The squared singular value relative to the greatest; 1 for the affine functions.
    level : (functions,) array
        0 for the affine functions.
    """

    functions: Expansion
    strength: np.ndarray
    level: np.ndarray

    @classmethod
    def of(
        cls, x: np.ndarray, inner: np.ndarray, bias: np.ndarray, cut: float, most: int | None = None
    ) -> FeatureBasis:
        """The basis over ``x (rows, inputs)``, down to relative singular values of ``cut``."""
        k = 1 + x.shape[1]
        factor = RidgeFactor.empty(k + len(bias), 1)
        for part in (x[rows] for rows in blocks(len(x))):
            ones = np.ones((len(part), 1))
            factor.add(np.hstack([ones, part, tanh_features(part, inner, bias)]), ones)
        r = factor.triangle / np.sqrt(len(x))
        _, sigma, vt = np.linalg.svd(r[k:, k:])
        sigma = sigma[sigma > max(cut * sigma[0], 1e-11)][:most]  # the second is rounding
        fine = vt[: len(sigma)].T / sigma
        whiten = np.linalg.pinv(r[:k, :k], rtol=1e-8)  # an input may be constant
        affine = np.hstack([whiten, -whiten @ r[:k, k:] @ fine])
        outer = np.hstack([np.zeros((len(bias), k)), fine])
        relative = sigma / sigma[:1]
        level = 1 - np.ceil(_LEVELS_PER_DECADE * np.log10(relative)).astype(int)
        functions = Expansion(affine[0], affine[1:], inner, bias, outer)
        return cls(functions, np.r_[np.ones(k), relative**2], np.r_[np.zeros(k, int), level])

    def combine(self, weights: np.ndarray) -> Expansion:
        """The sum of the functions times ``weights (functions, outputs)``."""
        constant, linear, inner, bias, outer = self.functions
        return Expansion(constant @ weights, linear @ weights, inner, bias, outer @ weights)

    def reestimate(self, prior: Array, weights: Array, determined: Array) -> np.ndarray:
        """The ``prior`` variances after one step up the marginal likelihood (MacKay 1992).

        ``determined`` is the share of each weight's prior variance that the data removed. All are
        ``(functions, outputs)``.
        """
        together = (self.level[:, None] == np.unique(self.level)).astype(float)
        ratio = (together.T @ (weights**2 / prior) + 0.5) / (together.T @ determined + 0.5)
        return prior * np.clip(together @ ratio, 0.1, 10)
