"""What all fits share, with the simplest model that can use it."""

import warnings
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.signal import lfilter

import xda
from xda.learn._bayesian_ridge import bayesian_ridge
from xda.learn._learned import LearnedModel
from xda.learn._noise import Noise
from xda.learn._prepared_record import PreparedRecord
from xda.learn._scorer import Scorer
from xda.learn._validation import Baselines
from xda.models._storage import Stored

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


@dataclass(frozen=True, eq=False)
class Affine(LearnedModel):
    _layout: object
    _step: object
    _weights: np.ndarray
    _kind = "affine_for_tests"

    def _evolve(self, x, run, drivers):
        inputs = np.broadcast_to(drivers.inputs, (len(x), drivers.inputs.shape[1]))
        return np.c_[x, inputs, np.ones(len(x))] @ self._weights

    def _pack(self):
        return Stored({}, {"weights": self._weights}, self._layout, self._step)

    @classmethod
    def _unpack(cls, stored):
        return cls(stored.layout, stored.step, stored.arrays["weights"])


def fit(ds, gain=1.0, **options):
    prepared = PreparedRecord.of(ds, **options)
    series = prepared.series
    rows = series.starts()
    before, after = series.rows.take(rows), series.rows.take(rows + 1)
    terms = np.c_[before, prepared.drivers(rows).inputs, np.ones(rows.size)]
    weights = np.linalg.lstsq(terms, after)[0]
    model = Affine(series.layout, series.step, gain * weights)
    noise = prepared.noise(prepared.drivers(rows).waves, after - terms @ weights, after - before)
    return prepared.finish(
        model, noise=noise, validation=prepared.validate(model, int(0.8 * rows.size))
    )


def red(times, memory=0.7, seed=0):
    noise = np.random.default_rng(seed).standard_normal(times + 100)
    return lfilter([1.0], [1.0, -memory], noise)[100:]


def monthly(values, **options):
    time = xr.date_range("1950", periods=len(values), freq="MS", **options)
    return xr.Dataset({"a": ("time", values, {"units": "K"})}, {"time": time})


def seasons(n):
    return 280 + 10 * np.sin(2 * np.pi * n / 12) + 3 * np.cos(4 * np.pi * n / 12) + 0.02 * n


@pytest.mark.parametrize("calendar", ["standard", "360_day", "noleap"])
def test_a_long_forecast_follows_the_cycle_and_the_trend(calendar):
    ds = monthly(seasons(np.arange(600)) + red(600), calendar=calendar)
    model = fit(ds)
    assert model._choices == ", annual cycle, trend, stochastic"
    forecast = ds.da.forecast(model, 60).a
    assert forecast[0] == ds.a[-1]
    np.testing.assert_allclose(forecast[20:], seasons(np.arange(619, 660)), atol=0.7)
    one = ds.head(time=301).da.forecast(model, 5).a
    np.testing.assert_allclose(ds.da.hindcast(model, 5).a[300], one)


@pytest.mark.parametrize("calendar", ["standard", "360_day", "julian"])
def test_the_day_and_the_year_of_a_gappy_lazy_field(calendar):
    time = xr.date_range("2001", "2004", freq="6h", calendar=calendar)
    stamp = xr.DataArray(time, dims="time").dt
    exact = 4 * np.cos(2 * np.pi * stamp.hour / 24) + 9 * np.sin(2 * np.pi * stamp.decimal_year)
    exact = exact * xr.DataArray([1.0, -1.0, np.nan], dims="x")
    rng = np.random.default_rng(0)
    ds = (exact + rng.normal(0, 0.3, exact.shape)).to_dataset(name="t").assign_coords(time=time)
    ds = ds.where(rng.random(exact.shape) > [0.0, 0.3, 0.0] * xr.ones_like(exact.fillna(0)))
    prepared = PreparedRecord.of(ds.transpose("x", "time").chunk(time=1000))
    assert prepared.adjustment.calendar.names == ["annual cycle", "daily cycle"]
    assert prepared.adjusted.t.chunks
    assert prepared.adjusted.t.std() == pytest.approx(0.3, rel=0.03)


def test_red_noise_has_no_calendar():
    found = [
        PreparedRecord.of(monthly(red(400, memory, seed))).adjustment.calendar.names
        for memory in (0.0, 0.9)
        for seed in range(20)
    ]
    assert sum(map(bool, found)) <= 1


def test_a_dated_chaotic_system_is_left_alone():
    ds = xda.Lorenz63().simulate(steps=3000, seed=0)
    ds["time"] = pd.date_range("2000", periods=3001, freq="6h")
    assert PreparedRecord.of(ds).adjusted.identical(ds)


