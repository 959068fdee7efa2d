"""Warnings of analyses that run, and do not do what was meant."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Mapping
from functools import partial

import numpy as np

from xda._warnings import FilterWarning, warn
from xda.backend._arrays import Array, is_lazy, on_host
from xda.obs._operator import Observations
from xda.state._neighbours import Index
from xda.state._space import GridPlaces, Places

_SAMPLE, _MOST_SITES = 128, 2**22  # observations and sites, which bound the cost of a check


def check_reach(observations: Observations, places: Iterable[Places | GridPlaces | None]) -> None:
    """Warn of observations that have none of ``places`` within reach, judging by a sample."""
    count = observations.value.size
    sample = np.unique(np.linspace(0, count - 1, min(count, _SAMPLE)).astype(int))
    if count == 0 or observations.space is None:
        return
    lost, variable, placed = np.ones(sample.size, bool), observations.variable[sample], False
    for own in places:
        if own is None or (isinstance(own, GridPlaces) and np.prod(own.site_shape) > _MOST_SITES):
            return
        if not (points := own.points[~np.isnan(own.points).all(axis=1)]).size:
            continue  # a parameter, which sees every observation
        for i in np.unique(variable[lost]).tolist():
            rows = np.flatnonzero(lost & (variable == i))
            index = Index(points, observations.metric(i))
            lost[rows] = np.diff(index.query(observations.points[sample[rows]]).starts) == 0
        if not lost.any():
            return
        placed = True
    for i in np.unique(variable[lost]).tolist() if placed else ():
        warn(
            f"About {lost[variable == i].mean():.0%} of the observations of "
            f"{observations.names[i]!r} have no cell of the state within radius, and change "
            "nothing. Widen it, or give its sizes their units, as in '500 km' or '200 hPa'.",
            FilterWarning,
        )


def check_signs(columns: Mapping[Hashable, slice], analysis: Array, prior: Array) -> None:
    """Warn now of the variables, at ``columns`` of both vectors, that have turned negative."""
    if not columns or not on_host(analysis):  # looking would stall a device
        return
    pairs = {n: (analysis[:, own], prior[:, own]) for n, own in columns.items()}
    pairs = {n: (a, p) for n, (a, p) in pairs.items() if a.size}
    if is_lazy(analysis):  # only the extremes matter, and need to leave the workers
        import dask

        ends = {n: (np.nanmin(a), [np.nanmin(p), np.nanmax(p)]) for n, (a, p) in pairs.items()}
        (pairs,) = dask.compute(ends)
    for name, (after, before) in pairs.items():
        sign_checked(name, np.asarray(after), np.asarray(before))


def sign_checked(name: Hashable, analysis: Array, prior: Array) -> Array:
    """``analysis``, which warns when computed if it is negative and ``prior`` was not."""
    if not is_lazy(analysis):
        if isinstance(analysis, np.ndarray) and (analysis < 0).any() and _turned(analysis, prior):
            warn(
                f"The analysis has turned {name!r} negative in places. Keep it at zero or above "
                f"with bounds={{{name!r}: (0, None)}}, or use transform=.",
                FilterWarning,
            )
        return analysis
    import dask.array

    prior = dask.array.broadcast_to(prior, analysis.shape).rechunk(analysis.chunks)
    return dask.array.map_blocks(partial(sign_checked, name), analysis, prior, meta=analysis._meta)


def _turned(analysis: np.ndarray, prior: np.ndarray) -> bool:
    """Models leave traces below zero, which neither make a quantity signed nor count as a turn."""
    trace = min(0.0, np.nanmin(prior))
    return -trace <= 1e-3 * np.nanmax(prior) and np.nanmin(analysis) < trace
