"""Each observation beside what an ensemble says there, and why it would be left out."""

from __future__ import annotations

import copy
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd
import xarray as xr

from xda._warnings import DataWarning, warn
from xda.backend._arrays import to_host
from xda.backend._blocks import is_deferred
from xda.filters._innovations import Innovations, rejections
from xda.filters._lapse_rate import at_stations
from xda.filters._obs_space import ObsSpaceStep
from xda.filters._observing import as_observed, with_constants
from xda.filters._options import Options
from xda.filters._setup import Setup
from xda.filters.checks._causes import Finding
from xda.filters.checks._review import findings_of_rows
from xda.obs._land import Fill, fill_text, fills_now
from xda.obs._locate import ROW
from xda.obs._observed import Observed, as_dataset
from xda.obs._operator import Batch, Observations
from xda.obs._quantities import ForwardOperator
from xda.obs._sampling import FieldSampler, leave_out_missing
from xda.obs.timing._states import TimeAxis, timed_by, to_states, to_times
from xda.state._coords import find_member_dim, time_dim
from xda.state._diagnostics import LAPSE_RATE, without_diagnostics
from xda.state._directions import nearest, range_start
from xda.state._fields import Fields

#: The variables of a table of departures, but for ``used``. The last three need an analysis.
COLUMNS = {
    "value": "observed value",
    "error": "standard deviation of the observation error",
    "mean": "ensemble mean at the observation",
    "spread": "ensemble standard deviation at the observation",
    "departure": "observation minus ensemble mean",
    "reason": "why the observation is left out",
    "analysis": "mean of the analysis at the observation",
    "residual": "observation minus the mean of the analysis",
    "analysis_spread": "spread that the Kalman gain leaves at the observation, before relaxation",
}


@dataclass(frozen=True)
class Comparison:
    """The observations of one variable, and the state there: NaN in rows that are left out.

    The ``ensemble`` of a direction lies within half a turn of the observed value, so that plain
    differences go the short way round. Its ``mean`` is in the state's range.
    """

    observed: Observed
    ensemble: np.ndarray  # (members, rows); one member if the state has none
    spread: np.ndarray
    innovations: Innovations
    mean: np.ndarray
    fill: Fill | None = None  # the cells that it touches, and that look like fill
    lapse_rate: np.ndarray | None = None  # in K/m, for each analysis


def findings_of(comparisons: Sequence[Comparison], options: Options) -> list[Finding]:
    """What an analysis would find. A single state has no spread to judge its departures by."""
    rows = [(c.observed, c.innovations._replace(variance=c.spread**2), c.fill) for c in comparisons]
    return findings_of_rows(rows, options.transform or ())


def _predicted(fields: Fields, observations: Observations) -> np.ndarray:
    """``fields`` at all entries, as ``(members, entries)``. Lazy ones are read in one go."""
    sample = FieldSampler(fields, observations)
    parts = [observations.predict(slot, sample) for slot in np.unique(observations.slot).tolist()]
    if any(map(is_deferred, parts)):
        import dask

        parts = list(dask.compute(*parts))
    return np.concatenate([np.empty((fields.members.size, 0)), *map(to_host, parts)], axis=1)


def _spreads(seen: Fields, observations: Observations, ensemble: np.ndarray) -> np.ndarray:
    """The spread at each entry: that of the members, of a summary, or else NaN."""
    if len(ensemble) > 1:
        return ensemble.std(axis=0, ddof=1)
    names = observations.quantities
    stored = {n: seen.ds.variables[f"{n}_spread"] for n in names if f"{n}_spread" in seen.ds}
    for observed in observations.table:  # a spread does not convert as a value does
        if observed.converted and observed.heights is None:
            stored.pop(observed.grid.name, None)
    if not stored:
        return np.full(ensemble.shape[1], np.nan)
    plain = copy.copy(observations)  # the spread of a direction is no direction
    plain.table = [replace(observed, turn=0.0) for observed in observations.table]
    for observed in (observed for observed in plain.table if observed.heights):
        observed.forward = ForwardOperator(observed.forward.probes[:1])  # as it is at the ground
    spreads = _predicted(replace(seen, ds=seen.ds.assign(stored)), plain)[0]
    return np.where(
        np.array([name in stored for name in names])[observations.variable], spreads, np.nan
    )


def _at_stations(
    observations: Observations, predicted: np.ndarray, ds: xr.Dataset
) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """``predicted`` at the stations' altitudes, and each diagnostic rate at each analysis.

    If ``ds`` is an analysis its own rates hold, so that withheld stations have no say in a score.
    """
    if observations.stations is None:
        return predicted, {}
    names, count = (
        [name for name, _ in observations.stations.variables.values()],
        observations.count,
    )
    rates = {name: np.full(count, np.nan) for name in names}
    for name in (name for name in names if name in ds.coords and ds[name].size in (1, count)):
        rates[name][:] = ds[name].values.ravel()
    for slot in np.unique(observations.slot).tolist():
        span, recorded = observations.span(slot), {n: own[slot] for n, own in rates.items()}
        batch = observations.batch(span)
        predicted[:, span], lapse = at_stations(batch, predicted[:, span], len(predicted), recorded)
        for name, rate in lapse.rates.items():
            rates[name][slot] = rate
    return predicted, rates


