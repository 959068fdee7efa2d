"""Scores against point observations, advice from innovations, and the search for settings."""

import warnings

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xda
from xda.verify._tuning import splits

MODEL = xda.Lorenz96()


@pytest.fixture(scope="module")
def twin():
    truth = MODEL.simulate(steps=400, seed=0)
    first = truth.isel(time=0).da.perturb(members=12, std=1.0, seed=2)
    return truth, truth.da.observe(error=1.0, seed=1), first


@pytest.fixture(scope="module")
def sphere():
    """A calibrated prior with a correlation length of 1000 km, and stations."""
    grid = xr.Dataset(
        {"t": (("lat", "lon"), np.full((30, 60), 280.0), {"units": "K"})},
        {"lat": np.arange(-87.0, 90, 6), "lon": np.arange(0.0, 360, 6)},
    )
    fields = grid.da.perturb(members=21, std=2.0, length_scale=1000, seed=0)
    rng = np.random.default_rng(0)
    lat, lon = np.degrees(np.arcsin(rng.uniform(-1, 1, 800))), rng.uniform(-180, 180, 800)
    at = xr.Dataset(coords={"lat": ("obs", lat), "lon": ("obs", lon)})
    obs = fields.isel(member=0, drop=True).da.observe(at, error=0.5, seed=1)
    return fields.isel(member=slice(1, None)), obs


def as_points(ds):
    return ds.stack(obs=list(ds.dims)).reset_index("obs")


@pytest.mark.parametrize("keep", ["members", "summary"])
def test_points_on_the_grid_score_as_the_grid_does(twin, keep):
    truth, obs, first = twin
    obs = obs.isel(time=slice(20))
    run = first.da.enkf(obs, model=MODEL, radius=15, keep=keep)
    for by in (None, "time", ["time", "site"]):
        options = {"by": by, "climatology": truth}
        gridded, points = run.da.verify(obs, **options), run.da.verify(as_points(obs), **options)
        xr.testing.assert_allclose(points, gridded, check_dim_order=False)


def test_a_hindcast_is_scored_by_lead_against_points(twin):
    truth, obs, _ = twin
    hindcast = truth.da.hindcast(xda.Lorenz96(forcing=9), steps=10, starts=3)
    points = hindcast.da.verify(as_points(obs))
    np.testing.assert_allclose(points.u_rmse, hindcast.da.verify(obs).u_rmse)
    last = hindcast.isel(lead=-1).da.verify(as_points(obs), window=MODEL.dt)
    assert last.u_rmse == pytest.approx(points.u_rmse[-1].item())


def test_stations_are_scored_like_their_departures(sphere):
    prior, obs = sphere
    celsius = obs.assign(t=(obs.t - 273.15).assign_attrs(units="degC"))
    scores = prior.da.verify(celsius.assign_coords(north=obs.lat > 0), by="north")
    rows = prior.da.departures(obs)
    assert scores.t_bias.sel(north=True) == pytest.approx(
        -rows.departure[obs.lat > 0].mean().item()
    )
    assert scores.t_count.sum() == 800
    np.testing.assert_allclose(scores.t_spread_skill, 1, atol=0.2)
    xr.testing.assert_allclose(prior.chunk(lon=20).da.verify(obs), prior.da.verify(obs))


def test_observations_that_all_miss_the_grid_warn(sphere):
    prior, obs = sphere
    with pytest.warns(UserWarning, match="No observation of 't'"):
        scores = prior.sel(lat=slice(30, 60)).da.verify(obs.isel(obs=obs.lat < 0))
    assert scores.t_count == 0


@pytest.mark.parametrize(
    ("options", "verdict", "words"),
    [
        ({}, "healthy", "Chi-squared is"),
        ({"radius": None}, "diverged", "radius"),
        ({"inflation": 1.5}, "spread too large", "Lower inflation"),
        ({"model": xda.Lorenz96(forcing=7)}, "spread too small", "noise="),
        ({"obs_error": 0.5}, "obs_error too small", "about 2."),
        ({"obs_error": 2.0}, "obs_error too large", "about 0.5"),
    ],
)
def test_advice_names_what_was_set_wrong(twin, options, verdict, words):
    _, obs, first = twin
    sound = {"model": MODEL, "radius": 15, "inflation": 1.03, "keep": "summary"}
    advice = first.da.enkf(obs, **sound | options).da.advice()
    assert advice.verdict == verdict
    assert words in " ".join(repr(advice).split())


@pytest.mark.parametrize(
    ("inflation", "verdict"), [(1, "healthy"), (0.4, "spread too small"), (3, "spread too large")]
)
def test_advice_on_one_analysis(sphere, inflation, verdict):
    prior, obs = sphere
    assert prior.da.enkf(obs, radius=3000, inflation=inflation).da.advice().verdict == verdict


def test_one_lucky_observation_is_no_verdict():
    prior = xr.Dataset({"t": ("member", [-1.0, 1.0])})
    assert prior.da.enkf(xr.Dataset({"t": 0.3}), obs_error=1.0).da.advice().verdict == "healthy"


def test_advice_notes_bias_and_needs_an_analysis(sphere):
    prior, obs = sphere
    assert "above the prior" in repr(prior.da.enkf(obs.assign(t=obs.t + 2)).da.advice())
    with pytest.raises(ValueError, match="result of enkf"):
        prior.da.advice()


