"""Altitudes as real files have them, and stations through the calls that must agree."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from test_stations import OROG, STATE, ensemble, stations

import xda

POTENTIAL = (9.80665 * OROG).drop_attrs().assign_attrs(units="m**2 s**-2")


def worst(state, obs):
    return float(abs(state.da.departures(obs).departure).max())


@pytest.mark.parametrize(
    "attrs", [{"standard_name": "geopotential_height", "units": "m"}, {"units": "m a.s.l."}]
)
def test_orog_is_the_ground_however_it_is_described(attrs):
    assert worst(STATE.assign(orog=OROG.drop_attrs().assign_attrs(attrs)), stations()[0]) < 1e-6


def test_a_ground_that_is_no_length_is_passed_over():
    obs, gap = stations()
    state = STATE.assign(orog=OROG.assign_attrs(units="1"))
    assert worst(state, obs) == pytest.approx(0.0065 * abs(gap).max())


@pytest.mark.parametrize("units", ["masl", "m a.s.l.", "m MSL", "metres above sea level"])
def test_metres_above_the_sea_are_metres(units):
    obs, _ = stations()
    obs.elevation.attrs["units"] = units
    assert worst(STATE, obs) < 1e-6


def test_an_unnamed_ground_is_pointed_out_and_can_be_declared():
    obs, _ = stations()
    state = STATE[["t"]].assign(z=POTENTIAL.assign_attrs(standard_name="geopotential"))
    with pytest.warns(xda.AssumptionWarning, match="'z' looks like the model's ground"):
        state.da.departures(obs)
    assert worst(state.da.declare(surface_altitude="z"), obs) < 1e-6
    others = {"snow": OROG / 1000, "gh": 5500 + OROG / 50}
    state = STATE[["t"]].assign(
        {n: v.drop_attrs().assign_attrs(units="m") for n, v in others.items()}
    )
    assert "ds.da.declare(surface_altitude" in " ".join(str(state.da.explain(obs)).split())
    assert worst(state, obs) > 1  # and no warning


def test_missing_altitudes_are_announced_where_they_matter():
    obs, _ = stations()
    obs.elevation.values[:4] = -999
    with pytest.warns(xda.AssumptionWarning, match="4 of 60 observations of 't' are compared at"):
        STATE.da.departures(obs)


@pytest.mark.parametrize("lazy", [False, True])
def test_a_forecast_at_the_stations_is_scored_at_their_altitudes(lazy):
    obs, gap = stations(20)
    obs.elevation.values[0] += 2000
    weather = xr.DataArray([0.0, 2, -1], {"time": pd.date_range("2020", periods=3)})
    state = STATE.interp(lat=obs.lat, lon=obs.lon).drop_vars("elevation", errors="ignore")
    state["t"] = state.t.expand_dims(time=weather.time).copy(data=(weather + state.t).values)
    obs["t"] = (obs.t + weather - 273.15).assign_attrs(units="degC")
    state, obs = (each.assign_coords(obs=np.arange(20)) for each in (state, obs))
    state = state.chunk() if lazy else state
    scores = state.da.verify(obs, by=[]).compute()
    assert scores.t_rmse < 1e-6
    assert scores.t_count == 57
    assert scores.t_correlation == pytest.approx(1)
    ignored = state.da.verify(obs, by=[], lapse_rate=None).t_bias
    assert float(ignored) == pytest.approx(0.0065 * gap.mean())


def test_hindcasts_at_the_stations_keep_the_scores_of_a_grid():
    obs, _ = stations(20)
    weather = xr.DataArray([0.0, 2, -1, 1, 3], {"time": pd.date_range("2020", periods=5)})
    state = STATE.interp(lat=obs.lat, lon=obs.lon).drop_vars("elevation", errors="ignore")
    lead = xr.DataArray(pd.to_timedelta([1, 2], "D"), dims="lead")
    starts = weather.time[:3].rename(time="init")
    valid = weather.sel(time=starts + lead).rename(time="valid_time").assign_coords(lead=lead)
    state["t"] = (valid + state.t).assign_attrs(state.t.attrs)
    obs["t"] = (weather + obs.t).assign_attrs(obs.t.attrs)
    state, obs = (each.assign_coords(obs=np.arange(20)) for each in (state, obs))
    scores = state.da.verify(obs, threshold=0.5)
    assert (scores.t_rmse < 1e-6).all()
    np.testing.assert_allclose(scores.t_correlation, 1)


def test_departures_reject_what_the_filter_does_under_an_automatic_radius():
    truth = STATE.da.perturb(2, std={"t": 1.0}, length_scale=25, seed=1).isel(member=0, drop=True)
    obs, _ = stations(120, state=truth, noise=0.2)
    obs.t.values[::20] += 2
    prior = ensemble()
    options = {"obs_error": 0.2, "radius": "auto", "buddy_check": 3}
    kept = prior.da.enkf(obs, keep=["members", "departures"], **options).da.departures()
    assert not kept.used.all()
    np.testing.assert_array_equal(prior.da.departures(obs, **options).used, kept.used)


def test_explain_checks_a_single_state_with_the_settings_of_oi():
    obs, _ = stations(noise=0.3)
    obs.t.values[0] += 8
    text = STATE.da.explain(obs, std=1.5, length_scale=40, obs_error=0.5, buddy_check=4)
    assert "1 failed the buddy check" in " ".join(text.split())


def test_an_operators_field_is_carried_and_its_stations_are_not():
    obs, gap = stations()
    obs = obs.assign_coords(obs=np.arange(60))

    def with_bias(ds):
        return xr.Dataset({"t": (ds.t + 1).assign_attrs(ds.t.attrs)})

    def at_stations(ds):
        there = ds.t.interp(lat=obs.lat, lon=obs.lon)
        return xr.Dataset({"t": (there - 0.0065 * gap).assign_attrs(ds.t.attrs)})

    for operator, right in ((with_bias, -1), (at_stations, 0)):
        rows = ensemble().da.departures(obs, operator=operator, lapse_rate=0.0065)
        np.testing.assert_allclose(rows.departure, right, atol=1e-6)
