"""Scores against a truth on the same grid."""

import dask
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xda


def case(members=9, times=12, seed=0):
    """A calibrated ensemble and its truth, on a global grid with land."""
    rng = np.random.default_rng(seed)
    coords = {
        "time": pd.date_range("2000-01-01", periods=times),
        "lat": np.arange(80.0, -81, -20),
        "lon": np.arange(0.0, 360, 30),
    }
    signal = 2 * rng.normal(size=(times, 9, 12))
    values = 280 + signal + rng.normal(size=(members + 1, times, 9, 12))
    values[..., 2:4, 3:6] = np.nan
    ds = xr.Dataset({"t": (("member", *coords), values, {"units": "K"})}, coords)
    return ds.isel(member=slice(1, None)), ds.isel(member=0)


def test_scores_equal_xskillscore():
    xs = pytest.importorskip("xskillscore")
    ensemble, truth = case()
    scores = ensemble.da.verify(truth, by="time")
    mean, space = ensemble.t.mean("member"), ["lat", "lon"]
    weights = np.cos(np.deg2rad(truth.lat)).broadcast_like(truth.t.isel(time=0, drop=True))
    options = {"dim": space, "weights": weights, "skipna": True}
    normal = truth.t.mean("time")
    np.testing.assert_allclose(scores.t_rmse, xs.rmse(mean, truth.t, **options))
    np.testing.assert_allclose(scores.t_bias, xs.me(mean, truth.t, **options))
    np.testing.assert_allclose(
        scores.t_correlation, xs.pearson_r(mean - normal, truth.t - normal, **options)
    )
    crps = xs.crps_ensemble(truth.t, ensemble.t, dim=[])
    np.testing.assert_allclose(scores.t_crps, crps.weighted(weights).mean(space))
    assert (scores.t_count == 9 * 12 - 6).all()
    assert scores.t_rmse.units == "K"
    row = {"lat": 0}
    ranks = xs.rank_histogram(truth.t.isel(row), ensemble.t.isel(row))
    ours = ensemble.isel(row).da.verify(truth).t_rank_histogram
    np.testing.assert_allclose(ours, ranks / ranks.sum())


def test_a_summary_is_scored_as_a_normal_distribution():
    xs = pytest.importorskip("xskillscore")
    ensemble, truth = (ds.isel(lat=0) for ds in case())
    summary = ensemble.mean("member").assign(t_spread=ensemble.t.std("member"))
    scores = summary.da.verify(truth)
    np.testing.assert_allclose(
        scores.t_crps, xs.crps_gaussian(truth.t, summary.t, summary.t_spread)
    )
    assert "t_rank_histogram" not in scores
    assert "t_spread_rmse" not in summary.da.verify(summary)


@pytest.mark.parametrize("error", [None, 1.5])
def test_a_calibrated_ensemble_scores_as_calibrated(error):
    ensemble, truth = case(members=19, times=200)
    if error:
        noise = error * np.random.default_rng(1).normal(size=truth.t.shape)
        truth = truth.assign(t=truth.t + noise, t_error=error)
    scores = ensemble.da.verify(truth, probability=0.8)
    assert scores.t_spread_skill == pytest.approx(1, abs=0.02)
    assert scores.t_coverage == pytest.approx(0.8, abs=0.02)
    np.testing.assert_allclose(scores.t_rank_histogram, 1 / 20, atol=0.007)


def test_tied_ranks_are_shared():
    dry = xr.Dataset({"rain": (("member", "x"), np.zeros((3, 5)))})
    for truth in (dry.isel(member=0), dry.isel(member=0).assign(rain_error=0.0)):
        np.testing.assert_allclose(dry.da.verify(truth).rain_rank_histogram, 0.25)


def test_the_truth_is_matched_by_meaning_label_and_unit():
    ensemble, truth = case()
    other = truth.assign(t=(truth.t - 273.15).assign_attrs(units="degC"))
    other = other.assign_coords(lon=((truth.lon + 180) % 360 - 180).astype("float32"))
    other = other.sortby(["lat", "lon"]).rename(lat="latitude", lon="longitude").transpose()
    xr.testing.assert_allclose(ensemble.da.verify(other), ensemble.da.verify(truth))
    part = {"time": slice(3, 7), "lon": slice(0, 5)}
    expected = ensemble.isel(part).da.verify(truth.isel(part)).t_rmse
    assert ensemble.isel(part).da.verify(truth).t_rmse == pytest.approx(float(expected))
    assert ensemble.da.verify(truth.isel(part)).t_rmse == pytest.approx(float(expected))
    one = ensemble.da.verify(truth.isel(time=4), by="time").t_count
    assert np.flatnonzero(one).tolist() == [4]


def test_a_truth_on_another_level_warns():
    ensemble, truth = case()
    with pytest.warns(UserWarning, match="depth=10 is compared with values at depth=50"):
        ensemble.assign_coords(depth=10).da.verify(truth.assign_coords(depth=50))


def test_a_curvilinear_grid_is_weighted_by_area():
    lat, lon = np.meshgrid(np.arange(0.5, 90), np.arange(0.5, 20), indexing="ij")
    coords = {"nav_lat": (("y", "x"), lat), "nav_lon": (("y", "x"), lon)}
    field = xr.Dataset({"t": (("y", "x"), 1.0 * (lat > 30))}, coords)
    assert field.da.verify(0 * field).t_bias == pytest.approx(0.5, abs=1e-3)


