"""Where the observations of one analysis lie."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from xda.state._neighbours import EARTH_RADIUS, Index, Neighbours
from xda.state._space import Space


@dataclass(frozen=True, eq=False)
class Network:
    """``points (observations, columns)`` in ``space``, and which of them reach a site."""

    points: np.ndarray
    space: Space

    @cached_property
    def _index(self) -> Index:
        return Index(self.points, self.space.metric)

    @property
    def most_candidates(self) -> int:
        """A bound on the observations that one site can see."""
        return self._index.most_candidates

    def query(self, sites: np.ndarray) -> Neighbours:
        """The observations within reach of each of ``sites``, with their tapers."""
        return self._index.query(sites)

    def near(self, sites: np.ndarray) -> np.ndarray:
        """The observations that may reach any of ``sites``."""
        return self.space.metric.near_box(self.points, sites)

    def subset(self, rows: np.ndarray) -> Network:
        """The network of some of the observations."""
        return Network(self.points[rows], self.space)

    def describe(self, site: np.ndarray) -> str:
        """The coordinates of a site, for messages."""
        values = list(site)
        if self.space.metric.sphere:
            x, y, z = site[:3] / EARTH_RADIUS
            values[:3] = np.degrees([np.arctan2(z, np.hypot(x, y)), np.arctan2(y, x)]).round(9)
        pairs = zip(self.space.coords, values, strict=True)
        known = [f"{coord.name}={value + 0:g}" for coord, value in pairs if not np.isnan(value)]
        return ", ".join(known) or "the values that have no place"
