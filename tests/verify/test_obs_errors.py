"""The bias, error and error correlation that ``advice`` estimates from kept departures."""

import numpy as np
import pytest
import xarray as xr

import xda

KEEP = ["summary", "departures"]
pytestmark = pytest.mark.filterwarnings("ignore::xda.XdaWarning")  # settings are wrong on purpose


def exact(distance, prior_length, error_length=0.0, analyses=12):
    """Members with just the covariance of the truth, that truth, and unit errors."""
    rng, size = np.random.default_rng(0), len(distance)
    root = np.linalg.cholesky(np.exp(-distance / prior_length))
    members = np.r_[root.T, -root.T] * np.sqrt(size - 0.5)
    truth, errors = rng.normal(size=(2, analyses, size))
    if error_length:
        errors = errors @ np.linalg.cholesky(np.exp(-distance / error_length)).T
    return np.broadcast_to(members, (analyses, *members.shape)), truth @ root.T, errors


def line(prior_length, error_length=0.0, name="x", analyses=40, **attrs):
    x = np.arange(60.0)
    members, truth, errors = exact(abs(x[:, None] - x), prior_length, error_length, analyses)
    coords = {"time": np.arange(float(analyses)), name: (name, x, attrs)}
    prior = xr.Dataset({"u": (("time", "member", name), members)}, coords)
    return prior, xr.Dataset({"u": (("time", name), truth + errors)}, coords)


def said(advice):
    return " ".join(repr(advice).split())


@pytest.mark.parametrize("options", [{}, {"method": "denkf", "relaxation": 0.7}])
def test_the_analysis_spread_is_the_kalman_filters(options):
    prior, obs = (ds.isel(time=0) for ds in line(5.0, analyses=1))
    rows = prior.da.enkf(obs, obs_error=0.7, keep=KEEP, **options).da.departures()
    b = np.cov(prior.u.T)
    left = b - b @ np.linalg.solve(b + 0.49 * np.eye(60), b)
    np.testing.assert_allclose(rows.analysis_spread**2, np.diag(left))


@pytest.mark.parametrize(("stated", "inflation"), [(0.5, 1.0), (2.0, 1.0), (1.0, 0.5)])
def test_the_error_is_found_whatever_was_stated(stated, inflation):
    prior, obs = line(8.0)
    run = prior.da.enkf(obs + 2, obs_error=stated, inflation=inflation, keep=KEEP)
    advice = run.da.advice()
    found = advice.errors.sel(variable="u")
    assert found.error == pytest.approx(1, abs=0.05)
    assert found.bias == pytest.approx(2, abs=0.2)
    assert found.stated_error == stated
    assert "obs_correlation" not in said(advice)
    assert ("Multiply their obs_error" in said(advice)) == (stated != 1)


def test_observations_far_apart_rest_on_the_spread_and_say_so():
    prior, obs = line(0.01)
    advice = prior.da.enkf(obs, obs_error=2.0, keep=KEEP).da.advice()
    assert advice.errors.error.item() == pytest.approx(1, abs=0.1)
    assert "cannot tell that from a wrong spread" in said(advice)
    assert prior.isel(time=0).da.enkf(obs.isel(time=0), obs_error=1.0).da.advice().errors is None


@pytest.mark.parametrize(
    ("name", "words"), [("x", "{'u': 1"), ("depth", "{'u': {'depth': 1"), ("lon", "{'u': 1")]
)
def test_correlated_errors_are_named_with_a_length_that_the_filter_takes(name, words):
    prior, obs = line(30.0, 2.0, name, analyses=15)
    if name == "lon":
        prior, obs = (ds.expand_dims(lat=[0.0]) for ds in (prior, obs))
    text = said(prior.da.enkf(obs, obs_error=1.0, keep=KEEP).da.advice())
    assert f"obs_correlation={words}" in text
    length = eval(text.split("obs_correlation=")[1].split(", or thin")[0])
    prior.isel(time=0).da.enkf(obs.isel(time=0), obs_error=1.0, obs_correlation=length)


def test_adaptive_inflation_does_not_hide_too_small_an_error():
    model = xda.Lorenz96()
    truth = model.simulate(steps=150, seed=0)
    obs, first = truth.da.observe(error=1.0, seed=1), truth.isel(time=0).da.perturb(20, 1.0, seed=2)
    options = {"radius": 15, "inflation": "adaptive", "obs_error": 0.5, "keep": KEEP}
    run = first.da.enkf(obs, model=model, **options)
    assert 0.5 * run.error_ratio[30:].mean() ** 0.5 < 0.8  # Desroziers' product alone
    advice = run.da.advice()
    assert advice.errors.error.item() == pytest.approx(1, abs=0.1)
    assert advice.verdict != "healthy"


def test_a_right_error_is_not_corrected_from_a_few_departures():
    prior, obs = line(0.01, analyses=6)
    runs = (
        prior.isel(time=i).da.enkf(obs.isel(time=i), obs_error=1.0, keep=KEEP) for i in range(6)
    )
    texts = [said(run.da.advice()) for run in runs]
    assert sum("Multiply their obs_error" in text for text in texts) <= 1  # 1 in 20 may
    assert any("observations, that can be chance" in text for text in texts)
