"""The ensemble in observation space."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from xda._checks import listed
from xda.backend._arrays import Array, like, namespace, take, to_host
from xda.backend._blocks import Block, each_block, later
from xda.obs._stencil import Stencil, normalized, weighted_sums


def apply_operator(
    operator: Callable[[xr.Dataset], Any], ds: xr.Dataset, member: Hashable | None
) -> xr.Dataset:
    """The fields that a user's ``operator`` derives from the ensemble ``ds``."""
    fields = operator(ds.copy())
    if isinstance(fields, xr.DataArray) and fields.name is not None:
        fields = fields.to_dataset()
    if not isinstance(fields, xr.Dataset) or (member is not None and member not in fields.dims):
        raise TypeError(
            "operator must return a Dataset that keeps the member dimension, with variables "
            f"named like the observations, but it returned {type(fields).__name__} with the "
            f"dimensions {listed(getattr(fields, 'dims', ()))}."
        )
    return fields


class Ensemble(NamedTuple):
    """The name of a variable and the labels of its members, for messages."""

    name: Hashable
    labels: Any

    def check(self, census: np.ndarray) -> None:
        """Refuse members that :func:`census` shows to have failed."""
        present, infinite = census
        failed = (infinite > 0) | ((present == 0) & (present.max() > 0))
        if failed.any():
            raise ValueError(
                f"Member {listed(np.asarray(self.labels)[failed])} of {self.name!r} has failed: "
                "it is NaN everywhere, or has infinite values. Drop it with drop_sel, or rerun it."
            )


def census(x: Array) -> np.ndarray:
    """For each member of ``x (members, ...)``, the counts of finite and infinite values."""
    xp, axes = namespace(x), tuple(range(1, x.ndim))
    counts = [xp.count_nonzero(xp.isfinite(x), axis=axes), xp.count_nonzero(xp.isinf(x), axis=axes)]
    return np.stack([to_host(count) for count in counts])


def _block_sums(
    rows: np.ndarray, stencil: Stencil, x: Array
) -> tuple[np.ndarray, Array, np.ndarray]:
    return rows, weighted_sums(namespace(x).reshape(x, (x.shape[0], -1)), stencil), census(x)


def _total(ensemble: Ensemble, count: int, *parts: tuple[np.ndarray, Array, np.ndarray]) -> Array:
    """Add the sums of the blocks. Each pass takes one more block's share of every row."""
    ensemble.check(np.sum([counts for _, _, counts in parts], axis=0))
    first = parts[0][1]
    if len(parts) == 1:
        return normalized(first)
    xp, rows = namespace(first), np.concatenate([rows for rows, _, _ in parts])
    zero = like(np.zeros((first.shape[0], 1)), first)
    shares = xp.concat([*(sums for _, sums, _ in parts), zero], axis=1)
    total, left = xp.broadcast_to(zero, (first.shape[0], count)), np.arange(rows.size)
    while left.size:
        targets, firsts = np.unique(rows[left], return_index=True)
        source = np.full(count, rows.size)
        source[targets] = left[firsts]
        total, left = total + take(shares, source), np.delete(left, firsts)
    return normalized(total)


def interpolate(field: Array, stencil: Stencil, ensemble: Ensemble) -> Any:
    """``field (members, *grid)`` at the points, as ``(members, points)``; NaN on land.

    A lazy field, whose members must share a chunk, gives a Delayed.
    """
    shape, count = field.shape[1:], len(stencil.cells)
    index: list[np.ndarray] = []

    def interpolate(block: Block) -> Callable[..., Any]:
        sizes = tuple(part.stop - part.start for part in block[1:])
        if sizes == shape:
            return partial(_block_sums, np.arange(count), stencil)
        if not index:
            index.extend(np.unravel_index(stencil.cells, shape))
        inside = stencil.weights > 0
        for cells, part in zip(index, block[1:], strict=True):
            inside &= (cells >= part.start) & (cells < part.stop)
        rows = np.flatnonzero(inside.any(axis=1))
        local = [cells[rows] - part.start for cells, part in zip(index, block[1:], strict=True)]
        cells = np.ravel_multi_index(local, sizes, mode="clip")
        return partial(_block_sums, rows, Stencil(cells, stencil.weights[rows] * inside[rows]))

    return each_block(field, interpolate, partial(_total, ensemble, count))


def _side_by_side(*parts: Array) -> Array:
    return parts[0] if len(parts) == 1 else namespace(parts[0]).concat(parts, axis=1)


def joined(parts: Sequence[Any]) -> Any:
    """The results of :func:`interpolate` for several variables as one."""
    return later(_side_by_side, *parts)
