"""The updates of :mod:`xda.filters.update._formulas`, global or local, on any device."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from xda.backend import _threads
from xda.backend._arrays import Array, like, memory_budget, namespace, on_host, take
from xda.backend._moments import anomalies_of
from xda.filters.update import _lanczos, _sites
from xda.filters.update._formulas import Evidence, increments
from xda.filters.update._tiles import Tile, Tiling

_COMPILED = {"etkf": _sites.ETKF, "denkf": _sites.DENKF, "stochastic": _sites.STOCHASTIC}
_NO_PERTURBATIONS = np.empty((0, 0))


def _padded(starts: np.ndarray, sites: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The positions in the ragged rows ``sites`` as a rectangle, and which of them are real."""
    lengths = starts[sites + 1] - starts[sites]
    real = np.arange(lengths.max()) < lengths[:, None]
    return np.where(real, starts[sites, None] + np.arange(real.shape[1]), 0), real


def _factorized(
    x: Array, tile: Tile, sites: np.ndarray, evidence: Evidence
) -> Iterator[tuple[np.ndarray, Array]]:
    """Columns of ``x`` and their increments, in batches of ``sites`` that fit the memory."""
    xp, k, (starts, nearby, taper) = namespace(x), x.shape[0], tile.neighbours
    each = 32 * k * (np.diff(starts).max() + np.diff(tile.starts).max() + k)
    size = max(1, memory_budget(x) // each)
    for batch in (sites[i : i + size] for i in range(0, sites.size, size)):
        pairs, seen = _padded(starts, batch)
        slots, held = _padded(tile.starts, batch)
        _, s, d, e = evidence.subset(nearby[pairs].ravel())
        root = like(np.sqrt(np.where(seen, taper[pairs], 0))[..., None], x)
        s, d = (root * xp.reshape(array, (*pairs.shape, -1)) for array in (s, d))
        if e is not None:
            d = xp.concat([d, xp.reshape(e, s.shape)], axis=-1)
        a = xp.reshape(take(x, tile.columns[slots].ravel()), (k, *slots.shape))
        a = xp.permute_dims(anomalies_of(a), (1, 0, 2))
        # Only the host can look at the sharpness without stalling, and GPUs batch eigh better.
        by_svd = on_host(x) and (s.shape[1] < k or (s * s).sum((1, 2)).max() > _lanczos.SHARP)
        added = xp.permute_dims(increments(evidence.method, s, d, a, by_svd), (1, 0, 2))
        added = take(xp.reshape(added, (k, -1)), np.flatnonzero(held))
        yield tile.columns[slots[held]], added


def _update_on_host(x: np.ndarray, tile: Tile, evidence: Evidence) -> None:
    method, s, d, e = evidence
    e = _NO_PERTURBATIONS if e is None else e
    left = _sites.update_sites(x, *tile[:2], *tile.neighbours, s, d, e, _COMPILED[method])
    if left.size:
        for columns, added in _factorized(x, tile, left, evidence):
            x[:, columns] += added


def _update_on_device(x: Array, tiles: Iterator[Tile], evidence: Evidence) -> Array:
    """The same with no assignment to an array, which the standard does not offer."""
    xp, source, count = namespace(x), np.zeros(x.shape[1], dtype=np.int64), 1
    parts = [xp.zeros_like(x[:, :1])]  # the increment of columns that see nothing
    for tile in tiles:
        sites = np.flatnonzero(np.diff(tile.neighbours.starts))
        for columns, added in _factorized(x, tile, sites, evidence):
            source[columns] = count + np.arange(columns.size)
            count += columns.size
            parts.append(added)
    return x + take(xp.concat(parts, axis=1), source)


def local_update(
    x: Array, tiling: Tiling, evidence: Evidence, threads: int = 1, overwrite: bool = False
) -> Array:
    """The analysis of the finite ensemble ``x (k, columns)``, each site with its neighbours."""
    if not on_host(x):
        return _update_on_device(x, map(tiling.tile, tiling.parts), evidence)
    x = np.array(x, order="C", copy=None if overwrite else True)
    _threads.each(
        lambda part: _update_on_host(x, tiling.tile(part), evidence), tiling.parts, threads
    )
    return x


def global_update(x: Array, evidence: Evidence) -> Array:
    """The analysis of the finite ensemble ``x (k, columns)`` with every observation."""
    if x.shape[1] > max(2 * x.shape[0], 64):
        return transformed(x, global_weights(evidence))
    tile = Tile.whole(x.shape[1], evidence.size)
    if not on_host(x):
        return _update_on_device(x, iter([tile]), evidence)
    x = np.array(x, order="C")
    _update_on_host(x, tile, evidence)
    return x


def global_weights(evidence: Evidence) -> Array:
    """The matrix that turns prior anomalies into increments; the update is linear in them."""
    identity = like(np.eye(evidence.anomalies.shape[1]), evidence.anomalies)
    return global_update(identity, evidence) - identity


def transformed(x: Array, weights: Array) -> Array:
    """``x`` plus ``weights (k, k)`` times its anomalies."""
    return x + weights @ anomalies_of(x)
