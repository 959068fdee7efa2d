"""The ensemble Kalman update, global or local, on any device.

With ``k`` members, let ``S (observations, k)`` be the anomalies in observation space and ``d``
the innovations, both divided by the error and by ``sqrt(k - 1)`` and multiplied by the root of
the taper, and let ``G = (I + C)^-1`` with ``C = S^T S``. A value with anomalies ``a (k,)`` gains
``d^T S G a`` in its mean, and its anomalies become

- ``etkf``: ``G^1/2 a`` (Hunt et al. 2007),
- ``denkf``: ``(a + G a) / 2`` (Sakov and Oke 2008),
- ``stochastic``: ``G a + E^T S G a``, with ``E`` centred normal draws over ``sqrt(k - 1)``.

Values at one *site* share their observations and tapers, and sites are worked in *tiles*.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from xda.backend import _threads
from xda.backend._arrays import Array, like, memory_budget, namespace, on_host, take
from xda.backend._moments import anomalies_of
from xda.filters.update import _lanczos, _sites
from xda.state._neighbours import Index, Neighbours

METHODS = {"etkf": _sites.ETKF, "denkf": _sites.DENKF, "stochastic": _sites.STOCHASTIC}

_HOST_TILE, _DEVICE_TILE = 512, 16384  # sites
_TILE_PAIRS = 2**22  # of site and observation, that the densest tile should stay within
_KEPT_PAIRS = 2**24
_NO_PERTURBATIONS = np.empty((0, 0))


class Evidence(NamedTuple):
    """``S``, ``d`` and ``E`` before the taper. An unused observation has zeros in ``S``."""

    method: str
    anomalies: Array
    innovations: Array
    perturbations: Array | None = None

    def subset(self, rows: np.ndarray) -> Evidence:
        """The evidence of some observations."""
        return Evidence(self.method, *(a if a is None else take(a, rows, 0) for a in self[1:]))


class Tile(NamedTuple):
    """Site ``i`` holds the ``columns[starts[i]:starts[i + 1]]`` of the ensemble."""

    starts: np.ndarray
    columns: np.ndarray
    neighbours: Neighbours

    @staticmethod
    @lru_cache(maxsize=1)
    def whole(columns: int, observations: int) -> Tile:
        """One site with every column, which sees every observation."""
        return Tile(np.array([0, columns]), np.arange(columns), Neighbours.everything(observations))


class Tiling:
    """The columns of an ensemble by site, each tile finding its neighbours when it is worked.

    Parameters
    ----------
    points : (sites, coordinates) array
    sites : (columns,) array
        The site of each column, or -1 for one to leave alone.
    index : Index
        Of the observations.
    keep : bool
        Keep the neighbours, up to a limit, for the next analysis with the same network.
    """

    def __init__(
        self, points: np.ndarray, sites: np.ndarray, index: Index, host: bool, keep: bool = False
    ) -> None:
        counts = np.bincount(sites + 1, minlength=len(points) + 1)[1:]
        self._points, self._index = points[counts > 0], index
        self._starts = np.concatenate([[0], np.cumsum(counts[counts > 0])])
        self._columns = np.argsort(sites, kind="stable")[sites.size - self._starts[-1] :]
        size = _HOST_TILE if host else _DEVICE_TILE
        size = max(8, min(size, _TILE_PAIRS * size // _HOST_TILE // index.most_candidates))
        self.parts = [
            (i, min(i + size, len(self._points))) for i in range(0, len(self._points), size)
        ]
        self._kept: dict[tuple[int, int], Tile] = {}
        self._room = _KEPT_PAIRS if keep else 0

    def tile(self, part: tuple[int, int]) -> Tile:
        """The tile of one of ``parts``."""
        if part in self._kept:
            return self._kept[part]
        starts = self._starts[part[0] : part[1] + 1]
        neighbours = self._index.query(self._points[slice(*part)])
        tile = Tile(starts - starts[0], self._columns[starts[0] : starts[-1]], neighbours)
        if self._room > 0:
            self._kept[part], self._room = tile, self._room - neighbours.nearby.size
        return tile


def increments(method: str, s: Array, d: Array, a: Array, by_svd: bool) -> Array:
    """What a batch of sites adds to its members, ``(sites, k, values)``.

    ``s`` is ``(sites, observations, k)`` and ``a`` is ``(sites, k, values)``. ``d`` has the
    innovations in its first column, and ``E`` in the others. The SVD never forms ``C``, so it
    keeps the digits that very sharp observations would cost.
    """
    xp = namespace(s)
    transposed = xp.matrix_transpose
    if by_svd:
        u, sigma, vt = xp.linalg.svd(s, full_matrices=False)
        eigenvalues, pull = sigma**2, sigma[..., None] * (transposed(u) @ d)
    else:
        eigenvalues, v = xp.linalg.eigh(transposed(s) @ s)
        vt = transposed(v)
        pull = vt @ (transposed(s) @ d)
    gain = 1 / (1 + xp.abs(eigenvalues[..., None]))
    shrink = xp.sqrt(gain) if method == "etkf" else (1 + gain) / 2 if method == "denkf" else gain
    pull = pull[..., :1] + pull[..., 1:] if method == "stochastic" else pull
    return transposed((shrink - 1) * vt + gain * pull) @ (vt @ a)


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
    left = _sites.update_sites(x, *tile[:2], *tile.neighbours, s, d, e, METHODS[method])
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
    tile = Tile.whole(x.shape[1], evidence.innovations.shape[0])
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
