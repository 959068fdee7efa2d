"""The updates of :mod:`._formulas`, global or local, and the choice of how to compute them.

============================================  ==================================================
a method of ``_COMPILED`` on the CPU          ``_lanczos`` or ``_transform``, whichever is cheaper
a method of ``_BY_PRODUCTS`` on a GPU         ``_roots``, through ``_batched``
any other, and sites that a kernel skips      the SVD of ``_formulas``, through ``_batched``
============================================  ==================================================
"""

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
from xda.filters.update._tiles import Tile, Tiles

#: The methods that the kernels know, with their codes there.
_COMPILED = {"etkf": _sites.ETKF, "denkf": _sites.DENKF, "stochastic": _sites.STOCHASTIC}
_NO_PERTURBATIONS = np.empty((0, 0))
_SMALL = 2**14  # numbers in x and S, up to which a workspace is kept; a judgement


def _prepared(
    method: str, k: int, sites: int, observations: int, values: int
) -> tuple[Callable[..., int], tuple[np.ndarray, ...]]:
    """The kernel for sites with up to so many observations and values, and its workspace."""
    # Measured: the weights of a site cost as much as the recurrences of so many values.
    break_even = max(2, min(k, observations) // (5 if method == "etkf" else 7))
    kernel = _transform if values > break_even else _lanczos
    return kernel.update, (np.empty(sites, np.intp), *kernel.workspace_for(k, observations, values))


@lru_cache(maxsize=8)
def _kept(_thread: int, method: str, *sizes: int) -> tuple[Callable[..., int], tuple]:
    """The same for a small cycle, in which allocating would take as long as the update."""
    return _prepared(method, *sizes)


def _update_on_host(x: np.ndarray, tile: Tile, whitened: WhitenedInnovations) -> None:
    """Update the sites of ``tile`` in ``x``, in place."""
    if whitened.method not in _COMPILED:
        _batched.update_sites(x, tile, tile.observed, whitened)
        return
    (method, s, d, e), sizes = whitened, (len(x), len(tile.starts), *tile.most)
    small = x.size + s.size <= _SMALL
    update, work = _kept(get_ident(), method, *sizes) if small else _prepared(method, *sizes)
    e = _NO_PERTURBATIONS if e is None else e
    if count := update(
        x, tile.starts, tile.columns, *tile.neighbours, s, d, e, _COMPILED[method], *work
    ):
        _batched.update_sites(x, tile, work[0][:count], whitened)  # those it skipped


def _contiguous(whitened: WhitenedInnovations) -> WhitenedInnovations:
    """``whitened`` as the kernels read it."""
    method, s, d, e = whitened
    if s.flags.c_contiguous and d.flags.c_contiguous and (e is None or e.flags.c_contiguous):
        return whitened
    return WhitenedInnovations(
        method, *(a if a is None else np.ascontiguousarray(a) for a in (s, d, e))
    )


def local_update(
    x: Array,
    tiling: Tiles,
    whitened: WhitenedInnovations,
    threads: int = 1,
    overwrite: bool = False,
) -> Array:
    """The analysis of the finite ensemble ``x (k, columns)``, each site with its neighbours.

    The tiles of ``tiling`` are shared among ``threads``. With ``overwrite``, ``x`` may be reused.
    """
    if not on_host(x):
        return _batched.updated(x, map(tiling.tile, tiling.parts), whitened)
    x = np.array(x, order="C", copy=None if overwrite else True)
    whitened = _contiguous(whitened)
    if len(tiling.parts) == 1:
        _update_on_host(x, tiling.tile(tiling.parts[0]), whitened)
        return x
    _threads.each(
        lambda part: _update_on_host(x, tiling.tile(part), whitened), tiling.parts, threads
    )
    return x


def global_update(x: Array, whitened: WhitenedInnovations, overwrite: bool = False) -> Array:
    """The analysis of the finite ensemble ``x (k, columns)`` with every observation."""
    if x.shape[1] > max(2 * x.shape[0], 64):  # then k columns and one product are less work
        return transformed(x, global_weights(whitened))
    return tile_update(x, Tile.whole(x.shape[1], whitened.size), whitened, overwrite)


def tile_update(x: Array, tile: Tile, whitened: WhitenedInnovations, overwrite: bool) -> Array:
    """The analysis of the finite ensemble ``x (k, columns)``, all of whose sites ``tile`` holds."""
    if not on_host(x):
        return _batched.updated(x, [tile], whitened)
    x = np.array(x, order="C", copy=None if overwrite else True)
    _update_on_host(x, tile, _contiguous(whitened))
    return x


def global_weights(whitened: WhitenedInnovations) -> Array:
    """The ``(k, k)`` matrix that turns anomalies into the increments, which are linear in them."""
    identity = constant(np.eye(whitened.anomalies.shape[1]), whitened.anomalies)
    return global_update(identity, whitened) - identity


def transformed(x: Array, weights: Array) -> Array:
    """``x`` plus ``weights (k, k)`` times its anomalies."""
    return x + weights @ anomalies_of(x)
