"""The correlation ``C`` of the errors of observations, held without a matrix of them all.

With the standard deviations ``sigma``, the error covariance is ``R = sigma C sigma``. Observations
fall into *groups*, such as the levels of one profile, and the errors of two groups are independent.
Within a group, ``C`` is ``exp(-distance)`` between points that are in units of the correlation
lengths, or is looked up in the user's matrix. ``_correlation_rules.py`` builds this from
``obs_correlation=``, and ``filters/_whitening.py`` applies its inverse root.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

#: A localized analysis adds so many e-foldings for each radius between two observations. Without
#: that, a site trusts the differences between its observations, and neglects their level, more
#: than a few members can bear. Of those tried in benchmarks/correlated_errors.py, this is the least
#: that stays about as good as independent errors, or better, however long the correlation.
DECAY_PER_RADIUS = 6.0


class CorrelationModel(NamedTuple):
    """How the points of one observed variable give its correlations.

    Attributes
    ----------
    width : int
        How many columns its points have.
    arcs : sequence of (columns, diameter)
        The columns that lie on a sphere or a circle, along which distance is the arc.
    matrix : (labels, labels) array or None
        The user's matrix. The one column of a point is then its index in that.
    """

    width: int
    arcs: Sequence[tuple[range, float]] = ()
    matrix: np.ndarray | None = None

    def squared_distances(self, points: np.ndarray) -> np.ndarray:
        """``(n, n, sets)`` from ``points (columns, n, sets)``."""
        curved = {column for columns, _ in self.arcs for column in columns}
        total = _squares(points[[c for c in range(self.width) if c not in curved]])
        for columns, diameter in self.arcs:
            sine = np.minimum(np.sqrt(_squares(points[columns])) / diameter, 1.0)
            total += (diameter * np.arcsin(sine)) ** 2
        return total


def _squares(points: np.ndarray) -> np.ndarray:
    total = np.zeros((points.shape[1], *points.shape[1:]))
    for column in points:
        gaps = column[:, None] - column
        total += np.square(gaps, out=gaps)
    return total


class ErrorCorrelation(NamedTuple):
    """``C`` of ``p`` observations.

    Attributes
    ----------
    models : dict
        By the index of each observed variable whose errors are correlated.
    group : (p,) array
        The number of each one's group, among those of its variable.
    points : (p, columns) array
        Where each lies, in correlation lengths.
    shared : (p,) array
        The part of its error's variance that is correlated: 1, unless another has the same point.
    """

    models: Mapping[int, CorrelationModel]
    group: np.ndarray
    points: np.ndarray
    shared: np.ndarray

    def subset(self, rows: np.ndarray | slice) -> ErrorCorrelation:
        """That of the observations ``rows``."""
        return ErrorCorrelation(self.models, *(array[rows] for array in self[1:]))

    def blocks(
        self, variable: int, rows: np.ndarray, in_radii: np.ndarray | None = None
    ) -> np.ndarray:
        """``C (sets, n, n)`` within each of the sets ``rows (sets, n)`` of one ``variable``.

        ``in_radii (p, columns)`` are the places of the observations in units of the radius, if the
        correlation is to be localized.
        """
        model, rows = self.models[variable], rows.T  # the sets go last, for long inner loops
        points, far = np.moveaxis(self.points[rows], -1, 0), 0.0
        if in_radii is not None:
            far = DECAY_PER_RADIUS**2 * _squares(np.moveaxis(in_radii[rows], -1, 0))  # type: ignore[assignment]
        if model.matrix is None:
            blocks = np.exp(-np.sqrt(model.squared_distances(points) + far))
        else:
            index = points[0].astype(np.intp)
            blocks = model.matrix[index[:, None], index] * np.exp(-np.sqrt(far))
        if np.ptp(group := self.group[rows], axis=0).any():
            blocks *= group[:, None] == group
        if (root := np.sqrt(self.shared[rows])).min() < 1:
            blocks *= root[:, None] * root
        blocks[np.diag_indices(len(rows))] = 1.0
        return np.moveaxis(blocks, -1, 0)

    def dense(self, variable: np.ndarray) -> np.ndarray:
        """``C (p, p)`` of a few observations, whose variables have the indices ``variable``."""
        result = np.eye(variable.size)
        for i in self.models:
            if (rows := np.flatnonzero(variable == i)).size:
                result[np.ix_(rows, rows)] = self.blocks(i, rows[None])[0]
        return result
