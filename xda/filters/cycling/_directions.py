"""The columns of a state vector that are directions.

The filter holds their members unwrapped (:mod:`xda.state._directions`). The model, an operator and
the result get them in the range of the first ensemble.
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

    The turn of a column that is no direction is 0.
    """

    turn: np.ndarray | None = None
    start: np.ndarray | None = None

    def unwrapped(self, x: Array) -> Array:
        """``x (members, size)`` with the members of each direction together."""
        return self._mapped(x, lambda block, _, turn: unwrapped(block, turn))

    def wrapped(self, x: Array) -> Array:
        """``x (..., size)`` with each direction in its range."""
        return self._mapped(x, wrapped)

    def _mapped(self, x: Array, function: Callable[..., Array]) -> Array:
        turn, start = self
        if turn is None or start is None:
            return x

        def work(block: Block) -> Callable[[Array], Array]:
            return partial(_in_directions, function, start[block[-1]], turn[block[-1]])

        return map_blocks(x, work)


def _in_directions(
    function: Callable[..., Array], start: np.ndarray, turn: np.ndarray, x: Array
) -> Array:
    if not turn.any():
        return x
    moved = function(x, like(start, x), like(np.where(turn > 0, turn, 1.0), x))
    return namespace(x).where(like(turn > 0, x), moved, x)
