"""Optimal interpolation without a model: one analysis, or an independent one for each time."""

from __future__ import annotations

from collections.abc import Hashable, Iterator
from dataclasses import replace
from functools import partial

import numpy as np
import xarray as xr

from xda.backend._arrays import Array, is_lazy, namespace, on_host
from xda.backend._blocks import is_deferred
from xda.filters._diagnostics import as_coordinates, spread_attrs
from xda.filters._guards import sign_checked
from xda.filters._inflation import factors_of, mean_factor
from xda.filters._innovations import rejections
from xda.filters._obs_space import FilterState
from xda.filters._observing import with_constants
from xda.filters._options import Options
from xda.filters._synthetic import Sizes
from xda.filters._transforms import clipped
from xda.filters.offline._problem import OfflineProblem, Prediction
from xda.filters.offline._reconstruction import reconstruct
from xda.filters.offline._run import analyse_offline, diagnostics_of
from xda.filters.oi._gaussian import GaussianCovariance, GaussianStep, Scales, has_auto
from xda.filters.oi._linearized import linearized
from xda.filters.oi._state import as_ensemble, one_member, prepared
from xda.state._coords import MEMBER
from xda.state._directions import in_range, is_sector, nearest
from xda.state._fields import Fields
from xda.state._layout import chunked_like, relabelled
from xda.state._variables import full_turn, is_non_negative


def with_static(
    state: Fields, obs: xr.Dataset, options: Options, times: object, progress: bool | None
) -> xr.Dataset:
    """Ensemble optimal interpolation: the mean and spread of the filter's own analysis."""
    ds, example = state.ds, state.ds.variables[state.names[0]].data
    # In memory, all members at all times might not fit.
    in_turn = ds.sizes.get(state.time, 1) > 1 and on_host(example) and not is_lazy(example)
    if in_turn:
        timed = [name for name in state.names if state.time in ds[name].dims]
        chunked = {name: ds[name].chunk({state.time: 1}) for name in timed}
        state = replace(state, ds=ds.assign(chunked))
    # The members only stand for a covariance, so they have no bounds and no sign to keep.
    names = options.analysed(state.names)
    free: dict = dict.fromkeys(names, (None, None))
    prior, rest = as_ensemble(state, replace(options, bounds=free), list(obs.data_vars))
    rng = np.random.default_rng(0)  # nothing is drawn
    if times is None:
        run = partial(analyse_offline, joint=False, summary=True, store=None, progress=progress)
        result = run(prior, obs, rest, rng)
    else:
        result = reconstruct(prior, obs, times, rest, rng, True, progress)
    for name in state.names:
        source = ds.variables[name].isel({MEMBER: 0})
        if name in names:
            result = result.assign(_like_state(state, name, result, source, options))
        else:
            earlier = {key: ds[key].variable for key in [f"{name}_spread"] if key in ds}
            result = result.drop_vars(f"{name}_spread", errors="ignore")
            result = result.assign({name: source} | earlier)
    if (factor := mean_factor(factors_of(state, names, options), names)) != 1:
        result.coords["inflation"] = result["inflation"].copy(
            data=factor * result["inflation"].data
        )
    return result.compute() if in_turn else result


def _like_state(
    state: Fields, name: Hashable, summary: xr.Dataset, source: xr.Variable, options: Options
) -> dict[Hashable, xr.Variable]:
    """The mean and spread in ``summary``, with the type, the bounds and the land of ``source``."""
    mean, spread = summary.variables[name], summary.variables[f"{name}_spread"]
    before = source.set_dims(mean.sizes)
    limits = options.limits(state.names).get(name)
    if turn := full_turn(state.grid[name]):
        mean = mean.copy(data=nearest(mean.data, before.data, turn))
        limits = limits if limits and is_sector(limits, turn) else None
    if limits is not None:
        mean = mean.copy(data=clipped(mean.data, limits))
    elif is_non_negative(state.grid[name]):
        mean = mean.copy(data=sign_checked(name, mean.data, before.data))
    if (wet := state.wet(name)) is not None:
        mean, spread = mean.where(wet, before), spread.where(wet)
    mean, error = (relabelled(each.data, each.dims, source) for each in (mean, spread))
    attrs = spread_attrs(name, source.attrs)
    error = xr.Variable(error.dims, error.data, attrs)
    return {name: in_range(mean, name, state), f"{name}_spread": error}


