"""The first ensemble of a fit that runs a filter."""

from __future__ import annotations

import numpy as np
import xarray as xr

from xda._checks import integer
from xda.models._base import Model, System
from xda.state._coords import MEMBER


def first_ensemble(
    ensemble: xr.Dataset | int, model: Model, rng: np.random.Generator
) -> xr.Dataset:
    """``ensemble`` itself, or that many states from a free run of a test system, with no time."""
    if isinstance(ensemble, xr.Dataset):
        return ensemble
    members = integer(ensemble, "ensemble (a Dataset, or a number of members)", minimum=2)
    if not isinstance(model, System):
        raise ValueError(
            "The filter needs a first ensemble of the model's whole state. Pass "
            "ensemble=state.da.perturb(members, std), with a rough guess as the state."
        )
    apart = max(1, round(model._spinup / model._step.size / members))
    states = model.simulate(apart * (members - 1), seed=rng).isel(time=slice(None, None, apart))
    return states.drop_vars("time").rename_dims(time=MEMBER)
