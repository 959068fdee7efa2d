"""Keeping the spread up: adaptive inflation, relaxation and additive noise."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeAlias

import numpy as np

from xda.backend._arrays import Array, like, namespace
from xda.backend._blocks import Block, cell_numbers, map_blocks
from xda.backend._moments import inflated, moments
from xda.backend._random import white_noise

_DRIFT = 0.003**2  # variance that the covariance factor gains from one analysis to the next

#: A number, or one that is still on the device.
Factor: TypeAlias = float | Array


class Belief(NamedTuple):
    """The mean and variance of the factor on the prior covariance, the inflation's square."""

    factor: Factor = 1.0
    variance: Factor = 1.0

    def updated(self, innovation: Array, spread: Array, error: Array) -> Belief:
        """The belief after innovations whose variance should be ``factor * spread + error``.

        ``spread`` and ``error`` are variances; an unused observation is NaN. This is the
        scalar filter of Miyoshi (2011), with each observation weighted by what it can tell.
        """
        xp, used = namespace(innovation), innovation == innovation
        innovation, spread = xp.where(used, innovation, 0.0), xp.where(used, spread, 0.0)
        expected = self.factor * spread + error
        information = xp.sum((spread / expected) ** 2) / 2
        score = xp.sum(spread * (innovation**2 - expected) / expected**2) / 2
        variance = 1 / (1 / self.variance + information)
        factor = self.factor + variance * score
        return Belief(xp.where(factor > 1, factor, 1.0), variance + _DRIFT)


def relaxed(analysis: Array, prior: Array, share: float) -> Array:
    """``analysis`` with ``share`` of its lost spread given back (Whitaker and Hamill 2012)."""
    xp = namespace(analysis)
    before, after = (xp.sqrt(moments(x)[1, ...]) for x in (prior, analysis))
    return inflated(analysis, 1 + share * (before - after) / xp.where(after > 0, after, 1.0))


def _add_noise(
    key: int, std: float | np.ndarray, shape: tuple[int, ...], block: Block, x: Array
) -> Array:
    xp = namespace(x)
    noise = white_noise(key, x.shape[0], cell_numbers(shape, block)).reshape(x.shape) * std
    noisy = xp.astype(x + like(noise, x), x.dtype)
    return xp.where(xp.all(xp.isfinite(x), axis=0), noisy, x)


def with_noise(x: Array, std: float | np.ndarray, rng: np.random.Generator) -> Array:
    """``x (members, ...)`` plus white noise that has no mean over the members."""
    key = int(rng.integers(2**63))

    def noise(block: Block) -> Callable[[Array], Array]:
        own = std[block[1:]] if isinstance(std, np.ndarray) else std
        return partial(_add_noise, key, own, x.shape[1:], block[1:])

    return map_blocks(x, noise)
