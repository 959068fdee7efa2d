"""Random tanh features, with inner weights drawn by hit-and-run sampling."""

from __future__ import annotations

from typing import Any

import numpy as np
from array_api_compat import array_namespace

Array = Any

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
    if isinstance(inputs, np.ndarray):
        features = (weights.T @ inputs.T).T
        features += bias
        return np.tanh(features, out=features)
    return array_namespace(inputs).tanh(inputs @ weights + bias)
