"""What successive analyses around an external model learn, in a NetCDF file.

That is the adaptive inflation, and the settings that are ``"auto"``. The file holds each estimate
before the latest analysis and after it, with a digest of that analysis's observations. A job that
is run again therefore starts from the same estimates.
"""

from __future__ import annotations

import json
from collections.abc import Hashable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from xda._files import PathLike, atomic
from xda.backend._arrays import Array, is_lazy, like, namespace, to_host
from xda.backend._digest import digest
from xda.filters._adaptive import InflationEstimate, spread_of
from xda.filters._obs_space import FilterState
from xda.filters._step import EnsembleStep
from xda.filters.auto._self_tuning import TuningEstimate
from xda.filters.offline._problem import Analyses, OfflineProblem

FORMAT = "inflation"
VERSION = 2


def analysed_with_store(problem: OfflineProblem, key: int, store: PathLike) -> Analyses:
    """The single analysis of ``problem``, from the estimates in ``store``, which it replaces."""
    import dask

    observations, setup, path = problem.observations, problem.setup, Path(store).expanduser()
    adapts = setup.options.update.adapts
    learns = adapts or setup.tuning is not None or setup.options.estimates_radius
    if not learns or observations.count > 1 or setup.options.iterations > 1:
        raise ValueError(
            "store= is for a cycling run, or carries inflation='adaptive' and the settings that "
            "are 'auto' from one single analysis to the next. Pass model= or one of those, "
            "without iterations=, or leave store out."
        )
    state = {str(name): list(problem.prior.grid[name].shape) for name in setup.names}
    about: dict[str, object] = {"state": json.dumps(state)}
    step, cells = problem.step(0), None
    if adapts:
        step, sites = _by_cell(step)
        about |= {"sites": int(sites.max()) + 1, "cells": sites.size}
        cells = sites, _spreads(problem.arrays(0))
    ours = str(digest(observations.value, observations.error))
    arrays, tunings = _read(path, about, ours)
    inflation = InflationEstimate()
    if cells is not None:
        inflation = InflationEstimate.from_stored({k: like(a, cells[1]) for k, a in arrays.items()})
    space = setup.tuning and setup.tuning.space
    axes = ",".join(units or "1" for units in space.units) if space else ""
    start = FilterState(np.random.default_rng((key, 0)), inflation, cells, _tuning(tunings, axes))
    results, outcomes = problem.analysed([step], problem.predictions(), lambda _: start, False)
    lazy = [spread_of(x) for each in results.values() for x in each if adapts]
    outcomes, spreads = dask.compute(outcomes, lazy)
    ((report, end),), both = outcomes, {}
    if cells is not None:
        learned = end.inflation.after(cells[1], namespace(cells[1]).concat(spreads))
        learned = learned.having_left(report.innovations, report.residual)
        learned.warn_if_held_back()
        both = {"before": inflation.stored(), "after": learned.stored()}
    later = {each: old for each, old in tunings.items() if each != axes}
    later |= {axes: end.tuning.stored()} if end.tuning.analyses else {}
    attrs = about | {"observations": ours}
    attrs |= {"before_tuning": json.dumps(tunings), "after_tuning": json.dumps(later)}
    _write(path, both, attrs)
    return results, [(report._replace(residual=None), end)]


def _tuning(stored: dict[str, Any], axes: str) -> TuningEstimate:
    """The radii that were learned on these ``axes``, with the latest relaxation.

    One day's observations may have levels and the next day's none, so each keeps its own radii.
    """
    latest = TuningEstimate.from_stored([{}, *stored.values()][-1])
    own = TuningEstimate.from_stored(stored.get(axes, {}))
    return own._replace(analyses=latest.analyses, relaxation=latest.relaxation)


def _by_cell(step: EnsembleStep) -> tuple[EnsembleStep, np.ndarray]:
    """``step`` with a factor for each cell, as limits on the spread need; and each cell's site."""
    targets, sites = [], [np.empty(0, int)]
    for target in step.targets:
        assert target.factor_index is not None
        first = sum(map(len, sites))
        sites.append(np.broadcast_to(target.factor_index, target.shape).ravel())
        cells = first + np.arange(sites[-1].size).reshape(target.shape)
        targets.append(replace(target, factor_index=cells))
    return EnsembleStep(replace(step.obs_step, residuals=True), targets), np.concatenate(sites)


def _spreads(arrays: list[Array]) -> Array:
    spreads = [spread.compute() if is_lazy(spread) else spread for spread in map(spread_of, arrays)]
    return namespace(spreads[0]).concat(spreads)


def _write(path: Path, inflations: dict[str, dict[str, Array]], attrs: dict[str, object]) -> None:
    variables: dict[Hashable, Any] = {
        f"{when}_{name}": ([f"{name}_entry"] * to_host(value).ndim, to_host(value))
        for when, each in inflations.items()
        for name, value in each.items()
    }
    attrs = {"xda_format": FORMAT, "xda_format_version": VERSION} | attrs
    with atomic(path) as scratch:
        xr.Dataset(variables, attrs=attrs).to_netcdf(scratch, engine="netcdf4")


def _read(
    path: Path, about: dict[str, object], observations: str
) -> tuple[dict[str, np.ndarray], dict[str, Any]]:
    """The arrays of the inflation by their keys, and each tuning by the units of its radii."""
    if not path.exists():
        return {}, {}
    try:
        ds = xr.load_dataset(path, engine="netcdf4")
    except (OSError, ValueError):
        ds = xr.Dataset()
    if ds.attrs.get("xda_format") != FORMAT:
        raise FileExistsError(
            f"{path} exists and does not hold an adaptive inflation or other estimates of xda. "
            "Choose another store."
        )
    if ds.attrs["xda_format_version"] not in range(1, VERSION + 1):
        raise ValueError(f"{path} was written by a newer xda: upgrade to go on from it.")
    if "sites" in ds.attrs and "sites" not in about:
        raise ValueError(
            f"{path} holds an adaptive inflation, which this call would lose. Pass "
            "inflation='adaptive' again, or choose another store."
        )
    if any(ds.attrs.get(key, value) != value for key, value in about.items()):
        raise ValueError(
            f"The estimates in {path} are those of other variables, another grid or another kind "
            f"of radius (its variables: {ds.attrs['state']}). Choose another store."
        )
    when = "before_" if ds.attrs["observations"] == observations else "after_"
    arrays = {str(k).removeprefix(when): v.values for k, v in ds.items() if str(k).startswith(when)}
    return arrays, json.loads(ds.attrs.get(f"{when}tuning", "{}"))
