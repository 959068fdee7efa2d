"""Which part of a cycling run shows how a setting will do in the long run.

A setting that draws hard on the observations converges first, and may then be worse, or drift
away. Its early lead would decide a mean over the whole run. So a run is divided into ``PERIODS``,
and all settings are scored from the first start whose winner is not clearly beaten later on.
Where the winner stays ahead, that is all but the first fifth.

The constants are judgements, made on Lorenz-96.
"""

from __future__ import annotations

import numpy as np
from scipy.special import stdtrit

PERIODS = 50
STARTS = (10, 20, 30, 40, 45)  # the periods at which scoring may begin
_CONFIDENCE = 0.99  # that a difference is clear; at 0.975, chance often cut the scored part short
_RELAPSE = 2.0  # a rise of the mean square that shows a setting to have lost track
_GROWTH = 1.5  # a rise of it towards the end that is worth a warning


def periods_of(times: int) -> np.ndarray:
    """The period of each time of a run. Its first fifth, rounded down, precedes ``STARTS[0]``."""
    first = times * STARTS[0] // PERIODS
    since = (np.arange(times) - first) * (PERIODS - STARTS[0]) // (times - first)
    return np.maximum(STARTS[0] + since, 0)


def _mean(squares: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """The mean square over the last axis; infinite where there is nothing to score."""
    total = counts.sum(axis=-1)
    return np.where(total > 0, squares.sum(axis=-1) / np.maximum(total, 1), np.inf)


def _logs(squares: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """The logarithm of each period's mean square, in which a divergence is no outlier."""
    return np.log(np.where(squares > 0, squares / np.maximum(counts, 1), np.nan))


def _clearly_positive(values: np.ndarray) -> bool:
    """Student's test of the mean of those ``values`` that are known."""
    values = values[np.isfinite(values)]
    if values.size < 2:
        return False
    error = values.std(ddof=1) / np.sqrt(values.size)
    return values.mean() > stdtrit(values.size - 1, _CONFIDENCE) * error


def first_scored(squares: np.ndarray, counts: np.ndarray) -> int:
    """The one of ``STARTS`` from which to score.

    Parameters
    ----------
    squares, counts : (settings, PERIODS) arrays
        The sum of the squared misses in each period, and their number.
    """
    winners = [int(_mean(squares[:, start:], counts[:, start:]).argmin()) for start in STARTS]
    logs = _logs(squares, counts)
    # By tenths of the run: the most that a setting's error has risen over its own earlier low.
    tenths = _logs(*(each.reshape(len(each), 10, -1).sum(axis=2) for each in (squares, counts)))
    relapse = np.fmax.reduce(tenths - np.fmin.accumulate(tenths, axis=1), axis=1)

    def beaten(i: int) -> bool:
        # A rival that lost track in between was not spinning up, and may lose it again.
        return any(
            _clearly_positive(logs[winners[i], start:] - logs[rival, start:])
            and relapse[rival] < relapse[winners[i]] + np.log(_RELAPSE)
            for rival, start in zip(winners[i + 1 :], STARTS[i + 1 :], strict=True)
        )

    return next(start for i, start in enumerate(STARTS) if not beaten(i))


def late_growth(squares: np.ndarray, counts: np.ndarray) -> float | None:
    """A setting's misfit in the last fifth over that in the two before, if it clearly rose."""
    before, late = slice(STARTS[1], STARTS[3]), slice(STARTS[3], None)
    usual, now = (float(_mean(squares[part], counts[part])) for part in (before, late))
    if not 0 < _GROWTH * usual < now < np.inf:
        return None
    clear = _clearly_positive(_logs(squares[late], counts[late]) - np.log(usual))
    return np.sqrt(now / usual) if clear else None
