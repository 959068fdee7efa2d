"""Patches of cells that are solved together, each with the observations in and around it."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from xda.filters.oi._covariance import REACH, Footprints

#: Up to so many observations are solved as one system, which is exact.
AT_ONCE = 500
_NEAREST = 300  # observations of a patch, where there are more
_AMPLE, _SMALLEST = 5.0, 0.125  # length scales: a margin for any patch, and its least width


def patches(footprints: Footprints, points: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Groups of ``points``, each with its observations. Points out of all reach are in none.

    A box is halved until its nearest observations extend half its width beyond it. The boxes
    depend on the observations alone, so that a cell gets the same ones in any Dask chunk.
    """
    lows, highs = footprints.boxes()
    low, high = lows.min(axis=0) - REACH, highs.max(axis=0) + REACH
    inside = np.flatnonzero(((points >= low) & (points <= high)).all(axis=1))
    if len(lows) <= AT_ONCE:
        yield inside, np.arange(len(lows))
        return
    boxes = [(low, high, inside, np.arange(len(lows)))]
    while boxes:
        low, high, held, rows = boxes.pop()
        if not held.size:
            continue
        outside = np.maximum(np.maximum(lows[rows] - high, low - highs[rows]), 0)
        gaps, widths = np.linalg.norm(outside, axis=1), high - low
        rows, gaps, axis = rows[gaps < REACH], gaps[gaps < REACH], widths.argmax()
        margin = np.partition(gaps, _NEAREST)[_NEAREST] if rows.size > _NEAREST else REACH
        if margin >= min(widths[axis] / 2, _AMPLE) or widths[axis] < _SMALLEST:
            off_centre = np.linalg.norm(lows[rows] + highs[rows] - low - high, axis=1)
            if rows.size:
                yield held, rows[np.lexsort((off_centre, gaps))[:_NEAREST]]
            continue
        rows = rows[gaps <= margin + np.linalg.norm(widths)]  # all that a part of it could take
        middle = np.where(np.arange(low.size) == axis, low + widths / 2, np.nan)
        below = points[held, axis] < middle[axis]
        boxes.append((low, np.fmin(high, middle), held[below], rows))
        boxes.append((np.fmax(low, middle), high, held[~below], rows))
