"""Records that lack times, seasons or years, or that keep their dates in another coordinate."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.signal import lfilter

import xda
from xda.learn._prepared_record import PreparedRecord

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def red(*shape, memory=0.7, seed=0):
    return lfilter([1.0], [1, -memory], np.random.default_rng(seed).standard_normal(shape), axis=0)


def dated(values, frequency="MS", calendar="standard"):
    time = xr.date_range("1990", periods=len(values), freq=frequency, calendar=calendar)
    return xr.Dataset({"a": (("time", "x")[: np.ndim(values)], values)}, {"time": time})


def summers(ds):
    return ds.sel(time=ds.time.dt.month.isin([6, 7, 8]))


@pytest.fixture(scope="module")
def echo():
    values = lfilter([1], [1, -0.5, 0, 0, 0, 0, -0.45], red(900, memory=0))
    return dated(values, "D")


@pytest.mark.parametrize("calendar", ["standard", "noleap"])
def test_summers_alone_show_their_part_of_the_cycle(calendar, tmp_path):
    usual = dated(15 - 10 * np.cos(2 * np.pi * (np.arange(7300) - 20) / 365.1), "D", calendar)
    ds = summers(usual + 0.5 * red(7300))
    ds.da.fit_linear(latent=0).save(tmp_path / "model.nc")
    model = xda.load_model(tmp_path / "model.nc")
    forecast = ds.head(time=ds.sizes["time"] - 90).da.forecast(model, 85)
    assert abs(forecast.a - usual.a)[10:].max() < 0.4
    with pytest.warns(UserWarning, match="part of the annual cycle") as caught:
        winter = ds.da.forecast(model, 200)
    assert len(caught) == 1
    assert abs(winter.a - 15).max() < 15


def test_summers_of_red_noise_have_no_cycle():
    records = (summers(dated(red(480, memory=0.8, seed=seed))) for seed in range(20))
    assert sum(bool(PreparedRecord.of(ds).adjustment.calendar.names) for ds in records) <= 1


def test_cells_with_few_values_get_no_wild_climatology():
    month = np.arange(324)[:, None]
    usual = 10 + 3 * np.sin(np.pi * month / 6) + np.cos(np.pi * month / 3) + 0.005 * month
    values = (usual + 0.3 * red(324, 12))[:300]
    values[14:, 0] = values[:-15, 1] = values[30:, 2] = values[5:, 3] = np.nan
    values[month[:300, 0] % 12 > 3, 4] = np.nan
    ds = dated(values)
    model = ds.da.fit_linear(latent=0, eofs=2)
    errors = abs(ds.da.forecast(model, 24).a[1:] - usual[300:]).max("time")
    assert (errors[:3] < 2.5).all()  # they lack the trend
    assert (errors[3:5] < 7).all()  # and these most of the cycle
    assert (errors[5:] < 1).all()


@pytest.mark.parametrize("trend", [False, True])
def test_inputs_may_begin_before_the_state(trend):
    gas = np.exp(np.arange(200) / 50) + red(200, seed=1)
    ds = dated(lfilter([0.3], [1, -0.7], gas) + 0.2 * red(200), "YS").assign(gas=("time", gas))
    record = ds.head(time=170)
    padded = record.assign(a=record.a.where(record.time >= record.time[100]))
    forecasts = [
        one.da.forecast(
            one.da.fit_linear(latent=0, inputs="gas", trend=trend, seed=0), 30, inputs=ds
        )
        for one in (padded, record.tail(time=70))
    ]
    xr.testing.assert_allclose(*forecasts, atol=0.01)


@pytest.mark.parametrize("lazy", [False, True])
def test_an_absent_time_before_a_forecast_is_a_gap(echo, lazy):
    model = echo.da.fit_linear(seed=0)
    absent, blank = echo.drop_isel(time=-2), echo.where(echo.time != echo.time[-2])
    forecast = (absent.chunk(time=400) if lazy else absent).da.forecast(model, 4)
    xr.testing.assert_allclose(forecast, blank.da.forecast(model, 4))
    np.testing.assert_allclose(forecast.a[1], 0.5 * echo.a[-1] + 0.45 * echo.a[-6], atol=0.3)
    xr.testing.assert_allclose(model.interval(absent, 4), model.interval(blank, 4))


@pytest.mark.parametrize(("fit", "lazy"), [("linear", False), ("linear", True), ("rfm", False)])
def test_an_absent_time_before_a_filter_is_a_gap(echo, fit, lazy):
    model = (echo.da.fit_linear if fit == "linear" else echo.rfm.fit)(stochastic=False, seed=0)
    first = echo.drop_isel(time=-2) + xr.DataArray([-0.01, 0.0, 0.01], dims="member")
    vague = xr.Dataset({"a": ("time", [0.0])}, {"time": echo.time[-1:] + pd.Timedelta("1D")})
    first = first.chunk(time=400) if lazy else first
    run = first.da.enkf(vague, model=model, obs_error=1e4, seed=0)
    np.testing.assert_allclose(run.a[-1], 0.5 * echo.a[-1].item() + 0.45 * echo.a[-6].item(), 0.1)


@pytest.fixture(scope="module")
def swaying():
    """The slope of a step at each phase of a cycle, and a record that lacks a third of its days."""
    rng, slopes = np.random.default_rng(0), 0.2 + 0.75 * np.sin(np.pi * np.arange(6) / 3)
    values = rng.standard_normal(1200)
    for t in range(1199):
        values[t + 1] += slopes[t % 6] * values[t]
    kept = np.r_[True, rng.random(1198) > 0.35, True]
    return slopes, dated(np.where(kept, values, np.nan), "D", "noleap")


def test_rafda_knows_the_season_of_an_absent_time(swaying):
    slopes, blank = swaying
    both = xr.Dataset(
        {"a": (("time", "case"), np.tile([-1.0, 1.0], (6, 1)))}, blank.time[:6].coords
    )
    found = []
    for ds in (blank, blank.dropna("time")):
        model = ds.rfm.rafda(obs_error=0.05, width=10, season="6D", trend=False, seed=0)
        found.append(both.da.hindcast(model, 1).a.sel(lead=1).diff("case").values.ravel() / 2)
    np.testing.assert_allclose(*found, atol=1e-6)
    np.testing.assert_allclose(found[1], slopes, atol=0.2)


def test_the_validation_knows_the_season_of_an_absent_time():
    # Each step turns the state by an angle that depends on the phase, so a wrong phase shows.
    turns = np.exp(2j * np.pi * np.arange(1500) / 6)
    values = 0.01 * (red(1500, memory=0) + 1j * red(1500, memory=0, seed=1))
    for t in range(1499):
        values[t + 1] += 0.995 * turns[t] * values[t]
    ds = dated(np.c_[values.real, values.imag], "D").isel(time=np.arange(1500) % 7 != 3)
    assert ds.da.fit_linear(latent=0, season="6D", seed=0).validation.error.sel(lead=8) < 0.5


@pytest.mark.parametrize("kind", ["zone", "period"])
def test_times_of_pandas_are_refused_with_a_remedy_that_works(echo, kind):
    days = echo.indexes["time"]
    odd = days.tz_localize("UTC").tz_convert("Etc/GMT-2") if kind == "zone" else days.to_period("D")
    ds, model = echo.assign_coords(time=odd), echo.da.fit_linear(latent=0)
    for call in (ds.da.fit_linear, ds.rfm.fit, lambda: ds.da.forecast(model, 1)):
        with pytest.raises(TypeError, match=kind) as caught:
            call()
        remedy = str(caught.value).rpartition("with ")[2].removesuffix(".")
        xr.testing.assert_equal(eval(remedy, {"ds": ds}), echo)


def test_a_hindcast_passes_over_starts_that_lack_values():
    ds = dated(red(300), "D")
    ds.a[[0, 1, 100]] = np.nan
    diffusion, linear = ds.da.fit_diffusion(delays=1, seed=0), ds.da.fit_linear(latent=0)
    lacking = np.setdiff1d(ds.time, ds.da.hindcast(diffusion, 1).init)
    np.testing.assert_array_equal(lacking, ds.time[[0, 1, 2, 100, 101]])
    assert ds.da.hindcast(diffusion, 1, starts=7).sizes["init"] == 7
    np.testing.assert_array_equal(ds.da.hindcast(linear, 1).init, ds.time[2:])
    with pytest.raises(ValueError, match="cannot start from a missing value"):
        ds.da.hindcast(diffusion, 1, starts=ds.time[[100]])


@pytest.mark.parametrize("kind", ["wrf", "issued"])
def test_the_fit_reads_the_same_times_as_a_forecast(kind):
    usual = 5 * np.sin(np.pi * np.arange(524) / 12)
    ds = dated(usual[:500] + 0.1 * red(500), "h")
    times = ds.time.values
    if kind == "wrf":
        ds = ds.drop_vars("time").rename(time="Time").assign_coords(XTIME=("Time", times))
    else:
        issued = {"standard_name": "forecast_reference_time"}
        ds["time"] = ("time", times - pd.Timedelta("6h"), issued)
        ds.coords["valid_time"] = ("time", times, {"standard_name": "time"})
    forecast = ds.da.forecast(ds.da.fit_linear(latent=0), 24)
    np.testing.assert_allclose(forecast.a[1:], usual[500:], atol=0.3)


def test_a_cycle_without_noise_is_no_instability():
    ds = dated(5 * np.sin(np.pi * np.arange(200) / 6))
    forecast = ds.da.forecast(ds.da.fit_linear(seed=0), 12)
    np.testing.assert_allclose(forecast.a[1:], ds.a[-12:], atol=1e-4)


def test_the_validation_stops_where_the_inputs_do():
    rain = red(1500, memory=0, seed=1)
    ds = dated(lfilter([2.0], [1, -0.8], rain + 0.1 * red(1500, memory=0)), "D")
    ds = ds.assign(rain=("time", rain)).isel(time=np.random.default_rng(2).random(1500) > 0.1)
    scores = ds.da.fit_linear(latent=0, inputs="rain").validation
    np.testing.assert_allclose(scores.error.sel(lead=[5, 10]), 0.1, atol=0.04)