def test_a_period_and_a_trend_with_numeric_times():
    ds = xr.Dataset({"a": ("time", seasons(np.arange(600)) + red(600))})
    assert fit(ds, stochastic=False, trend=True, season=12)._choices == ", cycle of 12, trend"
    assert not PreparedRecord.of(ds).adjustment.calendar.names


def test_without_a_date_the_annual_mean_is_used():
    days = np.arange(1500)
    values = 280 + 10 * np.sin(2 * np.pi * days / 365.25) + red(1500)
    model = fit(xr.Dataset({"a": ("time", values)}, {"time": pd.date_range("2000", periods=1500)}))
    with pytest.warns(UserWarning, match="no date, so it uses the annual mean"):
        forecast = xr.Dataset({"a": 281.0}).da.forecast(model, 100)
    assert forecast.a[-1] == pytest.approx(280, abs=0.3)


def test_a_record_too_short_for_its_season():
    ds = monthly(seasons(np.arange(18)) + red(18))
    with pytest.raises(ValueError, match=r"too short to show the annual cycle: it spans 1\.5"):
        PreparedRecord.of(ds, season=True)
    with pytest.warns(UserWarning, match="seems to have an annual cycle, but is too short"):
        PreparedRecord.of(ds)
    PreparedRecord.of(ds, season=False)


def river(times=1500, seed=0):
    rng = np.random.default_rng(seed)
    rain = rng.exponential(size=times) + 1 + np.sin(2 * np.pi * np.arange(times) / 365.25)
    flow = lfilter([2.0], [1.0, -0.8], rain, zi=[16.0])[0] + 0.01 * rng.standard_normal(times)
    variables = {"flow": ("time", flow), "rain": ("time", rain, {"units": "mm"})}
    return xr.Dataset(variables, {"time": pd.date_range("2000", periods=times)})


def test_inputs_are_followed(tmp_path):
    ds = river()
    fit(ds.head(time=1200), inputs="rain").save(tmp_path / "model.nc")
    model = xda.load_model(tmp_path / "model.nc")
    forecast = ds.head(time=1300).da.forecast(model, 50, inputs=ds)
    assert list(forecast) == ["flow"]
    np.testing.assert_allclose(forecast.flow, ds.flow[1299:1350], atol=0.1)
    hindcast = ds.da.hindcast(model, 5).flow
    assert hindcast.sizes["init"] == 1495
    np.testing.assert_allclose(hindcast, ds.flow.sel(time=hindcast.valid_time), atol=0.15)
    assert model.validation.error.max() < 0.02 < model.validation.autoregression.min()


def test_each_member_may_have_inputs_of_its_own():
    ds = river()
    model, more = fit(ds, inputs=["rain"]), xr.DataArray([0.0, 0.5, 1.0], dims="member")
    start = ds.head(time=1000).expand_dims(member=3)
    for state in start, start.chunk(member=1):
        flow = state.da.forecast(model, 60, inputs=ds[["rain"]] + more).flow.isel(time=-1)
        np.testing.assert_allclose(flow - ds.flow[1059], 10 * more, atol=0.15)


def test_bad_inputs():
    ds = river()
    model, start = fit(ds, inputs="rain"), ds.head(time=1000)
    for state, inputs, message in [
        (start[["flow"]], None, "follows the inputs 'rain'. Pass inputs="),
        (start, None, "no value for time 2002-09-27"),
        (start, ds.head(time=1003), "no value for time 2002-09-30; they run from 2000-01-01"),
        (start, ds.drop_isel(time=1002), "no value for time 2002-09-29"),
        (start, ds.where(ds.time != ds.time[1001]), "no value for time 2002-09-28"),
        (start, ds.assign(rain=ds.rain.assign_attrs(units="m")), "'rain' in mm, not in m"),
        (start, ds.isel(time=0), "have no times"),
        (start.drop_vars("time"), ds, "Label the state alike"),
    ]:
        with pytest.raises(ValueError, match=message):
            state.da.forecast(model, 5, inputs=inputs)
    for factor in 1e3, 1e-3:
        with pytest.warns(UserWarning, match="in training it ran from .* Check its units"):
            start.da.forecast(model, 1, inputs=factor * ds)
    with pytest.raises(ValueError, match="follows no inputs"):
        start.da.forecast(fit(ds), 5, inputs=ds)
    with pytest.raises(ValueError, match="'rain' is missing at time 2000-01-04"):
        fit(ds.assign(rain=ds.rain.where(ds.time != ds.time[3])), inputs="rain")
    with pytest.raises(ValueError, match="inputs names 'snow'"):
        fit(ds, inputs="snow")


