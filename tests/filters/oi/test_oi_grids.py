"""Optimal interpolation on the grids of models, and of real stations."""

import importlib
from pathlib import Path

import numpy as np
import pytest
from model_output import START, observed, position, roms, wrf

import xda  # noqa: F401


def at(j, i):
    lat, lon = position(np.array([j]), np.array([i]))
    return {"lat": lat.item(), "lon": lon.item()}


def assert_the_scalar_update(state, analysis, obs, error, rel=1e-6):
    """One observation keeps the share `error**2 / (variance + error**2)` of its departure."""
    before, after = (ds.da.departures(obs).departure.item() for ds in (state, analysis))
    variance = (analysis.spread_ratio.item() * error) ** 2
    assert after / before == pytest.approx(error**2 / (variance + error**2), rel=rel)
    assert abs(after) < 0.7 * abs(before)


@pytest.mark.parametrize("length", ["30 km", {"horizontal": 30, "depth": "40 m"}])
def test_levels_that_follow_the_floor_beside_land_that_is_a_number(length):
    state, obs = roms(), observed("temp", 25, depth=(37.0, "m"), **at(1.4, 1.7))
    settings = {"std": 1, "length_scale": length, "obs_error": 0.5}
    analysis = state.da.oi(obs, **settings)
    assert_the_scalar_update(state, analysis, obs, 0.5)
    assert set(analysis) - set(state) == {"temp_spread"}
    assert (analysis.temp[:, :2, :2] == 0).all()
    assert (analysis.temp_spread.isnull() == (state.mask_rho == 0)).all()
    lazy = state.chunk(s_rho=5, xi_rho=2).da.oi(obs, **settings)
    np.testing.assert_allclose(lazy.temp, analysis.temp)
    later = obs.assign_coords(time=START + np.timedelta64(1, "D"))
    run = state.da.oi(later, model=lambda ds, dt: ds, **settings)
    for name in ("temp", "temp_spread", "salt"):
        np.testing.assert_allclose(run[name].squeeze(), analysis[name])


def test_a_static_ensemble_leaves_land_as_it_is():
    state, obs = roms(), observed("temp", 25, depth=(37.0, "m"), **at(1.4, 1.7))
    static = state[["temp"]].da.perturb(10, 1.0, seed=0)  # with noise on land
    analysis = state.da.oi(obs, static=static, variables=["temp"], obs_error=0.3)
    assert_the_scalar_update(state, analysis, obs, 0.3)
    assert (analysis.temp[:, :2, :2] == 0).all()
    assert analysis.temp_spread[:, :2, :2].isnull().all()


def test_temperature_corrects_potential_temperature_and_a_turned_wind_is_refused():
    state, where = wrf(), {"pressure": (500.0, "hPa"), **at(3.3, 4.2)}
    obs = observed("T", 262, {"standard_name": "air_temperature", "units": "K"}, **where)
    settings = {"std": 1, "length_scale": {"horizontal": 50, "pressure": "200 hPa"}}
    analysis = state.da.oi(obs, obs_error=0.5, **settings)
    assert_the_scalar_update(state, analysis, obs, 0.5, rel=0.01)
    assert analysis.spread_ratio.item() == pytest.approx(2 * 0.5 ** (2 / 7), rel=0.03)
    wind = observed("U", 1, {"standard_name": "eastward_wind"}, **where)
    with pytest.raises(ValueError, match="point another way than the grid"):
        state.da.oi(wind, obs_error=1, **settings)


@pytest.mark.filterwarnings("error::UserWarning")
def test_rain_that_turns_negative_warns_for_either_covariance():
    state = roms()[["zeta"]].rename(zeta="rain") + 0.2
    state.rain.attrs = {"standard_name": "precipitation_amount"}
    dry, usual = (observed("rain", value, **at(2, 2)) for value in (0, 0.8))
    static = state.da.perturb(30, 1.0, length_scale=50, seed=0)  # whose own sign means nothing
    for settings in ({"std": 1, "length_scale": 50}, {"static": static}):
        state.da.oi(usual, obs_error=0.1, **settings)
        with pytest.warns(UserWarning, match="negative"):
            state.da.oi(dry, obs_error=0.1, **settings)
        kept = state.da.oi(dry, obs_error=0.1, bounds={"rain": (0, None)}, **settings)
        assert kept.rain.min() == 0


def test_real_stations_with_estimated_settings(real_file, monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[3] / "benchmarks")
    recipe = importlib.import_module("oi_stations")
    stations = recipe.surface_stations(real_file("sao_95031812.cdf"))
    splits = [recipe.split(stations, seed) for seed in range(5)]
    assert np.mean([recipe.score(state.da.oi(used), rest) for state, used, rest in splits]) < 1.85
