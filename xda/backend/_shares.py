"""Weighted sums over the cells of a lazy array, dealt out to its blocks in one sort.

An interpolated value is a weighted sum of cells, which may lie in several blocks. A block's *share*
is the terms that it holds. Each task adds up its own, and the shares then add up to the sums.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from xda.backend._blocks import Block


class Share(NamedTuple):
    """The terms of the sums ``rows`` that lie in one block, packed for a graph."""

    rows: np.ndarray
    counts: np.ndarray  # of the terms of each row
    cells: np.ndarray  # (terms,), flat within the block
    weights: np.ndarray  # (terms,)

    def unpacked(self) -> tuple[np.ndarray, np.ndarray]:
        """Flat cells of the block and their weights, with a row for each of ``rows``."""
        real = np.arange(self.counts.max(initial=1)) < self.counts[:, None]
        cells, weights = np.zeros(real.shape, np.intp), np.zeros(real.shape)
        cells[real], weights[real] = self.cells, self.weights
        return cells, weights


def _narrow(integers: np.ndarray) -> np.ndarray:
    return integers.astype(np.min_scalar_type(integers.max(initial=0)))


def shares(
    cells: np.ndarray, weights: np.ndarray, chunks: Sequence[Sequence[int]]
) -> Callable[[Block], Share]:
    """The share of each block in the sums of ``weights (sums, terms)`` times flat ``cells``."""
    used = weights != 0
    rows, rest = np.repeat(np.arange(len(used)), used.sum(axis=1)), cells[used]
    shape = tuple(map(sum, chunks))
    # For each term: the flat number of its block, and its flat index within that block.
    number, local, owners = np.zeros_like(rest), np.zeros_like(rest), []
    for along, sizes in zip(np.unravel_index(rest, shape) if shape else (), chunks, strict=True):
        owners.append(owner := np.repeat(np.arange(len(sizes)), sizes))
        offsets = np.arange(owner.size) - np.cumsum([0, *sizes])[owner]
        number = number * len(sizes) + owner[along]
        local = local * np.array(sizes)[owner][along] + offsets[along]
    order = np.argsort(_narrow(number), kind="stable")
    number, rows, local, kept = number[order], rows[order], local[order], weights[used][order]

    def share(block: Block) -> Share:
        own = 0
        for owner, sizes, part in zip(owners, chunks, block, strict=True):
            own = own * len(sizes) + owner[min(part.start, owner.size - 1)]
        empty = any(part.start == part.stop for part in block)
        span = slice(0) if empty else slice(*np.searchsorted(number, [own, own + 1]))
        firsts = np.flatnonzero(np.diff(rows[span], prepend=-1))
        counts = np.diff(firsts, append=rows[span].size)
        return Share(*map(_narrow, (rows[span][firsts], counts, local[span])), kept[span])  # type: ignore[call-arg]

    return share
