"""The background check measures an innovation against the spread and the error together."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import xda  # noqa: F401

# With an error of 3, spreads of 4 and 0.4 explain innovations of 5 and 3.03. Twice that passes.
X = {"x": [0.0, 1.0, 2.0, 3.0]}
SPREAD = xr.DataArray([4.0, 4.0, 0.4, 0.4], X)
PRIOR = xr.Dataset({"t": xr.DataArray([-1.0, 0.0, 1.0], dims="member") * SPREAD}, {"time": 0.0})
OBS = xr.Dataset({"t": ("x", [9.9, -10.1, -6.04, 6.1])}, X | {"time": 0.0})
PASSES = np.array([True, False, True, False])
STATE = PRIOR.mean("member")

CALLS = {
    "enkf": PRIOR.da.enkf,
    "enkf on Dask": PRIOR.chunk(x=2).da.enkf,
    "enkf with a model": lambda obs, **options: PRIOR.da.enkf(obs, model=_still, **options),
    "enkf with an inflation": lambda obs, **options: PRIOR.da.enkf(obs, inflation=1.5, **options),
    "enks": PRIOR.da.enks,
    "oi with static": lambda obs, **options: STATE.da.oi(obs, static=PRIOR, **options),
    "oi with std": lambda obs, **options: STATE.da.oi(obs, std=SPREAD, length_scale=1, **options),
}


def _still(ds, dt):
    return ds


@pytest.mark.parametrize("call", CALLS.values(), ids=CALLS)
def test_an_analysis_leaves_out_what_spread_and_error_do_not_explain(call):
    checked = call(OBS, obs_error=3.0, background_check=2).compute()
    assert (checked.obs_used.item(), checked.obs_rejected.item()) == (2, 2)
    assert_allclose(checked.t, call(OBS.isel(x=PASSES), obs_error=3.0).t, atol=1e-9)


def test_departures_say_which():
    assert_array_equal(PRIOR.da.departures(OBS, obs_error=3.0, background_check=2).used, PASSES)
