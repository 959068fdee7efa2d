"""The radii with which withheld observations are predicted best.

The first analysis searches for them. Later ones follow them as a Kalman filter would a slow
parameter (the recursive prediction-error method of Ljung and Soderstrom 1983). For the logarithm
``t`` of a radius with the variance ``P``, withheld errors ``e`` of mean square ``v``, and their
slopes ``g = de / dt``::

    1 / P' = 1 / P + sum(g**2) / v        t' = t - P' sum(e g) / v

So a thousand soundings move a radius within a few cycles, and forty values over hundreds. Where
the observations say little, it stays near a rule of thumb: a site should see about as many
stations as there are members (compare Kirchgessner et al. 2014).
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

from xda.filters.auto._withheld import Radii, Trial

# These are judgements, made on Lorenz-96 and the sparse atmosphere of benchmarks/untuned.py.
_RUNG = math.sqrt(2)  # the ratio of two radii that are compared
_MOST_INDEPENDENT = 1000  # tests, since neighbours share their errors
_UNLIKELY = 4.0  # the fall in the logarithm of the posterior at which a search turns back
_PRIOR_VARIANCE = 0.4**2  # of the logarithm about the rule of thumb, in a run; 1 in a search
_TEST_VARIANCE = 20.0  # of the logarithm that a search with a single test would find
_LONGEST_STEP = 0.2
# A run does best with radii this much wider than one analysis does, as a taper unbalances it.
_WIDER = 1.25
_SLACK = 0.05  # how far a radius may lag its estimate: each change costs a search for neighbours


class RadiusEstimate(NamedTuple):
    """For each axis: the radius in use, and the mean and the variance of its logarithm."""

    radii: Radii = ()
    logs: Sequence[float] = ()
    variances: Sequence[float] = ()

    @classmethod
    def first(cls, radii: Radii, trial: Trial | None) -> RadiusEstimate:
        """That of a run whose first ``radii`` come from ``trial``, or else are a guess."""
        logs = np.log(radii)
        if trial is not None:
            logs += (trial.stations.bounds[1] - logs) / (
                1 + _tests([trial]) * _PRIOR_VARIANCE / _TEST_VARIANCE
            )
        return cls(radii, logs.tolist(), [_PRIOR_VARIANCE] * len(radii))

    def after(self, trial: Trial, growth: float) -> RadiusEstimate:
        """That after ``trial``, in which the past keeps ``1 / growth`` of its weight."""
        candidates = [
            tuple(r / _WIDER * (factor if i == axis else 1) for i, r in enumerate(self.radii))
            for axis in range(len(self.radii))
            for factor in (1 / _RUNG, _RUNG)
        ]
        errors, logs, variances = trial.errors(candidates), [], []
        for axis, (low, usual, high) in enumerate(trial.stations.bounds.T.tolist()):
            narrow, wide, log = errors[2 * axis], errors[2 * axis + 1], self.logs[axis]
            error, slope = (narrow + wide) / 2, (wide - narrow) / (2 * math.log(_RUNG))
            weight = _tests([trial]) / max(float(error @ error), 1e-300)
            # What is forgotten gives way to the rule of thumb.
            kept, prior = 1 / (growth * self.variances[axis]), (1 - 1 / growth) / _PRIOR_VARIANCE
            information = weight * float(slope @ slope)
            score = information * (math.log(self.radii[axis]) - log) - weight * float(error @ slope)
            variances.append(1 / (kept + prior + information))
            step = variances[-1] * (prior * (usual - log) + score)
            # A network that is thin or small today must not undo what others have taught.
            step = min(max(step, low - log, -_LONGEST_STEP), max(high - log, 0), _LONGEST_STEP)
            logs.append(log + step)
        lags = any(abs(t - math.log(r)) > _SLACK for t, r in zip(logs, self.radii, strict=True))
        return RadiusEstimate(tuple(map(math.exp, logs)) if lags else self.radii, logs, variances)


def _tests(trials: Sequence[Trial]) -> int:
    return min(sum(trial.rows.size for trial in trials), _MOST_INDEPENDENT)


def searched(trials: Sequence[Trial]) -> Radii:
    """The radii that serve ``trials`` best together, found for one axis after the other."""
    low, usual, high = np.median([trial.stations.bounds for trial in trials], axis=0)
    logs, rung = usual.tolist(), math.log(_RUNG)

    @cache
    def log_posterior(*candidate: float) -> float:
        radii = tuple(map(math.exp, candidate))
        squares = sum(float(np.sum(trial.errors([radii]) ** 2)) for trial in trials)
        prior = float(np.sum((candidate - usual) ** 2))
        return -(_tests(trials) * math.log(max(squares, 1e-300)) + prior) / 2

    for axis, start in enumerate(logs):
        scores = {start: log_posterior(*logs)}
        for step in (-rung, rung):
            log = start
            while (log := min(max(log + step, low[axis]), high[axis])) not in scores:
                scores[log] = log_posterior(*logs[:axis], log, *logs[axis + 1 :])
                if scores[log] < max(scores.values()) - _UNLIKELY:
                    break
        # The mean of the posterior is steadier than its peak, and may lie between two rungs.
        weights = np.exp(np.array([*scores.values()]) - max(scores.values()))
        logs[axis] = float(np.average([*scores], weights=weights))
    return tuple(map(math.exp, logs))
