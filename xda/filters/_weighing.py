"""The first half of the analysis step: from predicted observations to what corrects the state."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from xda.backend._arrays import Array, like, namespace, on_host, take, to_host
from xda.backend._moments import anomalies_of, inflated, moments, whitened
from xda.backend._random import rotation
from xda.filters._adaptive import Adaptive, Belief
from xda.filters._correction import Correction, Corrector, Target
from xda.filters._inflation import Factor, FactorTable
from xda.filters._options import Rules
from xda.filters._report import Outcome
from xda.filters._static import Blend
from xda.filters._transforms import Transform
from xda.filters.update._custom import UserInnovations, UserUpdate
from xda.filters.update._formulas import METHODS, WhitenedInnovations
from xda.obs._operator import Batch
from xda.state._space import Places


class Carried(NamedTuple):
    """What one analysis hands to the next. ``cells`` are the site and the spread of each cell."""

    rng: np.random.Generator
    belief: Belief = Belief()
    cells: tuple[np.ndarray, Array] | None = None


def fails_background(innovation: Array, variance: Array, error: Array, limit: float) -> Array:
    """Which innovations exceed ``limit`` times the size that spread and error explain."""
    return innovation**2 > limit**2 * (variance + error**2)


@dataclass(frozen=True)
class Weigher:
    """Compares an ensemble with observations. It is small, and goes to workers.

    Attributes
    ----------
    groups : sequence
        The sets of observed variables for which a correction is wanted; None stands for all.
    already : float or None
        The inflation that the ensemble has had, if it was inflated before it was observed.
    share : float
        The share of the observations' weight that this pass over them uses.
    residuals : bool
        Whether to report the analysis at the observations, by updating the predictions.
    """

    rules: Rules
    members: int
    groups: Sequence[frozenset[int] | None]
    transforms: Mapping[int, Transform]
    blend: Blend | None = None
    adaptive: Adaptive | None = None
    already: float | None = None
    share: float = 1.0
    residuals: bool = False

    def __call__(
        self, batch: Batch, carried: Carried, predicted: Array
    ) -> tuple[list[Correction], tuple[Outcome, Carried]]:
        """A correction for each group, from ``predicted (rows, observations)``, NaN on land.

        Its rows are the members, then the static ensemble if there is one, and then, if they were
        inflated and are to be screened, the members as they were before.
        """
        value, error, (rng, belief, cells) = batch.value, batch.error, carried
        if not on_host(predicted) and on_host(value):
            value, error = like(value, predicted), like(error, predicted)
        if predicted.shape[1] == 0:
            nothing = Outcome(1.0, value, value, value, value if self.residuals else None)
            return [Correction()] * len(self.groups), (nothing, carried)
        if self.rules.background_check is not None or self.blend or self.transforms:
            predicted, value, error = self._prepared(predicted, value, error, batch.variable)
        both = moments(predicted)
        mean, variance = both[0, :], both[1, :]
        innovation = value - mean
        inflation: Factor | FactorTable
        if self.adaptive is None:
            inflation = reported = self.already or self.rules.inflation or 1.0
            scale: Factor = 1.0 if self.already else reported
        else:
            belief, inflation, scale = self.adaptive.estimate(
                belief, innovation, variance, error, batch, cells
            )
            reported = inflation.overall
            predicted, variance, scale = inflated(predicted, scale), variance * scale**2, 1.0
        weakened = error if self.share == 1 else error / math.sqrt(self.share)
        extra = self._draws(rng, predicted)
        turn = self._rotation(rng, predicted) if self.rules.rotate else None

        def correction(sees: frozenset[int] | None) -> Correction:
            seen = innovation
            if sees is not None:
                seen = innovation + like(
                    np.where(np.isin(batch.variable, list(sees)), 0, np.nan), seen
                )
            evidence = self._evidence(predicted, mean, seen, value, weakened, scale, extra)
            return Correction(evidence, batch.network, inflation, turn)

        residual = None
        if self.residuals:
            residual = value - _analysed_mean(inflated(predicted, scale), correction(None))
        variance = variance if scale == 1 else variance * scale**2
        outcome = Outcome(reported, innovation, variance, error, residual)
        return list(map(correction, self.groups)), (outcome, Carried(rng, belief))

    def passes(self, count: int) -> list[Weigher]:
        """The weighers of ``count`` passes. Only the first inflates and screens.

        The shares grow, since the first steps are the longest and the least linear.
        """
        shares = np.geomspace(1, min(1.3 ** (count - 1), 10), count)
        later = replace(
            self, rules=replace(self.rules, background_check=None, inflation=1.0), already=None
        )
        return [
            replace(later if i else self, share=s)
            for i, s in enumerate((shares / shares.sum()).tolist())
        ]

    def _prepared(
        self, predicted: Array, value: Array, error: Array, variable: np.ndarray
    ) -> tuple[Array, Array, Array]:
        """The ensemble that the update acts on, and the observations in its terms."""
        xp, k, limit = namespace(predicted), self.members, self.rules.background_check
        if limit is not None:
            both = moments(predicted[-k:, :] if self.already else predicted[:k, :])
            failed = fails_background(value - both[0, :], both[1, :], error, limit)
            value = xp.where(failed, math.nan, value)
        if self.blend is not None:
            static = anomalies_of(predicted[k : k + self.blend.count, :])
            return self.blend.merged(predicted[:k, :], static), value, error
        if not self.transforms:
            return predicted[:k, :], value, error
        parts, places = [], []
        for i in np.unique(variable).tolist():
            places.append(np.flatnonzero(variable == i))
            x, y, e = (take(array, places[-1]) for array in (predicted[:k, :], value, error))
            if (transform := self.transforms.get(i)) is not None:
                x, (y, e) = transform.forward(x), transform.observed(y, e, x)
            parts.append(xp.concat([x, xp.stack([y, e])]))
        table = take(xp.concat(parts, axis=1), np.argsort(np.concatenate(places)))
        return table[:k, :], table[k, :], table[k + 1, :]

    def _draws(self, rng: np.random.Generator, predicted: Array) -> Array | int | None:
        """The perturbations of the observations, or the seed of a user's update."""
        if isinstance(self.rules.method, UserUpdate):
            return int(rng.integers(2**63)) if self.rules.method.random else 0
        if not METHODS[self.rules.method].perturbed:
            return None
        draws = rng.standard_normal((predicted.shape[1], self.members))
        draws = (draws - draws.mean(1, keepdims=True)) / math.sqrt(predicted.shape[0] - 1)
        if self.blend is not None:  # only the members get any, at the scale of their rows
            draws = np.pad(draws * self.blend.scales[0], [(0, 0), (0, self.blend.count)])
        return like(draws, predicted)

    def _rotation(self, rng: np.random.Generator, predicted: Array) -> Array:
        turn = rotation(rng, self.members)
        return like(turn if self.blend is None else self.blend.rotation(turn), predicted)

    def _evidence(
        self,
        predicted: Array,
        mean: Array,
        innovation: Array,
        value: Array,
        error: Array,
        scale: float,
        extra: Array,
    ) -> WhitenedInnovations | UserInnovations:
        if not isinstance(method := self.rules.method, UserUpdate):
            return WhitenedInnovations(
                method, *whitened(predicted, mean, innovation, error, scale), extra
            )
        members, observed = to_host(inflated(predicted, scale)), to_host(value + 0 * innovation)
        return UserInnovations(method, members, observed, to_host(error), extra)


def _analysed_mean(predicted: Array, correction: Correction) -> Array:
    """The mean of ``predicted`` once it is updated like a state that lies at the observations."""
    xp, network = namespace(predicted), correction.network
    places = None if network is None else Places(network.points, np.arange(predicted.shape[1]))
    correction = correction._replace(inflation=1.0, rotation=None).shared()
    x = xp.where(xp.all(predicted == predicted, axis=0), predicted, 0.0)
    return moments(Corrector([Target(places)], threads=1)([x], correction, network)[0])[0, :]
