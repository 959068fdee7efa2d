"""What the fits that run a filter share: its options and its first ensemble."""

from __future__ import annotations

from collections.abc import Hashable
from typing import Any, TypeAlias

import numpy as np
import xarray as xr

from xda._checks import integer, listed
from xda.learn._prepared_record import input_names_in
from xda.models._base import Model
from xda.models.systems._system import System
from xda.state._coords import MEMBER, ensemble_dim

FilterOptions: TypeAlias = dict[str, Any]  # keywords of `enkf`, which checks them itself


def check_options(options: FilterOptions) -> None:
    """Refuse the options of the filter that a fit must set itself."""
    if refused := sorted(options.keys() & {"estimate", "keep", "lag", "store"}):
        raise TypeError(f"The fit sets {listed(refused)} of the filter itself. Leave that out.")


def with_inputs(obs: xr.Dataset, options: FilterOptions) -> tuple[xr.Dataset, FilterOptions]:
    """``obs`` without the variables that the option ``inputs`` names, and that as their values."""
    options = dict(options)
    if isinstance(inputs := options.pop("inputs", None), xr.Dataset):
        return obs, options | {"inputs": inputs}
    if not (names := input_names_in(obs, inputs)):
        return obs, options
    rest = obs.drop_vars([*names, *(f"{name}_error" for name in names)], errors="ignore")
    return rest, options | {"inputs": obs[names]}


def first_ensemble(
    ensemble: xr.Dataset | int, model: Model, member_dim: Hashable | None, rng: np.random.Generator
) -> tuple[xr.Dataset, Hashable]:
    """``ensemble``, or that many undated states of a test system, and its member dimension."""
    if isinstance(ensemble, xr.Dataset):
        return ensemble, ensemble_dim(ensemble, member_dim)
    members = integer(ensemble, "ensemble (a Dataset, or a number of members)", minimum=2)
    if not isinstance(model, System):
        raise ValueError(
            "The filter needs a first ensemble of the model's whole state. Pass "
            "ensemble=state.da.perturb(members, std), with a rough guess as the state."
        )
    apart = max(1, round(model._spinup / model._step.size / members))
    states = model.simulate(apart * (members - 1), seed=rng).isel(time=slice(None, None, apart))
    member = member_dim or MEMBER
    return states.drop_vars("time").rename_dims(time=member), member
