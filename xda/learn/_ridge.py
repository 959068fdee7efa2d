"""Ridge regression by a streamed QR factorization.

The normal equations square the condition number of the features and so lose half the digits.
A triangular factor keeps them, takes the same memory, and serves every ridge value.
"""

from __future__ import annotations

import ctypes
import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from array_api_compat import array_namespace, device
from numba.extending import get_cython_function_address
from scipy.linalg import solve_triangular

from xda.backend._arrays import Array


@dataclass
class RidgeFactor:
    """All that ``min |X W - Y|^2 + ridge |W|^2`` needs of the rows seen so far.

    With ``X = Q R``, ``triangle`` is ``R`` (features, features), ``projected`` is ``Q^T Y``
    (features, targets), and ``unexplained`` (targets,) is the sum of squares of the rest of ``Y``.

    Examples
    --------
    >>> import numpy as np
    >>> x = np.random.default_rng(0).normal(size=(50, 2))
    >>> factor = RidgeFactor.empty(features=2, targets=1)
    >>> for block in np.split(x, 5):
    ...     factor.add(block, block @ [[2.0], [-3.0]])
    >>> factor.solve(ridge=1e-12).round(6).ravel()
    array([ 2., -3.])
    """

    triangle: Array
    projected: Array
    unexplained: Array
    rows: int = 0

    @classmethod
    def empty(cls, features: int, targets: int, like: Array = None) -> RidgeFactor:
        """The factor of no rows, in float64 on the device of ``like`` (the host by default)."""
        like = np.empty(0) if like is None else like
        xp = array_namespace(like)
        shapes = (features, features), (features, targets), (targets,)
        return cls(*(xp.zeros(shape, dtype=xp.float64, device=device(like)) for shape in shapes))

    def add(self, x: Array, y: Array, *, overwrite: bool = False) -> None:
        """Take in the rows ``x`` (rows, features) and ``y`` (rows, targets).

        Blocks of 500 rows or more run near full speed. A Fortran-ordered ``x`` that may be
        overwritten is not copied.
        """
        if x.shape[0]:
            self._absorb(x, y, triangular=False, overwrite=overwrite)
            self.rows += x.shape[0]

    def copy(self) -> RidgeFactor:
        """A factor that shares no memory with this one."""
        xp = array_namespace(self.triangle)
        triangle, projected = (xp.asarray(a, copy=True) for a in (self.triangle, self.projected))
        return replace(self, triangle=triangle, projected=projected)

    def merge(self, other: RidgeFactor) -> RidgeFactor:
        """The factor of the rows of both; neither is changed."""
        if not (self.rows and other.rows):
            return (self if self.rows else other).copy()
        merged = self.copy()
        merged._absorb(other.triangle, other.projected, triangular=True, overwrite=False)
        merged.unexplained = merged.unexplained + other.unexplained
        merged.rows += other.rows
        return merged

    def solve(self, ridge: float) -> Array:
        """The weights ``W`` (features, targets); with no ridge, the solution of least norm."""
        xp = array_namespace(self.triangle)
        if ridge == 0:
            return xp.linalg.pinv(self.triangle, rtol=1e-15) @ self.projected
        return self.penalized(ridge).weights()

    def penalized(self, ridge: float) -> RidgeFactor:
        """The factor with the penalty as one more block of rows, ``sqrt(ridge) I``."""
        xp = array_namespace(self.triangle)
        penalty = xp.eye(self.triangle.shape[0], dtype=xp.float64, device=device(self.triangle))
        penalty *= math.sqrt(ridge)
        damped = self.copy()
        damped._absorb(penalty.T, xp.zeros_like(self.projected), triangular=True, overwrite=True)
        return damped

    def weights(self) -> Array:
        """The least-squares weights of a factor of full rank, as a penalized one is."""
        if isinstance(self.triangle, np.ndarray):
            return solve_triangular(self.triangle, self.projected, check_finite=False)
        return array_namespace(self.triangle).linalg.solve(self.triangle, self.projected)

    def log_marginal(self, ridge: float) -> tuple[float, Array]:
        """The log of the marginal likelihood over that of zero weights, and the weights.

        Each target has Gaussian noise of its likeliest variance, and weights whose prior variance
        is that over ``ridge``.
        """
        xp, damped = array_namespace(self.triangle), self.penalized(ridge)
        total = self.unexplained + xp.sum(self.projected**2, axis=0)
        gain = xp.log((total + 1e-300) / (damped.unexplained + 1e-300))
        occam = xp.sum(xp.log(xp.linalg.diagonal(damped.triangle) ** 2 / ridge))
        varying = int(xp.count_nonzero(total))
        return 0.5 * float(self.rows * xp.sum(gain) - varying * occam), damped.weights()

    def squared_error(self, weights: Array) -> Array:
        """The sum over the rows of ``(X W - Y)^2``, for each target."""
        xp = array_namespace(self.triangle)
        return self.unexplained + xp.sum((self.triangle @ weights - self.projected) ** 2, axis=0)

    def _absorb(self, x: Array, y: Array, *, triangular: bool, overwrite: bool) -> None:
        xp = array_namespace(self.triangle, x, y)
        if isinstance(x, np.ndarray):
            update = _update_lapack(self.triangle, self.projected, x, y, triangular, overwrite)
        else:
            update = _update_portable(self.triangle, self.projected, x, y)
        self.triangle, self.projected, rest = update
        self.unexplained = self.unexplained + xp.sum(rest**2, axis=0)


