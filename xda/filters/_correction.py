"""One analysis on arrays: weigh the observations once, then correct any block of the state."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from xda._checks import warn
from xda.backend import _threads
from xda.backend._arrays import Array, is_lazy, like, namespace, on_host, to_host
from xda.backend._blocks import Block, map_blocks
from xda.backend._moments import inflated, moments, scaled_rows
from xda.backend._random import rotation
from xda.filters._inflation import Belief, relaxed
from xda.filters._options import Rules
from xda.filters.update._tiles import (
    Evidence,
    Tiling,
    global_update,
    global_weights,
    local_update,
    transformed,
)
from xda.state._neighbours import Index, Metric
from xda.state._space import GridPlaces, Places


@dataclass(frozen=True, eq=False)
class Network:
    """Where the observations of an analysis lie."""

    points: np.ndarray
    metric: Metric

    @cached_property
    def index(self) -> Index:
        """The spatial index of the points."""
        return Index(self.points, self.metric)


class Correction(NamedTuple):
    """All that a block of the state needs to become its analysis.

    A local analysis has ``evidence`` and a ``network``; a global one ``evidence`` or the
    ``weights`` that it gives. With neither, nothing was observed.
    """

    evidence: Evidence | None = None
    network: Network | None = None
    inflation: Any = 1.0
    rotation: Array | None = None
    weights: Array | None = None


class Report(NamedTuple):
    """What the observations of an analysis said. ``innovation`` is NaN where one was not used."""

    innovation: Array
    variance: Array
    inflation: Any
    belief: Belief


def fails_background(innovation: Array, variance: Array, error: Array, limit: float) -> Array:
    """Which innovations exceed ``limit`` times the size that spread and error explain."""
    return innovation**2 > limit**2 * (variance + error**2)


def weigh(
    rules: Rules,
    value: Array,
    error: Array,
    network: Network | None,
    rng: np.random.Generator,
    belief: Belief,
    already: float,
    predicted: Array,
) -> tuple[Correction, Report]:
    """Compare ``predicted (members, observations)``, NaN on land, with the observations.

    ``already`` is the inflation that ``predicted`` has had, ahead of a nonlinear operator.
    """
    xp, (k, count) = namespace(predicted), predicted.shape
    if not on_host(predicted) and on_host(value):
        value, error = like(value, predicted), like(error, predicted)
    both = moments(predicted)
    innovation, variance = value - both[0, :], both[1, :] / already**2
    if rules.background_check is not None:
        failed = fails_background(innovation, variance, error, rules.background_check)
        innovation = xp.where(failed, math.nan, innovation)
    if count == 0:
        return Correction(), Report(innovation, variance, 1.0, belief)
    used = innovation == innovation
    known, inflation = xp.where(used, innovation, 0.0), rules.inflation
    if inflation is None:
        belief = belief.updated(known, xp.where(used, variance, 0.0), error**2)
        inflation = xp.sqrt(belief.factor)
    scale = xp.where(used, (k - 1) ** -0.5 / error, 0.0)
    s = scaled_rows(predicted, both[0, :], scale * (inflation / already))
    perturbations = None
    if rules.method == "stochastic":
        draws = rng.standard_normal((count, k))
        perturbations = like((draws - draws.mean(1, keepdims=True)) / math.sqrt(k - 1), s)
    evidence = Evidence(rules.method, s, known * scale, perturbations)
    turn = like(rotation(rng, k), s) if rules.rotate else None
    report = Report(innovation, variance * inflation**2, inflation, belief)
    return Correction(evidence, network, inflation, turn), report


def shareable(correction: Correction) -> Correction:
    """``correction`` for many blocks: a global one has its weights computed, once."""
    if correction.evidence is None or correction.network is not None:
        return correction
    return correction._replace(evidence=None, weights=global_weights(correction.evidence))


def _narrowed(rows: np.ndarray, correction: Correction) -> Correction:
    """``correction`` with only the observations ``rows``."""
    if correction.evidence is None or correction.network is None:
        return correction
    network = Network(correction.network.points[rows], correction.network.metric)
    return correction._replace(evidence=correction.evidence.subset(rows), network=network)


@dataclass
class Corrector:
    """Turns the prior of one array ``(members, ...)`` into its analysis.

    Attributes
    ----------
    places : Places, GridPlaces or None
        Where its cells lie. With None they see every observation in full.
    limits : pair of floats or of arrays
        The bounds of its cells.
    present : bool
        False for past states, which a smoother corrects but neither inflates nor relaxes.
    name : str or None
        The name of a variable that may have missing cells; None for an array that has none.
    """

    places: Places | GridPlaces | None = None
    limits: tuple[Any, Any] | None = None
    relaxation: float = 0.0
    present: bool = True
    name: str | None = None
    threads: int = field(default_factory=_threads.available)
    _tiled: tuple[Network, Tiling] | None = None

    def __call__(self, x: Array, correction: Any, network: Network | None = None) -> Array:
        """The analysis of ``x``. If it is lazy, ``correction`` may be too, and has ``network``."""
        if isinstance(correction, Correction) and not is_lazy(x):
            return self._block(x, correction)

        def analyse(block: Block) -> Callable[..., Any]:
            return self._part(block[1:])._on_worker

        def nearby(block: Block) -> Callable[..., Any]:
            assert network is not None
            assert self.places is not None
            sites = self.places[block[1:]].points
            return partial(_narrowed, network.metric.near_box(network.points, sites))

        local = network is not None and self.places is not None
        return map_blocks(x, analyse, correction, nearby if local else None)

    def _part(self, block: Block) -> Corrector:
        places = None if self.places is None else self.places[block]
        limits = self.limits
        if limits is not None and np.ndim(limits[0]):
            limits = limits[0][block], limits[1][block]
        return replace(self, places=places, limits=limits, threads=1, _tiled=None)

    def _on_worker(self, x: Array, correction: Correction) -> Array:
        return replace(self)._block(x, correction)  # a copy, so that the graph keeps no tiles

    def _block(self, block: Array, correction: Correction) -> Array:
        if self.name is None:
            return self._analysis(block, correction, None)
        xp = namespace(block)
        x = xp.reshape(block, (block.shape[0], -1))
        finite = xp.isfinite(x)
        complete = xp.all(finite, axis=0)
        wet = to_host(complete)
        if wet.all():
            x = self._analysis(xp.astype(x, xp.float64, copy=True), correction, None)
        else:
            if partly := int(to_host(xp.any(finite, axis=0) & ~complete).sum()):
                warn(
                    f"{partly} cells of {self.name!r} are missing in only some members. They are "
                    "left as they are, and observations do not see them."
                )
            filled = xp.astype(xp.where(complete, x, 0.0), xp.float64, copy=False)
            x = xp.where(
                complete, self._analysis(filled, correction, wet), xp.astype(x, xp.float64)
            )
        return xp.reshape(xp.astype(x, block.dtype, copy=False), block.shape)

    def _analysis(self, x: Array, correction: Correction, wet: np.ndarray | None) -> Array:
        evidence, network, inflation, turn, weights = correction
        prior = x = inflated(x, inflation) if self.present else x
        if weights is not None:
            x = transformed(x, weights)
        elif evidence is None or evidence.innovations.shape[0] == 0:
            x = namespace(x).asarray(x, copy=True)
        elif network is None or self.places is None:
            x = global_update(x, evidence)
        else:
            ours = self.name is not None and not self.relaxation  # a copy that `_block` made
            x = local_update(x, self._tiling(network, x, wet), evidence, self.threads, ours)
        if self.relaxation and self.present:
            x = relaxed(x, prior, self.relaxation)
        if turn is not None:
            x = rotated(x, turn)
        if self.limits is not None:
            low, high = (like(limit, x) for limit in self.limits)
            x = namespace(x).minimum(namespace(x).maximum(x, low), high)
        return x

    def _tiling(self, network: Network, x: Array, wet: np.ndarray | None) -> Tiling:
        if self._tiled is not None and self._tiled[0] is network:
            return self._tiled[1]
        assert self.places is not None
        places = self.places.resolve()
        sites = places.sites if wet is None else np.where(wet, places.sites, -1)
        reused = self.name is None
        tiling = Tiling(places.points, sites, network.index, on_host(x), keep=reused)
        self._tiled = (network, tiling) if reused else None
        return tiling


def rotated(x: Array, turn: Array) -> Array:
    """``x (members, columns)`` with its members mixed by ``turn``, which keeps their mean."""
    first = x[0, :]
    return first + turn @ (x - first)  # members that agree stay exactly as they are