def _screen_by_analysis(observations: Observations, predicted: np.ndarray, setup: Setup) -> None:
    """Leave out what the checks reject in each analysis of the ensemble ``predicted``."""
    step = ObsSpaceStep(setup.options.update, len(predicted), tuning=setup.tuning)
    for span in map(observations.span, np.unique(observations.slot).tolist()):
        batch, x = observations.batch(span), predicted[:, span]
        for reason, failed in step.rejected(batch, x).items():
            for observed, rows, _ in observations.by_variable(span.start + np.flatnonzero(failed)):
                observed.leave_out(rows, reason)


def compare(
    ds: xr.Dataset, obs: xr.Dataset, options: Options, times: object = None
) -> list[Comparison]:
    """``ds`` at the observations of each variable. It need not be an ensemble."""
    analysis, ds, obs = ds, without_diagnostics(ds), as_dataset(obs)
    state = Fields.of(ds, find_member_dim(ds, options.member_dim))
    obs = timed_by(obs, ds.coords.get(time_dim(ds)))
    seen = as_observed(with_constants(state, obs, options), options)
    timeline = partial(to_states, prior=state, seen=seen, rules=options.time_rules)
    if times is not None:
        obs = timed_by(obs, times)
        timeline = partial(to_times, axis=TimeAxis.given(times, state), rules=options.time_rules)
    buddies = options.update.buddy_check is not None
    if buddies:  # which needs the radius and the errors' correlation
        setup = Setup.of(state, obs, options, state.names)
        observations = setup.observations(obs, seen, timeline)
    else:
        observations = Observations.prepare(
            obs,
            seen.grid,
            timeline,
            options.obs_error,
            need_error=options.update.screens,
            state=state,
            lapse_rate=options.lapse_rate,
        )
    predicted, rates = _at_stations(observations, _predicted(seen, observations), analysis)
    if buddies:
        _screen_by_analysis(observations, predicted, setup)
    if text := fill_text(fills := fills_now(state, observations.table)):
        warn(text, DataWarning)
    predicted = np.vstack([predicted, _spreads(seen, observations, predicted)])
    comparisons = []
    for i, observed in enumerate(observations.table):
        own = observations.variable == i
        values = np.full((len(predicted), observed.value.size), np.nan)
        values[:, observations.row[own]] = predicted[:, own]
        ensemble, spread = values[:-1], values[-1]
        leave_out_missing(seen, observed, np.isnan(ensemble[0]))
        batch = Batch(observed.value, observed.error, None, np.full(spread.size, i))
        mean = ensemble.mean(axis=0)
        innovations = Innovations.of(batch, mean, np.nan_to_num(spread) ** 2)
        for reason, failed in rejections(innovations, options.update).items():
            observed.leave_out(failed, reason)
        mean, rate = in_state_range(seen, observed)(mean), rates.get(f"{observed.name}{LAPSE_RATE}")
        comparisons.append(
            Comparison(observed, ensemble, spread, innovations, mean, fills[i], rate)
        )
    return comparisons


def in_state_range(seen: Fields, observed: Observed) -> Callable[[np.ndarray], np.ndarray]:
    """The function that brings means of a direction into the range of ``seen``, and no others."""
    if not (turn := observed.turn):
        return np.asarray
    return partial(
        _wrapped, to_host(range_start(seen.ds.variables[observed.grid.name], turn)), turn
    )


def _wrapped(start: np.ndarray, turn: float, mean: np.ndarray) -> np.ndarray:
    # Rounding must not turn a mean at the start of the range into one at its end.
    return np.maximum(nearest(mean, start + (0.5 - 1e-12) * turn, turn), start)


def rows_of(observed: Observed, measured: Mapping[str, np.ndarray]) -> xr.Dataset:
    """The table of one variable, with the ``measured`` ones of ``COLUMNS``."""
    units = {key: value for key, value in observed.grid.attrs.items() if key == "units"}
    columns, size = (
        {"value": observed.value, "error": observed.error, **measured},
        observed.value.size,
    )
    rows = xr.Dataset(
        {k: ("obs", v, {"long_name": COLUMNS[k]} | units) for k, v in columns.items()}
    )
    rows["used"] = "obs", observed.reason == 0
    rows["reason"] = "obs", np.array(observed.reasons, dtype=object)[observed.reason]
    rows.coords["variable"] = "obs", np.full(size, str(observed.name), dtype=object)
    for name, coord in observed.rows.coords.variables.items():
        key = f"{name}_label" if name == "obs" or name in rows.variables else name
        attrs = {k: v for k, v in coord.attrs.items() if k != "bounds"}
        rows.coords[key] = "obs", coord.set_dims({ROW: size}).values.copy(), attrs
    return rows


def joined(parts: Sequence[xr.Dataset]) -> xr.Dataset:
    """The tables of several variables as one."""
    known = {name: c for part in parts for name, c in part.coords.variables.items()}
    for part in parts:
        for name in known.keys() - part.coords.keys():  # such as the depth of a surface value
            blank = pd.Series(known[name].values[:0]).reindex(range(part.sizes["obs"]))
            part.coords[name] = "obs", blank.to_numpy(), known[name].attrs
    return xr.concat(parts, "obs", combine_attrs="drop_conflicts")
