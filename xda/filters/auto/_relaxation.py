"""The relaxation at which the ensemble's spread matches the innovations.

As for the adaptive inflation, the innovations give a score ``s`` and an information ``I`` about
the logarithm of the prior's variance. A change of the relaxation ``a`` moves that logarithm about
``c`` times as far, within some cycles. So an estimate with the variance ``P`` becomes::

    1 / P' = 1 / P + c**2 I        a' = a + P' c s

That is slow, as it must be where few observations say little. So the *deficit* of variance in the
latest analyses is added to it, which catches a filter that begins to lose the truth.

Compare Ying and Zhang (2015), who solve for the relaxation in each analysis and smooth it in time.
"""

from __future__ import annotations

from typing import NamedTuple

from xda.backend._arrays import to_host
from xda.filters._adaptive_sums import scores
from xda.filters._innovations import Innovations

# These are judgements, made on Lorenz-96 and the sparse atmosphere of benchmarks/untuned.py.
_FIRST_VARIANCE = 0.1**2
_SENSITIVITY = 3.0  # c
_MARGIN = 1.15  # of the variance that is aimed at: too much spread costs little, too little all
_MOST_INFORMATION = 100.0  # in one analysis: the weather alone varies the variance by a tenth
_MOST_SURPRISE = 5.0**2  # a gross error counts as one of five deviations
_STEPS = -0.03, 0.1  # the longest: the surplus of spread in a spin-up passes by itself
_DEFICIT_KEPT, _DEFICIT_INFORMATION, _DEFICIT_GAIN = 0.9, 25.0, 0.5


class Relaxation(NamedTuple):
    """The ``mean`` and the ``variance`` of the estimate, and the latest ``deficit``."""

    mean: float = 0.5
    variance: float = _FIRST_VARIANCE
    deficit: float = 0.0

    @property
    def share(self) -> float:
        """The relaxation to use."""
        return min(self.mean + _DEFICIT_GAIN * max(self.deficit, 0.0), 1.0)

    def after(self, innovations: Innovations, growth: float) -> Relaxation:
        """That after ``innovations``, in which the past keeps ``1 / growth`` of its weight."""
        used = to_host(innovations.used)
        d, b, error = (to_host(a)[used] for a in (*innovations[1:3], innovations.error))
        squares = (d * d).clip(None, _MOST_SURPRISE * (b + error * error))
        score, information = (float(a.sum()) for a in scores(1.0, squares, b / _MARGIN, error**2))
        trust = 1 / (1 + information / _MOST_INFORMATION)
        score, information = trust * score, trust * information
        variance = min(self.variance * growth, _FIRST_VARIANCE)
        variance = 1 / (1 / variance + _SENSITIVITY**2 * information)
        step = min(max(variance * _SENSITIVITY * score, _STEPS[0]), _STEPS[1])
        deficit = _DEFICIT_KEPT * self.deficit
        deficit += (score - information * deficit) / (_DEFICIT_INFORMATION + information)
        return Relaxation(min(max(self.mean + step, 0.0), 1.0), variance, deficit)
