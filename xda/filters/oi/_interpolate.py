"""``oi``: from its arguments to a single analysis or a cycling run."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import xarray as xr

from xda._checks import Seed
from xda._files import PathLike
from xda.filters._keep import Keep
from xda.filters._observing import with_constants
from xda.filters._options import Options
from xda.filters._synthetic import Sizes
from xda.filters.cycling._cycler import Cycler
from xda.filters.cycling._problem import CyclingProblem, StoredRun
from xda.filters.cycling._run import run_cycles
from xda.filters.oi._cycling import GaussianCycler, StaticCycler
from xda.filters.oi._gaussian import Scales, is_auto
from xda.filters.oi._offline import with_deviation, with_static
from xda.filters.oi._state import described, one_member
from xda.models._base import ModelLike, as_model
from xda.obs._observed import as_dataset
from xda.state._coords import MEMBER
from xda.state._diagnostics import without_diagnostics
from xda.state._fields import Fields


def interpolate(
    ds: xr.Dataset,
    obs: xr.Dataset,
    *,
    std: Sizes | str,
    length_scale: Scales,
    model: ModelLike | None,
    inputs: xr.Dataset | None,
    times: object,
    store: PathLike | None,
    seed: Seed,
    progress: bool | None,
    **rest: object,
) -> xr.Dataset:
    """The analysis of the single state ``ds``, and its error."""
    obs = as_dataset(obs)
    ds, options = one_member(ds, Options.checked(**rest), obs, std)
    _check(options, std, length_scale)
    if options.static is None and options.estimates_radius:  # a formula has no sampling noise
        options = replace(options, radius=None)
    if model is None:
        cycling = {"store": store, "inputs": inputs, "iau": options.iau}
        if needless := [name for name, value in cycling.items() if value is not None]:
            raise ValueError(
                f"{needless[0]}= is for a cycling run. Pass model= too, or leave it out."
            )
        state = with_constants(Fields.of(without_diagnostics(ds), MEMBER), obs, options)
        if options.static is not None:
            return described(with_static(state, obs, options, times, progress), state.names)
        result = with_deviation(state, obs, options, std, length_scale, times, progress)
        return described(result, state.names)
    if times is not None:
        raise ValueError("times= makes independent analyses of one state. Use it without model=.")
    first = ds.drop_vars([f"{name}_spread" for name in ds], errors="ignore")  # the run has its own
    model, options = as_model(model), replace(options, keep=Keep(summary=True))

    def cycler_of(rng: np.random.Generator, stored: StoredRun) -> Cycler:
        problem = CyclingProblem.of(first, obs, model, options, None, rng, stored, inputs, MEMBER)
        if options.static is not None:
            return StaticCycler(problem, rng)
        return GaussianCycler(problem, rng, std, length_scale)

    call = ds.isel({MEMBER: 0}, drop=True), obs, model
    return run_cycles(cycler_of, call, store, seed, progress)


def _check(options: Options, std: Sizes | str, length_scale: Scales) -> None:
    if options.update.adapts:
        raise ValueError("In oi, inflation must be a number, a dict or a field, not 'adaptive'.")
    if options.static is not None and not (is_auto(std) and is_auto(length_scale)):
        raise ValueError(
            "Pass either static=, or std= and length_scale=: each gives the whole covariance. "
            "inflation= scales a static ensemble, and radius= localizes it."
        )
    if options.static is None and options.operator is not None:
        raise ValueError(
            "operator= needs static=, since std= says nothing of how what it computes varies "
            "with the state."
        )
