"""Random tanh features, with inner weights drawn by hit-and-run sampling."""

from __future__ import annotations

import numpy as np
from array_api_compat import array_namespace

from xda.backend._arrays import Array
from xda.backend._compile import compiled

# Between these arguments tanh is neither linear nor saturated (Mandal and Gottwald 2025).
LINEAR, SATURATED = 0.4, 3.5


def hit_and_run(
    lower: np.ndarray, upper: np.ndarray, width: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Inner weights (inputs, width) and biases (width,) for inputs in a box.

    Every feature keeps ``LINEAR < |u @ weights + bias| < SATURATED`` for all ``u`` between the
    corners ``lower`` and ``upper``. The draw starts from zero weights, so it depends on where
    the origin lies: centre the inputs first.
    """
    bias = rng.uniform(LINEAR, SATURATED, width)
    direction = rng.standard_normal((len(lower), width))
    ends = direction * lower[:, None], direction * upper[:, None]
    least, greatest = np.minimum(*ends).sum(axis=0), np.maximum(*ends).sum(axis=0)
    rate = np.maximum(greatest / (SATURATED - bias), least / (LINEAR - bias))
    length = rng.uniform(size=width) / np.where(rate > 0, rate, 1.0)
    sign = rng.choice([-1.0, 1.0], width)
    return direction * (sign * length), sign * bias


def tanh_features(inputs: Array, weights: Array, bias: Array) -> Array:
    """``tanh(inputs @ weights + bias)`` for ``inputs`` (rows, inputs).

    NumPy results are Fortran-ordered, as `RidgeFactor.add` wants them.
    """
    if not isinstance(inputs, np.ndarray) or inputs.ndim != 2:
        return array_namespace(inputs).tanh(inputs @ weights + bias)
    features = np.ascontiguousarray(weights.T @ inputs.T)
    _shifted_tanh(features, bias)
    return features.T


@compiled(error_model="numpy", fastmath={"contract"})
def _shifted_tanh(values: np.ndarray, bias: np.ndarray) -> None:
    """Replace ``values`` (width, rows) by ``tanh(values + bias)``, exact to rounding.

    Unlike the C library's tanh this has no branches, so it fills the vector lanes. It takes a
    Pade fraction p/q of tanh(x/8) and doubles the argument three times.
    """
    for i in range(values.shape[0]):
        shift = bias[i]
        for j in range(values.shape[1]):
            values[i, j] += shift
    flat = values.reshape(-1)
    for i in range(flat.size):
        x = 0.125 * flat[i]
        x = 2.5 if x > 2.5 else x
        x = -2.5 if x < -2.5 else x
        s = x * x
        p = x * (135135.0 + s * (17325.0 + s * (378.0 + s)))
        q = 135135.0 + s * (62370.0 + s * (3150.0 + s * 28.0))
        for _ in range(3):
            p, q = 2.0 * p * q, p * p + q * q
        flat[i] = p / q
