"""A ``basin`` coordinate in ``radius`` keeps increments from crossing land."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import xda  # noqa: F401

GRID = {"lat": [8.0, 9, 10], "lon": np.arange(5.0) / 2}
BASIN = ("lat", "lon"), np.array([[1.0, 1, 1, 2, 2]] * 3)
SEA = xr.Dataset({"sst": (("lat", "lon"), [[27, 27, np.nan, 27, 27]] * 3)}, GRID)
PRIOR = SEA.da.perturb(20, 1.0, length_scale=200, seed=0).assign_coords(basin=BASIN, time=0.0)
OBS = xr.Dataset({"sst": 29.0, "sst_error": 0.5}, {"lat": 9.0, "lon": 0.6})
BARRIER = {"horizontal": 500, "basin": 0.5}
STATE = PRIOR.mean("member")
CALLS = {
    "enkf": lambda obs, radius: PRIOR.da.enkf(obs, radius=radius).mean("member"),
    "cycling": lambda obs, radius: PRIOR.da.enkf(
        obs.assign_coords(time=1.0), radius=radius, model=lambda ds, dt: ds
    ).mean(["member", "time"]),
    "static": lambda obs, radius: STATE.da.oi(obs, static=PRIOR, radius=radius),
    "std": lambda obs, radius: STATE.da.oi(obs, std=1.0, length_scale=200, radius=radius),
}


@pytest.mark.parametrize("call", CALLS)
@pytest.mark.parametrize("obs", [OBS, OBS.assign_coords(basin=1.0)], ids=["by cell", "labelled"])
def test_the_other_basin_is_unchanged_and_its_own_is_as_without_a_barrier(call, obs):
    free, barred = ((CALLS[call](obs, r).sst - STATE.sst).values for r in (500, BARRIER))
    assert (free[:, 3:] > 0.3).all()
    assert_allclose(barred[:, 3:], 0, atol=1e-12)
    assert_allclose(barred[:, :2], free[:, :2])


def test_a_cell_without_a_basin_is_within_reach_of_all():
    prior = PRIOR.assign_coords(basin=PRIOR.basin.where(PRIOR.lat < 10))
    changed = abs(prior.da.enkf(OBS, radius=BARRIER).sst - prior.sst).max("member") > 0
    assert changed.isel(lon=4).values.tolist() == [False, False, True]


def test_perturbations_of_two_basins_are_independent():
    scales = {"horizontal": 200, "basin": 0.1}
    sst = SEA.assign_coords(basin=BASIN).da.perturb(400, 1.0, length_scale=scales, seed=0).sst
    near, across = np.corrcoef(sst.values[:, 1, [1, 0, 3]].T)[0, 1:]
    assert near > 0.9
    assert abs(across) < 0.2
