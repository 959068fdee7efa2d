"""A local map of a noisy field: an ensemble smoother and a regression, in turns.

The scheme is that of Brajard et al. (2020), except that the regression sees one member and not the
mean. The mean is smoother than the truth, and would teach a noisy system too much persistence.
"""

from __future__ import annotations

import math
from collections.abc import Hashable, Mapping
from dataclasses import replace
from functools import cache
from typing import NamedTuple

import numpy as np

from xda._progress import bar
from xda.learn._noise import Noise
from xda.learn._noisy_record import NoisyRecord
from xda.learn._prepared_record import PreparedRecord
from xda.learn.rafda._field_smoother import FieldSmoother
from xda.learn.rafda._spread import Starts, calibrated
from xda.learn.rfm._fit import fit_bare
from xda.learn.rfm._grid import axes_of, cut
from xda.learn.rfm._model import RandomFeatureMap

_ROUNDS, _LAG = 10, 4  # the most rounds of smoothing and fitting, and the smoother's lag
_SETTLED = 0.01  # a gain of log-likelihood for each observation, below which the rounds end
_TUNING_VALUES, _TUNING_STEPS = 10_000, (24, 250)  # of the part on which the noise is chosen


class _Round(NamedTuple):
    """A map, the noise with which it forecasts best, and the log-likelihood that they reach."""

    model: RandomFeatureMap
    noise: Noise
    likelihood: float


class LocalFit:
    """``rafda(local=...)``."""

    def __init__(
        self,
        prepared: PreparedRecord,
        record: NoisyRecord,
        local: Mapping[Hashable, tuple[int, int]],
        width: int | None,
        rng: np.random.Generator,
    ) -> None:
        self._prepared, self._record, self._local = prepared, record, local
        self._seed, axes = int(rng.integers(2**62)), axes_of(record.layout, local)
        self._drivers = record.drivers
        self._smoother = FieldSmoother(record, axes, self._drivers, self._seed)
        patches, reads = cut(prepared.series, axes)[0].reads.shape
        most = max(32, int(record.linked.sum()) * patches // 20)
        self._width = width or min(most, int(np.clip(2 * reads * (reads + 1), 200, 1000)))
        steps = np.clip(_TUNING_VALUES // record.layout.size, *_TUNING_STEPS)
        self._tuning = record.runs_in(record.latest_steps(steps, record.held)[0], record.held)

    def fit(self, progress: bool | None) -> RandomFeatureMap:
        """Rounds without the held-out times until they settle, and then one with all times."""
        record, prepared, smoother = self._record, self._prepared, self._smoother
        early = np.arange(len(record.values))[:, None] < record.held
        with bar(None, "smoothing", progress) as counter:
            best = self._round(np.where(early, record.filled, np.nan))
            for _ in range(_ROUNDS):
                counter.update()
                runs = record.runs_in(0, record.held)
                new = self._round(smoother.states(best.model, best.noise, runs, _LAG)[1])
                gain = new.likelihood - best.likelihood
                best = new if gain > -_SETTLED else best
                if gain < _SETTLED:
                    break
            late = record.runs_in(record.spinup)
            starts = Starts(*smoother.states(best.model, best.noise, late, 0))
            analyses = record.labelled(starts.mean)
            validation = prepared.validate(
                best.model, record.source[record.held], analyses=analyses
            )
            states = smoother.states(best.model, best.noise, record.runs_in(0), _LAG)[1]
            model = self._regression(states)
        rows, residuals = self._residuals(model, states)
        noise = prepared.noise(
            self._drivers.waves[rows], residuals, states[rows + 1] - states[rows]
        )
        noise = noise and calibrated(noise, best.model, record, starts, self._drivers)
        return prepared.finish(model, noise=noise, validation=validation)

    def _regression(self, states: np.ndarray) -> RandomFeatureMap:
        rows, adjusted = self._record.rows, self._prepared.adjusted
        ds = self._record.labelled(states)
        if rows.time in adjusted.coords:
            ds = ds.assign_coords({rows.time: adjusted.variables[rows.time]})
        plain = PreparedRecord.of(ds, season=False, trend=False, member_dim=rows.member)
        plain = replace(plain, inputs=self._prepared.inputs)
        return fit_bare(plain, self._width, self._local, self._seed)

    def _residuals(
        self, model: RandomFeatureMap, states: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Rows at which steps begin, and by how much ``model`` misses their ends."""
        known = ~np.isnan(states[:, 0])
        rows = self._record.latest_steps(stop=known.nonzero()[0][-1] + 1)
        drivers = self._drivers.at(rows)
        return rows, states[rows + 1] - model._evolve(states[rows], self._record.run(), drivers)

    def _round(self, states: np.ndarray) -> _Round:
        """The map of ``states``. Its noise is like its residuals, with or without their patterns.

        The residuals are only as small as the noise that the smoother was given, so its size is
        found anew, by the likelihood of the observations in a short run of the filter.
        """
        model = self._regression(states)
        rows, residuals = self._residuals(model, states)
        patterned = Noise.of_residuals(residuals, self._drivers.waves[rows])
        white = replace(patterned, factor=patterned.factor[:0], rest=np.sqrt(patterned.variance))

        @cache
        def tried(patterns: bool, power: int) -> _Round:
            noise = (patterned if patterns else white).scaled(2.0**power)
            likelihood = self._smoother.likelihood(model, noise, self._tuning)
            return _Round(model, noise, likelihood if math.isfinite(likelihood) else -math.inf)

        # Patterns must clearly pay: a poor map's residuals have some, which would then persist.
        patterns = tried(True, 0).likelihood > tried(False, 0).likelihood + 3 * _SETTLED
        power = 0
        for way in (-1, 1):
            while abs(power) < 4 and (
                tried(patterns, power + way).likelihood > tried(patterns, power).likelihood
            ):
                power += way
            if power:
                break
        return tried(patterns, power)
