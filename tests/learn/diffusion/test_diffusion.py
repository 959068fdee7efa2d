import tracemalloc
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from scipy.signal import lfilter
from scipy.stats import norm

import xda
from xda.learn.diffusion._shift import on_simplex

DECAY = np.exp(-0.2)


def series(values, dt=1.0):
    return xr.Dataset({"x": ("time", values)}, {"time": dt * np.arange(len(values))})


def ornstein_uhlenbeck(length, seed=0):
    """Of unit variance and unit correlation time, sampled exactly every 0.2."""
    kicks = np.random.default_rng(seed).normal(size=length)
    return series(lfilter([np.sqrt(1 - DECAY**2)], [1, -DECAY], kicks), 0.2)


def moments(density):
    weighted = density.x.weighted(density.probability)
    return weighted.mean("sample").values, weighted.var("sample").values


@pytest.fixture(scope="module")
def process():
    return ornstein_uhlenbeck(30_000).da.fit_diffusion(modes=20, seed=0)


@pytest.fixture(scope="module")
def lorenz():
    truth = xda.Lorenz63(dt=0.1, substeps=10).simulate(2400, seed=0)[["x"]]
    model = truth.isel(time=slice(2000)).da.fit_diffusion(delays=2, modes=150, seed=0)
    return model, truth.isel(time=slice(2000, None))


@pytest.mark.parametrize("count", [2000, 3500, 5000])
def test_normal_quantiles_give_the_hermite_spectrum(count):
    x = norm.ppf((np.arange(count) + 0.5) / count)
    model = series(x).da.fit_diffusion(modes=5, seed=0)
    np.testing.assert_allclose(model.eigenvalues, [0, -1, -2, -3, -4], rtol=0.06)
    for mode, hermite in enumerate([x**0, x, (x**2 - 1) / np.sqrt(2)]):
        assert abs(np.mean(model.basis[:, mode] * hermite)) > 0.99


def test_circle_gives_the_fourier_spectrum():
    angle = 2 * np.pi * np.arange(600) / 600
    ds = series(np.cos(angle)).assign(y=("time", np.sin(angle)))
    # Scaled to unit variance, the circle has the radius sqrt(2).
    expected = -np.array([0, 1, 1, 4, 4]) / 2
    np.testing.assert_allclose(ds.da.fit_diffusion(modes=5).eigenvalues, expected, rtol=0.05)


def test_basis_is_orthonormal_over_a_thinned_record(process):
    basis = process.basis.values
    np.testing.assert_allclose(basis.T @ basis / len(basis), np.eye(20), atol=1e-10)
    np.testing.assert_allclose(basis[:, 0], 1)


def test_every_kind_of_forecast_follows_the_exact_moments(process):
    start = xr.Dataset({"x": ("member", 1.5 + 0.3 * norm.ppf((np.arange(4000) + 0.5) / 4000))})
    decay = DECAY ** np.arange(21)
    exact = 1.5 * decay, 1 - (1 - 0.3**2) * decay**2
    np.testing.assert_allclose(moments(process.density(start, 20)), exact, atol=0.05)
    for drawn in (start.da.forecast(process, 20, seed=1), process.sample(start, 20, 4000, seed=1)):
        np.testing.assert_allclose([drawn.x.mean("member"), drawn.x.var("member")], exact, atol=0.1)
    np.testing.assert_allclose(
        xr.Dataset({"x": 1.5}).da.forecast(process, 20).x, exact[0], atol=0.05
    )


def test_paths_keep_the_correlation_in_time(process):
    paths = xr.Dataset({"x": ("member", np.zeros(2000))}).da.forecast(process, 21, seed=0).x
    assert np.corrcoef(paths[20], paths[21])[0, 1] == pytest.approx(DECAY, abs=0.03)


def test_filter_equals_the_kalman_filter(process):
    obs = ornstein_uhlenbeck(40, seed=1).da.observe(error=0.7, seed=2).isel(time=slice(1, None))
    first = xr.Dataset({"x": 0.0}, {"time": 0.0}).da.perturb(members=300, std=1.0, seed=3)
    run = first.da.enkf(obs, model=process, seed=4)
    mean, variance, exact = 0.0, 1.0, []
    for value in obs.x.values:
        mean, variance = DECAY * mean, DECAY**2 * variance + 1 - DECAY**2
        gain = variance / (variance + 0.7**2)
        mean, variance = mean + gain * (value - mean), (1 - gain) * variance
        exact.append(mean)
    assert np.sqrt(np.mean((run.x.mean("member") - exact) ** 2)) < 0.08