def test_a_monthly_climatology_removes_the_seasons():
    time = pd.date_range("2000-01-01", periods=240, freq="MS")
    noise = np.random.default_rng(0).normal(size=(2, 240))
    truth, guess = (
        xr.Dataset({"t": ("time", 10 * np.sin(time.month.values / 2) + row)}, {"time": time})
        for row in noise
    )
    guess["time"] = time + pd.Timedelta("14D")  # the same months, labelled in the middle
    assert guess.da.verify(truth, climatology=truth.mean("time")).t_correlation > 0.95
    assert abs(guess.da.verify(truth).t_correlation) < 0.2
    seasons = truth.groupby("time.month").mean()
    assert abs(guess.da.verify(truth, climatology=seasons).t_correlation) < 0.2


def test_scores_stay_lazy_and_equal():
    ensemble, truth = case()
    options = {"by": "lat", "threshold": 0.6}

    def refuse(*args, **kwargs):
        raise AssertionError("computed")

    with dask.config.set(scheduler=refuse):
        lazy = ensemble.chunk(member=4, lon=5).da.verify(truth.chunk(time=5), **options)
    assert all(score.chunks is not None for score in lazy.values())
    xr.testing.assert_allclose(lazy.compute(), ensemble.da.verify(truth, **options))


def test_valid_prediction_time_is_equation_15():
    model = xda.Lorenz63(dt=0.01)
    train, truth = model.simulate(1000, seed=0), model.simulate(1500, seed=1)
    wrong = xda.Lorenz63(rho=28.5, dt=0.01)
    hindcast = truth.da.hindcast(wrong, steps=500, starts=4)
    scores = hindcast.da.verify(truth, climatology=train, threshold=0.3)
    sigma = train.to_dataarray().std("time").values[:, None]
    for init in hindcast.init.values:
        start = round(init / 0.01)
        forecast = truth.isel(time=start).da.forecast(wrong, steps=500)
        miss = forecast.to_dataarray().values - truth.to_dataarray().values[:, start : start + 501]
        failed = np.sqrt(((miss / sigma) ** 2).mean(axis=0)) >= 0.3
        expected = 0.01 * (failed.argmax() - 1 if failed.any() else 500)
        assert scores.valid_prediction_time.sel(init=init) == pytest.approx(expected)
        assert scores.valid_to_end.sel(init=init) == (not failed.any())
        single = forecast.da.verify(truth, climatology=train, threshold=0.3)
        assert single.valid_prediction_time == pytest.approx(expected)


def test_a_diverged_forecast_is_no_longer_valid():
    time = pd.date_range("2000-01-01", periods=6)
    truth = xr.Dataset({"u": (("time", "x"), np.zeros((6, 3)))}, {"time": time})
    forecast = truth.expand_dims(case=3).copy(deep=True)
    forecast.u[:, :, 2] = np.nan  # land
    forecast.u[0, 3:, 0] = np.nan
    forecast.u[1, 2, 0] = 1e300  # a forecast that comes back has still failed
    with pytest.warns(UserWarning, match="blows up"):
        scores = forecast.da.verify(truth, by="case", threshold=0.5, scale=1.0)
    assert (scores.valid_prediction_time / np.timedelta64(1, "D")).values.tolist() == [2, 1, 5]
    assert scores.valid_to_end.values.tolist() == [False, False, True]


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda t: t.rename(t="sst"), {}, "none of the Dataset's variables"),
        (lambda t: t.assign_coords(time=t.time + pd.Timedelta("99D")), {}, "No time of the"),
        (lambda t: t.assign_coords(time=np.arange(12)), {}, "same kind of time"),
        (lambda t: t.expand_dims(member=2), {}, "truth has members"),
        (lambda t: t, {"by": "depth"}, "cannot keep 'depth'"),
        (lambda t: t, {"probability": 90}, "must be below 1"),
        (lambda t: t.isel(time=0), {"threshold": 0.3}, "Pass scale="),
    ],
)
def test_bad_input_is_named(change, options, message):
    ensemble, truth = case()
    with pytest.raises(ValueError, match=message):
        ensemble.da.verify(change(truth), **options)


def test_anomalies_convert_without_the_offset():
    _, truth = case()
    truth.t.attrs["long_name"] = "temperature anomaly"
    celsius = truth.assign(t=truth.t.assign_attrs(units="degC"))
    assert celsius.da.verify(truth).t_rmse == 0


def test_levels_match_across_units_and_stay_lazy():
    ensemble, truth = (ds.expand_dims(plev=[850.0, 500.0]).chunk() for ds in case())
    ensemble.plev.attrs["units"] = "hPa"
    truth = truth.assign_coords(plev=("plev", [85000.0, 50000.0], {"units": "Pa"}))
    scores = ensemble.da.verify(truth, by="plev")
    assert scores.t_rmse.chunks
    assert (scores.t_count == truth.t.isel(plev=0).count()).all()


def test_a_truth_from_another_time_is_remarked():
    ensemble, truth = case()
    with pytest.warns(UserWarning, match="truth at time 2000-01-04"):
        ensemble.isel(time=0).da.verify(truth.isel(time=3))


def test_a_truth_on_one_level_scores_that_level_under_any_name():
    ensemble, truth = case()
    levels = xr.DataArray([0.0, 30.0], {"level": ("level", [500, 850], {"units": "hPa"})})
    deep = ensemble.assign(t=(ensemble.t + levels).assign_attrs(units="K"))
    named = truth.assign_coords(plev=((), 50000.0, {"units": "Pa"}))
    assert deep.da.verify(named).t_rmse == pytest.approx(ensemble.da.verify(truth).t_rmse)
    with pytest.warns(UserWarning, match="level=850 is compared with values at plev=50000"):
        deep.sel(level=850).da.verify(named)
    with pytest.warns(UserWarning, match="truth of 't' has no 'level'"):
        deep.da.verify(truth)
