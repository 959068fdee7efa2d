"""The columns of an ensemble, grouped for a local analysis.

A *site* is a place whose values share their observations and so their update, such as the levels
of a water column when nothing is localized in depth. A *tile* is a run of sites that one thread
or one call to a GPU works on.
"""

from __future__ import annotations

from functools import cached_property, lru_cache
from typing import NamedTuple, Protocol

import numpy as np

from xda.obs._network import Network
from xda.state._neighbours import Neighbours

# These limits are judgements. They bound the memory of the lists of neighbours.
_HOST_TILE, _DEVICE_TILE = 512, 16384  # sites
_TILE_PAIRS = 2**22  # of site and observation, that the densest tile should stay within
_KEPT_PAIRS = 2**24  # of them, that a run keeps from one cycle to the next


class _Tile(NamedTuple):
    starts: np.ndarray
    columns: np.ndarray
    neighbours: Neighbours


class Tile(_Tile):
    """Site ``i`` holds the ``columns[starts[i]:starts[i + 1]]`` of the ensemble."""

    @cached_property
    def most(self) -> tuple[int, int]:
        """The most observations, and the most values, that one site has."""
        return int(np.diff(self.neighbours.starts).max()), int(np.diff(self.starts).max())

    @property
    def observed(self) -> np.ndarray:
        """The sites that have an observation within reach."""
        return np.flatnonzero(np.diff(self.neighbours.starts))

    @cached_property
    def uploaded(self) -> dict[tuple[str, int], list]:
        """Its batches, by the device that holds them and the number of members."""
        return {}

    @staticmethod
    @lru_cache(maxsize=1)
    def whole(columns: int, observations: int) -> Tile:
        """One site with every column, which sees every observation."""
        return Tile(np.array([0, columns]), np.arange(columns), Neighbours.everything(observations))


class Tiles(Protocol):
    """What a local update needs: sites in ``parts``, whose neighbours come by any rule."""

    parts: list[tuple[int, int]]

    def tile(self, part: tuple[int, int]) -> Tile:
        """The tile of the sites from ``part[0]`` up to ``part[1]``."""

    def describe(self, site: int) -> str:
        """A site, for messages."""


class Tiling:
    """The columns of an ensemble by site, each tile finding its neighbours when it is worked.

    Parameters
    ----------
    points : (sites, coordinates) array
        Where the sites lie.
    sites : (columns,) array
        The site of each column, or -1 for one to leave alone.
    network : Network
        The observations.
    host : bool
        Whether the ensemble is on the CPU, which takes smaller tiles than a GPU.
    keep : bool
        Keep the neighbours, up to a limit, for the next analysis with the same network.
    placed_only : bool
        Leave out the columns that have no place, and list them in ``placeless``. Otherwise they
        see every observation in full.
    """

    def __init__(
        self,
        points: np.ndarray,
        sites: np.ndarray,
        network: Network,
        host: bool,
        keep: bool = False,
        placed_only: bool = False,
    ) -> None:
        self.placed_only, self.placeless = placed_only, np.empty(0, int)
        if placed_only:
            nowhere = np.isnan(points).all(axis=1)[sites] & (sites >= 0)
            self.placeless, sites = np.flatnonzero(nowhere), np.where(nowhere, -1, sites)
        counts = np.bincount(sites + 1, minlength=len(points) + 1)[1:]
        self.points, self.network = points[counts > 0], network
        self._starts = np.concatenate([[0], np.cumsum(counts[counts > 0])])
        self._columns = np.argsort(sites, kind="stable")[sites.size - self._starts[-1] :]
        size = _HOST_TILE if host else _DEVICE_TILE
        size = max(8, min(size, _TILE_PAIRS * size // _HOST_TILE // network.most_candidates))
        self.parts = [
            (i, min(i + size, len(self.points))) for i in range(0, len(self.points), size)
        ]
        self._kept: dict[tuple[int, int], Tile] = {}
        self._room = _KEPT_PAIRS if keep else 0

    def describe(self, site: int) -> str:
        """The coordinates of a site, for messages."""
        return self.network.describe(self.points[site])

    def tile(self, part: tuple[int, int]) -> Tile:
        """The tile of one of ``parts``."""
        if part in self._kept:
            return self._kept[part]
        starts = self._starts[part[0] : part[1] + 1]
        neighbours = self.network.query(self.points[slice(*part)])
        tile = Tile(starts - starts[0], self._columns[starts[0] : starts[-1]], neighbours)
        if self._room > 0:
            self._kept[part], self._room = tile, self._room - neighbours.nearby.size
        return tile
