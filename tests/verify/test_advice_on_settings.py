"""Advice on the radius, on short runs with many observations, and on a slightly wrong spread."""

import numpy as np
import pytest
import xarray as xr

import xda

pytestmark = pytest.mark.filterwarnings("ignore::xda.XdaWarning")
MODEL = xda.Lorenz96()


def said(advice):
    return " ".join(repr(advice).split())


def white_weather(spread, radius, cycles=12, size=400):
    """A run on a truth of independent cells, with a deviation of 2.5 and errors of 1."""
    rng, x = np.random.default_rng(0), np.arange(float(size))
    times = np.arange(1.0, cycles + 1)
    truth = xr.Dataset({"c": (("time", "x"), rng.normal(0, 2.5, (cycles, size)))})
    obs = truth.assign_coords(x=x, time=times).da.observe(error=1.0, seed=1)
    first = xr.Dataset({"c": (("member", "x"), rng.normal(0, spread, (20, size)))})

    def weather(ds, dt):
        return ds.assign(c=ds.c.copy(data=rng.normal(0, spread, ds.c.shape)))

    return first.assign_coords(x=x, time=0.0).da.enkf(obs, model=weather, radius=radius)


def lorenz96(steps=300, **options):
    truth = MODEL.simulate(steps, seed=0)
    first = truth.isel(time=0).da.perturb(10, 1.0, seed=2)
    run = first.da.enkf(truth.da.observe(error=1.0, seed=1), model=MODEL, **options)
    return run.drop_vars("u")


@pytest.mark.parametrize(("radius", "verdict"), [(1, "healthy"), (60, "radius too wide")])
def test_a_radius_too_wide_shows_where_chi_squared_is_right(radius, verdict):
    run = white_weather(2.5, radius)
    assert run.chi_squared.mean() == pytest.approx(1.1, abs=0.1)
    advice = run.da.advice()
    assert advice.verdict == verdict
    assert ("radius='auto'" in said(advice)) == (verdict != "healthy")


def test_error_ratio_is_the_chi_squared_of_the_innovations_together():
    rng = np.random.default_rng(0)
    members, values = rng.normal(0, 2, (5, 12)), rng.normal(0, 2, 12)
    first = xr.Dataset({"c": (("member", "x"), members)}, {"x": np.arange(12), "time": 0.0})
    obs = xr.Dataset({"c": (("time", "x"), [values])}, {"x": first.x.values, "time": [1.0]})
    run = first.da.enkf(obs, model=lambda ds, dt: ds, obs_error=0.5)
    d, covariance = values - members.mean(0), np.cov(members.T) + 0.25 * np.eye(12)
    assert run.error_ratio.item() == pytest.approx(d @ np.linalg.solve(covariance, d) / 12)


def test_thousands_of_observations_are_not_little_data():
    run = white_weather(1.9, 1, cycles=20)
    assert 1.5 < run.chi_squared.mean() < 2
    assert run.da.advice().verdict != "healthy"
    one = run.isel(time=[-1]).assign_coords(chi_squared=("time", [1.5])).da.advice()
    assert one.verdict == "healthy"
    assert "few independent errors" in said(one)


def test_a_wrong_obs_error_is_not_taken_for_a_wide_radius():
    run = lorenz96(radius=15, relaxation=0.8, obs_error=0.4)
    assert run.da.advice().verdict == "obs_error too small"


@pytest.mark.parametrize(
    ("options", "verdict"),
    [
        ({"inflation": 1.18}, "spread too large"),
        ({"inflation": 1.04, "obs_error": 1.08}, "healthy"),
    ],
)
def test_the_same_chi_squared_from_a_wide_spread_and_from_obs_error(options, verdict):
    run = lorenz96(800, radius=7, **options)
    assert run.chi_squared.mean() == pytest.approx(0.86, abs=0.04)
    assert run.da.advice().verdict == verdict


def test_a_slow_spin_up_is_left_out():
    run = lorenz96(40, radius=15, inflation=1.04)
    early = np.arange(run.time.size) < 18
    slow = {name: run[name].where(~early, 3.0) for name in ("chi_squared", "error_ratio")}
    slow["spread_ratio"] = xr.full_like(run.spread_ratio, 0.3)
    assert run.assign_coords(slow).da.advice().verdict != "healthy"
    slow["spread_ratio"] = slow["spread_ratio"].where(~early, 2.0)
    assert run.assign_coords(slow).da.advice().verdict == "healthy"


def test_no_remedy_names_what_the_run_already_has():
    lost = lorenz96(radius=15, inflation=0.9)
    assert "radius='auto' and relaxation='auto'" in said(lost.da.advice())
    chosen = dict.fromkeys(["localization_radius", "relaxation"], lost.inflation)
    assert "auto" not in said(lost.assign_coords(chosen).da.advice())