@pytest.mark.parametrize("lazy", [False, True])
def test_a_function_finds_the_inputs_of_its_time(lazy):
    def fill(ds, dt):
        return ds.assign(level=ds.level + dt * ds.tap)

    start = xr.Dataset({"level": ("member", [0.0, 1.0])}, {"time": 0.0})
    taps = xr.Dataset({"tap": ("time", [0.0, 2.0, 4.0])}, {"time": [0.0, 1.0, 2.0]})
    start = start.chunk(member=1) if lazy else start
    forecast = start.da.forecast(fill, 5, dt=0.5, inputs=taps)
    np.testing.assert_allclose(forecast.level[:, 0], [0, 0, 0.5, 1.5, 3, 5])
    doubled = taps * xr.DataArray([1.0, 2.0], dims="member")
    np.testing.assert_allclose(
        start.da.forecast(fill, 5, dt=0.5, inputs=doubled).level[-1], [5, 11]
    )


@pytest.mark.parametrize("size", [3, 900])
def test_noise_has_the_covariance_and_the_season_of_the_residuals(size):
    rng, angle = np.random.default_rng(0), 2 * np.pi * np.arange(800) / 12
    waves, mix = np.c_[np.sin(angle), np.cos(angle)], rng.standard_normal((3, size))
    residuals = rng.standard_normal((800, 3)) @ mix * np.sqrt(1 + 0.7 * waves[:, :1])
    noise = Noise.of_residuals(residuals, waves)
    for sine, factor in (1.0, 1.7), (0.0, 1.0):
        drawn = noise.draw(rng, 3000, np.array([[sine, 0.0]]))
        error = np.cov(drawn.T) - factor * mix.T @ mix
        assert np.linalg.norm(error) < 0.2 * factor * np.linalg.norm(mix.T @ mix)


def test_members_get_the_noise_and_a_clean_system_has_none():
    ds = monthly(red(1200))
    members = ds.expand_dims(member=2000).da.forecast(fit(ds), 20, seed=0).a
    assert float(members.isel(time=-1).std()) == pytest.approx(float(ds.a.std()), rel=0.06)
    angle = 0.3 * np.arange(300)
    circle = xr.Dataset({"x": ("time", np.sin(angle)), "y": ("time", np.cos(angle))})
    assert fit(circle)._model_noise is None
    assert fit(circle, stochastic=True)._model_noise is not None


def test_the_validation_has_the_errors_of_theory():
    ds = xr.Dataset({"a": ("time", red(20_000, 0.9))})
    prepared = PreparedRecord.of(ds)
    model = Affine(prepared.series.layout, prepared.step, np.array([[0.9], [0.0]]))
    validation = (
        prepared.validate(model, 10_000, starts=3000).dataset(prepared.step).sel(lead=slice(12))
    )
    for name in "error", "persistence", "autoregression":
        exact = np.sqrt(1 - 0.81**validation.lead)
        np.testing.assert_allclose(validation[name], exact, rtol=0.05)
    np.testing.assert_allclose(validation.climatology, 1, rtol=0.05)


def test_the_baselines_never_see_the_held_out_times():
    # From the first held-out time on, the mean is 4 higher and the memory has the other sign.
    early, late = red(3000, 0.9), 4 + red(3000, -0.9, seed=1)
    prepared = PreparedRecord.of(xr.Dataset({"a": ("time", np.r_[early, late])}))
    model = Affine(prepared.series.layout, prepared.step, np.array([[0.0], [4.0]]))
    scores = prepared.validate(model, 3000, starts=3000).dataset(prepared.step).sel(lead=1)

    def error(forecast):
        squares = (forecast - late[1:]) ** 2 / np.var(np.r_[early, late])
        return np.sqrt(np.minimum(squares, 25).mean())

    mean = early.mean()
    now, then = early[:-1] - mean, early[1:] - mean
    damping = now @ then / np.sqrt((now @ now) * (then @ then))
    damped = error(mean + damping * (late[:-1] - mean))
    assert scores.climatology == pytest.approx(error(mean), rel=1e-9)
    assert scores.persistence == pytest.approx(damped, rel=1e-9)
    assert scores.autoregression == pytest.approx(damped, rel=0.05)


def test_the_scorer_caps_errors_and_remembers_a_blow_up():
    layout = PreparedRecord.of(xr.Dataset({"a": (("time", "x"), np.eye(2))})).series.layout
    scorer = Scorer(layout, np.zeros(2), np.array([1.0, 0.1]), np.full(2, 4.0), np.arange(2))
    first = np.array([[2, 3.0], [4.1, 0], [np.nan, 0], [0, 0]])
    truth = np.array([[0, 1], [0.1, np.nan], [0, 0], [np.nan, np.nan]])
    one, three = scorer.follow(iter([first, first, np.zeros((4, 2))]), [1, 3], lambda lead: truth)
    np.testing.assert_allclose(one.squares, [1, 4, 25, np.nan])
    np.testing.assert_allclose(three.squares, [1 / 8, 0.0025, 0, np.nan])
    assert one.blown_up.tolist() == three.blown_up.tolist() == [False, True, True, False]


