"""Where the observations of one analysis lie."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from xda.state._neighbours import EARTH_RADIUS, Index, Metric, Neighbours
from xda.state._space import Space


@dataclass(frozen=True, eq=False)
class Network:
    """``points (observations, columns)`` in ``space``, and which of them reach a site.

    If variables have radii of their own, observation ``i`` has ``metrics[variable[i]]``.
    """

    points: np.ndarray
    space: Space
    variable: np.ndarray | None = None
    metrics: Sequence[Metric] = ()

    def __reduce__(self) -> tuple[type[Network], tuple[object, ...]]:
        """Without the indexes, which a worker may be building while it sends this on."""
        return Network, (self.points, self.space, self.variable, self.metrics)

    @cached_property
    def _kinds(self) -> list[tuple[np.ndarray, Metric]]:
        if self.variable is None or self.variable.size == 0:
            return [(np.arange(len(self.points)), self.space.metric)]
        return [
            (np.flatnonzero(self.variable == i), self.metrics[i]) for i in np.unique(self.variable)
        ]

    @cached_property
    def _indexes(self) -> list[Index]:
        return [Index(self.points[rows], metric) for rows, metric in self._kinds]

    @property
    def most_candidates(self) -> int:
        """A bound on the observations that one site can see."""
        return sum(index.most_candidates for index in self._indexes)

    def query(self, sites: np.ndarray) -> Neighbours:
        """The observations within reach of each of ``sites``, with their tapers."""
        found = [index.query(sites) for index in self._indexes]
        if len(found) == 1:
            return found[0]
        owners = [np.repeat(np.arange(len(sites)), np.diff(each.starts)) for each in found]
        order = np.argsort(np.concatenate(owners), kind="stable")
        nearby = [rows[each.nearby] for (rows, _), each in zip(self._kinds, found, strict=True)]
        taper = np.concatenate([each.taper for each in found])
        return Neighbours(
            np.sum([each.starts for each in found], axis=0),
            np.concatenate(nearby)[order],
            taper[order],
        )

    def near(self, sites: np.ndarray) -> np.ndarray:
        """The observations that may reach any of ``sites``."""
        found = [rows[metric.near_box(self.points[rows], sites)] for rows, metric in self._kinds]
        return np.sort(np.concatenate(found))

    def subset(self, rows: np.ndarray) -> Network:
        """The network of some of the observations."""
        variable = None if self.variable is None else self.variable[rows]
        return Network(self.points[rows], self.space, variable, self.metrics)

    def with_radii(self, radii: Sequence[float]) -> Network:
        """The same observations with other ``radii``, one for each axis."""
        metric = self.space.metric._replace(radii=np.array(radii))
        return Network(self.points, replace(self.space, metric=metric))

    def describe(self, site: np.ndarray) -> str:
        """The coordinates of a site, for messages."""
        values = list(site)
        if self.space.metric.sphere:
            x, y, z = site[:3] / EARTH_RADIUS
            values[:3] = np.degrees([np.arctan2(z, np.hypot(x, y)), np.arctan2(y, x)]).round(9)
        pairs = zip(self.space.coords, values, strict=True)
        known = [f"{coord.name}={value + 0:g}" for coord, value in pairs if not np.isnan(value)]
        return ", ".join(known) or "the values that have no place"
