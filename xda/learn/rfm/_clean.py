"""The ridge and noise of a map for a clean record, which features alone can follow.

A record is *clean* if it is deterministic and free of noise, as a simulation is. Its map is that of
Mandal and Gottwald (2025), which is called "the paper's" here.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from xda._progress import bar
from xda.backend._arrays import to_host
from xda.learn._prepared_record import CLEAN_CHANGE, CLEAN_SPREAD
from xda.learn.features._map import FeatureMap
from xda.learn.rfm._layers import Fitted, Layer, Training
from xda.learn.rfm._tuning import Score, TuningForecasts

_NOISES = (0.0, 1e-4, 1e-3, 1e-2, 1e-1)  # training noises to try, in standard deviations
_PATIENCE = 1e4  # how far above the best ridge the search goes on


@dataclass(frozen=True)
class _Choice:
    layer: Layer
    ridge: float
    score: Score


@dataclass(frozen=True)
class CleanSearch:
    """The paper's map on ``base``. ``ridge`` and ``noise`` are None if they are to be chosen."""

    training: Training
    base: FeatureMap
    ridge: float | None
    noise: float | None

    @cached_property
    def _first(self) -> Layer:
        return self.training.layer(self.base, self.noise or 0.0)

    @cached_property
    def _forecasts(self) -> TuningForecasts:
        work = self.training
        return TuningForecasts.of(work.rows, work.held, self.base, work.scales, work.driving)

    def applies(self) -> bool:
        """Whether the features leave next to nothing of a held-out step unexplained."""
        layer = self._first
        held = layer.held
        rest = to_host(held.unexplained)
        change = (rest.sum() + np.sum(to_host(held.projected) ** 2)) / held.rows
        allowed = min(CLEAN_CHANGE**2 * change, CLEAN_SPREAD**2 * rest.size)
        allowed += 2 * layer.noise**2 * rest.size  # what the training noise itself leaves
        if (layer.least_error() or 0.0) > allowed:
            return False
        return any(layer.error(held, ridge) <= allowed for ridge in ladder(layer))

    def fit(self, depth: int) -> Fitted:
        """The best map of so many units."""
        best = self._search()
        layer = self.training.deepen(best.layer, best.ridge, depth)
        trial = layer.trial(best.ridge)
        score = best.score if depth == 1 else self._forecasts.score(trial)
        final, horizon = layer.final(best.ridge), int(score.leads[-1])
        bounded = score.bounded and self._forecasts.survives(final)
        return Fitted(final, trial, best.ridge, layer.noise, horizon, bounded)

    def _search(self) -> _Choice:
        """The best first unit. Noise is raised only while stability costs accuracy."""
        best: _Choice | None = None
        for level in _NOISES if self.noise is None else [self.noise]:
            layer = self._first if best is None else self.training.layer(self.base, level)
            choices = list(self._rising(layer))
            best = min([best or choices[0], *choices], key=lambda choice: choice.score.rank)
            if best.score.bounded and best.score.errors[0] <= 10 * choices[0].score.errors[0]:
                break
        assert best is not None
        return best

    def _rising(self, layer: Layer) -> Iterator[_Choice]:
        """Scored ridges, until they have long stopped improving."""
        ridges = _worthwhile(layer) if self.ridge is None else [self.ridge]
        lead, leader = (True, np.inf), np.inf
        for value in bar(ridges, "validating", self.training.progress):
            score = self._forecasts.score(layer.trial(value), rival=lead)
            yield _Choice(layer, value, score)
            if score.bounded and score.rank < lead:
                lead, leader = score.rank, value
            elif value > 0.99 * _PATIENCE * leader:
                return


def ladder(layer: Layer) -> list[float]:
    """The ridges to try, rising. Each costs a factorization, so a wide unit has fewer."""
    return [10.0**power for power in range(-26, 7, 1 if layer.bias.size <= 1024 else 2)]


def _worthwhile(layer: Layer) -> list[float]:
    """Rising ridges, from the largest that is as good as any for one step.

    A smaller one is neither more accurate nor more stable, and is not worth a forecast.
    """
    ridges, least, first = ladder(layer), np.inf, 0
    for index, ridge in enumerate(ridges):
        error = layer.error(layer.held, ridge)
        least = min(least, error)
        if error <= 1.02 * least:
            first = index
        elif layer.error(layer.trained, ridge) > 2 * least:
            break  # even the training error, which can only rise, is now too large
    return ridges[first:]
