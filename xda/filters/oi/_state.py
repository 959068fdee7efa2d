"""A single state as an ensemble of one member, which the filter's own parts can read."""

from __future__ import annotations

import re
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import xarray as xr

from xda._warnings import AssumptionWarning, warn
from xda.backend._arrays import Array, like, namespace, on_host, to_host
from xda.filters._inflation import factors_of
from xda.filters._observing import with_constants
from xda.filters._options import Options
from xda.filters._static import StaticEnsemble
from xda.filters._synthetic import Sizes
from xda.filters.offline._problem import OfflineProblem
from xda.obs._locate import SITES
from xda.obs.timing._states import TimeAxis, to_states, to_times
from xda.state._coords import (
    MEMBER,
    MEMBER_NAMES,
    clock,
    field_names,
    find,
    find_member_dim,
    plane_axis,
    time_dim,
)
from xda.state._diagnostics import without_diagnostics
from xda.state._fields import Fields
from xda.state._levels import level_dim
from xda.state.conventions._translate import guessed_constants
from xda.state.conventions._ugrid import MESH

_COVER = re.compile("mask|lsm|sftlf|area")  # which gridded observations carry along
_MESH_DIMS = re.compile("nod|cell|col|ele|face|edge|vert|poin$|values|mesh|grid", re.IGNORECASE)
_MOST_SITES = 10_000  # a judgement: a longer list of places is a model's mesh


def one_member(
    ds: xr.Dataset, options: Options, obs: xr.Dataset | None = None, std: Sizes | str = "auto"
) -> tuple[xr.Dataset, Options]:
    """``ds`` with one member, and ``options`` whose static ensemble names its members alike.

    The options also name any constants of the state that are to be analysed.
    """
    if (member := find_member_dim(ds, None)) is not None:
        if ds.sizes[member] > 1:
            raise ValueError(
                f"oi analyses a single state, and this has {ds.sizes[member]} along {member!r}. "
                "Use enkf, or select or average the members first."
            )
        ds = ds.isel({member: 0})
    ds = ds.drop_vars([name for name in MEMBER_NAMES if name in ds.coords])
    static = options.static
    if isinstance(static, xr.Dataset) and options.member_dim not in (None, MEMBER):
        static = static.rename({find_member_dim(static, options.member_dim): MEMBER})
    options, obs = (
        replace(options, static=static, member_dim=None),
        xr.Dataset() if obs is None else obs,
    )
    state = with_constants(Fields.of(without_diagnostics(ds), None), obs, options)
    if more := _uncertain_constants(state, obs, options, std):
        state = state.including(more)
        if isinstance(rules := options.variables, Mapping):
            # A rule that lets a constant change every variable does nothing but name it.
            options = replace(options, variables={**dict.fromkeys(more, state.names), **rules})
        else:
            options = replace(options, variables=state.names)
    variables = {}
    for name in state.names:
        variables[name] = ds[name].expand_dims(MEMBER).variable
        variables[name].encoding = ds.variables[name].encoding
    return ds.assign(variables), options


def _uncertain_constants(
    state: Fields, obs: xr.Dataset, options: Options, std: Sizes | str
) -> list[Hashable]:
    """The constants that have an error after all. A single state has no spread to show that."""
    if options.variables is not None and not isinstance(options.variables, Mapping):
        return []  # the list says which to analyse
    left = [n for n in field_names(state.cf) if n in state.ds.data_vars and n not in state.names]
    guessed = [name for name in guessed_constants(state.cf) if name in left]
    if isinstance(static := options.static, xr.Dataset):
        dim = find_member_dim(static, None) or time_dim(static)
        sampled = [static[name] for name in guessed if name in static and dim in static[name].dims]
        return [field.name for field in sampled if (field.max([dim]) > field.min([dim])).any()]
    if isinstance(std, xr.Dataset):
        return [name for name in guessed if name in std and (std[name] > 0).any()]
    named = [name for name in left if isinstance(std, Mapping) and name in std]
    for name in (name for name in guessed if name in obs.data_vars and name not in named):
        if not _COVER.search(f"{name} {state.ds[name].attrs.get('standard_name')}"):
            warn(
                f"{name!r} seems to be a constant of the model, so its observations are not used. "
                f"Name the variables to analyse, as in variables={[*state.names, name]}.",
                AssumptionWarning,
            )
    return named


