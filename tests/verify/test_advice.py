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
