"""From a record's named dimensions to the patches and scales of a random feature map."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace

import numpy as np

from xda._checks import integer, listed
from xda.learn._training_record import Moments, TrainingRecord
from xda.learn.features._patches import Axis, Patches
from xda.state._coords import period
from xda.state._layout import Layout

_PLACES_DIFFER = 0.1  # the variance of their means, over the variance in time


@dataclass(frozen=True)
class Scales:
    """Statistics ``(size,)`` that are shared by all places of a variable and level.

    Attributes
    ----------
    mean, scale
        What brings the state to zero mean and unit variance.
    lower, upper
        The range of the record.
    variance
        The variance in time, which is the squared error of a forecast without skill.
    channel
        Which variable and level each entry belongs to.
    """

    mean: np.ndarray
    scale: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    variance: np.ndarray
    channel: np.ndarray

    @classmethod
    def of(cls, moments: Moments, channel: np.ndarray) -> Scales:
        """``moments`` pooled over the entries that have the same ``channel``."""
        count = np.bincount(channel)

        def average(values: np.ndarray) -> np.ndarray:
            return np.bincount(channel, values)[channel] / count[channel]

        lower, upper = _extremes(moments.lower, moments.upper, channel)
        # The mean of a constant may be off by rounding, which must not pass for variation.
        mean = np.where(upper > lower, average(moments.mean), lower)
        variance = average(np.where(moments.upper > moments.lower, moments.variance, 0.0))
        scale = np.sqrt(variance + average((moments.mean - mean) ** 2))
        return cls(mean, np.where(upper > lower, scale, 1.0), lower, upper, variance, channel)

    def by_place(self, moments: Moments) -> Scales:
        """With each place's own mean, in the channels where places clearly differ.

        A damped map relaxes to the mean, which must then be the climatology of the place.
        """
        differ = self.scale**2 > (1 + _PLACES_DIFFER) * self.variance
        differ &= self.varies & (self.variance > 0)
        mean = np.where(differ, moments.mean, self.mean)
        scale = np.where(differ, np.sqrt(self.variance), self.scale)
        # The range is kept as the widest departure from its mean that any place has seen.
        below, above = _extremes(moments.lower - mean, moments.upper - mean, self.channel)
        return replace(self, mean=mean, scale=scale, lower=mean + below, upper=mean + above)

    @property
    def varies(self) -> np.ndarray:
        """Whether each entry ever changes."""
        return self.upper > self.lower

    @property
    def limits(self) -> np.ndarray:
        """``(2, size)``: stored with a map, whose forecasts warn if they go beyond these."""
        margin = np.where(self.varies, 2 * (self.upper - self.lower), np.inf)
        return np.stack([self.lower - margin, self.upper + margin])


def _extremes(lower: np.ndarray, upper: np.ndarray, channel: np.ndarray) -> list[np.ndarray]:
    """For each entry, the least ``lower`` and the greatest ``upper`` of its channel."""
    least, greatest = np.full(channel.max() + 1, np.inf), np.full(channel.max() + 1, -np.inf)
    np.minimum.at(least, channel, lower)
    np.maximum.at(greatest, channel, upper)
    return [least[channel], greatest[channel]]


def axes_of(
    layout: Layout, local: Mapping[Hashable, tuple[int, int]] | None
) -> dict[Hashable, Axis]:
    """The argument ``local``, checked against the grid."""
    if local is None:
        return {}
    if not isinstance(local, Mapping):
        raise TypeError(f"local must be a dict such as {{'x': (block, halo)}}, not {local!r:.40}.")
    return {dim: _axis(layout, dim, sizes) for dim, sizes in local.items()}


def _axis(layout: Layout, dim: Hashable, sizes: tuple[int, int]) -> Axis:
    grid = layout.template
    if dim not in grid.dims:
        raise ValueError(
            f"local names {dim!r}, which is not a dimension of the state. "
            f"Its dimensions: {listed(grid.dims)}."
        )
    if lacking := [name for name in layout.names if dim not in grid[name].dims]:
        raise ValueError(
            f"A map localized along {dim!r} needs every variable on that dimension, and "
            f"{listed(lacking)} is not. Drop it, or bring it to the same grid."
        )
    if np.shape(sizes) != (2,):
        raise ValueError(f"local[{dim!r}] must be (block, halo) in grid points, not {sizes!r}.")
    block = integer(sizes[0], f"The block of local[{dim!r}]")
    halo = integer(sizes[1], f"The halo of local[{dim!r}]", minimum=0)
    size = grid.sizes[dim]
    return Axis(size, min(block, size), min(halo, size - 1), _is_periodic(layout, dim))


def _is_periodic(layout: Layout, dim: Hashable) -> bool:
    """Whether the last point along ``dim`` is a neighbour of the first."""
    for coord in layout.template.coords.values():
        if coord.sizes.get(dim, 0) < 3 or not period(coord):
            continue
        axis = coord.get_axis_num(dim)
        gaps = (np.roll(coord.values, -1, axis) - coord.values) / period(coord)
        gaps = np.moveaxis((gaps + 0.5) % 1 - 0.5, axis, -1).reshape(-1, coord.sizes[dim])
        circles = np.abs(gaps.sum(axis=1)) > 0.5
        closes = np.abs(gaps[:, -1]) < 1.5 * np.abs(gaps[:, :-1]).max(axis=1)
        if np.mean(circles & closes) > 0.5:
            return True
    return False


def cut(series: TrainingRecord, axes: Mapping[Hashable, Axis]) -> tuple[Patches, Scales]:
    """The patches and scales. Each variable, at each point of its other dims, is a channel."""
    layout, shape, grids = series.layout, [axis.size for axis in axes.values()], []
    for name in layout.names:
        mask = layout.template.variables[name]
        places = mask.copy(data=layout.positions[name].reshape(mask.shape))
        grids.append(places.transpose(..., *axes).values.reshape(-1, *shape))
    positions = np.concatenate(grids)
    positions = positions[(positions >= 0).reshape(len(positions), -1).any(axis=1)]
    channel = np.empty(layout.size, dtype=int)
    channel[positions[positions >= 0]] = np.nonzero(positions >= 0)[0]
    return Patches.cut(positions, list(axes.values())), Scales.of(series.moments, channel)
