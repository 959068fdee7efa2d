"""``enkf`` and ``enks``: from their arguments to a single analysis or a cycling run."""

from __future__ import annotations

from collections.abc import Mapping

import xarray as xr

from xda._checks import Seed, choice, generator, integer
from xda._files import PathLike
from xda.filters._offline import analyse_offline
from xda.filters._options import Options
from xda.filters.cycling._filter import Cycler
from xda.filters.cycling._problem import Problem
from xda.filters.cycling._run import run_in_memory
from xda.models._base import ModelLike, as_model
from xda.obs._observed import as_dataset


def assimilate(
    ds: xr.Dataset,
    obs: xr.Dataset,
    *,
    model: ModelLike | None = None,
    lag: int = 0,
    estimate: Mapping[str, float] | None = None,
    keep: str = "members",
    store: PathLike | None = None,
    seed: Seed = None,
    progress: bool | None = None,
    **rest: object,
) -> xr.Dataset:
    """``enkf``, or with ``lag`` ``enks``."""
    options = Options.checked(**rest)
    summary = choice(keep, "keep", ["members", "summary"]) == "summary"
    obs, rng, lag = as_dataset(obs), generator(seed), integer(lag, "lag", minimum=0)
    if model is None:
        if needless := [
            k for k, v in {"lag": lag, "estimate": estimate, "store": store}.items() if v
        ]:
            raise ValueError(
                f"{needless[0]}= is for a cycling run. Pass model= too, or leave it out."
            )
        return analyse_offline(ds, obs, options, rng, summary, progress)
    if store is None:
        problem = Problem.of(ds, obs, as_model(model), options, estimate, rng)
        return run_in_memory(
            Cycler(problem, min(lag, problem.observations.count), rng), summary, progress
        )
    from xda.filters.restart._store import Store

    with Store(store, seed) as opened:
        problem = Problem.of(ds, obs, as_model(model), options, estimate, opened.rng)
        return opened.run(Cycler(problem, lag, opened.rng), summary, progress)
