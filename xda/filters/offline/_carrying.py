"""The adaptive inflation of successive analyses around an external model, in a NetCDF file.

The file holds the belief before the latest analysis and after it, with a digest of that analysis's
observations. A job that is run again therefore starts from the same belief as it did.
"""

from __future__ import annotations

import json
from collections.abc import Hashable
from pathlib import Path

import numpy as np
import xarray as xr

from xda._files import PathLike, atomic
from xda.backend._arrays import Array, is_lazy, like, namespace, to_host
from xda.backend._blocks import Deferred
from xda.backend._digest import digest
from xda.filters._adaptive import Belief, spread_of
from xda.filters._report import Outcome
from xda.filters._weighing import Carried
from xda.filters.offline._analysis import Offline

FORMAT = "inflation"
VERSION = 1


def analysed_with_store(
    offline: Offline, key: int, store: PathLike
) -> tuple[dict[Hashable, list[Array]], list[Deferred[tuple[Outcome, Carried]]]]:
    """What :meth:`Offline.analysed` gives, from the belief in ``store``, which it then replaces."""
    import dask

    observations, path = offline.observations, Path(store).expanduser()
    if offline.options.rules.inflation is not None or observations.count > 1:
        raise ValueError(
            "store= is for a cycling run, or carries inflation='adaptive' from one single analysis "
            "to the next. Pass model= or that inflation, or leave store out."
        )
    (step, sites), priors = offline.step(0, by_cell=True), offline.arrays(0)
    assert sites is not None
    state = {str(name): list(offline.prior.grid[name].shape) for name in offline.names}
    about = {"state": json.dumps(state), "sites": int(sites.max()) + 1, "cells": sites.size}
    ours = str(digest(observations.value, observations.error))
    before = _spreads(priors)
    belief = _read(path, about, ours, before)
    carried = Carried(np.random.default_rng((key, 0)), belief, (sites, before))
    arrays, reports = offline.analysed((key,), False, carried, step)
    lazy = [spread_of(x) for each in arrays.values() for x in each]
    reports, spreads = dask.compute(reports, lazy)
    after = reports[0][1].belief.after(before, namespace(before).concat(spreads))
    variables = {
        f"{when}_{name}": ([f"{name}_entry"] * value.ndim, to_host(value))
        for when, each in {"before": belief, "after": after}.items()
        for name, field in each._asdict().items()
        if field is not None and (value := to_host(field)) is not None
    }
    attrs = {"xda_format": FORMAT, "xda_format_version": VERSION, "observations": ours} | about
    with atomic(path) as scratch:
        xr.Dataset(variables, attrs=attrs).to_netcdf(scratch, engine="netcdf4")
    return arrays, list(reports)


def _spreads(arrays: list[Array]) -> Array:
    spreads = [spread.compute() if is_lazy(spread) else spread for spread in map(spread_of, arrays)]
    return namespace(spreads[0]).concat(spreads)


def _read(path: Path, about: dict[str, object], observations: str, example: Array) -> Belief:
    if not path.exists():
        return Belief()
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
    names = [name for name in Belief._fields if f"{when}_{name}" in ds]
    return Belief(**{name: like(ds[f"{when}_{name}"].values, example) for name in names})
