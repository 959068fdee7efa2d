"""``fit_linear`` on records with lags, seasons, inputs and more patterns than EOFs."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.signal import lfilter

import xda

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def dated(frequency="MS", **series):
    time = pd.date_range("1800", periods=len(next(iter(series.values()))), freq=frequency)
    return xr.Dataset({name: ("time", values) for name, values in series.items()}, {"time": time})


def noise(*shape, seed=0):
    return np.random.default_rng(seed).standard_normal(shape)


@pytest.fixture(scope="module")
def echo():
    """It remembers the eleventh step before, which no few latent variables can."""
    ds = xr.Dataset({"a": ("time", lfilter([1], [1, -0.3, *[0] * 10, -0.6], noise(3000)))})
    return ds, ds.da.fit_linear(seed=0)


def test_plain_lags_are_chosen_and_right(echo):
    ds, model = echo
    assert "12 lags" in repr(model)
    forecast = ds.assign_coords(time=ds.time).da.hindcast(model, 1, starts=slice(100, 400))
    exact = (0.3 * ds.a + 0.6 * ds.a.shift(time=11))[100:401]
    assert np.std(forecast.a.sel(lead=1).values - exact.values) < 0.1
    assert model.latent_series(ds).latent.shape == (3000, 12)


def test_lags_that_are_missing_are_estimated(echo):
    ds, model = echo
    whole, nearly = ds.da.forecast(model, 3), ds.where(ds.time != 2994).da.forecast(model, 3)
    np.testing.assert_allclose(whole.a, nearly.a, atol=0.15)
    assert np.isfinite(ds.isel(time=-1).da.forecast(model, 3).a).all()
    ds.where(np.random.default_rng(0).random(3000) > 0.1 * xr.ones_like(ds.a)).da.fit_linear(seed=0)


def test_too_few_latent_variables_lose_to_the_autoregression(echo):
    with pytest.warns(UserWarning, match="worse than an autoregression"):
        echo[0].da.fit_linear(latent=0, seed=0)


@pytest.mark.parametrize("latent", ["auto", 0])
def test_memory_and_noise_vary_with_the_season(latent, tmp_path):
    angle = 2 * np.pi * (np.arange(4800) + 0.5) / 12
    memory, variance = 0.6 + 0.35 * np.sin(angle), 1 + 0.6 * np.cos(angle)
    values, shocks = np.zeros(4800), noise(4800) * variance**0.5
    for t in range(4799):
        values[t + 1] = memory[t] * values[t] + shocks[t]
    ds = dated(a=values + 5 * np.cos(angle))
    ds.da.fit_linear(latent=latent, seed=0).save(tmp_path / "model.nc")
    model = xda.load_model(tmp_path / "model.nc")
    assert "annual cycle, seasonal dynamics, seasonal noise" in repr(model)
    for month in 0, 3, 6, 9:
        start = ds.isel(time=month)
        pair = (start + xr.DataArray([0.0, 1.0], dims="case")).da.forecast(model, 1).a
        assert pair.isel(time=1).diff("case").item() == pytest.approx(memory[month], abs=0.05)
        width = model.interval(start, 2, probability=0.6827).a.diff("bound").values.ravel() / 2
        assert width[1] ** 2 == pytest.approx(variance[month], rel=0.15)
        members = start.expand_dims(member=3000).da.forecast(model, 2, seed=0).a
        np.testing.assert_allclose(members.std("member"), width, rtol=0.05, atol=0.01)


@pytest.mark.parametrize("options", [{}, {"latent": 1}, {"obs_error": {"flow": 0.05}}])
def test_a_river_follows_the_rain(options):
    rain = np.random.default_rng(0).exponential(size=2000)
    flow = lfilter([1.0], [1, -1.3, 0.4], rain + 0.1 * noise(2000))
    ds = dated("D", flow=flow, rain=rain).isel(time=slice(50, None))
    model = ds.head(time=1500).da.fit_linear(inputs="rain", seed=0, **options)
    forecast = ds.da.hindcast(model, 10, starts=ds.time.values[1500:-10:5]).flow.sel(lead=10)
    error = (forecast - ds.flow.sel(time=forecast.valid_time)).std() / ds.flow.std()
    assert error < (0.35 if options else 0.13)  # a tenth cannot be known
    assert model.interval(ds.head(time=1600), 5, inputs=ds).flow.shape == (2, 6)


def test_a_trend_that_an_input_explains_is_left_to_it():
    gas = np.linspace(0, 3, 900) ** 2
    ds = dated(t=lfilter([1.0], [1, -0.5], gas + 0.2 * noise(900)), gas=gas)
    model = ds.da.fit_linear(inputs="gas", seed=0)
    assert "trend" not in repr(model)
    cut = xr.Dataset({"gas": ("time", np.full(41, 4.0))})
    cut["time"] = pd.date_range(ds.time.values[-1], periods=41, freq="MS")
    assert ds.da.forecast(model, 40, inputs=cut).t[-1].item() == pytest.approx(8, abs=0.3)


def test_what_the_eofs_leave_out_persists():
    values = lfilter([1.0], [1, -0.8], noise(600, 50), axis=0)
    ds = xr.Dataset({"u": (("time", "x"), values)}, {"time": np.arange(600)})
    model = ds.head(time=500).da.fit_linear(eofs=3, seed=0)
    forecast = ds.da.hindcast(model, 1, starts=slice(500, 598)).u.sel(lead=1)
    assert np.std(forecast.values - values[501:]) == pytest.approx(1, abs=0.05)
    members = ds.expand_dims(member=500).da.forecast(model, 3, seed=0).u.std("member").mean("x")
    width = model.interval(ds, 3, probability=0.6827).u.diff("bound").mean(["x", "bound"]) / 2
    for spread in members, width:
        np.testing.assert_allclose(spread, np.sqrt([0, 1, 1.64, 2.05]), atol=0.07)
    calm = ds.da.fit_linear(eofs=3, stochastic=False, seed=0)
    assert ds.expand_dims(member=2).da.forecast(calm, 3).u.std("member").max() < 1e-9


def test_entries_without_a_time_or_a_value_are_gaps():
    ds = dated(a=lfilter([1.0], [1, -0.8], noise(300)))
    present = (np.arange(300) // 10 != 12) * xr.ones_like(ds.a, dtype=bool)
    padded = ds.where(present).assign_coords(time=ds.time.where(present))
    models = [one.da.fit_linear(seed=0) for one in (padded, ds.isel(time=present.values))]
    xr.testing.assert_identical(*(padded.da.hindcast(model, 2, starts=3) for model in models))


def test_a_tide_is_not_taken_for_an_instability():
    hours = np.arange(1500)
    tide = (1 + hours / 5000) * np.sin(2 * np.pi * hours / 12.42)
    ds = xr.Dataset({"level": ("time", tide + 0.02 * noise(1500))})
    forecast = ds.da.forecast(ds.da.fit_linear(seed=0), 2000).level
    assert abs(forecast[-100:]).max() < 1.4
