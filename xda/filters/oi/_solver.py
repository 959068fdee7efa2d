"""The equations of optimal interpolation, solved for a few cells at a time.

With ``H B H^T + R = L L^T``, departures ``d`` and ``v = L^-1 H b`` for the column ``b`` of a
cell, the cell gains ``v . L^-1 d`` and its variance loses ``v . v`` (Daley 1991).
Results are for a deviation of 1 at the cell, as rows: the increment, and the variance lost.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from xda.backend import _threads
from xda.filters._innovations import Innovations
from xda.filters.oi._covariance import Footprints
from xda.filters.oi._patches import Patch, patches
from xda.filters.update._tiles import Tile, Tiling

_FULL_WEIGHT = 19 / 1152  # the Gaspari-Cohn taper at three quarters of its radius
_PANEL = 64  # rows of a triangular product
_SHARED = 2000  # observations up to which patches may share one covariance
_MOST = 10_000  # observations in one system, whose matrix then takes 0.8 GB


class ObsSystem(NamedTuple):
    """The observations of one variable that an analysis uses, and the covariance at them."""

    footprints: Footprints
    innovations: Innovations

    @property
    def size(self) -> int:
        """The number of observations."""
        return self.innovations.departure.size

    def subset(self, rows: np.ndarray) -> ObsSystem:
        """That of some of them, without their places."""
        if rows.size > _MOST:
            raise ValueError(
                f"{rows.size} observations lie within radius of one place, too many to solve "
                "together. Leave radius out, shorten it, or use obs.da.thin."
            )
        innovations = self.innovations.without_places().subset(rows)
        return ObsSystem(self.footprints.subset(rows), innovations)


def _factor(covariance: np.ndarray) -> np.ndarray:
    """``L``, in the place of the ``covariance`` of the innovations."""
    factor, failed = lapack.dpotrf(covariance.T, lower=True, overwrite_a=True)
    if failed:
        raise ValueError(
            "The observations are too exact for how close they lie: their equations are singular. "
            "Raise obs_error, shorten length_scale, or use obs.da.thin."
        )
    return factor


def _together(
    system: ObsSystem, points: np.ndarray, threads: int, covariance: np.ndarray | None = None
) -> np.ndarray:
    """The result at ``points`` that see all of ``system``, whose ``covariance`` may be known."""
    footprints, result = system.footprints, np.empty((2, len(points)))
    covariance = footprints.between() if covariance is None else covariance
    factor = _factor(system.innovations.covariance(covariance, slice(None)))
    inverse = lapack.dtrtri(factor, lower=True, overwrite_c=True)[0]
    whitened = inverse @ system.innovations.departure

    def solve(start: int) -> None:
        part = slice(start, start + footprints.batch)
        v = footprints.towards(points[part])
        for end in range(len(v), 0, -_PANEL):  # by panels, which skips the zeros of the triangle
            rows = slice(max(end - _PANEL, 0), end)
            v[rows] = inverse[rows, :end] @ v[:end]
        result[:, part] = whitened @ v, np.einsum("op,op->p", v, v)

    _threads.each(solve, range(0, len(points), footprints.batch), threads)
    return result


def by_patch(system: ObsSystem, points: np.ndarray, threads: int) -> np.ndarray:
    """The result at ``points``, each patch of them with the observations around it."""
    result = np.zeros((2, len(points)))
    groups = patches(system.footprints, system.innovations.error, points)
    # Patches overlap, so a small network's covariance is cheaper as a whole.
    pairs = min(sum(group.rows.size**2 for group in groups), _SHARED**2)
    whole = system.footprints.between() if system.size**2 < pairs else None

    def solve(group: Patch) -> None:
        held, rows, _ = group
        inner = threads if len(groups) == 1 else 1
        own = None if whole is None else whole.take(rows, 0).take(rows, 1)
        result[:, held] = _together(system.subset(rows), points[held], inner, own)

    _threads.each(solve, groups, threads)
    return result


def by_site(system: ObsSystem, points: np.ndarray, tiling: Tiling, threads: int) -> np.ndarray:
    """The result at ``points``, the columns of ``tiling``, each with the observations in reach."""
    result, count = np.zeros((2, len(points))), system.size

    def solve(part: tuple[int, int]) -> np.ndarray:
        """Solve a tile, but for the cells that see every observation in full: return those."""
        tile = tiling.tile(part)
        starts, _, taper = tile.neighbours
        in_full = np.diff(np.append(0, np.cumsum(taper >= _FULL_WEIGHT))[starts]) == count
        own = np.flatnonzero(~in_full & (np.diff(starts) > 0))
        for sites, rows in _runs(tile, own):
            _each_site(system, points, tile, sites, rows, result)
        return tile.columns[np.repeat(in_full, np.diff(tile.starts))]

    rest = np.concatenate(_threads.each(solve, tiling.parts, threads))
    if rest.size:
        result[:, rest] = _together(system.subset(np.arange(count)), points[rest], threads)
    return result


def _runs(tile: Tile, sites: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Runs of ``sites`` that share most of their observations, and all that each run sees."""
    if not sites.size:
        return
    starts, nearby, _ = tile.neighbours
    rows = np.flatnonzero(np.bincount(nearby[starts[sites[0]] : starts[sites[-1] + 1]]))
    if sites.size == 1 or rows.size <= 2 * np.diff(starts)[sites].max() + 100:
        yield sites, rows
    else:
        for half in np.array_split(sites, 2):
            yield from _runs(tile, half)


def _each_site(
    system: ObsSystem,
    points: np.ndarray,
    tile: Tile,
    sites: np.ndarray,
    rows: np.ndarray,
    result: np.ndarray,
) -> None:
    """Write the ``result`` of ``sites``, which see only observations among ``rows``."""
    footprints, innovations = system.subset(rows)
    starts, nearby, taper = tile.neighbours
    first, last = tile.starts[sites[0]], tile.starts[sites[-1] + 1]
    covariance, cross = footprints.between(), footprints.towards(points[tile.columns[first:last]])
    for site in sites.tolist():
        pairs, (start, end) = slice(*starts[site : site + 2]), tile.starts[site : site + 2]
        seen = rows.searchsorted(nearby[pairs])
        # An observation fades out, since a sudden end would draw its circle on the map.
        weight = np.clip(taper[pairs] / _FULL_WEIGHT, 1e-30, 1.0)
        own = covariance.take(seen, 0).take(seen, 1)
        factor = _factor(innovations.covariance(own, seen, weight))
        sides = np.column_stack(
            [innovations.departure[seen], cross[seen, start - first : end - first]]
        )
        solved = lapack.dtrtrs(factor, sides, lower=True)[0]
        v = solved[:, 1:]
        result[:, tile.columns[start:end]] = solved[:, 0] @ v, np.einsum("op,op->p", v, v)
