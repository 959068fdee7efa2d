"""Applying one analysis to any part of the state: variables, Dask chunks, past states, memory."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from xda._warnings import warn
from xda.backend import _threads
from xda.backend._arrays import Array, is_lazy, like, memory_budget, namespace, on_host, to_host
from xda.backend._blocks import Block, Deferred, last, later, map_bundles, map_whole, opaque
from xda.backend._cluster import cluster
from xda.backend._reread import after
from xda.filters._inflation import Factor
from xda.filters._treatment import Treatment
from xda.filters.update._custom import UserInnovations
from xda.filters.update._formulas import WhitenedInnovations
from xda.filters.update._kalman import global_update, global_weights, local_update, transformed
from xda.filters.update._slabs import cuts, same_sites, site_axes, site_numbers, site_points, slab
from xda.filters.update._tiles import Tiling
from xda.obs._network import Network
from xda.state._space import GridPlaces, Places

_SLAB = 2**22  # bytes in float64 of a slab on the CPU
_SLAB_PART = 2**19  # and of each variable in it
_COPIES = 12  # a slab on a GPU is this much smaller than the budget, for its temporaries


class Correction(NamedTuple):
    """All that a block of the state needs to become its analysis.

    A local analysis has ``evidence`` and a ``network``; a global one ``evidence`` or the
    ``transform`` of the members that it gives. With neither, nothing was observed.
    """

    evidence: WhitenedInnovations | UserInnovations | None = None
    network: Network | None = None
    inflation: Factor = 1.0
    rotation: Array | None = None
    transform: Callable[[Array], Array] | None = None

    def shared(self) -> Correction:
        """The same for many blocks: a global one has its weights computed, once."""
        if self.evidence is None or self.network is not None:
            return self
        if isinstance(self.evidence, UserInnovations):
            transform = partial(_weighted, self.evidence.everywhere())
        else:
            transform = partial(transformed, weights=global_weights(self.evidence))
        return self._replace(evidence=None, transform=transform)

    def narrowed(self, rows: np.ndarray) -> Correction:
        """A local correction with only the observations ``rows``."""
        if self.evidence is None or self.network is None:
            return self
        return self._replace(evidence=self.evidence.subset(rows), network=self.network.subset(rows))


def _weighted(weights: np.ndarray, x: Array) -> Array:
    return like(weights, x) @ x


@dataclass(frozen=True)
class Target:
    """An array ``(members, ...)`` that analyses correct.

    Attributes
    ----------
    places : Places, GridPlaces or None
        Where its cells lie. With None they see every observation in full.
    name : str or None
        The name of a variable, which may have any shape, float type and missing cells. None
        stands for a float64 matrix that has no gaps.
    updated : bool
        False for an array that follows the rotation of the members, and is not analysed.
    """

    places: Places | GridPlaces | None = None
    treatment: Treatment = field(default_factory=Treatment)
    name: str | None = None
    updated: bool = True

    def __getitem__(self, block: Block) -> Target:
        places = None if self.places is None else self.places[block]
        return replace(self, places=places, treatment=self.treatment[block])

    def axes(self, ndim: int) -> list[int]:
        """Of its ``ndim`` axes past the members, those along which a cut parts no site."""
        return site_axes(self.places) if isinstance(self.places, GridPlaces) else [*range(ndim)]

    def opened(self, block: Array) -> tuple[Array, np.ndarray | None, int]:
        """``block`` as a finite float64 matrix, and which columns are real, unless all are.

        The count is that of the columns which only some members have.
        """
        if self.name is None:
            return block, None, 0
        xp = namespace(block)
        x = xp.reshape(xp.astype(block, xp.float64, copy=True), (block.shape[0], -1))
        finite = xp.isfinite(x)
        complete = xp.all(finite, axis=0)
        if (wet := to_host(complete)).all():
            return x, None, 0
        partly = int(to_host(xp.any(finite, axis=0) & ~complete).sum())
        return xp.where(complete, x, 0.0), wet, partly

    def closed(self, x: Array, wet: np.ndarray | None, block: Array) -> Array:
        """The inverse of :meth:`opened`."""
        if self.name is None:
            return x
        xp = namespace(block)
        x = xp.astype(x, block.dtype, copy=False)
        if wet is not None:
            x = xp.where(like(wet, x), x, xp.reshape(block, x.shape))
        return xp.reshape(x, block.shape)


class Corrector:
    """Turns the priors of ``targets`` into analyses. Those at the same sites share the work."""

    def __init__(self, targets: Sequence[Target], threads: int | None = None) -> None:
        self._targets, self._threads = targets, threads or _threads.available()
        self._groups: list[_Group] = []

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
                arrays = group.now(arrays, correction)
            for i, x in zip(group.indices, arrays, strict=True):
                results[i] = x
        return results


def _grouped(targets: Sequence[Target], threads: int) -> list[_Group]:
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
    return [_Group([targets[i] for i in group], threads, group) for group in groups]


class _Group:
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
            return map_whole(priors, self.now, correction)  # with all threads, and its neighbours
        axes = [t.axes(x.ndim - 1) for t, x in zip(self.targets, priors, strict=True)]
        narrow = _near if local and self.targets[0].places is not None else None
        axes = [[axis + 1 for axis in own] for own in axes]
        return map_bundles(priors, axes, _bundle, narrow, self.sent, correction)

    def matrix(self, x: Array, correction: Correction) -> Array:
        """:meth:`now` for a single target without a name: all that a small cycle needs."""
        treatment = self.targets[0].treatment
        prior = treatment.before(x, correction.inflation)
        x = self._updated(prior, [None], correction, prior is not x and not treatment.needs_prior)
        return treatment.after(x, prior, correction.rotation)

    def now(self, priors: Sequence[Array], correction: Correction) -> list[Array]:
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
                    "left as they are, and observations do not see them."
                )
        return results

    def _in_slabs(
        self, priors: Sequence[Array], correction: Correction, pieces: int
    ) -> tuple[list[Array], list[int]]:
        xp, shapes = namespace(priors[0]), [x.shape[1:] for x in priors]
        axes = [t.axes(len(shape)) for t, shape in zip(self.targets, shapes, strict=True)]
        parts = cuts([shapes[0][axis] for axis in axes[0]], pieces)
        results = [xp.empty_like(x) for x in priors]
        serial = isinstance(correction.evidence, UserInnovations) or not on_host(priors[0])
        threads = 1 if serial else self.threads
        if correction.network is None or self.targets[0].places is None:
            correction = correction._replace(network=None).shared()
        else:
            _ = correction.network.most_candidates  # builds the index, which threads would repeat

        def analyse(cut: Block) -> list[int]:
            blocks = [slab(shape, own, cut) for shape, own in zip(shapes, axes, strict=True)]
            targets = [t[block] for t, block in zip(self.targets, blocks, strict=True)]
            views = [x[:, *block] for x, block in zip(priors, blocks, strict=True)]
            group = _Group(targets, max(1, threads // len(parts)))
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
            x, wet, count = target.opened(block)
            priors.append(target.treatment.before(x, correction.inflation))
            wets.append(wet)
            partly.append(count)
        if len(priors) == 1:
            ours = target.name is not None and not target.treatment.needs_prior
            parts = [self._updated(priors[0], wets, correction, ours)]
        else:
            x = self._updated(namespace(x).concat(priors, axis=1), wets, correction, True)
            ends = itertools.accumulate((prior.shape[1] for prior in priors), initial=0)
            parts = [x[:, start:end] for start, end in itertools.pairwise(ends)]
        for i, target in enumerate(self.targets):
            x = target.treatment.after(parts[i], priors[i], correction.rotation)
            parts[i] = target.closed(x, wets[i], blocks[i])
        return parts, partly

    def _updated(
        self, x: Array, wets: list[np.ndarray | None], correction: Correction, overwrite: bool
    ) -> Array:
        evidence, network, target = correction.evidence, correction.network, self.targets[0]
        if target.updated and correction.transform is not None:
            return correction.transform(x)
        if not target.updated or evidence is None or evidence.size == 0:
            return x if overwrite else namespace(x).asarray(x, copy=True)
        if network is None or target.places is None:
            if isinstance(evidence, UserInnovations):
                return _weighted(evidence.everywhere(), x)
            return global_update(x, evidence, overwrite)
        tiling = self._tiling
        if tiling is None or tiling.network is not network:
            tiling = self._tiled(network, wets, on_host(x))
        if isinstance(evidence, UserInnovations):
            return evidence.locally(x, tiling)
        return local_update(x, tiling, evidence, self.threads, overwrite)

    def _tiled(self, network: Network, wets: list[np.ndarray | None], host: bool) -> Tiling:
        sites = []
        for target, wet in zip(self.targets, wets, strict=True):
            assert target.places is not None
            own = site_numbers(target.places)
            sites.append(own if wet is None else np.where(wet, own, -1))
        keep = target.name is None  # a variable's land may change from one time to the next
        tiling = Tiling(site_points(target.places), np.concatenate(sites), network, host, keep)  # type: ignore[arg-type]
        self._tiling = tiling if keep else None
        return tiling


def _near(
    blocks: list[tuple[int, Block]], targets: list[Target], correction: Correction
) -> Correction:
    """``correction`` with only the observations that may reach some blocks of ``targets``."""
    if correction.network is None or correction.evidence is None:
        return correction
    blocks = blocks[:1] if isinstance(targets[0].places, GridPlaces) else blocks  # the same sites
    points = [targets[i].places[block[1:]].points for i, block in blocks]  # type: ignore[index]
    rows = correction.network.near(np.concatenate(points))
    return correction if rows.size == correction.evidence.size else correction.narrowed(rows)


def _bundle(
    blocks: list[tuple[int, Block]], targets: list[Target], correction: Correction, *priors: Array
) -> list[Array]:
    return Corrector([targets[i][block[1:]] for i, block in blocks], 1)(priors, correction, None)
