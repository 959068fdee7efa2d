"""Observations at their own time, means and totals, against the exact Gaussian answer."""

import warnings

import dask
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from textbook import kalman

import xda

SITES, MEMBERS = 3, 6
MATRIX = np.array([[0.9, 0.3, 0.0], [-0.3, 0.9, 0.1], [0.0, -0.2, 0.95]])
HOUR, ORIGIN = pd.Timedelta("1h"), pd.Timestamp("2020-01-01")
MODEL = xda.Model.from_function(lambda ds, dt: ds.copy(data={"u": ds.u.values @ MATRIX.T}), dt="1h")


def first_ensemble():
    u = np.random.default_rng(0).normal(size=(MEMBERS, SITES))
    return xr.Dataset({"u": (("member", "site"), u)}, {"site": np.arange(SITES), "time": ORIGIN})


def rows(sites, hours, spans=None, method="mean"):
    obs = xr.Dataset(
        {"u": ("obs", np.sin(np.arange(len(sites)) + 1.0)), "u_error": 0.5},
        {"site": ("obs", sites), "time": ("obs", ORIGIN + pd.to_timedelta(hours, "h"))},
    )
    if spans is not None:
        obs.u.attrs["cell_methods"] = f"time: {method}"
        obs["bnds"] = ("obs", "nv"), ORIGIN.to_numpy() + np.array(spans) * HOUR.to_numpy()
        obs.time.attrs["bounds"] = "bnds"
    return obs


def power(steps):
    return np.linalg.matrix_power(MATRIX, steps)


def assert_posterior(members, hour, h, obs, known=slice(None)):
    """`members` at `hour` against the Kalman update of the start by rows `h` of its operator."""
    u = first_ensemble().u.values
    mean, covariance, _ = kalman(
        u.mean(0), np.cov(u.T), np.array(h)[known], obs.u.values[known], 0.5
    )
    assert_allclose(members.mean("member"), power(hour) @ mean, atol=1e-8)
    assert_allclose(np.cov(members.values.T), power(hour) @ covariance @ power(hour).T, atol=1e-8)


def at_hour(site, hour):
    share, whole = hour % 1, int(hour)
    return ((1 - share) * power(whole) + share * power(whole + 1))[site]


SCATTERED = [0, 1, 2, 0, 1, 2, 0], [1, 2.5, 4, 5.25, 7, 8, 10]
MEANS = [0, 1, 2, 0], [2, 6, 7, 9], [(0, 4), (1, 11), (6, 8), (8, 11)]


@pytest.fixture(params=["memory", "dask"])
def given(request):
    with dask.config.set(scheduler="synchronous"):
        yield (lambda ds: ds) if request.param == "memory" else (lambda ds: ds.chunk(site=2))


def test_a_cycle_with_exact_times(given):
    obs, h = rows(*SCATTERED), list(map(at_hour, *SCATTERED))
    first = first_ensemble()
    run = given(first).da.enkf(obs, model=MODEL, window="4h", obs_time="exact").compute()
    assert run.obs_used.values.tolist() == [1, 3, 3]
    assert (run.time_offset == 0).all()
    for i, known in enumerate([1, 4, 7]):
        assert_posterior(run.u[i], 4 * i, h, obs, slice(known))


def test_the_default_reports_how_far_off_it_is():
    run = first_ensemble().da.enkf(rows(*SCATTERED), model=MODEL, window="4h")
    assert_allclose(run.time_offset, np.sqrt([1, (1.5**2 + 1.25**2) / 3, 5 / 3]) / 4)


def test_a_function_of_any_step_stops_at_each_observation():
    first, obs = first_ensemble(), rows([0, 1], [0.5, 2.25])
    decay = lambda ds, dt: ds * np.exp(-dt / HOUR / 3)  # noqa: E731
    run = first.da.enkf(obs, model=decay, window="6h", obs_time="exact")
    h = np.eye(3)[:2] * np.exp(-np.array([[0.5], [2.25]]) / 3)
    assert_posterior(run.u[0], 0, h, obs)


