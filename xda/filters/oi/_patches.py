"""Patches of cells that are solved together, each with the observations in and around it."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from xda._warnings import FilterWarning, warn
from xda.filters.oi._covariance import REACH, Footprints

_AT_ONCE = 500  # observations that are always solved as one system, which is exact
_FEWEST, _MOST = 300, 2500  # observations of a patch
_CROWDED = 600  # those that it takes where even the most would not do
_AMPLE, _SMALLEST = 5.0, 0.125  # length scales: a margin for any patch, and its least width


class Patch(NamedTuple):
    """Points, their observations, and whether those are fewer than they should be."""

    held: np.ndarray
    rows: np.ndarray
    crowded: bool = False


def patches(footprints: Footprints, error: np.ndarray, points: np.ndarray) -> list[Patch]:
    """Groups of ``points``, each with its observations. Points out of all reach are in none.

    The groups depend on the observations alone, so that a cell gets the same in any Dask chunk.
    """
    (lows, highs), count = footprints.boxes(), error.size
    low, high = lows.min(axis=0) - REACH, highs.max(axis=0) + REACH
    inside = np.flatnonzero(((points >= low) & (points <= high)).all(axis=1))
    if count <= _AT_ONCE:
        return [Patch(inside, np.arange(count))]
    margin = _margin(footprints, error)
    if count <= _MOST:
        # A cell costs the square of its observations. Their own places stand in for the cells.
        trial = _halved(lows, highs, margin, lows, np.arange(count))
        if 2 * sum(each.held.size * each.rows.size**2 for each in trial) > count**3:
            return [Patch(inside, np.arange(count))]
    found = list(_halved(lows, highs, margin, points, inside))
    if any(patch.crowded for patch in found):
        warn(
            f"More than {_MOST:,} observations lie within a few length scales of some places, too "
            f"many to solve together. Only the nearest {_CROWDED} are used there, so the analysis "
            "is less exact than it could be, and may show seams. Average them first with "
            "obs.da.thin(..., method='mean'), or shorten length_scale.",
            FilterWarning,
        )
    return found


def _margin(footprints: Footprints, error: np.ndarray) -> float:
    """In length scales, how far observations matter. Exact ones do so further, as in a spline.

    The constants are fitted to comparisons with the exact answer.
    """
    signal = np.mean(footprints.weights.sum(axis=1) ** 2 / np.maximum(error**2, 1e-300))
    return min(2.0 + 0.3 * float(np.log1p(signal)), _AMPLE)


def _halved(
    lows: np.ndarray, highs: np.ndarray, least: float, points: np.ndarray, inside: np.ndarray
) -> Iterator[Patch]:
    """Halve boxes until their observations extend half a width, and ``least``, beyond them."""
    low, high = lows.min(axis=0) - REACH, highs.max(axis=0) + REACH
    boxes = [(low, high, inside, np.arange(len(lows)), False)]
    while boxes:
        low, high, held, rows, crowded = boxes.pop()
        if not held.size:
            continue
        outside = np.maximum(np.maximum(lows[rows] - high, low - highs[rows]), 0)
        gaps, widths = np.linalg.norm(outside, axis=1), high - low
        rows, gaps, axis = rows[gaps < REACH], gaps[gaps < REACH], widths.argmax()
        needed = max(int((gaps < least).sum()), _FEWEST)
        crowded = crowded or (needed > _MOST and widths[axis] < least)
        taken = _CROWDED if crowded else needed
        margin = np.partition(gaps, taken)[taken] if rows.size > taken else REACH
        # A box with more than the fewest is kept narrow, since each costs all its cells.
        widest = 2 * margin if taken == _FEWEST or crowded else 2 * least
        enough = widths[axis] <= widest or (margin >= _AMPLE and taken == _FEWEST)
        if taken <= _MOST and (enough or widths[axis] < _SMALLEST):
            off_centre = np.linalg.norm(lows[rows] + highs[rows] - low - high, axis=1)
            if rows.size:
                yield Patch(held, rows[np.lexsort((off_centre, gaps))[:taken]], crowded)
            continue
        rows = rows[gaps <= margin + np.linalg.norm(widths)]  # all that a part of it could take
        middle = np.where(np.arange(low.size) == axis, low + widths / 2, np.nan)
        below = points[held, axis] < middle[axis]
        boxes.append((low, np.fmin(high, middle), held[below], rows, crowded))
        boxes.append((np.fmax(low, middle), high, held[~below], rows, crowded))
