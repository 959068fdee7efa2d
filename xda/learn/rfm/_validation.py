"""Multi-step forecasts on held-out times, which choose the ridge and score the map."""

from __future__ import annotations

import itertools
import math
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from xda.backend._arrays import Array, like, namespace
from xda.learn._training_record import Rows
from xda.learn.features._map import FeatureMap
from xda.learn.rfm._grid import Scales
from xda.learn.rfm._training import Driving

_HORIZON = 3000  # steps, at most
_PROBATION = 200  # steps for which a winner must at least stay bounded
_BLOWN = 20.0  # widths of the limits, by which a forecast that has blown up is beyond them
_WORST = 25.0  # the most that one forecast's error counts
_WORK = 100_000  # steps of all forecasts together, for a map of one patch
_VALUES = 2**22  # of the record, kept for comparison
_PRODUCTS = 5e10  # that the forecasts of one trial may take, about a tenth of a large regression


def affordable_steps(feature_map: FeatureMap, width: int) -> int:
    """The steps, of all forecasts together, that one trial of a map of this width may take."""
    patches, reads = feature_map.patches.reads.shape
    each = reads * len(feature_map.lags) + feature_map.patches.centre.size + 30  # for the tanh
    return int(_PRODUCTS / (patches * width * each))


@dataclass(frozen=True)
class Score:
    """The mean squared error at some leads, over the variance of the record."""

    leads: np.ndarray
    errors: np.ndarray
    bounded: bool

    @property
    def loss(self) -> float:
        """The area under the logarithm of the error, up to where skill ends. Lower is better.

        Under chaos it falls as the valid time grows, and it still ranks maps whose forecasts are
        never valid or always are. Long leads are noisy, so the axis is the root of the lead.
        """
        widths = np.diff(np.sqrt(self.leads), prepend=0.0)
        return float(np.log(self.errors.clip(1e-32, 1.0)) @ widths)

    @property
    def rank(self) -> tuple[bool, float]:
        """Lower is better, and forecasts that stay bounded beat any that do not."""
        return not self.bounded, self.loss


@dataclass(frozen=True)
class Trial:
    """Held-out states: ``history (times, starts, size)`` and ``truth (leads, starts, size)``.

    ``drivers`` are ``(steps, starts, columns)``.
    """

    history: Array
    truth: Array
    leads: np.ndarray
    weights: Array
    limits: Array
    drivers: Array

    @classmethod
    def of(
        cls,
        rows: Rows,
        held: np.ndarray,
        feature_map: FeatureMap,
        scales: Scales,
        driving: Driving,
        horizon: int = _HORIZON,
        most: int = 256,
    ) -> Trial:
        """At ``most`` so many forecasts, spread over the pairs that begin at the rows ``held``."""
        ends = np.flatnonzero(np.diff(held, append=-1) != 1)
        room = ends[np.searchsorted(ends, np.arange(held.size))] - np.arange(held.size) + 1
        horizon = min(horizon, math.ceil(np.median(room)))
        leads = np.unique(np.geomspace(1, horizon, 40).round().astype(int))
        past = np.arange(-feature_map.lags[-1], 1)
        by_work = _WORK / horizon / math.sqrt(len(feature_map.patches.reads))
        by_memory = _VALUES / (leads.size + past.size) / rows.layout.size
        starts = held[room >= horizon]
        count = min(max(2, int(min(by_work, by_memory, most))), starts.size)
        starts = starts[np.linspace(0, starts.size - 1, count).round().astype(int)]
        states = rows.take(np.r_[past, leads][:, None] + starts)
        varies = scales.variance > 0
        weights = varies / np.where(varies, scales.variance, 1.0) / max(varies.sum(), 1)
        history, truth = states[: past.size, ...], states[past.size :, ...]
        drivers = np.stack([driving(start + np.arange(horizon)) for start in starts], axis=1)
        tables = (like(table, states) for table in (weights, scales.limits, drivers))
        return cls(history, truth, leads, *tables)

    def whole(self, feature_map: FeatureMap) -> Score:
        """Forecast to the last lead."""
        errors, bounded = zip(*self._compare(feature_map), strict=True)
        return Score(self.leads, np.array(errors), all(bounded))

    def score(self, feature_map: FeatureMap, rival: tuple[bool, float] = (True, math.inf)) -> Score:
        """Forecast until no skill is left, and a while longer if they rank before ``rival``."""
        errors, enough = [], math.inf
        for lead, (error, bounded) in zip(self.leads, self._compare(feature_map), strict=False):
            if math.isinf(enough):
                errors.append(error)
            score = Score(self.leads[: len(errors)], np.array(errors), bounded)
            if math.isinf(enough) and error > 1:
                enough = max(2 * lead, _PROBATION) if score.rank < rival else lead
            if lead >= enough or not bounded:
                break
        return score

    def survives(self, feature_map: FeatureMap) -> bool:
        """Whether forecasts that outlast a short record still do not blow up.

        They may leave the limits, as the truth might.
        """
        if self.leads[-1] >= _PROBATION:
            return True
        x = next(itertools.islice(self._states(feature_map), _PROBATION - 1, None))
        xp, lower, upper = namespace(x), self.limits[0, :], self.limits[1, :]
        return bool(xp.all(xp.maximum(lower - x, x - upper) <= _BLOWN * (upper - lower)))

    def stays_within_limits(self, feature_map: FeatureMap) -> bool:
        """Whether every forecast does, for longer than the record may last."""
        xp, lower, upper = namespace(self.truth), self.limits[0, :], self.limits[1, :]
        states = itertools.islice(self._states(feature_map), _PROBATION)
        return all(bool(xp.all((x >= lower) & (x <= upper))) for x in states)

    def _states(self, feature_map: FeatureMap) -> Iterator[Array]:
        """The forecasts after each step. Beyond the record, the drivers stay as they were."""
        feature_map, length = feature_map.on(self.truth), self.history.shape[0]
        states = deque((self.history[i, ...] for i in range(length)), length)  # CuPy 13: no unstack
        for step in itertools.count():
            drivers = self.drivers[min(step, self.drivers.shape[0] - 1), ...]
            states.append(feature_map.step([states[-1 - lag] for lag in feature_map.lags], drivers))
            yield states[-1]

    def _compare(self, feature_map: FeatureMap) -> Iterator[tuple[float, bool]]:
        """At each lead, the error and whether every forecast is within limits."""
        xp, states = namespace(self.truth), self._states(feature_map)
        for i, steps in enumerate(np.diff(self.leads, prepend=0)):
            x = next(itertools.islice(states, steps - 1, None))
            errors = xp.clip((x - self.truth[i, ...]) ** 2 @ self.weights, None, _WORST)
            inside = (x >= self.limits[0, :]) & (x <= self.limits[1, :])
            yield float(xp.mean(errors)), bool(xp.all(inside))