def _update_lapack(
    r: Array, z: Array, x: Array, y: Array, triangular: bool, overwrite: bool
) -> tuple[Array, Array, Array]:
    """QR of ``[r; x]`` applied to ``[z; y]``, in the memory of ``r`` and skipping its zeros."""
    (rows, size), targets = x.shape, z.shape[1]
    if size != r.shape[0] or y.shape != (rows, targets):
        raise ValueError(f"Rows of shapes {x.shape} and {y.shape} do not fit weights {z.shape}.")
    r, z = np.asfortranarray(r), np.asfortranarray(z)
    x = np.array(x, dtype=np.float64, order="F", copy=None if overwrite else True)
    y = np.array(y, dtype=np.float64, order="F")
    trapezoid = size if triangular else 0
    panel = min(size, 16 if size <= 512 else 64)
    t, work = np.empty(panel * size), np.empty(panel * max(size, targets))
    _call("dtpqrt", rows, size, trapezoid, panel, r, size, x, rows, t, panel, work)
    reflectors = size, trapezoid, panel, x, rows, t, panel
    _call("dtpmqrt", b"L", b"T", rows, targets, *reflectors, z, size, y, rows, work)
    return r, z, y


def _call(routine: str, *arguments: Any) -> None:
    """Call LAPACK without the interpreter lock, which the wrappers of `scipy.linalg` keep."""
    address = get_cython_function_address("scipy.linalg.cython_lapack", routine)
    held = [a if isinstance(a, np.ndarray) else _by_reference(a) for a in (*arguments, 0)]
    ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * len(held))(address)(*(a.ctypes.data for a in held))
    if held[-1]:
        raise ValueError(f"LAPACK's {routine} refused its argument {-held[-1]}.")


def _by_reference(value: int | bytes) -> np.ndarray:
    return np.array(value, dtype=None if isinstance(value, bytes) else np.intc)


def _update_portable(r: Array, z: Array, x: Array, y: Array) -> tuple[Array, Array, Array]:
    """The same update in the array API."""
    xp = array_namespace(r)
    q, r = xp.linalg.qr(xp.concat([r, xp.astype(x, xp.float64, copy=False)]))
    targets = xp.concat([z, xp.astype(y, xp.float64, copy=False)])
    z = q.T @ targets
    return r, z, targets - q @ z
