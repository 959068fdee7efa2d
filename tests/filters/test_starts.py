"""Forecasts from several starts are each analysed at their own valid times."""

import numpy as np
import pytest
import xarray as xr
from model_output import START, observed
from numpy.testing import assert_allclose, assert_array_equal

import xda  # noqa: F401


@pytest.mark.parametrize("names", [{}, {"init": "time", "lead": "step"}])
@pytest.mark.parametrize("lazy", [False, True])
def test_each_start_meets_the_observations_of_its_valid_times(names, lazy):
    days = np.arange(3) * np.timedelta64(1, "D")
    values = np.random.default_rng(0).normal(size=(5, 2, 3))
    coords = {"init": START + days[:2], "lead": days}
    ds = xr.Dataset({"t": (("member", "init", "lead"), values)}, coords).rename(names)
    ds, obs = ds.chunk() if lazy else ds, observed("t", [1.0], time=START + days[1])
    analysis, valid = ds.da.enkf(obs, obs_error=1), np.array([[0, 1, 0], [1, 0, 0]])
    assert_array_equal(analysis.obs_used, valid)
    mean, variance = values.mean(0), values.var(0, ddof=1)
    assert_allclose(
        analysis.t.mean("member"), mean + valid * variance / (variance + 1) * (1 - mean)
    )
    rows = ds.da.departures(obs)
    assert_allclose(rows["mean"], mean[valid == 1])
    assert_array_equal(rows.init, coords["init"])