@pytest.mark.filterwarnings("error:About:UserWarning")  # of the radius that loses
def test_the_search_finds_a_radius_between_the_extremes(sphere):
    prior, obs = sphere
    search = prior.da.tune(obs, radius=[300, 3000, 30000], seed=0)
    assert search.best_radius == 3000
    np.testing.assert_allclose(search.t_rmse, 0.5 * search.misfit)
    assert (search.misfit > 1).all()  # an analysis that had seen them would fit them closer
    with pytest.warns(UserWarning, match="edge of those tried|within radius") as said:
        prior.da.tune(obs, radius=[100, 200, 400], seed=0)
    assert len(said) == 2
    assert "edge" in str(said[1].message)


def test_the_search_takes_any_setting_that_enkf_does(sphere):
    prior, obs = sphere
    with pytest.warns(UserWarning, match="nothing to search"):
        prior.da.tune(obs, seed=0)
    search = prior.da.tune(obs, radius=[None, {"horizontal": 3000}], seed=0)
    assert search.best_radius.item() == {"horizontal": 3000}
    for options, message in [({"withhold": 20}, "share below 1"), ({"radius": []}, "empty list")]:
        with pytest.raises(ValueError, match=message):
            prior.da.tune(obs, **options)


def test_a_setting_that_blows_up_loses(twin):
    _, obs, first = twin
    obs = obs.isel(time=slice(100), site=slice(10))
    search = first.da.tune(obs, model=MODEL, radius=5, inflation=[1.0, 3.0], seed=0)
    assert search.best_inflation == 1
    assert np.isinf(search.misfit.sel(inflation=3.0))


def test_profiles_are_withheld_whole():
    dims, values = ("profile", "depth"), np.ones((20, 5))
    coords = {
        "lat": ("profile", np.arange(20.0)),
        "lon": ("profile", np.zeros(20)),
        "time": ("profile", pd.date_range("2000-01-01", periods=20)),
    }
    obs = xr.Dataset({"t": (dims, values), "s": (dims, values)}, coords)
    folds = list(splits(obs, 0.25, False, np.random.default_rng(0)))
    for used, withheld in folds:
        assert sorted(withheld.t.count("depth").values) == [0] * 15 + [5] * 5
        assert (withheld.s.notnull() == used.t.isnull()).all()
    assert (sum(withheld.t.notnull() for _, withheld in folds) == 1).all()


def test_divergence_is_seen_where_the_model_conserves_the_mean():
    model = xda.KuramotoSivashinsky()
    truth = model.simulate(steps=400, seed=0).thin(time=2)
    first = truth.isel(time=0).da.perturb(members=6, std=1.0, seed=1)
    run = first.da.enkf(truth.da.observe(error=1.0, seed=2), model=model, inflation=0.9)
    assert run.da.advice().verdict == "diverged"


def test_the_inflation_that_advice_suggests_builds_on_the_one_used(sphere):
    prior, obs = sphere
    advice = " ".join(repr(prior.da.enkf(obs, radius=3000, inflation=0.4).da.advice()).split())
    factor = float(advice.split("inflation multiplied by ")[1].split(",")[0])
    mended = prior.da.enkf(obs, radius=3000, inflation=0.4 * factor)
    assert mended.chi_squared == pytest.approx(1, abs=0.1)


@pytest.mark.filterwarnings("ignore:About:UserWarning")
def test_the_search_warns_when_gross_errors_decide_it(sphere):
    prior, obs = sphere
    spoiled = obs.copy(deep=True)
    spoiled.t[::25] = 999.0
    with pytest.warns(UserWarning, match="decide the search"):
        search = prior.da.tune(spoiled, radius=[2000, 3000], background_check=5, seed=0)
    again = prior.da.tune(obs, radius=search.best_radius, inflation=[1, 2], seed=0)
    assert again.radius.dtype == float


def test_a_product_on_another_grid_is_weighted_by_latitude():
    coords = {"lat": [-10.0, 30.0, 70.0], "lon": [0.0, 20.0]}
    state = xr.Dataset({"t": (("lat", "lon"), np.zeros((3, 2)))}, coords)
    product = xr.Dataset({"t": (("lat", "lon"), [[1.0], [4.0]])}, {"lat": [0, 60], "lon": [10]})
    scores = state.da.verify(product)  # with the weights cos 0 = 1 and cos 60 = 1/2
    np.testing.assert_allclose([scores.t_bias, scores.t_rmse], [-3 / 1.5, np.sqrt(9 / 1.5)])
    stations = state.da.verify(as_points(product))  # which count alike
    np.testing.assert_allclose([stations.t_bias, stations.t_rmse], [-2.5, np.sqrt(8.5)])


def test_a_search_leaves_the_warning_filters_alone():
    rng, x = np.random.default_rng(0), {"x": np.arange(10.0)}
    prior = xr.Dataset({"t": (("member", "x"), rng.normal(size=(5, 10)))}, x)
    obs, seen = prior.isel(member=0).assign(t_error=1.0), []

    def operator(ds):
        seen.append(warnings.filters)
        return ds

    prior.da.tune(obs, inflation=[1.0, 1.1], withhold=0.5, operator=operator, seed=0)
    assert seen
    assert all(filters is warnings.filters for filters in seen)
