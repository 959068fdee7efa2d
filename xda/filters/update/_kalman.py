"""The updates of :mod:`xda.filters.update._formulas`, global or local, on any device."""

from __future__ import annotations

from collections.abc import Callable
from functools import lru_cache
from threading import get_ident

import numpy as np

from xda.backend import _threads
from xda.backend._arrays import Array, constant, on_host
from xda.backend._moments import anomalies_of
from xda.filters.update import _batched, _lanczos, _sites, _transform
from xda.filters.update._formulas import WhitenedInnovations
from xda.filters.update._tiles import Tile, Tiling

_COMPILED = {"etkf": _sites.ETKF, "denkf": _sites.DENKF, "stochastic": _sites.STOCHASTIC}
_NO_PERTURBATIONS = np.empty((0, 0))
_SMALL = 2**14  # numbers in the ensemble and at the observations


def _prepared(
    method: str, k: int, sites: int, observations: int, values: int
) -> tuple[Callable[..., int], tuple[np.ndarray, ...]]:
    """The kernel for sites with up to so many observations and values, and its room."""
    # Measured: the weights of a site cost as much as the recurrences of so many values.
    even = max(2, min(k, observations) // (5 if method == "etkf" else 7))
    kernel = _transform if values > even else _lanczos
    return kernel.update, (np.empty(sites, np.intp), *kernel.room_for(k, observations, values))


@lru_cache(maxsize=8)
def _kept(_thread: int, method: str, *sizes: int) -> tuple[Callable[..., int], tuple]:
    """The same for a small cycle, in which making room would take as long as the update."""
    return _prepared(method, *sizes)


def _update_on_host(x: np.ndarray, tile: Tile, evidence: WhitenedInnovations) -> None:
    (method, s, d, e), sizes = evidence, (len(x), len(tile.starts), *tile.most)
    small = x.size + s.size <= _SMALL
    update, room = _kept(get_ident(), method, *sizes) if small else _prepared(method, *sizes)
    e = _NO_PERTURBATIONS if e is None else e
    if count := update(
        x, tile.starts, tile.columns, *tile.neighbours, s, d, e, _COMPILED[method], *room
    ):
        _batched.update_sites(x, tile, room[0][:count], evidence)


def _contiguous(evidence: WhitenedInnovations) -> WhitenedInnovations:
    """``evidence`` as the kernels read it."""
    method, s, d, e = evidence
    if s.flags.c_contiguous and d.flags.c_contiguous and (e is None or e.flags.c_contiguous):
        return evidence
    return WhitenedInnovations(
        method, *(a if a is None else np.ascontiguousarray(a) for a in (s, d, e))
    )


def local_update(
    x: Array,
    tiling: Tiling,
    evidence: WhitenedInnovations,
    threads: int = 1,
    overwrite: bool = False,
) -> Array:
    """The analysis of the finite ensemble ``x (k, columns)``, each site with its neighbours."""
    if not on_host(x):
        return _batched.updated(x, map(tiling.tile, tiling.parts), evidence)
    x = np.array(x, order="C", copy=None if overwrite else True)
    evidence = _contiguous(evidence)
    if len(tiling.parts) == 1:
        _update_on_host(x, tiling.tile(tiling.parts[0]), evidence)
        return x
    _threads.each(
        lambda part: _update_on_host(x, tiling.tile(part), evidence), tiling.parts, threads
    )
    return x


def global_update(x: Array, evidence: WhitenedInnovations, overwrite: bool = False) -> Array:
    """The analysis of the finite ensemble ``x (k, columns)`` with every observation."""
    if x.shape[1] > max(2 * x.shape[0], 64):
        return transformed(x, global_weights(evidence))
    tile = Tile.whole(x.shape[1], evidence.size)
    if not on_host(x):
        return _batched.updated(x, [tile], evidence)
    x = np.array(x, order="C", copy=None if overwrite else True)
    _update_on_host(x, tile, _contiguous(evidence))
    return x


def global_weights(evidence: WhitenedInnovations) -> Array:
    """The matrix that turns prior anomalies into increments; the update is linear in them."""
    identity = constant(np.eye(evidence.anomalies.shape[1]), evidence.anomalies)
    return global_update(identity, evidence) - identity


def transformed(x: Array, weights: Array) -> Array:
    """``x`` plus ``weights (k, k)`` times its anomalies."""
    return x + weights @ anomalies_of(x)
