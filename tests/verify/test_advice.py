"""Advice on what a chi-squared near 1 hides."""

import numpy as np
import pytest
import xarray as xr

import xda

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
MODEL = xda.Lorenz96(size=12)


def said(advice):
    return " ".join(repr(advice).split())


@pytest.fixture(scope="module")
def run():
    truth = MODEL.simulate(steps=200, seed=0)
    first = truth.isel(time=0).da.perturb(15, 1.0, seed=2)
    return first.da.enkf(truth.da.observe(error=1.0, seed=1), model=MODEL, inflation=1.04)


@pytest.mark.parametrize(
    ("spread", "value", "verdict", "words"),
    [
        (0.03, 2.39, "little effect", "% of the observation error"),
        (0.0, 2.39, "little effect", "perturb"),
        (0.0, 12.0, "spread too small", "perturb"),
        (1.0, 2.39, "healthy", "1 observation "),
    ],
)
def test_an_analysis_that_hardly_moves(spread, value, verdict, words):
    prior = xr.Dataset({"u": ("member", spread * np.linspace(-1.6, 1.6, 20))})
    advice = prior.da.enkf(xr.Dataset({"u": value}), obs_error=1.0).da.advice()
    assert advice.verdict == verdict
    assert words in said(advice)


@pytest.mark.parametrize(
    ("mean", "spread", "verdict"),
    [
        (lambda t: 0, lambda t: 1 + 0 * t, "healthy"),
        (lambda t: 100 * t, lambda t: 0.01 + t, "healthy"),  # accumulated rain
        (lambda t: 0, lambda t: 1e-3 + np.tanh(3 * t), "healthy"),  # spin-up
        (lambda t: 0, lambda t: 30**t, "unbounded growth"),
        (lambda t: 1e3**t, lambda t: 1 + 0 * t, "unbounded growth"),
    ],
)
@pytest.mark.parametrize("summary", [False, True])
def test_growth_where_nothing_is_observed(run, mean, spread, verdict, summary):
    share = run.time / run.time[-1]
    noise = xr.DataArray(np.random.default_rng(0).normal(size=(15, 12)), dims=("member", "site"))
    leaf = xr.where(run.site < 3, mean(share) + spread(share) * noise, noise) + 280
    ds = run.assign(leaf=leaf)
    if summary:
        ds = ds.mean("member").assign({f"{n}_spread": ds[n].std("member") for n in ds}).chunk()
    advice = ds.da.advice()
    assert advice.verdict == verdict
    assert ("'leaf'" in said(advice)) == (verdict != "healthy")


def test_diagnostics_alone_are_enough(run):
    assert run.drop_vars("u").da.advice() == run.da.advice()


@pytest.mark.parametrize(
    ("stated", "verdict"),
    [(1.0, "healthy"), (0.3, "obs_error too small"), (5, "obs_error too large")],
)
def test_many_good_observations_do_not_hide_a_bad_variable(stated, verdict):
    rng = np.random.default_rng(0)
    prior = xr.Dataset({n: (("member", "x"), rng.normal(0, 0.2, (20, 2000))) for n in "ab"})
    obs = xr.Dataset({n: ("x", rng.normal(size=2000)) for n in "ab"})
    prior.coords["x"] = obs.coords["x"] = np.arange(2000)
    obs["b"] = obs.b.where(obs.x < 60)
    result = prior.da.enkf(obs, obs_error={"a": 1.0, "b": stated}, radius=1)
    assert 0.8 < result.chi_squared < 1.25
    assert result.da.advice().verdict == verdict
    assert ("For 'b' alone" in said(result.da.advice())) == (verdict != "healthy")


@pytest.mark.parametrize(
    ("steps", "error", "obs_time", "suggested"),
    [(5, 1.0, "analysis", True), (5, 1.0, "exact", False), (1, 1.0, "analysis", False)],
)
def test_exact_times_are_suggested_where_the_window_matters(steps, error, obs_time, suggested):
    truth = MODEL.simulate(steps=200, seed=0)
    first, obs = (
        truth.isel(time=0).da.perturb(20, 1.0, seed=2),
        truth.da.observe(error=error, seed=1),
    )
    options = {"window": steps * MODEL.dt, "obs_time": obs_time, "inflation": 1.1}
    advice = first.da.enkf(obs, model=MODEL, **options).da.advice()
    assert ("obs_time='exact'" in said(advice)) == suggested


def test_a_slow_state_needs_no_exact_times():
    def still(ds, dt):
        return ds

    first = xr.Dataset({"u": ("member", np.linspace(-2, 2, 10))}, {"time": 0.0})
    obs = xr.Dataset(
        {"u": ("time", np.random.default_rng(0).normal(size=150))}, {"time": np.arange(150.0)}
    )
    run = first.da.enkf(
        obs, model=xda.Model.from_function(still, dt=1.0), obs_error=1.0, window=5.0
    )
    assert run.time_offset.mean() > 0.2
    assert "obs_time" not in said(run.da.advice())
