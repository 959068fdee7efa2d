"""The local update of many sites at once, against the array API.

A GPU takes this path for every site. The CPU takes it for the sites that its kernels skip, and for
a method that has no kernel. For the notation see :mod:`._formulas`.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from xda.backend._arrays import Array, device_name, like, memory_budget, namespace, on_host, take
from xda.backend._moments import anomalies_of
from xda.filters.update._formulas import WhitenedInnovations, increments
from xda.filters.update._roots import inverse_root
from xda.filters.update._tiles import Tile

#: The methods that a device computes by matrix products, which suit it better than an SVD.
#: Each gives ``shrink(G) a - a`` from ``Z = G^1/2``, ``Z a`` and ``a``.
_BY_PRODUCTS = {
    "etkf": lambda z, za, a: za - a,
    "denkf": lambda z, za, a: 0.5 * (namespace(z).matrix_transpose(z) @ za - a),
    "stochastic": lambda z, za, a: namespace(z).matrix_transpose(z) @ za - a,
}


class _Batch(NamedTuple):
    """Sites padded to the same numbers of observations and values. The first three are uploaded."""

    rows: Array  # flat (sites, observations)
    roots: Array  # (sites, observations, 1), of the taper; zero in the padding
    slots: Array  # flat (sites, values), the columns of the ensemble
    columns: np.ndarray  # (sites, values), the same with -1 in the padding


def _padded(starts: np.ndarray, sites: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The positions in the ragged rows ``sites`` as a rectangle, and which of them are real."""
    lengths = starts[sites + 1] - starts[sites]
    real = np.arange(lengths.max()) < lengths[:, None]
    return np.where(real, starts[sites, None] + np.arange(real.shape[1]), 0), real


def _batches(tile: Tile, sites: np.ndarray, x: Array) -> Iterator[_Batch]:
    """``sites`` in batches of half the memory budget, sorted so that little is padding."""
    k, (starts, nearby, taper) = x.shape[0], tile.neighbours
    # A site holds an estimated 7 temporaries, each of k * (p + values + k) doubles.
    size = max(1, memory_budget(x) // (2 * 8 * 7 * k * (sum(tile.most) + k)))
    if sites.size > size:
        sites = sites[np.argsort(np.diff(starts)[sites], kind="stable")]
    for batch in (sites[i : i + size] for i in range(0, sites.size, size)):
        (pairs, seen), (slots, held) = _padded(starts, batch), _padded(tile.starts, batch)
        roots, columns = np.sqrt(np.where(seen, taper[pairs], 0))[..., None], tile.columns[slots]
        uploads = (like(array, x) for array in (nearby[pairs].ravel(), roots, columns.ravel()))
        yield _Batch(*uploads, np.where(held, columns, -1))  # type: ignore[call-arg]


def _batch_increments(x: Array, batch: _Batch, whitened: WhitenedInnovations) -> Array:
    """The increments ``(members, slots)`` of a batch."""
    xp, k, (sites, p, _) = namespace(x), x.shape[0], batch.roots.shape

    def gathered(array: Array) -> Array:
        return xp.reshape(xp.take(array, batch.rows, axis=0), (sites, p, -1))

    method, s, d, e = whitened
    s, d = batch.roots * gathered(s), batch.roots * gathered(d)
    a = anomalies_of(xp.reshape(xp.take(x, batch.slots, axis=1), (k, sites, -1)))
    a = xp.permute_dims(a, (1, 0, 2))
    if on_host(x) or method not in _BY_PRODUCTS:
        added = increments(method, s, d if e is None else xp.concat([d, gathered(e)], axis=-1), a)
    else:
        z, projected = inverse_root(s, d if e is None else d + gathered(e))  # Z S^T (d + E)
        za = z @ a
        added = _BY_PRODUCTS[method](z, za, a) + xp.matrix_transpose(projected) @ za
    return xp.reshape(xp.permute_dims(added, (1, 0, 2)), (k, -1))


def update_sites(
    x: np.ndarray, tile: Tile, sites: np.ndarray, whitened: WhitenedInnovations
) -> None:
    """Update ``x (k, columns)`` in place at some ``sites``, each of which has observations."""
    for batch in _batches(tile, sites, x):
        columns = batch.columns.ravel()
        x[:, columns[columns >= 0]] += _batch_increments(x, batch, whitened)[:, columns >= 0]


def updated(x: Array, tiles: Iterable[Tile], whitened: WhitenedInnovations) -> Array:
    """The analysis of ``x``, with no assignment by index, which the standard does not offer."""
    xp, key, parts, count = namespace(x), (device_name(x), x.shape[0]), [], 0
    source = np.full(x.shape[1] + 1, -1)  # where each column's increment is; the padding goes last
    for tile in tiles:
        if key not in tile.uploaded:
            tile.uploaded[key] = list(_batches(tile, tile.observed, x))
        for batch in tile.uploaded[key]:
            source[batch.columns.ravel()] = np.arange(count, count := count + batch.columns.size)
            parts.append(_batch_increments(x, batch, whitened))
    if (unseen := source[:-1] < 0).any():
        parts.append(xp.zeros_like(x[:, :1]))
    parts = [xp.concat(parts, axis=1)] if len(parts) > 1 else parts
    if np.array_equal(source[:-1], np.arange(count)):
        return x + parts[0]
    return x + take(parts.pop(), np.where(unseen, count, source[:-1]))
