"""Keeping the spread up: inflation, relaxation and additive noise."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeAlias

import numpy as np

from xda.backend._arrays import Array, like, namespace
from xda.backend._blocks import Block, cell_numbers, map_blocks
from xda.backend._moments import inflated, moments
from xda.backend._random import white_noise

#: A number, or one that is still on the device.
Factor: TypeAlias = float | Array


class FactorTable(NamedTuple):
    """An adaptive inflation: a ``table`` of factors by place, and one for what has no place."""

    overall: Factor
    table: Array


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
