"""Which variables share their sites, and how they are cut into slabs that keep sites whole.

A *slab* is a block of the grid with all its members, such as a band of latitudes. It passes
through every step of an analysis while it is in the cache, or within the budget of a GPU, and
slabs run on threads side by side.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence

import numpy as np

from xda.backend._blocks import Block
from xda.state._space import GridPlaces, Places


def site_axes(places: GridPlaces) -> list[int]:
    """The axes along which the place changes. Levels come last, as the search likes them."""
    axes, values = [a for a, size in enumerate(places.site_shape) if size > 1], places.values
    if len(values) > 2:
        axes.sort(key=lambda axis: all(value.shape[axis] == 1 for value in values[:-1]))
    return axes


def _on_sites(array: np.ndarray, axes: list[int]) -> np.ndarray:
    """``array`` with only ``axes``, in that order. Its others have length one."""
    return np.moveaxis(array, axes, range(len(axes))).reshape([array.shape[a] for a in axes])


def same_sites(one: Places | GridPlaces | None, other: Places | GridPlaces | None) -> bool:
    """Whether two arrays have the same sites in the same order."""
    if isinstance(one, GridPlaces) and isinstance(other, GridPlaces):
        ours, theirs = site_axes(one), site_axes(other)
        return all(
            np.array_equal(_on_sites(a, ours), _on_sites(b, theirs), equal_nan=True)
            for a, b in zip(one.values, other.values, strict=True)
        )
    if isinstance(one, Places) and isinstance(other, Places):
        return np.array_equal(one.points, other.points, equal_nan=True)
    return False


def site_points(places: Places | GridPlaces) -> np.ndarray:
    """The table of the sites that :func:`site_numbers` counts."""
    if isinstance(places, Places):
        return places.points
    axes = site_axes(places)
    return places.space.points([_on_sites(value, axes) for value in places.values])


def site_numbers(places: Places | GridPlaces) -> np.ndarray:
    """The site of each cell, in C order."""
    if isinstance(places, Places):
        return places.sites
    shape, axes = places.site_shape, site_axes(places)
    numbers = np.arange(math.prod(shape)).reshape([shape[axis] for axis in axes])
    return np.broadcast_to(numbers.transpose(np.argsort(axes)).reshape(shape), places.shape).ravel()


def cuts(sizes: Sequence[int], pieces: int) -> list[Block]:
    """About so many even ``pieces`` of an array of ``sizes``, cut along its first axes."""
    parts = []
    for size in sizes:
        count = max(1, min(size, pieces))
        edges, pieces = [size * i // count for i in range(count + 1)], -(-pieces // count)
        parts.append(list(itertools.starmap(slice, itertools.pairwise(edges))))
    return list(itertools.product(*parts))


def slab(shape: Sequence[int], axes: Sequence[int], cut: Block) -> Block:
    """The block of an array of ``shape`` that is ``cut`` along ``axes``, and whole along others."""
    parts = dict(zip(axes, cut, strict=True))
    return tuple(parts.get(axis, slice(0, size)) for axis, size in enumerate(shape))
