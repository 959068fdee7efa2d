"""The cycling filter and the smoother."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from textbook import globe, kalman, rmse, scattered, twin

import xda

M = np.array([[0.9, 0.4, 0.0], [-0.4, 0.9, 0.1], [0.2, 0.0, 0.7]])


def linear(ds, dt):
    return ds.assign(u=ds.u.copy(data=ds.u.values @ M.T))


def linear_problem():
    rng = np.random.default_rng(0)
    first = xr.Dataset(
        {"u": (("member", "x"), rng.normal(size=(8, 3)))}, {"x": [0, 1, 2], "time": 0}
    )
    values = rng.normal(size=(6, 2))
    values[2], values[4, 0] = np.nan, np.nan
    obs = xr.Dataset({"u": (("time", "x"), values)}, {"time": np.arange(1, 7), "x": [2, 0]})
    return first, obs


@pytest.mark.parametrize("lag", [0, 1, 3, 20])
@pytest.mark.parametrize("options", [{}, {"rotate": True}, {"radius": 1e7}])
def test_filter_and_smoother_are_exact_on_a_linear_system(lag, options):
    first, obs = linear_problem()
    run = first.da.enks(obs, model=linear, lag=lag, obs_error=0.7, seed=0, **options)
    assert run.obs_used.values.tolist() == [2, 2, 0, 2, 1, 2]
    powers = [np.linalg.matrix_power(M, t) for t in range(1, 7)]
    for t in range(6):
        # With no model noise, every observation is one of the first state.
        h = np.concatenate([power[[2, 0]] for power in powers[: t + lag + 1]])
        y = obs.u.values[: t + lag + 1].ravel()
        x, seen = first.u.values, ~np.isnan(y)
        mean, covariance, _ = kalman(x.mean(0), np.cov(x.T), h[seen], y[seen], 0.7)
        assert_allclose(run.u[t].mean("member"), powers[t] @ mean, 0, 1e-8)
        assert_allclose(np.cov(run.u[t].T), powers[t] @ covariance @ powers[t].T, 0, 1e-8)


@pytest.mark.parametrize("operator", [None, lambda ds: ds[["t"]] * 1.0])
def test_cycling_equals_analyses_by_hand_on_a_changing_network(operator):
    first, obs, _ = globe(land=True, count=90)
    first = first.assign(zonal=first.t.mean("lon")).transpose("lon", "member", "lat")
    days = np.datetime64("2001-01-01", "ns") + np.arange(4) * np.timedelta64(1, "D")
    hours = np.random.default_rng(0).integers(-11, 12, 90) * np.timedelta64(1, "h")
    obs = scattered(obs).assign_coords(time=("obs", np.repeat(days[[0, 1, 3]], 30) + hours))
    options = {"radius": 5000, "inflation": 1.05, "relaxation": 0.3, "bounds": {"t": (279, None)}}
    model = xda.Model.from_function(lambda ds, dt: ds + 0.25, dt="12h")
    state = first.assign_coords(time=days[0])
    options["operator"] = operator
    run = state.da.enkf(obs, model=model, window="1D", **options)
    assert list(run.time.values) == list(days[[0, 1, 3]])
    assert run.t.dims == ("time", "lon", "member", "lat")
    for i, rise in enumerate([0, 0.5, 1.0]):
        state = (state + rise).da.enkf(obs.isel(obs=slice(30 * i, 30 * i + 30)), **options)
        for name in ("t", "zonal", "obs_used", "obs_rejected", "chi_squared"):
            assert_allclose(run[name][i], state[name], 0, 1e-7)


@pytest.mark.parametrize(
    ("members", "options", "expected"),
    [
        (24, {"inflation": 1.013, "rotate": True}, 0.184),
        (40, {"method": "denkf", "inflation": 1.01}, 0.187),
        (40, {"method": "stochastic", "inflation": 1.06}, 0.224),
        (7, {"inflation": 1.04, "rotate": True, "radius": 14.56}, 0.220),
        (10, {"inflation": "adaptive", "radius": 18}, 0.220),
    ],
)
def test_lorenz96_reaches_the_published_errors(members, options, expected):
    truth, obs, first = twin(xda.Lorenz96(), steps=2000, members=members)
    run = first.da.enkf(obs, model=xda.Lorenz96(), seed=0, keep="summary", **options)
    assert rmse(run, truth, skip=400) < 1.1 * expected
    assert_allclose([run.chi_squared[400:].mean(), run.error_ratio[400:].mean()], 1, atol=0.05)


def test_the_smoother_beats_the_filter_and_summaries_match():
    model = xda.Lorenz96()
    truth, obs, first = twin(model, steps=300)
    options = {"model": model, "radius": 16, "inflation": 1.03}
    run, smooth = first.da.enkf(obs, **options), first.da.enks(obs, lag=6, **options)
    assert rmse(smooth, truth, 50) < 0.8 * rmse(run, truth, 50)
    summary = first.da.enkf(obs, keep="summary", **options)
    assert "member" not in summary.dims
    assert_allclose(summary.u, run.u.mean("member"), 0, 1e-12)
    assert_allclose(summary.u_spread, run.u.std("member", ddof=1))


def test_a_run_chains_into_the_next():
    model = xda.Lorenz96()
    _, obs, first = twin(model, steps=20, every=2)
    whole = first.da.enkf(obs, model=model, radius=10)
    half = first.da.enkf(obs.isel(time=slice(5)), model=model, radius=10)
    rest = half.da.enkf(obs.isel(time=slice(5, None)), model=model, radius=10)
    xr.testing.assert_identical(rest, whole.isel(time=slice(5, None)))
    again = half.da.enkf(obs, model=model, radius=10)  # none is used twice
    assert again.u.variable.equals(rest.u.variable)
    assert again.obs_rejected[0] == 5 * 40


@pytest.mark.parametrize("radius", [None, 15])
def test_a_parameter_is_estimated(radius):
    _, obs, first = twin(xda.Lorenz96(forcing=8), steps=400, members=30)
    run = first.da.enkf(
        obs,
        model=xda.Lorenz96(forcing=6),
        estimate={"forcing": 2.0},
        inflation=1.03,
        radius=radius,
        seed=0,
    )
    assert run.forcing.dims == ("time", "member")
    assert abs(run.forcing[-1].mean() - 8) < 0.2


def test_a_parameter_of_a_function_is_estimated():
    model = xda.Model.from_function(lambda ds, dt, rate: ds + rate * dt, parameters={"rate": 0.0})
    obs = xr.Dataset({"x": ("time", [0.7, 1.4, 3.5])}, {"time": [1.0, 2.0, 5.0]})
    first = xr.Dataset({"x": 0.0}, {"time": 0.0}).da.perturb(20, 0.01, seed=0)
    run = first.da.enkf(obs, model=model, obs_error=0.01, estimate={"rate": 1.0}, seed=0)
    assert_allclose(run.rate[-1].mean(), 0.7, atol=0.005)


def test_bad_runs():
    model = xda.Lorenz96(size=8)
    _, obs, first = twin(model, steps=6)

    def fails(ds, dt):
        return ds.where((ds.member != 3) | (ds.time < 0.12))

    for prior, given, options, message in [
        (first, obs, {"model": fails}, r"NaN.*member '3'.*time 0\.2"),
        (first, obs, {"estimate": {"F": 1}}, "'F', which is not a parameter.*'forcing'"),
        (first, obs.isel(time=0, drop=True), {}, "observations that have times"),
        (first.assign_coords(time=9.0), obs, {}, "before the ensemble starts"),
        (first, obs.assign_coords(time=xr.date_range("2001", periods=6)), {}, "kind of time"),
        (first, obs, {"window": 0.12}, "whole number of model steps"),
        (first.where(first.member != 1), obs, {}, "Member '1' of 'u' has failed"),
        (first.where((first.member != 1) | (first.site > 0)), obs, {}, "missing value.*site=0"),
        (first.expand_dims(case=2), obs, {}, "does not know the dimension 'case'"),
    ]:
        with pytest.raises(ValueError, match=message):
            prior.da.enkf(given, **{"model": model} | options)
    with pytest.warns(UserWarning, match="No observation was used"):
        run = first.da.enkf(obs.where(False), model=model, inflation=1.5)
    assert_allclose(run.u, first.da.forecast(model, 6).u[1:])


@pytest.mark.parametrize(
    ("calendar", "start", "dates", "days"),
    [
        ("standard", "2001-04-01", ["2001-05-29", "2001-06-26"], [58, 28]),
        ("standard", "2001-04-01", ["2001-04-30", "2001-05-31"], [29, 31]),
        ("360_day", "2001-07-29", ["2001-07-31", "2001-08-01"], [1, 1]),
    ],
)
def test_a_function_is_stepped_by_the_days_of_its_own_calendar(calendar, start, dates, days):
    origin = xr.date_range(start, periods=1, calendar=calendar).values[0]
    first = xr.Dataset({"x": ("member", [-1.0, 1.0])}, {"time": origin})
    obs = xr.Dataset({"x": ("time", [0.0, 0.0])}, {"time": np.array(dates, "M8[ns]")})
    steps = []
    run = first.da.enkf(obs, model=lambda ds, dt: steps.append(dt) or ds, obs_error=1)
    assert [step / np.timedelta64(1, "D") for step in steps] == days
    assert (run.time.dt.calendar, run.obs_used.sum()) == (first.time.dt.calendar, 2)


def test_past_times_can_be_the_members():
    time = ("time", xr.date_range("2001", periods=3), {"standard_name": "time", "axis": "T"})
    first = xr.Dataset({"x": ("time", [-1.0, 0.0, 1.0])}, {"time": time}).rename(time="member")
    obs = xr.Dataset({"x": ("time", [2.0])}, {"time": xr.date_range("2005", periods=1)})
    assert_allclose(first.da.enkf(obs, model=lambda ds, dt: ds, obs_error=1).x.mean(), 1)
