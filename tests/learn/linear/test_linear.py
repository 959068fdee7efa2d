"""``fit_linear`` against systems whose answer is known."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.signal import lfilter

import xda

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def autoregression(coefficients, times, seed=0):
    noise = np.random.default_rng(seed).standard_normal(times + 200)
    values = lfilter([1.0], [1.0, *-np.array(coefficients)], noise)[200:]
    return xr.Dataset({"a": ("time", values, {"units": "K"})}, {"time": np.arange(times)})


def waves(times=300, seed=0):
    """Two damped, rotating patterns on a monthly grid with land, in K, plus weak noise."""
    rng = np.random.default_rng(seed)
    shocks = rng.standard_normal(times) + 1j * rng.standard_normal(times)
    amplitude = lfilter([1.0], [1.0, -0.95 * np.exp(0.4j)], shocks)
    lat, lon = np.linspace(-60, 60, 6), np.arange(0.0, 360, 45)
    pattern = np.cos(np.deg2rad(lat))[:, None] * np.exp(1j * np.deg2rad(lon))
    sst = 290 + np.multiply.outer(amplitude, pattern).real + rng.normal(0, 0.1, (times, 6, 8))
    sst[:, 0, :2] = np.nan
    coords = {"time": pd.date_range("1990", periods=times, freq="MS"), "lat": lat, "lon": lon}
    return xr.Dataset({"sst": (list(coords), sst.astype("float32"), {"units": "K"})}, coords)


def rms(difference):
    return float(np.sqrt((difference.to_dataarray() ** 2).mean()))


@pytest.fixture(scope="module")
def oscillator():
    """An AR(2) series needs exactly one latent variable."""
    ds = autoregression([1.6, -0.8], 4000)
    return ds, ds.da.fit_linear(method="em", seed=0)


def test_without_latent_variables_it_is_least_squares():
    ds = autoregression([0.8], 500)
    ds.a.values += 10
    a = (ds.a - ds.a.mean()).values
    slope = a[1:] @ a[:-1] / (a[:-1] @ a[:-1])
    forecast = ds.da.forecast(ds.da.fit_linear(latent=0, seed=0), steps=3)
    np.testing.assert_allclose(forecast.a - ds.a.mean(), a[-1] * slope ** np.arange(4), atol=1e-3)
    assert forecast.a.units == "K"


def test_one_latent_variable_recovers_a_second_order_process(oscillator):
    ds, model = oscillator
    assert model.latent == 1
    test = autoregression([1.6, -0.8], 300, seed=1)
    forecast = test.da.hindcast(model, 1, starts=slice(100, None)).a.sel(lead=1)
    exact = (1.6 * test.a - 0.8 * test.a.shift(time=1))[100:]
    assert np.std(forecast.values - exact.values) < 0.1
    series = model.latent_series(ds)
    assert series.latent.dims == series.latent_error.dims == ("time", "component")
    # Whatever the latent variable is, with the present it must tell the tendency.
    known = np.c_[ds.a, series.latent][1:]
    assert np.linalg.lstsq(known, np.diff(ds.a))[1] < 0.4 * np.sum(np.diff(ds.a) ** 2)


def test_em_never_lowers_the_likelihood(oscillator):
    history = oscillator[1].log_likelihood
    assert set(history.latent.values) == {0, 1, 2}
    for _, stage in history.groupby("latent"):
        assert stage.diff("iteration").min() > -0.05  # the first state's prior is not optimized


def test_interval_and_ensemble_have_the_exact_variance(oscillator):
    ds, model = oscillator
    exact = np.sqrt(np.r_[0, np.cumsum(lfilter([1], [1, -1.6, 0.8], np.eye(6)[0]) ** 2)])
    bounds, mean = model.interval(ds, 6, probability=0.6827).a, ds.da.forecast(model, 6).a
    np.testing.assert_allclose(bounds.sel(bound="upper") - mean, exact, rtol=0.05, atol=0.01)
    np.testing.assert_allclose(bounds.mean("bound"), mean)
    members = ds.tail(time=50).expand_dims(member=1500).da.forecast(model, 6, seed=0).a
    np.testing.assert_allclose(members.std("member"), exact, rtol=0.08, atol=0.01)
    np.testing.assert_allclose(members.mean("member"), mean, atol=0.4)


def test_interval_widens_when_the_last_times_are_missing(oscillator):
    ds, model = oscillator
    late = model.interval(ds.where(ds.time < 3998), 1)
    xr.testing.assert_allclose(late, model.interval(ds.head(time=3998), 3).tail(time=2), atol=1e-5)


@pytest.mark.filterwarnings("ignore:The model is unstable")
@pytest.mark.parametrize("seed", [1, 2])
def test_two_latent_variables_halve_the_error_on_lorenz(seed):
    seen = xda.Lorenz63(dt=0.001).simulate(steps=14_000, seed=seed)[["y", "z"]]
    train, test = seen.head(time=10_000), seen.tail(time=4000)
    models = train.da.fit_linear(seed=seed), train.da.fit_linear(latent=0, seed=seed)
    assert models[0].latent == 2
    errors = []
    for model in models:
        forecast = test.da.hindcast(model, 50, starts=test.time.values[100:-50:20]).sel(lead=50)
        errors.append(rms(forecast - test.sel(time=forecast.valid_time, method="nearest")))
    assert errors[0] < 0.55 * errors[1]


@pytest.mark.parametrize("method", ["sampling", "em"])
def test_times_with_a_missing_component_count(method):
    """No time is complete, and there is one long gap."""
    ds = autoregression([0.9], 3000)
    ds["b"] = autoregression([0.9], 3000, seed=1).a
    first = np.random.default_rng(0).random(3000) < 0.5
    gappy = xr.Dataset({"a": ds.a.where(first), "b": ds.b.where(~first)})
    model = gappy.drop_isel(time=range(1000, 1500)).da.fit_linear(latent=0, method=method, seed=0)
    start = xr.Dataset({"a": 5.0, "b": -5.0})
    np.testing.assert_allclose(start.da.forecast(model, 1).to_dataarray()[:, 1], [4.5, -4.5], 0.05)
    width = model.interval(start, 1, probability=0.6827).a.diff("bound")[0, 1] / 2
    assert width == pytest.approx(1.0, abs=0.08)


def test_stated_errors_undo_the_bias_of_noise():
    noisy = autoregression([0.9], 4000).da.observe(error=2.0, seed=0)

    def decay(model):
        forecast = xr.Dataset({"a": ("case", [-8.0, 8.0])}).da.forecast(model, 1).a
        change = forecast.diff("case").values.ravel()
        return change[1] / change[0]

    model = noisy.da.fit_linear(latent=0, seed=0)
    assert decay(model) == pytest.approx(0.9, abs=0.02)
    assert decay(noisy[["a"]].da.fit_linear(latent=0, obs_error={"a": 2}, seed=0)) == decay(model)
    assert decay(noisy.drop_vars("a_error").da.fit_linear(latent=0, seed=0)) < 0.6


def test_units_and_chunks_do_not_matter():
    ds = autoregression([1.6, -0.8], 300)
    other = (ds * 1e-9 + 1e-6).chunk(time=70)
    one, two = (d.da.forecast(d.da.fit_linear(latent=1, seed=3), 5) for d in (ds, other))
    np.testing.assert_allclose(one.a, (two.a - 1e-6) * 1e9, atol=1e-5)


@pytest.mark.parametrize("method", ["sampling", "em"])
def test_constant_and_repeated_variables_do_no_harm(method):
    ds = autoregression([0.8], 400)
    wide = ds.assign(b=2 * ds.a, c=xr.full_like(ds.a, 0.1))
    forecast = wide.da.forecast(wide.da.fit_linear(latent=0, method=method, seed=0), 3)
    alone = ds.da.forecast(ds.da.fit_linear(latent=0, seed=0), 3).a
    expected = np.array([alone, 2 * alone, np.full(4, 0.1)])
    np.testing.assert_allclose(forecast.to_dataarray(), expected, atol=0.02)


@pytest.mark.parametrize("cloud", [0.0, 0.4])
def test_a_field_is_forecast_through_its_eofs(cloud):
    ds = waves(600)
    seen = ds.where(np.random.default_rng(0).random(ds.sst.shape) >= cloud)
    model = seen.head(time=400).da.fit_linear(eofs=2, seed=0)
    assert model.latent == 0
    forecast = seen.da.hindcast(model, 1, starts=ds.time.values[400:-1]).sel(lead=1)
    assert forecast.sst.dtype == "float32"
    assert (forecast.sst.isnull() == ds.sst[0].isnull()).all()
    unpredictable = np.sqrt(np.cos(np.deg2rad(ds.lat)) ** 2 + 0.01).broadcast_like(ds.sst[0])
    expected = rms(unpredictable.where(ds.sst[0].notnull()).to_dataset(name="sst"))
    assert rms(forecast - ds.sel(time=forecast.valid_time)) == pytest.approx(expected, rel=0.1)


def test_eofs_by_default_for_a_field_and_the_start_is_kept():
    ds = waves()
    model = ds.da.fit_linear(latent=0, seed=0)
    assert "20 EOFs" in repr(model)
    np.testing.assert_allclose(ds.da.forecast(model, 1).sst[0], ds.sst[-1], atol=1e-3)
    assert model.interval(ds, 2).sst.dims == ("bound", "time", "lat", "lon")


def test_an_ensemble_filter_reaches_the_kalman_filter(oscillator):
    """The latent variable of each member is analysed with its state."""
    from xda.learn.linear._kalman import LinearSystem

    truth = autoregression([1.6, -0.8], 150, seed=2)
    obs = truth.da.observe(error=2.0, seed=0)
    first = truth.isel(time=0).da.perturb(400, std=4.0, seed=1)
    run = first.da.enkf(obs, model=oscillator[1], keep="summary", seed=2)
    exact = LinearSystem(np.array([[1.6, -0.8], [1, 0]]), np.diag([1.0, 0]), 16 * np.eye(2))
    filtered, _ = exact.filter(obs.a.values[:, None], np.array(4.0))
    assert np.std(run.a[20:] - filtered.mean[20:, 0]) < 0.2
    assert run.a_spread[20:].mean() == pytest.approx(filtered.variance[-1, 0] ** 0.5, rel=0.05)


def test_forecast_on_another_device():
    strict = pytest.importorskip("array_api_strict")
    ds = waves(100)
    model = ds.da.fit_linear(eofs=2, latent=1, seed=0)
    data = strict.asarray(ds.sst.values, device=strict.Device("device1"))
    forecast = ds.assign(sst=(ds.sst.dims, data)).da.forecast(model, 2).sst.data
    assert forecast.device == data.device
    on_host = np.asarray(forecast.to_device(strict.Device("CPU_DEVICE")))
    np.testing.assert_allclose(on_host, ds.da.forecast(model, 2).sst)


def test_saving_keeps_everything(tmp_path, oscillator):
    field = waves(100)
    for ds, model in oscillator, (field, field.da.fit_linear(eofs=2, latent=1, seed=0)):
        model.save(tmp_path / "model.nc")
        loaded = xda.load_model(tmp_path / "model.nc")
        xr.testing.assert_identical(loaded.interval(ds, 3), model.interval(ds, 3))
        xr.testing.assert_identical(loaded.log_likelihood, model.log_likelihood)


def test_version_1_file():
    model = xda.load_model(Path(__file__).parents[2] / "fixtures" / "model_v1_linear.nc")
    ds = xr.Dataset({"u": (("time", "site"), [[1.0, 2.0, 0.0], [2.0, 1.0, -1.0]])})
    np.testing.assert_allclose(
        ds.da.forecast(model, 2).u[-1], [2.8510501, 1.4460429, -2.8657068], atol=1e-6
    )


def test_nino_hindcasts(real_file):
    indices = xr.load_dataset(real_file("XRO_indices_oras5.nc"))
    model = indices.sel(time=slice("2004")).da.fit_linear(seed=0)
    hindcast = indices.da.hindcast(model, 6, starts=slice("2005", "2024-06")).Nino34.sel(lead=6)
    assert xr.corr(hindcast, indices.Nino34.sel(time=hindcast.valid_time)) > 0.8


SHORT = autoregression([0.5], 40)


@pytest.mark.parametrize(
    ("ds", "options", "message"),
    [
        (SHORT, {"latent": 30}, "too short: it has 40 observed times.* need 64"),
        (SHORT.where(SHORT.time < 3), {}, "too short: it has 3 observed"),
        (waves(30), {"eofs": None}, "46 components"),
        (SHORT, {"eofs": 2}, "eofs=2 is more than the 1"),
        (SHORT, {"latent": "two"}, "latent must be a whole number or 'auto'"),
        (SHORT, {"latent": -1}, "latent must be at least 0"),
        (SHORT, {"method": "gibbs"}, "method must be one of"),
        (SHORT, {"obs_error": {"b": 1}}, "obs_error names 'b'"),
        (SHORT, {"obs_error": 0}, "must be positive"),
        (SHORT.expand_dims(member=2), {}, "several along 'member'"),
        (SHORT.isel(time=0), {}, "needs a time dimension"),
        (SHORT.where(SHORT.time != 5, np.inf), {}, "'a' has infinite"),
        (SHORT * 0, {}, "'a' never change"),
    ],
)
def test_bad_fits(ds, options, message):
    with pytest.raises(ValueError, match=message):
        ds.da.fit_linear(**options)


def test_bad_uses(oscillator):
    ds, model = oscillator
    for start in ds.isel(time=-1), ds.where(ds.time < 100):
        with pytest.raises(ValueError, match="Too little history"):
            start.da.forecast(model, 1)
    with pytest.raises(ValueError, match="'a' is infinite"):
        ds.where(ds.time != 3998, np.inf).da.forecast(model, 1)
    with pytest.raises(ValueError, match="between 0 and 1"):
        model.interval(ds, 1, probability=90)
    with pytest.raises(ValueError, match="whole steps of 1"):
        model.latent_series(ds.assign_coords(time=ds.time / 2))
    with pytest.raises(ValueError, match="lacks 'a'"):
        model.latent_series(ds.rename(a="b"))


def test_warnings():
    with pytest.warns(UserWarning, match="not converged"):
        autoregression([1.6, -0.8], 2000).da.fit_linear(latent=1, iterations=4, method="em", seed=0)
    with pytest.warns(UserWarning, match="unstable: one mode grows"):
        autoregression([1.03], 100).da.fit_linear(latent=0, seed=0)