def test_delays_forecast_an_unseen_chaotic_series(lorenz):
    model, truth = lorenz
    forecast = truth.da.hindcast(model, 3, starts=100).isel(lead=3)
    error = forecast.x - truth.x.sel(time=forecast.valid_time)
    assert np.sqrt((error**2).mean()) < 0.35 * truth.x.std()


def test_filter_with_delays_beats_the_observations(lorenz):
    model, truth = lorenz
    obs = truth.isel(time=slice(1, None)).da.observe(error=2.0, seed=0)
    run = truth.isel(time=0).da.perturb(40, 2.0, seed=1).da.enkf(obs, model=model, seed=2)
    assert np.sqrt(((run.x.mean("member") - truth.x) ** 2).mean()) < 1.6


def test_density_keeps_cases_apart(process):
    start = xr.Dataset({"x": (("member", "case"), [[-1, 1], [-1.2, 1.2]])}, {"case": ["a", "b"]})
    density = process.density(start, 2)
    assert density.probability.dims == ("time", "case", "sample")
    assert density.probability.min() >= 0
    np.testing.assert_allclose(density.probability.sum("sample"), 1)
    xr.testing.assert_allclose(
        density.sel(case="b", drop=True), process.density(start.sel(case="b"), 2)
    )
    assert process.sample(start, 2, 5).x.dims == ("time", "case", "member")


def test_simplex_projection():
    np.testing.assert_allclose(on_simplex(np.array([0.7, 0.5, 0.05, -0.25])), [0.6, 0.4, 0, 0])


def test_units_do_not_matter():
    ds = ornstein_uhlenbeck(600).assign(y=ornstein_uhlenbeck(600, seed=1).x)
    scaled = ds.assign(y=1e-9 * ds.y)
    one, other = (d.da.forecast(d.da.fit_diffusion(seed=0), 5).x for d in (ds, scaled))
    np.testing.assert_allclose(one, other, atol=1e-5)


def test_gaps_and_trajectories_are_not_joined():
    # Each run stays at its own level, so any step between runs would mix the levels.
    levels = np.array([[0.0], [1.0]]) + np.zeros(60)
    apart = xr.Dataset({"x": (("member", "time"), levels)})
    gap = series(np.r_[levels[0], np.nan, levels[1]])
    for ds in (apart, gap):
        forecast = xr.Dataset({"x": 0.0}).da.forecast(ds.da.fit_diffusion(), 30)
        np.testing.assert_allclose(forecast.x, 0, atol=1e-9)


@pytest.mark.parametrize("jitter", [0, 1e-13, 1e-4])
def test_a_repeating_cycle_is_forecast_exactly(jitter):
    cycle = np.sin(2 * np.pi * np.arange(624) / 12)
    ds = series(cycle[:600] + jitter * np.random.default_rng(0).normal(size=600))
    model = ds.da.fit_diffusion(delays=1, seed=0)
    np.testing.assert_allclose(ds.da.forecast(model, 24).x[1:], cycle[600:], atol=0.01)
    paths = ds.expand_dims(member=2).da.forecast(model, 24, seed=0)
    np.testing.assert_allclose(paths.x.isel(member=0)[1:], cycle[600:], atol=0.01)


@pytest.mark.parametrize("spoil", [np.round, lambda x: np.maximum(x, 0), np.zeros_like])
def test_repeated_values_keep_the_conditional_mean(spoil):
    x = spoil(ornstein_uhlenbeck(3000).x.values)
    model = series(x).da.fit_diffusion(modes=30, seed=0)
    expected = x[1:][x[:-1] == 0].mean()
    assert xr.Dataset({"x": 0.0}).da.forecast(model, 1).x[1] == pytest.approx(expected, abs=0.03)
    paths = xr.Dataset({"x": ("member", np.zeros(2000))}).da.forecast(model, 1, seed=0)
    assert paths.x[1].mean() == pytest.approx(expected, abs=0.04)


