"""The evidence about its inflation that each site draws from the observations within reach.

See :mod:`._adaptive` for the estimate. There are as many terms here as the update itself has
pairs of site and observation, for every variable. So variables on the same points share one
search, and on the CPU a kernel forms the sums.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from xda.backend import _threads
from xda.backend._arrays import Array, like, namespace, on_host, take
from xda.backend._compile import inner, kernel
from xda.obs._network import Network
from xda.state._neighbours import Neighbours

# These only bound memory: points in a tile, and pairs of point and observation that are kept.
_TILE, _KEPT_PAIRS = 2048, 2**22


@inner
def scores(factor: Array, squares: Array, variance: Array, error: Array) -> tuple[Array, Array]:
    """The score and the information about ``factor`` of innovations with these ``squares``.

    ``variance`` is that of the ensemble at the observations, and ``error`` that of their errors.
    """
    weight = 1 / (factor * variance + error)
    share = variance * weight
    return share * (squares * weight - 1) / 2, share * share / 2


class _SiteTile(NamedTuple):
    """Some ``points (points, columns)``, and the ``sites (variables, points)`` that lie there.

    ``own (variables,)`` is the index of each variable among those observed, or -1.
    """

    points: np.ndarray
    sites: np.ndarray
    own: np.ndarray


class SiteSums:
    """Sums :func:`scores` at the sites of all variables, which are numbered one after another.

    Parameters
    ----------
    tables : sequence of (points, columns) arrays
        Where the sites of each variable lie.
    own : (variables,) array
        The index of each variable among those observed, or -1.
    """

    def __init__(self, tables: Sequence[np.ndarray], own: np.ndarray) -> None:
        self._own, self._starts = own, np.cumsum([0, *map(len, tables)])
        self._groups: list[tuple[np.ndarray, list[int]]] = []  # a table, and its variables
        for i, table in enumerate(tables):
            same = next((v for t, v in self._groups if np.array_equal(t, table, True)), None)
            if same is None:
                self._groups.append((table, same := []))
            same.append(i)
        self._tiled: tuple[list[_SiteTile], np.ndarray] | None = None
        self._kept: tuple[Network | None, dict[int, Neighbours]] = None, {}

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_tiled": None, "_kept": (None, {})}

    def __call__(
        self, network: Network, variable: np.ndarray, factors: Array, data: Array
    ) -> tuple[Array, np.ndarray]:
        """The tapered sums ``(2, sites)``, and the site nearest to each observation.

        A site learns from the observations of its own variable if any is used, and else from all.

        Parameters
        ----------
        variable : (observations,) array
            The index of the variable that each observation is of.
        factors : (sites,) array
            The present estimate.
        data : (3, observations) array
            The last three arguments of :func:`scores`. An unused observation has no variance.
        """
        tiles, back = self._tiles(network)
        if (kept := self._kept)[0] is not network:
            kept = self._kept = network, {}
        host, parts = on_host(data), list[Array]([None] * len(tiles))
        threads = min(_threads.available(), len(tiles)) if host else 1
        ranks, nearest = (np.zeros((threads, variable.size), kind) for kind in (float, np.intp))
        _ = network.most_candidates  # builds the index, which threads would repeat

        def work(thread: int) -> None:
            room = _KEPT_PAIRS // threads
            for i in range(thread, len(tiles), threads):
                (points, sites, own), found = tiles[i], kept[1].get(i)
                found = network.query(points) if found is None else found
                if (room := room - found.nearby.size) >= 0:
                    kept[1][i] = found
                _mark_nearest(*found, variable, own, sites, ranks[thread], nearest[thread])
                summed = _sums_on_host if host else _sums_on_device
                parts[i] = summed(found, variable, own, take(factors, sites.ravel()), data)

        _threads.each(work, range(threads), threads)
        best = np.where(ranks == ranks.max(axis=0), nearest, 0).max(axis=0)
        return take(namespace(data).concat(parts, axis=1), back), best

    def _tiles(self, network: Network) -> tuple[list[_SiteTile], np.ndarray]:
        """The tiles, and where each site comes among their sites."""
        if self._tiled is None:
            tiles = []
            for table, variables in self._groups:
                order = _by_column(table[:, : network.space.metric.starts[1]])
                for start in range(0, order.size, _TILE):
                    rows = order[start : start + _TILE]
                    sites = self._starts[variables, None] + rows
                    tiles.append(_SiteTile(table[rows], sites, self._own[variables]))
            back = np.empty(self._starts[-1], np.intp)
            back[np.concatenate([tile.sites.ravel() for tile in tiles])] = np.arange(back.size)
            self._tiled = tiles, back
        return self._tiled


def _by_column(places: np.ndarray) -> np.ndarray:
    """An order of a grid's horizontal ``places`` in which the levels of a column are together.

    The search is several times quicker so. Any order would give the same sums.
    """
    order = np.arange(len(places))
    again = np.flatnonzero((places[1:] == places[:1]).all(axis=1)) + 1
    if again.size and order.size % again[0] == 0:  # the stride from one level to the next
        return order.reshape(-1, again[0]).T.ravel()
    return order


def _sums_on_device(
    found: Neighbours, variable: np.ndarray, own: np.ndarray, factors: Array, data: Array
) -> Array:
    """The sums ``(2, variables * points)`` of a tile, whose sites have these ``factors``."""
    xp, (nearby, taper), sums = namespace(data), found.padded(), []
    near = xp.reshape(take(data, nearby.ravel()), (3, *nearby.shape))
    factors, taper = xp.reshape(factors, (own.size, -1, 1)), like(taper, data)
    observed, used = like(variable[nearby], data), (near[1, ...] > 0) & (taper > 0)
    for i, index in enumerate(own.tolist()):
        mine = observed == index
        weights = xp.where(mine | ~xp.any(mine & used, axis=1, keepdims=True), taper, 0.0)
        terms = xp.stack(scores(factors[i, ...], near[0, ...], near[1, ...], near[2, ...]))
        sums.append(xp.sum(terms * weights, axis=2))
    return xp.concat(sums, axis=1)


def _sums_on_host(
    found: Neighbours, variable: np.ndarray, own: np.ndarray, factors: Array, data: Array
) -> Array:
    """The same, compiled."""
    _sum(*found, variable, own, factors, data, sums := np.empty((2, factors.size)))
    return sums


@kernel
def _sum(
    starts: np.ndarray,
    nearby: np.ndarray,
    taper: np.ndarray,
    variable: np.ndarray,
    own: np.ndarray,
    factors: np.ndarray,
    data: np.ndarray,
    sums: np.ndarray,
) -> None:
    points = starts.size - 1
    for site in range(factors.size):
        point, wanted, factor = site % points, own[site // points], factors[site]
        while True:  # once for its own variable, and again for all if none of those is used
            score, information, used = 0.0, 0.0, False
            for pair in range(starts[point], starts[point + 1]):
                j = nearby[pair]
                if wanted < 0 or variable[j] == wanted:
                    terms = scores(factor, data[0, j], data[1, j], data[2, j])
                    score += taper[pair] * terms[0]
                    information += taper[pair] * terms[1]
                    used |= data[1, j] > 0
            if used or wanted < 0:
                break
            wanted = -1
        sums[0, site], sums[1, site] = score, information


@kernel
def _mark_nearest(
    starts: np.ndarray,
    nearby: np.ndarray,
    taper: np.ndarray,
    variable: np.ndarray,
    own: np.ndarray,
    sites: np.ndarray,
    ranks: np.ndarray,
    nearest: np.ndarray,
) -> None:
    """Put a site into ``nearest`` wherever it outranks the one that an observation has.

    One of the observed variable comes first, then the larger taper, and then the higher number.
    """
    for point in range(starts.size - 1):
        for pair in range(starts[point], starts[point + 1]):
            j = nearby[pair]
            if taper[pair] + 1 < ranks[j]:
                continue
            for i in range(own.size):
                rank, site = taper[pair] + (variable[j] == own[i]), sites[i, point]
                if rank > ranks[j] or (rank == ranks[j] and site > nearest[j]):
                    ranks[j], nearest[j] = rank, site
