from pathlib import Path

import array_api_strict as strict
import numpy as np
import pytest
import xarray as xr

import xda
from xda.learn.closure._noise import RedNoise, fit_kicks

KNOWN = xda.Lorenz96(size=8, forcing=20.0, dt=0.005)


@pytest.fixture(scope="module")
def truth():
    return xda.TwoScaleLorenz96().simulate(3000, seed=0)


@pytest.fixture(scope="module")
def obs(truth):
    return truth[["u"]].da.observe(error=0.14, seed=1)


@pytest.fixture(scope="module")
def model(obs):
    return fit(obs, KNOWN)


def fit(obs, model, **options):
    return obs.rfm.fit_closure(model, **{"width": 15, "seed": 2, "progress": False} | options)


def misfit(model, truth):
    """The RMSE against the true coupling term, which the fit never saw; it deviates by 4.6."""
    return float(np.sqrt(((model.closure(truth).u + truth.v.sum("subsite")) ** 2).mean()))


def test_it_is_as_near_the_coupling_term_as_a_polynomial_fitted_to_that(model, truth):
    u, term = truth.u.values.ravel(), truth.v.sum("subsite").values.ravel()
    assert misfit(model, truth) < 1.05 * np.std(np.polyval(np.polyfit(u, term, 4), u) - term)


def test_sparse_observations_with_gaps_and_an_outlier_suffice(model, obs, truth):
    sparse = obs.thin(time=5).copy(deep=True).drop_isel(time=np.r_[50:53, 200:260])
    sparse["u"] = sparse.u.where(np.random.default_rng(0).random(sparse.u.shape) > 0.3)
    sparse["u"][100, 0] = 30.0
    fitted = fit(sparse, KNOWN)
    assert fitted.dt == KNOWN.dt
    assert misfit(fitted, truth) < 1.1 * misfit(model, truth)


def test_the_order_of_labels_and_other_variables_do_not_matter(model, obs, truth):
    other = fit(obs.assign(v=truth.v).isel(site=slice(None, None, -1)).transpose(), KNOWN)
    xr.testing.assert_allclose(other.closure(truth), model.closure(truth), atol=1e-4)


def test_variables_at_one_place_are_inputs_of_each_other():
    truth = xda.Lorenz63(rho=28).simulate(1500, seed=0)
    model = fit(truth.da.observe(error=0.05, seed=1), xda.Lorenz63(rho=24))
    missing = xr.zeros_like(truth).assign(y=4 * truth.x)
    assert (model.closure(truth) - missing).to_dataarray().std() < 0.5  # of 32


def test_a_function_that_reads_the_time_is_told_it(tmp_path):
    def forced(ds, dt):
        return ds + dt * np.cos(float(ds.time))

    def damped(ds, dt):
        return forced(ds * np.exp(-0.15 * dt), dt) * np.exp(-0.15 * dt)

    truth = xr.Dataset({"c": 2.0}).da.forecast(damped, 60, dt=0.2)
    model = fit(truth, forced, obs_error=0.01, width=3)
    xr.testing.assert_allclose(model.closure(truth), -0.3 * truth, atol=0.01)
    model.save(tmp_path / "model.nc")
    loaded = xda.load_model(tmp_path / "model.nc", model=forced)
    xr.testing.assert_allclose(
        truth.isel(time=5).da.forecast(loaded, 55), truth.tail(56), atol=0.02
    )


def test_a_function_on_dates_gets_a_rate_per_second_for_each_grid():
    times = xr.date_range("2001", periods=200, freq="1h")
    hours = xr.DataArray(np.arange(200.0), {"time": times})
    start = xr.DataArray([1.0, np.nan, -2.0], dims="x")
    truth = xr.Dataset({"a": start * np.exp(-hours / 100), "b": hours / 50})
    term = fit(truth, lambda ds, dt: ds, obs_error=1e-3).closure(truth) * 3600
    expected = xr.Dataset({"a": -truth.a / 100, "b": xr.full_like(hours, 0.02)})
    xr.testing.assert_allclose(term, expected, atol=2e-4)


def test_it_cycles_in_a_filter_better_than_the_known_model(model):
    unseen = xda.TwoScaleLorenz96().simulate(600, seed=5)[["u"]]
    obs = unseen.thin(time=10).da.observe(error=0.5, seed=0)
    first = unseen.isel(time=0).da.perturb(members=20, std=0.5, seed=1)
    runs = [first.da.enkf(obs, model=each, inflation=1.2, seed=2) for each in (model, KNOWN)]
    closed, known = ((run.u.mean("member") - unseen.u).std() for run in runs)
    assert closed < min(0.35, known / 2)
    assert model.parameters == {"forcing": 20.0}


def test_saving_and_other_devices_change_nothing(model, truth, tmp_path):
    model.save(tmp_path / "model.nc")
    first = truth[["u"]].isel(time=0)
    expected = first.da.forecast(model, 200)
    loaded = xda.load_model(tmp_path / "model.nc")
    xr.testing.assert_identical(first.da.forecast(loaded, 200), expected)
    moved = first.copy(data={"u": strict.asarray(first.u.values, device=strict.Device("device1"))})
    result = moved.da.forecast(model, 3).u.data.to_device(strict.Device("CPU_DEVICE"))
    np.testing.assert_allclose(np.asarray(result), expected.u[:4], atol=1e-8)


def test_the_first_file_format_still_loads():
    model = xda.load_model(Path(__file__).parents[2] / "fixtures" / "model_v1_closure.nc")
    last = xr.Dataset({"u": ("site", np.arange(8.0))}).da.forecast(model, 5).u[-1, :3]
    np.testing.assert_allclose(last, [-0.33332289, 1.440499755, 2.463517017], rtol=1e-6)