def test_monthly_field_with_land():
    x = ornstein_uhlenbeck(300).x.values
    field = (("time", "lat"), np.outer(x, [1, np.nan, 2]).astype("float32"), {"units": "K"})
    months = xr.date_range("1990-01-01", periods=300, freq="MS", calendar="noleap")
    ds = xr.Dataset({"sst": field}, {"time": months, "lat": [0, 1, 2]})
    model = ds.chunk(time=70).da.fit_diffusion(seed=0)
    drawn = model.sample(ds, 2, 4, seed=0)
    assert drawn.time.dt.month.values.tolist() == [12, 1, 2]
    assert drawn.sst.attrs == {"units": "K"}
    assert drawn.sst.sel(lat=1).isnull().all()
    np.testing.assert_allclose(drawn.sst.sel(lat=2), 2 * drawn.sst.sel(lat=0))


def test_no_matrix_of_the_length_squared():
    ds = ornstein_uhlenbeck(20_000)
    tracemalloc.start()
    ds.da.forecast(ds.da.fit_diffusion(modes=10), 1)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 20_000**2 / 4


def test_saves_and_loads(lorenz, tmp_path):
    model, truth = lorenz
    model.save(tmp_path / "model.nc")
    loaded = xda.load_model(tmp_path / "model.nc")
    for start in (truth, truth.expand_dims(member=3)):
        assert start.da.forecast(loaded, 5, seed=0).identical(start.da.forecast(model, 5, seed=0))


def test_bad_input(lorenz):
    model, truth = lorenz
    with pytest.raises(ValueError, match=r"too short for delays=0 and modes=100.*1000.*has 400"):
        truth.da.fit_diffusion(modes=100)
    with pytest.raises(ValueError, match="too short for delays=500"):
        truth.da.fit_diffusion(delays=500)
    with pytest.raises(ValueError, match="delays must be at least 0"):
        truth.da.fit_diffusion(delays=-1)
    with pytest.raises(ValueError, match="use the names 'probability'"):
        truth.rename(x="probability").da.fit_diffusion()
    short = truth.isel(time=[0, 1, 2, 4, 5])
    with pytest.raises(ValueError, match="Too little history"):
        short.da.forecast(model, 1)
    with pytest.raises(ValueError, match="Too little history"):
        model.density(short, 1)
    with pytest.raises(ValueError, match="missing value, and 'x'"):
        model.density(truth.shift(time=-1), 1)


def test_stored_model_of_version_1():
    model = xda.load_model(Path(__file__).parents[2] / "fixtures" / "model_v1_diffusion.nc")
    forecast = series([0.5, 1.0], 0.2).da.forecast(model, 2)
    np.testing.assert_allclose(forecast.x, [1.0, 0.5492637, 0.53510336], rtol=1e-6)


@pytest.mark.filterwarnings("error::UserWarning")
def test_a_seasonal_record_with_a_trend():
    def usual(month):
        return 5 * np.sin(2 * np.pi * month / 12) + 0.05 * month

    rng, values = np.random.default_rng(0), np.zeros(900)
    for t in range(899):
        values[t + 1] = 0.7 * values[t] + 0.5 * rng.standard_normal()
    time = xr.date_range("1900", periods=900, freq="MS")
    ds = xr.Dataset({"a": ("time", values + usual(np.arange(900)))}, {"time": time})
    model = ds.head(time=700).da.fit_diffusion(seed=0)
    assert model.validation.error.sel(lead=1) < 0.85
    expected, density = usual(np.arange(899, 920))[12:], model.density(ds, 20)
    np.testing.assert_allclose(ds.da.forecast(model, 20).a[12:], expected, atol=0.4)
    np.testing.assert_allclose(
        (density.a * density.probability).sum("sample")[12:], expected, atol=0.4
    )
    np.testing.assert_allclose(
        model.sample(ds, 20, 200, seed=0).a.mean("member")[12:], expected, atol=0.5
    )
    with pytest.warns(UserWarning, match="outside the range of the training record"):
        (ds + 5).da.forecast(model, 1)