@pytest.mark.parametrize("method", ["mean", "sum"])
def test_means_and_totals_over_the_steps_of_a_model(given, method):
    obs, h = rows(*MEANS, method), []
    for site, (start, end) in zip(MEANS[0], MEANS[2], strict=True):
        steps = range(start, end) if method == "mean" else range(start + 1, end + 1)
        h.append(getattr(np, method)([power(n)[site] for n in steps], axis=0))
    run = given(first_ensemble()).da.enkf(obs, model=MODEL).compute()
    assert (run.time.values == ORIGIN + pd.to_timedelta([4, 8, 11], "h")).all()
    assert_posterior(run.u[1], 8, h, obs, [0, 2])
    assert_posterior(run.u[2], 11, h, obs)


@pytest.mark.parametrize(
    ("obs", "options"),
    [(rows(*MEANS), {}), (rows(*SCATTERED), {"window": "4h", "obs_time": "exact"})],
)
def test_a_killed_run_resumes_exactly(obs, options, tmp_path):
    fuse = [np.inf]

    def step(ds, dt):
        fuse[0] -= 1
        if fuse[0] < 0:
            raise KeyboardInterrupt
        return ds.copy(data={"u": ds.u.values @ MATRIX.T})

    options = options | {"model": xda.Model.from_function(step, dt="1h"), "radius": 3, "seed": 0}
    options |= {"rotate": True, "noise": 0.1, "inflation": "adaptive"}
    expected = first_ensemble().da.enkf(obs, **options)
    for fuse[0] in (3, 6):
        with pytest.raises(KeyboardInterrupt):
            first_ensemble().da.enkf(obs, store=tmp_path / "run", **options)
    fuse[0] = np.inf
    run = first_ensemble().da.enkf(obs, store=tmp_path / "run", **options)
    xr.testing.assert_equal(run.compute(), expected)


def trajectory():
    return first_ensemble().da.forecast(MODEL, 11)


def test_a_joint_update_of_all_times_and_a_constant(given):
    prior, obs = trajectory().assign(start=first_ensemble().u.drop_vars("time")), rows(*SCATTERED)
    joint = given(prior).da.enks(obs, obs_time="exact").compute()
    assert (joint.start.dims, joint.obs_used.item()) == (("member", "site"), 7)
    for members, hour in ((joint.start, 0), (joint.u[0], 0), (joint.u[6], 6)):
        assert_posterior(members, hour, list(map(at_hour, *SCATTERED)), obs)
    with pytest.warns(UserWarning, match=r"'start' has no time.*enks"):
        prior.da.enkf(obs)


def test_a_window_of_a_trajectory_uses_all_that_it_holds(given):
    obs, h = rows(*SCATTERED), list(map(at_hour, *SCATTERED))
    result = given(trajectory()).da.enkf(obs, obs_time="exact", window="6h").compute()
    assert result.obs_used.sum() == 7
    assert_posterior(result.u[5], 5, h, obs, slice(1, 6))


def test_a_mean_corrects_every_time_in_its_interval(given):
    obs = rows(*MEANS)
    h = [
        np.mean([power(n)[s] for n in range(*span)], 0) for s, span in zip(*MEANS[::2], strict=True)
    ]
    prior = given(trajectory().isel(time=np.random.default_rng(0).permutation(12)))
    result, joint = (call(obs).compute().sortby("time") for call in (prior.da.enkf, prior.da.enks))
    assert result.obs_used.sum() == prior.da.departures(obs).used.sum() == 4
    assert_posterior(result.u[0], 0, h, obs, [0])
    assert_posterior(result.u[7], 7, h, obs, [1, 2])
    assert_posterior(joint.u[11], 11, h, obs)


def test_intervals_that_are_not_covered():
    obs = rows([0] * 5, [0, 6, 11, 3.5, 10], [(-2, 2), (4, 8), (9, 14), (3.2, 3.8), (8, 12)])
    prior, uncovered = trajectory().drop_isel(time=[6]), "its interval is not covered"
    found = prior.da.departures(obs)
    assert found.reason.values.tolist() == [uncovered, uncovered, uncovered, "", ""]
    assert_allclose(found["mean"][3:], [prior.u[3, :, 0].mean(), prior.u[-4:, :, 0].mean()])
    assert prior.da.enkf(obs).obs_used.sum() == 2
    assert (first_ensemble().da.departures(obs.isel(obs=[1])).reason == uncovered).all()
    assert first_ensemble().da.enkf(obs, model=MODEL).obs_rejected.sum() == 1


