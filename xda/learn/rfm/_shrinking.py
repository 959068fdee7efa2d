"""A map for a record that is not clean: a damped linear one, and features only where they pay."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from xda._progress import bar
from xda.learn.features._map import FeatureMap
from xda.learn.rfm._damped import Damped, fit_damped, is_seasonal, sample
from xda.learn.rfm._history import PRECISION
from xda.learn.rfm._layers import Fitted, Layer, Training
from xda.learn.rfm._tuning import Score, TuningForecasts, affordable_steps

_FEW_INPUTS = 6  # features resolve about so many inputs well
_LEAST_LOG_ODDS = 3.0  # the log of the odds that features must have over none
_GAIN = 0.02  # of the squared error of held-out forecasts, that they must remove
_NOISES, _MOST_NOISE = (0.5, 1.5), 0.1  # times the error of a step; standard deviations
_COSTLY = 3e10  # examples times width squared, beyond which one kind of features is tried
_REFIT = 20_000  # examples, up to which the linear map too is fitted again to the whole record


@dataclass(frozen=True)
class _Candidate:
    linear: Damped
    loss: float
    layer: Layer | None = None
    ridge: float = math.inf


@dataclass(frozen=True)
class ShrinkingSearch:
    """The map on ``base``, which may take fewer of its lags if they are ``open``."""

    training: Training
    base: FeatureMap
    open: bool
    ridge: float | None
    noise: float | None

    @cached_property
    def _pairs(self) -> np.ndarray:
        return np.r_[self.training.trained, self.training.held]

    @cached_property
    def _structure(self) -> FeatureMap:
        """``base``, with the season only if the dynamics change with it."""
        work, base = self.training, self.base
        if base.waves and not is_seasonal(base, sample(work, base, self._pairs), work):
            return replace(base, drivers=base.drivers - base.waves, waves=0)
        return base

    def _linear(self, lags: tuple[int, ...], starts: np.ndarray, noise: float) -> Damped:
        work, base = self.training, replace(self._structure, lags=lags)
        if self.open and len(lags) > 1:
            noise = max(noise, PRECISION)
        return fit_damped(base, sample(work, base, starts, noise), work)

    @cached_property
    def _plain(self) -> Damped:
        """The linear map that features have to beat."""
        return self._linear(self.base.lags, self.training.trained, self.noise or 0.0)

    @cached_property
    def _forecasts(self) -> TuningForecasts:
        """Forecasts twice as long as the linear map has skill, as far as they are affordable."""
        work, linear = self.training, self._plain.map
        record = work.rows, work.held, linear, work.scales, work.driving
        steps = affordable_steps(linear, work.width)
        score = TuningForecasts.of(*record, horizon=max(8, min(steps // 4, 300)), most=16).whole(
            linear
        )
        lost = score.leads[np.argmax(np.r_[score.errors[:-1] > 0.8, True])]
        horizon = min(max(2 * lost, 8), score.leads[-1])
        return TuningForecasts.of(*record, horizon=horizon, most=min(steps // horizon, 256))

    def fit(self, depth: int) -> Fitted:
        """The best map, of so many units or none."""
        work, ranked = self.training, sorted(self._choices(), key=lambda choice: choice.loss)
        best = next(filter(self._is_steady, ranked), ranked[0])
        linear, ridge, first = best.linear, best.ridge, best.layer
        noise = first.noise if first else self.noise or 0.0
        trial = final = linear.map
        if first:
            last = work.deepen(first, ridge, depth)
            trial, final = last.trial(ridge), last.final(ridge)
        if not first or self._pairs.size * len(trial.patches.reads) <= _REFIT:
            linear = self._linear(trial.lags, self._pairs, noise)
            final = linear.map
            if first:
                again = work.layer(final, noise, sharp=first.sharp)
                final = work.deepen(again, ridge, depth).final(ridge)
        horizon = max(
            self._forecasts.leads[-1], min(affordable_steps(trial, work.width) // 32, 3000)
        )
        return Fitted(final, trial, ridge, noise, int(horizon), optimism=linear.optimism)

    def _is_steady(self, choice: _Candidate) -> bool:
        """Lags of a smooth series have large weights, which may magnify the features' errors."""
        if choice.layer is None or len(choice.linear.map.lags) == 1:
            return True
        limits = self.training.scales.limits  # beyond which the model's own forecasts would warn
        return self._forecasts.stays_within(choice.layer.trial(choice.ridge), limits)

    def _choices(self) -> Iterator[_Candidate]:
        work, plain = self.training, self._plain
        if self.ridge in (None, math.inf):
            yield _Candidate(plain, _loss(self._forecasts.whole(plain.map)) - _GAIN)
        if self.ridge == math.inf:
            return
        patches, reads = plain.map.patches.reads.shape
        if work.share(plain.map) * work.trained.size * patches * work.width**2 > _COSTLY:
            yield from self._once(work.layer(plain.map, self.noise or 0.0))
            return
        # A linear map takes many lags to mimic what features may learn from a few.
        linears, lags = [plain], plain.map.lags
        for count in sorted({1, max(1, _FEW_INPUTS // reads)}):
            if self.open and count < len(lags):
                linears.append(self._linear(lags[:count], work.trained, self.noise or 0.0))
        for linear, sharp in itertools.product(linears, (False, True)):
            layer = work.layer(linear.map, self.noise or 0.0, sharp=sharp)
            choices = list(self._rising(linear, layer))
            yield from choices
            if choices:
                for noise in self._steadying(layer, layer.error(layer.held, choices[0].ridge)):
                    yield from self._noisy(layer, noise)

    def _once(self, layer: Layer) -> Iterator[_Candidate]:
        """The choices of a regression too large to repeat, with noise in it from the start."""
        if self.noise is None and (levels := self._steadying(layer, layer.least_error() or 0.0)):
            return self._noisy(layer, levels[-1])
        return self._rising(self._plain, layer)

    def _steadying(self, layer: Layer, squared_error: float) -> list[float]:
        """Noises that teach a map to damp errors like its own; none if the record does that."""
        error = math.sqrt(squared_error / layer.base.patches.centre.size)
        levels = [float(f"{share * error:.1g}") for share in _NOISES]
        return [noise for noise in levels if self.noise is None and 0 < noise <= _MOST_NOISE]

    def _noisy(self, layer: Layer, noise: float) -> Iterator[_Candidate]:
        linear = self._linear(layer.base.lags, self.training.trained, noise)
        return self._rising(linear, self.training.layer(linear.map, noise, sharp=layer.sharp))

    def _rising(self, linear: Damped, layer: Layer) -> Iterator[_Candidate]:
        """Scored ridges from the likeliest up, until two in a row are no better."""
        ridges = _supported(layer) if self.ridge is None else [self.ridge]
        losses: list[float] = []
        for ridge in bar(ridges, "validating", self.training.progress):
            losses.append(_loss(self._forecasts.whole(layer.trial(ridge))))
            yield _Candidate(linear, losses[-1], layer, ridge)
            if np.argmin(losses) < len(losses) - 2:
                return


def _loss(score: Score) -> float:
    """The mean log of the squared error. Unlike ``Score.loss`` it minds losing to climatology."""
    widths = np.diff(np.sqrt(score.leads), prepend=0.0)
    return float(np.average(np.log(score.errors + 1e-32), weights=widths))


def _supported(layer: Layer) -> list[float]:
    """Rising ridges from that of greatest marginal likelihood; none if features do not pay."""
    ridges = [10.0**power for power in range(-14, 5, 1 if layer.bias.size <= 1024 else 2)]
    log_marginal = np.empty(len(ridges))
    for index, ridge in enumerate(ridges):
        log_marginal[index], layer.solved[ridge] = layer.trained.log_marginal(ridge)
    first = int(log_marginal.argmax())
    return [
        r
        for r, odds in zip(ridges[first:], log_marginal[first:], strict=True)
        if odds > _LEAST_LOG_ODDS
    ]
