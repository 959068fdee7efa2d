"""The analyses of a call, and the nearest of them to each observation.

An observation goes to the nearest analysis time, the earlier of two equally near, and is used if
it lies within half the window of it. Monthly times take the observations of their calendar month.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from xda.backend._arrays import Array
from xda.obs._observed import Observed
from xda.state._coords import meaning
from xda.state._time import Step

SLACK = 1e-6  # of a step, for rounding


class TimeRules(NamedTuple):
    """The user's choices. Without ``means``, a mean over time counts as a value at its label."""

    window: Step | None = None
    exact: bool = False
    means: bool = True


@dataclass(frozen=True)
class Schedule:
    """When the analyses are, and the *moments* at which the ensemble is read for them.

    Attributes
    ----------
    times : numpy.ndarray
        The time of each analysis.
    offsets : list of numpy.ndarray, or None
        For each row of each variable, how far in time it is from the ensemble that it is
        compared with, as a share of the time between analyses.
    serves : list of sparse arrays (rows, analyses), or None
        The analyses that use each row, if there may be more than its own.
    origin, stops, legs
        With a model: its first time, the time of each moment, and the steps that lead to that.
    moments : numpy.ndarray
        With a model, the moment of each analysis.
    given : int
        The first analysis that the call has observations for. A store has done those before it.
    """

    times: np.ndarray
    offsets: list[np.ndarray] | None = None
    serves: list[sparse.csr_array] | None = None
    origin: Array = None
    stops: np.ndarray = field(default_factory=lambda: np.empty(0))
    legs: list[tuple[Step, int]] = field(default_factory=list)
    moments: np.ndarray = field(default_factory=lambda: np.empty(0, int))
    given: int = 0


def offsets_of(observed: Observed, origin: Array, unit: Step) -> np.ndarray:
    """How many of ``unit`` each row lies after ``origin``."""
    if (times := observed.times) is None:
        raise ValueError(
            f"The observations of {observed.name!r} have no time, so they cannot be matched "
            "with the times of the analysis. Add one with obs.assign_coords(time=...)."
        )
    return unit.count(times, origin) if times.size else np.empty(0)


def places_of(observed: Observed) -> np.ndarray:
    """For each row a number, which it shares with those that observe the same place."""
    columns = [*observed.stencil.cells.T, *observed.stencil.weights.T]
    for name, coord in observed.rows.coords.variables.items():
        if coord.ndim and meaning(name, coord.attrs) not in (None, "time"):
            columns.append(coord.values)
    hashes = pd.util.hash_pandas_object(pd.DataFrame(dict(enumerate(columns))), index=False)
    return pd.factorize(hashes)[0]


def series_step(table: list[Observed], origin: np.ndarray, unit: Step) -> tuple[float, float]:
    """The usual and the longest time between observations of one place; NaN if none repeats."""
    gaps, spans = [np.empty(0)], [np.empty(0)]
    for observed in (o for o in table if o.times is not None and o.value.size):
        used = observed.reason == 0
        places, at = places_of(observed)[used], offsets_of(observed, origin, unit)[used]
        order = np.lexsort((at, places))
        steps = np.where(np.diff(places[order]) == 0, np.nan_to_num(np.diff(at[order])), 0)
        gaps.append(steps[steps > 0])
        spans.append(np.bincount(places[order][1:], steps).astype(float))
    if not (known := np.concatenate(gaps)).size:
        return np.nan, np.nan
    return float(np.median(known)), float(np.concatenate(spans).max())


def assign(
    observed: Observed, offsets: np.ndarray, at: np.ndarray, reach: float | np.ndarray
) -> np.ndarray:
    """Set the ``slot`` of each row to its nearest analysis, and return how far it is from that.

    ``offsets (rows,)`` and ``at (analyses,)`` are the times of both in one unit. Rows that lie
    further than ``reach``, a number or one for each analysis, are left out.
    """
    order = np.argsort(at)
    borders = at[order][:-1] + np.diff(at[order]) * (0.5 + SLACK)
    observed.slot = order[np.searchsorted(borders, np.nan_to_num(offsets, nan=at.min()))]
    observed.leave_out(np.isnan(offsets), "no time")
    distance = np.abs(offsets - at[observed.slot])
    within = np.broadcast_to(reach, at.shape)[observed.slot] * (1 + 4 * SLACK)
    observed.leave_out(distance > within, "outside the time window")
    return distance


def ranges(first: np.ndarray, end: np.ndarray, columns: int) -> sparse.csr_array:
    """Row ``i`` has ones in the columns from ``first[i]`` up to ``end[i]``."""
    counts = np.maximum(end - first, 0)
    starts = np.concatenate([[0], np.cumsum(counts)])
    indices = np.repeat(first - starts[:-1], counts) + np.arange(starts[-1])
    return sparse.csr_array((np.ones(indices.size), indices, starts), (first.size, columns))


def between(at: np.ndarray, offsets: np.ndarray) -> sparse.csr_array:
    """The weights ``(rows, at.size)`` of linear interpolation from ``at`` to ``offsets``.

    ``at`` increases. A row within rounding of a time reads that time alone, and one beyond the ends
    has no weights.
    """
    position = np.interp(offsets, at, np.arange(at.size))
    whole = np.rint(position)
    position = np.nan_to_num(np.where(np.abs(position - whole) < 1e-4, whole, position))
    rounding = 1e-4 * np.diff(at).min() if at.size > 1 else SLACK
    inside = (offsets >= at[0] - rounding) & (offsets <= at[-1] + rounding)
    first = np.floor(position).astype(int)
    weights = ranges(first, np.where(inside, np.ceil(position).astype(int) + 1, first), at.size)
    weights.data = 1 - np.abs(weights.indices - np.repeat(position, np.diff(weights.indptr)))
    return weights


def either(which: np.ndarray, these: sparse.csr_array, those: sparse.csr_array) -> sparse.csr_array:
    """The rows ``which`` of ``these``, and the others of ``those``."""
    picks = np.arange(which.size) + np.where(which, 0, which.size)
    return sparse.vstack([these, those], format="csr")[picks]
