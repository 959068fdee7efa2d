"""Cutting a gridded state into blocks with halos, as tables of indices."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.ndimage import distance_transform_edt


@dataclass(frozen=True)
class Axis:
    """How one dimension is cut: ``block`` points are predicted from ``halo`` more on each side."""

    size: int
    block: int
    halo: int
    periodic: bool

    def points(self) -> np.ndarray:
        """``(blocks, points)``, which may lie outside. The last block overlaps if it must."""
        corners = np.minimum(np.arange(0, self.size, self.block), self.size - self.block)
        points = corners[:, None] + np.arange(-self.halo, self.block + self.halo)
        return points % self.size if self.periodic else points


@dataclass(frozen=True)
class Patches:
    """What one shared map reads and writes at each place.

    Attributes
    ----------
    reads : (patches, inputs)
        The entries of the state vector in each block and its halo.
    centre : (outputs,)
        The columns of ``reads`` that are the block.
    place : (patches, hints)
        What tells places apart: where land and edges are, and the position on bounded axes.
    source : (size,)
        For each entry of the state, its flat index in ``reads[:, centre]``.
    """

    reads: np.ndarray
    centre: np.ndarray
    place: np.ndarray
    source: np.ndarray

    @classmethod
    def cut(cls, positions: np.ndarray, axes: Sequence[Axis]) -> Patches:
        """The patches of ``positions (channels, *grid)``: entries of the state, or -1 on land.

        Land, and points beyond a bounded edge, repeat the nearest value of their channel.
        With no axes there is one patch, which holds everything.
        """
        reads, real = _windows(positions, axes)
        window = [axis.block + 2 * axis.halo for axis in axes]
        columns = np.arange(reads.shape[1]).reshape(-1, *window)
        centre = columns[:, *(slice(a.halo, a.halo + a.block) for a in axes)].ravel()
        wet = real[:, centre].any(axis=1)
        reads, real = reads[wet], real[wet]
        owned = np.flatnonzero(real[:, centre])
        _, first = np.unique(reads[:, centre].ravel()[owned], return_index=True)
        place = np.hstack([real - 1.0, _positions(axes)[wet]])
        return cls(reads, centre, np.unique(place[:, np.ptp(place, 0) > 0], axis=1), owned[first])


def _fill(positions: np.ndarray) -> np.ndarray:
    filled = positions.copy()
    for channel in np.flatnonzero((positions < 0).reshape(len(positions), -1).any(axis=1)):
        grid = positions[channel]
        nearest = distance_transform_edt(grid < 0, return_distances=False, return_indices=True)
        filled[channel] = grid[tuple(nearest)]
    return filled


def _windows(positions: np.ndarray, axes: Sequence[Axis]) -> tuple[np.ndarray, np.ndarray]:
    """The entries in each window, and whether each is really there, as ``(windows, values)``."""
    index: list[slice | np.ndarray] = [slice(None)]
    rank, inside = len(axes), np.array(True)
    for i, axis in enumerate(axes):
        others = [k for k in range(2 * rank) if k not in (i, rank + i)]
        points = np.expand_dims(axis.points(), others)
        index.append(points.clip(0, axis.size - 1))
        inside = inside & (points == index[-1])
    real = (positions[tuple(index)] >= 0) & inside
    shape = int(np.prod(real.shape[1 : rank + 1])), -1
    entries = np.moveaxis(_fill(positions)[tuple(index)], 0, rank)
    return entries.reshape(shape), np.moveaxis(real, 0, rank).reshape(shape)


def _positions(axes: Sequence[Axis]) -> np.ndarray:
    """Each block's position from -1 to 1 along each axis; zero along a periodic one."""
    lines = [np.linspace(-1, 1, len(axis.points())) * (not axis.periodic) for axis in axes]
    grids = np.meshgrid(*lines, indexing="ij")
    return np.stack([grid.ravel() for grid in grids], axis=1) if axes else np.empty((1, 0))
