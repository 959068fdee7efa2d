"""The half of an ensemble analysis that lies in state space.

One :class:`Correction` is applied to every part of the state: variables, Dask chunks, past states
and a model's memory. Each is inflated, updated site by site, and then relaxed, rotated and clipped.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from xda._warnings import DataWarning, warn
from xda.backend import _threads
from xda.backend._arrays import Array, is_lazy, like, memory_budget, namespace, on_host
from xda.backend._blocks import Block, Deferred, last, later, map_bundles, map_whole, opaque
from xda.backend._cluster import cluster
from xda.backend._reread import after
from xda.filters._inflation import Factor, FactorTable
from xda.filters._target import Target
from xda.filters.update._correlation import CorrelationTaper, CorrelationTiling
from xda.filters.update._custom import UserInnovations
from xda.filters.update._formulas import WhitenedInnovations
from xda.filters.update._kalman import global_update, global_weights, local_update, transformed
from xda.filters.update._slabs import cuts, same_sites, site_numbers, site_points, slab
from xda.filters.update._tiles import Tiles, Tiling
from xda.obs._network import Network
from xda.state._space import GridPlaces, Places

# Large variables are analysed in slabs, so that the float64 copies stay small and in the cache.
# The sizes affect only speed and memory, which benchmarks/level_speed.py measures.
_SLAB = 2**22  # bytes in float64 of a slab on the CPU
_SLAB_PART = 2**19  # and of each variable in it
_COPIES = 12  # a slab on a GPU is this much smaller than the budget, for its temporaries


class Correction(NamedTuple):
    """All that a block of the state needs to become its analysis.

    Attributes
    ----------
    innovations : or None
        What the update takes of the observations. None if there are none, or if ``weights`` holds
        all that they say.
    network : Network or None
        Where the observations lie; None for a global analysis.
    inflation : factor or table of factors
        On the anomalies of each target that is not inflated yet.
    rotation : array (members, members) or None
        The random rotation of the members.
    relaxation : float
        The share that ``relaxation="auto"`` has chosen.
    weights : callable or None
        A global analysis as a function of the prior ``(members, columns)``.
    taper : CorrelationTaper or None
        For the values that have no place. With None they see every observation in full.
    """

    innovations: WhitenedInnovations | UserInnovations | None = None
    network: Network | None = None
    inflation: Factor | FactorTable = 1.0
    rotation: Array | None = None
    relaxation: float = 0.0
    weights: Callable[[Array], Array] | None = None
    taper: CorrelationTaper | None = None

    def shared(self) -> Correction:
        """The same for many blocks: a global one has its weights computed, once."""
        if self.innovations is None or self.network is not None or self.taper is not None:
            return self
        if isinstance(self.innovations, UserInnovations):
            weights = partial(_weighted, self.innovations.everywhere())
        else:
            weights = partial(transformed, weights=global_weights(self.innovations))
        return self._replace(innovations=None, weights=weights)

    def narrowed(self, rows: np.ndarray) -> Correction:
        """A local correction with only the observations ``rows``, for values with places."""
        if self.innovations is None or self.network is None:
            return self
        return self._replace(
            innovations=self.innovations.subset(rows), network=self.network.subset(rows), taper=None
        )


def _weighted(weights: np.ndarray, x: Array) -> Array:
    return like(weights, x) @ x


class StateSpaceStep:
    """Turns the priors of ``targets`` into analyses. Those at the same sites share the work."""

    def __init__(self, targets: Sequence[Target], threads: int | None = None) -> None:
        self._targets, self._threads = targets, threads or _threads.available()
        self._groups: list[_SameSites] = []

    def __call__(
        self, priors: Sequence[Array], correction: Deferred[Correction], network: Network | None
    ) -> list[Array]:
        """The analyses. A ``correction`` that is still a task will have this ``network``."""
        if not self._groups:
            self._groups = _grouped(self._targets, self._threads)
        plain = len(priors) == 1 and self._targets[0].name is None and not is_lazy(priors[0])
        if plain and isinstance(correction, Correction):
            return [self._groups[0].matrix(priors[0], correction)]
        pairs = list(zip(self._targets, priors, strict=True))
        held = sum(x.nbytes for target, x in pairs if target.name is not None and is_lazy(x))
        sending = isinstance(correction, Correction) and any(map(is_lazy, priors))
        task = opaque(correction) if sending else correction
        results = list(priors)
        if held and not isinstance(correction, Correction):
            # Nothing may be read again before all else is there that its task needs.
            ready = later(last, correction, *(group.sent for group in self._groups), None)
            results = [x if t.name is None else after(x, ready, held) for t, x in pairs]
        for group in self._groups:
            arrays = [results[i] for i in group.indices]
            if not isinstance(correction, Correction) or any(map(is_lazy, arrays)):
                arrays = group.as_tasks(arrays, task, network is not None)
            else:
                arrays = group.in_memory(arrays, correction)
            for i, x in zip(group.indices, arrays, strict=True):
                results[i] = x
        return results


def _grouped(targets: Sequence[Target], threads: int) -> list[_SameSites]:
    groups: list[list[int]] = []
    for i, target in enumerate(targets):
        for group in groups:
            first = targets[group[0]]
            alike = (first.name is None, first.updated) == (target.name is None, target.updated)
            if alike and same_sites(first.places, target.places):
                group.append(i)
                break
        else:
            groups.append([i])
    return [_SameSites([targets[i] for i in group], threads, group) for group in groups]


class _SameSites:
    """Targets that have the same sites, and their ``indices`` among all."""

    def __init__(self, targets: list[Target], threads: int, indices: Sequence[int] = ()) -> None:
        self.targets, self.threads, self.indices = targets, threads, indices
        self._tiling: Tiling | None = None

    @cached_property
    def sent(self) -> Deferred[list[Target]]:
        """The targets as a task, which every analysis shares."""
        return opaque(self.targets)

    def as_tasks(
        self, priors: Sequence[Array], correction: Deferred[Correction], local: bool
    ) -> list[Array]:
        """The analyses as tasks. Each gets the blocks at some sites, and the observations there."""
        whole = all(is_lazy(x) and x.npartitions == 1 for x in priors)
        if whole and self.targets[0].name is None and cluster() is None:
            return map_whole(
                priors, self.in_memory, correction
            )  # with all threads, and its neighbours
        axes = [t.splittable_axes(x.ndim - 1) for t, x in zip(self.targets, priors, strict=True)]
        narrow = _near if local and self.targets[0].places is not None else None
        axes = [[axis + 1 for axis in own] for own in axes]
        return map_bundles(priors, axes, _analysed_blocks, narrow, self.sent, correction)

    def matrix(self, x: Array, correction: Correction) -> Array:
        """:meth:`in_memory` for a single target without a name: all that a small cycle needs."""
        target = self.targets[0]
        prior = target.inflated(x, correction.inflation)
        x = self._updated(prior, [None], correction, prior is not x and target.relaxation == 0)
        return target.finished(x, prior, correction.rotation, correction.relaxation)

    def in_memory(self, priors: Sequence[Array], correction: Correction) -> list[Array]:
        """The analyses of arrays in memory."""
        if self.targets[0].name is None:
            return self._whole(priors, correction)[0]
        host = on_host(priors[0])
        most = max(_SLAB, _SLAB_PART * len(priors)) if host else memory_budget(priors[0]) // _COPIES
        pieces = -(-8 * sum(x.size for x in priors) // most)
        if pieces < 2 or isinstance(self.targets[0].places, Places):
            results, partly = self._whole(priors, correction)
        else:
            results, partly = self._in_slabs(priors, correction, pieces)
        for target, count in zip(self.targets, partly, strict=True):
            if count:
                warn(
                    f"{count} cells of {target.name!r} are missing in only some members. They are "
                    "left as they are, and observations do not see them.",
                    DataWarning,
                )
        return results

    def _in_slabs(
        self, priors: Sequence[Array], correction: Correction, pieces: int
    ) -> tuple[list[Array], list[int]]:
        """:meth:`_whole` for each of so many ``pieces`` of the arrays, on threads."""
        xp, shapes = namespace(priors[0]), [x.shape[1:] for x in priors]
        axes = [
            t.splittable_axes(len(shape)) for t, shape in zip(self.targets, shapes, strict=True)
        ]
        parts = cuts([shapes[0][axis] for axis in axes[0]], pieces)
        results = [xp.empty_like(x) for x in priors]
        serial = isinstance(correction.innovations, UserInnovations) or not on_host(priors[0])
        threads = 1 if serial else self.threads
        if correction.network is None or self.targets[0].places is None:
            correction = correction._replace(network=None).shared()
        else:
            _ = correction.network.most_candidates  # builds the index, which threads would repeat

        def analyse(cut: Block) -> list[int]:
            blocks = [slab(shape, own, cut) for shape, own in zip(shapes, axes, strict=True)]
            targets = [t[block] for t, block in zip(self.targets, blocks, strict=True)]
            views = [x[:, *block] for x, block in zip(priors, blocks, strict=True)]
            group = _SameSites(targets, max(1, threads // len(parts)))
            arrays, partly = group._whole(views, correction)
            for result, block, x in zip(results, blocks, arrays, strict=True):
                result[:, *block] = x
            return partly

        return results, np.sum(_threads.each(analyse, parts, threads), axis=0).tolist()

    def _whole(
        self, blocks: Sequence[Array], correction: Correction
    ) -> tuple[list[Array], list[int]]:
        """The analyses from a single update of all columns, and the counts of broken ones."""
        priors, wets, partly = [], [], []
        for target, block in zip(self.targets, blocks, strict=True):
            x, wet, count = target.as_matrix(block)
            priors.append(target.inflated(x, correction.inflation))
            wets.append(wet)
            partly.append(count)
        if len(priors) == 1:
            ours = target.name is not None and target.relaxation == 0
            parts = [self._updated(priors[0], wets, correction, ours)]
        else:
            x = self._updated(namespace(x).concat(priors, axis=1), wets, correction, True)
            ends = itertools.accumulate((prior.shape[1] for prior in priors), initial=0)
            parts = [x[:, start:end] for start, end in itertools.pairwise(ends)]
        for i, target in enumerate(self.targets):
            x = target.finished(parts[i], priors[i], correction.rotation, correction.relaxation)
            parts[i] = target.as_block(x, wets[i], blocks[i])
        return parts, partly

    def _updated(
        self, x: Array, wets: list[np.ndarray | None], correction: Correction, overwrite: bool
    ) -> Array:
        """The Kalman update of ``x (members, columns)``. ``wets`` marks each target's real ones."""
        innovations, network, target = correction.innovations, correction.network, self.targets[0]
        taper = correction.taper
        if target.updated and correction.weights is not None:
            return correction.weights(x)
        if not target.updated or innovations is None or innovations.size == 0:
            return x if overwrite else namespace(x).asarray(x, copy=True)
        tilings: list[Tiles] = []
        if network is not None and target.places is not None:
            tiling = self._tiled(network, wets, on_host(x), placed_only=taper is not None)
            tilings, placeless = [tiling], tiling.placeless
        elif taper is not None:
            placeless = np.arange(x.shape[1])
        elif isinstance(innovations, UserInnovations):
            return _weighted(innovations.everywhere(), x)
        else:
            return global_update(x, innovations, overwrite)
        if taper is not None and placeless.size:
            tilings.append(CorrelationTiling(x, placeless, taper))
        for tiles in tilings:  # which share no column
            if isinstance(innovations, UserInnovations):
                x = innovations.locally(x, tiles)
            else:
                x, overwrite = local_update(x, tiles, innovations, self.threads, overwrite), True
        return x

    def _tiled(
        self, network: Network, wets: list[np.ndarray | None], host: bool, placed_only: bool
    ) -> Tiling:
        if (kept := self._tiling) and kept.network is network and kept.placed_only == placed_only:
            return kept
        sites = []
        for target, wet in zip(self.targets, wets, strict=True):
            assert target.places is not None
            own = site_numbers(target.places)
            sites.append(own if wet is None else np.where(wet, own, -1))
        keep = target.name is None  # a variable's land may change from one time to the next
        points = site_points(target.places)  # type: ignore[arg-type]
        tiling = Tiling(points, np.concatenate(sites), network, host, keep, placed_only)
        self._tiling = tiling if keep else None
        return tiling


def _near(
    blocks: list[tuple[int, Block]], targets: list[Target], correction: Correction
) -> Correction:
    """``correction`` with only the observations that may reach some blocks of ``targets``."""
    if correction.network is None or correction.innovations is None:
        return correction
    blocks = blocks[:1] if isinstance(targets[0].places, GridPlaces) else blocks  # the same sites
    points = [targets[i].places[block[1:]].points for i, block in blocks]  # type: ignore[index]
    rows = correction.network.near(np.concatenate(points))
    return correction if rows.size == correction.innovations.size else correction.narrowed(rows)


def _analysed_blocks(
    blocks: list[tuple[int, Block]], targets: list[Target], correction: Correction, *priors: Array
) -> list[Array]:
    return StateSpaceStep([targets[i][block[1:]] for i, block in blocks], 1)(
        priors, correction, None
    )
