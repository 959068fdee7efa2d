"""A single state as an ensemble of one member, which the filter's own parts can read."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Iterator, Mapping
from dataclasses import replace
from functools import partial

import numpy as np
import xarray as xr

from xda.backend._arrays import Array, like, namespace
from xda.backend._blocks import Deferred
from xda.filters._guards import is_non_negative, sign_checked
from xda.filters._options import Options
from xda.filters._static import StaticEnsemble
from xda.filters._treatment import clipped
from xda.filters._views import factors_of
from xda.filters.offline._analysis import Offline
from xda.obs.timing._states import TimeAxis, to_states, to_times
from xda.state._coords import MEMBER, MEMBER_NAMES, clock, find_member_dim, time_dim
from xda.state._diagnostics import without_diagnostics
from xda.state._fields import Fields


def one_member(ds: xr.Dataset, options: Options) -> tuple[xr.Dataset, Options]:
    """``ds`` with one member, and ``options`` whose static ensemble names its members alike."""
    if (member := find_member_dim(ds, None)) is not None:
        if ds.sizes[member] > 1:
            raise ValueError(
                f"oi analyses a single state, and this has {ds.sizes[member]} along {member!r}. "
                "Use enkf, or select or average the members first."
            )
        ds = ds.isel({member: 0})
    ds = ds.drop_vars([name for name in MEMBER_NAMES if name in ds.coords])
    names = Fields.of(without_diagnostics(ds), None).names
    variables = {}
    for name in names:
        variables[name] = ds[name].expand_dims(MEMBER).variable
        variables[name].encoding = ds.variables[name].encoding
    static = options.static
    if isinstance(static, xr.Dataset) and options.member_dim not in (None, MEMBER):
        static = static.rename({find_member_dim(static, options.member_dim): MEMBER})
    return ds.assign(variables), replace(options, static=static, member_dim=None)


def scaled(
    static: StaticEnsemble, factors: Mapping[Hashable, xr.Variable], grid: xr.Dataset
) -> StaticEnsemble:
    """``static`` inflated. Here that sets the covariance, so the background check sees it too."""
    anomalies = {
        name: x * like(factors[name].set_dims(grid[name].sizes).values, x)
        for name, x in static.anomalies.items()
    }
    return replace(static, anomalies=anomalies)


def as_ensemble(state: Fields, options: Options) -> tuple[Fields, Options]:
    """``state`` plus each inflated static anomaly, and the options that are left to apply."""
    assert options.static is not None
    names = options.analysed(state.names)
    static = StaticEnsemble.of(options.static, state, names)
    static = scaled(static, factors_of(state, names, options), state.grid)
    exact = {}  # in double precision, so that the mean is the state to its last digit
    for name in state.names:
        x, xp = state.ds.variables[name], namespace(state.ds.variables[name].data)
        exact[name] = x.copy(deep=False, data=xp.astype(x.data, xp.float64))
    rest = replace(options, static=None, factors=None, rules=replace(options.rules, inflation=1.0))
    return static.around(replace(state, ds=state.ds.assign(exact))), rest


def bounded(state: Fields, name: Hashable, x: Array, before: Array, options: Options) -> Array:
    """The analysis ``x`` of a variable within its bounds. Without any, a lost sign warns."""
    if (limits := options.limits(state.names).get(name)) is not None:
        return namespace(x).astype(clipped(x, limits), x.dtype)
    return sign_checked(name, x, before) if is_non_negative(state.grid[name]) else x


def prepared(state: Fields, obs: xr.Dataset, options: Options, times: object) -> Offline:
    """``state`` beside ``obs``. With ``times`` it is repeated along them, without a copy."""
    rules, rng = options.time_rules, np.random.default_rng(0)  # nothing is drawn
    if times is None:
        at_states = partial(partial, to_states, prior=state, rules=rules)
        return Offline.of(state, obs, options, lambda seen: at_states(seen=seen), rng)
    axis, dim = (
        TimeAxis.given(times, state),
        time_dim(times) if isinstance(times, xr.DataArray) else None,
    )
    ds = state.ds.drop_vars([clock(state.ds, None)], errors="ignore")
    repeated = {name: ds[name].expand_dims({dim or "time": axis.times}) for name in state.names}
    state, timeline = (
        Fields.of(ds.assign(repeated), state.member),
        partial(to_times, axis=axis, rules=rules),
    )
    return Offline.of(state, obs, options, lambda _: timeline, rng)


def predictions(offline: Offline) -> Iterator[tuple[np.ndarray, Deferred[Array]]]:
    """For each analysis, the entries that it uses, and the prior at those."""
    observations, cache = offline.observations, dict[int, Deferred[Array]]()
    for slot in range(observations.count):
        guests = observations.guests(slot)
        entries = np.append(np.r_[observations.span(slot)], guests)
        yield entries, offline.predicted(slot, guests, cache)


def described(ds: xr.Dataset, names: Iterable[Hashable]) -> xr.Dataset:
    """``ds``, whose spreads say that they are errors, since there is no ensemble."""
    for name in (name for name in names if f"{name}_spread" in ds):
        about = f"standard deviation of the error of {ds[name].attrs.get('long_name', name)}"
        ds.variables[f"{name}_spread"].attrs["long_name"] = about
    return ds