def test_a_statistic_that_cannot_be_formed_warns():
    obs = rows(*MEANS)
    with pytest.warns(UserWarning, match="are a mean over time.*CF bounds"):
        trajectory().da.departures(obs.drop_vars("bnds"))
    with pytest.warns(UserWarning, match="are a maximum over time.*operator"):
        trajectory().da.departures(rows(*MEANS, "maximum within days time: mean over days"))
    with pytest.warns(UserWarning, match="no step to average over"):
        first_ensemble().da.enkf(obs, model=lambda ds, dt: ds)
    with pytest.warns(UserWarning, match="obs_time='exact' is ignored"):
        first_ensemble().da.enkf(rows([0], [0]), obs_time="exact")


@pytest.mark.parametrize("calendar", ["standard", "noleap"])
@pytest.mark.parametrize("bounded", [False, True])
def test_a_season_weighs_its_months_by_their_length(calendar, bounded):
    edges = xr.date_range("2001-01-01", periods=13, freq="MS", calendar=calendar).values
    values = np.arange(12.0) + np.array([[-1], [1]])
    prior = xr.Dataset({"t": (("member", "time"), values, {"cell_methods": "time: mean"})})
    prior = prior.assign_coords(time=edges[1:] if bounded else edges[:-1])
    if bounded:  # stamped at the end of each month, as some models do
        prior["time_bnds"] = ("time", "nv"), np.stack([edges[:-1], edges[1:]], 1)
        prior.time.attrs["bounds"] = "time_bnds"
    when = {"time": edges[[1, 10]], "time_start": edges[[0, 9]], "time_end": edges[[3, 12]]}
    obs = xr.Dataset(
        {"t": ("obs", [0.0, 1], prior.t.attrs)}, {k: ("obs", v) for k, v in when.items()}
    )
    expected = [np.average([0, 1, 2], weights=[31, 28, 31]), 10]
    assert_allclose(prior.da.departures(obs)["mean"], expected)


def test_accumulated_rain_against_a_rate():
    prior = np.exp(trajectory())
    prior.u.attrs["units"] = "mm/h"
    obs = rows([1], [6], [(0, 6)], "sum")
    obs.u.attrs["units"] = "mm"
    found = prior.da.departures(obs)
    assert_allclose(6 * found["mean"], prior.u[:6, :, 1].sum("time").mean())
    assert_allclose([found["value"], found["error"]], [obs.u / 6, [0.5 / 6]])


@pytest.mark.parametrize("hours", [[0, 6], [5, 11]])
def test_an_operator_may_resample(hours):
    obs = rows([0, 1], hours)
    result = trajectory().da.enkf(obs, operator=lambda ds: ds.resample(time="6h").mean())
    h = [np.mean([power(n + 6 * i)[i] for n in range(6)], 0) for i in range(2)]
    assert_posterior(result.u[2], 2, h, obs, [0])
    assert_posterior(result.u[6], 6, h, obs, [1])


def test_parameters_against_a_response_in_time():
    obs, h = rows(*SCATTERED), list(map(at_hour, *SCATTERED))
    respond = lambda ds: ds.assign_coords(time=ORIGIN).da.forecast(MODEL, 11)  # noqa: E731
    result = first_ensemble().drop_vars("time").da.enkf(obs, operator=respond)
    assert_posterior(result.u, 0, h, obs)


def test_a_member_that_lacks_a_time_is_named_with_it():
    prior = trajectory()
    prior.u[5, 3] = np.nan
    with pytest.raises(ValueError, match=r"At time=2020-01-01T05.*Member '3'"):
        prior.da.enks(rows(*SCATTERED))


def days(count, step="6h"):
    """A prior whose mean counts its times from zero."""
    times = pd.date_range(ORIGIN, periods=count, freq=step)
    return xr.Dataset(
        {"u": (("member", "time"), np.arange(count) + np.array([[-1.0], [1.0]]))}, {"time": times}
    )


