"""The local update of many sites at once, against the array API.

A GPU takes this path for every site, and the CPU for those that its kernels leave.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from xda.backend._arrays import Array, device_name, like, memory_budget, namespace, on_host, take
from xda.backend._moments import anomalies_of
from xda.filters.update._formulas import METHODS, WhitenedInnovations, increments
from xda.filters.update._roots import whitening
from xda.filters.update._tiles import Tile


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
    """``sites`` in batches that take half of the budget, with like ones together."""
    k, (starts, nearby, taper) = x.shape[0], tile.neighbours
    size = max(1, memory_budget(x) // (2 * 8 * 7 * k * (sum(tile.most) + k)))
    if sites.size > size:
        sites = sites[np.argsort(np.diff(starts)[sites], kind="stable")]
    for batch in (sites[i : i + size] for i in range(0, sites.size, size)):
        (pairs, seen), (slots, held) = _padded(starts, batch), _padded(tile.starts, batch)
        roots, columns = np.sqrt(np.where(seen, taper[pairs], 0))[..., None], tile.columns[slots]
        uploads = (like(array, x) for array in (nearby[pairs].ravel(), roots, columns.ravel()))
        yield _Batch(*uploads, np.where(held, columns, -1))  # type: ignore[call-arg]


def _added(x: Array, batch: _Batch, evidence: WhitenedInnovations) -> Array:
    """The increments ``(members, slots)`` of a batch."""
    xp, k, (sites, p, _) = namespace(x), x.shape[0], batch.roots.shape

    def gathered(array: Array) -> Array:
        return xp.reshape(xp.take(array, batch.rows, axis=0), (sites, p, -1))

    method, s, d, e = evidence
    s, d = batch.roots * gathered(s), batch.roots * gathered(d)
    a = anomalies_of(xp.reshape(xp.take(x, batch.slots, axis=1), (k, sites, -1)))
    a = xp.permute_dims(a, (1, 0, 2))
    if on_host(x):
        d = d if e is None else np.concat([d, gathered(e)], axis=-1)
        added = increments(method, s, d, a)
    else:
        added = _by_products(method, s, d if e is None else d + gathered(e), a)
    return xp.reshape(xp.permute_dims(added, (1, 0, 2)), (k, -1))


def _by_products(method: str, s: Array, d: Array, a: Array) -> Array:
    """:func:`increments` with no decomposition. ``d`` is one column, or has ``E`` added to it."""
    transposed, (z, pull) = namespace(s).matrix_transpose, whitening(s, d)
    half = z @ a
    if method == "etkf":
        return half - a + transposed(pull) @ half
    share = 1 - METHODS[method].shrink(0.0)  # the others are linear in G
    return share * (transposed(z) @ half - a) + transposed(pull) @ half


def update_sites(
    x: np.ndarray, tile: Tile, sites: np.ndarray, evidence: WhitenedInnovations
) -> None:
    """Update some ``sites`` of ``x`` in place."""
    for batch in _batches(tile, sites, x):
        columns = batch.columns.ravel()
        x[:, columns[columns >= 0]] += _added(x, batch, evidence)[:, columns >= 0]


def updated(x: Array, tiles: Iterable[Tile], evidence: WhitenedInnovations) -> Array:
    """The analysis of ``x``, with no assignment by index, which the standard does not offer."""
    xp, key, parts, count = namespace(x), (device_name(x), x.shape[0]), [], 0
    source = np.full(x.shape[1] + 1, -1)  # where each column's increment is; the padding goes last
    for tile in tiles:
        if key not in tile.uploaded:
            sites = np.flatnonzero(np.diff(tile.neighbours.starts))
            tile.uploaded[key] = list(_batches(tile, sites, x))
        for batch in tile.uploaded[key]:
            source[batch.columns.ravel()] = np.arange(count, count := count + batch.columns.size)
            parts.append(_added(x, batch, evidence))
    if (unseen := source[:-1] < 0).any():
        parts.append(xp.zeros_like(x[:, :1]))
    parts = [xp.concat(parts, axis=1)] if len(parts) > 1 else parts
    if np.array_equal(source[:-1], np.arange(count)):
        return x + parts[0]
    return x + take(parts.pop(), np.where(unseen, count, source[:-1]))
