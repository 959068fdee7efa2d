"""Applying one analysis to any part of the state: variables, Dask chunks, past states, memory."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from xda._checks import warn
from xda.backend import _threads
from xda.backend._arrays import Array, is_lazy, like, memory_budget, namespace, on_host, to_host
from xda.backend._blocks import Block, Deferred, map_blocks
from xda.backend._reread import after
from xda.filters._inflation import Factor
from xda.filters._treatment import Treatment
from xda.filters.update._custom import UserEvidence
from xda.filters.update._formulas import Evidence
from xda.filters.update._kalman import global_update, global_weights, local_update, transformed
from xda.filters.update._tiles import Tiling
from xda.obs._network import Network
from xda.state._space import GridPlaces, Places


class Correction(NamedTuple):
    """All that a block of the state needs to become its analysis.

    A local analysis has ``evidence`` and a ``network``; a global one ``evidence`` or the
    ``transform`` of the members that it gives. With neither, nothing was observed.
    """

    evidence: Evidence | UserEvidence | None = None
    network: Network | None = None
    inflation: Factor = 1.0
    rotation: Array | None = None
    transform: Callable[[Array], Array] | None = None

    def shared(self) -> Correction:
        """The same for many blocks: a global one has its weights computed, once."""
        if self.evidence is None or self.network is not None:
            return self
        if isinstance(self.evidence, UserEvidence):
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

    def opened(self, block: Array) -> tuple[Array, np.ndarray | None]:
        """``block`` as a finite float64 matrix, and which columns are real, unless all are."""
        if self.name is None:
            return block, None
        xp = namespace(block)
        x = xp.reshape(block, (block.shape[0], -1))
        finite = xp.isfinite(x)
        complete = xp.all(finite, axis=0)
        if (wet := to_host(complete)).all():
            return xp.astype(x, xp.float64, copy=True), None
        if partly := int(to_host(xp.any(finite, axis=0) & ~complete).sum()):
            warn(
                f"{partly} cells of {self.name!r} are missing in only some members. They are "
                "left as they are, and observations do not see them."
            )
        return xp.astype(xp.where(complete, x, 0.0), xp.float64, copy=False), wet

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
        self._groups: list[list[int]] | None = None
        self._tilings: dict[int, Tiling] = {}

    def __call__(
        self, priors: Sequence[Array], correction: Deferred[Correction], network: Network | None
    ) -> list[Array]:
        """The analyses. A ``correction`` that is still a task will have this ``network``."""
        results = list(priors)
        if not isinstance(correction, Correction) or any(map(is_lazy, priors)):
            pairs = zip(self._targets, priors, strict=True)
            return [_by_block(target, x, correction, network) for target, x in pairs]
        if self._groups is None:
            self._groups = self._grouped(priors)
        for group in self._groups:
            for i, x in zip(group, self._together(group, priors, correction), strict=True):
                results[i] = x
        return results

    def _grouped(self, priors: Sequence[Array]) -> list[list[int]]:
        """The targets by their sites, in groups that are small enough to copy side by side."""
        groups: list[tuple[np.ndarray | None, list[int]]] = []
        for i, target in enumerate(self._targets):
            points = None if target.places is None or len(priors) == 1 else target.places.points
            for theirs, group in groups:
                fits = 8 * sum(priors[j].size for j in (i, *group)) <= memory_budget(priors[i])
                known = points is not None and theirs is not None
                if fits and known and np.array_equal(points, theirs, equal_nan=True):  # type: ignore[arg-type]
                    group.append(i)
                    break
            else:
                groups.append((points, [i]))
        return [group for _, group in groups]

    def _together(
        self, group: list[int], blocks: Sequence[Array], correction: Correction
    ) -> list[Array]:
        """The analyses of one group, from a single update of all its columns."""
        priors, wets = [], []
        for i in group:
            target = self._targets[i]
            x, wet = target.opened(blocks[i])
            priors.append(target.treatment.before(x, correction.inflation))
            wets.append(wet)
        if len(group) == 1:
            ours = target.name is not None and not target.treatment.needs_prior  # it is a copy
            parts = [self._updated(group, priors[0], wets, correction, ours)]
        else:
            x = self._updated(group, namespace(x).concat(priors, axis=1), wets, correction, True)
            ends = itertools.accumulate((prior.shape[1] for prior in priors), initial=0)
            parts = [x[:, start:end] for start, end in itertools.pairwise(ends)]
        for n, i in enumerate(group):
            target = self._targets[i]
            x = target.treatment.after(parts[n], priors[n], correction.rotation)
            parts[n] = target.closed(x, wets[n], blocks[i])
        return parts

    def _updated(
        self,
        group: list[int],
        x: Array,
        wets: list[np.ndarray | None],
        correction: Correction,
        overwrite: bool,
    ) -> Array:
        evidence, network, target = correction.evidence, correction.network, self._targets[group[0]]
        if target.updated and correction.transform is not None:
            return correction.transform(x)
        if not target.updated or evidence is None or evidence.size == 0:
            return x if overwrite else namespace(x).asarray(x, copy=True)
        if network is None or target.places is None:
            if isinstance(evidence, UserEvidence):
                return _weighted(evidence.everywhere(), x)
            return global_update(x, evidence)
        tiling = self._tiling(group, network, wets, on_host(x))
        if isinstance(evidence, UserEvidence):
            return evidence.locally(x, tiling)
        return local_update(x, tiling, evidence, self._threads, overwrite)

    def _tiling(
        self, group: list[int], network: Network, wets: list[np.ndarray | None], host: bool
    ) -> Tiling:
        if (tiling := self._tilings.get(group[0])) is not None and tiling.network is network:
            return tiling
        sites, targets = [], [self._targets[i] for i in group]
        for target, wet in zip(targets, wets, strict=True):
            assert target.places is not None
            places = target.places.resolve()
            sites.append(places.sites if wet is None else np.where(wet, places.sites, -1))
        keep = targets[0].name is None  # a variable's land may change from one time to the next
        tiling = Tiling(places.points, np.concatenate(sites), network, host, keep)
        if keep:
            self._tilings[group[0]] = tiling
        return tiling


def _by_block(
    target: Target, x: Array, correction: Deferred[Correction], network: Network | None
) -> Array:
    """The analysis of ``x`` as a task for each block, which gets the observations near it."""

    def analyse(block: Block) -> Callable[[Array, Correction], Array]:
        return partial(_one_block, target[block[1:]])

    def nearby(block: Block) -> Callable[[Correction], Correction]:
        assert network is not None
        assert target.places is not None
        return partial(Correction.narrowed, rows=network.near(target.places[block[1:]].points))

    local = network is not None and target.places is not None
    x = x if target.name is None else after(x, correction)
    return map_blocks(x, analyse, correction, nearby if local else None)


def _one_block(target: Target, x: Array, correction: Correction) -> Array:
    return Corrector([target], threads=1)([x], correction, None)[0]
