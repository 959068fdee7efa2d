"""Multi-step forecasts on held-out times, by which a map's ridge and noise are chosen."""

from __future__ import annotations

import itertools
import math
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from xda.backend._arrays import Array, like, namespace, to_host
from xda.learn._scorer import Scorer, at_leads
from xda.learn._training_record import Rows
from xda.learn.features._map import FeatureMap
from xda.learn.rfm._grid import Scales
from xda.learn.rfm._training import Driving

# All of these are judgements. The last three bound the cost of the search.
_HORIZON = 3000  # steps, at most
_BOUNDED_STEPS = 200  # steps for which a winner must at least stay bounded
_BEYOND_RECORD = 100.0  # widths of the range that only a blow-up leaves, even in unseen weather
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
class TuningForecasts:
    """Held-out starts from which every candidate map forecasts.

    Attributes
    ----------
    history : (times, starts, size) array
        The states up to each start, on the record's device.
    leads : (leads,) array of int
    truth : dict
        The record ``(starts, cells)`` at each lead.
    drivers : (steps, starts, columns) array
    """

    history: Array
    leads: np.ndarray
    truth: dict[int, np.ndarray]
    drivers: Array
    scorer: Scorer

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
    ) -> TuningForecasts:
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
        cells = np.flatnonzero(scales.variance > 0)
        truth = dict(zip(leads, to_host(states[past.size :, ...])[..., cells], strict=True))
        drivers = np.stack([driving(start + np.arange(horizon)) for start in starts], axis=1)
        scorer = Scorer(rows.layout, scales.lower, scales.upper, scales.variance, cells)
        return cls(states[: past.size, ...], leads, truth, like(drivers, states), scorer)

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
                enough = max(2 * lead, _BOUNDED_STEPS) if score.rank < rival else lead
            if lead >= enough or not bounded:
                break
        return score

    def survives(self, feature_map: FeatureMap) -> bool:
        """Whether forecasts that outlast a short record still do not blow up.

        They may go far beyond its range, as the truth might.
        """
        if self.leads[-1] >= _BOUNDED_STEPS:
            return True
        _, x = next(at_leads(self._states(feature_map), [_BOUNDED_STEPS]))
        return not self.scorer.blown_up(x, _BEYOND_RECORD).any()

    def stays_within(self, feature_map: FeatureMap, limits: np.ndarray) -> bool:
        """Whether all forecasts keep to ``limits (2, size)``, even beyond the record."""
        lower, upper = like(limits[0], self.history), like(limits[1], self.history)
        states = itertools.islice(self._states(feature_map), _BOUNDED_STEPS)
        return all(bool(namespace(x).all((x >= lower) & (x <= upper))) for x in states)

    def _states(self, feature_map: FeatureMap) -> Iterator[Array]:
        """The forecasts after each step. Beyond the record, the drivers stay as they were."""
        feature_map, length = feature_map.on(self.history), self.history.shape[0]
        states = deque((self.history[i, ...] for i in range(length)), length)  # CuPy 13: no unstack
        for step in itertools.count():
            drivers = self.drivers[min(step, self.drivers.shape[0] - 1), ...]
            states.append(feature_map.step([states[-1 - lag] for lag in feature_map.lags], drivers))
            yield states[-1]

    def _compare(self, feature_map: FeatureMap) -> Iterator[tuple[float, bool]]:
        """At each lead, the mean squared error and whether no forecast has blown up."""
        states = self._states(feature_map)
        for _, squares, blown_up in self.scorer.follow(states, self.leads, self.truth.__getitem__):
            yield float(np.nan_to_num(squares).mean()), not blown_up.any()  # NaN if nothing varies
