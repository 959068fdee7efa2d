"""The ensemble smoother with multiple data assimilation, ES-MDA (Emerick and Reynolds 2013).

The observations are used in several passes. Pass ``i`` has the error covariance ``R / w_i``, and
the shares ``w_i`` sum to one, so that a linear problem gets the analysis of a single pass.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from xda._warnings import FilterWarning, warn
from xda.backend._arrays import to_host
from xda.filters._diagnostics import Report

# The first passes take the longest and least linear steps, so each has a larger share than the one
# before. Both numbers are judgements, scored on the iterative cases of benchmarks/further_skill.py.
_GROWTH = 1.3  # from pass to pass
_MOST_GROWTH = 10.0  # from the first pass to the last


class Iteration(NamedTuple):
    """One pass over the observations. Only the first, ``number`` 0, inflates and screens.

    ``left_out`` marks the observations that an earlier pass did not use, which stay out.
    """

    number: int = 0
    share: float = 1.0
    left_out: np.ndarray | None = None


ONE_PASS = Iteration()


def iterated(count: int, one_pass: Callable[[Iteration], list[Report]]) -> list[Report]:
    """Do ``count`` passes, and return the reports of the first, which are about the prior.

    ``one_pass`` compares the latest ensemble with the observations again, and updates it. It
    returns a report for each analysis that it made.
    """
    shares = min(_GROWTH ** (count - 1), _MOST_GROWTH) ** (np.arange(count) / max(count - 1, 1))
    passes, left_out = [], None
    for number, share in enumerate((shares / shares.sum()).tolist()):
        passes.append(one_pass(Iteration(number, share, left_out)))
        unused = np.isnan(np.concatenate([to_host(r.innovations.departure) for r in passes[-1]]))
        left_out = unused if unused.any() else None
    first, last = (sum(map(_misfit, reports)) for reports in (passes[0], passes[-1]))
    # Half as bad again as at first, and more than two errors away: neither alone is divergence.
    if last > max(1.5 * first, 2**2 * unused.size):
        warn(
            "The iterations diverged: the ensemble's mean fits the observations worse than it did "
            "at first. Use more iterations, so that each takes a smaller step, or more members.",
            FilterWarning,
        )
    return passes[0]


def _misfit(report: Report) -> float:
    """The sum of the squared departures, each in units of its error."""
    return float(np.nansum(to_host(report.innovations.departure / report.innovations.error) ** 2))
