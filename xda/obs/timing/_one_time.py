"""Observations against a prior of one time, or of none."""

from __future__ import annotations

import numpy as np
import pandas as pd
import xarray as xr

from xda._warnings import AssumptionWarning, XdaWarning, warn
from xda.obs._observed import Observed
from xda.obs.timing._axis import TimeAxis
from xda.obs.timing._intervals import (
    UNCOVERED,
    Intervals,
    intervals_of,
    statistic,
    warn_of_coarse_times,
)
from xda.obs.timing._schedule import TimeRules, series_step
from xda.state._coords import clock, time_dim
from xda.state._fields import Fields
from xda.state._time import DAY, elapsed, kind, plain_unit

_CALENDAR_DIMS = ("year", "month", "day", "age")


def against_one_time(
    table: list[Observed], obs: xr.Dataset, prior: Fields, rules: TimeRules
) -> None:
    """Leave out the means that one time cannot give, and warn of rows from other times."""
    if rules.exact:
        warn(
            "obs_time='exact' is ignored, as the prior has one time. Give it more, or a model.",
            XdaWarning,
        )
    name, series = clock(prior.cf, prior.time), obs.sizes.get(time_dim(obs), 1) > 1
    known = {dim for observed in table for dim in observed.grid.dims}
    years = [d for d, size in obs.sizes.items() if size > 1 and str(d).lower() in _CALENDAR_DIMS]
    if name is None and (unused := [dim for dim in years if dim not in known]):
        warn(
            f"The prior has no time, and the observations of every {unused[0]} are all used at "
            f"once. Pass times=obs.{unused[0]} for an analysis of each, or select one.",
            AssumptionWarning,
        )
        return
    dated = [o.times[(o.reason == 0) & ~pd.isna(o.times)] for o in table if o.times is not None]
    if not (dated := [times for times in dated if times.size]):
        return
    if name is None:
        if series or (_countable(dated) and _repeats_places(table, dated)):
            warn(
                "The prior has no time, and observations of the same places at many times are "
                "all used at once. Pass times= for an analysis at each time, or select one.",
                AssumptionWarning,
            )
        return
    time = prior.cf[name].values.flat[0]
    comparable = _countable([*dated, np.array([time])])
    for observed in table if comparable and rules.means else []:
        if (intervals := intervals_of(observed, obs[observed.name], time)) is not None:
            _leave_out_means(observed, obs[observed.name], intervals, TimeAxis.of(prior))
    far = comparable and kind(time) == "dates" and not pd.isna(time)
    far = far and _any_far(dated, TimeAxis.of(prior))
    if rules.window is None and (series or far):
        warn(
            "The observations are of other times than the prior, and all are used at once. Select "
            "some, pass window= to choose them, times= for an analysis at each, or model= to "
            "cycle.",
            AssumptionWarning,
        )


def _any_far(dated: list[np.ndarray], axis: TimeAxis) -> bool:
    """Whether any date lies over a month from the one time of ``axis``, and from its bounds."""
    rows = np.concatenate([elapsed(times, axis.times[0]) for times in dated])
    span = elapsed(np.concatenate([axis.times, *(axis.bounds or ())]), axis.times[0])
    return bool(((rows < span.min() - 31 * DAY) | (rows > span.max() + 31 * DAY)).any())


def _leave_out_means(
    observed: Observed, source: xr.DataArray, intervals: Intervals, axis: TimeAxis
) -> None:
    """A prior of one time stands for instants, and for the statistic that it is itself."""
    if statistic(observed.grid) != statistic(source):
        observed.leave_out(~np.isnan(intervals.start), UNCOVERED)
        return
    sums = axis.sums(intervals, axis.times[0], stated=True)
    whole = np.isclose(sums.weights.sum(axis=1), 1, rtol=0.01)  # a part of a total is not the total
    observed.leave_out(~sums.covered | (sums.formed & ~whole), UNCOVERED)
    warn_of_coarse_times(observed, intervals, axis.unresolved(intervals, sums, stated=True))


def _repeats_places(table: list[Observed], dated: list[np.ndarray]) -> bool:
    """Whether some place is observed again at another time: with dates, over a day later."""
    origin = dated[0][0]
    limit = 0 if kind(origin) == "numbers" else DAY
    span = np.ptp(np.concatenate([elapsed(times, origin) for times in dated]))
    return span > limit and series_step(table, origin, plain_unit(origin))[1] > limit


def _countable(series: list[np.ndarray]) -> bool:
    """Whether all are times of one kind, and not text."""
    try:
        return len({kind(times) for times in series}) == 1
    except TypeError:
        return False