def test_the_autoregression_is_that_of_statsmodels():
    ar = pytest.importorskip("statsmodels.tsa.ar_model")
    values = lfilter([1.0], [1.0, -1.2, 0.7, -0.2], red(2000, 0.0))
    past = np.stack([values[9 - lag : 1999 - lag] for lag in range(10)])
    weights = Baselines.fit(past[..., None], values[10:, None], np.zeros(1)).weights[:, 0]
    lags = ar.ar_select_order(values, 10, "aic", "n").ar_lags
    theirs = ar.AutoReg(values, lags, "n", hold_back=10).fit().params
    np.testing.assert_allclose(np.trim_zeros(weights), theirs, rtol=1e-6)


def test_a_poor_model_warns():
    ds = xr.Dataset({"a": ("time", red(3000, 0.9))})
    with pytest.warns(UserWarning, match="worse than damped persistence"):
        fit(ds, gain=0.3)
    with pytest.warns(UserWarning, match="of its forecasts blew up"):
        fit(ds, gain=1.5)


def test_a_start_outside_the_training_range_warns():
    ds = monthly(seasons(np.arange(600)) + red(600))
    model = fit(ds.head(time=300))
    with warnings.catch_warnings(action="error"):
        ds.da.hindcast(model, 1)
        ds.da.perturb(30, 3.0, seed=0).da.hindcast(model, 1, starts=20)
    with pytest.warns(UserWarning, match="'a' is far outside the range of the training record"):
        (ds - 273.15).da.forecast(model, 1)


def test_the_bayesian_ridge_switches_useless_groups_off():
    rng = np.random.default_rng(0)
    useful, useless = rng.standard_normal((200, 3)), rng.standard_normal((200, 60))
    target = useful @ [[1.0], [-1.0], [0.5]] + rng.standard_normal((200, 1))
    labels = np.tile(np.repeat([0, 1], [useful.shape[1], useless.shape[1]]), (target.shape[1], 1))
    fitted = bayesian_ridge(np.hstack([useful, useless]), target, labels, 2)
    assert np.sum(fitted.weights[3:] ** 2) < 0.02  # 0.45 by least squares
    np.testing.assert_allclose(fitted.weights[:3, 0], [1, -1, 0.5], atol=0.2)
    assert fitted.residuals.std() == pytest.approx(1, abs=0.1)


def test_a_filter_follows_its_inputs_and_its_store_grows_with_them(tmp_path):
    ds = river()
    model, truth = fit(ds, inputs="rain"), ds.isel(time=slice(1000, 1040))
    first = truth.isel(time=0).da.perturb(10, 1.0, seed=0)
    obs = truth[["flow"]].isel(time=slice(None, None, 5)).da.observe(error=1.0, seed=1)
    options = {"model": model, "seed": 2, "keep": "summary"}
    whole = first.da.enkf(obs, inputs=ds, **options)
    assert abs(whole.flow - truth.flow)[-3:].max() < 0.1

    options["store"] = tmp_path / "run.zarr"
    first.da.enkf(obs.head(time=4), inputs=truth.head(time=16), **options)
    with pytest.raises(ValueError, match="no value for time 2002-10-13"):
        first.da.enkf(obs, inputs=truth.head(time=16), **options)
    revised = truth.assign(rain=truth.rain + (truth.time == truth.time[12]))
    with pytest.raises(ValueError, match="or the inputs, at time 2002-10-12"):
        first.da.enkf(obs, inputs=revised, **options)
    xr.testing.assert_equal(first.da.enkf(obs, inputs=ds, **options).flow, whole.flow)


def test_a_filter_gives_a_function_its_inputs():
    def fill(ds, dt):
        return ds.assign(level=ds.level + dt * ds.tap)

    first = xr.Dataset({"level": ("member", [-0.1, 0.1])}, {"time": 0.0})
    taps = xr.Dataset({"tap": ("time", [1.0, 2.0, 3.0])}, {"time": [0.0, 1.0, 2.0]})
    obs = xr.Dataset({"level": ("time", [1.0, 5.0])}, {"time": [1.0, 3.0]})
    run = first.da.enkf(obs, model=fill, inputs=taps, obs_error=1.0)
    np.testing.assert_allclose(run.level.mean("member"), [1, 5])


def test_a_few_years_of_real_sst_show_their_cycle():
    folder = pytest.importorskip("iris_sample_data").path
    sst = xr.load_dataset(f"{folder}/ostia_monthly.nc").thin(longitude=6)
    for months in 24, 42:
        assert PreparedRecord.of(sst.head(time=months)).adjustment.calendar.names == [
            "annual cycle"
        ]
