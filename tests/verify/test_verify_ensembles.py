"""The fair CRPS, ranks at a bound, and the arguments of ``enkf`` in ``verify``."""

import inspect

import numpy as np
import pytest
import xarray as xr

import xda

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def test_the_fair_crps_is_that_of_the_distribution_of_the_members():
    xs = pytest.importorskip("xskillscore")
    values = np.random.default_rng(0).normal(size=(4, 20000))
    run, truth = (
        xr.Dataset({"u": (("member", "x"), values[1:])}),
        xr.Dataset({"u": ("x", values[0])}),
    )
    scores, ideal = run.da.verify(truth), xs.crps_gaussian(truth.u, 0, 1).item()
    pairs = abs(values[1:, None] - values[1:]).sum(axis=(0, 1)) / (2 * 3 * 2)
    assert scores.u_fair_crps == pytest.approx(abs(values[1:] - values[0]).mean() - pairs.mean())
    assert scores.u_fair_crps == pytest.approx(ideal, rel=0.02)
    assert scores.u_crps == pytest.approx(ideal * (1 + 1 / 3), rel=0.02)


#: How an instrument reads a true value between 0 and ``top``, given that value with noise.
GAUGES = {
    "exact on the bound": lambda x, noisy, top: np.where(x % top == 0, x, noisy.clip(0, top)),
    "cut off": lambda x, noisy, top: noisy.clip(0, top),
    "plain noise": lambda x, noisy, top: noisy,
}


def ranks(gauge, error, top, wetter=0.0, chunks=None):
    rng = np.random.default_rng(0)
    latent = rng.normal(size=8000) + rng.normal(size=(10, 8000))
    x, members = latent[0].clip(0, top), (latent[1:] + wetter).clip(0, top)
    truth = xr.Dataset({"q": ("x", GAUGES[gauge](x, x + error * rng.normal(size=x.size), top))})
    run = xr.Dataset({"q": (("member", "x"), members)})
    if chunks:
        run, truth = run.chunk(x=chunks), truth.chunk(x=chunks)
    return run.da.verify(truth, obs_error=error).q_rank_histogram.values


@pytest.mark.parametrize("gauge", GAUGES)
@pytest.mark.parametrize(("error", "top"), [(0.4, 99.0), (0.05, 1.0)])
def test_ranks_at_a_bound_stay_flat(gauge, error, top):
    np.testing.assert_allclose(ranks(gauge, error, top), 0.1, atol=0.008)


def test_ranks_at_a_bound_still_show_a_bias():
    shares = ranks("cut off", 0.1, 99.0, wetter=0.5)
    assert shares[0] > 2 * shares[-1]
    np.testing.assert_allclose(ranks("cut off", 0.1, 99.0, wetter=0.5, chunks=3000), shares)


@pytest.fixture(scope="module")
def scattered():
    rng = np.random.default_rng(0)
    prior = xr.Dataset({"u": (("member", "x"), rng.normal(size=(8, 50)))}, {"x": np.arange(50.0)})
    return prior, xr.Dataset(
        {"u": ("obs", rng.normal(size=40))}, {"x": ("obs", np.arange(40) + 0.2)}
    )


def test_verify_takes_every_argument_of_enkf(scattered):
    prior, obs = scattered
    parameters = inspect.signature(prior.da.enkf).parameters.values()
    defaults = {p.name: p.default for p in parameters if p.default is not p.empty}
    plain = prior.da.verify(obs.assign(u_error=0.5))
    update = {
        "obs_error": 0.5,
        "radius": "auto",
        "inflation": 2.0,
        "model": xda.Lorenz96(),
        "lag": 2,
    }
    xr.testing.assert_identical(prior.da.verify(obs, **defaults | update), plain)
    with pytest.raises(TypeError, match="'radios' is not an argument"):
        prior.da.verify(obs, radios=5)


def test_obs_error_serves_a_truth_on_the_grid(scattered):
    prior, _ = scattered
    truth = prior.isel(member=0) + 0.3
    error = (1 + truth.u**2).isel(x=slice(None, None, -1))
    for given, stored in ((0.5, 0.5), ({"u": error}, error.sortby("x"))):
        right = prior.da.verify(truth.assign(u_error=stored))
        xr.testing.assert_allclose(prior.da.verify(truth, obs_error=given), right)
    with pytest.raises(ValueError, match="obs_error names 'v'"):
        prior.da.verify(truth, obs_error={"v": 1.0})
    with pytest.warns(xda.XdaWarning, match="background_check= is ignored"):
        prior.da.verify(truth, obs_error=1.0, background_check=4)


def test_quality_control_applies_and_warns_where_it_flatters(scattered):
    prior, obs = scattered
    options = {"obs_error": 0.5, "climatology": prior.isel(member=0) / 9}
    spoiled = obs.where(obs.obs != 7, 99.0)
    scores = prior.da.verify(spoiled, background_check=5, **options)
    xr.testing.assert_allclose(scores, prior.da.verify(obs.drop_isel(obs=7), **options))
    buddies = {"buddy_check": 6, "radius": 3, "obs_correlation": 0.2, "lapse_rate": None}
    used = prior.da.departures(spoiled, obs_error=0.5, **buddies).used
    assert not used[7]
    assert prior.da.verify(spoiled, **buddies, **options).u_count == used.sum()
    with pytest.warns(xda.SkillWarning, match="look better than they are"):
        (prior + 4).da.verify(obs, background_check=5, **options)