def daily(count, method="mean", label="time_end"):
    edges = pd.date_range(ORIGIN, periods=count + 1)
    sides = {"time_start": ("time", edges[:-1]), "time_end": ("time", edges[1:])}
    values = "time", np.arange(count, dtype=float), {"cell_methods": f"time: {method}"}
    return xr.Dataset({"u": values, "u_error": 0.5}, sides | {"time": sides[label]})


def predicted(prior, obs, **options):
    return prior.da.departures(obs, **options)["mean"].values


def test_amounts_belong_to_the_step_that_they_end_unless_they_are_daily():
    assert_allclose(predicted(days(9), daily(2, "sum")), [1 + 2 + 3 + 4, 5 + 6 + 7 + 8])
    running = days(9) ** 2
    differences = {"operator": lambda ds: ds.diff("time")}
    assert_allclose(predicted(running, daily(2, "sum"), **differences), [16, 64 - 16])
    assert_allclose(predicted(days(3, "D"), daily(2, "sum")), [0, 1])


def test_an_operator_that_drops_times_leaves_their_observations_out():
    obs = days(5).mean("member")
    found = predicted(days(5), obs, operator=lambda ds: ds.isel(time=slice(1, 3)))
    assert_allclose(found, [np.nan, 1, 2, np.nan, np.nan])


def test_resampled_periods_go_by_the_bounds_and_must_be_whole():
    operator = lambda ds: ds.resample(time="1D").max()  # noqa: E731
    with warnings.catch_warnings(action="error"):
        assert_allclose(predicted(days(9), daily(3, "maximum"), operator=operator), [3, 7, np.nan])


def test_one_time_between_two_gaps_covers_no_day():
    prior = days(72, "h").drop_isel(time=[*range(24, 36), *range(37, 48)])
    assert_allclose(predicted(prior, daily(3)), [11.5, np.nan, 59.5])


def test_a_prior_of_one_day_stands_for_that_day_alone():
    prior = days(1).assign(time_bnds=(("time", "nv"), [pd.date_range(ORIGIN, periods=2)]))
    prior.time.attrs["bounds"], prior.u.attrs["cell_methods"] = "time_bnds", "time: mean"
    with warnings.catch_warnings(action="ignore"):
        assert_allclose(predicted(prior, daily(2)), [0, np.nan])


def test_exact_times_in_a_monthly_prior():
    obs = xr.Dataset({"u": 0.0}, {"time": pd.Timestamp("2020-02-20")})
    assert_allclose(predicted(days(3, "MS"), obs, obs_time="exact"), 1 + 19 / 29)


def test_means_keep_their_labels_where_those_are_the_times():
    prior, obs = days(1).squeeze(drop=True), daily(3)
    assert prior.da.enkf(obs, times=obs.time).obs_used.values.tolist() == [1, 1, 1]
    noon = obs.assign_coords(time=obs.time_start.values + np.timedelta64(12, "h"))
    model = xda.Model.from_function(lambda ds, dt: ds, dt="1D")
    assert prior.da.enkf(noon, model=model).indexes["time"].equals(noon.indexes["time"])


@pytest.mark.parametrize(
    "options", [{"variables": {"a": ["a"], "u": ["u"]}}, {"transform": {"a": "log", "u": "log"}}]
)
def test_a_pending_sum_is_treated_as_its_variable(options):
    values = np.random.default_rng(0).lognormal(size=8)
    first = xr.Dataset({"a": ("member", values), "u": ("member", values**2)}, {"time": ORIGIN})
    mean = daily(1).rename(time="day").assign(u=lambda ds: ds.u.copy(data=[2.0]))
    mean.day.attrs["standard_name"] = "time"
    often = xr.Dataset({"a": ("time", [0.1] * 3), "a_error": 0.01}, {"time": days(4).time[1:]})
    model = xda.Model.from_function(lambda ds, dt: ds, dt="6h")
    run = first.da.enkf(mean.merge(often), model=model, **options)
    # Nothing moves, so the mean of the day is an observation of the state at its end.
    instant = mean.assign(u=mean.u.drop_attrs(deep=False))
    assert_allclose(run.u, first.da.enkf(instant.merge(often), model=model, **options).u, rtol=1e-6)