def scaled(static: StaticEnsemble, state: Fields, options: Options) -> StaticEnsemble:
    """``static`` inflated. Here that sets the covariance, so the background check sees it too."""
    factors = factors_of(state, options.analysed(state.names), options)

    def each(anomalies: dict[Hashable, Array]) -> dict[Hashable, Array]:
        return {
            name: x * like(factors[name].set_dims(state.grid[name].sizes).values, x)
            for name, x in anomalies.items()
        }

    return replace(static, anomalies=each(static.anomalies), others=each(static.others))


def as_ensemble(
    state: Fields, options: Options, observed: Sequence[Hashable] = ()
) -> tuple[Fields, Options]:
    """``state`` plus each inflated static anomaly, and the options that are left to apply."""
    assert options.static is not None
    state = state.including(options.named)
    static = StaticEnsemble.of(options.static, state, options.analysed(state.names))
    static = scaled(static, state, options)
    static.check_observed(observed, state)
    exact = {}  # in double precision, so that the mean is the state to its last digit
    for name in state.names:
        x, xp = state.ds.variables[name], namespace(state.ds.variables[name].data)
        exact[name] = x.copy(deep=False, data=xp.astype(x.data, xp.float64))
    rest = replace(
        options, static=None, factors=None, update=replace(options.update, inflation=1.0)
    )
    return static.around(replace(state, ds=state.ds.assign(exact))).including(state.names), rest


def _mark_sites(state: Fields) -> Fields:
    """Mark the variables that lie at a list of sites, which unlike a mesh covers no area."""
    meshed = any(MESH in variable.encoding for variable in state.cf.variables.values())
    for name, grid in state.grid.items() if not meshed else ():
        pair = [grid[n] for n in (find(grid, "lat"), find(grid, "lon")) if n is not None]
        pair = pair or [c for c in grid.coords.values() if c.ndim and plane_axis(c)]
        if len(pair) != 2 or pair[0].ndim != 1 or pair[0].dims != pair[1].dims:
            continue
        (dim,) = pair[0].dims
        if level_dim(grid) not in (None, dim) or find(grid, "depth", "pressure", "level"):
            continue
        if pair[0].size <= _MOST_SITES and not _MESH_DIMS.search(str(dim)):
            data = state.ds[name].data
            x = xr.Variable(state.ds[name].dims, data if on_host(data) else to_host(data))
            uniform = not (x.max([dim]) > x.min([dim])).any()
            state.grid.variables[name].encoding[SITES] = "uniform" if uniform else "varied"
    return state


def prepared(state: Fields, obs: xr.Dataset, options: Options, times: object) -> OfflineProblem:
    """``state`` beside ``obs``. With ``times`` it is repeated along them, without a copy."""
    rules, rng = options.time_rules, np.random.default_rng(0)  # nothing is drawn
    if times is None:
        at_states = partial(partial, to_states, prior=state, rules=rules)
        return OfflineProblem.of(
            _mark_sites(state), obs, options, lambda seen: at_states(seen=seen), rng
        )
    axis = TimeAxis.given(times, state)
    dim = time_dim(times) if isinstance(times, xr.DataArray) else None
    ds = state.ds.drop_vars([clock(state.ds, None)], errors="ignore")
    repeated = {name: ds[name].expand_dims({dim or "time": axis.times}) for name in state.names}
    state = Fields.of(ds.assign(repeated), state.member, state.names)
    timeline = partial(to_times, axis=axis, rules=rules)
    return OfflineProblem.of(_mark_sites(state), obs, options, lambda _: timeline, rng)


def described(ds: xr.Dataset, names: Iterable[Hashable]) -> xr.Dataset:
    """``ds``, whose spreads say that they are errors, since there is no ensemble."""
    for name in (name for name in names if f"{name}_spread" in ds):
        about = f"standard deviation of the error of {ds[name].attrs.get('long_name', name)}"
        ds.variables[f"{name}_spread"].attrs["long_name"] = about
    return ds