def _fitted(
    state: Fields,
    obs: xr.Dataset,
    options: Options,
    std: Sizes | str,
    length_scale: Scales,
    times: object,
) -> tuple[OfflineProblem, list[Prediction], GaussianCovariance]:
    """The problem, its linearized observations at each time, and the covariance fitted to them."""
    stated = options.obs_error is not None or any(f"{name}_error" in obs for name in obs)
    known = stated or not (has_auto(std) or has_auto(length_scale))
    plain = replace(options, factors=None, obs_error=options.obs_error if known else 1.0)
    problem = prepared(state, obs, plain, times)
    observations, state = problem.observations, problem.prior
    if not known:
        observations.error[:] = 1.0  # in the state's units, as its estimate will be
    predictions = [
        (entries, linearized(state, slot, observations, entries, predicted))
        for slot, (entries, predicted) in enumerate(problem.predictions())
    ]
    covariance = GaussianCovariance.of(state, observations, options, std, length_scale, known)
    covariance = covariance.fitted([each for _, each in predictions], options.update)
    return problem, predictions, covariance


def rejected_by_oi(
    ds: xr.Dataset,
    obs: xr.Dataset,
    options: Options,
    std: Sizes | str,
    length_scale: Scales,
    times: object,
) -> Iterator[tuple[Hashable, str, np.ndarray]]:
    """What the checks of ``oi`` reject: the observed variable, the reason, and its rows."""
    ds, options = one_member(ds, options, obs, std)
    state = with_constants(Fields.of(ds, MEMBER), obs, options)
    problem, predictions, covariance = _fitted(state, obs, options, std, length_scale, times)
    observations = problem.observations
    for moment, (entries, each) in enumerate(predictions):
        for name, own in (each.compute() if is_deferred(each) else each).items():
            footprints, innovations = covariance.errors[name].unscreened(moment, own)
            for reason, failed in rejections(innovations, options.update, footprints).items():
                for observed, rows, _ in observations.by_variable(entries[own.where[failed]]):
                    yield observed.name, reason, rows


def with_deviation(
    state: Fields,
    obs: xr.Dataset,
    options: Options,
    std: Sizes | str,
    length_scale: Scales,
    times: object,
    progress: bool | None,
) -> xr.Dataset:
    """The analyses with the covariance of ``std`` and ``length_scale``, lazy if ``state`` is."""
    problem, predictions, covariance = _fitted(state, obs, options, std, length_scale, times)
    observations, state = problem.observations, problem.prior
    problem = replace(problem, setup=replace(problem.setup, names=covariance.analysed))
    steps = (GaussianStep(covariance, problem.setup, slot) for slot in range(observations.count))
    unused, ds = FilterState.unused(), state.ds
    results, outcomes = problem.analysed(steps, predictions, lambda _: unused, progress, "oi")
    for name, pairs in results.items():
        mean = in_range(state.variable(name, [both[:1, ...] for both in pairs]), name, state)
        spread = _spread(state, name, [both[1:, ...] for both in pairs])
        spread.attrs.update(covariance.errors[name].estimates)
        ds = ds.assign({name: mean, f"{name}_spread": spread})
    diagnostics = diagnostics_of(problem, outcomes)
    return ds.isel({MEMBER: 0}, drop=True).assign_coords(as_coordinates(diagnostics, state.time))


def _spread(state: Fields, name: Hashable, arrays: list[Array]) -> xr.Variable:
    """The error of a variable at each time, laid out like it, but with NaN on all land."""
    source, dims = state.ds.variables[name], [MEMBER, *state.grid[name].dims]
    if state.time is None:
        spread = relabelled(arrays[0], dims, source)
    else:
        spread = relabelled(namespace(arrays[0]).stack(arrays), [state.time, *dims], source)
    spread = xr.Variable(spread.dims, spread.data, spread_attrs(name, source.attrs))
    return chunked_like(spread, source)
