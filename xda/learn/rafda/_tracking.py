"""An extended Kalman filter that follows a record with a fitted map of its modes.

Unlike the smoother it never looks ahead, so its analyses are fair starts for held-out forecasts,
and its innovations show the noise that the map leaves unexplained.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from xda.learn.features._expansion import Expansion
from xda.learn.rafda._modes import Modes

_INFLATION = 1.02  # of the covariance, for what the linearization misses; a judgement


class Track(NamedTuple):
    """Amplitudes ``(times, modes)``, NaN where the filter did not run.

    ``carried`` is the mean covariance that the forecasts inherit from the analyses before them, and
    ``members`` are draws from around the analyses.
    """

    analyses: np.ndarray
    forecasts: np.ndarray
    members: np.ndarray
    carried: np.ndarray


def track(
    modes: Modes, step: Expansion, noise: np.ndarray, drivers: np.ndarray, runs: list[np.ndarray]
) -> Track:
    """Filter the ``runs`` of the record. ``step`` takes the amplitudes and then the ``drivers``.

    With ``J`` the Jacobian of ``step``, ``Q = diag(noise)``, and ``R`` the error covariance of the
    observed amplitudes ``y``, all ``(modes, modes)``, each time does::

        x, P = step(x), inflation J P J' + Q
        K = P (P + R)^-1
        x, P = x + K (y - x), K R
    """
    record, patterns, n = modes.record, modes.patterns, len(noise)
    analyses, forecasts, members = np.full((3, len(record.values), n), np.nan)
    total, rng = np.zeros((n, n)), np.random.default_rng(0)
    for rows in runs:
        x, p = np.zeros(n), np.eye(n)
        for t in rows:
            if t > rows[0]:
                seen = np.r_[x.clip(-10, 10), drivers[t - 1]][None]
                x, jacobian = step(seen)[0], step.jacobians(seen)[0, :, :n]
                forecasts[t], p = x, _INFLATION * jacobian @ p @ jacobian.T
                total += p
                p += np.diag(noise)
            error = modes.errors[t]
            weighted = (record.filled[t] - record.mean - x @ patterns) / record.variance[t]
            innovation = error @ (patterns @ weighted)
            # In a healthy filter this is chi-squared, of mean n and variance 2n. The limit is a
            # judgement: it lies about 9 or more standard deviations above that mean, whatever n is.
            if innovation @ np.linalg.solve(p + error, innovation) > 20 + 3 * n:
                p += np.outer(innovation, innovation)  # the filter has lost the record
            gain = np.linalg.solve(p + error, p).T
            x, p = x + gain @ innovation, gain @ error
            analyses[t], p = x, (p + p.T) / 2
            members[t] = x + np.linalg.cholesky(p + 1e-9 * error) @ rng.standard_normal(n)
    steps = sum(len(rows) - 1 for rows in runs)
    return Track(analyses, forecasts, members, total / max(1, steps))
