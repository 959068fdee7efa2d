"""Optimal interpolation with a static ensemble, and cycling with either covariance."""

import numpy as np
import pytest
import xarray as xr
from cupy_stand_in import installed
from textbook import globe, kalman, rmse, twin

import xda

MODEL = xda.Lorenz96()


@pytest.fixture(scope="module")
def climate():
    return MODEL.simulate(2000, seed=9).isel(time=slice(None, None, 20)).rename(time="member")


@pytest.fixture(params=["static", "std"])
def settings(request, climate):
    if request.param == "std":
        return {"std": 0.5, "length_scale": 0.5}
    return {"static": climate, "inflation": 0.15, "radius": 12}


def single(steps):
    truth, obs, first = twin(MODEL, steps)
    return truth, obs, first.isel(member=0, drop=True)


@pytest.mark.parametrize("radius", [None, 1e10])
def test_it_is_the_exact_answer_with_the_static_covariance(radius):
    static, obs, (i, j) = globe()
    static["q"] = static.t**2 / 280
    state = (static.mean("member") + 1).assign(mask=static.t[0] > 280)
    analysis = state.da.oi(obs, static=static + 50, inflation=0.5, radius=radius)
    x = np.hstack([static[name].values.reshape(12, -1) for name in "tq"])
    h = np.eye(288)[i * 16 + j]
    mean, covariance, _ = kalman(x.mean(0) + 1, np.cov(x.T) / 4, h, obs.t.values, obs.t_error)
    np.testing.assert_allclose(np.ravel([analysis.t, analysis.q]), mean)
    spread = np.ravel([analysis.t_spread, analysis.q_spread])
    np.testing.assert_allclose(spread**2, np.diag(covariance))
    assert set(analysis) == {"t", "q", "t_spread", "q_spread", "mask"}


def test_land_bounds_variables_times_and_dask():
    static, obs, _ = globe(land=True)
    static["q"] = 2 * static.t
    state = static.isel(member=3).astype("f4")
    options = {"static": static.rename(member="year"), "member_dim": "year", "radius": 4000}
    free = state.da.oi(obs, **options)
    options |= {"bounds": {"t": (280, None)}, "variables": ["t"]}
    analysis = state.da.oi(obs, **options)
    xr.testing.assert_allclose(analysis.t, free.t.clip(280))
    assert set(analysis) == {"t", "t_spread", "q"}
    assert analysis.t.dtype == analysis.t_spread.dtype == "f4"
    np.testing.assert_array_equal(analysis.q, state.q)
    xr.testing.assert_allclose(state.chunk(lat=4).da.oi(obs, **options).compute(), analysis)
    obs = obs.assign_coords(time=1.0)
    series = state.expand_dims(time=[0.0, 1.0]).da.oi(obs, **options)
    for run in (series, state.da.oi(obs, times=[0.0, 1.0], **options)):
        np.testing.assert_allclose(run.t, [state.t.clip(280), analysis.t])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda s: {"static": s.isel(lat=slice(1, None))}, "another grid"),
        (lambda s: {"static": s.assign_coords(lon=s.lon + 1)}, "another grid"),
        (lambda s: {"static": s.isel(member=[0])}, "two or more"),
        (lambda s: {"static": s, "std": 1.0}, "either static=, or std="),
        (lambda s: {"static": s, "variables": {"t": ["salt"]}}, "variables names 'salt'"),
    ],
)
def test_bad_input(change, message):
    static, obs, _ = globe()
    with pytest.raises(ValueError, match=message):
        static.mean("member").da.oi(obs, **change(static))


def test_a_cycle_is_a_forecast_and_a_single_analysis(settings):
    _, obs, state = single(4)
    settings |= {"bounds": {"u": (-2, None)}, "background_check": 2.5}
    run = state.da.oi(obs, model=MODEL, **settings)
    for time in obs.time.values:
        forecast = state[["u"]].da.forecast(MODEL, 1).isel(time=-1)
        state = forecast.da.oi(obs.sel(time=time), **settings)
        for name in ("u", "u_spread", "obs_used", "chi_squared", "inflation"):
            np.testing.assert_allclose(run[name].sel(time=time), state[name])


def test_a_run_tracks_lorenz96_with_one_model_run_per_step(settings):
    truth, obs, state = single(120)
    run = state.da.oi(obs, model=MODEL, **settings)
    assert rmse(run[["u"]], truth, 20) < 0.5
    shapes = []

    def persistence(ds, dt):
        shapes.append(ds.u.size)
        return ds

    state.da.oi(obs.isel(time=slice(3)), model=persistence, **settings)
    assert shapes == [40] * 3


def test_observations_are_compared_at_their_own_time(settings):
    truth = MODEL.simulate(steps=9, seed=0)
    obs = truth.isel(time=slice(2, 8)).assign(u_error=1.0)
    options = {"model": MODEL, "window": 0.15, **settings}
    run = truth.isel(time=0).da.oi(obs, obs_time="exact", **options)
    assert run.obs_used.values.tolist() == [120, 120]
    np.testing.assert_allclose(run.u, truth.u[[3, 6]], atol=1e-9)
    np.testing.assert_allclose(run.error_ratio, 0, atol=1e-9)
    assert truth.isel(time=0).da.oi(obs, **options).innovation_rms[0] > 0.3


def test_an_operator_in_a_cycle(climate):
    _, obs, state = single(3)
    options = {"model": MODEL, "static": climate, "inflation": 0.2}
    doubled = (2 * obs).rename(u="v", u_error="v_error")
    through = state.da.oi(doubled, operator=lambda ds: (2 * ds).rename(u="v"), **options)
    np.testing.assert_allclose(through.u, state.da.oi(obs, **options).u)


def test_a_run_on_dask_and_in_a_store_that_is_extended(settings, tmp_path):
    _, obs, state = single(4)
    options = {"model": MODEL, **settings}
    run, store = state.da.oi(obs, **options), tmp_path / "run.zarr"
    xr.testing.assert_allclose(state.chunk(site=20).da.oi(obs, **options).compute(), run)
    state.da.oi(obs.isel(time=slice(2)), store=store, **options)
    xr.testing.assert_allclose(state.da.oi(obs, store=store, **options).compute(), run)
    stored = xr.open_zarr(store).isel(time=-1).compute()
    assert stored.da.oi(obs, store=store, **options).sizes["time"] == 4
    other = {"std": 0.6} if "std" in options else {"static": 2 * options["static"]}
    with pytest.raises(ValueError, match=r"another (background std|static ensemble)"):
        state.da.oi(obs, store=store, **options | other)


def test_a_run_cannot_estimate_its_settings():
    _, obs, state = single(2)
    with pytest.raises(ValueError, match="A cycling run needs static=, or std="):
        state.da.oi(obs, model=MODEL, std=1.0)


def test_the_path_of_a_gpu(settings):
    _, obs, state = single(2)
    once = obs.isel(time=0, drop=True)
    with installed():
        there = {k: v.da.to_device("gpu") if k == "static" else v for k, v in settings.items()}
        for used, extra in [(once, {}), (obs, {"model": MODEL})]:
            result = state.da.to_device("gpu").da.oi(used, **there, **extra)
            assert not isinstance(result.u.data, np.ndarray)
            expected = state.da.oi(used, **settings, **extra)
            xr.testing.assert_allclose(result.da.to_device("cpu"), expected)
        if "static" in settings:
            impact = there["static"].da.impact(once, radius=5).da.to_device("cpu")
            xr.testing.assert_allclose(impact, settings["static"].da.impact(once, radius=5))
