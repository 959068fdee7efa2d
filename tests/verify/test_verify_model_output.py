"""Scores of output as models write it, and through an operator."""

import numpy as np
import pytest
import xarray as xr
from made_up_output import cube, shelf, storm

import xda  # noqa: F401

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def points(name, values, attrs=None, **coords):
    return xr.Dataset({name: ("obs", values, attrs)}, {k: ("obs", v) for k, v in coords.items()})


@pytest.mark.parametrize("chunks", [None, {"xi_rho": 3}])
def test_land_and_terrain_are_not_scored(chunks):
    truth = shelf()
    run = truth.assign(temp=truth.temp + truth.mask_rho).da.perturb(4, {"temp": 0.1}, seed=0)
    scores = (run.chunk(chunks) if chunks else run).da.verify(truth).compute()
    assert (scores.temp_rmse, scores.temp_count) == (pytest.approx(1), 10 * 6 * 7)
    assert not {"h_rmse", "mask_rho_rmse", "Cs_r_rmse"} & set(scores)


def test_profiles_on_levels_that_follow_the_floor():
    state = shelf()
    depth = np.array([20.0, 60.0, 500.0])  # the last is under the floor
    obs = points("temp", 19.5 - depth / 10, lat=[60.25] * 3, lon=[4.7] * 3, depth=depth)
    for ds in (state, state.da.perturb(4, {"temp": 0.1}, seed=0)):
        scores = ds.da.verify(obs, by="depth", climatology=state[["temp"]] * 0)
        np.testing.assert_allclose(scores.temp_bias, [0.5, 0.5], atol=1e-6)


def test_the_cells_of_a_cubed_sphere_and_of_a_mesh_count_by_area():
    ds = cube()
    ds["q"] = ds.q**2  # the fourth power of the sine, whose mean on the sphere is 1/5
    assert abs(ds.q.mean() - 0.2) > 4e-3
    assert ds.da.verify(0 * ds).q_bias == pytest.approx(0.2, abs=1.5e-3)
    mesh = points("q", [1.0, 5.0], lat=[0, 10], lon=[0, 0]).assign(areaCell=("obs", [3.0, 1.0]))
    assert mesh.da.verify(0 * mesh[["q"]]).q_bias == 2


def test_staggered_winds_and_times_in_text():
    truth = storm()
    run = truth.assign(U=truth.U + xr.DataArray([0.0, 1, 2], dims="Time"))
    scores = run.isel(Time=[2, 1]).da.verify(truth, by="Time")
    np.testing.assert_allclose(scores.U_bias, [2, 1])
    time = np.array(["2020-01-01T03", "2020-01-01T06"], "M8[ns]")
    about = {"standard_name": "eastward_wind"}
    obs = points("wind", [1.2, 3.0], about, lat=[41.0, 42.0], lon=[1.2, 3.0], time=time)
    scores = run.da.verify(obs, by="time")
    np.testing.assert_allclose(scores.wind_bias, [1, 2], atol=1e-4)
    np.testing.assert_array_equal(scores.time, time)


def test_an_operator_acts_on_each_member():
    run = xr.Dataset({"u": (("member", "x"), [[1.0, -2], [-1, 4]])}, {"x": [0.0, 1.0]})

    def speed(ds):
        return abs(ds.u).rename("speed")

    gridded = xr.Dataset({"speed": ("x", [0.0, 0.0])}, run.coords)
    assert run.da.verify(gridded, operator=speed, by="x").speed_bias.values.tolist() == [1, 3]
    assert run.da.verify(points("speed", [0.0], x=[0.5]), operator=speed).speed_bias == 2
    with pytest.raises(ValueError, match="pass an operator"):
        run.da.verify(gridded)


def test_forecasts_from_two_starts_are_matched_by_valid_time():
    def forecast(start):
        steps = np.arange(3) * np.timedelta64(6, "h")
        coords = {"time": np.datetime64("2020-01-01", "ns") + steps[start], "step": steps}
        return xr.Dataset({"t": ("step", start + np.arange(3.0))}, coords)

    scores = forecast(0).da.verify(forecast(1))
    assert (scores.t_rmse, scores.t_count) == (0, 2)


def test_observations_at_their_own_time():
    run = xr.Dataset({"u": (("time", "x"), [[0.0, 0], [4, 4]])}, {"time": [0.0, 1], "x": [0.0, 1]})
    obs = points("u", [1.0], time=[0.25], x=[0.5])
    assert (run.da.verify(obs).u_bias, run.da.verify(obs, obs_time="exact").u_bias) == (-1, 0)


def test_the_search_holds_a_field_of_inflation_fixed():
    truth = cube(3)
    prior, obs = truth.da.perturb(5, 1.0, seed=0), truth.da.observe(error=0.5, seed=1)
    field = xr.full_like(truth.q, 1.2)
    searches = [
        prior.da.tune(obs, radius=[3000, 9000], inflation=given, withhold=0.5, seed=0)
        for given in (field, {"q": field}, 1.2)
    ]
    for search in searches[:2]:
        np.testing.assert_allclose(search.misfit, searches[2].misfit)
