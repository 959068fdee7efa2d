"""``enkf`` and ``enks``: from their arguments to a single analysis or a cycling run."""

from __future__ import annotations

from collections.abc import Mapping
from functools import partial

import numpy as np
import xarray as xr

from xda._checks import Seed, generator, integer
from xda._files import PathLike
from xda._warnings import AssumptionWarning, warn
from xda.backend._cluster import persisted
from xda.filters._observing import with_constants
from xda.filters._options import Options
from xda.filters._starts import analysed_apart, several_starts
from xda.filters.cycling._cycler import Cycler
from xda.filters.cycling._ensemble import EnsembleCycler
from xda.filters.cycling._iteration import IterativeCycler
from xda.filters.cycling._problem import CyclingProblem, StoredRun
from xda.filters.cycling._run import run_cycles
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
    store: PathLike | None = None,
    seed: Seed = None,
    progress: bool | None = None,
    reviewed: bool = True,
    **rest: object,
) -> xr.Dataset:
    """``enkf``, or ``enks`` with a ``lag``, which is None for all times at once.

    A fit that cycles a model which it has yet to learn passes ``reviewed=False``, since large
    departures are then no sign of a fault in the data.
    """
    options = Options.checked(**rest)
    summary = options.keep.summary
    obs, joint = as_dataset(obs), lag is None
    if model is not None and joint:
        raise TypeError("With a model, enks needs lag=: how many later analyses correct each one.")
    lag = integer(lag or 0, "lag", minimum=0)
    if times is not None and (model is not None or joint or store is not None):
        raise ValueError(
            "times= makes an independent analysis of one prior at each time. Use it with enkf, "
            "and without model= or store=."
        )
    if model is not None:
        model = as_model(model)

        def cycler_of(rng: np.random.Generator, stored: StoredRun) -> Cycler:
            problem = CyclingProblem.of(ds, obs, model, options, estimate, rng, stored, inputs)
            kind = IterativeCycler if options.iterations > 1 else EnsembleCycler
            # Only a store can get more analyses than this call has.
            return kind(problem, rng, lag if store else min(lag, problem.observations.count))

        return run_cycles(cycler_of, (ds, obs, model), store, seed, progress, reviewed)
    given = {"lag": lag, "estimate": estimate, "noise_per": options.noise_per}
    given |= {"iau": options.iau, "failed": options.failed != "error"}
    if needless := [n for n, value in (given | {"inputs": inputs is not None}).items() if value]:
        raise ValueError(f"{needless[0]}= is for a cycling run. Pass model= too, or leave it out.")
    if options.update.relaxation is None and store is None:
        warn(
            "relaxation='auto' is learned through a run, and one analysis leaves it near 0.5. Pass "
            "model=, or store= to carry it from call to call, or give it a number.",
            AssumptionWarning,
        )
    rng = generator(seed)
    if options.iterations > 1:  # the operator and the update must see one and the same prior
        (ds,) = persisted(ds)
    if times is not None:
        return reconstruct(_prior(ds, obs, options), obs, times, options, rng, summary, progress)
    analyse = partial(analyse_offline, joint=joint, summary=summary, store=store)

    def one(start: xr.Dataset, progress: bool | None = False) -> xr.Dataset:
        return analyse(_prior(start, obs, options), obs, options, rng, progress=progress)

    if store is None and (dim := several_starts(ds, obs)) is not None:
        return analysed_apart(ds, dim, one)
    return one(ds, progress)


def _prior(ds: xr.Dataset, obs: xr.Dataset, options: Options) -> Fields:
    ds = without_diagnostics(ds)
    return with_constants(Fields.of(ds, ensemble_dim(ds, options.member_dim)), obs, options)