@pytest.mark.parametrize(
    ("known", "message"),
    [
        (xda.Lorenz96(size=8, dt=0.05), "whole number of the model's steps"),
        (xda.Lorenz96(size=8, dt=0.002), "whole number of the model's steps"),
        (xda.Lorenz96(size=9, dt=0.005), "another grid"),
        (xda.Lorenz63(), "needs the variables 'x'"),
        (xda.Lorenz96, "Call it"),
        (lambda ds, dt, rng: ds + rng.normal(), "deterministic"),
        (lambda ds, dt: ds * np.nan, "gives NaN"),
    ],
)
def test_an_unfit_model_is_explained(obs, known, message):
    with pytest.raises((ValueError, TypeError), match=message):
        fit(obs, known)


def test_a_site_that_is_never_observed_is_named(obs):
    with pytest.raises(ValueError, match=r"'u' at site=3.*never observed"):
        fit(obs.where(obs.site != 3), KNOWN)


def test_unlabelled_times_are_one_model_step_apart(obs):
    short = obs.head(time=200)
    terms = [fit(ds, KNOWN).closure(short) for ds in (short, short.drop_vars("time"))]
    xr.testing.assert_allclose(*terms)


def test_a_parameter_in_the_record_is_not_ignored(obs):
    with pytest.raises(ValueError, match="'forcing' is a parameter"):
        fit(obs.assign(forcing=18.0), KNOWN)


def test_red_noise_is_recovered_from_its_thinned_noisy_sum():
    rng, noise = np.random.default_rng(0), RedNoise(np.full(500, 0.1), np.full(500, 0.9))
    kicks = [noise.first(np.empty(500), rng)]
    for _ in range(300):
        kicks.append(noise.following(kicks[-1], rng))
    drift = np.cumsum(kicks, axis=0)[::3] + rng.normal(0, 0.3, (101, 500))
    drift[rng.random(drift.shape) < 0.3] = np.nan
    deviation, persistence = fit_kicks(drift, substeps=3)
    assert deviation == pytest.approx(0.1, rel=0.05)
    assert persistence == pytest.approx(0.9, abs=0.015)


def test_members_spread_as_far_as_they_err(model, tmp_path):
    unseen = xda.TwoScaleLorenz96().simulate(1000, seed=5)[["u"]]
    starts = unseen.isel(time=slice(0, -20, 20)).rename(time="case").expand_dims(member=20)
    ends = starts.da.forecast(model, 20, seed=0).u.isel(time=-1)
    error = (ends.mean("member").values - unseen.u.values[20::20]).std()
    assert np.sqrt(ends.var("member", ddof=1).mean()) == pytest.approx(error, rel=0.25)
    model.save(tmp_path / "model.nc")
    again = starts.da.forecast(xda.load_model(tmp_path / "model.nc"), 20, seed=0)
    xr.testing.assert_identical(again.u.isel(time=-1), ends)


def test_noise_can_be_left_out(obs, truth):
    model = fit(obs.head(time=200), KNOWN, stochastic=False)
    run = truth[["u"]].isel(time=0).expand_dims(member=2).da.forecast(model, 5)
    np.testing.assert_allclose(run.u.std("member"), 0, atol=1e-12)


def test_the_validation_is_in_the_steps_of_the_model(model, obs):
    skill = model.validation.sel(lead=12)
    assert skill.error < 0.7 * skill.autoregression
    assert fit(obs.thin(time=5).head(time=100), KNOWN).validation.lead[0] == 5


def test_the_known_model_is_given_its_inputs():
    def filling(ds, dt):
        return ds[["level"]] + dt * ds.rain

    def leaking(ds, dt):
        return filling(ds.assign(level=ds.level * np.exp(-0.1 * dt)), dt) * np.exp(-0.1 * dt)

    times = 0.5 * np.arange(61)
    rain = xr.Dataset({"rain": ("time", np.random.default_rng(0).random(61))}, {"time": times})
    truth = xr.Dataset({"level": 0.0}).assign_coords(time=0.0)
    truth = truth.da.forecast(leaking, 60, dt=0.5, inputs=rain)
    model = fit(truth.merge(rain), filling, obs_error=0.01, width=3, inputs="rain")
    forecast = truth.isel(time=10).da.forecast(model, 50, inputs=rain)
    xr.testing.assert_allclose(forecast, truth.tail(51), atol=0.03)


def test_variables_are_inputs_of_each_other_in_any_order_of_their_dimensions():
    v = np.random.default_rng(0).normal(size=(2, 3)) * np.ones((50, 1, 1))
    u = 0.1 * np.arange(50)[:, None, None] * v
    ds = xr.Dataset({"u": (("time", "y", "x"), u), "v": (("time", "x", "y"), v.mT)})
    model = fit(ds, lambda state, dt: state, obs_error=0.01, width=3)
    xr.testing.assert_allclose(model.closure(ds).u, 0.1 * ds.v.transpose(*ds.u.dims), atol=0.01)


def test_times_whose_inputs_are_absent_cut_the_record():
    rain = np.random.default_rng(0).random(60)
    level = np.r_[0, np.cumsum(rain - 0.5)[:-1]]
    ds = xr.Dataset({"level": ("time", level), "rain": ("time", rain)}, {"time": np.arange(60.0)})
    model = fit(
        ds.drop_isel(time=[20, 53]),
        lambda state, dt: state[["level"]] + dt * state.rain,
        obs_error=0.01,
        width=3,
        inputs="rain",
    )
    np.testing.assert_allclose(model.closure(ds).level, -0.5, atol=0.01)
    assert model.validation.error.max() < 0.05
