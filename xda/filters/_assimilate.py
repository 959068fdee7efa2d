"""``enkf`` and ``enks``: from their arguments to a single analysis or a cycling run."""

from __future__ import annotations

from collections.abc import Mapping
from functools import partial

import xarray as xr

from xda._checks import Seed, choice, generator, integer
from xda._files import PathLike
from xda.filters._options import Options
from xda.filters._starts import analysed_apart, several_starts
from xda.filters._views import observed_constants
from xda.filters.cycling._engines import unfused
from xda.filters.cycling._filter import Cycler
from xda.filters.cycling._iteration import IterativeCycler
from xda.filters.cycling._problem import Earlier, Problem
from xda.filters.cycling._run import run_in_memory
from xda.filters.offline._reconstruction import reconstruct
from xda.filters.offline._run import analyse_offline
from xda.models._base import ModelLike, as_model
from xda.obs._observed import as_dataset
from xda.state._coords import ensemble_dim
from xda.state._diagnostics import without_diagnostics
from xda.state._fields import Fields


def assimilate(
    ds: xr.Dataset,
    obs: xr.Dataset,
    *,
    model: ModelLike | None = None,
    inputs: xr.Dataset | None = None,
    lag: int | None = 0,
    times: object = None,
    estimate: Mapping[str, float] | None = None,
    keep: str = "members",
    store: PathLike | None = None,
    seed: Seed = None,
    progress: bool | None = None,
    **rest: object,
) -> xr.Dataset:
    """``enkf``, or ``enks`` with a ``lag``, which is None for all times at once."""
    options = Options.checked(**rest)
    summary = choice(keep, "keep", ["members", "summary"]) == "summary"
    obs, rng, joint = as_dataset(obs), generator(seed), lag is None
    if model is not None and joint:
        raise TypeError("With a model, enks needs lag=: how many later analyses correct each one.")
    lag = integer(lag or 0, "lag", minimum=0)
    if model is None:
        given = {"lag": lag, "estimate": estimate, "noise_per": options.noise_per, "inputs": inputs}
        if needless := [name for name, value in given.items() if value]:
            raise ValueError(
                f"{needless[0]}= is for a cycling run. Pass model= too, or leave it out."
            )
        if times is None and store is None and (dim := several_starts(ds, obs)) is not None:
            rest |= {"lag": None if joint else 0, "keep": keep, "seed": rng, "progress": False}
            return analysed_apart(ds, dim, partial(assimilate, obs=obs, **rest))  # type: ignore[arg-type]
        ds = without_diagnostics(ds)
        prior = Fields.of(ds, ensemble_dim(ds, options.member_dim))
        prior = prior.including([*options.named, *observed_constants(prior, obs)])
        if times is None:
            return analyse_offline(
                prior,
                obs,
                options,
                rng,
                joint=joint,
                summary=summary,
                store=store,
                progress=progress,
            )
    if times is not None:
        if model is not None or joint or store is not None:
            raise ValueError(
                "times= makes an independent analysis of one prior at each time. Use it with enkf, "
                "and without model= or store=."
            )
        return reconstruct(prior, obs, times, options, rng, summary, progress)
    assert model is not None
    kind, model = IterativeCycler if options.iterations > 1 else Cycler, as_model(model)
    with unfused(any(variable.chunks for variable in ds.variables.values())):
        if store is None:
            problem = Problem.of(ds, obs, model, options, estimate, rng, Earlier(), inputs)
            return run_in_memory(
                kind(problem, min(lag, problem.observations.count), rng), summary, progress
            )
        from xda.filters.restart._store import Store

        with Store(store, seed) as opened:
            problem = Problem.of(
                ds,
                obs,
                model,
                options,
                estimate,
                opened.rng,
                opened.earlier(ds, obs, model),
                inputs,
            )
            return opened.run(kind(problem, lag, opened.rng), summary, progress)
