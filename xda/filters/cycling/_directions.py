"""The columns of a state vector that are directions.

The filter holds their members unwrapped (:mod:`xda.state._directions`). The model and an operator
get each in the range of the first ensemble, and the result has their mean in it.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from xda.backend._arrays import Array, like, namespace
from xda.backend._blocks import Block, map_blocks
from xda.state._directions import unwrapped, wrapped


class DirectionColumns(NamedTuple):
    """For each column, its full ``turn`` and the ``start`` of its range; None if there are none.

    The turn of a column that is no direction is 0. ``limited`` marks those with a valid range.
    """

    turn: np.ndarray | None = None
    start: np.ndarray | None = None
    limited: np.ndarray | None = None

    def unwrapped(self, x: Array) -> Array:
        """``x (members, size)`` with the members of each direction together."""
        return self._mapped(x, lambda block, _, turn, __: unwrapped(block, turn))

    def wrapped(self, x: Array) -> Array:
        """``x (..., size)`` with each direction in its range."""
        return self._mapped(x, lambda block, start, turn, _: wrapped(block, start, turn))

    def centred(self, x: Array) -> Array:
        """``x (..., members, size)`` with the mean in its range, or each member if ``limited``."""
        return self._mapped(x, _centred)

    def _mapped(self, x: Array, function: Callable[..., Array]) -> Array:
        turn, start, limited = self
        if turn is None or start is None or limited is None:
            return x

        def work(block: Block) -> Callable[[Array], Array]:
            return partial(
                _in_directions, function, *(a[block[-1]] for a in (start, turn, limited))
            )

        return map_blocks(x, work)


def _centred(x: Array, start: Array, turn: Array, limited: Array) -> Array:
    xp = namespace(x)
    return wrapped(x, start, turn, xp.where(limited, x, xp.mean(x, axis=-2, keepdims=True)))


def _in_directions(
    function: Callable[..., Array],
    start: np.ndarray,
    turn: np.ndarray,
    limited: np.ndarray,
    x: Array,
) -> Array:
    if not turn.any():
        return x
    moved = function(x, like(start, x), like(np.where(turn > 0, turn, 1.0), x), like(limited, x))
    return namespace(x).where(like(turn > 0, x), moved, x)
