"""Turning observations with correlated errors into as many with independent ones.

``W = L^-1``, for the Cholesky factor ``L`` of the correlation ``C``, has ``W C W^T = I``. Its row
``i`` takes from observation ``i`` what the earlier ones predict of its error, and scales the rest
to a variance of one. That row keeps the place of observation ``i``, where a taper weights it.

``W`` is formed a few rows at a time, from the observations that are used, in one of three ways:

on a line
    Errors with an exponential correlation are a Markov chain, so a row needs only the observation
    before it. This is exact.
by group
    The whole factor of each group. This is exact, and serves a matrix and few observations.
by neighbours
    A row takes only the nearest of the earlier observations (Vecchia 1988). The order is random,
    so that the first ones lie far apart and carry the large scales (Guinness 2018).
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import TypeAlias

import numpy as np
from scipy.linalg import lapack
from scipy.spatial import KDTree

from xda.backend._arrays import Array, like, namespace, take
from xda.obs._correlation import ErrorCorrelation
from xda.obs._network import Network
from xda.obs._operator import Batch
from xda.state._space import in_lengths

# Without a radius and with one, which is itself a far coarser approximation. These are judgements
# of cost; benchmarks/correlated_errors.py measures the error that they leave.
_NEIGHBOURS = 30, 10
_FEW = 2000, 200  # observations in one group, or the like in several, that are factored whole
_BLOCK = 2**16  # correlations at once, which stay in the cache

#: ``rows (sets, n)`` and ``weights (sets, m, n)``: ``W`` for the last ``m`` rows of each set.
Piece: TypeAlias = tuple[np.ndarray, np.ndarray]
Blocks: TypeAlias = Callable[[np.ndarray], np.ndarray]


def decorrelated(arrays: Sequence[Array], batch: Batch, used: np.ndarray) -> list[Array]:
    """``W @ a`` for each of ``arrays (p, ...)``. Rows that are not ``used`` stay as they are."""
    assert batch.correlation is not None
    xp, count = namespace(arrays[0]), used.size
    parts, source = [[array] for array in arrays], np.arange(count)
    for variable in batch.correlation.models:
        own = np.flatnonzero(used & (batch.variable == variable))
        for rows, weights in _pieces(batch.correlation, variable, own, batch.network):
            changed = rows[:, -weights.shape[1] :].ravel()
            source[changed] = np.arange(count, count := count + changed.size)
            weights = like(weights, arrays[0])
            for array, results in zip(arrays, parts, strict=True):
                values = xp.reshape(take(array, rows.ravel(), 0), (*rows.shape, -1))
                results.append(xp.reshape(weights @ values, (-1, *array.shape[1:])))
    # The array API cannot assign by index, so the new rows are appended and then picked.
    return [take(xp.concat(results), source, 0) for results in parts]


def _pieces(
    correlation: ErrorCorrelation, variable: int, rows: np.ndarray, network: Network | None
) -> Iterator[Piece]:
    """The rows of ``W`` for the observations ``rows`` of one variable."""
    if rows.size < 2:
        return iter(())
    model, in_radii, local = correlation.models[variable], None, network is not None
    if network is not None:
        metric = network.metrics[variable] if network.metrics else network.space.metric
        in_radii = in_lengths(network.points, metric)
    blocks = partial(correlation.blocks, variable, in_radii=in_radii)
    # By place, so that neither the order in which they were given nor rounding has a say.
    keys = correlation.points[rows, : model.width].round(9).T[::-1]
    rows = rows[np.lexsort((*keys, correlation.group[rows]))]
    group, points = correlation.group[rows], correlation.points[rows, : model.width]
    starts = np.flatnonzero(np.diff(group, prepend=-1))
    sizes = np.diff(starts, append=rows.size)
    if model.matrix is not None:
        return _by_group(blocks, rows, starts, sizes)
    if model.width == 1 and correlation.shared[rows].min() == 1:
        return _given_earlier(blocks, np.column_stack([rows[:-1], rows[1:]]))
    if sizes.max() <= _NEIGHBOURS[local] + 1 or sizes @ sizes <= _FEW[local] ** 2:
        return _by_group(blocks, rows, starts, sizes)
    order = np.random.default_rng(0).permutation(rows.size)
    apart = np.column_stack([points, group * (np.ptp(points, axis=0).sum() + 1)])
    return _given_earlier(blocks, rows[order][_nearest_earlier(apart[order], _NEIGHBOURS[local])])


def _in_parts(sets: np.ndarray) -> list[np.ndarray]:
    step = max(1, _BLOCK // sets.shape[1] ** 2)
    return [sets[start : start + step] for start in range(0, len(sets), step)]


def _by_group(
    blocks: Blocks, rows: np.ndarray, starts: np.ndarray, sizes: np.ndarray
) -> Iterator[Piece]:
    """``L^-1`` of each group, which has so many of ``rows`` from its start on."""
    for size in np.unique(sizes[sizes > 1]).tolist():
        last = inverse = np.zeros((size, size))
        for sets in _in_parts(rows[starts[sizes == size, None] + np.arange(size)]):
            weights = np.empty((len(sets), size, size))
            for i, block in enumerate(np.ascontiguousarray(blocks(sets))):
                if (block != last).any():  # most soundings have the same channels
                    factor, failed = lapack.dpotrf(last := block, lower=True)
                    _check_definite(not failed)
                    inverse = lapack.dtrtri(factor, lower=True, overwrite_c=True)[0]
                weights[i] = inverse
            yield sets, weights


def _given_earlier(blocks: Blocks, rows: np.ndarray) -> Iterator[Piece]:
    """The last row of ``L^-1`` for each of ``rows (sets, n)``, which the last one also pads."""
    identity = np.eye(rows.shape[1])
    for sets in _in_parts(rows):
        real, correlations = (sets != sets[:, -1:]) | (identity[-1] == 1), blocks(sets)
        if not real.all():
            correlations = np.where(real[:, None] & real[..., None], correlations, identity)
        # That row is the last one of C^-1, over the root of its last entry.
        weights = np.linalg.solve(correlations, identity[None, :, -1:]).swapaxes(1, 2)
        _check_definite(bool((weights[..., -1] > 0).all()))
        yield sets, weights / np.sqrt(weights[..., -1:])


def _nearest_earlier(points: np.ndarray, count: int) -> np.ndarray:
    """For each point, up to ``count`` near ones that go before it, and then itself to fill up.

    Returns the indices ``(points, count + 1)``.
    """
    found, start = np.repeat(np.arange(len(points))[:, None], count + 1, axis=1), 0
    while start < len(points):
        # At least half of this tree goes before each new point, so twice the count will do.
        end = min(max(2 * start, 2 * count), len(points))
        tree = KDTree(points[:end], balanced_tree=False)
        near = tree.query(points[start:end], min(2 * count, end))[1]
        earlier = near < found[start:end, -1:]
        rank = np.cumsum(earlier, axis=1) - 1
        row, column = np.nonzero(earlier & (rank < count))
        found[start + row, rank[row, column]] = near[row, column]
        start = end
    return found


def _check_definite(definite: bool) -> None:
    if not definite:
        raise ValueError(
            "The lengths of obs_correlation give no valid correlation: they are too long for the "
            "way round the globe or the period, or for how close the observations lie. "
            "Shorten them."
        )
