"""The adaptive inflation of successive analyses around an external model, in a NetCDF file.

The file holds the estimate before the latest analysis and after it, with a digest of that
analysis's observations. A job that is run again therefore starts from the same estimate.
"""

from __future__ import annotations

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import xarray as xr

from xda._files import PathLike, atomic
from xda.backend._arrays import Array, is_lazy, like, namespace, to_host
from xda.backend._digest import digest
from xda.filters._adaptive import InflationEstimate, spread_of
from xda.filters._obs_space import FilterState
from xda.filters._step import EnsembleStep
from xda.filters.offline._problem import Analyses, OfflineProblem

FORMAT = "inflation"
VERSION = 1


def analysed_with_store(problem: OfflineProblem, key: int, store: PathLike) -> Analyses:
    """The single analysis of ``problem``, from the estimate in ``store``, which it replaces."""
    import dask

    observations, path = problem.observations, Path(store).expanduser()
    if not problem.setup.options.update.adapts or observations.count > 1:
        raise ValueError(
            "store= is for a cycling run, or carries inflation='adaptive' from one single analysis "
            "to the next. Pass model= or that inflation, or leave store out."
        )
    (step, sites), priors = _by_cell(problem.step(0)), problem.arrays(0)
    state = {str(name): list(problem.prior.grid[name].shape) for name in problem.setup.names}
    about = {"state": json.dumps(state), "sites": int(sites.max()) + 1, "cells": sites.size}
    ours = str(digest(observations.value, observations.error))
    before = _spreads(priors)
    estimate = _read(path, about, ours, before)
    start = FilterState(np.random.default_rng((key, 0)), estimate, (sites, before))
    arrays, outcomes = problem.analysed([step], problem.predictions(), lambda _: start, False)
    lazy = [spread_of(x) for each in arrays.values() for x in each]
    outcomes, spreads = dask.compute(outcomes, lazy)
    after = outcomes[0][1].inflation.after(before, namespace(before).concat(spreads))
    variables = {
        f"{when}_{name}": ([f"{name}_entry"] * value.ndim, to_host(value))
        for when, each in {"before": estimate, "after": after}.items()
        for name, field in each.stored().items()
        if (value := to_host(field)) is not None
    }
    attrs = {"xda_format": FORMAT, "xda_format_version": VERSION, "observations": ours} | about
    with atomic(path) as scratch:
        xr.Dataset(variables, attrs=attrs).to_netcdf(scratch, engine="netcdf4")
    return arrays, list(outcomes)


def _by_cell(step: EnsembleStep) -> tuple[EnsembleStep, np.ndarray]:
    """``step`` with a factor for each cell, as limits on the spread need; and each cell's site."""
    targets, sites = [], [np.empty(0, int)]
    for target in step.targets:
        assert target.factor_index is not None
        first = sum(map(len, sites))
        sites.append(np.broadcast_to(target.factor_index, target.shape).ravel())
        cells = first + np.arange(sites[-1].size).reshape(target.shape)
        targets.append(replace(target, factor_index=cells))
    return EnsembleStep(step.obs_step, targets), np.concatenate(sites)


def _spreads(arrays: list[Array]) -> Array:
    spreads = [spread.compute() if is_lazy(spread) else spread for spread in map(spread_of, arrays)]
    return namespace(spreads[0]).concat(spreads)


def _read(
    path: Path, about: dict[str, object], observations: str, example: Array
) -> InflationEstimate:
    if not path.exists():
        return InflationEstimate()
    try:
        ds = xr.load_dataset(path, engine="netcdf4")
    except (OSError, ValueError):
        ds = xr.Dataset()
    if ds.attrs.get("xda_format") != FORMAT:
        raise FileExistsError(
            f"{path} exists and does not hold an adaptive inflation. Choose another store."
        )
    if ds.attrs["xda_format_version"] != VERSION:
        raise ValueError(f"{path} was written by a newer xda: upgrade to go on from it.")
    if any(ds.attrs[key] != value for key, value in about.items()):
        raise ValueError(
            f"The inflation in {path} is that of other variables, another grid or another kind of "
            f"radius (its variables: {ds.attrs['state']}). Choose another store."
        )
    when = "before" if ds.attrs["observations"] == observations else "after"
    own = {str(key): each for key, each in ds.items() if str(key).startswith(when)}
    return InflationEstimate.from_stored(
        {key.removeprefix(f"{when}_"): like(each.values, example) for key, each in own.items()}
    )
